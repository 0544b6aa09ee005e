"""Tests on a table's rows by day: for days that are thin, an arm that falls short, and ids that go astray.

Every array is `[day]`, and `start` is the place of the experiment's first day.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label
from scipy.special import pdtr, stdtr
from scipy.stats import linregress, median_abs_deviation

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.policy import policy

WEEK = 7
SATURDAY = 5
# The shares of its usual rows under which a day is thin, and under which it is as good as missing
THIN = 0.7
MISSING = 0.35
BEYOND_NOISE = 5  # Standard deviations of the logarithm of a day's rows
BURST = 2  # Rows that come together, as an order's lines do. A small table's days vary the more for it.
LONGEST_DELAY = 3  # Days
DAYS_BESIDE = 4  # On each side of a stretch, that it is held against
LEAST_DEGREES_OF_FREEDOM = 3


def share_of_usual(rows: np.ndarray, first_day: date, due_from: int | None = None) -> np.ndarray:
    """Each thin day's rows over its usual ones, and 1 for the other days. The last day is never thin.

    The usual rows are the least of those before it, those after it, and those on its day of the week. So
    growth, decay and weekends make no day thin. `due_from` is the day by which the table must have begun.
    """
    shares = np.ones(len(rows))
    filled = np.flatnonzero(rows)
    if len(filled) < 2:
        return shares
    noise = median_abs_deviation(np.diff(np.log(rows[filled])), scale="normal") / np.sqrt(2)
    begun = int(filled[0])
    opening = rows[begun : begun + 2].max()
    begins_abruptly = due_from is not None and opening > THIN * np.median(rows[begun:][:WEEK])
    days = np.arange(len(rows))
    for day in range(min(due_from or 0, begun) if begins_abruptly else begun, len(rows) - 1):
        is_guide = (shares == 1) & (days >= begun) & (days != day) & (abs(days - day) <= 4 * WEEK)
        earlier = rows[is_guide & (days < day)]
        later = rows[is_guide & (days > day)]
        is_alike = is_guide & (days % WEEK == day % WEEK)
        # The later days may hold the rest of a hole, so the earlier ones are the better guide.
        alike = rows[is_alike & (days < day)] if is_alike[:day].any() else rows[is_alike]
        may_be_a_quiet_weekend = not len(alike) and (first_day.weekday() + day) % WEEK >= SATURDAY
        if day == begun or may_be_a_quiet_weekend or not len(later):
            continue
        usual = min([np.quantile(later, 0.75), *(np.median(it) for it in (earlier, alike) if len(it))])
        is_low = rows[day] < usual * min(THIN, np.exp(-BEYOND_NOISE * noise))
        if is_low and pdtr(rows[day] // BURST, THIN * usual / BURST) * len(rows) < policy().alarm_level:
            shares[day] = rows[day] / usual
    return shares


def p_share_fell(own: np.ndarray, other: np.ndarray, start: int, usual: slice, low: slice) -> float:
    """Tests, on one side, whether one series' share of both has fallen."""
    both = (own + other).astype(float)
    totals = np.array([both[usual].sum(), both[low].sum()])
    if not totals.all():
        return 1.0
    shares = np.array([own[usual].sum(), own[low].sum()]) / totals
    is_guide = both > 0
    is_guide[low] = False
    days = np.flatnonzero(is_guide[1:] & is_guide[:-1] & (np.arange(1, len(both)) != start))
    steps = (own[days + 1] / both[days + 1] - own[days] / both[days]) ** 2 / (
        1 / both[days + 1] + 1 / both[days]
    )
    pooled = shares @ totals / totals.sum()
    spread = max(pooled * (1 - pooled), steps.mean() if len(steps) else 0.0)
    statistic = ratio(shares[1] - shares[0], np.sqrt(spread * (1 / totals).sum()), 0.0)
    return float(stdtr(max(len(steps), LEAST_DEGREES_OF_FREEDOM), statistic))


class ShortStretch(NamedTuple):
    """Days on which one arm has fewer rows than the other arm's imply."""

    days: slice
    seen: float
    expected: float
    p_value: float
    has_fallen: bool  # Whether its own rows fell, and the other's did not just rise
    is_stark: bool  # Whether the table ends with under half of the arm's rows


def short_stretches(
    own: np.ndarray, other: np.ndarray, start: int, even: float, period: np.ndarray
) -> Iterator[ShortStretch]:
    """The last few days, whose rows may yet arrive, and each run of days on which half of them are gone.

    The arms' usual ratio is that on the days before, or on the days after if it is less. The stretch must
    also fall short of `even`, the ratio with no effect. So an effect that lasts, or one that fades, leaves no
    arm short. Days are held only against those of the same `period`.
    """
    days = len(own)
    is_halved = (own < even * other / 2) & (np.arange(days) >= start)
    runs = [it for (it,) in find_objects(label(is_halved)[0])]
    last_days = [slice(first, days) for first in range(max(days - LONGEST_DELAY, start), days)]
    for low in (*last_days, *(run for run in runs if run not in last_days)):
        is_last = low.stop == days
        usual = _usual_days(own, other, start, period, low)
        if usual is None:
            continue
        usual_ratio = own[usual].sum() / other[usual].sum()
        expected = other[low] * min(usual_ratio, even)
        if not (own[low] < expected * (1.0 if low in last_days else 0.5)).all():
            continue
        levelled = own.astype(float)  # As if the usual days had the ratio that is expected
        levelled[usual] *= min(even / usual_ratio, 1)
        p_value = max(p_share_fell(it, other, start, usual, low) for it in (own, levelled))
        tests = 2 * LONGEST_DELAY * (1 if low in last_days else days - start)
        fall = own[usual].mean() * len(expected) - own[low].sum()
        yield ShortStretch(
            days=low,
            seen=float(own[low].sum()),
            expected=float(other[low].sum() * usual_ratio),
            p_value=min(p_value * tests, 1.0),
            has_fallen=bool(fall > (expected - own[low]).sum() / 2),
            is_stark=bool(is_last and own[-1] < min(expected[-1] / 2, THIN * own[usual].mean())),
        )


def _usual_days(
    own: np.ndarray, other: np.ndarray, start: int, period: np.ndarray, low: slice
) -> slice | None:
    """The days just before a stretch, or just after it. One that ends sooner than the table must recover."""
    alike = np.flatnonzero(period == period[low.start])
    before = slice(max(low.start - DAYS_BESIDE, start, alike[0]), low.start)
    after = slice(low.stop, min(low.stop + DAYS_BESIDE, alike[-1] + 1))
    beside = [it for it in (before, after) if other[it].any()]
    if low.stop - 1 not in alike or not (low.stop == len(own) or after in beside):
        return None
    return min(beside, key=lambda it: own[it].sum() / other[it].sum(), default=None)


class Strays(NamedTuple):
    """The rows of non-participants since the start that may be an arm's own, under other ids."""

    rows: float
    p_value: float


def strays_at_the_start(non_participants: np.ndarray, steady: np.ndarray, start: int) -> Strays | None:
    """Finds stray ids from a jump in the non-participants' rows, beside the `steady` ones.

    None if no earlier days show one.

    Newcomers make the non-participants' rows grow from day to day. So the jump is the gap between two lines
    at the start: one through the days before it, and one through the first days.
    """
    before = np.flatnonzero(steady[:start])
    first = np.arange(start, min(start + DAYS_BESIDE, len(steady)))
    if len(before) < 2 or not steady[first].all():
        return None
    relative = ratio(non_participants, steady)
    usual = non_participants[before].sum() / steady[before].sum()
    excess = relative[first].mean() - usual

    def at_the_start(days: np.ndarray) -> float:
        return (
            linregress(days + 0.5 - start, relative[days]).intercept if len(days) > 1 else relative[days[0]]
        )

    jump = min(excess, at_the_start(first) - max(at_the_start(before), usual))
    # Non-participants who seem to gain only because the units fell are no strays.
    gained = non_participants[start:].sum() - non_participants[before].mean() * len(steady[start:])
    if jump <= max(excess / 2, 0) or gained <= 0:
        return None
    levelled = non_participants.astype(float)
    # The ends of lines are about twice as uncertain as means, so half of the jump is tested.
    levelled[first] = (usual + jump / 2) * steady[first]
    p_value = p_share_fell(steady, levelled, start, slice(0, start), slice(start, start + DAYS_BESIDE))
    return Strays(float(min(jump * steady[start:].sum(), 2 * gained)), p_value)


def strays_in_step(non_participants: np.ndarray, own: np.ndarray, other: np.ndarray) -> Strays | None:
    """Finds stray ids that keep step with an arm.

    It looks for days on which non-participants gain about as many rows as one arm loses, each beside the
    other arm.
    """
    is_used = other > 0
    gained = non_participants[is_used] / other[is_used]
    if len(gained) < 2 + LEAST_DEGREES_OF_FREEDOM or not np.ptp(gained):
        return None
    line = linregress(gained, own[is_used] / other[is_used])
    if not -2 < line.slope < -0.5:
        return None
    usual = gained[:LONGEST_DELAY].min()
    return Strays(max(float(non_participants.sum() - usual * other.sum()), 0.0), float(line.pvalue))
