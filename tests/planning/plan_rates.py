"""Holds a plan's rates to those of fresh experiments on a real graph.

    python -m tests.planning.plan_rates deezer_europe_edges.csv --lift 0.02

The plan sees four weeks of simulated orders. Each experiment then has new orders and new arms, lasts as long
as the plan says, and is decided with nothing stated. The clusters are those of `netmotif cluster`.
"""

import argparse
import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from netmotif_spark import plan
from netmotif_spark.cli import main as netmotif
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.bernoulli import Bernoulli
from tests.helpers import QUICK_METHOD, Experiment, keys_of

HISTORY_DAYS = 28
PRE_DAYS = 14
CLUSTERS = 128


def read_graph(path: Path) -> nx.Graph:
    ends = pd.read_csv(path, sep=r"[,\s]+", header=None, comment="#", engine="python", dtype=str)
    graph = nx.Graph(ends[ends[0].str.isdigit()].to_numpy()[:, :2].tolist())
    graph.remove_edges_from(nx.selfloop_edges(graph))
    return nx.convert_node_labels_to_integers(graph)


def daily_rates(graph: nx.Graph) -> np.ndarray:
    """Users differ, and are somewhat like their friends."""
    own = np.random.default_rng(0).normal(size=len(graph))
    return np.exp(0.6 * own + 0.5 * friends_mean(graph) @ own - 0.3)


def friends_mean(graph: nx.Graph) -> Any:
    friends = nx.to_scipy_sparse_array(graph, range(len(graph)), weight=None)
    return friends / np.maximum(friends.sum(axis=1), 1)[:, None]


def write_history(folder: Path, graph: nx.Graph, rates: np.ndarray) -> Path:
    random = np.random.default_rng(1)
    user = np.repeat(np.arange(len(graph)), random.poisson(HISTORY_DAYS * rates))
    seconds = random.integers(HISTORY_DAYS * 86400, size=len(user))
    ts = np.datetime64("2026-02-01", "us") + seconds * 1_000_000
    pd.DataFrame({"user_id": user, "ts": ts}).to_parquet(folder / "orders.parquet")
    pd.DataFrame(list(graph.edges), columns=["src", "dst"]).to_parquet(folder / "edges.parquet")
    pd.DataFrame({"user_id": range(len(graph))}).to_parquet(folder / "users.parquet")
    spec = {
        "start": "2026-03-01",
        "edges": "edges.parquet",
        "units": "users.parquet",
        "events": {"orders": {"path": "orders.parquet", "time": "ts"}},
        "metrics": [{"name": "orders", "from": "orders", "pre_days": PRE_DAYS}],
    }
    (folder / "spec.yaml").write_text(json.dumps(spec))
    return folder / "spec.yaml"


def clusters_of(spec: Path) -> np.ndarray:
    out = spec.with_name("assignment")
    with suppress(SystemExit):
        netmotif(["cluster", "--spec", str(spec), "--clusters", str(CLUSTERS), "--out", str(out)])
    assigned = pd.read_parquet(out).astype({"id": int}).sort_values("id")
    return pd.factorize(assigned.cluster)[0]


def ships(world: Experiment, means: np.ndarray, before: np.ndarray, days: int, random: Any) -> bool:
    drawn = world.changed(y=random.poisson(days * means).astype(float), before=before)
    if world.design.clustered:
        drawn = drawn.with_surroundings("before")
    keys = QUICK_METHOD | {"metrics": [{"name": "y", "pre": "before"}], "motif_metrics": []}
    (decision,) = drawn.analyze(look=Look(days, days), **keys).decisions
    return "ship" in (decision["decision"], decision["decision_if_assumed"])


def fresh_rates(
    world: Experiment, rates: np.ndarray, cluster: np.ndarray, lift: float, days: int, runs: int
) -> np.ndarray:
    """The shares of the winners and of the traps that ship."""
    over_friends = friends_mean(world.graph)
    design = Bernoulli((0.5, 0.5), cluster.max() + 1 < len(cluster))
    shipped = []
    for run in range(runs):
        random = np.random.default_rng([2, run])
        arm = random.integers(2, size=cluster.max() + 1)[cluster]
        drawn = world.changed(design, {"arm": arm, "rand_unit": keys_of(cluster)})
        before = random.poisson(PRE_DAYS * rates).astype(float)
        gains = arm, arm - over_friends @ arm
        shipped.append([ships(drawn, rates * (1 + lift * gain), before, days, random) for gain in gains])
    return np.mean(shipped, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("edges", type=Path)
    parser.add_argument("--lift", type=float, required=True)
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    graph = read_graph(options.edges)
    rates = daily_rates(graph)
    with tempfile.TemporaryDirectory() as folder:
        spec = write_history(Path(folder), graph, rates)
        planned = plan(spec, options.lift, clusters=[CLUSTERS], redraws=4)
        clusters = clusters_of(spec)
    print(planned.recommendation)
    world = Experiment(graph, np.zeros(len(graph), int), {}, keep=2)
    for design, cluster in zip(planned.designs.itertuples(), (np.arange(len(graph)), clusters), strict=True):
        days = 91 if pd.isna(design.days) else int(design.days)
        winner, trap = fresh_rates(world, rates, cluster, options.lift, days, options.runs)
        print(
            f"{design.design}, {days} days. "
            f"Winners: planned {design.ships_winner:.0%} ± {design.ships_winner_error:.0%}, were "
            f"{winner:.1%}. Traps: planned {design.ships_trap:.0%} ± {design.ships_trap_error:.0%}, were "
            f"{trap:.1%}."
        )


if __name__ == "__main__":
    main()
