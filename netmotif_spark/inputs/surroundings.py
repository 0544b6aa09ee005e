"""Under clusters, gives each user the columns that `metrics/surroundings.py` describes."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.values import number_named, with_numbers
from netmotif_spark.metrics.surroundings import CLUSTER_LOG_FRIENDS, CLUSTER_SIZE, cluster_mean, friends_mean


def friends_means(
    units: DataFrame, layout: Layout, graph: Induced, averaged: list[str], scratch: Workspace
) -> DataFrame:
    """key, `friends`, and `of_friends0`, ... for the averaged columns. It has the users with a friend."""
    edges = graph.simple().where("counts")
    ends = (F.struct(F.col(a).alias("key"), F.col(b).alias("friend")) for a, b in ("ab", "ba"))
    out_edges = edges.select(F.inline(F.array(*ends)))
    names = [f"of_friends{at}" for at in range(len(averaged))]
    if averaged:
        values = units.select("key", *_finite(layout, averaged)).toDF("friend", *names)
        out_edges = out_edges.join(lookup(values, layout.units, 8 * len(names)), "friend", "inner")
    means = (F.mean(name).alias(name) for name in names)
    return scratch.materialize(out_edges.groupBy("key").agg(F.count("*").alias("friends"), *means))


def with_surroundings(
    units: DataFrame, layout: Layout, of_friends: DataFrame, averaged: list[str], scratch: Workspace
) -> tuple[DataFrame, Layout]:
    """`units` has key, rand_unit and values. `of_friends` is from `friends_means`."""
    width = 8 * (2 + len(averaged))
    joined = units.join(lookup(of_friends, layout.units, width), "key", "left")
    of_cluster = {
        CLUSTER_SIZE: F.count("*").cast("double"),
        CLUSTER_LOG_FRIENDS: F.mean(F.log1p(F.coalesce("friends", F.lit(0)))),
    }
    for name, value in zip(averaged, _finite(layout, averaged), strict=True):
        of_cluster[cluster_mean(name)] = F.mean(value)
    clusters = joined.groupBy("rand_unit").agg(F.array(*of_cluster.values()).alias("of_cluster"))
    joined = joined.join(lookup(clusters, layout.units, width), "rand_unit", "inner")

    added = [F.col("of_cluster")[at] for at in range(len(of_cluster))]
    added += [F.col(f"of_friends{at}") for at in range(len(averaged))]
    numbers = F.array(*(F.coalesce(it, F.lit(float("nan"))) for it in added))
    joined, layout = with_numbers(joined, layout, [*of_cluster, *map(friends_mean, averaged)], numbers)
    return scratch.materialize(joined.select(*units.columns)), layout


def _finite(layout: Layout, names: list[str]) -> list[Column]:
    """Null in place of an empty or infinite value. Spark puts NaN above infinity."""
    values = (number_named(layout, name) for name in names)
    return [F.when(F.abs(value) < float("inf"), value) for value in values]
