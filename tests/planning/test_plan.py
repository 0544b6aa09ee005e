"""`plan SPEC`: its days and rates against known noise, its choice, and its words."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from netmotif_spark import InputError, plan
from netmotif_spark.planning.planner import advice, stage
from netmotif_spark.planning.planner.comparison import Compared, choose
from netmotif_spark.planning.planner.durations import AtDuration, DesignOutlook
from netmotif_spark.planning.planner.past import Past
from netmotif_spark.planning.planner.trust import Scored
from netmotif_spark.simulation.graphs import communities
from netmotif_spark.spec.experiment import Spec
from tests.helpers import run_cli

USERS = 6000
GRAPH = communities(USERS, 10, 50, 0.2, 0)
STAYING = 0.1  # The variance of users' daily rates, whose mean is 1


@pytest.fixture
def spec(tmp_path):
    """Three weeks of orders, which end well before `start`. There is no arm, design or output."""
    random = np.random.default_rng(0)
    user = np.repeat(np.arange(USERS), random.poisson(21 * random.gamma(1 / STAYING, STAYING, USERS)))
    ts = np.datetime64("2026-02-01", "us") + random.integers(21 * 86400, size=len(user)) * 1_000_000
    pd.DataFrame({"user_id": user, "ts": ts}).to_parquet(tmp_path / "orders.parquet")
    pd.DataFrame(GRAPH.edges, columns=["src", "dst"]).to_parquet(tmp_path / "edges.parquet")
    pd.DataFrame({"user_id": range(USERS)}).to_csv(tmp_path / "users.csv", index=False)
    return {
        "start": "2026-03-01",
        "edges": str(tmp_path / "edges.parquet"),
        "units": {"path": str(tmp_path / "users.csv"), "treatment": "not_yet"},
        "events": {"orders": {"path": str(tmp_path / "orders.parquet"), "time": "ts"}},
        "metrics": [{"name": "orders", "from": "orders"}],
    }


def power(lift, days):
    """Of a plain test on those orders, at the last night's share of the error rate."""
    return norm.sf(norm.isf(0.025 * 0.8 * 0.95) - lift / (2 * np.sqrt((STAYING + 1 / days) / USERS)))


@pytest.mark.slow
def test_the_days_and_rates_follow_from_the_noise(spark, spec, tmp_path, capsys):
    spec["metrics"].append({"name": "again", "from": "orders", "guardrail": 0.08, "pre_days": 14})
    (tmp_path / "spec.yaml").write_text(json.dumps(spec))
    flags = ["--lift", 0.035, "--clusters", 120, "--redraws", 20, "--format", "json"]
    status, out, said = run_cli(capsys, "plan", tmp_path / "spec.yaml", *flags)
    assert status == 0, said
    bernoulli, clusters = json.loads(out)
    assert bernoulli["ships_winner"] == pytest.approx(power(0.035, bernoulli["days"]), abs=0.06)
    assert bernoulli["days"] % 7 == clusters["days"] % 7 == 0
    for by_coins, by_clusters in zip(bernoulli["by_duration"], clusters["by_duration"], strict=True):
        expected = power(0.035, by_coins["days"])
        assert (
            by_coins["days"] < 14
            or abs(by_coins["ships_winner"] - expected) <= by_coins["ships_winner_error"]
        )
        assert by_coins["days"] == by_clusters["days"] and by_clusters["minimum_detectable"] > 0.02
    assert "not_harmful" not in said
    assert bernoulli["days_for_guardrails"] < bernoulli["days_for_goals"] <= bernoulli["days"]
    assert clusters["ships_trap"] < 0.15 < 0.5 < bernoulli["ships_trap"]
    assert clusters["recommended"] and not bernoulli["recommended"] and clusters["false_with_nothing"] <= 0.15
    assert f"netmotif cluster --spec {tmp_path}/spec.yaml --clusters 120" in said and "(id)" not in said
    assert f"end: {pd.Timestamp('2026-02-28') + pd.Timedelta(days=clusters['days']):%Y-%m-%d}" in said


@pytest.mark.slow
def test_no_duration_beats_the_noise_that_stays_and_large_graphs_are_drawn_on_spark(spark, spec, monkeypatch):
    monkeypatch.setattr(stage, "MOST_BYTES_IN_A_TASK", 0)
    monkeypatch.setattr("netmotif_spark.planning.planner.comparison.DRAWS_FOR_AN_OUTLOOK", (2, 2))
    planned = plan(spec, lift=0.015, clusters=[120], redraws=1)
    bernoulli = planned.designs.iloc[0]
    assert planned.designs.days.isna().all() and not planned.designs.recommended.any()
    assert bernoulli.ships_winner == pytest.approx(power(0.015, 91), abs=0.06)
    assert power(bernoulli.least_lift, 91) == pytest.approx(0.8, abs=0.08)
    assert planned.recommendation.startswith("No duration would do") and "--spec" not in str(planned)


@pytest.mark.slow
def test_a_design_that_comes_nowhere_near_a_launch_has_no_minimum_detectable_effect(spark, spec):
    planned = plan(spec | {"design": {"p": 0.1}}, lift=0.05, clusters=[120], redraws=1)
    assert planned.designs.minimum_detectable.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "lift", "said"),
    [
        ({}, 2, "For 2%, give 0.02"),
        ({"units": None}, 0.02, "needs `units`"),
        ({"covariates": ["age"]}, 0.02, "age"),
        ({"metrics": [{"name": "orders", "from": "orders", "guardrail": 0.1}]}, 0.02, "needs a goal"),
    ],
)
def test_a_plan_that_cannot_be_made_says_why(spec, changes, lift, said):
    with pytest.raises(InputError, match=said):
        plan(spec | changes, lift=lift)


def test_a_hole_in_the_history_is_named_and_kept_out_of_the_plan(job, spec):
    path = spec["events"]["orders"]["path"]
    orders = pd.read_parquet(path)
    orders[~orders.ts.dt.day.isin([5, 6])].to_parquet(path)
    launched = spec | {"experiment": "e", "design": {"kind": "bernoulli", "p": 0.5}, "output": "out"}
    past = Past.of(job, Spec.model_validate(launched), date(2026, 3, 1))
    assert (past.first_day, past.last_day, past.earlier) == (date(2026, 2, 7), date(2026, 2, 21), 0)
    assert "missing or thin on '2026-02-05', '2026-02-06'" in past.notes[0]


def design(clusters, days, trap):
    rates = {"ships_winner": 0.8 if days else 0.3, "ships_trap": trap, "minimum_detectable": None}
    rates |= {"ships_winner_error": 0.05, "ships_trap_error": 0.05}
    return DesignOutlook(
        **rates,
        by_duration=[AtDuration(days=it, **rates) for it in (7, 14, 28)],
        trap_left=0.85,
        design="cluster" if clusters else "bernoulli",
        clusters=clusters,
        edges_cut=0.85,
        days=days,
        days_for_goals=days,
        days_for_guardrails=0,
        days_by_metric={"y": days},
        least_lift=None,
    )


@pytest.mark.parametrize(
    ("clustered", "chosen", "said"),
    [
        ([(32, 28, 0.1), (128, 14, 0.2)], 128, "Randomize 128 clusters for 14 days"),
        ([(32, 28, 0.35), (128, 14, 0.45)], 32, "Rely on the result only if"),
        (
            [(128, 14, 0.66)],
            None,
            "85% of its gain is left, and it ships 66% of the time. That gap is within",
        ),
        ([(128, 14, 0.9)], None, "That is more often, because"),
        ([(128, None, 0.1)], None, "would ship a winner only 30%"),
    ],
)
def test_the_choice_and_its_sentence(clustered, chosen, said):
    designs = [design(None, 7, 0.7), *(design(*it) for it in clustered)]
    past, tally = Past(date(2026, 2, 28), 14, 14), Scored(200, 3, 2, 200, 10)
    compared = Compared(0.02, past, designs, choose(designs), tally, tally, True, [])
    assert compared.checked.clusters == chosen and said in advice.recommendation(compared)
    assert "in line with the 5%" in "".join(advice.trust(compared, 0.95))
    too_often = replace(compared, with_the_lift=tally._replace(false_verdicts=25))
    assert "more than the 5%" in "".join(advice.trust(too_often, 0.95))
