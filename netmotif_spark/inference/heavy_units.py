"""Guards for where a few randomization units carry the variance.

A star creator, a giant cluster and the largest buyers of a small arm are one problem: the sum of squared
terms has few terms that matter, and it is smallest just when the estimate is furthest off. That happens in
three ways, and each has a guard that leaves ordinary data alone.

    A heavy unit draws its arm's mean to itself    It gets its residual from a mean that leaves it out.
    A small arm misses the largest values          Its variance is at least the pooled one.
    A dominant unit's other arm is never seen      What it holds beyond its peers is in doubt.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Added, Record, Stacked

HEAVY = 0.05  # The share of its arm from which a unit is heavy
MOST_LEVERAGE = 0.9999  # At 1 a unit is fitted exactly, and has no residual to scale.
SMALL_ARM = 2 / 3  # Of the other arm's randomization units
UNITS_PER_SKEWNESS = 100  # From so many units per squared skewness, a t interval misses evenly enough.
# A dominant unit has this share of the sum of the units' squared sizes, and is so many times the size of the
# unit that the rest of the metric is typically in.
DOMINANT = 0.1
PEERLESS = 3.0


def jackknife_scale(leverage: np.ndarray, rand_units: np.ndarray) -> np.ndarray:
    """What takes a heavy unit's term in a mean to the jackknife's: (1 - 1 / G) / (1 - h), and at least 1."""
    return np.maximum((1 - ratio(1.0, rand_units, 0.0)) / (1 - np.minimum(leverage, MOST_LEVERAGE)), 1)


def effective_units(heavy_shares: np.ndarray, rand_units: int) -> float:
    """Kish's number of equal units in an arm, where all but the heavy ones are taken to be equal."""
    rest = ratio((1 - heavy_shares.sum()) ** 2, rand_units - len(heavy_shares), 0.0)
    return float(ratio(1.0, heavy_shares @ heavy_shares + rest, 0.0))


def small_arm_floor(rand_units: np.ndarray, squares: np.ndarray, cubes: np.ndarray) -> np.ndarray:
    """`[side]`: each mean's variance, with a small arm's raised to what both arms' residuals imply.

    `squares` and `cubes` are each arm's sums of those powers of its terms. An arm that has missed the largest
    values has a low mean and a low variance together, so Welch's interval misses on one side. That needs an
    arm that is small both beside the other and beside the metric's skewness (Cochran, 1977).
    """
    variance, third_moment = (
        rand_units**power @ sums / max(rand_units.sum(), 1) for power, sums in ((2, squares), (3, cubes))
    )
    skewness = ratio(third_moment, variance**1.5, 0.0)
    is_small = (rand_units < SMALL_ARM * rand_units.max()) & (rand_units < UNITS_PER_SKEWNESS * skewness**2)
    return np.where(is_small, np.maximum(squares, ratio(variance, rand_units, 0.0)), squares)


@dataclass(frozen=True)
class LargestUnits(Record):
    """How much of a metric the randomization units hold, with the few of each block that may dominate it."""

    total: Added  # []
    squares: Added  # []
    sizes: Stacked  # [candidate]
    candidates: UnitTerms

    @classmethod
    def of(cls, sizes: np.ndarray, units: UnitTerms) -> "LargestUnits":
        """Of some whole randomization units. One that dominates them all also dominates its own block."""
        squares = sizes @ sizes
        kept = np.flatnonzero(sizes**2 > DOMINANT * squares)
        return cls(np.array(sizes.sum()), np.array(squares), sizes[kept], units.take(kept))

    @property
    def _beyond_peers(self) -> np.ndarray:
        """`[candidate]`: by how much it outgrows any unit from which its effect could be learned."""
        is_large = self.sizes**2 > DOMINANT * self.squares
        large = self.sizes[is_large]
        rest = self.total - large.sum()
        if rest <= 1e-9 * self.total:  # They are all there is, and so are each other's peers.
            return np.zeros(len(is_large))
        typical = (self.squares - large @ large) / rest
        return is_large * np.maximum(self.sizes - PEERLESS * typical, 0)

    @property
    def dominant(self) -> UnitTerms:
        """The units that are so much larger than the rest that none shows what their other arm would do."""
        return self.candidates.take(np.flatnonzero(self._beyond_peers))

    @property
    def dominant_share(self) -> float:
        """The share of the metric that they hold together."""
        return float(ratio(self.sizes[self._beyond_peers > 0].sum(), self.total, 0.0))

    @property
    def share_in_doubt(self) -> float:
        """The share of the metric by which their other arms could move it.

        They are taken to be independent.
        """
        return float(ratio(float(np.linalg.norm(self._beyond_peers)), self.total, 0.0))
