"""Tallies by arm the units' own events: all of them by day, and those that no metric takes by cause."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.kernels.days import count_where
from netmotif_spark.metrics.calendar import HOUR, MINUTE, SECOND, Calendar

# How long before a user's exposure their events are counted, and that in words. A log may lag by any of
# these.
LEAD_TIMES = {
    10 * SECOND: "in the 10 seconds before their user's exposure",
    5 * MINUTE: "in the 5 minutes before their user's exposure",
    2 * HOUR: "in the 2 hours before their user's exposure",
    2**60: "between `start` and their user's exposure",
}
# The kinds of loss: no time; a repeat; an empty number; and then an event before the exposure, by each lead
# time
NO_TIME, REPEATED, EMPTY, *TOO_EARLY = LOSSES = range(3 + len(LEAD_TIMES))

EARLIER, IN_WINDOW = range(2)  # An event is before the start or its user's exposure, or it counts.


class Lost(NamedTuple):
    """Some events of a bucket's users."""

    user: np.ndarray  # [event]: its user's place
    in_kinds: list[np.ndarray]  # Per kind of event, [event]


@dataclass(frozen=True)
class LeftOutSums(Record):
    """A *kind* of event is what some metric takes: those that pass one filter, and have one column."""

    users: Added  # [arm]
    by_day: Added  # [kind, (EARLIER, IN_WINDOW), arm, day]
    lost: Added  # [kind, loss, arm, (their number, the sum of the squares of each user's)]

    @classmethod
    def of(cls, arm: np.ndarray, arms: int, by_day: np.ndarray, lost: dict[int, Lost]) -> "LeftOutSums":
        """`arm` is `[user]`, and `lost` is by loss."""
        sums = np.zeros((len(by_day), len(LOSSES), arms, 2))
        for loss, events in lost.items():
            for kind, is_of_kind in enumerate(events.in_kinds):
                if is_of_kind.any():
                    by_user = np.bincount(events.user[is_of_kind], minlength=len(arm)).astype(float)
                    sums[kind, loss] = np.column_stack(
                        [np.bincount(arm, by_user**power, arms) for power in (1, 2)]
                    )
        return cls(np.bincount(arm, minlength=arms), by_day, sums)

    @property
    def kept(self) -> np.ndarray:
        """`[kind, arm]`: the events in the window."""
        return self.by_day[:, IN_WINDOW].sum(axis=-1)


def rows_by_day(
    calendar: Calendar,
    times: np.ndarray,
    arm: np.ndarray,
    arms: int,
    in_window: np.ndarray,
    in_kinds: list[np.ndarray | None],
) -> np.ndarray:
    """`LeftOutSums.by_day`. Each array is `[event]`, and None stands for all the events."""
    shape = 2, arms, calendar.days + 1  # A date in UTC may mean the day after the last.
    cell = calendar.place_of(times)
    cell += (in_window * np.int32(arms) + arm) * np.int32(shape[2])
    size = int(np.prod(shape))
    counts = [
        np.bincount(cell, minlength=size) if kind is None else count_where(cell, kind, size)
        for kind in in_kinds
    ]
    return np.reshape(counts, (-1, *shape))[..., :-1]
