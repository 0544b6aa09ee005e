"""How many events a table has in each hour, and how finely they are timed."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.records import Added, Largest, Record
from netmotif_spark.metrics.calendar import DAY, HOUR, Calendar, Grain

COARSE_GRAINS = (Grain.DAY, Grain.UTC_DAY, Grain.HOUR)  # In the order in which they are tried
STRANGERS, UNITS, SUBSETS = range(3)  # Whose events are counted. Each subset of the table follows.


@dataclass(frozen=True)
class Timing(Record):
    events: Added  # []
    finer: Added  # [coarse grain]: the events that do not fit it

    @property
    def grain(self) -> Grain:
        fitting = (grain for grain, finer in zip(COARSE_GRAINS, self.finer, strict=True) if not finer)
        return next(fitting, Grain.EXACT) if self.events else Grain.EXACT


@dataclass(frozen=True)
class EventVolume(Record):
    timing: Timing
    hourly: Added  # [(STRANGERS, UNITS, each subset), day, hour]
    by_utc_day: Added  # The same, if every event is at midnight in UTC
    latest: Largest  # []

    @classmethod
    def of(
        cls, calendar: Calendar, times: np.ndarray, is_unit: np.ndarray, subsets: list[np.ndarray]
    ) -> "EventVolume":
        def hourly(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            place = calendar.place_of(times)
            since_midnight = times - calendar.midnights[place]
            cell = place * 24 + np.minimum(since_midnight // HOUR, 23)
            size = (calendar.days + 1) * 24
            everyone = np.bincount(cell, minlength=size)
            units, *others = (
                everyone if it.all() else np.bincount(cell[it], minlength=size) for it in (is_unit, *subsets)
            )
            return np.reshape([everyone - units, units, *others], (-1, calendar.days + 1, 24))[
                :, :-1
            ], since_midnight

        counts, since_midnight = hourly(times)
        finer = np.array(
            [np.count_nonzero(it) for it in (since_midnight, times % DAY, since_midnight % HOUR)]
        )
        by_utc_day = np.zeros_like(counts)
        if not finer[COARSE_GRAINS.index(Grain.UTC_DAY)]:
            by_utc_day = hourly(calendar.as_meant(times, Grain.UTC_DAY))[0]
        latest = np.array(times.max(initial=np.iinfo(np.int64).min))
        return cls(Timing(np.array(len(times)), finer), counts, by_utc_day, latest)

    @classmethod
    def none(cls, calendar: Calendar, subsets: int) -> "EventVolume":
        return cls.of(calendar, np.zeros(0, int), np.zeros(0, bool), [np.zeros(0, bool)] * subsets)

    @property
    def counts(self) -> np.ndarray:
        """`[(STRANGERS, UNITS, each subset), day, hour]`, by the days that the times mean."""
        return self.by_utc_day if self.timing.grain is Grain.UTC_DAY else self.hourly
