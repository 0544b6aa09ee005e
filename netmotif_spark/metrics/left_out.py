"""Tallies by arm the units' own events that no metric takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.metrics.calendar import HOUR, MINUTE, SECOND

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


class Lost(NamedTuple):
    """Some events of a bucket's users."""

    user: np.ndarray  # [event]: its user's place
    in_kinds: list[np.ndarray]  # Per kind of event, [event]


@dataclass(frozen=True)
class LeftOutSums(Record):
    """A *kind* of event is what some metric takes: those that pass one filter, and have one column."""

    users: Added  # [arm]
    kept: Added  # [kind, arm]: events in the window
    lost: Added  # [kind, loss, arm, (their number, the sum of the squares of each user's)]

    @classmethod
    def of(cls, arm: np.ndarray, arms: int, kept: Lost, lost: dict[int, Lost]) -> "LeftOutSums":
        """`arm` is `[user]`, and `lost` is by loss."""
        arm_of_event = arm.astype(np.int8)[kept.user]
        in_arms = [arm_of_event == it for it in range(arms)]
        sums = np.zeros((len(kept.in_kinds), len(LOSSES), arms, 2))
        for loss, events in lost.items():
            for kind, is_of_kind in enumerate(events.in_kinds):
                if is_of_kind.any():
                    by_user = np.bincount(events.user[is_of_kind], minlength=len(arm)).astype(float)
                    sums[kind, loss] = np.column_stack(
                        [np.bincount(arm, by_user**power, arms) for power in (1, 2)]
                    )
        counts = [[np.count_nonzero(it & in_arm) for in_arm in in_arms] for it in kept.in_kinds]
        return cls(np.bincount(arm, minlength=arms), np.reshape(counts, (-1, arms)), sums)
