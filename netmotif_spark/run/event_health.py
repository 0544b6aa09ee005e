"""Accounts for an event table's rows, and checks that the table can be decided on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inference import event_checks
from netmotif_spark.inputs.event_rows import REPEAT, TIMELESS, EventTable
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.names import data_columns, plain
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import midnight, no_time, time_of
from netmotif_spark.inputs.matching import some_ids, unlike
from netmotif_spark.inputs.user_column import columns_used
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import Grain
from netmotif_spark.metrics.plan import cell_of
from netmotif_spark.metrics.volume import STRANGERS, SUBSETS, UNITS
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric

MANY_STRANGERS = 30  # With so many events of others and none of a unit's, the reader is asked to look.
EVENT_ID_NAMES = ("eventid", "insertid", "messageid", "uuid")
COUNTS_REPEATS = ("sum", "count", "mean")


def account_for_rows(read: TableRead, ledger: Ledger) -> None:
    """Refuses rows that cannot be read, and counts those that no metric takes."""
    events = read.events
    tally = read.tally
    table = events.table
    source = events.source
    plan = events.plan

    def record(kind: str, count: int, fate: str) -> None:
        ledger.record(f"events:{events.name}:{kind}", int(count), f"event(s) of {events.name!r} {fate}")

    ledger.notes += table.notes
    ledger.notes.append(
        columns_used(table, {"user": events.user.name, "other user": source.other, "time": source.time})
    )
    if tally.troubled:
        ledger.notes += report_faults(events.rows, table.label)
        if (unreadable := events.rows.agg(F.min("unreadable")).collect()[0][0]) is not None:
            raise no_time(table, source.time, unreadable)
    grain = read.grain
    if grain is not Grain.EXACT:
        span = "hour" if grain is Grain.HOUR else "day"
        ledger.notes.append(
            f"{table.label}: events are timed {grain.value}, so all in the {span} of an exposure count."
        )
    taken = int(read.counts.taken)
    strangers = tally.volume.counts[STRANGERS, plan.first_needed - plan.calendar.first :].sum()
    ledger.counts[f"events:{events.name}"] = taken
    record("no_time", tally.fates[TIMELESS], "have no time, and were left out")
    record("outside_experiment", strangers, "in the window are of users outside the experiment")
    if source.event_id:
        record("repeats", tally.fates[REPEAT], "repeat an earlier one's `event_id`, and were removed")
    record(
        "outside_window",
        events.total - tally.fates[[TIMELESS, REPEAT]].sum() - strangers - taken,
        "are outside the window",
    )
    for cell, empty in zip(plan.cells, read.counts.empty, strict=True):
        if cell.kind == "number":
            record(
                f"empty:{cell.column}",
                empty,
                f"have an empty {cell.column!r}, and add nothing to its metrics",
            )


def table_findings(read: TableRead, spec: Spec, ledger: Ledger) -> Iterator[Finding]:
    """Each is for the metrics that are made of the table."""
    events = read.events
    own = {metric.name: metric for metric in spec.event_metrics if metric.events == events.name}
    of_table = list(_matching(read))
    late = None if events.source.assume_complete else _lateness(read)
    repeats = None if events.source.event_id else _repeats(read, spec.units.arms)
    windows = {}
    users = events.user.population.layout.units
    for at, aggregate in enumerate(events.plan.aggregates):
        if aggregate.period.window:
            still_open = int(read.counts.open_windows[at])
            first_close = events.plan.calendar.shown(-int(read.counts.negated_first_close[at]))
            windows[aggregate.name] = event_checks.open_windows(still_open, users, first_close)
            note = f"user(s) are left out of {aggregate.name!r}, since their window has not closed"
            ledger.record(f"open_windows:{aggregate.name}", still_open, note)
    for metric in spec.metrics:
        parts = [own[part] for part in metric.parts if part in own]
        checks = [*of_table, *(windows[part.name] for part in parts if part.name in windows)] if parts else []
        checks += _never_matched(parts, read)
        if parts and late:
            checks.append(_lateness_of(parts, read) if late.passed else late)
        if repeats and any(part.aggregation in COUNTS_REPEATS for part in parts):
            checks.append(repeats)
        yield from (replace(check, metric=metric.name) for check in checks)


def _strangers(read: TableRead, days: int | None = None) -> tuple[list[str], list[str], list[str]]:
    """Some ids of events that are no unit's, those of them that are of another form, and some units' ids."""
    rows = read.events.rows.where(F.col("key").isNull())
    calendar = read.events.plan.calendar
    if days:
        rows = rows.where(F.col("time") >= midnight(calendar.date_of(calendar.after - days)))
    strangers = some_ids(rows)
    units = some_ids(read.events.user.population.frame)
    return strangers, unlike(strangers, units), units


def _matching(read: TableRead) -> Iterator[Check]:
    counts = read.tally.volume.counts
    events = read.events
    count = int(counts[STRANGERS].sum())
    if counts[UNITS].any() or not count:
        return
    strangers, odd, units = _strangers(read)
    if 2 * len(odd) >= len(strangers):
        raise InputError(
            f"{events.table.label}: none of its {count:,} events in the window is a unit's. Its ids look "
            f"like {examples(sorted(odd)) or 'nothing at all'}, and the units' like "
            f"{examples(sorted(units))}. "
            f"Write them the same way, or name the column with `events.{events.name}.id`."
        )
    yield event_checks.matching_ids(events.name, count, count >= MANY_STRANGERS)


def _lateness(read: TableRead) -> Check:
    volume = read.tally.volume
    calendar = read.events.plan.calendar
    counts = volume.counts
    last_day = calendar.date_of(calendar.after - 1)
    if not counts.any():
        return _long_silence(read.events)
    latest = calendar.shown(int(volume.latest))
    short = event_checks.shortfall(counts[STRANGERS] + counts[UNITS], last_day)
    if not short and (of_units := event_checks.shortfall(counts[UNITS], last_day)):
        # The units may just have gone quiet, unless their events now bear ids of another form.
        before = counts[STRANGERS, :-1].sum(axis=1).min()
        now = counts[STRANGERS, -1].sum()
        if now > 2 * before and (odd := _strangers(read, days=1)[1]):
            short = f"{of_units}, of the units. Its newest ids look like {examples(sorted(odd))}"
    return event_checks.late_events(read.events.name, latest, short)


def _subsets_of(parts: list[Metric], plan: EventPlan) -> list[int]:
    """Their places in `plan.subsets`."""
    filters = [plan.filters.index(it.where) for it in parts if it.where]
    cells = [len(plan.filters) + plan.cells.index(cell) for cell in map(cell_of, parts) if cell]
    return [*filters, *cells]


def _never_matched(parts: list[Metric], read: TableRead) -> list[Check]:
    """A misspelt value in a `where` would pass for a guardrail that no one hit."""
    plan = read.events.plan
    counts = read.tally.volume.counts
    events = int(counts[[STRANGERS, UNITS]].sum())
    unmet = [plan.subsets[at] for at in _subsets_of(parts, plan) if not counts[SUBSETS + at].any()]
    return [event_checks.matching_events(read.events.name, events, unmet[0])] if events and unmet else []


def _lateness_of(parts: list[Metric], read: TableRead) -> Check:
    """One kind of event, or one column, may stall in a table that is otherwise whole."""
    plan = read.events.plan
    volume = read.tally.volume
    own = _subsets_of(parts, plan)
    last_day = plan.calendar.date_of(plan.calendar.after - 1)
    shortfalls = (
        (plan.subsets[at], event_checks.shortfall(volume.counts[SUBSETS + at], last_day)) for at in own
    )
    short = next((f"{short}, {subset}" for subset, short in shortfalls if short), None)
    latest = plan.calendar.shown(int(volume.latest)) if volume.counts.any() else "before the window"
    return event_checks.late_events(read.events.name, latest, short)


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
        return event_checks.late_events(
            events.name, "", f"has no event up to {calendar.date_of(calendar.after - 1)}"
        )
    # If events came at a steady rate, this is the chance that all but the first fell before the last of them.
    by_chance = (((last - first).days + 1) / (calendar.date_of(calendar.after) - first).days) ** (count - 1)
    return event_checks.late_events(
        events.name, str(last), f"has no event since {last}" if by_chance < policy().alarm_level else None
    )


def _repeats(read: TableRead, arms: tuple[str, ...]) -> Check:
    """Events at one user's same instant raise the question. Only then are the table's other columns read."""
    name = read.events.name
    p, _ = event_checks.repeats_differ(read.counts.repeats)
    if p >= policy().alarm_level:
        return event_checks.repeated_events(name, arms, p, None)
    p, shares = event_checks.repeats_differ(_exact_repeats(read.events, len(arms)))
    # In a table that is timed coarsely, equal rows are natural, and a busier arm has more of them.
    if read.grain is not Grain.EXACT and shares.min() > shares.max() / 10:
        return event_checks.repeated_events(name, arms, 1.0, None)
    return event_checks.repeated_events(name, arms, p, shares)


def _exact_repeats(events: EventTable, arms: int) -> np.ndarray:
    """As `EventCounts.repeats`, for rows that agree in an event's id, or else in every column."""
    table = events.table
    calendar = events.plan.calendar
    names = data_columns(table.columns)
    whole_row = F.xxhash64(*(table.cell_hash(at) for at, name in enumerate(table.columns) if name in names))
    ids = [
        F.when(table.text(name).isNotNull(), F.xxhash64(table.text(name)))
        for name in names
        if plain(name) in EVENT_ID_NAMES
    ]
    time = time_of(table, events.source.time)
    in_window = (time >= midnight(calendar.start)) & (time < midnight(calendar.date_of(calendar.after)))
    rows = table.frame.where(in_window).select(
        events.user.cell.alias("id"), F.coalesce(*ids[:1], whole_row).alias("row")
    )
    by_user = (
        events.user.matched(rows, "id", "key")
        .dropna()
        .groupBy("key")
        .agg(F.count("*").alias("events"), (F.count("*") - F.count_distinct("row")).alias("repeats"))
    )
    users = events.user.population.frame.select("key", "arm").join(by_user, "key", "left").fillna(0)
    columns = [F.lit(1.0), F.col("events").cast("double"), F.col("repeats").cast("double")]
    products = np.zeros((arms, 3, 3))
    for arm, *sums in users.groupBy("arm").agg(*(F.sum(a * b) for a in columns for b in columns)).collect():
        products[arm] = np.reshape(sums, (3, 3))
    return products
