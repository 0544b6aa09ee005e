"""Quantiles, metrics that are empty by arm, and the checks of how events were logged."""

from datetime import date
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.debiased.weights import read_friends
from netmotif_spark.health import design_checks, lateness
from netmotif_spark.inference.losses import ArmTallies
from netmotif_spark.report.lift_bars import lift_bar
from netmotif_spark.report.reading import Answer
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.spec.metrics import Metric
from tests.helpers import QUICK_METHOD, Experiment, nodes_in, one, simulated

USERS, DAY = 4000, date(2026, 3, 14)


@pytest.fixture(scope="module")
def experiment():
    arm = np.random.default_rng(0).integers(2, size=USERS)
    return Experiment(nx.watts_strogatz_graph(USERS, 6, 0.5, seed=0), arm, {"y": arm})


def analyzed(experiment, y, **metric):
    return experiment.changed(y=y).analyze(metrics=[{"name": "y"} | metric], **QUICK_METHOD)


def test_the_naive_quantiles_are_numpys_and_one_can_be_a_guardrail(experiment):
    arm, y = experiment.members["arm"], np.random.default_rng(1).lognormal(size=USERS)
    y *= np.where(y > 2, 1 + arm, 1)  # Only the tail gets slower.
    found = analyzed(experiment, y, quantile=0.9, better="lower", guardrail=0.05, spillover="none")
    for side in (0, 1):
        row = one(found.estimates, estimator="naive", estimand=f"mu{side}")
        assert row["estimate"] == pytest.approx(np.quantile(y[arm == side], 0.9))
    assert one(found.decisions)["decision"] == "roll_back"
    assert (
        one(analyzed(experiment, y, quantile=0.5).estimates, estimator="naive", estimand="tau")["p_value"]
        > 0.05
    )
    assert (
        "the quantile's very value" in one(analyzed(experiment, y.round(), quantile=0.5).verdicts)["reason"]
    )


def test_a_quantile_covers_a_shift_by_friends():
    model = {"model": "latency", "quantile": 0.9, "effect": 0.2, "ratio": 2}
    nights = simulated(watts_strogatz(5000, 6, 0.5, 0), {"models": {"y": model}}, 20)
    effects = [it.findings.about("y", "1").pick("debiased").interval for it in nights]
    assert sum(it.holds(0.6) for it in effects) >= 17
    assert np.mean([it.estimate for it in effects]) == pytest.approx(0.6, abs=0.07)


def test_a_metric_that_the_treatment_empties_does_not_ship(experiment):
    arm, y = experiment.members["arm"], np.random.default_rng(2).normal(10, 1, USERS)
    found = analyzed(experiment, np.where((arm == 1) & (y < 9), np.nan, y), spillover="none")
    decision, verdict = one(found.decisions), one(found.verdicts)
    assert decision["naive_decision"] == "ship" and decision["decision_if_assumed"] == "keep_running"
    assert "empty more often" in decision["reason"] and verdict["trust"] == "care"
    assert verdict["ci_lower"] < 0 < verdict["estimate"] and "is empty for 1" in verdict["reason"]


def test_a_gain_on_a_negative_mean_is_shown_as_one_and_stored_as_before(experiment):
    y = -10 + 5 * experiment.members["arm"] + np.random.default_rng(3).normal(size=USERS)
    found = analyzed(experiment, y).findings.about("y", "1")
    answer = Answer(found.verdicts[0], found, {}, Metric(name="y"))
    assert answer.verdict.lift == pytest.approx(-0.5, abs=0.02) and lift_bar(answer).low > 50
    assert answer.lift[:2] in ("+4", "+5") and answer.lift_by("naive")[:2] in ("+4", "+5")


def test_empty_cells_and_friends_raise_no_alarm_on_clean_data(experiment):
    random, failed = np.random.default_rng(4), []
    for _ in range(10):
        drawn = experiment.changed(
            members={"arm": random.integers(2, size=USERS)},
            **{
                f"y{at}": np.where(random.random(USERS) < 0.2, np.nan, random.normal(size=USERS))
                for at in range(10)
            },
        )
        checks = drawn.analyze(metrics=list(drawn.numbers), **QUICK_METHOD).checks
        failed += [not it["passed"] for it in checks if it["check"] in ("empty_by_arm", "friends_by_arm")]
    assert len(failed) == 110 and sum(failed) <= 3


def traffic(random, daily, days=21):
    """With quiet nights and weekends, and days that differ by a tenth."""
    by_hour = 1 + np.sin(np.arange(24) / 24 * 2 * np.pi - 2.5) * 0.9
    by_day = np.where((np.arange(days) + random.integers(7)) % 7 > 4, 0.3, 1) * random.lognormal(0, 0.1, days)
    return random.poisson(daily * np.outer(by_day, by_hour / 24))


@pytest.mark.parametrize("daily", [3, 100, 100_000])
def test_whole_tables_are_seldom_late_and_stalled_ones_are(daily):
    random = np.random.default_rng(daily)
    assert np.mean([bool(lateness.shortfall(traffic(random, daily), DAY)) for _ in range(500)]) <= 0.02
    if daily > 3:
        stalled = traffic(random, daily)
        stalled[-7:] = 0
        stalled[-1, -1] = 1  # A stray row
        assert "has 1 events from 2026-03-08 on" in lateness.shortfall(stalled, DAY)


def test_a_last_day_with_a_third_of_its_rows_is_late():
    hourly = traffic(np.random.default_rng(0), 10_000)
    hourly[-1] //= 3
    assert lateness.shortfall(hourly, DAY)


def test_the_checks_of_the_design_and_of_repeats_hold_their_level():
    random, alarms = np.random.default_rng(5), []
    ramp = Ramp(DAY, (0, 7, 14), ((0.99, 0.01), (0.5, 0.5)), moves=False)
    for _ in range(1000):
        units = random.poisson(200, 14)
        treated = random.binomial(units, 0.1)
        newcomers = design_checks.Newcomers(
            [DAY] * 14, np.column_stack([units - treated, treated]), 0.1 * units, 0.09 * units
        )
        by_phase = np.array([random.multinomial(500, shares) for shares in ramp.shares])
        events, arm = random.poisson(random.gamma(1, 10, 1000)), random.random(1000) < 0.2
        columns = np.column_stack(
            [np.ones(1000), events, random.binomial(events, 0.3 * (random.random(1000) < 0.1))]
        )
        products = np.array([columns[own].T @ columns[own] for own in (~arm, arm)])
        alarms.append(
            (
                not design_checks.steady_shares(("a", "b"), newcomers, DAY).passed,
                not design_checks.sample_ratio_by_phase(("a", "b"), ramp, by_phase, "units").passed,
                ArmTallies.of_products(products).share_lost(1).p_value < 0.001,
            )
        )
    assert (np.mean(alarms, axis=0) <= 0.015).all()


def test_outsiders_are_alike_under_random_enrolment_and_not_if_the_busy_are_enrolled():
    graph, random = nx.powerlaw_cluster_graph(3000, 4, 0.3, seed=0), np.random.default_rng(6)
    friends = nx.to_scipy_sparse_array(graph)

    def passes(enrolled):
        inside = friends @ enrolled
        x = [np.log(inside[(inside > 0) & own]) for own in (enrolled, ~enrolled)]
        return design_checks.outsiders_alike(np.array([[len(it), it.sum(), it @ it] for it in x])).passed

    assert np.mean([passes(random.random(3000) < 0.3) for _ in range(500)]) >= 0.98
    assert not passes(random.random(3000) < np.minimum(friends.sum(axis=1) / 20, 0.9))


def test_the_worked_example_is_right():
    page = (Path(__file__).parents[2] / "docs/explanation/worked-example.md").read_text()
    rows = [
        line.split("|")[2:-1]
        for line in page.splitlines()
        if line.startswith(("| Ann", "| Bo", "| Cy", "| Di"))
    ]
    line = nx.path_graph(4)

    def weighed(arm):
        drawn = Experiment(line, arm, {"y": 10 + 2 * arm + nx.to_numpy_array(line) @ arm})
        contrast = drawn.contrast()
        (block,) = drawn.blocks(contrast.method)
        user = nodes_in(block.topology, line)[block.topology.own]
        weight = np.zeros(4)
        weight[user] = 2 * (1 + read_friends(contrast, block).draw.centred_weight[range(4), arm[user]])
        return drawn.numbers["y"], weight, (weight * (2 * arm - 1)) @ (drawn.numbers["y"] - 10) / 4

    y, weight, estimate = weighed(np.array(["treated" in row[0] for row in rows], int))
    assert [[float(cell) for cell in row[-2:]] for row in rows] == np.column_stack([y, weight]).tolist()
    mean = np.mean([weighed(np.array(arm))[2] for arm in product((0, 1), repeat=4)])
    assert f"The estimate is {estimate}." in page and f"the mean is exactly {mean}**" in page
