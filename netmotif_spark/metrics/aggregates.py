"""Each user's aggregates of their events."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Largest, Record, Stacked
from netmotif_spark.kernels.distinct import count_distinct
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, Calendar, Grain, rounded_down, rounded_up
from netmotif_spark.metrics.left_out import (
    EMPTY,
    LEAD_TIMES,
    NO_TIME,
    REPEATED,
    TOO_EARLY,
    LeftOutSums,
    Lost,
    rows_by_day,
)
from netmotif_spark.metrics.plan import Aggregate, Cell, Period, pre_period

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
class RowsSetAside(Record):
    """Units' events that have no time, or that repeat another."""

    rows: EventRows
    is_timeless: Stacked  # [event]


@dataclass(frozen=True)
class EventCounts(Record):
    taken: Added  # []: events in the window or in a pre-period
    empty: Added  # [cell]: of those
    repeats: Added  # [arm, 3, 3]: products of (1, a user's events, those at an earlier one's time)
    open_windows: Added  # [aggregate]: users
    negated_first_close: Largest  # [aggregate]
    negated_first_exposure: Largest  # []
    left_out: LeftOutSums


@dataclass(frozen=True)
class UserTotals(Record):
    key: np.ndarray  # [user]
    values: np.ndarray  # [user, aggregate]
    counts: EventCounts


class ExposureTimes(NamedTuple):
    """`[user]` each"""

    logged: np.ndarray
    counted_from: np.ndarray  # That, in the table's own steps of time, or the start if it is later


class Bounds(NamedTuple):
    """`[user]` each. `opens` is included, and `closes` is not."""

    opens: np.ndarray
    closes: np.ndarray


class EventKind(NamedTuple):
    """The events that a metric takes: those that pass its filter and have its cell. Either may be None."""

    where: str | None = None
    cell: Cell | None = None


@dataclass(frozen=True)
class EventPlan:
    """All that is to be made of one table."""

    calendar: Calendar
    aggregates: tuple[Aggregate, ...]
    arms: int

    @property
    def cells(self) -> list[Cell]:
        return list(dict.fromkeys(aggregate.cell for aggregate in self.aggregates if aggregate.cell))

    @property
    def filters(self) -> list[str]:
        return list(dict.fromkeys(aggregate.where for aggregate in self.aggregates if aggregate.where))

    @property
    def match_columns(self) -> dict[str, str]:
        """Each filter, by the name of the column that says whether a row passes it."""
        return {f"match{at}": where for at, where in enumerate(self.filters)}

    @property
    def subsets(self) -> list[str]:
        """The parts of the table that could stall while the rest goes on, in words."""
        return [
            *(f"where {it}" for it in self.filters),
            *(f"with a value of {it.column!r}" for it in self.cells),
        ]

    @property
    def kinds(self) -> list[EventKind]:
        """The whole table first."""
        return list(
            dict.fromkeys(
                [EventKind(), *(EventKind(aggregate.where, aggregate.cell) for aggregate in self.aggregates)]
            )
        )

    def subset_of(self, kind: EventKind) -> int | None:
        """The place in `subsets` of the one that is nearest to it, if any is."""
        if kind.where:
            return self.filters.index(kind.where)
        return len(self.filters) + self.cells.index(kind.cell) if kind.cell else None

    def in_subsets(self, events: EventRows) -> list[np.ndarray]:
        """Per subset, `[event]`."""
        return [*events.matches, *map(is_filled, events.cells)]

    @property
    def first_needed(self) -> int:
        return int(
            min(
                [
                    0,
                    *(
                        aggregate.period.first
                        for aggregate in self.aggregates
                        if not aggregate.is_only_compared
                    ),
                ]
            )
        )

    def bounds(self, period: Period, exposure: ExposureTimes, grain: Grain) -> Bounds:
        """When a period opens and closes for each user."""
        first, after = map(self.calendar.moment, period.in_steps(grain.step))
        opens = np.full(len(exposure.logged), first)
        closes = np.full(len(opens), after)
        if period.from_exposure:
            opens = np.maximum(opens, exposure.counted_from)
        if period.window:
            return Bounds(*(self.calendar.later(opens, span) for span in period.window))
        if period.until_exposure:
            is_early = (exposure.logged > BEFORE_ALL_TIME) & (exposure.logged < after)
            # An event that is timed coarsely may have come as late as the end of its step.
            closes[is_early] = exposure.logged[is_early] - grain.length + 1
        return Bounds(opens, closes)

    def exposure(self, logged: np.ndarray, grain: Grain) -> ExposureTimes:
        """Of users who were exposed at these times."""
        return ExposureTimes(logged, self.calendar.counted_from(logged, grain))

    def is_unpaused(self, period: Period, times: np.ndarray, grain: Grain) -> np.ndarray | bool:
        """`[event]`. A step of time that is partly in a pause is left out whole."""
        is_running: np.ndarray | bool = True
        for begins, ends in period.pauses:
            first = self.calendar.moment(float(rounded_down(begins, grain.step)))
            after = self.calendar.moment(float(rounded_up(ends, grain.step)))
            is_running &= (times < first) | (times >= after)
        return is_running

    def qualifies(self, aggregate: Aggregate | EventKind, events: EventRows) -> np.ndarray | None:
        """`[event]`: whether it passes the filter and has the cell. None stands for all."""
        passes = None
        if aggregate.where:
            passes = events.matches[self.filters.index(aggregate.where)]
        if aggregate.cell:
            filled = is_filled(events.cells[self.cells.index(aggregate.cell)])
            passes = filled if passes is None else passes & filled
        return passes

    def totals(self, users: Enrolled, events: EventRows, aside: RowsSetAside, grain: Grain) -> UserTotals:
        """Every aggregate of some users, from all of their events. An event's `key` is its user's place."""
        calendar = self.calendar
        count = len(users.key)
        user = events.key
        exposure = self.exposure(users.exposed, grain)
        since = np.broadcast_to(_of_user(exposure.counted_from, user), len(user))  # [event]
        events = replace(events, time=calendar.event_times(events.time, since, grain))

        def during(bounds: Bounds) -> np.ndarray:
            return (events.time >= _of_user(bounds.opens, user)) & (
                events.time < _of_user(bounds.closes, user)
            )

        values = np.empty((count, len(self.aggregates)))
        open_windows = np.zeros(len(self.aggregates), int)
        first_close = np.full(len(self.aggregates), NEVER)
        for period in dict.fromkeys(aggregate.period for aggregate in self.aggregates):
            bounds = self.bounds(period, exposure, grain)
            is_counted = during(bounds)
            if period.pauses:
                is_counted &= self.is_unpaused(period, events.time, grain)
            own = events.take(np.flatnonzero(is_counted))
            is_open = bounds.closes > calendar.moment(period.in_steps(grain.step)[1])
            for at, aggregate in enumerate(self.aggregates):
                if aggregate.period == period:
                    found = self.aggregated(aggregate, own, count) * aggregate.scale(grain.step)
                    values[:, at] = np.where(is_open, np.nan, found)
                    open_windows[at] = is_open.sum()
                    first_close[at] = bounds.closes.min(initial=NEVER)

        in_window = during(self.bounds(Period(0, calendar.after), exposure, grain))
        taken = in_window | during(self.bounds(pre_period(-self.first_needed), exposure, grain))
        counts = EventCounts(
            taken=np.array(np.count_nonzero(taken)),
            empty=np.array([np.count_nonzero(taken & ~is_filled(cell)) for cell in events.cells], int),
            repeats=self._repeats(users, user[in_window], events.time[in_window]),
            open_windows=open_windows,
            negated_first_close=-first_close,
            negated_first_exposure=-exposure.counted_from.min(initial=NEVER),
            left_out=self._left_out(users, events, in_window, since, aside),
        )
        return UserTotals(users.key, values, counts)

    def _left_out(
        self,
        users: Enrolled,
        events: EventRows,
        in_window: np.ndarray,
        since: np.ndarray,
        aside: RowsSetAside,
    ) -> LeftOutSums:
        """Here an event's `key` is its user's place. `since` is `[event]`, its user's exposure."""

        def by_kind(rows: EventRows, among: np.ndarray) -> Lost:
            passing = (self.qualifies(kind, rows) for kind in self.kinds)
            return Lost(rows.key, [among if it is None else among & it for it in passing])

        lost = {
            NO_TIME: by_kind(aside.rows, aside.is_timeless),
            REPEATED: by_kind(
                aside.rows, ~aside.is_timeless & (aside.rows.time >= self.calendar.midnight(0))
            ),
            EMPTY: Lost(events.key, [self._lacks_its_number(kind, events, in_window) for kind in self.kinds]),
        }
        early = np.flatnonzero((events.time < since) & (events.time >= self.calendar.midnight(0)))
        lead = since[early] - events.time[early]
        for loss, longest in zip(TOO_EARLY, LEAD_TIMES, strict=True):
            rows = events.take(early[lead <= longest])
            lost[loss] = by_kind(rows, np.ones(len(rows.key), bool))
        in_kinds = [self.qualifies(kind, events) for kind in self.kinds]
        by_day = rows_by_day(
            self.calendar, events.time, users.arm[events.key], self.arms, in_window, in_kinds
        )
        return LeftOutSums.of(users.arm, self.arms, by_day, lost)

    def _lacks_its_number(self, kind: EventKind, events: EventRows, among: np.ndarray) -> np.ndarray:
        """`[event]`. To count or to tell apart a column's values is to pass over its empty ones by design."""
        if kind.cell is None or kind.cell.kind != "number":
            return np.zeros(len(among), bool)
        is_empty = among & ~is_filled(events.cells[self.cells.index(kind.cell)])
        passes = self.qualifies(EventKind(kind.where), events)
        return is_empty if passes is None else is_empty & passes

    def aggregated(self, aggregate: Aggregate, events: EventRows, users: int) -> np.ndarray:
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
    """`[event]`, for a cell of any kind."""
    return ~np.isnan(cell) if cell.dtype.kind == "f" else cell != 0
