"""Blocks built from networkx graphs, so that statistics are tested with no JVM, and small experiments."""

import json
import re
import time
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date
from functools import cache
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pytest
from deltalake import DeltaTable

from netmotif_spark.blocks.egos import Egos, Members
from netmotif_spark.blocks.layout import Layout, replicate_bytes
from netmotif_spark.blocks.topology import (
    DIRECTION_BITS,
    EGO,
    FAR,
    LINK,
    OUT_EDGE,
    REST,
    MotifRows,
    build_topology,
)
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.cli import main
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.metrics.surroundings import surroundings
from netmotif_spark.planning.adjacency import Graph
from netmotif_spark.results.records import Verdict
from netmotif_spark.results.rows import from_row, to_tables
from netmotif_spark.run.analysis import analyze_blocks
from netmotif_spark.run.reading import Given
from netmotif_spark.simulation import scoring
from netmotif_spark.simulation.study_file import StudyFile
from netmotif_spark.simulation.trial import Trial
from netmotif_spark.simulation.world import World
from netmotif_spark.spec.method import Method

HALF = Bernoulli((0.5, 0.5))


def keys_of(nodes):
    return states(np.asarray(nodes), 99, Stream.DRAW).view(np.int64)


def topology(graph, egos, hops=1, keep=None):
    """With `keep`, an ego's motifs are counted on that many friends at most."""
    key = keys_of(range(len(graph)))
    rows = []
    for ego in egos:
        kept = set(sorted(graph[ego], key=lambda a: hash((int(key[a]), ego)))[:keep])
        rows.append((EGO, key[ego], graph.degree[ego], 0, 0))
        for a, tie in graph[ego].items():
            direction = 3 if "source" not in tie else 1 if tie["source"] == ego else 2
            about = graph.degree[a] << DIRECTION_BITS | direction
            rows.append((OUT_EDGE if a in kept else REST, key[ego], key[a], about, tie.get("weight", 1)))
        for a in kept:
            rows += [(LINK, key[ego], key[a], key[b], 0) for b in kept & set(graph[a]) if a < b]
            if hops == 2:
                rows += [(FAR, key[ego], key[b], 0, 0) for b in graph[a] if b != ego]
    columns = np.array(rows, np.int64).reshape(-1, 5).T.copy()
    return build_topology(MotifRows(*columns[:4], columns[4].astype(float)))


def nodes_in(shape, graph):
    """The node that each member of a block is."""
    key = keys_of(range(len(graph)))
    order = np.argsort(key)
    return order[np.searchsorted(key[order], shape.member)]


class Experiment:
    """Nodes are 0..n-1. Integer columns named as attributes or segments become categories."""

    def __init__(
        self, graph, arm, numbers, design=HALF, members=None, categories=None, parts=1, hops=1, keep=None
    ):
        self.graph, self.design, self.hops, self.outside = graph, design, hops, np.zeros(len(graph), int)
        self.numbers, self.categories = numbers, categories or {}
        self.members = {"arm": np.asarray(arm), "rand_unit": keys_of(range(len(graph)))} | (members or {})
        self.shapes = [topology(graph, range(part, len(graph), parts), hops, keep) for part in range(parts)]

    def changed(self, design=None, members=None, **numbers):
        """The same graph with other columns or another design."""
        other = copy(self)
        other.numbers, other.design = numbers or self.numbers, design or self.design
        other.members = self.members | (members or {})
        return other

    def with_surroundings(self, *pre):
        """With the columns that the readers add under clusters."""
        friends = nx.to_scipy_sparse_array(self.graph, range(len(self.graph)), weight=None)
        earlier, everyone = {name: self.numbers[name] for name in pre}, np.ones(len(self.graph), bool)
        return self.changed(
            **self.numbers, **surroundings(earlier, self.members["rand_unit"], friends, everyone)
        )

    def method(self, **options):
        return Method.model_validate(
            {"metrics": [next(iter(self.numbers))], "tree": False, "hops": self.hops} | options
        )

    def layout(self):
        arms = len(self.design.shares) if self.design.shares else self.members["arm"].max() + 1
        levels = {name: tuple(map(str, range(max(codes) + 1))) for name, codes in self.categories.items()}
        return Layout(
            len(self.graph), tuple(map(str, range(max(arms, 2)))), tuple(self.numbers), levels, (), 2
        )

    def blocks(self, method):
        values = np.column_stack([*self.categories.values(), *self.numbers.values()]).astype(float)
        levels = (
            np.array([self.categories[name] for name in method.neighbor_attributes])
            .reshape(-1, len(values))
            .T
        )
        blocks = []
        for shape in self.shapes:
            nodes = nodes_in(shape, self.graph)
            members = Members(levels=levels, **self.members).take(nodes)
            blocks.append(Egos(shape, members, values[nodes[shape.own]], self.outside[nodes[shape.own]]))
        return blocks

    def contrast(self, arm=1, **options):
        method = self.method(**options)
        return Contrast(method, self.layout(), self.design, resolve_features(method, self.layout()), arm)

    def analyze(self, buckets=1, look=None, checks=(), pairs=None, **options):
        """The rows of each table, as they would be stored, and the `findings` behind them."""
        method = self.method(**options)
        blocks = LocalBlocks(self.blocks(method), buckets)
        return as_stored(
            analyze_blocks(blocks, method, self.layout(), self.design, checks, look, pairs=pairs)
        )


def as_stored(findings):
    return SimpleNamespace(findings=findings, **to_tables(findings))


def is_false(verdict_row, truth):
    return scoring.is_false(from_row(Verdict, verdict_row), truth)


def enumerated(graph, arm, y, **options):
    """An experiment whose replicates are every possible assignment, once each."""
    every = (np.arange(2 ** len(graph))[:, None] >> np.arange(len(graph))) & 1
    replicates = np.vstack([arm, every[(every != arm).any(axis=1)]]).T
    planes = np.zeros((len(graph), 2, replicate_bytes(len(every)) * 8), bool)
    planes[:, 0, 1 : len(every)], planes[:, 1, 1 : len(every)] = (
        replicates[:, 1:] == 0,
        replicates[:, 1:] == 1,
    )
    supplied = np.packbits(planes, axis=2, bitorder="little").reshape(len(graph), -1)
    return Experiment(graph, arm, {"y": y}, SuppliedReplicates(), {"supplied": supplied}, **options)


def brute_force_counts(graph, ego, side):
    """Labelled and unlabelled motif counts by listing. `side` is 1, 0, or -1 for a third arm."""
    counts = {}
    for size, names in ((1, {0: "2"}), (2, {0: "3o", 1: "3c"}), (3, {0: "4o", 3: "4c"})):
        for group in combinations(graph[ego], size):
            name = names.get(sum(graph.has_edge(a, b) for a, b in combinations(group, 2)))
            labels = [side[node] for node in group]
            for key in [name] + [f"{name}-{sum(labels)}"] * int(min(labels) >= 0):
                counts[key] = counts.get(key, 0) + 1
    return counts


def one(rows, **wanted):
    """The single row with these values."""
    rows = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
    found = [row for row in rows if all(row.get(name) == value for name, value in wanted.items())]
    assert len(found) == 1, f"{len(found)} rows match {wanted}"
    return found[0]


def as_networkx(graph):
    out = nx.empty_graph(graph.nodes)
    out.add_edges_from(graph.edges.tolist())
    return out


SPEC = {
    "experiment": "sample",
    "units": {"treatment": "z"},
    "design": {"kind": "bernoulli", "p": 0.5},
    "metrics": ["y"],
    "covariates": ["x"],
    "neighbor_attributes": ["x"],
    "output": "out",
}
DAY = date(2026, 3, 1)


def write_experiment(folder, edges, units, **changes):
    edges.to_csv(folder / "edges.csv", index=False)
    units.to_csv(folder / "units.csv", index=False)
    located = {"edges": {"path": "edges.csv"}, "units": {"path": "units.csv", "treatment": "z"}}
    (folder / "spec.yaml").write_text(json.dumps(SPEC | located | changes))
    return folder / "spec.yaml"


def computed(job, edge_frame, unit_frame, **changes):
    """Everything that `analyze` does, short of publishing."""
    from netmotif_spark.run.pipeline import compute

    spec = load_spec(SPEC | {"tree": False} | changes, DAY, ["edges", "units"])
    analysis = compute(job, spec, DAY, Given(edge_frame, unit_frame))
    return replace(analysis, findings=as_stored(analysis.findings))


def assert_same_estimates(first, second):
    keys = ["metric", "estimator", "estimand", "k_fraction"]
    first, second = (pd.DataFrame(rows).sort_values(keys, ignore_index=True) for rows in (first, second))
    columns = [*keys, "estimate", "std_error", "selected", "status"]
    assert first["estimate"].notna().sum() > 4
    pd.testing.assert_frame_equal(first[columns], second[columns], rtol=1e-9, atol=1e-9, check_dtype=False)


def assert_same_tables(first, second):
    """Two outputs hold the same rows, but for what names the run. Returns how many figures were compared.

    Sums are taken in another order, and a regression with redundant columns magnifies their last digits. So
    one figure in 200 may differ by more than 1e-8, and none by 1e-6.
    """
    are_close = []
    for name in sorted({path.parent.name for it in (first, second) for path in it.glob("*/_delta_log")}):
        ours, theirs = (_comparable(delta(folder, name)) for folder in (first, second))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-7, obj=name)
        figures = [rows.select_dtypes("float").to_numpy().ravel() for rows in (ours, theirs)]
        are_close += list(np.isclose(*figures, rtol=1e-8, atol=1e-10)[~np.isnan(figures[0])])
    print(f"{len(are_close) - sum(are_close)} of {len(are_close)} figures differ by over 1e-8.")
    assert np.mean(are_close) >= 0.995
    return len(are_close)


def _comparable(rows):
    of_the_run = ["run_id", "started_at", "spec", "versions", "stage_seconds", "reused_stages", "turn"]
    rows = rows.drop(columns=of_the_run, errors="ignore")
    if "series" in rows:
        rows = rows.assign(place=rows.series.map(lambda it: None if it is None else range(len(it))))
        rows = rows.explode(["series", "place"]).astype({"series": float, "place": "Int64"})
    floats = list(rows.select_dtypes("float"))
    order = [name for name in rows if name not in floats] + floats
    return rows.sort_values(order, ignore_index=True)


def delta(folder, table):
    """A table as the independent delta-rs reads it."""
    return DeltaTable(Path(folder, table).as_uri()).to_pyarrow_dataset().to_table().to_pandas()


def run_cli(capsys, *arguments):
    """(exit status, standard output, standard error), in this process and its Spark session."""
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code or 0, *capsys.readouterr()


def wait_for(condition, seconds=240):
    deadline = time.time() + seconds
    while not (found := condition()):
        assert time.time() < deadline, "timed out"
        time.sleep(0.1)
    return found


def stop(process):
    with suppress(psutil.NoSuchProcess):
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


QUICK_METHOD = {
    "replicates": 15,
    "motifs": "q-frac",
    "k_fractions": [0.3],
    "adjusted": "off",
    "variance": "linear",
}
QUICK_METHOD |= {"distance": "identical", "covariates": [], "neighbor_attributes": []}


@cache
def _in_key_order(nodes, edges):
    """A study's nodes are in the order of their keys."""
    graph, key = Graph(nodes, np.frombuffer(edges, np.int64).reshape(-1, 2)), keys_of(range(nodes))
    rank = np.argsort(np.argsort(key))
    return Graph(nodes, rank[graph.edges]), np.sort(key), rank, as_networkx(graph)


def simulated(graph, scenario, runs=1, log=None, **method):
    """The last night of each run of a study, with no JVM."""
    study = StudyFile.model_validate({"defaults": QUICK_METHOD | method, "scenarios": {"one": scenario}})
    ordered, keys, rank, listed = _in_key_order(graph.nodes, graph.edges.astype(np.int64).tobytes())
    world = World(ordered, study.scenarios["one"], 0, log and log.renumbered(rank))
    enrolled = np.flatnonzero(world.enrolled[rank])
    inside = nx.empty_graph(graph.nodes)
    inside.add_edges_from(listed.subgraph(enrolled).edges)
    shapes = [topology(inside, enrolled[part::2], keep=8) for part in range(2)]
    trial = Trial(world, keys, shapes, next(study.methods(world.scenario))[1])
    return [list(trial.nights(0, run))[-1] for run in range(runs)]


def has_a_traceback(log):
    """But for that of Spark's own worker, whose socket may close as it starts when its task is cancelled."""
    of_sparks_daemon = r'Traceback .*\n(  File ".*pyspark/daemon\.py".*\n(    .*\n)*)+'
    return "Traceback" in re.sub(of_sparks_daemon, "", log)
