"""What the arrays of a block mean: facts about the whole experiment that every block shares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.spec.fields import moment_text

# A unit's side, when one variant is set against the control
CONTROL = 0
TREATED = 1
OTHER = -1
SIDES = (CONTROL, TREATED)
SIDE_NAMES = ("control", "treated")


@dataclass(frozen=True)
class Layout:
    """An ego's `values` are the categories, as indices into their levels, and then the numbers. NaN is empty.

    Columns are only ever added at the end, so a place that one stage has looked up holds in every other.
    """

    units: int
    arms: tuple[str, ...]
    numbers: tuple[str, ...]
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    tie_features: tuple[str, ...] = ()
    strong_tie: float | None = None
    # For each event table that is timed by the minute or more coarsely, that step, in days
    time_steps: dict[str, float] = field(default_factory=dict)

    def place(self, name: str) -> int:
        """A number's place among an ego's `values`."""
        return len(self.categories) + self.numbers.index(name)

    def name_at(self, place: int) -> str:
        """The name of a column of an ego's `values`."""
        return (*self.categories, *self.numbers)[place]

    def with_numbers(self, names: Sequence[str]) -> "Layout":
        """With further columns, after all the others."""
        if taken := set(names) & set(self.numbers):
            raise InputError(
                f"{examples(taken)} names both a column of the units table and one that is made from the "
                "events or the graph. Rename the metric, or that column."
            )
        return replace(self, numbers=(*self.numbers, *names))

    def places(self, names: Iterable[str]) -> tuple[int, ...]:
        """Among an ego's `values`, of those of these numbers that it has."""
        return tuple(self.place(name) for name in names if name in self.numbers)

    def with_arms(self, arms: tuple[str, ...]) -> "Layout":
        """For an audience, which is analysed by the arms of others."""
        return replace(self, arms=arms)

    def category_column(self, name: str) -> int:
        """Its place among an ego's `values`."""
        return list(self.categories).index(name)


@dataclass(frozen=True)
class Ramp:
    """The phases that have begun, up to the last that compares arms.

    Times are in days from `start`, by the clock.
    """

    start: date
    bounds: tuple[float, ...]  # When each phase begins, and then when the last one ends
    shares: tuple[tuple[float, ...], ...]  # [phase, arm]
    moves: bool  # Whether users move between arms. Otherwise each keeps the chance of their first phase.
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
        """That many days from the start, on the clock."""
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


@dataclass(frozen=True)
class ArmSizes:
    """The randomization units in each arm, beside what the design expects."""

    noun: str
    observed: np.ndarray  # [arm]
    expected: np.ndarray  # [arm]
    variance: float | None = None  # Of the treated count, for two arms whose chances differ between units


def on_the_clock(start: date, days: float) -> datetime:
    """So many days after a midnight, to the second, and in no zone."""
    return datetime.combine(start, time()) + timedelta(seconds=round(days * 86400))


def lane_bytes(lanes: int) -> int:
    """A lane is one assignment, and takes one bit. Lanes come in whole 64-bit words."""
    return -(-lanes // 64) * 8
