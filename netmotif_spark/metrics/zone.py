"""A time zone for array code. An instant, and a time on the clock, is a count of microseconds from 1970."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class Zone:
    """Its rules come from Spark, which reads the tables' times by them. The default is UTC."""

    changes: tuple[int, ...] = ()  # The instants at which its offset does, in order
    offsets: tuple[int, ...] = (0,)  # East of UTC: before the first change, and then after each

    def clocks(self, instants: np.ndarray) -> np.ndarray:
        """What the clock shows at each."""
        return instants + np.array(self.offsets)[np.searchsorted(self.changes, instants, side="right")]

    def instants(self, clocks: np.ndarray) -> np.ndarray:
        """As in Spark, a time that the clocks skip moves on by the gap, and one that repeats is the first."""
        offsets = np.array(self.offsets)
        in_force_from = np.array(self.changes, np.int64) + np.maximum(offsets[:-1], offsets[1:])
        return clocks - offsets[np.searchsorted(in_force_from, clocks, side="right")]

    def instant_of(self, clock: datetime) -> int:
        """For one time on the clock, which has no zone of its own."""
        return int(self.instants(np.array((clock - EPOCH) // MICROSECOND)))

    def clock_at(self, instant: int) -> datetime:
        """What the clock shows at one instant."""
        return EPOCH + int(self.clocks(np.array(instant))) * MICROSECOND

    def on_the_clock(self, moment: datetime) -> datetime:
        """The same, for a moment with an offset."""
        return self.clock_at((moment - EPOCH.replace(tzinfo=UTC)) // MICROSECOND)
