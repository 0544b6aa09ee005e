"""`fading`, `overlap` and `segments_differ` on 6,000 users: how often each fires.

With `-n 0 -s -m ""` it prints the manual's figures.
"""

from datetime import date

import numpy as np
import pytest

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.decision.changes import fading, segments_differ
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.inference.overlap import OtherExperiment, OverlapRows, overlap_checks
from netmotif_spark.inference.trend import OverTime
from netmotif_spark.inference.variance import Covariance
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import Calendar
from netmotif_spark.metrics.periods import PeriodPlan, period_days
from netmotif_spark.metrics.zone import Zone
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Estimate
from netmotif_spark.spec.method import Method

USERS, DAYS = 6000, 14
METHOD = Method.model_validate({"metrics": [{"name": "y", "from": "orders"}]})
PLAN = PeriodPlan.of("orders", EventPlan(Calendar(Zone(), date(2026, 3, 2), -1, DAYS), (), 2), METHOD, False)
WEEKLY = np.tile([1, 1, 1, 1, 1.2, 1.6, 1.5], 2)


def rate_of(label, fires, runs):
    rate = np.mean([fires(np.random.default_rng([number, len(label)])) for number in range(runs)])
    print(f"{label}: {rate:.1%} of {runs}")
    return rate


def trend_check(random, lifts, users_a_group=1, rate=0.5):
    """Users differ several times over, and so do clusters' days."""
    group = np.arange(USERS) // users_a_group
    arm = random.integers(2, size=group.max() + 1)[group]
    shocks = random.gamma(20, 1 / 20, (group.max() + 1, DAYS))[group]
    means = rate * random.gamma(1, 1, (USERS, 1)) * WEEKLY * shocks * (1 + arm[:, None] * lifts)
    values = np.stack([random.poisson(means), np.ones(means.shape)], axis=2)
    (sums,) = SumsBySeries.of(UnitTerms(group, [values], arm), 2).series
    over_time = OverTime(PLAN, PLAN.series[0], sums, 1, 0.95)
    (found,) = fading(METHOD.metrics[0], MetricFindings(over_time.findings("1")))
    return found


@pytest.mark.parametrize(
    ("label", "keys"), [("coins", {}), ("60 clusters", {"users_a_group": 100}), ("rare", {"rate": 0.01})]
)
@pytest.mark.slow
def test_fading_keeps_its_level_under_a_steady_lift(label, keys):
    assert (
        rate_of(f"fading, steady, {label}", lambda random: not trend_check(random, 0.2, **keys).passed, 300)
        <= 0.03
    )


def test_fading_finds_a_lift_that_dies_and_tells_it_from_one_that_grows():
    dying = np.append(np.full(7, 0.31), np.linspace(0.25, 0.05, 7))
    assert (
        rate_of("fading, 31% to 5%", lambda random: "is fading" in trend_check(random, dying).detail, 100)
        >= 0.8
    )
    growing = trend_check(np.random.default_rng(0), dying[::-1], rate=3)
    assert (growing.passed, growing.severity) == (False, "caution") and "is growing" in growing.detail
    slight = trend_check(np.random.default_rng(0), np.linspace(1.1, 0.95, DAYS), rate=200)
    assert (slight.passed, slight.severity) == (False, "finding")


@pytest.mark.parametrize(("days", "length"), [(1, 1), (14, 1), (15, 2), (28, 2), (29, 7), (98, 7), (99, 14)])
def test_periods_are_days_and_then_weeks(days, length):
    assert period_days(days) == length


def night_of(random, experiments, alone=0.1, beside=0.1, mirrored=False, share_a_hash=False):
    """Each experiment's check. The first has the effect, which may depend on the second."""
    arms = random.integers(2, size=(USERS, experiments))
    arms[:, 1] = np.where(share_a_hash & (random.random(USERS) < 0.2), arms[:, 0], arms[:, 1])
    lift = arms[:, 0] * np.where(arms[:, 1], beside, alone)
    checks = []
    y = None
    for own in range(experiments):
        y = y if mirrored and own else random.gamma(4, 1, USERS) * (1 + lift)
        mirrors = frozenset([None, "y"] if mirrored else [None])
        others = [
            OtherExperiment(f"e{at}", ("0", "1"), True, mirrors) for at in range(experiments) if at != own
        ]
        values = np.column_stack([y, np.ones(USERS)])[:, None]
        rows = OverlapRows(UnitTerms(np.arange(USERS), arm=arms[:, own]), values, np.delete(arms, own, 1))
        checks += overlap_checks(rows.sums(others, 2), others, METHOD.metrics, ["y"], ("0", "1"), experiments)
    return checks


@pytest.mark.parametrize(
    ("experiments", "mirrored", "runs"), [(2, True, 600), (2, False, 600), (4, True, 600)]
)
@pytest.mark.slow
def test_a_night_has_a_false_overlap_no_more_often_than_its_level(experiments, mirrored, runs):
    def fires(random):
        return not all(it.passed for it in night_of(random, experiments, mirrored=mirrored))

    assert 0.01 <= rate_of(f"overlap, none, {experiments} experiments, {mirrored=}", fires, runs) <= 0.075


def test_overlap_finds_an_interaction_or_a_shared_hash_and_names_the_other():
    def names_it(random):
        first, *_ = night_of(random, 3, 0.03, -0.08, mirrored=True)
        return first.severity == "blocks" and "depends on the experiment 'e1'" in first.detail

    assert rate_of("overlap, +3% and -8%", names_it, 100) >= 0.8
    first, second = night_of(np.random.default_rng(0), 2, share_a_hash=True)
    assert "tied to those of the experiment 'e1'" in first.detail and "'e0'" in second.detail
    assert first.severity == second.severity == "invalidates"
    both_gain, _ = night_of(np.random.default_rng(0), 2, 0.1, 0.4)
    assert (both_gain.passed, both_gain.severity) == (False, "caution")


def segments_check(random, lifts):
    """The segments' means differ several times over."""
    rows = []
    for level, (lift, users) in enumerate(zip(lifts, (3000, 2000, 1000), strict=True)):
        arm = random.integers(2, size=users)
        y = 3**level * random.gamma(2, 1, users) * (1 + lift * arm)
        means = np.array([y[arm == it].mean() for it in (0, 1)])
        variances = np.array([y[arm == it].var(ddof=1) / (arm == it).sum() for it in (0, 1)])
        numbers = Comparison(means, Covariance((np.diag(variances),)), 0.95, 1.0).effect()["lift"]
        rows.append(
            Estimate(
                **vars(numbers),
                estimator="naive",
                estimand="lift",
                segment="country",
                segment_value=str(level),
                units=users,
            )
        )
    (found,) = segments_differ(MetricFindings([*rows, Estimate(estimator="naive", estimand="tau")]))
    return found


@pytest.mark.slow
def test_segments_differ_keeps_its_level_and_finds_a_segment_that_gains_more():
    assert (
        0.03
        <= rate_of("segments, alike", lambda random: not segments_check(random, [0.2] * 3).passed, 1500)
        <= 0.07
    )
    assert (
        rate_of(
            "segments, 20% and 3%", lambda random: not segments_check(random, [0.2, 0.03, 0.03]).passed, 200
        )
        >= 0.8
    )


def test_the_covariance_of_cells_is_that_of_the_groups_means():
    values = np.random.default_rng(0).normal(size=(50, 3)).cumsum(axis=1)
    rows = UnitTerms(np.arange(50), arm=np.zeros(50, int), weight=np.full(50, 2.0))
    (sums,) = ArmSums.of(rows, [np.stack([values, np.ones((50, 3))], axis=2)], 1)
    assert sums.covariance(0) == pytest.approx(np.cov(values.T) / 50)
