"""The days of a run, in its time zone. A time is a count of microseconds from 1970, and day 0 is `start`."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netmotif_spark.designs.ramp.phases import on_the_clock
from netmotif_spark.kernels.days import places_among
from netmotif_spark.metrics.zone import Zone
from netmotif_spark.spec.metrics import Span

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
BEFORE_ALL_TIME = -(2**62)  # The exposure of a user for whom none is logged
A_SECOND = 1 / 86400  # In days
SECONDS_IN = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


class Grain(NamedTuple):
    """How finely a table's events are timed. Each is a number of microseconds that divides a day."""

    by_the_clock: int = 1  # Every event is a multiple of it after a midnight here,
    in_utc: int = 1  # and of this after a midnight in UTC.

    @property
    def length(self) -> int:
        return max(self)

    @property
    def holds_utc_days(self) -> bool:
        """Whether the events are dates that were stored as midnights in UTC, which are no midnights here."""
        return self.in_utc == DAY > self.by_the_clock

    @property
    def is_coarse(self) -> bool:
        """Whether a step is long enough to matter to a ramp's phases, and to be mentioned."""
        return self.length >= MINUTE

    @property
    def step(self) -> float:
        """In days, and zero unless it is coarse"""
        micros = DAY if self.holds_utc_days else self.by_the_clock
        return micros / DAY if micros >= MINUTE else 0.0


def step_in_words(days: float) -> str:
    """Such as "hour" or "15 minutes"."""
    seconds = round(days / A_SECOND)
    unit, size = next(it for it in SECONDS_IN.items() if seconds % it[1] == 0)
    return unit if seconds == size else f"{seconds // size} {unit}s"


def rounded_down(days: np.ndarray | float, step: float) -> np.ndarray:
    """Rounds each time down to the start of its step.

    A time within half a second of the next step is in that one.
    """
    return np.floor((days + A_SECOND / 2) / step) * step if step else np.asarray(days)


def rounded_up(days: np.ndarray | float, step: float) -> np.ndarray:
    """Rounds each time up to the end of its step, unless it is already at the start of one."""
    return -rounded_down(-days, step)


@dataclass(frozen=True)
class Calendar:
    zone: Zone
    start: date
    first: int  # The first day that is read
    after: int  # The day after the window

    @property
    def days(self) -> int:
        return self.after - self.first

    def date_of(self, day: int) -> date:
        """The date of a day's number."""
        return self.start + timedelta(day)

    @cached_property
    def midnights(self) -> np.ndarray:
        """When each day from `first` through `after` begins."""
        first = (self.date_of(self.first) - date(1970, 1, 1)).days
        return self.zone.instants((first + np.arange(self.days + 1)) * DAY)

    def midnight(self, day: int) -> int:
        """When a day begins."""
        return int(self.midnights[day - self.first])

    def moment(self, days: float) -> int:
        """By the clock, so that three quarters of a day is always 18:00."""
        return self.zone.instant_of(on_the_clock(self.start, days))

    def place_of(self, times: np.ndarray) -> np.ndarray:
        """Each time's day, counted from `first`."""
        return places_among(self.midnights, np.ascontiguousarray(times, np.int64))

    def as_meant(self, times: np.ndarray, grain: Grain) -> np.ndarray:
        """A date that was stored as its midnight in UTC means that day here."""
        if not grain.holds_utc_days:
            return times
        place = times // DAY - (self.date_of(self.first) - date(1970, 1, 1)).days
        return self.midnights[np.clip(place, 0, self.days)]

    def counted_from(self, exposed: np.ndarray, grain: Grain) -> np.ndarray:
        """Each user's exposure, or the start. An event that is timed coarsely may bear an earlier time."""
        exposed = np.maximum(exposed, self.midnight(0))
        if grain.in_utc > grain.by_the_clock and not grain.holds_utc_days:
            return exposed - exposed % grain.in_utc
        midnight = self.midnights[self.place_of(exposed)]
        if grain.length == DAY:  # One may have 25 hours.
            return midnight
        return exposed - (exposed - midnight) % grain.by_the_clock

    def event_times(self, times: np.ndarray, counted_from: np.ndarray, grain: Grain) -> np.ndarray:
        """As they were meant. `counted_from` is `[event]`, that of its user.

        In a table that is otherwise finer, some clients may time events by the second. Such an event in the
        second of the exposure is taken to follow it.
        """
        if grain.length >= SECOND:
            return self.as_meant(times, grain)
        just_before = np.flatnonzero((times < counted_from) & (times > counted_from - SECOND))
        truncated = just_before[times[just_before] % SECOND == 0]
        if len(truncated):
            times = times.copy()
            times[truncated] = counted_from[truncated]
        return times

    def later(self, times: np.ndarray, span: Span) -> np.ndarray:
        """Days keep the time on the clock."""
        if span.days:
            times = self.zone.instants(self.zone.clocks(times) + span.days * DAY)
        return times + span.hours * HOUR

    def shown(self, time: int) -> str:
        """A time for a message, to the minute."""
        return self.zone.clock_at(time).strftime("%Y-%m-%d %H:%M")
