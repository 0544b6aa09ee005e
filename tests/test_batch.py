"""An experiment's results are the same alone and in any night, whose tables are each read once."""

import json
from datetime import date

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark.inputs import pooled_events
from netmotif_spark.motifs import pool, stage
from netmotif_spark.run import batch, graph
from netmotif_spark.run.nightly_file import overlay
from tests.helpers import QUICK_METHOD, delta, run_cli

USERS = 1800
NIGHT = "2026-03-12"
FIRST = pd.Timestamp("2026-03-01")
# Hubs, and a dense group, which are sampled in some experiments and not in others
SAMPLING = {"max_degree": 60, "neighbors": 12, "max_cliques": 150}
OWN_COLUMNS = ["run_id", "started_at", "stage_seconds", "reused_stages", "spec"]


def write_warehouse(folder, as_text):
    """One log of assignments, one graph and one table of events, with the usual flaws."""
    random = np.random.default_rng(5)
    name = (lambda ids: "u" + pd.Series(ids).astype(str)) if as_text else pd.Series
    friends = nx.powerlaw_cluster_graph(USERS + 200, 4, 0.6, seed=2)
    friends.add_edges_from(nx.complete_graph(range(300, 330)).edges)
    ends = np.array(friends.edges)
    ends = np.vstack([ends, ends[random.random(len(ends)) < 0.8, ::-1], ends[:40], [[7, 7]]])
    edges = pd.DataFrame(
        {"src": name(ends[:, 0]), "dst": name(ends[:, 1]), "w": random.integers(1, 4, len(ends))}
    )
    logs = []
    for experiment, share, begins in (("a", 0.8, 0), ("b", 0.4, 3), ("c", 0.6, 1), ("d", 0.15, 0)):
        ids = np.flatnonzero(random.random(USERS) < share)
        ids = np.append(ids, USERS + 500)  # They have no friend.
        town = ids // 30
        arm = (
            random.integers(2, size=town.max() + 1)[town]
            if experiment == "c"
            else random.integers(2, size=len(ids))
        )
        seen = FIRST + pd.to_timedelta(begins + random.uniform(0, 14, len(ids)), "D").round("s")
        logs.append(
            pd.DataFrame(
                {"user_id": name(ids), "experiment": experiment, "z": arm, "town": town, "seen": seen}
            )
        )
    count = 60_000
    events = pd.DataFrame(
        {
            "user_id": name(random.integers(USERS + 300, size=count)),
            "ts": FIRST + pd.to_timedelta(random.uniform(-20, 13, count), "D").round("s"),
            "order_id": np.arange(count),
            "amount": random.exponential(20, count).round(2),
            "kind": random.choice(["web", "app", None], count, p=[0.5, 0.49, 0.01]),
        }
    )
    events["to"] = name(random.integers(USERS, size=count))
    retries = events.sample(300, random_state=1)
    retries["ts"] += pd.to_timedelta(random.choice([0, 5, 200_000], 300, p=[0.5, 0.48, 0.02]), "s")
    retries.loc[retries.index[:5], "amount"] += 1
    events = pd.concat([events, retries], ignore_index=True)
    events.loc[:20, "ts"] = pd.NaT
    events.loc[21:40, "amount"] = np.nan
    for table, rows in {"edges": edges, "log": pd.concat(logs), "events": events}.items():
        if as_text:
            rows.to_csv(folder / f"{table}.csv", index=False)
        else:
            rows.to_parquet(folder / f"{table}.parquet", index=False)


def experiments(extension, edges, other=None):
    orders = {"path": f"events.{extension}", "id": "user_id", "time": "ts", "event_id": "order_id"}
    orders |= {"other": other} if other else {}
    defaults = QUICK_METHOD | {
        "edges": {"path": f"edges.{extension}", "src": "src", "dst": "dst"} | edges,
        "units": {"path": f"log.{extension}", "id": "user_id", "treatment": "z"},
        "events": {"orders": orders},
        "design": {"kind": "bernoulli", "p": 0.5},
        "sampling": SAMPLING,
        "tree": False,
    }
    revenue = {"name": "revenue", "from": "orders", "column": "amount"}
    count = {"name": "orders", "from": "orders"}
    own = {
        "a": {
            "start": "2026-03-01",
            "metrics": [revenue | {"pre_days": 14}, count | {"where": "kind = 'app'"}],
        },
        "b": {
            "start": "2026-03-04",
            "units": {"exposed_at": "seen"},
            "events": {"orders": {"where": "kind = 'web' -- The site"}},
            "metrics": [count | {"where": "amount > 10"}],
        },
        "c": {
            "start": "2026-03-02",
            "end": "2026-03-12",
            "design": {"kind": "cluster", "cluster": "town", "p": 0.5},
            "metrics": [count | {"column": "kind", "aggregate": "distinct"}, revenue],
        },
        "d": {"start": "2026-03-01", "metrics": [count]},
    }
    for name, spec in own.items():
        spec |= {"experiment": name, "units": spec.get("units", {}) | {"where": f"experiment = '{name}'"}}
    return defaults, own


def night(capsys, folder, defaults, listed, output, as_of=NIGHT):
    file = folder / "nightly.yaml"
    file.write_text(json.dumps({"defaults": defaults | {"output": output}, "experiments": list(listed)}))
    _, out, said = run_cli(capsys, "nightly", file, "--as-of", as_of)
    return json.loads(out)["runs"], said


def rows_of(output, table, name):
    rows = delta(output, table).query("experiment == @name").drop(columns=OWN_COLUMNS, errors="ignore")
    rows = rows[rows.check != "overlap"] if table == "checks" else rows
    if table == "runs":
        rows["input_counts"] = [sorted(json.loads(counts).items()) for counts in rows.input_counts]
    labels = rows.select_dtypes(exclude="float").astype(str)
    return rows.loc[labels.sort_values(list(labels), kind="stable").index].reset_index(drop=True)


def assert_alike(first, second, name):
    for table in ("runs", "estimates", "verdicts", "decisions", "checks", "periods", "census"):
        ours, theirs = (rows_of(output, table, name) for output in (first, second))
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-9, obj=f"{table} of {name}")


def counting(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **more: calls.append(given) or real(*given, **more))
    return calls


CASES = {
    "typed": ("parquet", {}, None, "abcd"),
    "text": ("csv", {"weight": "w", "mutual_only": True}, None, "bc"),
    "pairs": ("parquet", {"directed": True}, "to", "ab"),
}


@pytest.mark.each_engine(on_spark=["slow"])
@pytest.mark.parametrize(
    "case", ["typed", *(pytest.param(it, marks=pytest.mark.slow) for it in ("text", "pairs"))]
)
def test_each_is_the_same_alone_and_in_a_night(spark, tmp_path, capsys, monkeypatch, case):
    extension, edges, other, compared = CASES[case]
    write_warehouse(tmp_path, extension == "csv")
    defaults, own = experiments(extension, edges, other)
    scans = counting(monkeypatch, pooled_events, "scan_events")
    readings = counting(monkeypatch, pool, "induce")
    own_readings = counting(monkeypatch, graph, "induce")
    queries = counting(monkeypatch, stage, "topology_blocks")
    runs, said = night(capsys, tmp_path, defaults, own.values(), "night")
    assert [run["status"] for run in runs] == ["ok"] * 4 and "could not share" not in said, said
    assert len(scans) == len(readings) == len(queries) == 1 and not own_readings
    for table in ("runs", "estimates", "checks", "census"):
        assert len(list((tmp_path / "night" / table / "_delta_log").glob("*.json"))) <= 2  # With its creation
    assert delta(tmp_path / "night", "census").query("experiment == 'a'").sampled.sum() > 5
    for name in compared:
        (tmp_path / "spec.yaml").write_text(json.dumps(overlay(defaults, own[name]) | {"output": "alone"}))
        assert run_cli(capsys, "analyze", tmp_path / "spec.yaml", "--as-of", NIGHT)[0] == 0
        assert_alike(tmp_path / "night", tmp_path / "alone", name)


@pytest.mark.slow
def test_a_fault_that_only_one_experiment_meets_fails_only_that_one(spark, tmp_path, capsys, monkeypatch):
    write_warehouse(tmp_path, as_text=True)
    defaults, own = experiments("csv", {})
    own["a"]["metrics"][1]["where"] = "kind > 3"  # Its cells are no numbers.
    own["b"]["units"]["where"] += " AND user_id > 3"
    stray = own["d"] | {"experiment": "stray", "units": {"path": "others.csv"}}
    pd.DataFrame({"user_id": [f"u{at}" for at in range(9000, 9100)], "z": [0, 1] * 50}).to_csv(
        tmp_path / "others.csv"
    )
    monkeypatch.setattr(batch, "METRICS_IN_A_GROUP", 2 * batch.LEAST_METRICS)
    runs, _ = night(capsys, tmp_path, defaults, [*own.values(), stray], "night")
    assert [run["status"] for run in runs] == ["failed", "failed", "ok", "ok", "failed"]
    assert "'kind'" in runs[0]["error"] or "kind:" in runs[0]["error"]
    assert "edges join two units" in runs[4]["error"] and all(run.get("bad_input", True) for run in runs)
    night(capsys, tmp_path, defaults, [own["c"]], "alone")
    for table in ("estimates", "verdicts", "census"):
        ours, theirs = (rows_of(tmp_path / output, table, "c") for output in ("night", "alone"))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-9)
    assert not list((tmp_path / "night/_netmotif/work").glob("scratch/*"))


def test_the_motifs_last_as_users_arrive_and_not_once_the_graph_changes(spark, tmp_path, capsys):
    write_warehouse(tmp_path, as_text=False)
    defaults, own = experiments("parquet", {})
    growing = own["a"] | {"units": own["a"]["units"] | {"exposed_at": "seen"}}

    def reused(as_of):
        (run,), _ = night(capsys, tmp_path, defaults, [growing], "night", as_of)
        rows = delta(tmp_path / "night", "runs").set_index("run_id").loc[run["run_id"]]
        return json.loads(rows.reused_stages), json.loads(rows.input_counts)["units"]

    (at_first, few), (later, more) = reused("2026-03-12"), reused("2026-03-13")
    assert (at_first, later) == ([], ["motifs"]) and more > few
    (tmp_path / "spec.yaml").write_text(json.dumps(overlay(defaults, growing) | {"output": "alone"}))
    assert run_cli(capsys, "analyze", tmp_path / "spec.yaml", "--as-of", "2026-03-13")[0] == 0
    for table in ("estimates", "census"):
        ours, theirs = (rows_of(tmp_path / output, table, "a") for output in ("night", "alone"))
        ours = ours[ours.as_of == date(2026, 3, 13)].reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-9)
    pd.read_parquet(tmp_path / "edges.parquet")[1:].to_parquet(tmp_path / "edges.parquet")
    assert reused("2026-03-13") == ([], more)
