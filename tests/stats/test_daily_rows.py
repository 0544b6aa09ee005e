"""The tests on rows by day: what each finds, and how seldom it fires on uneven but sound days."""

from datetime import date

import numpy as np
import pytest

from netmotif_spark.inference.daily_rows import (
    MISSING,
    share_of_usual,
    short_stretches,
    strays_at_the_start,
    strays_in_step,
)

MONDAY = date(2026, 3, 2)
START, DAYS = 8, 22
ALARM = 0.001
DAY = np.arange(DAYS)
SINCE = DAY >= START
SHAPES = {
    "flat": np.ones(DAYS),
    "offices": np.where(DAY % 7 >= 5, 0.1, 1),
    "closed at weekends": np.where(DAY % 7 >= 5, 0, 1),
    "growing": 1.25**DAY,
    "dying": 0.85**DAY,
    "a campaign": np.where(DAY == 12, 8, 1),
    "only since the start": SINCE * np.cumsum(SINCE),
}


def rows(random, level, shape=1.0):
    """Rows come in bursts."""
    return random.negative_binomial(np.maximum(level * shape * np.ones(DAYS), 1e-9) / 2, 1 / 3)


def levels(random):
    return random.lognormal(0, 0.1, DAYS)


@pytest.mark.parametrize("level", [3, 100, 100_000])
def test_no_day_of_a_sound_table_is_missing(level):
    random = np.random.default_rng(level)
    alarms = [
        (share_of_usual(rows(random, level, shape * levels(random))[:days], MONDAY, START) < MISSING).any()
        for shape in SHAPES.values()
        for days in (10, 15, DAYS)
        for _ in range(20)
    ]
    assert np.mean(alarms) <= 0.005


@pytest.mark.parametrize("hole", [[8, 9], [14], range(10, 19)])
@pytest.mark.parametrize("left", [0, 0.2])
def test_a_hole_is_found_to_the_day(hole, left):
    random = np.random.default_rng(0)
    shares = share_of_usual(
        rows(random, 1000, np.where(np.isin(DAY, hole), left, 1) * levels(random)), MONDAY
    )
    assert list(np.flatnonzero(shares < MISSING)) == list(hole)


def test_a_table_that_begins_after_its_users_lacks_its_first_days():
    daily = rows(np.random.default_rng(0), 1000, DAY >= 10)
    assert list(np.flatnonzero(share_of_usual(daily, MONDAY, START) < MISSING)) == [8, 9]
    assert share_of_usual(daily, MONDAY, 10).min() == 1


def found_short(random, lift, arrived=1.0):
    level = 2000 * SHAPES["offices"][::-1] * levels(random)
    own, other = rows(random, level, (1 + lift * SINCE) * arrived), rows(random, level)
    return [it for it in short_stretches(own, other, START, 1.0, np.zeros(DAYS)) if it.p_value < ALARM]


@pytest.mark.parametrize("lift", [0, -0.3, 0.5, np.where(DAY < 20, 0.8, 0)], ids=str)
def test_an_effect_that_lasts_or_fades_leaves_no_arm_short(lift):
    random = np.random.default_rng(1)
    assert np.mean([bool(found_short(random, lift)) for _ in range(150)]) <= 0.02


def test_an_arm_is_short_by_the_rows_that_are_late_or_lost():
    random = np.random.default_rng(2)
    late = max(
        found_short(random, 0, np.append(np.ones(DAYS - 2), [0.7, 0.3])), key=lambda it: it.expected - it.seen
    )
    assert late.is_stark and late.days.stop == DAYS
    (lost,) = found_short(random, 0, DAY != 12)
    assert (lost.days, lost.seen, lost.is_stark) == (slice(12, 13), 0, False)
    (week,) = found_short(random, 0.2, (DAY < 11) | (DAY >= 19))
    assert week.days == slice(11, 19)
    assert any(it.is_stark and it.days == slice(15, DAYS) for it in found_short(random, 0, DAY < 15))


NON_PARTICIPANTS = {
    "none": (0, 0),
    "others": (50, 50),
    "newcomers": (0, 0.05 * np.cumsum(SINCE)),
    "a cohort that is replaced": (5 * 1.01**DAY, 5 * 1.01**DAY),
}


def found_astray(random, before, since, moved=0.0, lift=0.0):
    level = 2000 * levels(random)
    control, variant = rows(random, level), rows(random, level, (1 + lift * SINCE) * (1 - moved))
    non_participants = rows(random, level, np.where(SINCE, since, before) + moved)
    found = (
        strays_at_the_start(non_participants, control, START),
        strays_in_step(*(it[SINCE] for it in (non_participants, variant, control))),
    )
    return max((it.rows / control[SINCE].sum() for it in found if it and it.p_value < ALARM), default=0.0)


@pytest.mark.parametrize("non_participants", NON_PARTICIPANTS)
def test_non_participants_who_were_always_there_or_who_arrive_are_no_strays(non_participants):
    random = np.random.default_rng(3)
    assert (
        np.mean(
            [found_astray(random, *NON_PARTICIPANTS[non_participants], lift=-0.1) > 0 for _ in range(200)]
        )
        <= 0.01
    )


@pytest.mark.parametrize("days", [1e-9, 5], ids=["at once", "over five days"])
@pytest.mark.parametrize("others", [0, 1])
def test_ids_that_go_astray_are_counted(days, others):
    moved = 0.4 * np.clip((DAY - START + 0.5) / days, 0, 1)
    random = np.random.default_rng(4)
    found = np.median([found_astray(random, others, others, moved) for _ in range(20)])
    assert found == pytest.approx(moved[SINCE].mean(), abs=0.07)
