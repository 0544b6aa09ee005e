"""The one difference between arms: each arm's weighted mean, with errors by randomization unit.

An arm's mean is the Hajek ratio m = sum of y / sum of d, where y and d are a randomization unit's totals,
times 1 over its propensity. A mean may be taken in several *cells* at once, such as periods of time. Over the
arm's G units, with D = sum of d,

    term = (y - m d) / D          Cov(m_j, m_k) = G / (G - 1) x sum of term_j x term_k

With a user per unit and d = 1, a contrast of two arms is Welch's t test. With clusters, or with a ratio, it
is the delta method (Deng, Knoblich and Lu, 2018). It takes one pass, so that events need not be read twice.
A cluster with users in two arms has a term in each, whose products give the covariance between those arms.
heavy_units.py has the guards for units that are far larger than the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, pairwise, repeat

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import ratio, row_products, starts
from netmotif_spark.blocks.gathering import Grouping, UnitTerms
from netmotif_spark.blocks.records import Added, Largest, Record
from netmotif_spark.inference.heavy_units import (
    HEAVY,
    LargestUnits,
    effective_units,
    jackknife_scale,
    small_arm_floor,
)
from netmotif_spark.inference.intervals import TAU, Comparison, studentised, two_sided
from netmotif_spark.inference.variance import Covariance, VariancePart

CANCELLED = 1e-14  # A sum of squared residuals this small beside the values' own is rounding.


@dataclass(frozen=True)
class ArmSums(Record):
    """One series of values, such as a metric. Its powers are those of y - centre x d, and of d."""

    centre: Largest  # []: a typical mean, about which the powers do not cancel. Every block has the same.
    rand_units: Added  # [arm, cell]: those with any user there
    users: Added  # [arm, cell]
    totals: Added  # [arm, cell, (y, d)]
    products: Added  # [arm, cell x (y, d), the same]
    cubes: Added  # [arm, (y^3, y^2 d, y d^2, d^3)]. They are zero for a series of several cells.
    heavy: UnitTerms  # Those that are heavy within their block, with their [row, cell, (y, d)]
    largest: LargestUnits | None  # With the same, if the series gives their sizes
    with_control: Added | None = None  # As `products`, of the control's and each arm's, if clusters are split

    @classmethod
    def of(
        cls, units: UnitTerms, series: Iterable[np.ndarray], arms: int, centres: Iterable[float] = ()
    ) -> list["ArmSums"]:
        """One for each series. `units` has a row for each randomization unit and arm, and so has a series.

        A series is `[row, cell, (y, d, users, size)]`, and may stop after d or after the users. A row is then
        one user wherever it has any d. The size is how much of the metric it holds.
        """
        assert units.arm is not None
        by_arm = [np.flatnonzero(units.arm == arm) for arm in range(arms)]
        order = np.concatenate(by_arm)
        in_order = replace(units, sums=[]).take(order)
        bounds = starts(np.array([len(rows) for rows in by_arm]))
        split = _split_units(in_order, bounds)
        listed = zip(series, chain(centres, repeat(0.0)), strict=False)
        # An infinite value leaves no mean, and is withheld.
        with np.errstate(invalid="ignore", over="ignore"):
            return [
                cls._of_series(in_order, bounds, split, values.take(order, axis=0), centre)
                for values, centre in listed
            ]

    @classmethod
    def _of_series(
        cls,
        units: UnitTerms,
        bounds: np.ndarray,
        split: list[tuple[np.ndarray, np.ndarray]],
        values: np.ndarray,
        centre: float,
    ) -> "ArmSums":
        """The rows are in the order of their arms, which `bounds` divide."""
        users = values[..., 2] if values.shape[2] > 2 else values[..., 1] != 0
        both = values[..., :2] * (1.0 if units.weight is None else units.weight[:, None, None])
        units = UnitTerms(units.rand_unit, [both], units.arm)
        by_arm = [slice(first, after) for first, after in pairwise(bounds)]
        weights = np.abs(both[..., 1]) @ np.ones(both.shape[1])
        is_heavy = np.concatenate([weights[rows] > HEAVY * weights[rows].sum() for rows in by_arm])
        centred = both - centre * both[..., 1:] * [1, 0] if centre else both
        flat = centred.reshape(len(both), 2 * both.shape[1])
        return cls(
            centre=np.array(centre),
            rand_units=np.array([np.count_nonzero(users[rows], axis=0) for rows in by_arm]),
            users=np.array([users[rows].sum(axis=0) for rows in by_arm]),
            totals=np.array([np.tensordot(np.ones(len(both[rows])), both[rows], 1) for rows in by_arm]),
            products=np.array([flat[rows].T @ flat[rows] for rows in by_arm]),
            cubes=np.array([_cubes(flat[rows]) for rows in by_arm]),
            heavy=units.take(np.flatnonzero(is_heavy)),
            largest=LargestUnits.of(values[:, 0, 3], units) if values.shape[2] > 3 else None,
            with_control=np.array([flat[control].T @ flat[own] for control, own in split]) if split else None,
        )

    def means(self, arm: int) -> np.ndarray:
        """Gives one arm's mean in each cell."""
        return ratio(*self.totals[arm].T)

    def covariance(self, arm: int) -> np.ndarray:
        """`[cell, cell]`, of one arm's means, with zeros for a cell that has none."""
        means = np.nan_to_num(self.means(arm))
        y, d = np.moveaxis(self._heavy_in(arm), 2, 0)
        residuals = y - means * d
        scaled = residuals * jackknife_scale(ratio(d, self.totals[arm, :, 1], 0.0), self.rand_units[arm])
        return self._of_means(arm, self._squares(arm, means) + scaled.T @ scaled - residuals.T @ residuals)

    def errors(self, arm: int) -> Covariance:
        """Gives the covariance of the control's means in every cell, and then a variant's."""
        both = [0, arm]
        covariances = np.array([self.covariance(own) for own in both])
        if covariances.size == len(both):
            cubes = np.array([self._cubed_terms(own) for own in both])
            covariances[:, 0, 0] = small_arm_floor(self.rand_units[both, 0], covariances.ravel(), cubes)
        degrees = [self.degrees_of_freedom(own) for own in both]
        apart = _of_two_arms(covariances, degrees)
        if self.with_control is None:
            return apart
        control, variant = (self._scale(own)[:, None] * self._to_residuals(self.means(own)) for own in both)
        between = np.kron([[0, 1], [0, 0]], control @ self.with_control[arm] @ variant.T)
        return replace(apart.plus(between + between.T), most_degrees_of_freedom=max(degrees))

    def compare(
        self, arm: int, confidence: float, cells: np.ndarray | None = None, magnitude: float | None = None
    ) -> Comparison:
        """The control's mean and a variant's.

        With several cells, each is the sum of its means times `cells`.
        """
        cells = np.ones(1) if cells is None else cells
        used = np.flatnonzero(cells)
        means = np.array([self.means(own)[used] @ cells[used] for own in (0, arm)])
        errors = self.errors(arm).through(np.kron(np.eye(2), cells))
        return Comparison(means, errors, confidence, magnitude or float(np.abs(means).max()))

    def p_alike(self, arm: int, about_one_mean: bool) -> float:
        """The p-value of a variant's mean being the control's, for a series of one cell.

        That is the hypothesis, so its errors may use it. The test takes the larger of Welch's variance and
        the pooled one, (n_0^2 v_0 + n_1^2 v_1) / (n_0 n_1). About its own arm's mean a giant cluster has no
        residual, so clusters take theirs `about_one_mean`.
        """
        both = [0, arm]
        one_mean = ratio(*self.totals[both].sum(axis=0).T)
        means = np.nan_to_num([one_mean if about_one_mean else self.means(own) for own in both])
        covariances = np.array(
            [self._of_means(own, self._squares(own, mean)) for own, mean in zip(both, means, strict=True)]
        )
        units = self.rand_units[both, 0]
        pooled = ratio(units**2 @ covariances.ravel(), units.sum() * units, 0.0)
        errors = _of_two_arms(covariances, list(units - 1)).at_least(np.diag(pooled))
        gap = (self.means(arm) - self.means(0)).item()
        return two_sided(studentised(gap, errors.variance(TAU), 1.0), errors.degrees_of_freedom(TAU))

    def means_without(self, units: UnitTerms) -> np.ndarray:
        """`[arm]`: those of all but some of its `largest` units, for a series of one cell."""
        assert units.arm is not None
        left_out = Grouping(units.arm, len(self.totals)).total(units.sums[0])
        return ratio(*(self.totals - left_out)[:, 0].T)

    def _squares(self, arm: int, means: np.ndarray) -> np.ndarray:
        """`[cell, cell]`: the sums of the products of y - mean x d."""
        to_residuals = self._to_residuals(means)
        squares = to_residuals @ self.products[arm] @ to_residuals.T
        is_real = np.diag(squares) > CANCELLED * np.diag(self.products[arm])[::2]
        return squares * np.outer(is_real, is_real)

    def _to_residuals(self, means: np.ndarray) -> np.ndarray:
        """`[cell, cell x (y, d)]`"""
        gaps = self.centre - np.nan_to_num(means)
        return row_products(np.eye(len(means)), np.column_stack([np.ones(len(means)), gaps]))

    def _of_means(self, arm: int, squares: np.ndarray) -> np.ndarray:
        return squares * np.outer(self._scale(arm), self._scale(arm))

    def _scale(self, arm: int) -> np.ndarray:
        """`[cell]`: from a residual to its term."""
        units = self.rand_units[arm]
        return ratio(np.sqrt(ratio(units, units - 1, 0.0)), self.totals[arm, :, 1], 0.0)

    def _cubed_terms(self, arm: int) -> float:
        gap = np.nan_to_num(self.means(arm).item()) - self.centre
        cubes = self.cubes[arm] @ [1, -3 * gap, 3 * gap**2, -(gap**3)]
        return float(ratio(cubes, self.totals[arm, 0, 1] ** 3, 0.0))

    def _heavy_in(self, arm: int) -> np.ndarray:
        """`[heavy unit, cell, (y, d)]`"""
        (both,) = self.heavy.sums
        is_heavy = np.abs(both[..., 1].sum(axis=1)) > HEAVY * abs(self.totals[arm, :, 1].sum())
        return both[is_heavy & (self.heavy.arm == arm)]

    def degrees_of_freedom(self, arm: int) -> float:
        """Those of one arm's variance."""
        shares = ratio(self._heavy_in(arm)[..., 1].sum(axis=1), self.totals[arm, :, 1].sum(), 0.0)
        units = self.rand_units[arm].max()
        return max((effective_units(shares, units) if len(shares) else units) - 1, 1)


def _split_units(units: UnitTerms, bounds: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per arm, the control's rows and its own, of the units that are in both. Empty if no unit is."""
    if pd.Index(units.rand_unit).is_unique:
        return []
    in_control = pd.Index(units.rand_unit[: bounds[1]])
    split = []
    for first, after in pairwise(bounds):
        control_row = in_control.get_indexer(units.rand_unit[first:after])
        split.append((control_row[control_row >= 0], first + np.flatnonzero(control_row >= 0)))
    return split


def _of_two_arms(covariances: np.ndarray, degrees_of_freedom: list[float]) -> Covariance:
    """The arms are independent, so this gives Welch's degrees of freedom."""
    by_side = zip(np.eye(2), covariances, degrees_of_freedom, strict=True)
    control, treated = (VariancePart(np.kron(np.diag(side), own), degrees) for side, own, degrees in by_side)
    return Covariance((control.matrix + treated.matrix,), parts=(control, treated))


def _cubes(values: np.ndarray) -> np.ndarray:
    """One arm's, from its `[row, cell x (y, d)]`."""
    return ((values * values).T @ values).ravel() if values.shape[1] == 2 else np.zeros(4)


@dataclass(frozen=True)
class SumsBySeries(Record):
    series: list[ArmSums]

    @classmethod
    def of(cls, terms: UnitTerms, arms: int) -> "SumsBySeries":
        """From rows whose `sums` are the series, once no randomization unit has rows elsewhere."""
        whole = terms.totalled()
        return cls(ArmSums.of(whole, whole.sums, arms))
