"""Balanced graph clusters, by the method that suits the graph's size."""

from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.keys import with_rank
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.planning.adjacency import MAX_EDGES, graph_of_keys
from netmotif_spark.planning.metis import check_clusters, has_metis, metis_clusters, require_metis
from netmotif_spark.planning.multilevel import multilevel_clusters
from netmotif_spark.planning.sweeps import WeightedGraph

ROUNDS = 10
METIS_BYTES_PER_EDGE = 400  # With room for Python itself
TIE_STEPS = 100  # A tie of the mean weight, as a whole number


class Clustering(NamedTuple):
    """What is asked for."""

    clusters: int
    seed: int = 0
    method: str = "auto"
    task_edges: int = MAX_EDGES


class Clusters(NamedTuple):
    labels: DataFrame  # key, cluster
    method: str  # The one that ran
    edges_cut: float
    weight_cut: float | None  # If the edges have weights


def in_one_task(keys: DataFrame, edges: DataFrame) -> DataFrame:
    """A whole small graph as rows (a, b), with each unit as a loop, for an executor and not the driver."""
    return edges.union(keys.select("key", "key")).repartition(1)


def make_clusters(
    keys: DataFrame, units: int, edges: DataFrame, wanted: Clustering, scratch: Workspace
) -> Clusters:
    """`edges` has a and b, each pair once, and may have a `weight`."""
    clusters, seed, method, task_edges = wanted
    task_edges = int(min(task_edges, engine_of(scratch.spark).task_bytes / METIS_BYTES_PER_EDGE))
    check_clusters(clusters, units)
    if method in ("metis", "multilevel"):
        require_metis()
    is_weighted = "weight" in edges.columns
    weight = F.col("weight") if is_weighted else F.lit(1.0)
    edges, found = scratch.materialize_counting(edges, count=F.count("*"), mean=F.mean(weight))
    count = found["count"]
    if not found["mean"]:
        raise InputError(
            "No edge has a weight above 0, so there is nothing to cluster by. Check the weights."
        )
    if method == "metis" and count > task_edges:
        raise InputError(
            f"METIS takes at most {task_edges:,} edges in its one task, and the graph has {count:,}. "
            "Use --method multilevel."
        )
    if method == "auto":
        method = "propagation" if not has_metis() else "metis" if count <= task_edges else "multilevel"

    # The mean is rounded, since its last digits depend on the order of the rows.
    steps = F.round(weight * TIE_STEPS / float(f"{found['mean']:.6g}")) if is_weighted else weight
    tied = edges.select("a", "b", F.greatest(steps, F.lit(1)).cast("long").alias("tie"))
    if method == "propagation":
        labels = _by_propagation(keys, units, tied, clusters, seed, scratch)
    elif method == "metis" and not is_weighted:
        labels = _by_metis(keys, edges, clusters, seed)
    else:  # With room for all the edges, it is METIS alone.
        graph = WeightedGraph(keys.select("key", F.lit(1).cast("long").alias("weight")), tied, count)
        labels = multilevel_clusters(graph, units, clusters, seed, task_edges, scratch)
    labels = scratch.materialize(labels)
    edges_cut, weight_cut = shares_cut(edges, labels, units)
    return Clusters(labels, method, edges_cut, weight_cut if is_weighted else None)


def shares_cut(edges: DataFrame, labels: DataFrame, units: int) -> tuple[float, float]:
    """The share of the edges that join two clusters, and that of their weight."""
    for end in "ab":
        edges = edges.join(lookup(labels.toDF(end, f"of_{end}"), units), end, "inner")
    is_cut = (F.col("of_a") != F.col("of_b")).cast("int")
    weight = F.col("weight") if "weight" in edges.columns else F.lit(1.0)
    by_count, by_weight = edges.agg(F.mean(is_cut), F.sum(is_cut * weight) / F.sum(weight)).collect()[0]
    return by_count, by_weight


def _by_metis(keys: DataFrame, edges: DataFrame, clusters: int, seed: int) -> DataFrame:
    def split(batches: Batches) -> Batches:
        rows = pa.Table.from_batches(list(batches))
        nodes, graph = graph_of_keys(rows["a"].to_numpy(), rows["b"].to_numpy())
        cluster = metis_clusters(graph, clusters, seed).astype(np.int64)
        yield pa.record_batch({"key": nodes, "cluster": cluster})

    return in_one_task(keys, edges).mapInArrow(split, "key long, cluster long")


def _by_propagation(
    keys: DataFrame, units: int, edges: DataFrame, clusters: int, seed: int, scratch: Workspace
) -> DataFrame:
    """Communities grow up to a cluster's size. Laid end to end, they are then cut into equal clusters."""
    cap = ceil(units / clusters)
    out_edges = edges.toDF("key", "friend", "tie").union(edges.select("b", "a", "tie"))
    labels = keys.select("key", F.xxhash64("key", F.lit(seed)).alias("label"))
    for step in range(ROUNDS):
        # Half of the units move in a round, or neighbours would swap labels for ever.
        moving = out_edges.where(
            F.pmod(F.xxhash64("key", F.lit(seed), F.lit(step // 2)) + step % 2, F.lit(2)) == 0
        )
        votes = (
            moving.join(lookup(labels.toDF("friend", "wanted"), units), "friend", "inner")
            .groupBy("key", "wanted")
            .agg(F.sum("tie").alias("count"))
        )
        best = (
            votes.groupBy("key").agg(F.max(F.struct("count", "wanted")).alias("best")).select("key", "best.*")
        )
        sizes = labels.groupBy(F.col("label").alias("wanted")).agg(F.count("*").alias("size"))
        asking = best.join(labels, "key", "inner").where("wanted != label").join(sizes, "wanted", "inner")
        queue = F.row_number().over(Window.partitionBy("wanted").orderBy(F.desc("count"), "key"))
        admitted = (
            asking.withColumn("queue", queue)
            .where(F.col("size") + F.col("queue") <= cap)
            .select("key", "wanted")
        )
        labels = scratch.materialize(
            labels.join(admitted, "key", "left").select("key", F.coalesce("wanted", "label").alias("label"))
        )
    rehashed = labels.withColumn("label", F.xxhash64("label"))  # Ties favour large labels; spread them again.
    ranked = with_rank(rehashed, ["label", "key"], [])
    return ranked.select("key", F.floor(F.col("rank") * clusters / units).alias("cluster"))
