"""The one line of stages, for a night's experiments: inputs, blocks, estimates, decisions."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from netmotif_spark.decision.looks import Look
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shared_passes import SharedPasses
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.phases import with_settled_phases
from netmotif_spark.inputs.shared_tables import SharedTables
from netmotif_spark.results.evidence import Holdout
from netmotif_spark.results.findings import Findings
from netmotif_spark.run.analysis import decided
from netmotif_spark.run.batch import Member, each, in_groups
from netmotif_spark.run.bipartite import BipartiteEnrolment
from netmotif_spark.run.experiment import Enrolment, Experiment, InBlocks
from netmotif_spark.run.network import NetworkEnrolment
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.reading import Given, Tonight
from netmotif_spark.run.spec_changes import spec_changes
from netmotif_spark.spec.experiment import Spec

NOTHING_GIVEN = Given()
READERS = 3  # Experiments whose inputs are read at once: the driver plans one's query while another's runs.


@dataclass(frozen=True)
class Analysis:
    findings: Findings
    census: DataFrame | None  # An audience has none.
    replicates: int
    checkpoints: Workspace | None  # Kept if the run dies, so that the next one resumes.


def analyse_in_groups(
    members: Sequence[Member], as_of: date, running: Sequence[Spec] = (), recurs: bool = False
) -> Generator[dict[Member, Analysis], None, None]:
    """Yields each group's analyses as it ends. A member that fails is in none, and has its `failure`.

    Every experiment's users are read first, so that each table is then read once for them all. `running` are
    the experiments that may overlap on that day. `recurs` says that later nights will analyse them again.
    """
    with closing(Sharing()) as sharing:
        tonight = Tonight(sharing, SharedTables.of(sharing, [member.spec for member in members]), recurs)
        enrolled = each(partial(_enrol, as_of, tonight), dict.fromkeys(members), READERS)
        arms = _night_arms(sharing, running, enrolled)
        for group in in_groups({member: it.population.layout.units for member, it in enrolled.items()}):
            with closing(Sharing()) as within:
                read = each(partial(_read, within), {it: enrolled.pop(it) for it in group}, READERS)
                ready = each(partial(_in_blocks, arms), read, READERS)
                yield each(partial(_analyse, as_of, SharedPasses(len(ready))), ready, len(ready))


def compute(job: Job, spec: Spec, as_of: date, given: Given = NOTHING_GIVEN) -> Analysis:
    """A night of one experiment, which is not published."""
    member = Member(job, spec, given)
    analyses = [analysis for group in analyse_in_groups([member], as_of) for analysis in group.values()]
    if member.failure:
        raise member.failure
    return analyses[0]


def in_blocks_alone(job: Job, spec: Spec, as_of: date) -> InBlocks:
    """One experiment, as far as its blocks."""
    member = Member(job, spec)
    tonight = Tonight.alone()
    experiment = _read(tonight.sharing, member, _enrol(as_of, tonight, member, None))
    return _in_blocks(NightArms(), member, experiment)


def _enrol(as_of: date, tonight: Tonight, member: Member, _: None) -> Enrolment:
    job = member.job
    with job.reading(member.spec.time_zone, *member.given) as frames, job.progress.stage("users"):
        member.spec = with_settled_phases(job.root.spark, member.spec)
        spec = member.spec.with_the_arms_begun(as_of)
        enrol = BipartiteEnrolment.of if spec.audience else NetworkEnrolment.of
        return enrol(job, spec, as_of, Given(*frames), tonight)


def _night_arms(sharing: Sharing, running: Sequence[Spec], enrolled: dict[Member, Enrolment]) -> NightArms:
    users = {(it.spec.experiment, it.spec.output): enrolment.population for it, enrolment in enrolled.items()}
    populations = [users.get((spec.experiment, spec.output)) for spec in running]
    if len(running) < 2 or not any(populations):
        return NightArms()
    job = sharing.common(next(iter(enrolled)).job)
    try:
        with job.progress.stage("overlap"):
            return NightArms.of(job, running, populations)
    except Exception as error:  # None may be decided on without that test.
        for member in list(enrolled):
            member.failure = error
            del enrolled[member]
        return NightArms()


def _read(group: Sharing, member: Member, enrolment: Enrolment) -> Experiment:
    with member.job.reading(member.spec.time_zone), member.job.progress.stage("inputs"):
        return enrolment.read(group)


def _in_blocks(arms: NightArms, member: Member, experiment: Experiment) -> InBlocks:
    with member.job.reading(member.spec.time_zone):
        return experiment.in_blocks(arms)


def _analyse(as_of: date, passes: SharedPasses, member: Member, ready: InBlocks) -> Analysis:
    job = member.job

    def array_stage(name: str) -> AbstractContextManager[Any]:
        # Before each, since Spark drops its old broadcasts only a while later.
        engine_of(job.root.spark).give_back_memory()
        return job.progress.stage(name)

    with passes.taking_part(), ready.blocks.in_even_tasks():
        estimated = ready.estimate(array_stage)
    changes = spec_changes([*member.earlier, (as_of, member.spec)])
    spec = member.spec.with_the_arms_begun(as_of)
    look = Look.on(as_of, spec.start, spec.final_day)
    holdout = Holdout(held_out=spec.units.arms[0]) if spec.purpose == "holdout" else None
    findings = decided(
        [*filter(None, [changes, holdout]), *ready.checks, *estimated], spec, spec.units.arms[1:], look
    )
    return Analysis(findings, ready.census, ready.replicates, ready.checkpoints)
