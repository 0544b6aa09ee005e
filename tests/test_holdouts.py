"""A holdout from files: what it says, and what it does to the other experiments of its night."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import analyze
from netmotif_spark.simulation.graphs import communities
from tests.helpers import QUICK_METHOD, assert_same_estimates, delta, one, run_cli

USERS = 6000
GRAPH = communities(USERS, 8, 20, 0.15, 0)
NIGHT = "2026-03-14"
HOLDOUT_UNITS = {"path": "holdout.csv", "treatment": "arm", "control": "held_out", "treated": "launched"}
HOLDOUT = {
    "experiment": "quarter",
    "purpose": "holdout",
    "units": HOLDOUT_UNITS,
    "design": {"kind": "cluster", "cluster": "town", "p": 0.85},
}
STICKERS = {
    "experiment": "stickers",
    "units": {"path": "stickers.csv", "treatment": "z"},
    "design": {"kind": "bernoulli", "p": 0.5},
}
COMMON = QUICK_METHOD | {"edges": "edges.csv", "metrics": ["y"], "motif_metrics": [], "tree": False}


@pytest.fixture
def held(tmp_path, monkeypatch):
    """Each change adds 1 to its own user, and 1 if all their friends have it. The held out get neither."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    town = np.arange(USERS) // 20
    held = (random.random(USERS // 20) < 0.15)[town]
    edges = pd.DataFrame(GRAPH.edges, columns=["src", "dst"])
    edges.to_csv("edges.csv", index=False)
    both_ways = pd.concat([edges, edges.set_axis(["dst", "src"], axis=1)])

    def outcome(has_it):
        of_friends = pd.Series(has_it[both_ways.dst]).groupby(both_ways.src.to_numpy()).mean()
        return 10 + has_it + of_friends.reindex(range(USERS), fill_value=0) + random.normal(0, 0.3, USERS)

    arm = np.where(held, "held_out", "launched")
    users = pd.DataFrame({"id": range(USERS)})
    users.assign(town=town, arm=arm, y=outcome(~held)).to_csv("holdout.csv", index=False)
    z = random.integers(2, size=USERS)
    users.assign(z=z, y=outcome(z * ~held)).to_csv("stickers.csv", index=False)
    return held


def night(capsys, *experiments):
    content = {"defaults": COMMON | {"output": "out"}, "experiments": experiments}
    Path("night.yaml").write_text(json.dumps(content))
    return json.loads(run_cli(capsys, "nightly", "night.yaml", "--as-of", NIGHT)[1])["runs"]


def test_a_holdout_is_measured_and_the_others_leave_its_users_out(spark, held, tmp_path, capsys):
    ended = HOLDOUT | {"experiment": "last year", "start": "2025-01-01", "end": "2025-03-31"}
    ended["units"] = HOLDOUT_UNITS | {"control": "launched", "treated": "held_out"}
    quarter, stickers, _ = night(capsys, HOLDOUT, STICKERS | {"start": "2026-03-01"}, ended)
    (decision,), (verdict,) = quarter["decisions"], quarter["verdicts"]
    assert decision["decision"] == decision["decision_if_assumed"] == "measured"
    assert verdict["ci_lower"] < 2 < verdict["ci_upper"] and verdict["tipping_point"] is None
    page = Path(quarter["report"]).read_text()
    assert "The launches changed y by about" in page and "Ship" not in page and "A full launch" not in page
    assert "What the launches were worth" in Path("out/reports/index.html").read_text()

    counts = json.loads(one(delta(tmp_path / "out", "runs"), experiment="stickers")["input_counts"])
    assert counts["units_held_out"] == held.sum() == USERS - counts["units"]
    assert counts["boundary_edges"] == (held[GRAPH.edges].sum(axis=1) == 1).sum()
    in_the_night = delta(tmp_path / "out", "estimates").query("experiment == 'stickers'")
    effect = in_the_night.query("estimator == 'debiased'").set_index("estimand")
    assert abs(effect.estimate["tau"] - 2) < 3 * effect.std_error["tau"] < 0.2
    assert effect.estimate["tau"] == effect.estimate["tau_everyone"] > effect.estimate["tau_enrolled"]
    alone = analyze(COMMON | STICKERS | {"held_out": HOLDOUT_UNITS, "output": "alone"}, as_of=NIGHT)
    assert_same_estimates(in_the_night, alone.estimates)
    assert stickers["decisions"][0]["decision"] == "ship"


@pytest.mark.each_engine
def test_held_out_friends_are_reached_even_if_everyone_else_is_enrolled(spark, held):
    spec = COMMON | STICKERS | {"held_out": [HOLDOUT_UNITS], "output": "out"}
    spec["design"] = STICKERS["design"] | {"enrolled": 1}
    effect = analyze(spec).estimates.query("estimator == 'debiased'").set_index("estimand").estimate
    assert effect["tau_everyone"] > effect["tau_enrolled"]


def test_a_holdout_that_cannot_be_read_fails_those_whom_it_would_dilute(spark, held, capsys):
    misnamed = HOLDOUT | {"units": HOLDOUT_UNITS | {"control": "kept"}}
    _, stickers, exempt = night(
        capsys, misnamed, STICKERS, STICKERS | {"experiment": "exempt", "held_out": []}
    )
    assert stickers["bad_input"] and "holdout" in stickers["error"] and "'kept'" in stickers["error"]
    assert exempt["status"] == "ok"


def test_a_holdout_of_single_users_says_what_it_cannot_see_and_faulty_data_are_still_unhealthy(spark, held):
    spec = COMMON | STICKERS | {"purpose": "holdout", "output": "out"}
    result = analyze(spec)
    assert "hold out whole clusters" in result.decisions.reason[0] and "Decision" not in str(result)
    mismatched = spec | {"design": {"kind": "bernoulli", "p": 0.95}}
    assert analyze(mismatched).decisions.decision[0] == "unhealthy"
