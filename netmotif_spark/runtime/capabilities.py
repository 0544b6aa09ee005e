"""Whether a Spark session can run the job, found by trying what the job will do."""

import os
import sys
import uuid
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark import SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import SetupError
from netmotif_spark.runtime.jars import coordinates, spark_defaults, spark_line

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
NO_CONNECT = (
    "Spark Connect is not supported, since the motif queries and the tables need Spark's own Java. Use a "
    "classic session, or run jobs/analyze.py with spark-submit. On Databricks, choose dedicated compute, and "
    "not serverless or shared. If you did not mean to connect, unset SPARK_REMOTE, `spark.remote` and "
    "`spark.api.mode`."
)
# What Delta says, on its first use, in a session that has its extension and not its catalog
NO_DELTA_CATALOG = "DELTA_CONFIGURE_SPARK_SESSION"


def refuse_spark_connect(master: str | None) -> None:
    """Before any session is asked for: that would connect, or start a second Spark beside the caller's."""
    connect = sys.modules.get("pyspark.sql.connect.session")
    sessions = connect and connect.SparkSession
    is_connected = sessions and (sessions.getActiveSession() or sessions._default_session)
    has_classic = SparkContext._active_spark_context is not None
    own = spark_defaults()
    would_connect = (
        (master or "").startswith("sc:")
        or bool(os.environ.get("SPARK_REMOTE") or own.get("spark.remote"))
        or (own.get("spark.api.mode") or os.environ.get("SPARK_API_MODE", "")).lower() == "connect"
    )
    if "SPARK_CONNECT_MODE_ENABLED" in os.environ or ((is_connected or would_connect) and not has_classic):
        raise SetupError(NO_CONNECT)


def check_session(spark: SparkSession) -> None:
    """Refuses a session that lacks what a run needs, and says what to add."""
    if not hasattr(spark, "_jsparkSession"):
        raise SetupError(NO_CONNECT)
    spark_line(spark.version)
    missing = [] if has_class("org.graphframes.GraphFrame") else ["GraphFrames"]
    missing += _lacking_of_delta(spark)
    if missing:
        settings = " ".join(f"--conf {key}={value}" for key, value in DELTA.items())
        raise SetupError(
            f"This Spark session lacks {' and '.join(missing)}. Start it with:\n"
            f"  --packages {','.join(coordinates(spark.version))} {settings}"
        )


def _lacking_of_delta(spark: SparkSession) -> list[str]:
    """A platform may build Delta in, under any names."""
    try:
        spark._jsparkSession.sessionState().sqlParser().parsePlan("VACUUM probe")  # Parsed, and never run
    except (PySparkException, Py4JJavaError):
        return ["Delta"]
    try:
        spark.read.format("delta").load(f"file:/netmotif-probe-{uuid.uuid4().hex}")
    except (PySparkException, Py4JJavaError) as error:  # There is no such table, so some error is due.
        if NO_DELTA_CATALOG in str(error):
            return ["Delta's catalog"]
    return []


def class_loader() -> Any:
    """The one that has the session's jars."""
    jvm: Any = SparkContext._jvm
    return jvm.java.lang.Thread.currentThread().getContextClassLoader()


def has_class(name: str) -> bool:
    """Whether Java can load it."""
    try:
        class_loader().loadClass(name)
    except Py4JJavaError:
        return False
    return True
