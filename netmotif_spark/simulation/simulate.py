"""Writes a simulated experiment: its edges, its units, a ready spec and the true effect."""

import json
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from ruamel.yaml import YAML

from netmotif_spark.common.errors import InputError
from netmotif_spark.planning.adjacency import Graph, check_size, graph_of_keys
from netmotif_spark.simulation.folder import replacing
from netmotif_spark.simulation.logs import EventLog
from netmotif_spark.simulation.ramps import START, RampDraw, shares_by_phase
from netmotif_spark.simulation.scenario import EARLIER_DAYS, Scenario
from netmotif_spark.simulation.world import World
from netmotif_spark.spec.data import Edges

if TYPE_CHECKING:
    from netmotif_spark.engine.job import Job

REPLICATE_COLUMNS = tuple(f"r{at}" for at in range(255))
WINDOW_DAYS = 14
MAX_RAMP_EDGES = 5_000_000
IF_ENROLLED = "y_if_enrolled_1"
REPLACED_FILES = ("edges.parquet", "units.parquet", "assignments.parquet", "spec.yaml", "truth.json")


def _unit_columns(world: World, seed: int, **names: np.ndarray) -> dict[str, np.ndarray]:
    """The enrolled units' rows, led by the columns that name them."""
    scenario = world.scenario
    random = np.random.default_rng([seed, 2])
    arm = world.assign(random)
    columns = {
        **names,
        "z": arm,
        **world.columns(arm),
        "x": world.x.astype(np.int64),
        "sessions": world.sessions,
    }
    columns |= {"cluster": world.cluster.astype(np.int64)} if scenario.clustered else {}
    columns |= {"unequal": {"chance": world.propensity}, "stratified": {"stratum": world.stratum}}.get(
        scenario.design, {}
    )
    columns |= {f"y_if_all_{arm}": world.everyone_in(arm) for arm in range(scenario.variants + 1)}
    if scenario.enrolled < 1:
        columns[IF_ENROLLED] = world.everyone_in(1, launch="enrolled")
    if scenario.design == "replicates":
        columns |= {name: world.assign(random).astype(np.int8) for name in REPLICATE_COLUMNS}
    return {name: column[world.enrolled] for name, column in columns.items()}


def _split(columns: list[str]) -> dict[str, list[str]]:
    """Which columns go to which file."""
    replicates = [name for name in columns if name in REPLICATE_COLUMNS]
    files = {"units": [name for name in columns if name not in replicates]}
    return files | ({"assignments": ["id", *replicates]} if replicates else {})


def design_of(scenario: Scenario) -> dict[str, Any]:
    """The `design` section of a scenario's spec."""
    shares = dict(zip(map(str, range(scenario.variants + 1)), scenario.shares, strict=True))
    propensity: dict[str, Any] = {"p": scenario.p} if scenario.variants == 1 else {"shares": shares}
    designs: dict[str, dict[str, Any]] = {
        "bernoulli": {"kind": "bernoulli", **propensity},
        "unequal": {"kind": "bernoulli", "p_column": "chance"},
        "cluster": {"kind": "cluster", "cluster": "cluster", **propensity},
        "complete": {"kind": "complete", **propensity},
        "stratified": {"kind": "complete", "strata": "stratum"},
        "complete-cluster": {"kind": "complete", "cluster": "cluster", **propensity},
        "replicates": {"kind": "replicates", "assignments": {"path": "assignments.parquet"}},
    }
    return designs[scenario.design]


def _finish(
    folder: Path, scenario: Scenario, seed: int, by_column: dict[str, float], more: dict[str, Any]
) -> dict[str, Any]:
    """`by_column` holds the means of the potential outcomes, and `more` further keys of the spec."""
    means = [by_column[f"y_if_all_{arm}"] for arm in range(scenario.variants + 1)]
    variants = list(range(1, scenario.variants + 1))
    spec = {
        "experiment": f"simulated_{scenario.model}",
        "edges": {"path": "edges.parquet"},
        "units": {"path": "units.parquet", "id": "id", "treatment": "z", "treated": variants, "control": 0},
        "design": design_of(scenario),
        "metrics": scenario.metric_specs,
        "covariates": ["x"],
        "neighbor_attributes": ["x"],
        "motifs": "square-full",
        "seed": seed,
        "output": ".",
    }
    YAML().dump(spec | more, folder / "spec.yaml")
    truth: dict[str, Any] = {"mu0": means[0], "mu1": means[1], "tau": means[1] - means[0]}
    truth |= {"tau_by_variant": {str(v): means[v] - means[0] for v in variants}} if len(variants) > 1 else {}
    truth |= {"tau_enrolled": by_column[IF_ENROLLED] - means[0]} if IF_ENROLLED in by_column else {}
    (folder / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")
    return truth


def simulate_graph(graph: Graph, scenario: Scenario, seed: int, folder: Path) -> dict[str, Any]:
    """Writes an experiment on a generated graph, and returns its true effects."""
    if scenario.phases:
        return simulate_ramp(graph, np.arange(graph.nodes), scenario, seed, folder)
    columns = _unit_columns(World(graph, scenario, seed), seed, id=np.arange(graph.nodes))
    with replacing(folder, REPLACED_FILES):
        edges = pa.table({"src": graph.edges[:, 0], "dst": graph.edges[:, 1]})
        parquet.write_table(edges, folder / "edges.parquet")
        return _write_units(folder, columns, scenario, seed, {})


def simulate_ramp(
    graph: Graph, ids: np.ndarray, scenario: Scenario, seed: int, folder: Path
) -> dict[str, Any]:
    """A log of arms, and a table with each user's outcome on each day."""
    world = World(graph, scenario, seed)
    random = np.random.default_rng([seed, 2])
    draw = RampDraw.of(world, random)
    ramp = draw.ramp(draw.days)
    daily = draw.daily("y", random)
    is_set = (draw.arms >= 0) & (np.diff(draw.arms, prepend=-1) != 0)
    user, phase = np.nonzero(is_set)
    day = np.maximum(draw.joined[user], np.array(ramp.bounds)[phase])
    first_day = np.datetime64(START, "D")
    time_key = "assigned_at" if ramp.moves else "exposed_at"
    units = {
        "id": ids[user],
        "z": draw.arms[user, phase],
        time_key: first_day + day,
        "x": world.x[user].astype(int),
    }
    units |= {"cluster": world.cluster[user]} if scenario.clustered else {}
    days = {
        "id": np.repeat(ids, draw.days),
        "day": np.tile(first_day + np.arange(draw.days), graph.nodes),
        "y": daily.ravel(),
    }

    phases = []
    for at, shares in enumerate(shares_by_phase(world)):
        split = {"p": shares[1]} if scenario.variants == 1 else {"shares": dict(enumerate(shares))}
        enrolled = {"enrolled": scenario.phases[at]} if ramp.grows else {}
        phases.append({"start": str(ramp.first_day(at))} | split | enrolled)
    design = {key: value for key, value in design_of(scenario).items() if key not in ("p", "shares")}
    variants = list(range(1, scenario.variants + 1))
    more = {
        "start": START,
        "end": START + timedelta(draw.days - 1),
        "units": {
            "path": "units.parquet",
            "id": "id",
            "treatment": "z",
            "treated": variants,
            "control": 0,
            time_key: time_key,
        },
        "design": design | {"phases": phases},
        "events": {"days": {"path": "events.parquet", "id": "id", "time": "day"}},
    }
    means = {
        f"y_if_all_{arm}": float(draw.launched("y", arm)[world.enrolled].mean()) for arm in (0, *variants)
    }
    with replacing(folder, (*REPLACED_FILES, "events.parquet")):
        edges = {"src": ids[graph.edges[:, 0]], "dst": ids[graph.edges[:, 1]]}
        for name, columns in (("edges", edges), ("units", units), ("events", days)):
            parquet.write_table(pa.table(columns), folder / f"{name}.parquet")
        return _finish(folder, scenario, seed, means, more)


def simulate_log(
    log: EventLog, ids: np.ndarray, scenario: Scenario, seed: int, folder: Path
) -> dict[str, Any]:
    """The events are spread evenly over their period, in the log's own order."""
    world = World(log.graph, scenario, seed, log)
    columns = _unit_columns(world, seed, id=ids)
    del columns["y"], columns["y (before)"]  # The spec takes them from the events.
    arm = np.zeros(log.users)
    arm[world.enrolled] = columns["z"]
    kept = world.responses["y"].kept
    assert kept is not None
    window = log.window[kept(arm)]
    days = np.concatenate(
        [
            np.linspace(-EARLIER_DAYS, 0, len(log.earlier), endpoint=False),
            np.linspace(0, WINDOW_DAYS, len(window), endpoint=False),
        ]
    )
    sender, recipient = ids[np.vstack([log.earlier, window]).T]
    times = np.datetime64(START, "us") + (days * 86_400e6).astype("timedelta64[us]")
    from_events = {
        "start": START,
        "end": START + timedelta(WINDOW_DAYS - 1),
        "edges": {"from": "y", "days": EARLIER_DAYS},
        "events": {"y": {"path": "events.parquet", "id": "recipient", "other": "sender", "time": "ts"}},
    }
    with replacing(folder, (*REPLACED_FILES[1:], "events.parquet")):
        events = pa.table({"sender": sender, "recipient": recipient, "ts": times})
        parquet.write_table(events, folder / "events.parquet")
        return _write_units(folder, columns, scenario, seed, from_events)


def _write_units(
    folder: Path, columns: dict[str, np.ndarray], scenario: Scenario, seed: int, more: dict[str, Any]
) -> dict[str, Any]:
    for name, kept in _split(list(columns)).items():
        parquet.write_table(pa.table(columns).select(kept), folder / f"{name}.parquet")
    means = {name: float(it.mean()) for name, it in columns.items() if name.startswith("y_if_")}
    return _finish(folder, scenario, seed, means, more)


def simulate_edge_list(
    job: "Job", edges: Edges, scenario: Scenario, seed: int, folder: Path
) -> dict[str, Any]:
    """The same, on the user's own graph."""
    from pyspark.sql import functions as F
    from pyspark.sql.pandas.types import from_arrow_schema

    from netmotif_spark.engine.lookup import engine_of
    from netmotif_spark.engine.tasks import Batches
    from netmotif_spark.inputs.whole import read_graph
    from netmotif_spark.planning.clustering import in_one_task
    from netmotif_spark.simulation.graphs import watts_strogatz

    whole = read_graph(job, edges)
    check_size(whole.edges.count())
    if scenario.clustered and scenario.clusters > whole.units:
        raise InputError(
            f"Cannot make {scenario.clusters:,} clusters of {whole.units:,} units. Lower --clusters."
        )

    if scenario.phases:  # It has a row per user and day, so it is for a graph that the driver can hold.
        check_size(whole.edges.count(), MAX_RAMP_EDGES)
        listed = whole.edges.union(whole.ids.select("key", "key")).toArrow()
        named = whole.ids.orderBy("key").toArrow()
        _, graph = graph_of_keys(listed["a"].to_numpy(), listed["b"].to_numpy())
        return simulate_ramp(graph, named["id"].to_numpy(), scenario, seed, folder)

    def run(batches: Batches) -> Batches:
        rows = pa.Table.from_batches(list(batches))
        keys, graph = graph_of_keys(rows["a"].to_numpy(), rows["b"].to_numpy())
        yield pa.record_batch(_unit_columns(World(graph, scenario, seed), seed, key=keys))

    miniature = World(
        watts_strogatz(20, 2, 0, 0),
        scenario.model_copy(update={"clusters": 4, "enrolled": max(scenario.enrolled, 0.999)}),
        0,
    )
    schema = from_arrow_schema(pa.table(_unit_columns(miniature, 0, key=np.arange(20))).schema)
    with job.progress.stage("simulate"), replacing(folder, REPLACED_FILES):
        units = in_one_task(whole.ids, whole.edges).mapInArrow(run, schema)
        units = job.scratch.materialize(whole.ids.join(units, "key", "inner").drop("key"))
        ends = whole.edges.join(whole.ids.toDF("src", "a"), "a", "inner").join(
            whole.ids.toDF("dst", "b"), "b", "inner"
        )
        url = engine_of(job.root.spark).url
        ends.select("src", "dst").write.parquet(url(f"file:{folder.absolute()}/edges.parquet"))
        for name, kept in _split(units.columns).items():
            units.select(*kept).write.parquet(url(f"file:{folder.absolute()}/{name}.parquet"))
        means = units.agg(
            *(F.mean(name).alias(name) for name in units.columns if name.startswith("y_if_"))
        ).collect()[0]
        return _finish(folder, scenario, seed, means.asDict(), {})
