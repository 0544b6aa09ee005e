"""How often each text stands in a column that should hold few, such as the arms or a segment."""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

Spellings = dict[str, int]


def count_spellings(rows: DataFrame, limits: Mapping[str, int]) -> dict[str, Spellings]:
    """By column, in one pass over them all. A column with more than its limit gets just so many."""
    if not limits:
        return {}
    cells = F.array(*(F.col(name).cast("string") for name in limits))
    listed = rows.select(F.posexplode(cells).alias("place", "text")).where(F.col("text").isNotNull())
    in_all = sum(limits.values())
    counted = listed.groupBy("place", "text").count().limit(in_all).collect()
    if len(counted) == in_all and len(limits) > 1:  # One column may have crowded out the others.
        return {name: count_spellings(rows, {name: limit})[name] for name, limit in limits.items()}
    return {
        name: dict([(text, count) for place, text, count in counted if place == at][:limit])
        for at, (name, limit) in enumerate(limits.items())
    }
