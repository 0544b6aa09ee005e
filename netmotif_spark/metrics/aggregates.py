"""Each user's aggregates of their events."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Largest, Record, Stacked
from netmotif_spark.kernels.distinct import count_distinct
from netmotif_spark.metrics.calendar import Calendar, Grain
from netmotif_spark.metrics.plan import Aggregate, Cell, Period

NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Enrolled(Record):
    key: Stacked  # [user]
    arm: Stacked  # [user]
    exposed: Stacked  # [user]


@dataclass(frozen=True)
class EventRows(Record):
    key: Stacked  # [event]: its user's
    time: Stacked  # [event]
    cells: list[Stacked]  # Per `Cell`, [event]. An empty one is NaN, false, or a hash of 0.
    matches: list[Stacked]  # Per `where`, [event]


@dataclass(frozen=True)
class EventCounts(Record):
    taken: Added  # []: events in the window or in a pre-period
    empty: Added  # [cell]: of those
    repeats: Added  # [arm, 3, 3]: products of (1, a user's events, those at an earlier one's time)
    open_windows: Added  # [aggregate]: users
    negated_first_close: Largest  # [aggregate]


@dataclass(frozen=True)
class UserTotals(Record):
    key: np.ndarray  # [user]
    values: np.ndarray  # [user, aggregate]
    counts: EventCounts


class Bounds(NamedTuple):
    """`[user]` each. `opens` is included, and `closes` is not."""

    opens: np.ndarray
    closes: np.ndarray


@dataclass(frozen=True)
class EventPlan:
    """All that is to be made of one table."""

    calendar: Calendar
    aggregates: tuple[Aggregate, ...]
    arms: int

    @property
    def cells(self) -> list[Cell]:
        return list(dict.fromkeys(it.cell for it in self.aggregates if it.cell))

    @property
    def filters(self) -> list[str]:
        return list(dict.fromkeys(it.where for it in self.aggregates if it.where))

    @property
    def subsets(self) -> list[str]:
        """The parts of the table that could stall while the rest goes on, in words."""
        return [
            *(f"where {it}" for it in self.filters),
            *(f"with a value of {it.column!r}" for it in self.cells),
        ]

    def in_subsets(self, events: EventRows) -> list[np.ndarray]:
        return [*events.matches, *map(is_filled, events.cells)]

    @property
    def first_needed(self) -> int:
        return int(min([0, *(it.period.first for it in self.aggregates)]))

    def bounds(self, period: Period, counted_from: np.ndarray, grain: Grain) -> Bounds:
        first, after = map(self.calendar.moment, period.in_steps(grain.step))
        opens = np.full(len(counted_from), first)
        if period.from_exposure:
            opens = np.maximum(opens, counted_from)
        if period.window:
            return Bounds(*(self.calendar.later(opens, span) for span in period.window))
        return Bounds(opens, np.full(len(opens), after))

    def qualifies(self, aggregate: Aggregate, events: EventRows) -> np.ndarray | None:
        """`[event]`: whether it passes the filter and has the cell. None stands for all."""
        passes = None
        if aggregate.where:
            passes = events.matches[self.filters.index(aggregate.where)]
        if aggregate.cell:
            filled = is_filled(events.cells[self.cells.index(aggregate.cell)])
            passes = filled if passes is None else passes & filled
        return passes

    def totals(self, users: Enrolled, events: EventRows, grain: Grain) -> UserTotals:
        calendar = self.calendar
        count = len(users.key)
        user = pd.Index(users.key).get_indexer(events.key)
        events = EventRows(user, calendar.as_meant(events.time, grain), events.cells, events.matches)
        counted_from = calendar.counted_from(users.exposed, grain)

        def during(bounds: Bounds) -> np.ndarray:
            return (events.time >= _of_user(bounds.opens, user)) & (
                events.time < _of_user(bounds.closes, user)
            )

        values = np.empty((count, len(self.aggregates)))
        open_windows = np.zeros(len(self.aggregates), int)
        first_close = np.full(len(self.aggregates), NEVER)
        for period in dict.fromkeys(it.period for it in self.aggregates):
            bounds = self.bounds(period, counted_from, grain)
            own = events.take(np.flatnonzero(during(bounds)))
            is_open = bounds.closes > calendar.moment(period.in_steps(grain.step)[1])
            for at, aggregate in enumerate(self.aggregates):
                if aggregate.period == period:
                    found = self._aggregated(aggregate, own, count) * aggregate.scale(grain.step)
                    values[:, at] = np.where(is_open, np.nan, found)
                    open_windows[at] = is_open.sum()
                    first_close[at] = bounds.closes.min(initial=NEVER)

        in_window = during(self.bounds(Period(0, calendar.after), counted_from, grain))
        taken = in_window | during(self.bounds(Period(self.first_needed, 0, False), counted_from, grain))
        counts = EventCounts(
            taken=np.array(np.count_nonzero(taken)),
            empty=np.array([np.count_nonzero(taken & ~is_filled(cell)) for cell in events.cells], int),
            repeats=self._repeats(users, user[in_window], events.time[in_window]),
            open_windows=open_windows,
            negated_first_close=-first_close,
        )
        return UserTotals(users.key, values, counts)

    def _aggregated(self, aggregate: Aggregate, events: EventRows, users: int) -> np.ndarray:
        """`[user]`. Here an event's `key` is its user's place. Empty cells are passed over."""
        passes = self.qualifies(aggregate, events)
        rows = slice(None) if passes is None or passes.all() else np.flatnonzero(passes)
        user = events.key[rows]
        how = aggregate.how
        cell = events.cells[self.cells.index(aggregate.cell)][rows] if aggregate.cell else None
        if how == "active_days":
            cell = self.calendar.place_of(events.time[rows])
        if cell is None or how == "count":
            found = np.bincount(user, minlength=users)
            return found > 0 if how == "any" else found
        if how in ("distinct", "active_days"):
            return count_distinct(user, cell, users)
        if how == "any":
            return np.bincount(user, cell != 0, users) > 0
        if how == "max":
            highest = np.full(users, np.nan)
            np.fmax.at(highest, user, cell)
            return highest
        total = np.bincount(user, cell, users).astype(float)
        total[np.isnan(total)] = np.inf  # Of infinities with both signs, which must not pass for empty
        return ratio(total, np.bincount(user, minlength=users)) if how == "mean" else total

    def _repeats(self, users: Enrolled, user: np.ndarray, time: np.ndarray) -> np.ndarray:
        count = len(users.key)
        events = np.bincount(user, minlength=count)
        columns = np.column_stack([np.ones(count), events, events - count_distinct(user, time, count)])
        return np.array([(columns.T * (users.arm == arm)) @ columns for arm in range(self.arms)])


def _of_user(times: np.ndarray, user: np.ndarray) -> np.ndarray:
    """Most bounds are the same for everyone, and need no looking up."""
    return times[:1] if len(times) and np.ptp(times) == 0 else times[user]


def is_filled(cell: np.ndarray) -> np.ndarray:
    return ~np.isnan(cell) if cell.dtype.kind == "f" else cell != 0
