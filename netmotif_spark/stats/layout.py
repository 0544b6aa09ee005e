"""What the arrays of an ego block mean.

Beside its topology, a block has per member `arm` (0 is control), `source` (its randomization unit),
`levels` (of the neighbour attributes) and the design's columns; and per ego `values`.
"""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Layout:
    """`values` holds the numbers, then the categories as indices into their levels; NaN is empty."""

    units: int
    arms: tuple[str, ...]
    numbers: tuple[str, ...]
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    tie_features: tuple[str, ...] = ()
    strong_tie: float | None = None

    def category_column(self, name: str) -> int:
        return len(self.numbers) + list(self.categories).index(name)


@dataclass(frozen=True)
class Randomization:
    """`coin` reads `shares`, or the members' `chance`; `fixed` reads `stratum`, `rank` and `arm_counts`;
    `supplied` reads `supplied`, one bit plane per arm.
    """

    kind: Literal["coin", "fixed", "supplied"]
    shares: tuple[float, ...] | None = None
    clustered: bool = False
    equal_chances: bool = True
