"""How many events a table has in each hour, whose they are, and how finely they are timed."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.records import Added, CommonFactor, Largest, Record
from netmotif_spark.kernels.days import count_where
from netmotif_spark.metrics.calendar import DAY, HOUR, Calendar, Grain

# A row's fate. The first four have a time, and are no repeats: it is a unit's; another user's; no one's; or
# under an id of a form that no unit's has. The others have no time, repeat an earlier row under their
# `event_id`, or differ from it.
OF_UNIT, OF_NON_PARTICIPANT, OF_NO_ONE, ODD_ID, TIMELESS, REPEAT, CONFLICT = FATES = range(7)
UNMATCHED = (OF_NON_PARTICIPANT, OF_NO_ONE, ODD_ID)
NON_PARTICIPANTS, UNITS, SUBSETS = range(3)  # Whose events are counted by the hour. Each subset follows.
SAMPLED_TIMES = 1000


@dataclass(frozen=True)
class Timing(Record):
    events: Added  # []
    steps: CommonFactor  # [2], as `Grain` has them

    @classmethod
    def of(cls, calendar: Calendar, times: np.ndarray) -> "Timing":
        """Of events within the calendar."""
        in_utc = _common_step(times)
        # Where every midnight is on a step, the clock's steps are UTC's too, unless they are longer.
        sample = times[:SAMPLED_TIMES]
        by_the_clock = _common_step(sample - calendar.midnights[calendar.place_of(sample)])
        if by_the_clock != in_utc or (calendar.midnights % in_utc).any():
            by_the_clock = _common_step(times - calendar.midnights[calendar.place_of(times)])
        return cls(np.array(len(times)), np.array([by_the_clock, in_utc]))

    @property
    def grain(self) -> Grain:
        return Grain(*map(int, self.steps)) if self.events else Grain()


@dataclass(frozen=True)
class EventVolume(Record):
    timing: Timing
    hourly: Added  # [(NON_PARTICIPANTS, UNITS, each subset), day, hour]
    by_utc_day: Added  # The same, if every event is at midnight in UTC
    unmatched: Added  # [(the whole table, each subset), each of `UNMATCHED`, day]
    latest: Largest  # []

    @classmethod
    def of(
        cls,
        calendar: Calendar,
        timing: Timing,
        times: np.ndarray,
        fate: np.ndarray,
        subsets: list[np.ndarray],
    ) -> "EventVolume":
        """Of events within the calendar, whose `timing` may be that of more. Each array is `[event]`."""
        place = calendar.place_of(times)
        since_midnight = times - calendar.midnights[place]
        is_unit = fate == OF_UNIT
        hourly = _by_hour(calendar, place, since_midnight, is_unit, subsets)
        by_utc_day = np.zeros_like(hourly)
        if timing.grain.in_utc == DAY:
            place = calendar.place_of(calendar.as_meant(times, Grain(in_utc=DAY)))
            by_utc_day = _by_hour(calendar, place, np.zeros_like(times), is_unit, subsets)
        return cls(
            timing=timing,
            hourly=hourly,
            by_utc_day=by_utc_day,
            unmatched=_unmatched_by_day(calendar, place, fate, subsets),
            latest=np.array(times.max(initial=np.iinfo(np.int64).min)),
        )

    @property
    def counts(self) -> np.ndarray:
        """`[(NON_PARTICIPANTS, UNITS, each subset), day, hour]`, by the days that the times mean."""
        return self.by_utc_day if self.timing.grain.holds_utc_days else self.hourly

    @property
    def daily(self) -> np.ndarray:
        """`[(the whole table, each subset), day]`: everyone's events."""
        by_day = self.counts.sum(axis=2)
        return np.vstack([by_day[NON_PARTICIPANTS] + by_day[UNITS], by_day[SUBSETS:]])


def _common_step(micros: np.ndarray) -> int:
    """The largest number that divides them all, and a day too. The first few nearly always settle it."""
    step = np.gcd.reduce(micros[:SAMPLED_TIMES], initial=DAY)
    if step == 1:
        return 1
    remainders = micros % step
    return int(np.gcd.reduce(remainders[remainders != 0], initial=step))


def _by_hour(
    calendar: Calendar,
    place: np.ndarray,
    since_midnight: np.ndarray,
    is_unit: np.ndarray,
    subsets: list[np.ndarray],
) -> np.ndarray:
    cell = place * 24 + np.minimum(since_midnight // HOUR, 23)
    size = (calendar.days + 1) * 24  # A date in UTC may mean the day after the last.
    everyone = np.bincount(cell, minlength=size)
    units, *others = (everyone if it.all() else count_where(cell, it, size) for it in (is_unit, *subsets))
    return np.reshape([everyone - units, units, *others], (-1, calendar.days + 1, 24))[:, :-1]


def _unmatched_by_day(
    calendar: Calendar, place: np.ndarray, fate: np.ndarray, subsets: list[np.ndarray]
) -> np.ndarray:
    rows = np.flatnonzero(fate != OF_UNIT)
    shape = len(UNMATCHED), calendar.days + 1
    cell = (fate[rows].astype(int) - OF_NON_PARTICIPANT) * shape[1] + place[rows]
    cells = (cell, *(cell[subset[rows]] for subset in subsets))
    return np.reshape([np.bincount(cell, minlength=shape[0] * shape[1]) for cell in cells], (-1, *shape))[
        ..., :-1
    ]
