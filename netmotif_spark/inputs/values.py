"""The `values` of a frame of users: an array of doubles whose columns a `Layout` names."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Layout


def number_named(layout: Layout, name: str) -> Column:
    """One column of `values`. NaN is empty."""
    return F.col("values")[layout.place(name)]


def with_numbers(
    users: DataFrame, layout: Layout, names: Sequence[str], numbers: Column
) -> tuple[DataFrame, Layout]:
    """The frame and its layout with further columns. `numbers` is an array with a double for each name."""
    return users.withColumn("values", F.concat("values", numbers)), layout.with_numbers(names)
