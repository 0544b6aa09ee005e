"""Starts Sail in this process, on loopback, for as long as one command lasts."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pysail.spark import SparkConnectServer
from pyspark.sql import SparkSession

from netmotif_spark.engine.lookup import server_of
from netmotif_spark.engine.machine import cores_and_memory
from netmotif_spark.engine.remote import connected

_STARTING = threading.Lock()


def _settings(verbose: bool) -> dict[str, str]:
    """Sail reads them from the environment, once, as it starts. Any that the user has set win."""
    settings = {
        "RUST_LOG": "info" if verbose else "off",
        "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(cores_and_memory()[0]),
        "SAIL_SPARK__SESSION_TIMEOUT_SECS": str(365 * 86400),  # A session that expired would lose its zone.
        "SAIL_PARQUET__FILE_METADATA_CACHE__TYPE": "none",  # It has no limit, and a night writes many files.
        "SAIL_PARQUET__SKIP_ARROW_METADATA": "true",  # Or other readers would be given Sail's own types.
    }
    return {key: value for key, value in settings.items() if key not in os.environ}


@contextmanager
def sail_session(verbose: bool = False) -> Iterator[SparkSession]:
    """A session of a new server."""
    with _STARTING:
        os.environ.update(settings := _settings(verbose))
        try:
            server = SparkConnectServer(ip="127.0.0.1")
            server.start()
        finally:
            for key in settings:
                del os.environ[key]
    try:
        _, port = server.listening_address or ("", 0)
        with connected(f"sc://127.0.0.1:{port}", bypass_proxies=True) as spark:
            if threading.current_thread() is threading.main_thread():
                # Sail has taken Ctrl-C for itself, and would shut down under a run that is being published.
                signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT) or signal.SIG_DFL)
            held_rows: list[pa.Table] = []
            server_of(spark).held_rows = held_rows
            try:
                yield spark
            finally:
                held_rows.clear()
    finally:
        server.stop()
