"""What the arrays of a block mean: facts about the whole experiment that every block shares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from netmotif_spark.common.errors import InputError, examples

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
        """Returns the layout with further columns, after all the others."""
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
        """Returns the layout with the arms of other units, by which an audience is analysed."""
        return replace(self, arms=arms)

    def category_column(self, name: str) -> int:
        """Finds a category's place among an ego's `values`."""
        return list(self.categories).index(name)


@dataclass(frozen=True)
class ArmSizes:
    """The randomization units in each arm, beside what the design expects."""

    noun: str
    observed: np.ndarray  # [arm]
    expected: np.ndarray  # [arm]
    # Of the treated count, for two arms whose propensities differ between units
    variance: float | None = None


def replicate_bytes(replicates: int) -> int:
    """A replicate is one assignment, and takes one bit. Replicates come in whole 64-bit words."""
    return -(-replicates // 64) * 8
