"""Each event metric's values in short periods, by date and by the time since a user's exposure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Literal, NamedTuple

import numpy as np

from netmotif_spark.common.result_names import Status
from netmotif_spark.kernels.days import places_among
from netmotif_spark.metrics.aggregates import EventPlan, EventRows
from netmotif_spark.metrics.calendar import DAY, Grain
from netmotif_spark.metrics.plan import Aggregate, Period, aggregate_of
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

MOST_PERIODS = 14
Basis = Literal["date", "exposure"]


def period_days(days: int) -> int:
    """One day, two, or whole weeks: the shortest that keeps the periods few."""
    needed = ceil(days / MOST_PERIODS)
    return needed if needed <= 2 else 7 * ceil(needed / 7)


def event_parts(metric: Metric, method: Method) -> list[Metric]:
    """The event metrics that are its numerator and denominator."""
    by_name = {metric.name: metric for metric in method.event_metrics}
    return [by_name[part] for part in metric.parts if part in by_name]


def period_status(metric: Metric, method: Method) -> Status:
    """Whether a metric that is made of events can be cut into periods."""
    parts = event_parts(metric, method)
    if metric.quantile:
        return "quantile_events"
    if any(part.window for part in parts):
        return "own_window"
    is_one_read = len(parts) == len(metric.parts) and len({part.events for part in parts}) == 1
    return "ok" if is_one_read else "several_tables"


class PeriodSeries(NamedTuple):
    metric: Metric
    basis: Basis
    parts: tuple[Aggregate, ...]


@dataclass(frozen=True)
class PeriodPlan:
    """All that one table is to give by period."""

    events: EventPlan
    series: tuple[PeriodSeries, ...]

    @classmethod
    def of(cls, table: str, events: EventPlan, method: Method, is_triggered: bool) -> "PeriodPlan":
        """Without exposures, the time since them is the date."""
        bases: tuple[Basis, ...] = ("date", "exposure") if is_triggered else ("date",)
        whole = Period(0, events.calendar.after)
        series = []
        for metric in method.metrics:
            parts = event_parts(metric, method)
            if parts and parts[0].events == table and period_status(metric, method) == "ok":
                aggregates = tuple(aggregate_of(part, part.name, whole) for part in parts)
                series += [PeriodSeries(metric, basis, aggregates) for basis in bases]
        return cls(events, tuple(series))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The first day of each period, and the day after the last, which may be short."""
        days = self.events.calendar.after
        return np.append(np.arange(0, days, period_days(days)), days)

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    def values(self, exposed: np.ndarray, events: EventRows, grain: Grain) -> Iterator[np.ndarray]:
        """Per series, `[user, period, (y, d)]`. Here an event's `key` is its user's place.

        A user counts by date once they are exposed, and by exposure once all of that period has passed.
        """
        calendar = self.events.calendar
        counted_from = calendar.counted_from(exposed, grain)
        since = counted_from[events.key]
        time = calendar.event_times(events.time, since, grain)
        edges = calendar.midnights[self.bounds - calendar.first]
        in_window = np.flatnonzero((time >= since) & (time < edges[-1]))
        events = replace(events, time=time).take(in_window)
        for_basis = {"date": (places_among(edges, events.time), counted_from[:, None] < edges[1:])}
        if any(it.basis == "exposure" for it in self.series):
            elapsed = self._days_between(since[in_window], events.time, grain)
            had = self._days_between(counted_from, np.full(len(exposed), edges[-1]), grain)
            period = np.searchsorted(self.bounds[1:-1], elapsed, side="right")
            for_basis["exposure"] = period, had[:, None] >= self.bounds[1:]
        for metric, basis, parts in self.series:
            period, is_there = for_basis[basis]
            in_cells = replace(events, key=events.key * self.count + period)
            yield self._of_cells(metric, parts, in_cells, is_there)

    def _days_between(self, first: np.ndarray, second: np.ndarray, grain: Grain) -> np.ndarray:
        """Dates may lie 23 or 25 hours apart."""
        days = (second - first) / DAY
        return np.round(days) if grain.length == DAY else days

    def _of_cells(
        self, metric: Metric, parts: tuple[Aggregate, ...], events: EventRows, is_there: np.ndarray
    ) -> np.ndarray:
        both = np.ones((is_there.size, 2))
        for at, part in enumerate(parts):
            both[:, at] = self.events.aggregated(part, events, is_there.size)
        if metric.fill is not None:
            both[np.isnan(both)] = metric.fill
        both[np.isnan(both[:, 0] * both[:, 1]) | ~is_there.ravel()] = 0
        return both.reshape(*is_there.shape, 2)
