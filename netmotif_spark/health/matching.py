"""Whether an event table's ids meet the units', and its rows meet each metric's filter."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inference.checks import check
from netmotif_spark.inputs.bipartite.side_names import spec_for_an_audience
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.filters import with_matches
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.files.times import midnight
from netmotif_spark.inputs.id_forms import some_ids, unlike
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.plan import cell_of
from netmotif_spark.metrics.volume import NON_PARTICIPANTS, SUBSETS, UNITS
from netmotif_spark.results.records import Check
from netmotif_spark.spec.metrics import Metric

MANY_NON_PARTICIPANTS = 30  # With so many events of others and none of a unit's, the reader is asked to look.


def non_participants_of(read: TableRead, days: int | None = None) -> tuple[list[str], list[str], list[str]]:
    """Some ids of events that are no unit's, those of them that are of another form, and some units' ids."""
    rows = read.events.rows.where(F.col("key").isNull())
    calendar = read.events.plan.calendar
    if days:
        rows = rows.where(F.col("time") >= midnight(calendar.date_of(calendar.after - days)))
    non_participants = some_ids(rows)
    units = read.events.user.population.id_form.sample
    return non_participants, unlike(non_participants, units), units


def matching(read: TableRead) -> Iterator[Check]:
    """Fails a check if no event is a unit's. Ids of another form are refused."""
    counts = read.tally.volume.counts
    events = read.events
    count = int(counts[NON_PARTICIPANTS].sum())
    if counts[UNITS].any() or not count:
        return
    non_participants, odd, units = non_participants_of(read)
    source = events.source
    has_arms = len(events.user.population.layout.arms) > 1
    if has_arms and source.other and not events.rows.where("other_key IS NOT NULL").isEmpty():
        raise InputError(
            f"{events.table.label}: no {events.user.name!r} in the window is a unit, but its "
            f"{source.other!r} names them. {spec_for_an_audience(events.user.name, source.other)}"
        )
    if 2 * len(odd) >= len(non_participants):
        raise InputError(
            f"{events.table.label}: none of its {count:,} events in the window is a unit's. Its ids look "
            f"like {examples(sorted(odd)) or 'nothing at all'}, and the units' like "
            f"{examples(sorted(units))}. "
            f"Write them the same way, or name the column with `events.{events.name}.id`."
        )
    yield _matching_ids(events.name, count, count >= MANY_NON_PARTICIPANTS and not source.assume_complete)


def subsets_of(parts: list[Metric], plan: EventPlan) -> list[int]:
    """Gives the places of some metrics' parts in `plan.subsets`."""
    filters = [plan.filters.index(part.where) for part in parts if part.where]
    cells = [len(plan.filters) + plan.cells.index(cell) for cell in map(cell_of, parts) if cell]
    return [*filters, *cells]


def never_matched(parts: list[Metric], read: TableRead) -> list[Check]:
    """A misspelt value in a `where` would pass for a guardrail that no one hit."""
    plan = read.events.plan
    counts = read.tally.volume.counts
    events = int(counts[[NON_PARTICIPANTS, UNITS]].sum())
    if read.events.source.assume_complete or not events:
        return []
    unmet = (at for at in subsets_of(parts, plan) if not counts[SUBSETS + at].any())
    never = next((at for at in unmet if not _was_ever_met(read.events, at)), None)
    return [] if never is None else [_matching_events(read.events.name, events, plan.subsets[never])]


def _was_ever_met(events: EventTable, subset: int) -> bool:
    """A filter that some older row passes is spelt rightly."""
    if subset >= len(events.plan.filters):
        return False
    rows = with_matches(events.table, events.table.frame, {"passes": events.plan.filters[subset]})
    return not rows.where("passes").isEmpty()


def _matching_ids(table: str, non_participants: int, is_doubtful: bool) -> Check:
    """Fails if a table's events match no unit's id, as when its `id` names the wrong column."""
    detail = (
        f"None of the {non_participants:,} events in {table!r} is a unit's, though its ids look like theirs."
    )
    advice = f"If they are ids of another kind, name the right column as `events.{table}.id`. {_if_so(table)}"
    return check(
        "matching_ids",
        not is_doubtful,
        non_participants,
        detail,
        advice,
        severity="blocks",
        bears_on=("values",),
    )


def _matching_events(table: str, events: int, subset: str) -> Check:
    """Fails if no event at all counts towards a metric, as when its filter is misspelt."""
    detail = (
        f"None of the {events:,} events in {table!r} is one {subset}, in the window or the days before it."
    )
    advice = f"Check the spelling, and the table's own values for case and spaces. {_if_so(table)}"
    return check("matching_events", False, events, detail, advice, severity="blocks", bears_on=("values",))


def _if_so(table: str) -> str:
    return f"If there truly are none, set `events.{table}.assume_complete: true`."


def refuse_lists_in_a_cell(events: EventTable) -> None:
    """A cell such as `12;57` would pass for one user outside the experiment."""
    listed = events.rows.where(F.col("several_users").isNotNull())
    if count := listed.count():
        raise InputError(
            f"{events.table.label}: {count:,} row(s) name several users in one cell, such as "
            f"{some_values(listed, F.col('several_users'))}. Give a row for each, or a list: an array in "
            "Parquet or Delta, and [12, 57] in JSON or CSV."
        )
