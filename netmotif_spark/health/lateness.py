"""Whether an event table is whole. One that is still loading would pass for a quiet day."""

from datetime import date, timedelta

import numpy as np
from pyspark.sql import functions as F
from scipy.special import bdtr, pdtr

from netmotif_spark.common.errors import examples
from netmotif_spark.health.matching import non_participants_of, subsets_of
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.health.short_days import if_complete, missing_days
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.daily_rows import WEEK
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.times import midnight, time_of
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.plan import cell_of
from netmotif_spark.metrics.volume import NON_PARTICIPANTS, SUBSETS, UNITS
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check
from netmotif_spark.spec.metrics import Metric

SHORT_STRETCH = 3  # Days
# The share of the usual volume under which a table is late. Real traffic falls too, so the bar is lower for
# a long stretch, and lower still where no earlier week shows the weekends.
LOW_FOR_DAYS = 0.5
LOW_FOR_LONG = 0.25
LOW_FOR_HOURS = 0.1
LEAST_HOURS = 2


def lateness(read: TableRead) -> Check:
    """Checks an event table as a whole for days that are missing or thin."""
    volume = read.tally.volume
    calendar = read.events.plan.calendar
    counts = volume.counts
    last_day = calendar.date_of(calendar.after - 1)
    if not counts.any():
        return _long_silence(read.events)
    latest = calendar.shown(int(volume.latest))
    short = shortfall(counts[NON_PARTICIPANTS] + counts[UNITS], last_day)
    if not short and (of_units := shortfall(counts[UNITS], last_day)):
        # The units may just have gone quiet, unless their events now bear ids of another form.
        before = counts[NON_PARTICIPANTS, :-1].sum(axis=1).min()
        now = counts[NON_PARTICIPANTS, -1].sum()
        if now > 2 * before and (odd := non_participants_of(read, days=1)[1]):
            short = f"{of_units}, of the units. Its newest ids look like {examples(sorted(odd))}"
    return _late_events(read.events.name, latest, short or missing_days(RowTable(read, EventKind())))


def lateness_of_parts(parts: list[Metric], read: TableRead) -> Check:
    """One kind of event, or one column, may stall in a table that is otherwise whole."""
    plan = read.events.plan
    volume = read.tally.volume
    own = subsets_of(parts, plan)
    last_day = plan.calendar.date_of(plan.calendar.after - 1)
    shortfalls = ((plan.subsets[at], shortfall(volume.counts[SUBSETS + at], last_day)) for at in own)
    kinds = (EventKind(part.where, cell_of(part)) for part in parts)
    holes = (
        (plan.subsets[at], missing_days(RowTable(read, kind)))
        for kind in kinds
        if (at := plan.subset_of(kind)) is not None
    )
    short = next((f"{short}, {subset}" for subset, short in (*shortfalls, *holes) if short), None)
    latest = plan.calendar.shown(int(volume.latest)) if volume.counts.any() else "before the window"
    return _late_events(read.events.name, latest, short)


def _long_silence(events: EventTable) -> Check:
    """For a table with no event in the days that were read.

    It is late, unless its events were always so rare.
    """
    calendar = events.plan.calendar
    time = time_of(events.table, events.source.time)
    earlier = events.table.frame.where(time < midnight(calendar.date_of(calendar.first)))
    day = F.to_date(time)
    count, first, last = earlier.agg(F.count("*"), F.min(day), F.max(day)).collect()[0]
    if not count:
        return _late_events(events.name, "", f"has no event up to {calendar.date_of(calendar.after - 1)}")
    # If events came at a steady rate, this is the probability that all but the first fell before the last of
    # them.
    is_weighted = (((last - first).days + 1) / (calendar.date_of(calendar.after) - first).days) ** (count - 1)
    return _late_events(
        events.name, str(last), f"has no event since {last}" if is_weighted < policy().alarm_level else None
    )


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
        is_weighted = bdtr(seen, seen + round(usual * len(earlier)), days / (days + len(earlier)))
        if is_weighted < policy().alarm_level:
            stretches.append((is_weighted, seen / (usual * days), -days, seen, usual * days))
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


def _late_events(table: str, latest: str, short: str | None) -> Check:
    """Fails if an event table lacks days, or has far fewer rows on some than is usual."""
    detail = f"The table {table!r} {short}." if short else f"The events of {table!r} run to {latest}."
    advice = f"Events seem to be late or lost, so run again once they are loaded. {if_complete(table)}"
    return check("late_events", not short, None, detail, advice, severity="invalidates", bears_on=("values",))
