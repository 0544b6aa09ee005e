"""An event table's rows in the days of a run, matched with the units, as plain columns for array code."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Observation, Window
from pyspark.sql import functions as F

from netmotif_spark.inputs.columns import event_columns
from netmotif_spark.inputs.files.filters import with_match
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import is_unreadable, midnight, time_of, within
from netmotif_spark.inputs.matching import IdColumn
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.user_column import events_user
from netmotif_spark.metrics.aggregates import EventPlan, EventRows
from netmotif_spark.metrics.plan import Cell
from netmotif_spark.runtime.job import Job
from netmotif_spark.runtime.partitions import as_array
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.metrics import Metric

# A row's `fate`: it is a unit's, someone else's, has no time, or repeats an earlier row's `event_id`.
OF_UNIT, OF_STRANGER, TIMELESS, REPEAT = FATES = range(4)
MATCH_BITS = 15
COUNTED_ABOVE = 100_000_000  # Rows. The window may hold few of a larger table's, so they are counted first.


@dataclass(frozen=True)
class EventTable:
    """`rows` has id, key, time, unreadable, fault, faulty_line, is_repeat, and the plan's cells and matches.

    With `other` it also has other_id, other_key and other_unreached.
    """

    name: str
    source: Events
    table: Table
    user: IdColumn
    plan: EventPlan
    rows: DataFrame
    total: int  # Rows of the whole table
    size: int  # At most so many of `rows`

    @property
    def fate(self) -> Column:
        return (
            F.when(F.col("time").isNull(), TIMELESS)
            .when(F.col("is_repeat"), REPEAT)
            .when(F.col("key").isNull(), OF_STRANGER)
            .otherwise(OF_UNIT)
        )

    @property
    def plain_columns(self) -> list[Column]:
        """What `as_event_rows` reads. None is null."""
        return [
            F.coalesce("key", F.lit(0)).alias("key"),
            F.coalesce(F.unix_micros("time"), F.lit(0)).alias("time"),
            *(F.col(f"cell{at}") for at in range(len(self.plan.cells))),
            *(self._match_bits(word) for word in range(ceil(len(self.plan.filters) / MATCH_BITS))),
        ]

    def _match_bits(self, word: int) -> Column:
        """Each column costs a step per row on its way to Python, so the filters' results share a few."""
        filters = range(len(self.plan.filters))[word * MATCH_BITS :][:MATCH_BITS]
        bits = (F.col(f"match{at}").cast("int") * (1 << at % MATCH_BITS) for at in filters)
        return sum(bits, F.lit(0)).cast("short").alias(f"matches{word}")


def as_event_rows(plan: EventPlan, lot: pa.Table) -> EventRows:
    return EventRows(
        key=as_array(lot["key"]),
        time=as_array(lot["time"]),
        cells=[as_array(lot[f"cell{at}"]) for at in range(len(plan.cells))],
        matches=[
            as_array(lot[f"matches{at // MATCH_BITS}"]) & (1 << at % MATCH_BITS) > 0
            for at in range(len(plan.filters))
        ],
    )


def read_events(
    job: Job, name: str, source: Events, metrics: list[Metric], plan: EventPlan, population: Population
) -> EventTable:
    """The table is scanned once. Rows that will be needed twice are kept in the scratch folder."""
    calendar = plan.calendar
    days = Days(calendar.date_of(calendar.first), calendar.date_of(calendar.after))
    table = open_table(job.root.spark, source, event_columns(source, metrics), days=days)
    user = IdColumn(table, events_user(table, source.id, population.id_name), population)
    table.require([user.name])
    other = IdColumn(table, source.other, population) if source.other else None
    numbers = {
        cell: NumberColumn(table, cell.column, f"cell{at}")
        for at, cell in enumerate(plan.cells)
        if cell.kind == "number"
    }

    # Counting before the filter would keep it from the scan. Text is scanned whole anyway.
    frame = table.frame if table.near_window is None else table.near_window
    everything = Observation()
    frame = frame.observe(everything, F.count("*").alias("rows")) if table.from_text else frame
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
        *(table.identifier(column).alias(f"event_id{at}") for at, column in enumerate(source.event_id)),
        *table.faults(user.name, *filter(None, [source.other]), *source.event_id),
    )
    rows = user.matched(_with_repeats(rows, len(source.event_id)), "id", "key")
    if other:
        rows = other.matched(rows, "other_id", "other_key", "other_unreached")

    has_text_numbers = any(number.is_text for number in numbers.values())
    size = None
    if table.from_text or has_text_numbers or other:
        rows, found = job.scratch.cut_counting(rows, rows=F.count("*"))
        size = found["rows"]
    # Spark drops a stage that turns out empty, and its count with it.
    total = everything.get["rows"] if table.from_text and size else table.frame.count()
    if size is None:
        size = total if total < COUNTED_ABOVE else frame.count()
    profile = _profile(rows, plan, numbers) if has_text_numbers else {}
    parsed = {it.cell: F.coalesce(it.parsed(profile), F.lit(float("nan"))) for it in numbers.values()}
    return EventTable(name, source, table, user, plan, rows.withColumns(parsed), total, size)


def _read_cell(table: Table, cell: Cell, at: int, numbers: dict[Cell, NumberColumn]) -> list[Column]:
    if cell.kind == "number":
        return numbers[cell].columns()
    value = table.comparable(cell.column)
    if cell.kind == "filled":
        return [value.isNotNull().alias(f"cell{at}")]
    return [F.when(value.isNull(), 0).otherwise(F.xxhash64(value)).alias(f"cell{at}")]


def _with_repeats(rows: DataFrame, id_columns: int) -> DataFrame:
    """Of a user's rows with one `event_id`, the earliest counts. A row without an id repeats none."""
    names = [f"event_id{at}" for at in range(id_columns)]
    if not names:
        return rows.withColumn("is_repeat", F.lit(False))
    order = F.col("time").asc_nulls_last(), F.xxhash64(*rows.columns)
    place = F.row_number().over(Window.partitionBy("id", *names).orderBy(*order))
    return rows.withColumn("is_repeat", (place > 1) & F.coalesce(*names).isNotNull()).drop(*names)


def _profile(rows: DataFrame, plan: EventPlan, numbers: dict[Cell, NumberColumn]) -> dict[str, Any]:
    """Of the rows whose numbers may be used."""
    is_needed = F.col("time") >= midnight(plan.calendar.date_of(plan.first_needed))
    has_unit = F.coalesce(*(name for name in ("key", "other_key") if name in rows.columns)).isNotNull()
    parts = (part for number in numbers.values() for part in number.profile())
    return rows.where(is_needed & has_unit).agg(*parts).collect()[0].asDict()
