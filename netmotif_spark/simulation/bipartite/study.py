"""Repeats simulated experiments on an audience, and tabulates how the verdict and the plain test did."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pydantic import Field

from netmotif_spark.engine.job import Job
from netmotif_spark.planning.bipartite_graph import cluster_by_audience
from netmotif_spark.planning.clustering import Clustering
from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
from netmotif_spark.simulation.bipartite.trials import METHOD, AudienceTrial
from netmotif_spark.simulation.bipartite.worlds import TwoSidedLog
from netmotif_spark.simulation.scoring import tabulate
from netmotif_spark.simulation.study import repeat
from netmotif_spark.spec.fields import Name, Section


class AudienceStudyFile(Section):
    audience: Name  # `creators` or `groups` for a generated log, and any noun for one that is given
    units: int = Field(default=60_000, ge=1000)  # The members of a generated one
    runs: int = Field(default=100, ge=2, le=100_000)
    seed: int = Field(default=0, ge=0)
    scenarios: dict[Name, AudienceScenario] = Field(default={"base": AudienceScenario()}, min_length=1)


def rand_units_of(job: Job, log: TwoSidedLog, clusters: int, seed: int) -> np.ndarray:
    """`[unit]`: its cluster, as `netmotif cluster` makes them, numbered from 0."""
    ties = job.root.spark.createDataFrame(pd.DataFrame(log.graph[0], columns=["member", "unit"]))
    with job.progress.stage("clusters"):
        labels = cluster_by_audience(job, ties, Clustering(clusters, seed))[0].labels.toArrow()
    rand_unit = -1 - np.arange(log.units)
    rand_unit[labels["key"].to_numpy()] = labels["cluster"].to_numpy()
    return np.unique(rand_unit, return_inverse=True)[1]


def run_audience_study(job: Job, study: AudienceStudyFile, log: TwoSidedLog) -> Iterator[pd.DataFrame]:
    """The table so far, after each scenario."""
    tables = []
    by_count: dict[int | None, np.ndarray] = {None: np.arange(log.units)}
    for name, scenario in study.scenarios.items():
        count = scenario.clusters if scenario.clustered else None
        if count not in by_count:
            by_count[count] = rand_units_of(job, log, scenario.clusters, study.seed)
        trial = AudienceTrial(PlantedWorld(log, scenario, by_count[count], study.seed))
        with job.progress.stage(name):
            table = tabulate(repeat(job, trial.run, study.seed, study.runs), METHOD.confidence)
        labels = {"scenario": name, "analysis": "default", "motifs": "", "distance": ""}
        tables.append(table.assign(**labels)[[*labels, *table.columns]])
        yield pd.concat(tables, ignore_index=True)
