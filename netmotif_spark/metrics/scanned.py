"""The rows of one scan of an event table, and what each experiment that it serves makes of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netmotif_spark.blocks.records import Added, Record, Stacked
from netmotif_spark.metrics.aggregates import EventPlan, EventRows
from netmotif_spark.metrics.calendar import DAY
from netmotif_spark.metrics.volume import CONFLICT, FATES, OF_UNIT, REPEAT, TIMELESS, EventVolume, Timing

FAILS, PASSES, UNDECIDED = range(3)  # What a filter makes of a row. It is undecided where it is null.
FILTERS_IN_A_WORD = 7  # Of 16 bits
# What may be wrong with a row: its line, or else a time that cannot be read or several users in one cell
SOUND, FAULTY_LINE, DOUBTFUL_CELL = range(3)


def has_outcome(words: list[np.ndarray], place: int, outcome: int) -> np.ndarray:
    """`[row]`: whether the filter at that place passes a row, or is undecided on it."""
    word, within = divmod(place, FILTERS_IN_A_WORD)
    return words[word] & (outcome << 2 * within) > 0


@dataclass(frozen=True)
class ScannedRows(Record):
    key: Stacked  # [row]: its user's, or 0 if they are in none of the experiments
    time: Stacked  # [row]
    cells: list[Stacked]  # Per `Cell` of the scan, [row]
    outcomes: list[Stacked]  # [row] each: those of the scan's filters, with two bits for each
    fate: Stacked  # [row]: in an experiment that its user is not in, and if it repeats no other
    trouble: Stacked  # [row]
    event: Stacked | None = None  # [row]: a hash of its users and its `event_id`, or 0 if it has none

    def where(self, is_kept: np.ndarray) -> "ScannedRows":
        """Some of the rows, with no copy if they are all."""
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))


@dataclass(frozen=True)
class RowTally(Record):
    fates: Added  # [fate]
    troubled: Added  # []: rows that are not `SOUND`
    undecided: Added  # [filter]: rows for which it is null
    volume: EventVolume


@dataclass(frozen=True)
class EventReader:
    """One experiment's part of a scan. Each number is a place among the scan's cells or filters."""

    plan: EventPlan
    cells: tuple[int, ...]
    filters: tuple[int, ...]
    where: int | None = None  # The table's own filter, unless the scan has applied it

    @classmethod
    def within(cls, scan: EventPlan, plan: EventPlan, where: int | None = None) -> "EventReader":
        """For a scan that has all the cells and filters of the plan."""
        cells = tuple(map(scan.cells.index, plan.cells))
        return cls(plan, cells, tuple(map(scan.filters.index, plan.filters)), where)

    def takes(self, rows: ScannedRows) -> np.ndarray:
        """`[row]`: whether a scan of its own would have it. A faulty line is let through, to be reported."""
        is_taken = self.is_in_its_days(rows) | (rows.fate == TIMELESS)
        if self.where is not None:
            is_taken &= has_outcome(rows.outcomes, self.where, PASSES)
        return is_taken | (rows.trouble == FAULTY_LINE)

    def is_in_its_days(self, rows: ScannedRows) -> np.ndarray:
        """`[row]`. One with no time is not."""
        first, after = self.plan.calendar.midnights[[0, -1]]
        return (rows.time >= first) & (rows.time < after) & (rows.fate != TIMELESS)

    def timing(self, rows: ScannedRows) -> Timing:
        """How finely the rows that it takes are timed."""
        return Timing.of(self.plan.calendar, rows.time[self.takes(rows) & self.is_in_its_days(rows)])

    def events(self, rows: ScannedRows) -> EventRows:
        """The rows, with its own cells and filters."""
        matches = [has_outcome(rows.outcomes, place, PASSES) for place in self.filters]
        return EventRows(rows.key, rows.time, [rows.cells[place] for place in self.cells], matches)

    def fates(self, rows: ScannedRows, is_a_units: np.ndarray) -> np.ndarray:
        """`[row]`, of rows that it takes. All those with one `event` must be among them."""
        fate = np.where(is_a_units & (rows.fate != TIMELESS), OF_UNIT, rows.fate)
        if rows.event is not None:
            named = np.flatnonzero((rows.event != 0) & (fate != TIMELESS))
            doubled = named[pd.Index(rows.event[named]).duplicated(keep=False)]
            later, differs = _repeats(rows.event[doubled], self.events(rows.take(doubled)))
            fate[doubled[later]] = np.where(differs, CONFLICT, REPEAT)
        return fate

    def tally(self, rows: ScannedRows, fate: np.ndarray, timing: Timing) -> RowTally:
        """Counts rows that it takes, by what becomes of them."""
        is_timed = self.is_in_its_days(rows) & (fate < TIMELESS)
        timed = self.events(rows.where(is_timed))
        undecided = (has_outcome(rows.outcomes, place, UNDECIDED) for place in self.filters)
        return RowTally(
            fates=np.bincount(fate, minlength=len(FATES)),
            troubled=np.array(np.count_nonzero(rows.trouble)),
            undecided=np.array(list(map(np.count_nonzero, undecided)), int),
            volume=EventVolume.of(
                self.plan.calendar, timing, timed.time, fate[is_timed], self.plan.in_subsets(timed)
            ),
        )


def _repeats(event: np.ndarray, rows: EventRows) -> tuple[np.ndarray, np.ndarray]:
    """The rows that follow the earliest of their event, and whether each differs from it.

    A retry comes soon. A renewal under its subscription's id, for the same amount, does not.
    """
    content = [*rows.cells, *rows.matches]
    order = np.lexsort([*reversed(content), rows.time, rows.key, event])
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(event[order]) != 0) | (np.diff(rows.key[order]) != 0)
    later = order[~is_first]
    earliest = order[is_first][np.cumsum(is_first) - 1][~is_first]
    differs = rows.time[later] - rows.time[earliest] > DAY
    for column in content:
        are_both_empty = np.isnan(column[later]) & np.isnan(column[earliest])
        differs |= (column[later] != column[earliest]) & ~are_both_empty
    return later, differs
