"""Join strategies."""

from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.engine.lookup import engine_of

# The driver gathers a broadcast, and by default takes at most 1 GB from one job.
BROADCAST_BYTES = 256_000_000
ROW_BYTES = 56  # A key and what a hash table adds to it
FEW_IDS = 100_000  # These fit even at 2 KB each.


def lookup(frame: DataFrame, rows: int, width: float = 8) -> DataFrame:
    """The join strategy for a table with a row per unit: never a sort, and no shuffle while it is small.

    `width` is the bytes of a row beside its key.
    """
    return frame.hint("broadcast" if rows * (ROW_BYTES + width) <= BROADCAST_BYTES else "shuffle_hash")


def by_place(spark: SparkSession, frames: Sequence[DataFrame]) -> DataFrame:
    """The rows of several jobs' frames in one long table, with each frame's `place` among them."""
    engine = engine_of(spark)
    # Sail loses the columns of a union within a union, unless it plans them apart.
    adopted = (engine.planned_apart(engine.adopted(frame)) for frame in frames)
    parts = [frame.withColumn("place", F.lit(place)) for place, frame in enumerate(adopted)]
    while len(parts) > 1:  # In pairs, since a chain of hundreds of unions is too deep to plan.
        parts = [reduce(DataFrame.union, parts[at : at + 2]) for at in range(0, len(parts), 2)]
    return parts[0]


def id_width(units: DataFrame, rows: int) -> float:
    """Measures the ids, for a `lookup` that holds them.

    They may be anything from numbers to long addresses.
    """
    return 8 if rows <= FEW_IDS else units.agg(F.mean(F.octet_length("id"))).collect()[0][0] or 8
