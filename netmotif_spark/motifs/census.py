"""The census: each ego's dyads, open and closed triads, and open and closed tetrads."""

from itertools import permutations

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.topology import CENSUS_COLUMNS
from netmotif_spark.engine.shelf import blocks_in
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.motifs.orientation import Oriented
from netmotif_spark.motifs.queries import four_cliques, triangles


def exact_census(graph: Oriented, units: int, scratch: Workspace) -> DataFrame:
    """Counts motifs by motif queries and sums alone, so no ego is too large and none is sampled."""
    sides = (
        F.struct(F.col(ego).alias("ego"), F.col(friend).alias("friend"))
        for ego, friend in permutations("abc", 2)
    )
    ends = triangles(graph, units, scratch).select(F.inline(F.array(*sides)))
    inside = F.col("count")
    closed = (
        ends.groupBy("ego", "friend")
        .count()
        .groupBy(F.col("ego").alias("key"))
        .agg(
            (F.sum(inside) / 2).cast("long").alias("n_3c"),
            F.sum(F.shiftright(inside * (inside - 1), 1)).alias("paths"),
        )
    )
    cliques = four_cliques(graph, units).groupBy(F.col("ego").alias("key")).agg(F.count("*").alias("n_4c"))
    counted = graph.nodes.join(closed, "key", "left").join(cliques, "key", "left").fillna(0)
    degree = F.col("degree").cast("decimal(12,0)")  # Its cube can pass 2^63.
    pairs = degree * (degree - 1) / 2
    open_tetrads = (
        degree * (degree - 1) * (degree - 2) / 6
        - F.col("n_3c") * (degree - 2)
        + F.col("paths")
        - F.col("n_4c")
    )
    return counted.select(
        "key",
        degree.cast("long").alias("n_2"),
        (pairs - F.col("n_3c")).cast("long").alias("n_3o"),
        "n_3c",
        open_tetrads.try_cast("long").alias("n_4o"),
        "n_4c",
        F.lit(False).alias("sampled"),
    )


def census_of(topology: DataFrame) -> DataFrame:
    """Counts each ego's motifs from the ego networks that an analysis built anyway."""

    def rows(batches: Batches) -> Batches:
        for block in blocks_in(batches):
            counts = dict(zip(CENSUS_COLUMNS, block.full_census().T, strict=True))
            yield pa.record_batch({"key": block.key, **counts, "sampled": block.sampled})

    schema = ", ".join(["key long", *(f"{name} long" for name in CENSUS_COLUMNS), "sampled boolean"])
    return topology.select("data").mapInArrow(rows, schema)
