"""Generates creators, viewers, who follows whom, and what they watched.

Usage: python -m benchmarks.generate_audience FOLDER NAME
"""

import sys

from pyspark.sql import Column
from pyspark.sql import functions as F

from benchmarks.cases import AUDIENCES, DAYS
from benchmarks.generate import uniform
from benchmarks.generate_events import on_day
from netmotif_spark.engine.classic.session import get_session


def generate(folder: str, name: str) -> None:
    """The most popular 1% of creators have a tenth of the ties. Seven in ten events follow a tie."""
    spark = get_session()
    size = AUDIENCES[name]

    def followed(viewer: Column, place: Column) -> Column:
        draw = F.pmod(F.xxhash64(viewer, place), F.lit(2**40)) / 2**40
        return F.when(F.lit(size.has_a_star) & (place == 0), 0).otherwise(F.floor(draw**2 * size.units))

    row = F.col("id")
    viewer = F.floor(row / size.ties_each)
    follows = spark.range(size.members * size.ties_each, numPartitions=8).select(
        viewer.alias("viewer_id"), followed(viewer, row % size.ties_each).alias("creator_id")
    )
    viewer = F.floor(uniform("viewer", "id") * size.members)
    place = F.floor(uniform("place", "id") * size.ties_each / 0.7)
    watches = spark.range(size.events, numPartitions=8).select(
        viewer.alias("viewer_id"),
        followed(viewer, place).alias("creator_id"),
        on_day((2 * uniform("time", "id") - 1) * DAYS).alias("ts"),
        F.round(-20 * F.log(1 - uniform("minutes", "id")), 2).alias("minutes"),
    )
    x, z = ((uniform(it, "id") < 0.5).cast("int").alias(it) for it in "xz")
    tables = {
        "follows": follows,
        "watches": watches,
        "viewers": spark.range(size.members).select(
            row.alias("viewer_id"), x, (x + uniform("y", "id")).alias("y0")
        ),
        "units": spark.range(size.units).select(row.alias("creator_id"), z),
    }
    for table, frame in tables.items():
        frame.write.mode("overwrite").parquet(f"{folder}/{table}.parquet")


if __name__ == "__main__":
    generate(*sys.argv[1:])
