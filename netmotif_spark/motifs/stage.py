"""The motif stage of one graph, which later runs reuse while the graph is the same."""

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
from netmotif_spark.inputs.whole import WholeGraph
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
    counts: dict[str, int]  # As `orient` gives them, with `sampled_units`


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
    motifs = stored_stage(job, WholeGraph(units, unit_count, induced), population_key, shape, footprint)
    note_counts(motifs.counts, job.ledger)
    return motifs


def stored_stage(
    job: Job, whole: WholeGraph, population_key: str, shape: Shape, footprint: Footprint | None
) -> Motifs:
    """As `motif_stage`, which also tells the reader what was cleaned from the edges."""
    spark = job.root.spark
    induced = whole.induced
    weight = weight_of(footprint, engine_of(spark).task_bytes) if footprint else 1
    key = content_key(induced.content_key, induced.options.mutual_only, population_key, shape, weight)

    def build(shelf: Shelf) -> tuple[DataFrame, dict[str, int]]:
        graph = orient(induced, whole.ids, whole.units, shape.sampling, job.scratch)
        counts = with_blocks(job, graph.counts | {"units": whole.units}, shape, footprint)
        job.progress.say(forecast(graph, whole.units, shape.hops, job.scratch))
        shelf = replace(shelf, checked=True)
        return topology_blocks(graph, whole.units, shape.hops, counts["blocks"], job.scratch, shelf), counts

    with flat_rows(spark), at_least_partitions(spark, induced.count // EDGES_PER_TASK):
        topology, counts = job.root.claim("graphs", key).counted_checkpoint("motifs", build, count_sampled)
    if footprint:  # Another spec may have built it.
        refuse_oversized_blocks(footprint, counts, counts["units"], shape.hops, counts["blocks"])
    return as_motifs(job, topology, counts, shape.hops, key)


def with_blocks(
    job: Job, counts: dict[str, int], shape: Shape, footprint: Footprint | None
) -> dict[str, int]:
    """Adds to a graph's counts the number of its `blocks`.

    Refuses a graph whose blocks would be too large.
    """
    engine = engine_of(job.root.spark)
    weight = weight_of(footprint, engine.task_bytes) if footprint else 1
    blocks = shape.blocks or block_count(counts, counts["units"], shape.hops, weight, engine.cores)
    if footprint:
        refuse_oversized_blocks(footprint, counts, counts["units"], shape.hops, blocks)
    return counts | {"blocks": blocks}


def count_sampled(topology: DataFrame, counts: dict[str, int]) -> dict[str, int]:
    """How many egos keep only some of their friends."""
    return {"sampled_units": topology.agg(F.sum("sampled")).collect()[0][0] if counts["heavy_units"] else 0}


def as_motifs(job: Job, topology: DataFrame, counts: dict[str, int], hops: int, key: str) -> Motifs:
    """Stored blocks, as the later stages take them."""
    blocks = counts["blocks"]
    members = members_in_all(counts, counts["units"], hops, blocks)
    return Motifs(
        engine_of(job.root.spark).spread(topology), blocks, members, content_key(key, blocks), counts
    )


def note_counts(counts: dict[str, int], ledger: Ledger) -> None:
    """Tells the reader what was cleaned from the edges."""
    ledger.counts |= {name: counts[name] for name in ("edges", "largest_degree")}
    for name, note in NOTES.items():
        ledger.record(name, counts.get(name, 0), note)
