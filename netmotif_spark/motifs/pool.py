"""One reading of an edge list for several experiments, and each one's part of that graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import pyarrow as pa
from pyarrow import compute
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place, lookup
from netmotif_spark.engine.keys import key_of
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.edges import Induced, Outside, induce
from netmotif_spark.inputs.files.accents import normalised
from netmotif_spark.inputs.pooled_users import pooled_users
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.whole import WholeGraph
from netmotif_spark.motifs.degrees import (
    DEGREE,
    DISPUTED,
    DISTINCT,
    IS_UNIT,
    ROWS,
    CountedFriends,
    as_degree_rows,
)
from netmotif_spark.motifs.footprint import OUT_EDGE_BYTES, Footprint
from netmotif_spark.motifs.sizing import BLOCK_REPLICATES
from netmotif_spark.motifs.stage import Motifs, Shape, stored_stage
from netmotif_spark.spec.data import Edges
from netmotif_spark.spec.method import Sampling

SAMPLED_EDGES = 10_000
WORTH_THE_WHOLE = 0.6  # Of the edges' ends. The other users then add at most a few times the work.
BARE = Footprint(replicates=BLOCK_REPLICATES, ego=0, friend=OUT_EDGE_BYTES, summary=0)  # Of networks alone


@dataclass(frozen=True, eq=False)
class Pool:
    """The graph among all the users of some experiments, or among everyone in the edge list."""

    graph: WholeGraph
    sampling: Sampling

    @classmethod
    def read(
        cls,
        job: Job,
        edges: EdgeList,
        users: DataFrame,
        plain_ids: bool,
        start: date | None,
        sampling: Sampling,
    ) -> "Pool":
        """Among some users, who have an id and a key.

        Each experiment judges for itself how well they match.
        """
        edges = replace(
            edges,
            table=replace(edges.table, frame=job.adopted(edges.table.frame)),
            options=edges.options.model_copy(update={"min_match": 0}),
            ends=job.adopted(edges.ends),
        )
        ids, count = pooled_users(job, users)
        induced = induce(edges, ids, count, job.scratch, job.ledger, plain_ids=plain_ids, start=start)
        return cls(WholeGraph(ids, count, induced), sampling)

    def stage(self, job: Job) -> Motifs:
        """Its ego networks. Users who have no friend play no part, so they may come and go."""
        induced = replace(self.graph.induced, rows=job.adopted(self.graph.induced.rows))
        graph = WholeGraph(job.adopted(self.graph.ids), self.graph.units, induced)
        return stored_stage(job, graph, "any users", Shape(1, self.sampling), BARE)


def share_of_ends(job: Job, edges: EdgeList, users: DataFrame) -> float:
    """About how many of the edges' ends are these users. Only speed depends on it, so any rows will do."""
    sample = job.adopted(edges.ends).limit(SAMPLED_EDGES).select("src", "dst").toArrow()
    ends = pa.chunked_array([*sample["src"].chunks, *sample["dst"].chunks], sample["src"].type).drop_null()
    named = engine_of(job.root.spark).frame_of(pa.table({"id": ends.unique()}))
    known = users.join(F.broadcast(named), "id", "semi").select("id").toArrow()["id"]
    return compute.is_in(ends, known.combine_chunks().cast(ends.type)).to_numpy().mean() if len(ends) else 0.0


def everyone_in(job: Job, edges: EdgeList, plain_ids: bool) -> DataFrame:
    """(id, key) of each user in an edge list. With `plain_ids`, accents need not be matched."""
    integers = edges.as_integers()
    ends = job.adopted(edges.ends if integers is None else integers)
    ids = ends.select(F.explode(F.array("src", "dst")).alias("id")).dropna().distinct()
    ids = ids.select(F.col("id").cast("string").alias("id"))
    ids = ids if plain_ids else normalised(ids, ["id"])
    return ids.withColumn("key", key_of(F.col("id"), 0))


def listed_users(job: Job, populations: Sequence[Population]) -> DataFrame:
    """The long table (id, key, is_unit, place). One who is listed and was not exposed is no unit."""
    frames = []
    for population in populations:
        users = population.frame.select("id", "key", F.lit(True).alias("is_unit"))
        if population.unreached:
            unreached = population.unreached.ids.distinct()
            users = users.union(unreached.select("id", key_of(F.col("id"), 0), F.lit(False)))
        frames.append(users)
    return by_place(job.root.spark, frames)


@dataclass(frozen=True)
class PartOfPool:
    """One experiment's users in a pool."""

    pool: Pool
    friends: CountedFriends

    @property
    def counts(self) -> dict[str, int]:
        """As `orient` would give them, but that only hubs are known to be heavy."""
        totals = self.friends.totals
        edges, distinct, disputed, rows = totals.counts[[DEGREE, DISTINCT, DISPUTED, ROWS]] // 2
        counts = {
            "units": totals.counts[IS_UNIT],
            "isolated_units": totals.isolated_units,
            "largest_degree": totals.largest_degree,
            "wedges": totals.wedges,
            "heavy_units": totals.hubs,
            "edges": edges,
            "repeated_edge_rows": rows - distinct,
            "one_way_edges_dropped": distinct - edges,
            "edges_with_differing_weights": disputed,
        }
        return {name: int(count) for name, count in counts.items()}

    def degrees(self, job: Job) -> DataFrame:
        """(key, degree, outside, reachable) of each of its users."""
        return as_degree_rows(job.adopted(self.friends.blocks))

    def induced(self, job: Job, options: Edges) -> Induced:
        """As `induce` would give it. Few steps need its rows, so they are lazy."""
        pooled = self.pool.graph.induced
        totals = self.friends.totals
        degrees = self.degrees(job)
        rows = job.adopted(pooled.rows)
        for end in "ab":
            rows = rows.join(
                lookup(degrees.select(F.col("key").alias(end)), self.counts["units"]), end, "semi"
            )
        count = int(totals.counts[ROWS]) // 2
        key = content_key(pooled.content_key, totals.content.tolist())
        outside = None
        if count < pooled.listed:
            counts = degrees.where("outside > 0").drop("degree")
            outside = Outside(
                counts, int(totals.outside), int(totals.reachable), key, known=self.friends.known
            )
        return Induced(rows.select(*pooled.rows.columns), count, key, options, outside, pooled.listed)

    def seems_matched(self, min_match: float) -> bool:
        """Whether `induce` and `orient` would certainly take the graph."""
        counts = self.counts
        return counts["edges"] > 0 and bool(self.friends.totals.with_friends >= min_match * counts["units"])
