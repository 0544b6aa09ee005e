"""A quantile as a mean, so that every estimator can take it.

Firpo, Fortin and Lemieux's recentred influence function gives each user the value

    q + (F - [y <= q]) / f

where q is their arm's quantile, F the share of the arm at or below it, and f the density there. Its mean is
q, and to first order it moves as the quantile does. 1 / f is Siddiqui's difference quotient, with Hall and
Sheather's bandwidth. Where propensities differ, each arm's users are weighted to stand for all.

Values that were rounded, or are small counts, have no density. Where many users share the quantile's very
value, they are spread evenly over the step to the next one, as a mid-quantile does (Parzen, 2004).
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.common.result_names import Status

LEAST_BEYOND = 10  # Users of an arm, on the far side of its quantile
COARSE_STEP = 0.2  # As a share of the value. Arms that are tied at so coarse a value say next to nothing.
PLAUSIBLE_ERRORS = 2.5  # In the share of an arm that lies below a value


class Leeway(NamedTuple):
    below: float
    above: float


class ArmQuantile(NamedTuple):
    value: float
    share_below: float
    sparsity: float
    step: float  # Over which tied values are spread, and otherwise 0
    tied_at: float  # NaN if few users share the quantile's value
    # The least and the most that the quantile of the stored values may be
    lowest: float
    highest: float


@dataclass(frozen=True)
class ArmQuantiles:
    """Each is `[side]`, and is as in `ArmQuantile`."""

    value: np.ndarray
    share_below: np.ndarray
    sparsity: np.ndarray
    step: np.ndarray
    tied_at: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, side: np.ndarray, level: float, propensities: np.ndarray | None = None
    ) -> "ArmQuantiles | Status":
        """From a sample of users, with any `[user, side]` propensities; or else a reason code."""
        arms = []
        for own_side in SIDES:
            rows = (side == own_side) & ~np.isnan(values)
            weights = np.ones(rows.sum()) if propensities is None else 1 / propensities[rows, own_side]
            users = float(ratio(weights.sum() ** 2, weights @ weights, 0.0))  # Kish's effective number
            if users * min(level, 1 - level) < LEAST_BEYOND:
                return "too_few_units"
            arms.append(_of_arm(values[rows], weights, users, level))
        control, treated = arms
        if control.tied_at == treated.tied_at and not 0 < control.step < COARSE_STEP * abs(control.tied_at):
            return "tied_quantile"
        return cls(*np.array(arms).T)

    @property
    def are_tied(self) -> bool:
        return bool(np.isfinite(self.tied_at).any())

    @property
    def to_the_stored(self) -> Leeway:
        """How far the change in the stored values' own quantile may lie from the change in `value`."""
        down, up = (
            np.where(np.isnan(self.tied_at), 0, it)
            for it in (self.value - self.lowest, self.highest - self.value)
        )
        return Leeway(float(max(down[TREATED] + up[CONTROL], 0)), float(max(up[TREATED] + down[CONTROL], 0)))

    def influence(self, values: np.ndarray, side: np.ndarray) -> np.ndarray:
        """`[unit]`: values whose mean follows the arm's quantile, to first order."""
        side = np.maximum(side, 0)
        is_below = _part_below(values, self.value[side], self.step[side])
        recentred = self.value[side] + (self.share_below[side] - is_below) * self.sparsity[side]
        return np.where(np.isnan(values), np.nan, recentred)


def _of_arm(values: np.ndarray, weights: np.ndarray, users: float, level: float) -> ArmQuantile:
    width = min(_bandwidth(level, users), 0.8 * min(level, 1 - level))
    levels = [level - width, level, level + width]
    low, value, high = _quantiles(values, weights, levels)
    nearest = values[np.argmin(np.abs(values - value))]
    step = 0.0
    tied_at = np.nan
    if np.average(values == nearest, weights=weights) > width:
        tied_at = nearest
        if nearest != 0:  # Nothing at all is no rounded amount.
            step = float(np.abs(values[values != nearest] - nearest).min(initial=abs(nearest)))
            low, value, high = _spread_quantiles(values, weights, step, levels)
    margin = PLAUSIBLE_ERRORS * np.sqrt(level * (1 - level) / users)
    lowest, highest = _quantiles(values, weights, [level - margin, level + margin])
    share_below = np.average(_part_below(values, value, step), weights=weights)
    return ArmQuantile(value, share_below, (high - low) / (2 * width), step, tied_at, lowest, highest)


def _part_below(values: np.ndarray, bound: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
    """`[unit]`: the part of it that is at or below the bound, once it is spread over the step."""
    return np.where(
        np.greater(step, 0), np.clip(ratio(bound - values, step, 0.0) + 0.5, 0, 1), values <= bound
    )


def _spread_quantiles(
    values: np.ndarray, weights: np.ndarray, step: float, levels: list[float]
) -> np.ndarray:
    """The share below a bound is straight between the ends of the users' steps."""
    distinct, place = np.unique(values, return_inverse=True)
    shares = np.bincount(place, weights) / weights.sum()
    ends = np.concatenate([distinct - step / 2, distinct + step / 2])
    order = np.argsort(ends, kind="stable")
    density = np.cumsum(np.concatenate([shares, -shares])[order])[:-1] / step
    below = np.concatenate([[0], np.cumsum(np.maximum(density, 0) * np.diff(ends[order]))])
    return np.interp(levels, below, ends[order])


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Straight between the users, each at the middle of their weight. Equal weights give NumPy's default."""
    order = np.argsort(values, kind="stable")
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(middles[0] + np.array(levels) * np.ptp(middles), middles, values[order])


def _bandwidth(level: float, users: float) -> float:
    normal = NormalDist()
    z = normal.inv_cdf(level)
    return (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / users) ** (1 / 3)
