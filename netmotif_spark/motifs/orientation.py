"""Orients the graph, and picks the egos whose neighbourhoods must be sampled."""

from dataclasses import dataclass
from functools import reduce
from math import comb

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.topology import INCOMING, OUTGOING
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.keys import uniform_by_hash
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.spec.method import Sampling

HEAVY_RANK = 1 << 30
DENSE_FRIENDS = 20  # On average


@dataclass(frozen=True)
class Oriented:
    """`edges` run from lower to higher (rank, key), so a triangle is found once and hubs point at few.

    A rank is a degree, raised above all others for a heavy ego, which keeps only some of its neighbours.
    """

    nodes: DataFrame  # key, degree
    edges: DataFrame  # src, dst, src_rank, dst_rank, direction, and weight if there is one
    counts: dict[str, int]
    sampling: Sampling | None
    is_dense: bool

    @property
    def is_weighted(self) -> bool:
        return "weight" in self.edges.columns


def orient(
    induced: Induced, units: DataFrame, unit_count: int, sampling: Sampling | None, scratch: Workspace
) -> Oriented:
    """Points each edge from the lower degree to the higher, so that a triangle is found once."""
    simple = scratch.materialize(induced.simple())
    extra = ["weight"] if induced.options.weight else []
    kept = simple.where("counts")
    ends = kept.select(F.explode(F.array("a", "b")).alias("key"), F.lit(1).alias("ends"))
    everyone = ends.union(units.select("key", F.lit(0)))
    degree = F.col("degree").cast("long")
    capped = F.least(degree, F.lit(sampling.max_degree if sampling else 2**31))
    nodes, found = scratch.materialize_counting(
        everyone.groupBy("key").agg(F.sum("ends").cast("int").alias("degree")),
        ends=F.sum(degree),
        isolated_units=F.count_if(degree == 0),
        largest_degree=F.max(degree),
        wedges=F.sum(capped * (capped - 1) / 2),
        heavy_units=F.count_if(degree > capped),
    )
    edge_count = (found.pop("ends") or 0) // 2
    largest = found["largest_degree"]
    if not edge_count:
        raise InputError(
            f"{induced.options.label} has no mutual edge between two units. Remove `mutual_only`."
        )
    distinct = simple.count() if induced.options.mutual_only else edge_count
    counts = {name: int(value) for name, value in found.items()} | {
        "edges": edge_count,
        "repeated_edge_rows": induced.count - distinct,
        "one_way_edges_dropped": distinct - edge_count,
        "edges_with_differing_weights": kept.where("disputed").count() if induced.options.weight else 0,
    }
    ranks = nodes.select("key", F.col("degree").alias("rank"))
    is_dense = 2 * edge_count >= DENSE_FRIENDS * unit_count

    def directed(ranks: DataFrame) -> DataFrame:
        edges = _by_rank(kept, ranks, unit_count, extra)
        # The triangle query walks a unit's edges once for each of them, twice as fast if they lie together.
        return scratch.materialize(edges.sortWithinPartitions("src") if is_dense else edges)

    if not (sampling and _may_be_dense(largest, sampling)):
        is_hub = F.col("rank") > (sampling.max_degree if sampling else largest)
        raised = ranks.withColumn("rank", F.col("rank") + F.when(is_hub, HEAVY_RANK).otherwise(0))
        return Oriented(nodes, directed(raised), counts, sampling, is_dense)
    edges = directed(ranks)
    heavy, found = scratch.materialize_counting(
        _heavy(nodes, edges, sampling, unit_count), heavy_units=F.count("*")
    )
    if found["heavy_units"]:
        boosted = ranks.join(lookup(heavy, found["heavy_units"]), "key", "left")
        raised = boosted.select("key", (F.col("rank") + F.coalesce("boost", F.lit(0))).alias("rank"))
        edges = directed(raised)
    return Oriented(nodes, edges, counts | found, sampling, is_dense)


def may_have_heavy(largest: int, sampling: Sampling) -> bool:
    """Whether any ego could have its friends sampled, in a graph with this largest degree."""
    return largest > sampling.max_degree or _may_be_dense(largest, sampling)


def heavy_egos(graph: Oriented) -> DataFrame:
    """The `key` of each, several times over."""
    ends = (
        graph.edges.where(is_heavy(f"{end}_rank")).select(F.col(end).alias("key")) for end in ("src", "dst")
    )
    return reduce(DataFrame.union, ends)


def _may_be_dense(largest: int, sampling: Sampling) -> bool:
    """Whether `_heavy` could find anyone but the hubs, whom their degree alone gives away."""
    if largest > sampling.max_degree:
        return sampling.max_degree**3 / 6 > sampling.max_cliques
    return comb(largest, 3) > sampling.max_cliques


def reversed_direction() -> Column:
    """An edge's `direction` as its other end sees it."""
    direction = F.col("direction")
    return (
        F.when(direction == OUTGOING + INCOMING, direction)
        .otherwise(OUTGOING + INCOMING - direction)
        .cast("byte")
    )


def _by_rank(edges: DataFrame, ranks: DataFrame, unit_count: int, extra: list[str]) -> DataFrame:
    ranked = edges.join(lookup(ranks.toDF("a", "rank_a"), unit_count), "a", "inner")
    ranked = ranked.join(lookup(ranks.toDF("b", "rank_b"), unit_count), "b", "inner")
    upward = F.col("rank_a") <= F.col("rank_b")
    choices = {
        "src": ("a", "b"),
        "dst": ("b", "a"),
        "src_rank": ("rank_a", "rank_b"),
        "dst_rank": ("rank_b", "rank_a"),
    }
    return ranked.select(
        *(
            F.when(upward, F.col(up)).otherwise(F.col(down)).alias(name)
            for name, (up, down) in choices.items()
        ),
        F.when(upward, F.col("direction")).otherwise(reversed_direction()).alias("direction"),
        *extra,
    )


def _heavy(nodes: DataFrame, edges: DataFrame, sampling: Sampling, unit_count: int) -> DataFrame:
    """Predicts cost from degrees: an ego's 4-clique has a lowest friend, who points at the other two."""
    fanout = edges.groupBy(F.col("src").alias("friend")).agg(F.count("*").alias("fanout"))
    out_edges = edges.select(
        F.col("src").alias("key"), F.col("dst").alias("friend"), F.col("src_rank").alias("degree")
    )
    out_edges = out_edges.union(edges.select("dst", "src", "dst_rank"))
    large = out_edges.where(F.pow("degree", 3) / 6 > sampling.max_cliques).join(
        lookup(fanout, unit_count), "friend", "inner"
    )
    reach = F.least("fanout", "degree")
    bounds = large.groupBy("key").agg(F.sum(reach * (reach - 1) / 2).alias("cliques"))
    dense = bounds.where(F.col("cliques") > sampling.max_cliques).select("key")
    hubs = nodes.where(F.col("degree") > sampling.max_degree).select("key")
    return dense.union(hubs).distinct().withColumn("boost", F.lit(HEAVY_RANK))


def is_heavy(rank: str) -> Column:
    """Whether a vertex of this rank has its friends sampled."""
    return F.col(rank) >= HEAVY_RANK


def all_out_edges(graph: Oriented) -> DataFrame:
    """(src, dst) for each ego src and each neighbour. A hash of the two keys says whether it is `kept`."""
    swapped = {"src": "dst", "dst": "src", "src_rank": "dst_rank", "dst_rank": "src_rank"}
    backward = graph.edges.withColumn("direction", reversed_direction()).withColumnsRenamed(
        {k: f"_{v}" for k, v in swapped.items()}
    )
    both = graph.edges.unionByName(backward.withColumnsRenamed({f"_{name}": name for name in swapped}))
    if not (graph.sampling and graph.counts["heavy_units"]):
        return both.withColumn("kept", F.lit(True))
    drawn = uniform_by_hash("src", "dst") * degree_of("src_rank") < graph.sampling.neighbors
    return both.withColumn("kept", ~is_heavy("src_rank") | drawn)


def out_edges(graph: Oriented) -> DataFrame:
    """Gives the directed edges that motifs are counted on."""
    return all_out_edges(graph).where("kept")


def degree_of(rank: str) -> Column:
    """The number of friends that a rank holds."""
    return F.col(rank) % HEAVY_RANK
