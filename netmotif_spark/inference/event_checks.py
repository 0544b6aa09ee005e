"""Checks that an event table is whole, and that the treatment did not change how it was logged."""

from datetime import date, timedelta

import numpy as np
from scipy.special import bdtr, pdtr

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check

WEEK = 7
SHORT_STRETCH = 3  # Days
# The share of the usual volume under which a table is late. Real traffic falls too, so the bar is lower for
# a long stretch, and lower still where no earlier week shows the weekends.
LOW_FOR_DAYS = 0.5
LOW_FOR_LONG = 0.25
LOW_FOR_HOURS = 0.1
LEAST_HOURS = 2
LEAST_REPEATS = 0.001  # The arms' difference, as a share of the events


def shortfall(hourly: np.ndarray, last_day: date) -> str | None:
    """How a table's last days or hours fall short of its usual volume, if they do.

    `hourly` is `[day, hour]`.
    """
    daily = np.trim_zeros(hourly.sum(axis=1), "f")
    stretches = []
    for days in range(1, len(daily)):
        earlier = daily[:-days][-WEEK:]
        seen = int(daily[-days:].sum())
        median = np.median(earlier)
        usual = min(earlier.mean(), median + 2 * np.sqrt(median + 1))  # One busy day does not set the bar.
        if len(earlier) == WEEK:
            usual = min(usual, earlier[:days].mean())  # The same days of the week
        low = (
            LOW_FOR_HOURS if len(earlier) < WEEK else LOW_FOR_DAYS if days <= SHORT_STRETCH else LOW_FOR_LONG
        )
        # The stretch must begin with a low day, and be low to the end.
        if max(daily[-days], daily[-1], seen / days) >= low * usual:
            continue
        by_chance = bdtr(seen, seen + round(usual * len(earlier)), days / (days + len(earlier)))
        if by_chance < policy().alarm_level:
            stretches.append((by_chance, seen / (usual * days), -days, seen, usual * days))
    if stretches:
        *_, negated_days, seen, usual = min(stretches)  # The clearest, and of those the longest
        first = last_day + timedelta(negated_days + 1)
        return f"has {seen:,} events from {first} on, where about {usual:,.0f} are usual"
    from_hour = np.cumsum(hourly[len(hourly) - len(daily) :][-WEEK - 1 :, ::-1], axis=1)[:, ::-1]
    if len(from_hour) > 2:
        for hour in range(25 - LEAST_HOURS):
            seen = from_hour[-1, hour]
            usual = from_hour[:-1, hour].min()
            if seen < LOW_FOR_HOURS * usual and pdtr(seen, usual) < policy().alarm_level / 10:
                return (
                    f"has {seen:,} events from {last_day} {hour:02}:00 on, where at least {usual:,} are usual"
                )
    return None


def late_events(table: str, latest: str, short: str | None) -> Check:
    """A table that is still loading would pass for a quiet day."""
    detail = f"The table {table!r} {short}." if short else f"The events of {table!r} run to {latest}."
    advice = (
        "It seems to be late, so run again once it is complete. If it already is, set "
        f"`events.{table}.assume_complete: true`."
    )
    return check("late_events", not short, None, detail, advice, severity="invalidates", bears_on=("values",))


def repeats_differ(products: np.ndarray) -> tuple[float, np.ndarray]:
    """A p-value, and each arm's share of repeats. `products` is as `EventCounts.repeats`.

    Under no difference, Var(an arm's share) = sum over all users of (repeats - share x events)^2
    / (users x its users x (events per user)^2).
    """
    users, events, repeats = products[:, 0].T
    shares = ratio(repeats, events, 0.0)
    p_values = [1.0]
    for arm in range(1, len(products)):
        both = products[0] + products[arm]
        if min(events[0], events[arm]) and abs(shares[arm] - shares[0]) > LEAST_REPEATS:
            residual = np.array([0, -both[0, 2] / both[0, 1], 1])
            spread = residual @ both @ residual * both[0, 0] / both[0, 1] ** 2
            error = np.sqrt(max(spread, 0) * (1 / users[0] + 1 / users[arm]))
            p_values.append(two_sided(float(ratio(shares[arm] - shares[0], error, np.inf))))
    return min(1.0, min(p_values) * (len(products) - 1)), shares


def repeated_events(table: str, arms: tuple[str, ...], p: float, shares: np.ndarray | None) -> Check:
    detail = f"No arm repeats its events in {table!r} more than another."
    if shares is not None:
        each = ", ".join(f"{share:.1%} in {arm!r}" for arm, share in zip(arms, shares, strict=True))
        detail = f"Of the events in {table!r}, those that repeat another are {each}; p = {p:.2g}."
    advice = (
        "The treatment seems to change how events are logged. "
        f"Name the column that identifies an event as `events.{table}.event_id`, and repeats are removed."
    )
    return check(
        "repeated_events",
        p >= policy().alarm_level,
        p,
        detail,
        advice,
        severity="invalidates",
        bears_on=("values",),
    )


def matching_ids(table: str, strangers: int, is_doubtful: bool) -> Check:
    detail = f"None of the {strangers:,} events in {table!r} is a unit's, though its ids look like theirs."
    advice = f"If they are ids of another kind, name the right column as `events.{table}.id`."
    return check("matching_ids", not is_doubtful, strangers, detail, advice, bears_on=("values",))


def matching_events(table: str, events: int, subset: str) -> Check:
    detail = (
        f"None of the {events:,} events in {table!r} is one {subset}, in the window or the days before it."
    )
    advice = "If there should be some, check the spelling, and the table's own values for case and spaces."
    return check("matching_events", False, events, detail, advice, bears_on=("values",))


def open_windows(still_open: int, users: int, first_close: str) -> Check:
    if still_open < users:
        detail = f"{still_open:,} of {users:,} users are left out, since their window has not closed."
    else:
        detail = f"No user's window has closed yet. The first will close at {first_close}."
    return check("open_windows", still_open < users, still_open, detail, bears_on=("values",))
