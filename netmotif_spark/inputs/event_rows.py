"""An event table's rows in the days of a run, matched with the units, as plain columns for array code."""

from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import raise_all
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.partitions import as_array
from netmotif_spark.inputs.bipartite.side_columns import shared_id_column, unit_column
from netmotif_spark.inputs.columns import event_columns
from netmotif_spark.inputs.files.filters import with_fields_of, with_match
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
from netmotif_spark.metrics.aggregates import EventKind, EventPlan, EventRows
from netmotif_spark.metrics.calendar import DAY
from netmotif_spark.metrics.plan import Cell
from netmotif_spark.metrics.volume import CONFLICT, OF_UNIT, REPEAT, TIMELESS
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.metrics import Metric

FAILS, PASSES, UNDECIDED = range(3)  # What a filter makes of a row. It is undecided where it is null.
FILTERS_IN_A_WORD = 7  # Of 16 bits
COUNTED_ABOVE = 100_000_000  # Rows. The window may hold few of a larger table's, so they are counted first.


@dataclass(frozen=True)
class EventTable:
    """`rows` has id, key, time, fate, is_repeat, and the plan's cells. For each filter it has an outcome, and
    a match, which says whether that is `PASSES`.

    For messages it has unreadable, several_users, differs_in, fault and faulty_line. With `other` it also has
    other_id, other_key and other_unreached. Where the table has such columns, it has second_id and unit0, ...
    """

    name: str
    source: Events
    table: Table
    user: IdColumn
    plan: EventPlan
    rows: DataFrame
    total: int  # Rows of the whole table
    size: int  # At most so many of `rows`

    other: IdColumn | None = None
    second_id: str | None = None  # The units' column that holds the same ids as `second_id`
    units_of_cells: dict[int, str] = field(default_factory=dict)  # By a cell's place: the column of its unit

    def is_of(self, kind: EventKind, filled: bool = True) -> Column:
        """Whether a row is of that kind. With `filled` false, whether it would be but for an empty cell."""
        passes = F.col(f"match{self.plan.filters.index(kind.where)}") if kind.where else F.lit(True)
        if kind.cell is None:
            return passes
        cell = F.col(f"cell{self.plan.cells.index(kind.cell)}")
        has_it = {"number": ~F.isnan(cell), "filled": cell, "hash": cell != 0}[kind.cell.kind]
        return passes & (has_it if filled else ~has_it)

    @property
    def plain_columns(self) -> list[Column]:
        """What `as_event_rows` reads. None is null."""
        return [
            F.coalesce("key", F.lit(0)).alias("key"),
            F.coalesce(F.unix_micros("time"), F.lit(0)).alias("time"),
            *(F.col(f"cell{at}") for at in range(len(self.plan.cells))),
            *map(self._outcomes, range(ceil(len(self.plan.filters) / FILTERS_IN_A_WORD))),
        ]

    @property
    def content(self) -> list[str]:
        """The columns that the metrics use. Rows of one time that differ in these are different events."""
        cells = (f"cell{at}" for at in range(len(self.plan.cells)))
        return ["time", *cells, *(f"match{at}" for at in range(len(self.plan.filters)))]

    def _outcomes(self, word: int) -> Column:
        """Each column costs a step per row on its way to Python, so the filters share a few."""
        filters = range(len(self.plan.filters))[word * FILTERS_IN_A_WORD :][:FILTERS_IN_A_WORD]
        bits = (F.shiftleft(f"outcome{at}", 2 * (at % FILTERS_IN_A_WORD)) for at in filters)
        return sum(bits, F.lit(0)).cast("short").alias(f"outcomes{word}")


def _has_outcome(batch: pa.Table, at: int, outcome: int) -> np.ndarray:
    word, place = divmod(at, FILTERS_IN_A_WORD)
    return as_array(batch[f"outcomes{word}"]) & (outcome << 2 * place) > 0


def count_undecided(plan: EventPlan, batch: pa.Table) -> np.ndarray:
    """`[filter]`: those of some rows of `plain_columns` for which it is null."""
    return np.array(
        [np.count_nonzero(_has_outcome(batch, at, UNDECIDED)) for at in range(len(plan.filters))], int
    )


def as_event_rows(plan: EventPlan, batch: pa.Table) -> EventRows:
    """Makes a record of arrays from some rows of `plain_columns`."""
    return EventRows(
        key=as_array(batch["key"]),
        time=as_array(batch["time"]),
        cells=[as_array(batch[f"cell{at}"]) for at in range(len(plan.cells))],
        matches=[_has_outcome(batch, at, PASSES) for at in range(len(plan.filters))],
    )


def read_events(
    job: Job,
    name: str,
    source: Events,
    metrics: list[Metric],
    plan: EventPlan,
    population: Population,
    others: Population | None = None,
) -> EventTable:
    """The table is scanned once. Rows that will be needed twice are kept in the scratch folder."""
    calendar = plan.calendar
    days = Days(calendar.date_of(calendar.first), calendar.date_of(calendar.after))
    table = open_table(job.root.spark, source, event_columns(source, metrics), days=days)
    user_name = events_user(table, source.id, population.id_name)
    second_id = shared_id_column(table, population.table, [user_name, source.other])
    units_of_cells = (
        _units_of_cells(table, plan, [user_name, source.other]) if not source.assume_one_unit else {}
    )
    table = with_fields(
        with_fields_of(table, plan.filters), [*units_of_cells.values(), *(second_id or ())[:1]]
    )
    if not source.id:
        raise_all(missing_columns([user_name], table.columns), table.label)
        table = with_a_row_per_user(table, [user_name])
        table.require([user_name])
    user = IdColumn(table, user_name, population)
    other = IdColumn(table, source.other, others or population) if source.other else None
    numbers = {
        cell: NumberColumn(table, cell.column, f"cell{at}")
        for at, cell in enumerate(plan.cells)
        if cell.kind == "number"
    }

    # Counting before the filter would keep it from the scan. Text is scanned whole anyway.
    frame = table.frame if table.near_window is None else table.near_window
    counted, everything = engine_of(job.root.spark).observed(frame, F.count("*").alias("rows"))
    frame = counted if table.from_text else frame
    frame = frame.where(within(table, source.time, *days) | F.col("fault").isNotNull())
    for at, where in enumerate(plan.filters):
        frame = with_match(table, frame, where, f"match{at}")
    rows = frame.select(
        user.cell.alias("id"),
        *([other.cell.alias("other_id")] if other else []),
        time_of(table, source.time).alias("time"),
        F.when(is_unreadable(table, source.time), table.text(source.time)).alias("unreadable"),
        *(column for at, cell in enumerate(plan.cells) for column in _read_cell(table, cell, at, numbers)),
        *(F.coalesce(f"match{at}", F.lit(False)).alias(f"match{at}") for at in range(len(plan.filters))),
        *(
            F.coalesce(F.col(f"match{at}").cast("int"), F.lit(UNDECIDED)).alias(f"outcome{at}")
            for at in range(len(plan.filters))
        ),
        *(table.identifier(column).alias(f"event_id{at}") for at, column in enumerate(source.event_id)),
        *([table.identifier(second_id[0]).alias("second_id")] if second_id else []),
        *(F.upper(table.text(column)).alias(f"unit{at}") for at, column in units_of_cells.items()),
        *table.faults(user.name, *filter(None, [source.other]), *source.event_id),
    )
    rows = _matched(_with_repeats(rows, plan, len(source.event_id)), user, other)

    has_text_numbers = any(number.is_text for number in numbers.values())
    size = None
    if table.from_text or has_text_numbers or other:
        rows, found = job.scratch.materialize_counting(rows, rows=F.count("*"))
        size = found["rows"]
    # Spark drops a stage that turns out empty, and its count with it.
    total = everything()["rows"] if table.from_text and size else table.frame.count()
    if size is None:
        size = total if total < COUNTED_ABOVE else frame.count()
    profile = _profile(rows, plan, numbers) if has_text_numbers else {}
    parsed = {it.cell: F.coalesce(it.parsed(profile), F.lit(float("nan"))) for it in numbers.values()}
    rows = rows.withColumns(parsed) if parsed else rows
    return EventTable(
        name, source, table, user, plan, rows, total, size, other, second_id and second_id[1], units_of_cells
    )


def _units_of_cells(table: Table, plan: EventPlan, ids: list[str | None]) -> dict[int, str]:
    summed = {
        aggregate.cell
        for aggregate in plan.aggregates
        if aggregate.cell and aggregate.how in ("sum", "mean", "max")
    }
    found = {at: unit_column(table, cell.column, ids) for at, cell in enumerate(plan.cells) if cell in summed}
    return {at: name for at, name in found.items() if name}


def _matched(rows: DataFrame, user: IdColumn, other: IdColumn | None) -> DataFrame:
    """With the users' keys, and each row's fate."""
    rows = user.matched(rows, "id", "key")
    several_users = user.several_users("id", "key")
    if other:
        rows = other.matched(rows, "other_id", "other_key", "other_unreached")
        several_users = F.coalesce(several_users, other.several_users("other_id", "other_key"))
    fate = (
        F.when(F.col("time").isNull(), TIMELESS)
        .when(F.col("differs_in").isNotNull(), CONFLICT)
        .when(F.col("is_repeat"), REPEAT)
        .when(F.col("key").isNull(), user.unmatched_fate("id"))
        .otherwise(OF_UNIT)
    )
    return rows.withColumns({"fate": fate.cast("byte"), "several_users": several_users})


def _read_cell(table: Table, cell: Cell, at: int, numbers: dict[Cell, NumberColumn]) -> list[Column]:
    if cell.kind == "number":
        return numbers[cell].columns()
    value = table.comparable(cell.column)
    if cell.kind == "filled":
        return [value.isNotNull().alias(f"cell{at}")]
    return [F.when(value.isNotNull(), F.xxhash64(value)).otherwise(0).alias(f"cell{at}")]


def _with_repeats(rows: DataFrame, plan: EventPlan, id_columns: int) -> DataFrame:
    """Of the rows with one `event_id` and the same users, the earliest counts. A row with no id repeats none.

    `differs_in` names what a later row differs in, if anything that is used. It may then be another event.
    """
    names = [f"event_id{at}" for at in range(id_columns)]
    nothing = F.lit(None).cast("string")
    if not names:
        return rows.withColumns({"is_repeat": F.lit(False), "differs_in": nothing})
    users = [name for name in ("id", "other_id") if name in rows.columns]
    order = F.col("time").asc_nulls_last(), F.xxhash64(*rows.columns)
    one_event = Window.partitionBy(*users, *names).orderBy(*order)
    is_repeat = (F.row_number().over(one_event) > 1) & F.coalesce(*names).isNotNull()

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
    # A retry comes soon. A renewal under its subscription's id, for the same amount, does not.
    delay = F.unix_micros("time") - F.first(F.unix_micros("time")).over(one_event)
    differences.append(F.when(delay > DAY, "their times, by over a day"))
    differs_in = F.when(is_repeat, F.coalesce(*differences))
    return rows.withColumns({"is_repeat": is_repeat, "differs_in": differs_in}).drop(*names)


def _profile(rows: DataFrame, plan: EventPlan, numbers: dict[Cell, NumberColumn]) -> dict[str, Any]:
    """Of the rows whose numbers may be used."""
    is_needed = F.col("time") >= midnight(plan.calendar.date_of(plan.first_needed))
    has_unit = F.coalesce(*(name for name in ("key", "other_key") if name in rows.columns)).isNotNull()
    parts = (part for number in numbers.values() for part in number.profile())
    return rows.where(is_needed & has_unit).agg(*parts).collect()[0].asDict()
