"""Opens a session on a Spark Connect server."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.logger import PySparkLogger
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError, SetupError

QUICK_RETRIES = 3  # The client's own policy would wait ten minutes for a server that is not there.
INSTALL_CONNECT = "Install its client with: pip install 'netmotif-spark[connect]'"


def silence_failed_queries() -> None:
    """PySpark logs a trace for each, though it also raises."""
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        PySparkLogger.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def connected(url: str, bypass_proxies: bool = False) -> Iterator[SparkSession]:
    """A session that is no one else's, and is released afterwards. No message shows the URL's token."""
    try:
        from pyspark.sql.connect.client import DefaultChannelBuilder
        from pyspark.sql.connect.client.retries import DefaultPolicy
        from pyspark.sql.connect.session import SparkSession as RemoteSession
    except ImportError:
        raise SetupError(f"Spark Connect needs packages that are missing. {INSTALL_CONNECT}") from None
    try:
        channel = DefaultChannelBuilder(url, [("grpc.enable_http_proxy", 0)] if bypass_proxies else None)
    except ValueError:
        raise InputError("The address of a Spark Connect server is written sc://host:port.") from None
    silence_failed_queries()
    spark: Any = RemoteSession(channel)
    usual = spark.client.get_retry_policies()
    spark.client.set_retry_policies([DefaultPolicy(max_retries=QUICK_RETRIES)])
    try:
        try:
            spark.version  # noqa: B018
        except Exception as error:
            spark.release_session_on_close = False
            cause = error.__cause__ or error
            said = cause.details() if hasattr(cause, "details") else str(cause).partition("\n")[0]
            raise SetupError(
                f"No Spark Connect server answers at {channel.endpoint} ({said[:300]}). Check the address."
            ) from None
        spark.client.set_retry_policies(usual)
        yield spark
    finally:
        spark.client.set_retry_policies([])
        spark.stop()
