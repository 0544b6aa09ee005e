"""A quantile as a mean, so that every estimator can take it.

Firpo, Fortin and Lemieux's recentred influence function gives each user the value

    q + (F - [y <= q]) / f

where q is their arm's quantile, F the share of the arm at or below it, and f the density there. Its mean is
q, and to first order it moves as the quantile does. 1 / f is Siddiqui's difference quotient, with Hall and
Sheather's bandwidth. Where chances differ, each arm's users are weighted to stand for all.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.common.result_names import Status

LEAST_BEYOND = 10  # Users of an arm, on the far side of its quantile


@dataclass(frozen=True)
class ArmQuantiles:
    """Each is `[side]`."""

    value: np.ndarray
    share_below: np.ndarray
    sparsity: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, side: np.ndarray, level: float, chances: np.ndarray | None = None
    ) -> "ArmQuantiles | Status":
        """From a sample of users, with any `[user, side]` chances; or the reason code for having none."""
        tail = min(level, 1 - level)
        found = []
        for own_side in SIDES:
            rows = (side == own_side) & ~np.isnan(values)
            own = values[rows]
            weights = np.ones(len(own)) if chances is None else 1 / chances[rows, own_side]
            users = float(ratio(weights.sum() ** 2, weights @ weights, 0.0))  # Kish's effective number
            if users * tail < LEAST_BEYOND:
                return "too_few_units"
            width = min(_bandwidth(level, users), 0.8 * tail)
            low, value, high = _quantiles(own, weights, [level - width, level, level + width])
            nearest = own[np.argmin(np.abs(own - value))]
            if np.average(own == nearest, weights=weights) > width:
                return "tied_quantile"
            found.append((value, np.average(own <= value, weights=weights), (high - low) / (2 * width)))
        return cls(*np.array(found).T)

    def influence(self, values: np.ndarray, side: np.ndarray) -> np.ndarray:
        """`[unit]`: values whose mean follows the arm's quantile, to first order."""
        side = np.maximum(side, 0)
        recentred = (
            self.value[side] + (self.share_below[side] - (values <= self.value[side])) * self.sparsity[side]
        )
        return np.where(np.isnan(values), np.nan, recentred)


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Straight between the users, each at the middle of their weight. Equal weights give NumPy's default."""
    order = np.argsort(values, kind="stable")
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(middles[0] + np.array(levels) * np.ptp(middles), middles, values[order])


def _bandwidth(level: float, users: float) -> float:
    normal = NormalDist()
    z = normal.inv_cdf(level)
    return (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / users) ** (1 / 3)
