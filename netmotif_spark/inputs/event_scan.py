"""Reads an event table's rows in the days of a run, and matches them with the users."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import raise_all
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.partitions import as_array
from netmotif_spark.engine.sharing import CannotShare
from netmotif_spark.inputs.bipartite.side_columns import shared_id_column, unit_column
from netmotif_spark.inputs.columns import event_columns
from netmotif_spark.inputs.event_rows import EventTable, arrays_named, plain_columns_of
from netmotif_spark.inputs.files.filters import with_fields_of, with_matches
from netmotif_spark.inputs.files.names import missing_columns
from netmotif_spark.inputs.files.nested import with_a_row_per_user, with_fields
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import is_unreadable, midnight, time_of, within
from netmotif_spark.inputs.matching import IdColumn
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.user_column import events_user
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import DAY
from netmotif_spark.metrics.plan import Cell
from netmotif_spark.metrics.scanned import DOUBTFUL_CELL, FAULTY_LINE, SOUND, UNDECIDED, ScannedRows
from netmotif_spark.metrics.volume import CONFLICT, OF_UNIT, REPEAT, TIMELESS
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.metrics import Metric

FATES_IN_A_STATE = 8  # A row's fate and its trouble share a byte.
COUNTED_ABOVE = 100_000_000  # Rows. The window may hold few of a larger table's, so they are counted first.


def as_scanned_rows(batch: pa.Table) -> ScannedRows:
    """Makes a record of arrays from some rows of a `Scan`'s `plain`."""
    state = as_array(batch["state"])
    return ScannedRows(
        key=as_array(batch["key"]),
        time=as_array(batch["time"]),
        cells=arrays_named(batch, "cell"),
        outcomes=arrays_named(batch, "outcomes"),
        fate=state & (FATES_IN_A_STATE - 1),
        trouble=state // FATES_IN_A_STATE,
        event=as_array(batch["event"]) if "event" in batch.column_names else None,
    )


@dataclass(frozen=True)
class OpenedEvents:
    """An event table with the columns that a plan needs, before any row is read."""

    name: str
    source: Events
    metrics: list[Metric]
    plan: EventPlan
    table: Table
    user: IdColumn
    other: IdColumn | None
    second_id: tuple[str, str] | None  # This table's column, and the units' that holds the same ids
    units_of_cells: dict[int, str]

    @property
    def days(self) -> Days:
        return _days_of(self.plan)

    @cached_property
    def numbers(self) -> dict[Cell, NumberColumn]:
        cells = enumerate(self.plan.cells)
        return {
            it: NumberColumn(self.table, it.column, f"cell{at}") for at, it in cells if it.kind == "number"
        }

    def with_rows(self, rows: DataFrame, total: int, size: int) -> EventTable:
        """The table as it has been read."""
        return EventTable(
            name=self.name,
            source=self.source,
            table=self.table,
            user=self.user,
            plan=self.plan,
            rows=rows,
            total=total,
            size=size,
            other=self.other,
            second_id=self.second_id and self.second_id[1],
            units_of_cells=self.units_of_cells,
        )


class Scan(NamedTuple):
    """One reading of a table, for one experiment or for several."""

    events: EventTable
    plain: DataFrame  # What `as_scanned_rows` reads
    totals: list[int]  # The rows of the whole table that each of its `wheres` keeps


def _days_of(plan: EventPlan) -> Days:
    calendar = plan.calendar
    return Days(calendar.date_of(calendar.first), calendar.date_of(calendar.after))


def open_events(
    job: Job,
    name: str,
    source: Events,
    metrics: list[Metric],
    plan: EventPlan,
    population: Population,
    others: Population | None = None,
) -> OpenedEvents:
    """`others` are those whom an event's `other` names, if they are not the population itself."""
    table = open_table(job.root.spark, source, event_columns(source, metrics), days=_days_of(plan))
    user_name = events_user(table, source.id, population.id_name)
    ids = [user_name, source.other]
    second_id = shared_id_column(table, population.table, ids)
    units_of_cells = {} if source.assume_one_unit else _units_of_cells(table, plan, ids)
    table = with_fields_of(table, plan.filters)
    table = with_fields(table, [*units_of_cells.values(), *(second_id or ())[:1]])
    if not source.id:
        raise_all(missing_columns([user_name], table.columns), table.label)
        table = with_a_row_per_user(table, [user_name])
        table.require([user_name])
    user = IdColumn(table, user_name, population)
    other = IdColumn(table, source.other, others or population) if source.other else None
    return OpenedEvents(name, source, metrics, plan, table, user, other, second_id, units_of_cells)


def read_events(
    job: Job,
    name: str,
    source: Events,
    plan: EventPlan,
    population: Population,
    others: Population | None = None,
) -> EventTable:
    """Reads a table that gives no metric."""
    return scan_events(job, open_events(job, name, source, [], plan, population, others)).events


def scan_events(job: Job, opened: OpenedEvents, wheres: Sequence[str] = ()) -> Scan:
    """Rows that will be needed twice are kept in the scratch folder.

    If the users are pooled, each experiment has yet to find its own repeats and its own second users.
    `wheres` are then their filters of the table, whose outcomes follow those of the plan's.
    """
    table = opened.table
    is_pooled = opened.user.pooled is not None
    flags = {f"match{at}": where for at, where in enumerate(wheres, len(opened.plan.filters))}

    def flagged(frame: DataFrame) -> DataFrame:
        return with_matches(table, frame, flags)

    counts = [F.count("*"), *(F.count_if(F.col(flag) | F.col("fault").isNotNull()) for flag in flags)]
    counts = [count.alias(f"rows{at}") for at, count in enumerate(counts)]
    # Counting before the filter would keep it from the scan. Text is scanned whole anyway.
    frame = flagged(table.frame if table.near_window is None else table.near_window)
    counted, everything = engine_of(job.root.spark).observed(frame, *counts)
    frame = counted if table.from_text else frame
    frame = frame.where(within(table, opened.source.time, *opened.days) | F.col("fault").isNotNull())
    written = _as_written(opened, frame, len(wheres))
    matched = _matched(written, opened.user, opened.other)
    rows = matched if is_pooled else with_fates(written, opened)

    has_text_numbers = any(number.is_text for number in opened.numbers.values())
    size = None
    if table.from_text or has_text_numbers or opened.other:
        rows, stored = job.scratch.materialize_counting(rows, rows=F.count("*"))
        matched = rows
        size = stored["rows"]
    # Spark drops a stage that turns out empty, and its count with it.
    found = everything() if table.from_text and size else flagged(table.frame).agg(*counts).collect()[0]
    total, *totals = (found[f"rows{at}"] for at in range(len(counts)))
    if size is None:
        size = total if total < COUNTED_ABOVE else frame.count()
    if parsed := _parsed(opened, _profile(rows, opened) if has_text_numbers else {}):
        rows = rows.withColumns(parsed)
        matched = matched.withColumns(parsed)
    return Scan(opened.with_rows(rows, total, size), _plain(opened, matched, len(wheres)), totals)


def _as_written(opened: OpenedEvents, frame: DataFrame, wheres: int) -> DataFrame:
    """The cells that the plan needs, from a frame of the table's."""
    table = opened.table
    source = opened.source
    plan = opened.plan
    frame = with_matches(table, frame, plan.match_columns)
    filters = range(len(plan.filters) + wheres)
    users = [opened.user.cell.alias("id"), *([opened.other.cell.alias("other_id")] if opened.other else [])]
    cells = (_read_cell(table, cell, at, opened.numbers) for at, cell in enumerate(plan.cells))
    rows = frame.select(
        *users,
        time_of(table, source.time).alias("time"),
        F.when(is_unreadable(table, source.time), table.text(source.time)).alias("unreadable"),
        *chain.from_iterable(cells),
        *(F.coalesce(f"match{at}", F.lit(False)).alias(f"match{at}") for at in filters),
        *(
            F.coalesce(F.col(f"match{at}").cast("int"), F.lit(UNDECIDED)).alias(f"outcome{at}")
            for at in filters
        ),
        *(table.identifier(column).alias(f"event_id{at}") for at, column in enumerate(source.event_id)),
        *([table.identifier(opened.second_id[0]).alias("second_id")] if opened.second_id else []),
        *(F.upper(table.text(column)).alias(f"unit{at}") for at, column in opened.units_of_cells.items()),
        *table.faults(opened.user.name, *filter(None, [source.other]), *source.event_id),
    )
    if not source.event_id:
        return rows
    ids = [f"event_id{at}" for at in range(len(source.event_id))]
    # A hash passes over a null, so each part comes with whether it is one.
    parts = (part for name in (*rows.columns[: len(users)], *ids) for part in (F.isnull(name), name))
    return rows.withColumn(
        "event", F.when(F.coalesce(*ids).isNotNull(), F.xxhash64(*parts)).otherwise(0)
    ).drop(*ids)


def _plain(opened: OpenedEvents, matched: DataFrame, wheres: int) -> DataFrame:
    fate = F.when(F.col("time").isNull(), TIMELESS)
    if opened.user.pooled is None:  # A unit's id need not be looked at.
        fate = fate.when(F.col("key").isNotNull(), OF_UNIT)
    fate = fate.otherwise(opened.user.unmatched_fate("id"))
    is_doubtful = F.coalesce("unreadable", "several_users").isNotNull()
    trouble = (
        F.when(F.col("fault").isNotNull(), FAULTY_LINE).when(is_doubtful, DOUBTFUL_CELL).otherwise(SOUND)
    )
    return matched.select(
        *plain_columns_of(len(opened.plan.cells), len(opened.plan.filters) + wheres),
        (fate + FATES_IN_A_STATE * trouble).cast("byte").alias("state"),
        *["event"] * bool(opened.source.event_id),
    )


def _parsed(opened: OpenedEvents, profile: dict[str, Any]) -> dict[str, Column]:
    """Each cell of numbers as a double, which is NaN where it is empty."""
    numbers = opened.numbers.values()
    if opened.user.pooled and not all(number.is_plain_in_any_part(profile) for number in numbers):
        raise CannotShare
    return {number.cell: F.coalesce(number.parsed(profile), F.lit(float("nan"))) for number in numbers}


def _units_of_cells(table: Table, plan: EventPlan, ids: list[str | None]) -> dict[int, str]:
    summed = {
        aggregate.cell
        for aggregate in plan.aggregates
        if aggregate.cell and aggregate.how in ("sum", "mean", "max")
    }
    found = {at: unit_column(table, cell.column, ids) for at, cell in enumerate(plan.cells) if cell in summed}
    return {at: name for at, name in found.items() if name}


def _matched(rows: DataFrame, user: IdColumn, other: IdColumn | None) -> DataFrame:
    """With the users' keys, and any cell that lists several."""
    rows = user.matched(rows, "id", "key")
    no_key = F.lit(None).cast("long")  # A pooled user's id is no unit's in some experiments.
    several_users = user.several_users("id", no_key if user.pooled else F.col("key"))
    if other:
        rows = rows if user.pooled else other.matched(rows, "other_id", "other_key", "other_unreached")
        other_key = no_key if user.pooled else F.col("other_key")
        several_users = F.coalesce(several_users, other.several_users("other_id", other_key))
    return rows.withColumn("several_users", several_users)


def with_fates(written: DataFrame, opened: OpenedEvents) -> DataFrame:
    """Makes an `EventTable`'s rows. `EventReader.fates` gives the same fates in array code."""
    rows = _matched(_with_repeats(written, opened.plan), opened.user, opened.other)
    fate = (
        F.when(F.col("time").isNull(), TIMELESS)
        .when(F.col("differs_in").isNotNull(), CONFLICT)
        .when(F.col("is_repeat"), REPEAT)
        .when(F.col("key").isNull(), opened.user.unmatched_fate("id"))
        .otherwise(OF_UNIT)
    )
    return rows.withColumn("fate", fate.cast("byte"))


def _read_cell(table: Table, cell: Cell, at: int, numbers: dict[Cell, NumberColumn]) -> list[Column]:
    if cell.kind == "number":
        return numbers[cell].columns()
    value = table.comparable(cell.column)
    if cell.kind == "filled":
        return [value.isNotNull().alias(f"cell{at}")]
    return [F.when(value.isNotNull(), F.xxhash64(value)).otherwise(0).alias(f"cell{at}")]


def _with_repeats(rows: DataFrame, plan: EventPlan) -> DataFrame:
    """Of the rows with one `event_id` and the same users, the earliest counts. A row with no id repeats none.

    `differs_in` names what a later row differs in, if anything that is used. It may then be another event.
    """
    if "event" not in rows.columns:
        return rows.withColumns({"is_repeat": F.lit(False), "differs_in": F.lit(None).cast("string")})
    cells = [F.col(f"cell{at}") for at in range(len(plan.cells))]
    content = [
        it.try_cast("double") if cell.kind == "number" else it
        for it, cell in zip(cells, plan.cells, strict=True)
    ]
    content += [F.col(name) for name in plan.match_columns]
    order = *(it.asc_nulls_last() for it in (F.col("time"), *content)), F.xxhash64(*rows.columns)
    # Rows with no `event_id` are spread by their time, or a busy user's would all meet in one task.
    one_event = Window.partitionBy("id", "event", F.when(F.col("event") == 0, F.col("time"))).orderBy(*order)
    is_repeat = (F.row_number().over(one_event) > 1) & (F.col("event") != 0)

    def differs(cell: Column) -> Column:
        return ~cell.eqNullSafe(F.first(cell).over(one_event))

    differences = []
    for at, cell in enumerate(plan.cells):
        value = F.col(f"cell{at}")
        if cell.kind == "number":  # As text, 10 and 10.0 are one number.
            value = F.coalesce(value.try_cast("double").cast("string"), value.cast("string"))
        differences.append(F.when(differs(value), repr(cell.column)))
    for at, where in enumerate(plan.filters):
        differences.append(F.when(differs(F.col(f"match{at}")), f"whether {where}"))
    delay = F.unix_micros("time") - F.first(F.unix_micros("time")).over(one_event)
    differences.append(F.when(delay > DAY, "their times, by over a day"))
    differs_in = F.when(is_repeat, F.coalesce(*differences))
    return rows.withColumns({"is_repeat": is_repeat, "differs_in": differs_in})


def _profile(rows: DataFrame, opened: OpenedEvents) -> dict[str, Any]:
    """Of the rows whose numbers may be used."""
    plan = opened.plan
    is_needed = F.col("time") >= midnight(plan.calendar.date_of(plan.first_needed))
    if not (opened.user.pooled and opened.other):  # Pooled second users are not matched.
        is_needed &= F.coalesce(*(name for name in ("key", "other_key") if name in rows.columns)).isNotNull()
    parts = (part for number in opened.numbers.values() for part in number.profile())
    return rows.where(is_needed).agg(*parts).collect()[0].asDict()
