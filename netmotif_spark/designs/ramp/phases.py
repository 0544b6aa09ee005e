"""When each phase of a ramp begins, and how it shares out the users."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from netmotif_spark.spec.fields import moment_text


@dataclass(frozen=True)
class Ramp:
    """The phases that have begun, up to the last that compares arms.

    Times are in days from `start`, by the clock.
    """

    start: date
    bounds: tuple[float, ...]  # When each phase begins, and then when the last one ends
    shares: tuple[tuple[float, ...], ...]  # [phase, arm]
    moves: bool  # Whether users move between arms. Otherwise each keeps the probability of their first phase.
    grows: bool = False  # Whether enrolment does, so that users were there, in control, before they joined
    named: int = -1  # The phase that the paper's estimators run on
    is_closed: bool = False  # Whether a later phase has put everyone in one arm

    @property
    def phases(self) -> range:
        return range(len(self.shares))

    @property
    def days(self) -> np.ndarray:
        """`[phase]`"""
        return np.diff(self.bounds)

    @property
    def is_paused(self) -> np.ndarray:
        """`[phase]`: whether everyone is in one arm."""
        return np.max(self.shares, axis=1) == 1

    @property
    def pauses(self) -> tuple[tuple[float, float], ...]:
        """When each begins and ends."""
        return tuple((self.bounds[at], self.bounds[at + 1]) for at in np.flatnonzero(self.is_paused))

    def moment(self, days: float) -> datetime:
        """Finds the time on the clock that is so many days from the start."""
        return on_the_clock(self.start, days)

    def begins(self, phase: int) -> datetime:
        """When a phase does, on the clock."""
        return self.moment(self.bounds[phase])

    def first_day(self, phase: int) -> date:
        """The date on which a phase begins."""
        return self.begins(phase).date()

    def label(self, phase: int) -> str:
        """A phase in words, with its start."""
        return f"phase {phase + 1} (from {moment_text(self.begins(phase))})"

    def dates(self, first: float, after: float) -> str:
        """A stretch in words. One that ends at midnight ends with the day before."""
        return (
            f"from {moment_text(self.moment(first))} to {moment_text(self.moment(after - (after % 1 == 0)))}"
        )

    def with_dates(self, phases: Iterable[int]) -> str:
        """Some phases in words, each with its first and last day."""
        return " and ".join(f"phase {it + 1} ({self.dates(*self.bounds[it : it + 2])})" for it in phases)

    def naming(self, last_entry: int) -> "Ramp":
        """Names the phase that tells most, of those in which all the users have an arm."""

        def information(phase: int) -> tuple[int, float]:
            open_arms = [share for share in self.shares[phase] if share]
            return len(open_arms), self.days[phase] * min(open_arms)

        best = max(self.phases[last_entry:], key=information)
        return replace(self, named=best if self.moves else self.phases[-1])


def on_the_clock(start: date, days: float) -> datetime:
    """Gives the time so many days after a midnight, to the second, and in no zone."""
    return datetime.combine(start, time()) + timedelta(seconds=round(days * 86400))
