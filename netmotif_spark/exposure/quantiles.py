"""A quantile as a mean, so that every estimator can take it.

Firpo, Fortin and Lemieux's recentred influence function gives each user the value

    q + (F - [y <= q]) / f

where q is their arm's quantile, F the share of the arm at or below it, and f the density there. Its mean is
q, and to first order it moves as the quantile does. 1 / f is Siddiqui's difference quotient, with Hall and
Sheather's bandwidth.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

LEAST_BEYOND = 10  # Users of an arm, on the far side of its quantile


@dataclass(frozen=True)
class ArmQuantiles:
    """Each is `[side]`."""

    value: np.ndarray
    share_below: np.ndarray
    sparsity: np.ndarray

    @classmethod
    def of(cls, by_side: list[np.ndarray], level: float) -> "ArmQuantiles | str":
        """From a sample of each arm's values; or the reason code for why there is none."""
        tail, found = min(level, 1 - level), []
        for values in by_side:
            if len(values) * tail < LEAST_BEYOND:
                return "too_few_units"
            width = min(_bandwidth(level, len(values)), 0.8 * tail)
            low, value, high = np.quantile(values, [level - width, level, level + width])
            nearest = values[np.argmin(np.abs(values - value))]
            if np.mean(values == nearest) > width:
                return "tied_quantile"
            found.append((value, np.mean(values <= value), (high - low) / (2 * width)))
        return cls(*np.array(found).T)

    def influence(self, values: np.ndarray, side: np.ndarray) -> np.ndarray:
        side = np.maximum(side, 0)
        recentred = (
            self.value[side] + (self.share_below[side] - (values <= self.value[side])) * self.sparsity[side]
        )
        return np.where(np.isnan(values), np.nan, recentred)


def _bandwidth(level: float, users: int) -> float:
    normal = NormalDist()
    z = normal.inv_cdf(level)
    return (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / users) ** (1 / 3)
