"""Balanced clusters of a graph that no task can hold.

1. Shrink it: label propagation finds small communities, and each becomes one node.
2. METIS splits the shrunken graph's heaviest edges into a few large parts.
3. On the whole graph, nodes move to the part that holds most of their friends.
4. Each part now fits one task, where METIS splits it into its clusters.
"""

from math import ceil

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.keys import uniform_by_hash
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.planning.adjacency import Graph
from netmotif_spark.planning.metis import metis_clusters
from netmotif_spark.planning.sweeps import Sweeps, WeightedGraph

PARTS_PER_TASK = 1.5  # Parts have equally many users, so some have more edges than others.
COMMUNITIES_PER_PART = 16  # At least, which leaves METIS room to balance them
SHRINKING_SWEEPS = 6
REFINING_SWEEPS = 8
MOST_LEVELS = 3
WORTH_ANOTHER_LEVEL = 0.5  # The share of the edges that a level may leave
IMBALANCE = 0.04
BANDS_PER_LOG = 256


def multilevel_clusters(
    graph: WeightedGraph, units: int, clusters: int, seed: int, task_edges: int, scratch: Workspace
) -> DataFrame:
    """(key, cluster). No task gives METIS more than `task_edges` edges."""
    parts = 1
    if graph.edge_count > task_edges:
        parts = min(ceil(PARTS_PER_TASK * graph.edge_count / task_edges), clusters)
    counts = np.diff(np.arange(parts + 1) * clusters // parts)  # [part]: its clusters
    in_parts = graph.nodes.withColumn("label", F.lit(0).cast("long"))
    if parts > 1:
        shares = counts / clusters
        rough = _rough_parts(graph, units, shares, seed, task_edges, scratch)
        refining = Sweeps(shares * units * (1 + IMBALANCE), REFINING_SWEEPS, seed)
        in_parts = refining.run(graph, rough, task_edges, scratch).withColumn("weight", F.lit(1).cast("long"))
        sizes = np.zeros(parts)
        for part, size in in_parts.groupBy("label").count().collect():
            sizes[part] = size
        counts = _apportioned(clusters, sizes)
    if (counts == 1).all():
        return in_parts.select("key", F.col("label").alias("cluster"))

    inside = _labelled_ends(graph.edges, in_parts, units).where("of_a = of_b")
    edges = _heaviest(inside.select(F.col("of_a").alias("group"), "a", "b", "tie"), task_edges, seed)
    nodes = in_parts.select(F.col("label").alias("group"), "key", "weight")
    shares_by_part = [np.ones(count) / count for count in counts]
    found = _by_metis(nodes, edges, shares_by_part, seed)
    first_of_each = F.array(*map(F.lit, (np.cumsum(counts) - counts).tolist())).cast("array<long>")
    cluster = F.get(first_of_each, F.col("group").cast("int")) + F.col("label")
    return found.select("key", cluster.alias("cluster"))


def _apportioned(clusters: int, sizes: np.ndarray) -> np.ndarray:
    """`[part]`: by Webster's method, so that clusters are as equal as these parts allow."""
    counts = np.maximum(np.floor(sizes / sizes.sum() * (clusters - len(sizes))), 1).astype(int) * (sizes > 0)
    for _ in range(clusters - counts.sum()):
        counts[np.argmax(sizes / (counts + 0.5))] += 1
    return counts


def _rough_parts(
    graph: WeightedGraph, units: int, shares: np.ndarray, seed: int, task_edges: int, scratch: Workspace
) -> DataFrame:
    """(key, weight, label): each node in the part of its community."""
    shrinking = Sweeps(np.array(units / len(shares) / COMMUNITIES_PER_PART), SHRINKING_SWEEPS, seed)
    communities = graph.nodes.withColumn("label", F.col("key"))
    level = graph
    for _ in range(MOST_LEVELS):
        labels = shrinking.run(level, level.nodes.withColumn("label", F.col("key")), task_edges, scratch)
        communities = scratch.materialize(_relabelled(communities, labels, units))
        edges_before = level.edge_count
        level = _contracted(level, labels, units, scratch)
        if not task_edges < level.edge_count < WORTH_ANOTHER_LEVEL * edges_before:
            break

    edges = _at_most(level, task_edges).select(F.lit(0).alias("group"), "a", "b", "tie")
    ends = edges.select(F.explode(F.array("a", "b")).alias("key"))
    nodes = level.nodes.join(ends, "key", "semi").select(F.lit(0).alias("group"), "key", "weight")
    parts = _by_metis(nodes, edges, [shares], seed).select("key", "label")
    # A community with no edge left goes anywhere, and its nodes then move to their friends.
    draw = uniform_by_hash("label", F.lit(seed))
    anywhere = F.size(
        F.filter(
            F.array(*map(F.lit, np.cumsum(shares)[:-1].tolist())).cast("array<double>"),
            lambda bound: bound <= draw,
        )
    )
    return _relabelled(communities, scratch.materialize(parts), units, anywhere)


def _relabelled(
    nodes: DataFrame, labels: DataFrame, units: int, otherwise: Column | None = None
) -> DataFrame:
    """Each node's label is looked up among the keys of `labels`."""
    joined = nodes.join(lookup(labels.toDF("label", "new"), units), "label", "left")
    label = F.col("new") if otherwise is None else F.coalesce("new", otherwise.cast("long"))
    return joined.select("key", "weight", label.alias("label"))


def _labelled_ends(edges: DataFrame, labels: DataFrame, units: int) -> DataFrame:
    for end in "ab":
        edges = edges.join(lookup(labels.select("key", "label").toDF(end, f"of_{end}"), units), end, "inner")
    return edges


def _contracted(graph: WeightedGraph, labels: DataFrame, units: int, scratch: Workspace) -> WeightedGraph:
    """A node for each label, which weighs what its nodes did."""
    labelled = graph.nodes.join(lookup(labels, units), "key", "inner")
    nodes = labelled.groupBy(F.col("label").alias("key")).agg(F.sum("weight").alias("weight"))
    between = _labelled_ends(graph.edges, labels, units).where("of_a != of_b")
    pairs = between.groupBy(F.least("of_a", "of_b").alias("a"), F.greatest("of_a", "of_b").alias("b"))
    edges, found = scratch.materialize_counting(pairs.agg(F.sum("tie").alias("tie")), count=F.count("*"))
    return WeightedGraph(scratch.materialize(nodes), edges, found["count"])


def _at_most(graph: WeightedGraph, most: int) -> DataFrame:
    """Its heaviest edges, by a cutoff on a histogram, which spares sorting them all in one task."""
    if graph.edge_count <= most:
        return graph.edges
    strength = F.col("tie") + uniform_by_hash("a", "b")  # Ties are whole numbers, and many are equal.
    band = F.floor(F.log(strength) * BANDS_PER_LOG)
    bands, counts = np.array(sorted(graph.edges.groupBy(band).count().collect(), reverse=True)).T
    return graph.edges.where(band > int(bands[np.argmax(np.cumsum(counts) > most)]))


def _heaviest(edges: DataFrame, most: int, seed: int) -> DataFrame:
    """In each `group`."""
    order = Window.partitionBy("group").orderBy(F.desc("tie"), F.xxhash64("a", "b", F.lit(seed)))
    return edges.withColumn("place", F.row_number().over(order)).where(F.col("place") <= most).drop("place")


def _by_metis(nodes: DataFrame, edges: DataFrame, shares: list[np.ndarray], seed: int) -> DataFrame:
    """(group, key, label). Each group is split by its own `shares`, in a task of its own."""

    def split(group: tuple[pa.Scalar, ...], own_nodes: pa.Table, own_edges: pa.Table) -> pa.Table:
        number = group[0].as_py()
        own_nodes = own_nodes.sort_by("key")
        own_edges = own_edges.sort_by([("a", "ascending"), ("b", "ascending")])
        key = own_nodes["key"].to_numpy()
        ends = np.column_stack([np.searchsorted(key, own_edges[end].to_numpy()) for end in "ab"])
        graph = Graph(len(key), ends, own_edges["tie"].to_numpy())
        wanted = shares[number]
        label = np.arange(len(key)) % len(wanted)
        if 1 < len(wanted) < len(key):
            label = metis_clusters(graph, len(wanted), seed, own_nodes["weight"].to_numpy(), wanted)
        return pa.table({"group": np.full(len(key), number), "key": key, "label": label.astype(np.int64)})

    grouped = nodes.groupBy("group").cogroup(edges.groupBy("group"))
    return grouped.applyInArrow(split, "group long, key long, label long")
