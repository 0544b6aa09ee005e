"""A decision on a ramp is held against each of its phases."""

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.metrics.coverage import Coverage
from netmotif_spark.spec.method import Method
from tests.helpers import DAY, QUICK_METHOD, Experiment, one

USERS = 6000
RAMP = Ramp(DAY, (0, 6, 12, 14), ((0.8, 0.2), (0.5, 0.5), (0.2, 0.8)), moves=True).naming(0)
GOAL = {"name": "goal", "from": "log", "spillover": "none"}
OTHER = {"name": "other", "from": "log", "spillover": "none"}
CONVERSION = OTHER | {"aggregate": "any"}


@pytest.fixture(scope="module")
def decided():
    random = np.random.default_rng(0)
    arms = (random.random(USERS)[:, None] < np.array(RAMP.shares)[:, 1]) * 1
    members = {"phase_arms": arms, "entry": np.zeros(USERS, int), "joined": np.zeros(USERS)}
    design = RampedBernoulli.of(RAMP)
    base = Experiment(nx.circulant_graph(USERS, [1]), arms[:, RAMP.named], {}, design, members)

    def decide(metric, lifts):
        """The decision and the second metric's verdict. The goal gains a tenth in every phase."""
        random, numbers = np.random.default_rng(1), {}
        method = Method.model_validate({"metrics": [GOAL, metric]})
        for listed, own in zip(method.metrics, ([0.1] * 3, lifts), strict=True):
            level = 1 + arms * np.array(own)
            values = random.poisson(2 * RAMP.days * level)
            if listed.aggregation == "any":
                values = random.random(arms.shape) < 0.5 * level
            for column in Coverage(listed, method, RAMP).all_columns:
                scale = 14 / RAMP.days[column.phase] if column.stands_for == "all days" else 1
                numbers[column.name] = values[:, column.phase] * scale
        found = base.changed(**numbers).analyze(**QUICK_METHOD, metrics=[GOAL, metric])
        return one(found.decisions), one(found.verdicts, metric="other")

    return decide


def test_a_conversion_guardrail_that_holds_lets_a_ramp_ship_and_names_its_days(decided):
    decision, verdict = decided(CONVERSION | {"guardrail": 0.1}, [0, 0, 0])
    assert decision["decision"] == "ship" and "some of the days" in decision["reason"]
    assert verdict["trust"] == "yes" and "phase 2 (from 2026-03-07 to 2026-03-12) alone" in verdict["reason"]


@pytest.mark.parametrize("phase", [0, 2])
def test_a_guardrail_that_breaks_outside_the_named_phase_rolls_back(decided, phase):
    decision, verdict = decided(CONVERSION | {"guardrail": 0.1}, -0.4 * np.eye(3)[phase])
    assert decision["decision"] == "roll_back" and f"as in phase {phase + 1}" in decision["reason"]
    assert verdict["trust"] == "care" and f"In phase {phase + 1}" in verdict["reason"]


def test_harm_in_the_last_days_holds_a_launch_back_though_the_total_is_within_the_margin(decided):
    decision, verdict = decided(OTHER | {"guardrail": 0.1}, [0, 0, -0.3])
    assert verdict["lift_lower"] > -0.1 and verdict["lift_lower"] < -0.3 * 2 / 14 < verdict["lift_upper"]
    assert decision["decision"] == "keep_running" and "on other is turning" in decision["reason"]
    assert "in phase 3" in decision["reason"]


@pytest.mark.parametrize("lifts", [[0, 0.2, -0.3], [0, -0.2, 0.3]])
def test_a_goal_decides_nothing_from_one_phase_while_another_contradicts_it(decided, lifts):
    decision, verdict = decided(CONVERSION, lifts)
    assert decision["decision"] == "keep_running" and "phase 3" in decision["reason"]
    assert verdict["trust"] == "care"


@pytest.mark.parametrize(("later", "action"), [(0.1, "keep_running"), (0, "roll_back")])
def test_a_goal_is_measured_over_all_its_days_and_not_rolled_back_once_it_gains(decided, later, action):
    decision, verdict = decided(OTHER, [-0.3, later, later])
    assert decision["decision"] == action
    assert verdict["lift"] == pytest.approx((-0.3 * 6 + later * 8) / 14, abs=0.01)
