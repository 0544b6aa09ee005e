"""The motif stage, shared by every experiment on the same graph and population."""

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import (
    at_least_partitions,
    flat_rows,
)
from netmotif_spark.engine.shelf import Shelf
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.motifs.cost import forecast
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.orientation import orient
from netmotif_spark.motifs.sizing import block_count, members_in_all, refuse_oversized_blocks, weight_of
from netmotif_spark.motifs.topology import topology_blocks
from netmotif_spark.spec.method import Sampling

EDGES_PER_TASK = 1_000_000  # A join holds its task's edges in memory.
NOTES = {
    "repeated_edge_rows": "repeated or reverse edge row(s) were merged",
    "one_way_edges_dropped": "edge(s) that are not mutual were dropped",
    "edges_with_differing_weights": "edge(s) were listed with different weights, and keep the largest",
    "isolated_units": "unit(s) have no edge, and stay in the analysis",
    "sampled_units": "hub(s) or unit(s) in dense groups have their motifs counted on a sample of neighbours",
}


@dataclass(frozen=True)
class Shape:
    """What, beside the graph, decides the stage's content."""

    hops: int
    sampling: Sampling
    blocks: int | None = None


@dataclass(frozen=True)
class Motifs:
    topology: DataFrame
    blocks: int
    members: float  # At most, over all the blocks
    key: str


def motif_stage(
    job: Job,
    induced: Induced,
    units: DataFrame,
    unit_count: int,
    population_key: str,
    shape: Shape,
    footprint: Footprint | None = None,
) -> Motifs:
    """The blocks of ego networks: an earlier run's if the graph and the units are the same."""
    spark = job.root.spark
    engine = engine_of(spark)
    weight = weight_of(footprint, engine.task_bytes) if footprint else 1
    key = content_key(induced.content_key, induced.options.mutual_only, population_key, shape, weight)

    def check_size(counts: dict[str, int]) -> None:
        if footprint:
            refuse_oversized_blocks(footprint, counts, unit_count, shape.hops, counts["blocks"])

    def build(shelf: Shelf) -> tuple[DataFrame, dict[str, int]]:
        graph = orient(induced, units, unit_count, shape.sampling, job.scratch)
        cores = engine.cores
        blocks = shape.blocks or block_count(graph.counts, unit_count, shape.hops, weight, cores)
        check_size(counts := graph.counts | {"blocks": blocks})
        job.progress.say(forecast(graph, unit_count, shape.hops, job.scratch))
        return topology_blocks(
            graph, unit_count, shape.hops, blocks, job.scratch, replace(shelf, checked=True)
        ), counts

    def count_sampled(topology: DataFrame, counts: dict[str, int]) -> dict[str, int]:
        return {
            "sampled_units": topology.agg(F.sum("sampled")).collect()[0][0] if counts["heavy_units"] else 0
        }

    with flat_rows(spark), at_least_partitions(spark, induced.count // EDGES_PER_TASK):
        topology, counts = job.root.claim("graphs", key).counted_checkpoint("motifs", build, count_sampled)
    check_size(counts)  # Another spec may have built it.
    note_counts(counts, job.ledger)
    members = members_in_all(counts, unit_count, shape.hops, counts["blocks"])
    return Motifs(engine.spread(topology), counts["blocks"], members, content_key(key, counts["blocks"]))


def note_counts(counts: dict[str, int], ledger: Ledger) -> None:
    """Tells the reader what was cleaned from the edges."""
    ledger.counts |= {name: counts[name] for name in ("edges", "largest_degree")}
    for name, note in NOTES.items():
        ledger.record(name, counts.get(name, 0), note)
