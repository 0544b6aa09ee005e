"""The days before `start`, read as an experiment in which nothing was changed."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.job import Job
from netmotif_spark.inference.daily_rows import MISSING, share_of_usual
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.times import time_of, with_days_as_meant, within
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric, Window

LONGEST_WINDOW = 28
LEAST_DAYS = 4
ENOUGH_DAYS = 14  # For a later stretch of days to be taken before a longer one
DAYS_SEARCHED = 400
ROWS_THAT_SHOW_THE_DAYS = 1000  # A table with fewer may have days without a row by chance.


class DaysCovered(NamedTuple):
    """Of one table, before the start"""

    rows: int
    first: date
    last: date
    holes: list[date]


@dataclass(frozen=True)
class Past:
    """The last `window` days stand for the experiment, and those before them for its pre-period."""

    last_day: date
    window: int
    earlier: int
    holes: tuple[date, ...] = ()  # Days that a table lacks, and that the plan keeps clear of

    @classmethod
    def of(cls, job: Job, spec: Spec, today: date) -> "Past | None":
        """From the days that the event tables cover. None if the spec reads no events."""
        tables = {str(metric.events) for metric in spec.event_metrics} | set(
            filter(None, [spec.edges.events])
        )
        if not tables:
            return None
        assert spec.start is not None
        wanted_before = max(spec.edges.days or 0, *(metric.pre_days or 0 for metric in spec.metrics))
        spans = [_days_covered(job, name, spec.events[name], spec.start) for name in sorted(tables)]
        telling = [span for span in spans if span.rows >= ROWS_THAT_SHOW_THE_DAYS] or [max(spans)]
        first = max(it.first for it in telling)
        last = min(it.last for it in telling)
        if last == today:  # It is not over.
            last -= timedelta(1)
        holes = sorted({day for span in spans for day in span.holes if first <= day <= last})
        first, last = _whole_stretch(first, last, holes)
        # Only those that made the plan go without days that it would have used
        holes = [day for day in holes if day > last - timedelta(LONGEST_WINDOW + wanted_before)]
        days = (last - first).days + 1
        if days < LEAST_DAYS:
            raise InputError(
                f"The event tables share only {max(days, 0)} whole day(s) in a row before `start` "
                f"({spec.start}). A plan needs {LEAST_DAYS}, and is best with four weeks or more."
            )
        window = min(max(days - wanted_before, ceil(days / 2)), LONGEST_WINDOW)
        return cls(last, window, days - window, tuple(holes))

    @property
    def first_day(self) -> date:
        """Of the window"""
        return self.last_day - timedelta(self.window - 1)

    @property
    def short_window(self) -> int:
        """A whole week if it can be, since the days of the week differ."""
        return min(7, self.window // 2)

    @property
    def notes(self) -> list[str]:
        """For the reader, on the days that were passed over."""
        if not self.holes:
            return []
        return [
            f"The events are missing or thin on {examples(map(str, self.holes))}, so the plan uses only the "
            f"days from {self.first_day - timedelta(self.earlier)} to {self.last_day}."
        ]

    def pre_days(self, metric: Metric) -> int | None:
        """As many of an event metric's as there are."""
        return min(metric.pre_days, self.earlier) if metric.pre_days else None

    def as_experiment(self, spec: Spec) -> Spec:
        """With each metric that grows with the days twice more: `over_fewer_days`, `after_a_shorter_past`."""
        metrics = [metric.model_copy(update={"pre_days": self.pre_days(metric)}) for metric in spec.metrics]
        names = {metric.name for metric in spec.event_metrics}
        short = Window(until=f"{self.short_window}d")
        copies = []
        for metric in metrics:
            if names & set(metric.parts):
                window = {"window": metric.window or short} if metric.events else {}
                copies.append(_copy(metric, over_fewer_days, names, window))
                halved = {"pre_days": ceil(metric.pre_days / 2)} if metric.pre_days else {}
                if self.cuts_a_pre_period(spec):
                    copies.append(_copy(metric, after_a_shorter_past, names, halved))
        return spec.model_copy(update={"start": self.first_day, "metrics": (*metrics, *copies)})

    def cuts_a_pre_period(self, spec: Spec) -> bool:
        """Whether the real experiment will have a longer one than the plan can try."""
        return any((metric.pre_days or 0) > self.earlier for metric in spec.metrics)


def over_fewer_days(name: str) -> str:
    """The name of a metric's copy over the short window."""
    return f"{name} (over fewer days)"


def after_a_shorter_past(name: str) -> str:
    """The name of its copy with half of the pre-period."""
    return f"{name} (after a shorter past)"


def _copy(
    metric: Metric, rename: Callable[[str], str], of_events: set[str], changes: dict[str, Any]
) -> Metric:
    def renamed(part: str | None) -> str | None:
        return rename(part) if part in of_events else part

    column = metric.column if metric.events else renamed(metric.numerator)
    names = {"name": rename(metric.name), "column": column, "denominator": renamed(metric.denominator)}
    return metric.model_copy(update=names | changes)


def _whole_stretch(first: date, last: date, holes: list[date]) -> tuple[date, date]:
    """The first and last day of the latest stretch between holes that is long enough, or of the longest."""
    day = timedelta(1)
    stretches = [(before + day, after - day) for before, after in pairwise([first - day, *holes, last + day])]
    return max(stretches, key=lambda it: (min((it[1] - it[0]).days + 1, ENOUGH_DAYS), it))


def _days_covered(job: Job, name: str, source: Events, start: date) -> DaysCovered:
    days = Days(start - timedelta(DAYS_SEARCHED), start)
    with blaming(source):
        table = open_table(job.root.spark, source, [source.time], days=days)
        table = with_days_as_meant(table, source.time)
        day = F.to_date(time_of(table, source.time))
        rows = table.frame.where(within(table, source.time, *days))
        by_day = {it: count for it, count in rows.groupBy(day).count().collect() if it}
    if not by_day:
        raise InputError(
            f"{table.label}: {name!r} has no event in the {DAYS_SEARCHED} days before `start` ({start}). "
            "A plan reads those days, so correct `start`, or the table's `time` or `where`."
        )
    first, last = min(by_day), max(by_day)
    dates = [first + timedelta(at) for at in range((last - first).days + 1)]
    daily = [by_day.get(it, 0) for it in dates]
    # A usual day follows, so that the last ones are judged too.
    shares = share_of_usual(np.array([*daily, np.median(daily[-LONGEST_WINDOW:])]), first)[:-1]
    holes = [] if source.assume_complete else [dates[at] for at in np.flatnonzero(shares < MISSING)]
    return DaysCovered(sum(daily), first, last, holes)
