"""The days of a run, in its time zone. A time is a count of microseconds from 1970, and day 0 is `start`."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from enum import Enum
from functools import cached_property

import numpy as np
import pandas as pd

from netmotif_spark.blocks.layout import on_the_clock
from netmotif_spark.spec.fields import zone_named
from netmotif_spark.spec.metrics import Span

HOUR = 3_600_000_000
DAY = 24 * HOUR
A_SECOND = 1 / 86400  # In days


class Grain(Enum):
    """How finely a table's events are timed."""

    EXACT = "exactly"
    HOUR = "by the hour"
    DAY = "by day"
    UTC_DAY = "by day, at midnight in UTC"

    @property
    def step(self) -> float:
        """In days"""
        return {Grain.EXACT: 0.0, Grain.HOUR: 1 / 24}.get(self, 1.0)


def rounded_down(days: np.ndarray | float, step: float) -> np.ndarray:
    """To the start of its step. A time within half a second of the next step is in that one."""
    return np.floor((days + A_SECOND / 2) / step) * step if step else np.asarray(days)


def rounded_up(days: np.ndarray | float, step: float) -> np.ndarray:
    return -rounded_down(-days, step)


@dataclass(frozen=True)
class Calendar:
    zone_name: str
    start: date
    first: int  # The first day that is read
    after: int  # The day after the window

    @cached_property
    def zone(self) -> tzinfo:
        return zone_named(self.zone_name)

    @property
    def days(self) -> int:
        return self.after - self.first

    def date_of(self, day: int) -> date:
        return self.start + timedelta(day)

    @cached_property
    def midnights(self) -> np.ndarray:
        """When each day from `first` through `after` begins."""
        dates = map(self.date_of, range(self.first, self.after + 1))
        return (
            np.array([round(datetime(*it.timetuple()[:3], tzinfo=self.zone).timestamp()) for it in dates])
            * 10**6
        )

    def midnight(self, day: int) -> int:
        return int(self.midnights[day - self.first])

    def moment(self, days: float) -> int:
        """By the clock, so that three quarters of a day is always 18:00."""
        return round(on_the_clock(self.start, days).replace(tzinfo=self.zone).timestamp()) * 10**6

    def place_of(self, times: np.ndarray) -> np.ndarray:
        """Each time's day, counted from `first`."""
        return np.searchsorted(self.midnights, times, side="right") - 1

    def as_meant(self, times: np.ndarray, grain: Grain) -> np.ndarray:
        """A date that was stored as its midnight in UTC means that day here."""
        if grain is not Grain.UTC_DAY:
            return times
        place = times // DAY - (self.date_of(self.first) - date(1970, 1, 1)).days
        return self.midnights[np.clip(place, 0, self.days)]

    def counted_from(self, exposed: np.ndarray, grain: Grain) -> np.ndarray:
        """Each user's exposure, or the start. An event that is timed coarsely may bear an earlier time."""
        exposed = np.maximum(exposed, self.midnight(0))
        if grain is Grain.EXACT:
            return exposed
        midnight = self.midnights[self.place_of(exposed)]
        return midnight + (exposed - midnight) // HOUR * HOUR if grain is Grain.HOUR else midnight

    def later(self, times: np.ndarray, span: Span) -> np.ndarray:
        """Days keep the time on the clock.

        One that the clocks skip moves on, and one that repeats is the first.
        """
        if span.days:
            clock = (
                pd.DatetimeIndex(times.astype("datetime64[us]"), tz="UTC")
                .tz_convert(self.zone)
                .tz_localize(None)
            )
            moved = (clock + np.timedelta64(span.days, "D")).tz_localize(
                self.zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"
            )
            times = moved.as_unit("us").asi8
        return times + span.hours * HOUR

    def shown(self, time: int) -> str:
        return datetime.fromtimestamp(time // 10**6, self.zone).strftime("%Y-%m-%d %H:%M")
