"""One reading of an edge list for several experiments, and each one's part of that graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place, lookup
from netmotif_spark.engine.keys import fingerprint, key_of
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.settings import at_least_partitions
from netmotif_spark.engine.sharing import CannotShare
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.inputs.edge_list import EdgeList, units_of_edges
from netmotif_spark.inputs.edges import Induced, Outside, friends_per_sampled, induce
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.whole import WholeGraph
from netmotif_spark.motifs.footprint import OUT_EDGE_BYTES, Footprint
from netmotif_spark.motifs.orientation import degree_totals
from netmotif_spark.motifs.sizing import BLOCK_REPLICATES
from netmotif_spark.motifs.stage import EDGES_PER_TASK, Motifs, Shape, stored_stage
from netmotif_spark.spec.data import Edges
from netmotif_spark.spec.method import Sampling

# If the users have this share of the edges, the motifs are found among everyone, and so last as users arrive.
WORTH_THE_WHOLE = 1 / 3
BARE = Footprint(replicates=BLOCK_REPLICATES, ego=0, friend=OUT_EDGE_BYTES, summary=0)  # Of networks alone


@dataclass(frozen=True, eq=False)
class Pool:
    """The graph among all the users of some experiments."""

    edges: EdgeList
    start: date | None  # Edges with a time count if it is before this.
    graph: WholeGraph
    sampling: Sampling

    def stage(self, job: Job) -> Motifs:
        """Its ego networks, or those of the whole list. Which users have no friend does not matter."""
        induced = self.graph.induced
        is_whole = is_worth_the_whole(induced)
        content = ("list", induced.list_key) if is_whole else ("pool", induced.content_key)
        return stored_stage(
            job,
            (*content, induced.options.mutual_only, induced.options.decimal),
            lambda: self._whole(job) if is_whole and induced.count < induced.listed else self._own(job),
            induced.listed if is_whole else induced.count,
            Shape(1, self.sampling),
            BARE,
        )

    def _own(self, job: Job) -> WholeGraph:
        induced = replace(self.graph.induced, rows=job.adopted(self.graph.induced.rows))
        return WholeGraph(job.adopted(self.graph.ids), self.graph.units, induced)

    def _whole(self, job: Job) -> WholeGraph:
        edges = in_session_of(job, self.edges)
        ids, count = units_of_edges(
            replace(edges, table=replace(edges.table, uncertain_header=False)), job.scratch
        )
        if not ids.where(F.col("key") != key_of(F.col("id"), 0)).isEmpty():
            raise CannotShare
        return WholeGraph(ids, count, induce(edges, ids, count, job.scratch, Ledger(), start=self.start))


def is_worth_the_whole(induced: Induced) -> bool:
    """Whether later nights may need the list's other users, who would add little work."""
    return induced.list_key is not None and induced.count >= WORTH_THE_WHOLE * induced.listed


def in_session_of(job: Job, edges: EdgeList) -> EdgeList:
    """Another job's edge list, for use in this one. No share of its edges need be among any users."""
    return replace(
        edges,
        table=replace(edges.table, frame=job.adopted(edges.table.frame)),
        options=edges.options.model_copy(update={"min_match": 0}),
        ends=job.adopted(edges.ends),
    )


@dataclass(frozen=True)
class PartOfPool:
    """One experiment's users in a pool."""

    pool: Pool
    degrees: DataFrame  # key, degree, outside, reachable: for each of its users
    totals: dict[str, Any]
    known: np.ndarray  # As `Outside` has it

    @property
    def counts(self) -> dict[str, int]:
        """As `orient` would give them, but that only hubs are known to be heavy."""
        totals = self.totals
        edges = totals["ends"] // 2
        return {
            name: int(totals[name])
            for name in ("units", "isolated_units", "largest_degree", "wedges", "heavy_units")
        } | {
            "edges": edges,
            "repeated_edge_rows": (totals["rows"] - totals["distinct"]) // 2,
            "one_way_edges_dropped": totals["distinct"] // 2 - edges,
            "edges_with_differing_weights": totals["disputed"] // 2,
        }

    def induced(self, job: Job, options: Edges) -> Induced:
        """As `induce` would give it. Few steps need its rows, so they are lazy."""
        pooled = self.pool.graph.induced
        totals = self.totals
        degrees = job.adopted(self.degrees)
        rows = job.adopted(pooled.rows)
        for end in "ab":
            keys = degrees.select(F.col("key").alias(end))
            rows = rows.join(lookup(keys, totals["units"]), end, "semi")
        count = totals["rows"] // 2
        outside = None
        if count < pooled.listed:
            counts = degrees.where("outside > 0").select("key", "outside", "reachable")
            outside = Outside(
                counts, totals["outside"], totals["reachable"], totals["content"], known=self.known
            )
        key = content_key(pooled.content_key, totals["content"])
        return Induced(rows.select(*pooled.rows.columns), count, key, options, outside, pooled.listed)

    def seems_matched(self, min_match: float) -> bool:
        """Whether `induce` and `orient` would certainly take the graph."""
        return self.totals["ends"] > 0 and self.totals["with_friends"] >= min_match * self.totals["units"]


def listed_users(job: Job, populations: Sequence[Population]) -> DataFrame:
    """The long table (id, key, is_unit, place). One who is listed and was not exposed is no unit."""
    frames = []
    for population in populations:
        users = population.frame.select("id", "key", F.lit(True).alias("is_unit"))
        if population.unreached:
            users = users.union(
                population.unreached.ids.distinct().select("id", key_of(F.col("id"), 0), F.lit(False))
            )
        frames.append(users)
    return by_place(job.root.spark, frames)


def parts_of(job: Job, pool: Pool, listed: DataFrame, sizes: Sequence[int]) -> list[PartOfPool]:
    """Counts every user's friends in each experiment, in one query.

    `sizes` are the places' rows in `listed`.
    """
    scratch = job.scratch
    with at_least_partitions(scratch.spark, 2 * pool.graph.induced.count // EDGES_PER_TASK):
        ends = scratch.materialize(_ends(pool.graph.induced))
        friends = ends.where("counts").groupBy("key").agg(F.count("*").alias("friends"))
        users = listed.select("place", "key", "is_unit")
        parts = scratch.materialize_by_place(
            _known(ends, users, lookup(friends, pool.graph.units), sum(sizes)), len(sizes)
        )
    degrees = [_degrees(part) for part in parts]
    sums = {name: F.sum(name) for name in ("rows", "distinct", "disputed", "outside", "reachable")}
    aggregates = (
        degree_totals(pool.sampling)
        | sums
        | {
            "units": F.count("*"),
            "with_friends": F.count_if(F.col("degree") + F.col("outside") > 0),
            "content": fingerprint("key", "degree", "outside", "reachable"),
        }
    )
    by_experiment = by_place(scratch.spark, degrees).groupBy("place")
    totals = [
        row.asDict()
        for row in sorted(by_experiment.agg(*(it.alias(name) for name, it in aggregates.items())).collect())
    ]
    known = _known_moments(job, parts, totals)
    return [PartOfPool(pool, *own) for own in zip(degrees, totals, known, strict=True)]


def _ends(induced: Induced) -> DataFrame:
    """(key, friend, counts, rows, disputed): each edge from each end that is in the pool."""
    edges = induced.simple(F.count("*").alias("rows"))
    disputed = F.col("disputed") if induced.options.weight else F.lit(False)
    both_ways = (F.struct(F.col(a).alias("key"), F.col(b).alias("friend")) for a, b in ("ab", "ba"))
    ends = edges.select(F.inline(F.array(*both_ways)), "counts", "rows", disputed.alias("disputed"))
    if induced.outside is None or induced.outside.edges is None:
        return ends
    beyond = induced.outside.edges.select("key", "b").distinct()
    return ends.union(beyond.select("*", F.lit(True), F.lit(0).cast("long"), F.lit(False)))


def _known(ends: DataFrame, users: DataFrame, friends: DataFrame, user_rows: int) -> DataFrame:
    """For each experiment, and each of its users and their friends: how many of its users that one knows."""
    is_unit = F.col("is_unit")
    counts = F.col("counts")
    of_an_edge = {
        "degree": is_unit & counts,
        "unreached": ~is_unit & counts,
        "distinct": is_unit,
        "disputed": is_unit & counts & F.col("disputed"),
        "rows": F.when(is_unit, F.col("rows")).otherwise(0),
    }
    of_a_user = {"units": is_unit, "listed": F.lit(1), "friends": F.coalesce("friends", F.lit(0))}

    def terms(rows: DataFrame, key: str, own: dict[str, Column]) -> DataFrame:
        cells = (own.get(name, F.lit(0)).cast("long").alias(name) for name in (*of_an_edge, *of_a_user))
        return rows.select("place", F.col(key).alias("key"), *cells)

    seen = terms(ends.join(lookup(users, user_rows), "key", "inner"), "friend", of_an_edge)
    rows = seen.union(terms(users.join(friends, "key", "left"), "key", of_a_user))
    return rows.groupBy("place", "key").agg(*(F.sum(name).alias(name) for name in rows.columns[2:]))


def _degrees(known: DataFrame) -> DataFrame:
    outside = F.col("friends") - F.col("degree")
    return known.where("units > 0").withColumns(
        {"outside": outside, "reachable": outside - F.col("unreached")}
    )


def _known_moments(job: Job, parts: list[DataFrame], totals: list[dict[str, Any]]) -> np.ndarray:
    """`[place, (inside, outside), (friends, sum of x, of x^2)]`: x is the logarithm of the units known."""
    sampled = [
        part.where(F.pmod("key", F.lit(friends_per_sampled(own["rows"] // 2, own["reachable"]))) == 0)
        for part, own in zip(parts, totals, strict=True)
    ]
    friends = by_place(job.root.spark, sampled).where("degree > 0 AND (units > 0 OR listed = 0)")
    x = F.log("degree")
    found = friends.groupBy("place", F.col("units") == 0).agg(F.count("*"), F.sum(x), F.sum(x * x))
    moments = np.zeros((len(parts), 2, 3))
    for place, is_outside, *sums in found.collect():
        moments[place, int(is_outside)] = sums
    return moments
