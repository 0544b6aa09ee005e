"""Which row groups of a Parquet file lie outside a window of days.

Spark skips them itself only for instants in milli- or microseconds. For nanoseconds and for times with no
zone, which are what pandas writes, the reader must be told the range of the stored numbers.
"""

from datetime import date
from typing import NamedTuple

import pyarrow as pa
from pyarrow import parquet

from netmotif_spark.engine.interface import RawRange
from netmotif_spark.inputs.files.footers import Footer
from netmotif_spark.inputs.files.names import plain

PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
# Nanoseconds fit in 64 bits between these, and Py4J would pass a count near zero as 32 bits.
FIRST_DAY = date(1971, 1, 1)
LAST_DAY = date(2260, 1, 1)


class Days(NamedTuple):
    first: date
    after: date


def raw_range(footer: Footer, time_column: str | None, days: Days | None) -> RawRange | None:
    """Gives a window of days as a file stores its times, with a day more at each end to cover any zone."""
    found = [field for field in footer.fields if plain(field.name) == plain(time_column or "")]
    if days is None or len(found) != 1 or days.first < FIRST_DAY or days.after > LAST_DAY:
        return None
    name = found[0].name
    kind = found[0].type
    if not pa.types.is_timestamp(kind) or kind.unit not in PER_DAY or name in footer.int96:
        return None
    first, after = ((day - date(1970, 1, 1)).days for day in days)
    return RawRange(name, (first - 1) * PER_DAY[kind.unit], (after + 1) * PER_DAY[kind.unit])


def groups_within(file: parquet.ParquetFile, wanted: RawRange | None) -> list[int]:
    """Lists the row groups that may hold a time in the range, or an empty one."""
    groups = list(range(file.num_row_groups))
    if wanted is None:
        return groups
    column = [leaf.path for leaf in file.schema].index(wanted.column)

    def may_hold_one(group: int) -> bool:
        known = file.metadata.row_group(group).column(column).statistics
        if known is None or not (known.has_min_max and known.has_null_count) or known.null_count:
            return True
        return known.max_raw >= wanted.low and known.min_raw < wanted.after

    return list(filter(may_hold_one, groups))
