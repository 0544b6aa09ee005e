"""Balanced graph clusters, and a random assignment of them."""

from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.design.adjacency import MAX_EDGES, graph_of_keys
from netmotif_spark.design.metis import check_clusters, has_metis, metis_clusters, require_metis
from netmotif_spark.inputs.whole import read_graph
from netmotif_spark.runtime.job import Job
from netmotif_spark.runtime.joins import lookup
from netmotif_spark.runtime.keys import uniform_by_hash, with_rank
from netmotif_spark.runtime.shared_storage import require_shared_folder
from netmotif_spark.runtime.shelf import Batches
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.data import Edges
from netmotif_spark.spec.experiment import as_uri

ROUNDS = 10


def in_one_task(keys: DataFrame, edges: DataFrame) -> DataFrame:
    """A whole small graph as rows (a, b), with each unit as a loop, for an executor and not the driver."""
    return edges.union(keys.select("key", "key")).repartition(1)


def make_clusters(
    keys: DataFrame, units: int, edges: DataFrame, clusters: int, seed: int, method: str, scratch: Workspace
) -> tuple[DataFrame, float, str]:
    """(key, cluster), the share of edges cut, and the method that ran."""
    check_clusters(clusters, units)
    if method == "metis":
        require_metis()
    edges = scratch.cut(edges)
    count = edges.count()
    if method == "metis" and count > MAX_EDGES:
        raise InputError(
            f"METIS takes at most {MAX_EDGES:,} edges, and the graph has {count:,}. Use --method propagation."
        )
    if method == "auto":
        method = "metis" if count <= MAX_EDGES and has_metis() else "propagation"

    def by_metis(batches: Batches) -> Batches:
        rows = pa.Table.from_batches(list(batches))
        nodes, graph = graph_of_keys(rows["a"].to_numpy(), rows["b"].to_numpy())
        yield pa.record_batch(
            {"key": nodes, "cluster": metis_clusters(graph, clusters, seed).astype(np.int64)}
        )

    if method == "metis":
        labels = scratch.cut(in_one_task(keys, edges).mapInArrow(by_metis, "key long, cluster long"))
    else:
        labels = scratch.cut(_by_propagation(keys, units, edges, clusters, seed, scratch))
    ends = edges.join(lookup(labels.toDF("a", "of_a"), units), "a", "inner")
    ends = ends.join(lookup(labels.toDF("b", "of_b"), units), "b", "inner")
    return labels, ends.where("of_a != of_b").count() / count, method


def _by_propagation(
    keys: DataFrame, units: int, edges: DataFrame, clusters: int, seed: int, scratch: Workspace
) -> DataFrame:
    """Communities grow up to a cluster's size. Laid end to end, they are then cut into equal clusters."""
    cap = ceil(units / clusters)
    spokes = edges.toDF("key", "friend").union(edges.select("b", "a"))
    labels = keys.select("key", F.xxhash64("key", F.lit(seed)).alias("label"))
    for step in range(ROUNDS):
        # Half of the units move in a round, or neighbours would swap labels for ever.
        moving = spokes.where(
            F.pmod(F.xxhash64("key", F.lit(seed), F.lit(step // 2)) + step % 2, F.lit(2)) == 0
        )
        votes = (
            moving.join(lookup(labels.toDF("friend", "wanted"), units), "friend", "inner")
            .groupBy("key", "wanted")
            .count()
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
        labels = scratch.cut(
            labels.join(admitted, "key", "left").select("key", F.coalesce("wanted", "label").alias("label"))
        )
    rehashed = labels.withColumn("label", F.xxhash64("label"))  # Ties favour large labels; spread them again.
    ranked = with_rank(rehashed, ["label", "key"], [])
    return ranked.select("key", F.floor(F.col("rank") * clusters / units).alias("cluster"))


def coin_flip(unit: str, p: float, seed: int) -> Column:
    """1 with chance p, from a hash of the unit and the seed alone."""
    return (uniform_by_hash(F.lit("assignment"), F.lit(seed), unit) < p).cast("int")


def write_clusters(
    job: Job, edges: Edges, out: str, clusters: int, p: float, seed: int, method: str
) -> dict[str, Any]:
    """Clusters a graph, writes the assignment to an empty folder, and returns a summary."""
    target = as_uri(out)
    if job.root.files.children(target):
        raise InputError(f"{out} is not empty, and may hold an assignment in use. Choose another --out.")
    require_shared_folder(job.root.spark, job.root.files, target, "output")
    graph = read_graph(job, edges)
    with job.progress.stage("clusters"):
        labels, cut, method = make_clusters(
            graph.ids, graph.units, graph.edges, clusters, seed, method, job.scratch
        )
        assigned = graph.ids.join(labels, "key", "inner").select(
            "id", "cluster", coin_flip("cluster", p, seed).alias("z")
        )
        assigned.write.mode("append").parquet(target)
    sizes = labels.groupBy("cluster").count().agg(F.count("*"), F.min("count"), F.max("count")).collect()[0]
    return dict(zip(("clusters", "smallest", "largest"), sizes, strict=True)) | {
        "method": method,
        "edges_cut": cut,
    }
