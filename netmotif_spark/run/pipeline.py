"""One experiment, from its inputs to its tables."""

import uuid
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from datetime import UTC, date, datetime
from typing import Any

from pyspark.sql import SparkSession

from netmotif_spark.decision.looks import Look
from netmotif_spark.engine.job import Job, job_in
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import own_session
from netmotif_spark.engine.stopping import is_requested
from netmotif_spark.inputs.phases import with_settled_phases
from netmotif_spark.results.records import Finding
from netmotif_spark.run.analysis import decided
from netmotif_spark.run.bipartite import BipartiteExperiment
from netmotif_spark.run.delivery import Analysis, Published, Unpublished
from netmotif_spark.run.earlier_nights import earlier_nights
from netmotif_spark.run.experiment import Experiment
from netmotif_spark.run.network import NetworkExperiment
from netmotif_spark.run.pruning import Sweeper
from netmotif_spark.run.reading import Given
from netmotif_spark.run.spec_changes import spec_changes
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.store import Store

NOTHING_GIVEN = Given()


def compute(
    job: Job, spec: Spec, as_of: date, given: Given = NOTHING_GIVEN, known: Iterable[Finding] = ()
) -> Analysis:
    """The one line of stages: inputs, blocks, estimates, decisions.

    `known` is what earlier nights have to say about this one.
    """
    spec = spec.with_the_arms_begun(as_of)
    read = BipartiteExperiment.read if spec.audience else NetworkExperiment.read
    with job.progress.stage("inputs"):
        experiment: Experiment = read(job, spec, as_of, given)
    ready = experiment.in_blocks()

    def array_stage(name: str) -> AbstractContextManager[Any]:
        # Before each, since Spark drops its old broadcasts only a while later.
        engine_of(job.root.spark).give_back_memory()
        return job.progress.stage(name)

    with ready.blocks.in_even_tasks():
        estimated = ready.estimate(array_stage)
    look = Look.on(as_of, spec.start, spec.final_day)
    findings = decided([*known, *ready.checks, *estimated], spec, spec.units.arms[1:], look)
    return Analysis(findings, ready.census, ready.replicates, ready.checkpoints)


def analyze_unpublished(
    store: Store,
    spec: Spec,
    as_of: date,
    given: Given,
) -> Unpublished:
    """Analyses one experiment for one night. `store` is prepared, and its session is the one to work in."""
    started = datetime.now(UTC)
    run = Run(spec.experiment, as_of, uuid.uuid4().hex)
    with ExitStack() as cleanup:
        job = cleanup.enter_context(job_in(store.spark, store.work_dir(spec.work_dir), spec.experiment))
        if store.is_fleeting:
            job.ledger.notes.append(
                f"The schema {store.label} is in no lasting metastore, and ends with this session."
            )
        earlier = [(it.as_of, it.spec) for it in earlier_nights(store, spec.experiment, as_of)]
        with job.reading(spec.time_zone, given.edges, given.units) as (edges, units):
            spec = with_settled_phases(store.spark, spec)
            changes = spec_changes([*earlier, (as_of, spec)])
            given = given._replace(edges=edges, units=units)
            analysis = compute(job, spec, as_of, given, [changes] if changes else [])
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
        return analyze_unpublished(store, spec, as_of, Given(edges, units)).deliver(index)
    finally:  # After a failure too, which a full disk may have caused
        if not is_requested():
            sweeper.sweep()
