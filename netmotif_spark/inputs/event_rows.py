"""An event table's rows in the days of a run, matched with the units, as plain columns for array code."""

import re
from dataclasses import dataclass, field
from math import ceil

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.partitions import as_array
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.matching import IdColumn
from netmotif_spark.metrics.aggregates import EventKind, EventPlan, EventRows
from netmotif_spark.metrics.scanned import FILTERS_IN_A_WORD, PASSES, has_outcome
from netmotif_spark.spec.data import Events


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
        return plain_columns_of(len(self.plan.cells), len(self.plan.filters))

    @property
    def content(self) -> list[str]:
        """The columns that the metrics use. Rows of one time that differ in these are different events."""
        cells = (f"cell{at}" for at in range(len(self.plan.cells)))
        return ["time", *cells, *self.plan.match_columns]


def plain_columns_of(cells: int, filters: int) -> list[Column]:
    """The columns that go to Python, of which none is null.

    Each costs a step per row on its way there, so the filters share a few words.
    """

    def outcomes(word: int) -> Column:
        places = range(filters)[word * FILTERS_IN_A_WORD :][:FILTERS_IN_A_WORD]
        bits = (F.shiftleft(f"outcome{at}", 2 * (at % FILTERS_IN_A_WORD)) for at in places)
        return sum(bits, F.lit(0)).cast("short").alias(f"outcomes{word}")

    return [
        F.coalesce("key", F.lit(0)).alias("key"),
        F.coalesce(F.unix_micros("time"), F.lit(0)).alias("time"),
        *(F.col(f"cell{at}") for at in range(cells)),
        *map(outcomes, range(ceil(filters / FILTERS_IN_A_WORD))),
    ]


def arrays_named(batch: pa.Table, prefix: str) -> list[np.ndarray]:
    """The columns that have this prefix and a number, in order."""
    return [as_array(batch[name]) for name in batch.column_names if re.fullmatch(rf"{prefix}\d+", name)]


def as_event_rows(plan: EventPlan, batch: pa.Table) -> EventRows:
    """Makes a record of arrays from some rows of `plain_columns`."""
    words = arrays_named(batch, "outcomes")
    return EventRows(
        key=as_array(batch["key"]),
        time=as_array(batch["time"]),
        cells=arrays_named(batch, "cell"),
        matches=[has_outcome(words, at, PASSES) for at in range(len(plan.filters))],
    )
