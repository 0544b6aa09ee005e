"""What `simulate` and `study` do for an audience."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from netmotif_spark.cli.options import edge_source, job_for
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch

if TYPE_CHECKING:
    import pandas as pd

    from netmotif_spark.engine.job import Job
    from netmotif_spark.simulation.bipartite.worlds import TwoSidedLog


class Where(NamedTuple):
    """The options for Spark."""

    launch: Launch
    work_dir: str | None

    def job(self, name: str) -> AbstractContextManager["Job"]:
        """Starts Spark."""
        return job_for(self.launch, name, self.work_dir)


class GivenSides(NamedTuple):
    """The options that name a real graph or log."""

    edges: str | None
    log: str | None
    header: bool | None
    cut: float
    until: float

    def check(self, noun: str) -> None:
        """Before Spark starts."""
        from netmotif_spark.simulation.bipartite.worlds import ALONG_THE_GRAPH

        if self.edges and self.log:
            raise InputError("A log brings its own graph. Give --log or --edges, and not both.")
        if not (self.edges or self.log or noun in ALONG_THE_GRAPH):
            raise InputError(
                f"Only {' and '.join(ALONG_THE_GRAPH)} can be generated. For {noun!r}, give --edges or --log."
            )

    def world(self, job: "Job | None", noun: str, members: int, seed: int) -> "TwoSidedLog":
        """Read, or else generated."""
        from netmotif_spark.simulation.bipartite.files import read_two_sided_graph, read_two_sided_log
        from netmotif_spark.simulation.bipartite.worlds import generate_world
        from netmotif_spark.simulation.log_file import LogFile

        if job and self.log:
            return read_two_sided_log(job, LogFile(edge_source(self.log, self.header), self.cut, self.until))
        if job and self.edges:
            return read_two_sided_graph(job, edge_source(self.edges, self.header), seed)
        return generate_world(noun, members, seed)


def simulate_audience(
    out: Path, noun: str, members: int, keys: Mapping[str, Any], given: GivenSides, seed: int, where: Where
) -> dict[str, Any]:
    """`keys` are the scenario's. Returns the truth."""
    import numpy as np

    from netmotif_spark.simulation.bipartite.files import write_experiment
    from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
    from netmotif_spark.simulation.bipartite.study import AudienceStudyFile, rand_units_of
    from netmotif_spark.spec.loading import validated

    scenario = validated(AudienceScenario, keys, "simulate")
    validated(AudienceStudyFile, {"audience": noun, "units": members}, "simulate")
    given.check(noun)
    with ExitStack() as stack:
        needs_spark = given.edges or given.log or scenario.clustered
        job = stack.enter_context(where.job("simulate")) if needs_spark else None
        log = given.world(job, noun, members, seed)
        rand_unit = (
            rand_units_of(job, log, scenario.clusters, seed)
            if job and scenario.clustered
            else np.arange(log.units)
        )
    return write_experiment(PlantedWorld(log, scenario, rand_unit, seed), noun, out)


def study_audience(
    raw: Mapping[str, Any], label: str, enrolled: float | None, given: GivenSides, where: Where
) -> Iterator["pd.DataFrame"]:
    """The table so far, after each scenario."""
    from netmotif_spark.simulation.bipartite.study import AudienceStudyFile, run_audience_study
    from netmotif_spark.spec.loading import validated

    study = validated(AudienceStudyFile, raw, label)
    if enrolled is not None:
        scenarios = {name: it.model_dump() | {"enrolled": enrolled} for name, it in study.scenarios.items()}
        study = validated(AudienceStudyFile, {**raw, "scenarios": scenarios}, "--enrolled")
    given.check(study.audience)
    with where.job("study") as job:
        yield from run_audience_study(job, study, given.world(job, study.audience, study.units, study.seed))
