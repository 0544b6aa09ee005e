"""A run's settings. Each is put back afterwards, and no result depends on one that a platform may refuse."""

import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError, SetupError
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.machine import bucket_bytes_here

TIME_ZONE = "spark.sql.session.timeZone"
# Spark's own defaults, on which the readers rely. They are set only where a session has changed them.
DEFAULTS = {
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
}
PARTITIONS_SETTING = "spark.sql.shuffle.partitions"
RESULT_SETTING = "spark.driver.maxResultSize"
BUCKET_SETTING = "spark.netmotif.bucketBytes"
DEFAULT_BUCKET_BYTES = 600e6
BUCKETS_IN_A_TASK = 8  # A bucket is held as it came, merged and worked on, beside Python's own 300 MB.
SIZE = re.compile(r"(\d+)([kmgtp]?)b?")


def own_session(callers: SparkSession) -> SparkSession:
    """The session for a run to work in, with the caller's views and functions."""
    spark = engine_of(callers).own_session()
    bucket_bytes(spark)  # A bad value fails here, and not after the work.
    return spark


def setting(spark: SparkSession, key: str) -> str | None:
    """Gives a setting's value, or None if it is not set or the platform does not show it."""
    with suppress(*QUERY_ERRORS):
        return spark.conf.get(key, None)
    return None


def time_zone_of(spark: SparkSession) -> str:
    """Gives the zone in which a session's queries take days, and times with no offset."""
    return str(spark.conf.get(TIME_ZONE))


@contextmanager
def reading_in(spark: SparkSession, time_zone: str) -> Iterator[None]:
    """The settings under which inputs are read. A query that was built inside must also run inside."""
    engine = engine_of(spark)
    with engine.turn(), ExitStack() as changes:
        for key, default in DEFAULTS.items():
            if (setting(spark, key) or default).lower() != default.lower():
                try:
                    changes.enter_context(engine.set_for_a_while({key: default}))
                except QUERY_ERRORS:
                    raise SetupError(f"This session has changed {key}. Set it back to {default}.") from None
        try:
            changes.enter_context(engine.set_for_a_while({TIME_ZONE: time_zone}))
        except QUERY_ERRORS:
            raise InputError(
                f"Java does not know the time zone {time_zone!r}. Use another name for it."
            ) from None
        yield


def _tuned(spark: SparkSession, settings: Mapping[str, str]) -> AbstractContextManager[None]:
    engine = engine_of(spark)
    return engine.set_for_a_while({key: value for key, value in settings.items() if engine.may_tune(key)})


def flat_rows(spark: SparkSession) -> AbstractContextManager[None]:
    """Sets Spark up to send many short rows to Python.

    Under any other limit, Spark measures a batch after every row.
    """
    limits = {"maxBytesPerBatch": str(2**31 - 1), "maxRecordsPerBatch": "50000"}
    return _tuned(spark, {f"spark.sql.execution.arrow.{key}": value for key, value in limits.items()})


def tiny_files(spark: SparkSession) -> AbstractContextManager[None]:
    """Sets Spark up for files of a few rows each, since the reader makes its buffers anew for each file."""
    return _tuned(spark, {"spark.sql.parquet.columnarReaderBatchSize": "128"})


def at_least_scan_tasks(spark: SparkSession, count: int) -> AbstractContextManager[None]:
    """Spark would otherwise pack files into tasks by their size alone."""
    return _tuned(spark, {"spark.sql.files.minPartitionNum": str(count)})


def at_least_partitions(spark: SparkSession, count: int) -> AbstractContextManager[None]:
    """Raises the number of a shuffle's partitions for a while.

    Some platforms set the number to `auto`, and choose it themselves.
    """
    given = spark.conf.get(PARTITIONS_SETTING) or ""
    return _tuned(spark, {PARTITIONS_SETTING: str(count)} if given.isdigit() and int(given) < count else {})


def has_only_a_catalog_in_memory(spark: SparkSession) -> bool:
    """Whether its own catalog forgets its tables when it stops."""
    with suppress(*QUERY_ERRORS):  # A platform that hides it has a catalog of its own.
        return spark.conf.get("spark.sql.catalogImplementation") == "in-memory"
    return False


def bucket_bytes(spark: SparkSession) -> float:
    """How much one bucket may hold."""
    text = setting(spark, BUCKET_SETTING)
    if text is None:
        engine = engine_of(spark)
        usual = bucket_bytes_here() if engine.is_local else DEFAULT_BUCKET_BYTES
        return min(usual, engine.task_bytes / BUCKETS_IN_A_TASK)
    if not (size := _bytes(text)) > 0:
        raise InputError(f"The Spark setting {BUCKET_SETTING} is {text!r}. Give a size, such as 600m or 2g.")
    return size


def result_bytes(spark: SparkSession) -> float:
    """The most that the driver accepts from one job. Zero stands for no limit."""
    return _bytes(setting(spark, RESULT_SETTING) or "1g") or float("inf")


def _bytes(text: str) -> float:
    """A number of bytes, or a size as Spark spells them. Zero if it is neither."""
    if size := SIZE.fullmatch(text.strip().lower()):
        return int(size[1]) * 1024.0 ** " kmgtp".index(size[2] or " ")
    try:
        return float(text)
    except ValueError:
        return 0.0
