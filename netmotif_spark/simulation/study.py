"""Repeats simulated experiments over Spark tasks, and tabulates how each estimator did."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from netmotif_spark.blocks.topology import Topology
from netmotif_spark.engine.file_tasks import map_numbers
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shelf import fetch
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.inputs.edges import restrict
from netmotif_spark.inputs.whole import WholeGraph, read_graph
from netmotif_spark.motifs.stage import Shape, motif_stage
from netmotif_spark.planning.adjacency import check_size, graph_of_keys
from netmotif_spark.simulation.decision_scores import with_histories
from netmotif_spark.simulation.logs import EventLog, generate_log
from netmotif_spark.simulation.scoring import Score, tabulate
from netmotif_spark.simulation.study_file import StudyFile
from netmotif_spark.simulation.trial import Trial
from netmotif_spark.simulation.world import World
from netmotif_spark.spec.data import Edges

# Each task holds a whole experiment, so the graph is broadcast.
MAX_EDGES = 5_000_000


def run_study(
    job: Job, study: StudyFile, edges: Edges | None, log: EventLog | None = None
) -> Iterator[pd.DataFrame]:
    """The table so far, after each scenario and analysis."""
    given = None
    if log is None and study.needs_log:
        log = generate_log(study.units, study.seed)
    if log:  # A user with no earlier partner is listed beside themselves.
        ends = np.vstack([log.graph.edges, np.tile(np.arange(log.users)[:, None], 2)])
        given = pd.DataFrame(ends, columns=["src", "dst"])
    elif edges is None:
        given = pd.DataFrame(study.graph().edges, columns=["src", "dst"])
    whole = read_graph(job, edges or Edges.model_validate({}), given)
    check_size(whole.edges.count(), MAX_EDGES)
    listed = whole.edges.union(whole.ids.select("key", "key")).toArrow()
    keys, graph = graph_of_keys(listed["a"].to_numpy(), listed["b"].to_numpy())
    if log:
        named = whole.ids.orderBy(F.col("id").cast("long")).toArrow()
        log = log.renumbered(np.searchsorted(keys, named["key"].to_numpy()))
    tables = []
    topologies = {}
    for scenario_name, scenario in study.scenarios.items():
        world = World(graph, scenario, study.seed, log)
        for name, method in study.methods(scenario):
            shape = Shape(method.hops, method.sampling)
            if (wanted := (shape, world.enrolled.tobytes())) not in topologies:
                topologies[wanted] = _topology(job, whole, keys[world.enrolled], shape)
            with job.progress.stage(f"{scenario_name}, {name}"):
                trial = Trial(world, keys, topologies[wanted], method)
                rows = repeat(job, trial.run, study.seed, study.runs)
            labels = {
                "scenario": scenario_name,
                "analysis": name,
                "motifs": "+".join(method.motifs),
                "distance": method.distance,
            }
            table = tabulate(with_histories(rows, scenario), method.confidence)
            tables.append(table.assign(**labels)[[*labels, *table.columns]])
            yield pd.concat(tables, ignore_index=True)


def _topology(job: Job, whole: WholeGraph, enrolled: np.ndarray, shape: Shape) -> list[Topology]:
    """The blocks of the graph among these keys, from the pipeline's own motif stage."""
    units = whole.ids
    induced = whole.induced
    if len(enrolled) < whole.units:
        units = engine_of(job.root.spark).frame_of(pa.table({"key": enrolled}))
        induced = restrict(induced, units, len(enrolled), job.scratch)
    with job.progress.stage("motifs"):
        population = content_key(enrolled.tobytes().hex())
        motifs = motif_stage(replace(job, root=job.scratch), induced, units, len(enrolled), population, shape)
        return [fetch(row.data) for row in motifs.topology.select("data").toLocalIterator()]


def repeat(job: Job, run: Callable[[int, int], Iterable[Score]], seed: int, runs: int) -> list[Score]:
    """The scores of `run(seed, number)` for each number, from Spark's tasks."""
    each_run = map_numbers(job.scratch, lambda number: list(run(seed, number)), runs)
    return [score for scores in each_run for score in scores]
