"""One experiment, from its inputs to its tables."""

import uuid
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any

from pyspark.sql import SparkSession

from netmotif_spark.blocks.topology import Topology
from netmotif_spark.decision.looks import Look
from netmotif_spark.engine.job import Job, job_in
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.settings import own_session
from netmotif_spark.engine.stopping import is_requested
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.health.design import design_findings
from netmotif_spark.health.graph_coverage import coverage_findings
from netmotif_spark.inputs.bipartite.recognition import refuse_two_sides
from netmotif_spark.inputs.edge_list import EdgeList, SharedEdgeLists
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.interactions import pair_data
from netmotif_spark.inputs.phases import with_settled_phases
from netmotif_spark.inputs.surroundings import friends_means, with_surroundings
from netmotif_spark.metrics.surroundings import averaged_columns
from netmotif_spark.motifs.census import census_of
from netmotif_spark.motifs.egos import ego_blocks
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.sizing import summaries_at_the_driver
from netmotif_spark.motifs.stage import Shape, motif_stage
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.run.analysis import analyze_blocks
from netmotif_spark.run.bipartite import compute_for_audience
from netmotif_spark.run.delivery import Analysis, Published, Unpublished
from netmotif_spark.run.earlier_nights import earlier_nights
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.pruning import Sweeper
from netmotif_spark.run.reading import graph_among, open_graph, open_units, read_users
from netmotif_spark.run.spec_changes import spec_changes
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import Method
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.store import Store
from netmotif_spark.version import __version__


def compute(
    job: Job,
    spec: Spec,
    as_of: date,
    edges: Any = None,
    units: Any = None,
    induced: Induced | None = None,
    edge_lists: SharedEdgeLists | None = None,
    known: Iterable[Finding] = (),
    night: NightArms | None = None,
) -> Analysis:
    """`edges` and `units` are frames, in place of the spec's. The next two spare reading the edges again.

    `known` is what earlier nights have to say about this one, and `night` has tonight's other experiments.
    """
    if spec.audience:
        return compute_for_audience(job, spec, as_of, edges, units, edge_lists, known)
    spark = job.root.spark
    spec = spec.with_the_arms_begun(as_of)
    with job.progress.stage("inputs"), blaming(spec.edges, spec.units):
        unit_table = open_units(job, spec, units)
        listed = induced or open_graph(job, spec, edges, edge_lists)
        if isinstance(listed, EdgeList):
            refuse_two_sides(job, spec, listed, unit_table)
        users = read_users(job, spec, as_of, unit_table)
        population = users.population
        assigned = users.assigned
        layout = users.population.layout
        features = resolve_features(spec, layout)
        options = {name: getattr(spec, name) for name in Method.model_fields}
        method = Method.model_validate(options | {"replicates": assigned.replicates})
        graph = graph_among(job, spec, listed, population) if isinstance(listed, EdgeList) else listed
        checks = [
            *known,
            *users.findings,
            *coverage_findings(job, spec, as_of, population, users.tables, graph),
        ]
        if assigned.randomization.clustered:
            averaged = averaged_columns(method)
            of_friends = friends_means(assigned.frame, layout, graph, averaged, job.scratch)
            frame, layout = with_surroundings(assigned.frame, layout, of_friends, averaged, job.scratch)
            assigned = replace(assigned, frame=frame)
        pairs = pair_data(job, spec, layout, assigned, users.tables)
        footprint = Footprint.of(method, layout, assigned.randomization, len(features))
        summaries = summaries_at_the_driver(spark, footprint)
    with job.progress.stage("motifs"):
        shape = Shape(spec.hops, spec.sampling, spec.partitions)
        motifs = motif_stage(
            job, graph, assigned.frame, layout.units, assigned.population_key, shape, footprint
        )
    checks += design_findings(spec, assigned, graph, job)
    outside = graph.outside
    inputs = (
        motifs.key,
        outside and outside.content_key,
        assigned.content_key,
        assigned.randomization,
        layout,
        method.model_dump(),
    )
    checkpoints = job.hold_checkpoints(content_key(__version__, spec.output, spec.experiment, as_of, *inputs))
    topology: SparkBlocks[Topology] = SparkBlocks(motifs.topology, checkpoints, motifs.blocks)
    with job.progress.stage("egos"), topology.in_even_tasks():
        egos = ego_blocks(
            topology,
            assigned.frame,
            outside.counts if outside else None,
            layout,
            motifs.members * footprint.friend,
        )

    def array_stage(name: str) -> AbstractContextManager[Any]:
        # Before each, since Spark drops its old broadcasts only a while later.
        engine_of(spark).give_back_memory()
        return job.progress.stage(name)

    def overlaps(outcomes: Sequence[Outcome]) -> list[Check]:
        if night is None:
            return []
        with job.progress.stage("overlap"):
            return night.checks(job, spec, assigned, outcomes)

    blocks = replace(egos, summaries=summaries)
    look = Look.on(as_of, spec.start, spec.final_day)
    with blocks.in_even_tasks():
        findings = analyze_blocks(
            blocks, method, layout, assigned.randomization, checks, look, array_stage, pairs, overlaps
        )
    ids = lookup(population.frame.select("key", "id"), layout.units, id_width(population.frame, layout.units))
    return Analysis(
        findings, census_of(motifs.topology).join(ids, "key", "inner"), assigned.replicates, checkpoints
    )


def analyze_unpublished(
    store: Store,
    spec: Spec,
    as_of: date,
    edges: Any = None,
    units: Any = None,
    edge_lists: SharedEdgeLists | None = None,
    night: NightArms | None = None,
) -> Unpublished:
    """`store` is prepared, and its session is the one to work in."""
    started = datetime.now(UTC)
    run = Run(spec.experiment, as_of, uuid.uuid4().hex)
    with ExitStack() as cleanup:
        job = cleanup.enter_context(job_in(store.spark, store.work_dir(spec.work_dir), spec.experiment))
        if store.is_fleeting:
            job.ledger.notes.append(
                f"The schema {store.label} is in no lasting metastore, and ends with this session."
            )
        earlier = [(it.as_of, it.spec) for it in earlier_nights(store, spec.experiment, as_of)]
        with job.reading(spec.time_zone, edges, units) as (edges, units):
            spec = with_settled_phases(store.spark, spec)
            changes = spec_changes([*earlier, (as_of, spec)])
            analysis = compute(
                job, spec, as_of, edges, units, None, edge_lists, [changes] if changes else [], night
            )
        return Unpublished(spec, run, started, analysis, store, job, cleanup.pop_all())


def run_experiment(
    spark: SparkSession, spec: Spec, as_of: date, edges: Any = None, units: Any = None, index: bool = True
) -> Published:
    """Analyses and publishes one experiment, and then removes old work."""
    store = Store(own_session(spark), spec.output)
    sweeper = Sweeper()
    sweeper.add(store, spec)
    try:
        prepare_output(store)
        return analyze_unpublished(store, spec, as_of, edges, units).deliver(index)
    finally:  # After a failure too, which a full disk may have caused
        if not is_requested():
            sweeper.sweep()
