"""What counting a graph's motifs will cost, and what sampling friends would save."""

from dataclasses import dataclass, replace
from math import ceil, sqrt

from pyspark.sql import functions as F

from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.progress import duration
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.motifs.orientation import Oriented, degree_of, is_heavy
from netmotif_spark.motifs.queries import triangles

# Seconds of one core, fitted to the benchmarks in docs/explanation/performance.md.
PER_EDGE = 1e-5
PER_PAIR = 4e-8
PER_LINK = 8e-7
PER_PATH = 2e-6
START_SECONDS = 2
TRIAL_FROM_SECONDS = 120
PAIRS_IN_TRIAL = 1_000_000
USUAL_CLOSURE = 0.1
LONG_SECONDS = 45
WORTH_SAYING = 0.25
SUGGESTED_FRIENDS = 32


@dataclass(frozen=True)
class Workload:
    edges: int
    pairs: float  # Of one ego's kept friends
    closure: float  # The share of those pairs who are friends too
    hops: int

    def seconds(self, cores: int) -> float:
        """The predicted time of the motif stage."""
        per_pair = PER_PAIR + self.closure * PER_LINK + (self.hops - 1) * 2 * PER_PATH
        return START_SECONDS + (self.edges * PER_EDGE + self.pairs * per_pair) / cores


def forecast(graph: Oriented, units: int, hops: int, scratch: Workspace) -> str:
    """A sentence on how long counting the motifs should take."""
    cores = engine_of(scratch.spark).cores
    as_asked = sampled = Workload(graph.counts["edges"], graph.counts["wedges"], USUAL_CLOSURE, hops)
    # A trial takes a few seconds, so it runs only if the pairs could cost much, and more than the edges.
    at_worst = replace(as_asked, edges=0, closure=1.0).seconds(cores=1)
    if at_worst > max(TRIAL_FROM_SECONDS, as_asked.edges * PER_EDGE):
        pairs, fewer = _pairs(graph)
        closure = min(_links(graph, units, pairs, scratch) / pairs, 1)
        as_asked, sampled = (replace(as_asked, pairs=count, closure=closure) for count in (pairs, fewer))
    full = as_asked.seconds(cores)
    reduced = sampled.seconds(cores)
    said = (
        f"Counting motifs among {as_asked.pairs:,.0f} pairs of friends should take about {duration(full)} "
        f"on {cores} core(s)."
    )
    if full < LONG_SECONDS or reduced > (1 - WORTH_SAYING) * full:
        return said
    return (
        f"{said} With `sampling: {{max_degree: {SUGGESTED_FRIENDS}, neighbors: {SUGGESTED_FRIENDS}}}` "
        f"it would take about {duration(reduced)}, and later stages less too. "
        "The verdict would still see every friend, but `adjusted` may be withheld."
    )


def _pairs(graph: Oriented) -> tuple[float, float]:
    """As the spec samples, and as suggested. Each of an ego's d out-edges carries a d-th of its pairs."""
    out_edges = graph.edges.select(F.explode(F.array("src_rank", "dst_rank")).alias("rank"))
    degree = degree_of("rank").cast("double")
    most = graph.sampling.neighbors if graph.sampling else 0
    kept = F.when(is_heavy("rank"), F.least(degree, F.lit(most))).otherwise(degree)
    shares = (size * (size - 1) / 2 / degree for size in (kept, F.least(kept, F.lit(SUGGESTED_FRIENDS))))
    pairs, fewer = out_edges.agg(*map(F.sum, shares)).collect()[0]
    return max(pairs, 1.0), fewer


def _links(graph: Oriented, units: int, pairs: float, scratch: Workspace) -> float:
    """Keep the edges within each of c colours of units, and one triangle in c squared survives."""
    colours = ceil(sqrt(pairs / PAIRS_IN_TRIAL))
    src, dst = (F.pmod(F.xxhash64(end), F.lit(colours)) for end in ("src", "dst"))
    counts = graph.counts | {"edges": graph.counts["edges"] // colours}
    trial = replace(graph, edges=scratch.materialize(graph.edges.where(src == dst)), counts=counts)
    corners = 1 + F.col("for_b").cast("int") + F.col("for_c").cast("int")
    return (triangles(trial, units, scratch).agg(F.sum(corners)).collect()[0][0] or 0) * colours**2
