"""Whether a Spark session can run the job, found by trying what the job will do."""

import uuid
from importlib.util import find_spec
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark import SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import SetupError
from netmotif_spark.engine.classic.jars import coordinates, spark_line

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
# What Delta says, on its first use, in a session that has its extension and not its catalog
NO_DELTA_CATALOG = "DELTA_CONFIGURE_SPARK_SESSION"


def check_session(spark: SparkSession) -> None:
    """Refuses a session that lacks Delta, and says what to add. A newer Spark may bring its own."""
    if int(spark.version.split(".")[0]) < 4:
        spark_line(spark.version)
    if missing := _lacking_of_delta(spark):
        missing = missing if has_graphframes() else ["GraphFrames", *missing]
        settings = " ".join(f"--conf {key}={value}" for key, value in DELTA.items())
        raise SetupError(
            f"This Spark session lacks {' and '.join(missing)}. Start it with:\n"
            f"  --packages {','.join(coordinates(spark.version))} {settings}"
        )


def has_graphframes() -> bool:
    """Without it, motif queries run as plain joins."""
    return has_class("org.graphframes.GraphFrame") and find_spec("graphframes") is not None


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
