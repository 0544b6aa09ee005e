"""The tests of an uneven loss of rows: their level on clean data, their power, and what they decide."""

import numpy as np
import pytest
from scipy.stats import ttest_ind

from netmotif_spark.inference.losses import ArmTallies, change_at_start, p_uneven_loss
from netmotif_spark.metrics.calendar import DAY, HOUR, MINUTE, SECOND, Calendar, Grain
from netmotif_spark.metrics.volume import Timing
from netmotif_spark.metrics.zone import Zone
from netmotif_spark.results.evidence import Dilution, RowLoss
from tests.helpers import DAY as START
from tests.helpers import one
from tests.stats.test_decision import GOAL, GUARD, concluded, measured

SINCE = np.arange(22) >= 8


def tallied(arm, lost, kept, propensity=0.5, cluster=None):
    weight = np.where(arm, 1 / propensity, 1 / (1 - propensity))
    rows = weight[:, None] * np.column_stack([np.ones(len(arm)), lost, kept])
    if cluster is not None:
        rows = np.column_stack([np.bincount(cluster, it) for it in rows.T])
        arm = np.bincount(cluster, arm) > 0
    sides = [rows[arm == side] for side in (0, 1)]
    return ArmTallies(
        *(np.array([how(it) for it in sides]) for how in (len, lambda x: x.sum(0), lambda x: x.T @ x))
    )


def clean_p_values(random, design, users=2000):
    """Skewed users who lose their own share of rows, under a treatment that adds 30% to all events."""
    cluster = np.arange(users) // 50 if design == "clusters" else None
    weight = random.lognormal(0, 1, users) * (1 if cluster is None else random.lognormal(0, 0.7, 40)[cluster])
    propensity = {"a twentieth": 0.05, "by weight": np.where(weight > 1, 0.8, 0.2)}.get(design, 0.5)
    arm = (random.random(users) if cluster is None else random.random(40)[cluster]) < propensity
    events = random.poisson(5 * weight * (1 + 0.3 * arm))
    lost = random.binomial(events, 0.5 * (random.random(users) < 0.05))
    early = random.poisson(0.02 * weight)
    return (
        p_uneven_loss(tallied(arm, lost, events - lost, propensity, cluster), 1),
        tallied(arm, early, events, propensity, cluster).lost_per_user(1).p_value,
    )


@pytest.mark.parametrize("design", ["even", "a twentieth", "by weight", "clusters"])
def test_the_tests_by_arm_hold_their_level(design):
    random = np.random.default_rng(0)
    p_values = np.array([clean_p_values(random, design) for _ in range(1000)])
    assert ((p_values < 0.001).mean(axis=0) <= 0.012).all() and (p_values[:, 1] < 0.3).mean() > 0.15


def test_with_even_arms_it_is_the_t_test_and_finds_a_loss_of_two_percent():
    random = np.random.default_rng(1)
    arm, events = np.arange(4000) % 2, random.poisson(8, 4000)
    lost = random.binomial(events, 0.01 + 0.02 * arm)
    assert p_uneven_loss(tallied(arm, lost, events - lost), 1) < 1e-10
    same = tallied(arm, events, events).lost_per_user(1).p_value
    assert same == pytest.approx(ttest_ind(events[arm == 0], events[arm == 1]).pvalue, abs=0.002)


def daily(random, rows, extra=0.0):
    """Guests come in bursts, and their share swings from day to day, and at weekends."""
    others = random.poisson(rows * random.lognormal(0, 0.2, 22))
    share = 0.1 * random.lognormal(0, 0.15, 22) * np.where(np.arange(22) % 7 < 2, 1.3, 1) + extra * SINCE
    return np.array([random.geometric(0.3, it).sum() for it in random.poisson(0.3 * share * others)]), others


@pytest.mark.parametrize("rows", [10, 300, 10_000])
def test_the_test_at_the_start_holds_its_level(rows):
    random = np.random.default_rng(2)
    assert (
        np.mean([change_at_start(*daily(random, rows), SINCE).p_value < 0.001 for _ in range(500)]) <= 0.006
    )


def test_the_test_at_the_start_finds_a_loss_that_grows_and_needs_earlier_days():
    lost, others = daily(np.random.default_rng(3), 3000, extra=np.linspace(-0.1, 0.4, 22))
    assert change_at_start(lost, others, SINCE).p_value < 0.001
    assert change_at_start(lost * SINCE, others * SINCE, SINCE) is None


@pytest.mark.parametrize(
    ("p_value", "size", "is_stark", "decision", "trust"),
    [
        (1e-6, 0.06, True, "unhealthy", "no"),
        (1e-6, 0.06, False, "ship", "care"),
        (1e-6, 0.02, True, "ship", "care"),
        (1e-6, 0.005, True, "ship", "yes"),
        (0.01, 0.06, True, "ship", "yes"),
    ],
)
def test_a_loss_is_weighed_against_the_effect(p_value, size, is_stark, decision, trust):
    words = {"check": "rows_left_out", "detail": "Some have no id.", "advice": "Fill it in."}
    harmless = RowLoss(p_value=1e-9, size=1e-5, is_stark=True, **words | {"detail": "A few have no time."})
    loss = RowLoss(p_value=p_value, size=size, is_stark=is_stark, **words)
    tables = concluded(measured(GOAL, 10), checks=[harmless, loss])  # A lift of 10%
    verdict = one(tables["verdicts"])
    assert (one(tables["decisions"])["decision"], verdict["trust"]) == (decision, trust)
    assert ("Some have no id." in verdict["reason"]) == (trust != "yes")


@pytest.mark.parametrize(
    ("hidden", "harm", "ships"), [(0.02, 2, True), (0.3, 2, False), (0.3, -3, True), (1, -3, False)]
)
def test_dilution_never_clears_a_guardrail(hidden, harm, ships):
    """The margin is 5, and the interval for the harm ends 2 above its estimate."""
    tables = concluded(
        measured(GOAL, 9), measured(GUARD, harm), checks=[Dilution(metric="guard", share=hidden)]
    )
    decision = one(tables["decisions"])
    assert {decision["decision"], decision["decision_if_assumed"]} == {"ship" if ships else "keep_running"}
    assert ("in two arms may hide" in decision["reason"]) != ships


@pytest.mark.parametrize("step", [1, 1000, SECOND, 10 * SECOND, MINUTE, 15 * MINUTE, HOUR, 6 * HOUR, DAY])
@pytest.mark.parametrize("zone", [Zone(), Zone((), (330 * MINUTE,))], ids=["UTC", "Kolkata"])
def test_no_event_after_an_exposure_is_lost_at_any_grain(step, zone):
    calendar, random = Calendar(zone, START, -1, 14), np.random.default_rng(4)
    exposed = random.integers(calendar.midnight(1), calendar.midnight(12), 3000)
    for anchor in (0, calendar.midnight(0)) if step < DAY else (calendar.midnight(0),):
        times = exposed + 5 - (exposed + 5 - anchor) % step
        grain = Timing.of(calendar, times).grain
        counted_from = calendar.counted_from(exposed, grain)
        assert (
            grain.length == step and (times >= counted_from).all() and (counted_from > exposed - step).all()
        )


def test_an_event_timed_by_the_second_among_finer_ones_keeps_its_exposure():
    calendar = Calendar(Zone(), START, -1, 14)
    second = calendar.midnight(2)
    times = second + np.array([0, 1000, -SECOND])
    since = np.full(3, second + 400_000)
    assert list(calendar.event_times(times, since, Grain(1000, 1000)) >= since) == [True, False, False]
