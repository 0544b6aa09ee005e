"""Nightly looks. The error rate is shared out between the planned nights in advance.

That holds however the nights depend on each other and whichever estimator each one uses, and a night's
share depends on its date alone, so reruns and backfills agree.
"""

from dataclasses import dataclass
from datetime import date

from netmotif_spark.policy import policy


@dataclass(frozen=True)
class Look:
    night: int  # 1 is `start`
    nights: int

    @classmethod
    def on(cls, as_of: date, start: date | None, end: date | None) -> "Look | None":
        """Finds which night a date is. Unless both ends are known it is None, and a run is a single look."""
        return cls((as_of - start).days + 1, (end - start).days + 1) if start and end else None

    @property
    def is_over(self) -> bool:
        return self.night >= self.nights

    @property
    def share(self) -> float:
        """Of the error rate. A night after the last has the same window, and is judged as the last was."""
        if self.nights == 1:
            return 1.0
        early = policy().early_nights_share
        return 1 - early if self.is_over else early / (self.nights - 1)


def error_rate(confidence: float, look: Look | None) -> float:
    """Tonight's, over both sides."""
    return (1 - confidence) * (look.share if look else 1.0)
