"""Accounts for an event table's rows, and gathers the checks of whether it can be decided on."""

from collections.abc import Iterator
from dataclasses import replace

from pyspark.sql import functions as F

from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.health.lateness import lateness, lateness_of_parts
from netmotif_spark.health.matching import matching, never_matched, refuse_lists_in_a_cell
from netmotif_spark.health.repeats import conflicts
from netmotif_spark.inference.checks import check
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import no_time
from netmotif_spark.inputs.user_column import columns_used
from netmotif_spark.metrics.calendar import DAY, step_in_words
from netmotif_spark.metrics.volume import CONFLICT, NON_PARTICIPANTS, REPEAT, TIMELESS
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.spec.experiment import Spec


def account_for_rows(read: TableRead, ledger: Ledger) -> None:
    """Refuses rows that cannot be read, and counts those that no metric takes."""
    events = read.events
    tally = read.tally
    table = events.table
    source = events.source
    plan = events.plan
    asked = events.user.population.asked

    def record(kind: str, count: int, fate: str) -> None:
        ledger.record(f"events:{events.name}:{kind}", int(count), f"event(s) of {events.name!r} {fate}")

    ledger.notes += table.notes
    other = events.other.population.asked.subject("other user") if events.other else "other user is"
    used = {asked.subject(): events.user.name, other: source.other, "time is": source.time}
    ledger.notes.append(columns_used(table, used))
    refuse_unreadable_rows(read, ledger)
    if read.grain.is_coarse:
        step = step_in_words(read.grain.length / DAY)
        in_utc = ", at midnight in UTC" if read.grain.holds_utc_days else ""
        ledger.notes.append(
            f"{table.label}: events are timed by the {step}{in_utc}, so all in the {step} of an exposure "
            "count."
        )
    taken = int(read.counts.taken)
    repeated = tally.fates[[REPEAT, CONFLICT]].sum()
    non_participants = tally.volume.counts[NON_PARTICIPANTS, plan.first_needed - plan.calendar.first :].sum()
    ledger.counts[f"events:{events.name}"] = taken
    record("no_time", tally.fates[TIMELESS], "have no time, and were left out")
    record(
        "outside_experiment", non_participants, f"in the window are of {asked.plural} outside the experiment"
    )
    if source.event_id:
        record("repeats", repeated, "repeat an earlier one's `event_id`, and were removed")
    record(
        "outside_window",
        events.total - tally.fates[TIMELESS] - repeated - non_participants - taken,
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
    of_table = list(matching(read))
    late = None if events.source.assume_complete else lateness(read)
    if events.source.event_id:
        of_table.append(conflicts(read))
    windows = {}
    users = events.user.population.layout.units
    for at, aggregate in enumerate(events.plan.aggregates):
        if aggregate.period.window:
            still_open = int(read.counts.open_windows[at])
            first_close = events.plan.calendar.shown(-int(read.counts.negated_first_close[at]))
            windows[aggregate.name] = _open_windows(still_open, users, first_close)
            counted = events.user.population.asked.noun or "user(s)"
            note = f"{counted} are left out of {aggregate.name!r}, since their window has not closed"
            ledger.record(f"open_windows:{aggregate.name}", still_open, note)
    for metric in spec.metrics:
        parts = [own[part] for part in metric.parts if part in own]
        checks = [*of_table, *(windows[part.name] for part in parts if part.name in windows)] if parts else []
        checks += never_matched(parts, read)
        if parts and late:
            checks.append(lateness_of_parts(parts, read) if late.passed else late)
        yield from (replace(check, metric=metric.name) for check in checks)


def _open_windows(still_open: int, users: int, first_close: str) -> Check:
    """Fails if no user's window has closed, so that the metric has no result yet."""
    if still_open < users:
        detail = f"{still_open:,} of {users:,} users are left out, since their window has not closed."
    else:
        detail = f"No user's window has closed yet. The first will close at {first_close}."
    return check("open_windows", still_open < users, still_open, detail, bears_on=("values",))


def refuse_unreadable_rows(read: TableRead, ledger: Ledger) -> None:
    """A faulty line, a time that cannot be read, or several users in one cell."""
    events = read.events
    if read.tally.troubled:
        ledger.notes += report_faults(events.rows, events.table.label)
        if (unreadable := events.rows.agg(F.min("unreadable")).collect()[0][0]) is not None:
            raise no_time(events.table, events.source.time, unreadable)
        refuse_lists_in_a_cell(events)
