"""The rules of a session's time zone, as Spark has them. Python's own may be of another year's release."""

from datetime import date, timedelta

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import (
    time_zone_of,
)
from netmotif_spark.metrics.calendar import DAY, MINUTE
from netmotif_spark.metrics.zone import MICROSECOND, Zone
from netmotif_spark.spec.fields import zone_named

STEP = 15 * MINUTE  # Every change of clocks since 2012 has come on a quarter of an hour.
YEARS_AROUND = 11  # Enough for the longest pre-period
_FOUND: dict[tuple[str, str, int, int], Zone] = {}


def session_zone(spark: SparkSession, first: date, last: date) -> Zone:
    """Gives the rules of the session's time zone, for an experiment between these days."""
    name = time_zone_of(spark)
    if "/" not in name:  # UTC, or an offset
        return Zone(offsets=((zone_named(name).utcoffset(None) or timedelta()) // MICROSECOND,))
    key = engine_of(spark).name, name, first.year - YEARS_AROUND, last.year + YEARS_AROUND
    if key not in _FOUND:
        _FOUND[key] = _zone_between(spark, *key[2:])
    return _FOUND[key]


def _zone_between(spark: SparkSession, first_year: int, last_year: int) -> Zone:
    first, after = ((date(year, 1, 1) - date(1970, 1, 1)).days * DAY for year in (first_year, last_year + 1))
    instant = F.col("id")
    is_change = (_offset_at(instant) != _offset_at(instant - STEP)) | (instant == first)
    steps = spark.range(first, after, STEP).where(is_change)
    changes, offsets = zip(*sorted(steps.select(instant, _offset_at(instant)).collect()), strict=True)
    return Zone(changes[1:], offsets)


def _offset_at(instant: Column) -> Column:
    return F.unix_micros(F.from_utc_timestamp(F.timestamp_micros(instant), F.current_timezone())) - instant
