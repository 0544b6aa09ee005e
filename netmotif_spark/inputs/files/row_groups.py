"""Skips the row groups of a Parquet file that lie outside a window.

Spark does so itself only for instants in milli- or microseconds. For nanoseconds and for times with no zone,
which are what pandas writes, the filter must go straight to the Parquet reader.
"""

from datetime import date
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession

from netmotif_spark.inputs.files.footers import Footer
from netmotif_spark.inputs.files.names import plain

PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
# Nanoseconds fit in 64 bits between these, and Py4J would pass a count near zero as 32 bits.
FIRST_DAY = date(1971, 1, 1)
LAST_DAY = date(2260, 1, 1)


class Days(NamedTuple):
    first: date
    after: date


def skipping_options(
    spark: SparkSession, footer: Footer, time_column: str | None, days: Days | None
) -> dict[str, str]:
    """A reader's options. They keep a day more at each end, which covers any zone, and all empty times."""
    found = [field for field in footer.fields if plain(field.name) == plain(time_column or "")]
    if days is None or len(found) != 1 or days.first < FIRST_DAY or days.after > LAST_DAY:
        return {}
    name = found[0].name
    kind = found[0].type
    if not pa.types.is_timestamp(kind) or kind.unit not in PER_DAY or name in footer.int96:
        return {}
    if kind.tz and kind.unit != "ns":
        return {}
    first, after = ((day - date(1970, 1, 1)).days for day in days)
    jvm: Any = spark._jvm
    api = jvm.org.apache.parquet.filter2.predicate.FilterApi
    reader = jvm.org.apache.parquet.hadoop.ParquetInputFormat
    column = api.longColumn(name)
    late_enough = api.gtEq(column, (first - 1) * PER_DAY[kind.unit])
    early_enough = api.lt(column, (after + 1) * PER_DAY[kind.unit])
    inside = getattr(api, "and")(late_enough, early_enough)
    serialised = jvm.org.apache.hadoop.conf.Configuration(False)
    reader.setFilterPredicate(serialised, getattr(api, "or")(inside, api.eq(column, None)))
    return {reader.FILTER_PREDICATE: serialised.get(reader.FILTER_PREDICATE)}
