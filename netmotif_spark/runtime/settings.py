"""The session that a run works in. It is a copy, so the caller's own settings never change."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from netmotif_spark.common.errors import InputError

# What results depend on, or what the readers need.
REQUIRED = {
    "spark.sql.legacy.javaCharsets": "true",
    "spark.sql.legacy.parquet.nanosAsLong": "true",  # Or one pandas timestamp column makes a file unreadable.
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.sources.partitionOverwriteMode": "static",
}
# Tuning, applied unless the caller's session has its own value.
PREFERRED = {
    "spark.sql.icu.caseMappings.enabled": "false",  # Loading ICU takes seconds.
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.execution.arrow.maxBytesPerBatch": "64m",
    "spark.sql.codegen.aggregate.map.twolevel.enabled": "false",  # Its first level is for few groups.
    "spark.sql.ui.explainMode": "simple",  # Plans are rendered for the UI even when it is off.
    "spark.databricks.delta.allFilesInCrc.enabled": "false",  # Listing them can cost a commit a job.
}
PREFERRED_LOCALLY = {"spark.databricks.delta.snapshotPartitions": "1"}
# Spark measures an Arrow batch after every row, unless its size limit is exactly this.
FLAT_ROWS = {
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "50000",
}
PARTITIONS_SETTING = "spark.sql.shuffle.partitions"
RESULT_SETTING = "spark.driver.maxResultSize"
BUCKET_SETTING = "spark.netmotif.bucketBytes"
DEFAULT_BUCKET_BYTES = 600e6


def own_session(callers: SparkSession, time_zone: str = "UTC") -> SparkSession:
    """It shares the caller's cluster, and starts with their settings, views and functions."""
    spark = SparkSession(callers.sparkContext, callers._jsparkSession.cloneSession())
    preferred = PREFERRED | (PREFERRED_LOCALLY if is_local(spark) else {})
    wanted = {key: value for key, value in preferred.items() if callers.conf.get(key, None) is None}
    for key, value in (wanted | REQUIRED).items():
        spark.conf.set(key, value)
    try:
        spark.conf.set("spark.sql.session.timeZone", time_zone)
    except PySparkException:
        raise InputError(
            f"Java does not know the time zone {time_zone!r}. Use another name for it."
        ) from None
    bucket_bytes(spark)  # A bad value fails here, and not after the work.
    return spark


def adopted(frame: DataFrame, spark: SparkSession) -> DataFrame:
    """The caller's frame, meaning what it meant in their session, but run in ours."""
    jvm: Any = spark._jvm
    plan = frame._jdf.queryExecution().analyzed()
    return DataFrame(jvm.org.apache.spark.sql.classic.Dataset.ofRows(spark._jsparkSession, plan), spark)


@contextmanager
def configured(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[None]:
    """For a while, and only ever on an `own_session`."""
    earlier = {key: spark.conf.get(key, None) for key in settings}
    for key, value in settings.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key, old in earlier.items():
            spark.conf.unset(key) if old is None else spark.conf.set(key, old)


def is_local(spark: SparkSession) -> bool:
    """Whether the executors share the driver's process."""
    return str(spark.sparkContext.master).startswith("local")


def at_least_partitions(spark: SparkSession, count: int) -> dict[str, str]:
    """For `configured`. Some platforms set the number to `auto`, and choose it themselves."""
    given = spark.conf.get(PARTITIONS_SETTING) or ""
    return {PARTITIONS_SETTING: str(count)} if given.isdigit() and int(given) < count else {}


def bucket_bytes(spark: SparkSession) -> float:
    """How much one bucket may hold."""
    text = (spark.conf.get(BUCKET_SETTING, None) or str(DEFAULT_BUCKET_BYTES)).strip()
    if not (size := _bytes(spark, text)) > 0:
        raise InputError(f"The Spark setting {BUCKET_SETTING} is {text!r}. Give a size, such as 600m or 2g.")
    return size


def result_bytes(spark: SparkSession) -> float:
    """The most that the driver accepts from one job. Zero stands for no limit."""
    return _bytes(spark, spark.conf.get(RESULT_SETTING, None) or "1g") or float("inf")


def _bytes(spark: SparkSession, text: str) -> float:
    """A number of bytes, or a size as Spark spells them. Zero if it is neither."""
    jvm: Any = spark._jvm
    try:
        return float(text)
    except ValueError:
        try:
            return float(jvm.org.apache.spark.network.util.JavaUtils.byteStringAsBytes(text))
        except (PySparkException, Py4JJavaError):
            return 0.0
