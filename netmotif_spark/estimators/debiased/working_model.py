"""The working model: a small regression per arm, whose only job is to make residuals small.

Every column adds up over friends, so the debiased weights undo whatever it gets wrong. Each unit is
predicted from the other folds, and a group of columns is kept only if it predicts better there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.blocks.records import Added, Largest, Record
from netmotif_spark.estimators.core.targets import FriendsView
from netmotif_spark.estimators.debiased.regressors import FOLDS, CommonColumns, Group, Regressors
from netmotif_spark.exposure.outcomes import Outcome

RIDGE = 1e-7  # Enough to solve with redundant columns, and too little to shrink the others.
LEAST_GAIN = 1e-4
LEAST_NORM = 1e-6  # Of a column in one arm, over that in both
Y, D, ASINH = range(3)  # What is predicted


def read_metrics(view: FriendsView) -> Iterator[tuple[Regressors, np.ndarray, np.ndarray]]:
    """Per metric: its regressors, `[unit, (Y, D, ASINH)]` about typical values, and who has the metric."""
    common: Callable[[tuple[int, ...]], CommonColumns] = cache(partial(CommonColumns, view))
    for outcome, reading in zip(view.setting.outcomes, view.readings, strict=False):
        values = np.column_stack([reading.both - outcome.typical, outcome.asinh(view.block.units)])
        values[~reading.population] = 0
        units = view.block.units
        pre = np.hstack([outcome.covariates.standardised(units, outcome.pre), outcome.asinh_pre(units)])
        of_others = (outcome.friends_means, outcome.cluster_means)
        own = [pre, *(outcome.asinh_columns(units, it) for it in of_others)]
        yield Regressors(common(tuple(it.shape[1] for it in own)), own), values, reading.population


@dataclass(frozen=True)
class Moments(Record):
    gram: Added  # [side, fold, column, column]
    products: Added  # [side, fold, column, (Y, D, ASINH)]
    squares: Added  # [side, fold, 3, 3]
    groups: Largest  # [column]: the same in every block


def moments_of(view: FriendsView) -> list[Moments]:
    """Per metric, one block's normal equations in each arm and fold."""
    found = []
    for regressors, values, known in read_metrics(view):
        parts = []
        for _, _, rows, h in regressors.arm_folds:
            counted = known[rows]
            h, y = (h, values[rows]) if counted.all() else (h[counted], values[rows[counted]])
            parts.append((h.T @ h, h.T @ y, y.T @ y))
        gram, products, squares = (
            np.array(part).reshape(2, FOLDS, *part[0].shape) for part in zip(*parts, strict=True)
        )
        found.append(Moments(gram, products, squares, regressors.common.groups))
    return found


@dataclass(frozen=True)
class WorkingModel:
    """Coefficients are `[side, fold, column, (Y, D, ASINH)]`, each fitted without that fold."""

    full: np.ndarray
    plain: np.ndarray  # From the columns that ignore the assignment
    # [side, column, moving column]: makes those that the metric's model has orthonormal, and net of the
    # others
    moving_basis: np.ndarray

    @classmethod
    def fit(cls, moments: Moments, outcome: Outcome) -> "WorkingModel":
        """Chooses the groups of columns for each arm, and solves for each fold."""
        full = np.zeros_like(moments.products)
        plain = np.zeros_like(moments.products)
        linear = np.array([1.0, -outcome.typical[0] / outcome.typical[1], 0.0])
        for side in SIDES:
            for judged, outputs in ((linear, [Y, D]), (np.eye(3)[ASINH], [ASINH])):
                for group, slopes in _forward_selection(moments, side, judged):
                    full[side][..., outputs] = slopes[..., outputs]
                    if group <= Group.SIZE:
                        plain[side][..., outputs] = slopes[..., outputs]
        return cls(full, plain, np.array([_moving_basis(moments, side, full[side]) for side in SIDES]))

    def residuals(
        self, regressors: Regressors, values: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[unit, (Y, D, ASINH)]` from the full and the plain model; zero outside the two arms."""
        out = np.zeros((len(values), 2, 3))
        for side, fold, rows, h in regressors.arm_folds:
            predicted = h @ np.hstack([self.full[side, fold], self.plain[side, fold]])
            out[rows] = values[rows, None] - predicted.reshape(-1, 2, 3)
        out[~known] = 0
        return out[:, 0], out[:, 1]


def predict(columns: np.ndarray, slopes: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """`[unit, (Y, D)]`, each unit by its own fold's `slopes[fold, column, output]`."""
    every = columns @ slopes[..., [Y, D]].transpose(1, 0, 2).reshape(columns.shape[1], -1)
    return every.reshape(len(fold), FOLDS, 2)[np.arange(len(fold)), fold]


def _forward_selection(moments: Moments, side: int, judged: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
    """Yields the coefficients each time that a group lowers the held-out error of `outputs @ judged`."""
    gram = moments.gram[side]
    products = moments.products[side]
    norms = np.sqrt(np.diag(gram.sum(axis=0)))
    # A column that is only rounding noise in this arm would be fitted, and then extrapolated to the other.
    is_real = norms > LEAST_NORM * np.sqrt(np.diag(moments.gram.sum(axis=(0, 1))))
    scale = ratio(is_real, norms, 0.0)
    gram = gram * np.outer(scale, scale)
    products = products * scale[:, None]
    total = judged @ moments.squares[side].sum(axis=0) @ judged
    kept = np.zeros(len(scale), bool)
    best = np.inf
    for group in Group:
        added = (moments.groups == group) & (scale > 0)
        if not added.any():
            continue
        at = np.flatnonzero(kept | added)
        held_gram = gram[:, at[:, None], at]
        held_products = products[:, at]
        ridge = RIDGE * np.eye(len(at))
        fitted = np.linalg.solve(
            held_gram.sum(axis=0) - held_gram + ridge, held_products.sum(axis=0) - held_products
        )
        slopes = fitted @ judged
        error = (
            total
            + np.einsum("fi,fij,fj->", slopes, held_gram, slopes)
            - 2 * np.vdot(slopes, held_products @ judged)
        )
        if error < best * (1 - LEAST_GAIN) - 1e-12 * total:
            kept = kept | added
            best = error
            out = np.zeros_like(products)
            out[:, at] = fitted * scale[at, None]
            yield group, out


def _moving_basis(moments: Moments, side: int, slopes: np.ndarray) -> np.ndarray:
    """By Cholesky's decomposition, which takes each column net of those before it."""
    kept = np.flatnonzero(slopes[..., [Y, D]].any(axis=(0, 2)))
    gram = moments.gram[side].sum(axis=0)[np.ix_(kept, kept)]
    norms = np.sqrt(np.diag(gram))
    lower = np.linalg.cholesky(gram / np.outer(norms, norms) + RIDGE * np.eye(len(kept)))
    basis = np.zeros((len(moments.groups),) * 2)
    basis[np.ix_(kept, kept)] = np.linalg.inv(lower).T / norms[:, None]
    return basis[:, moments.groups >= Group.SHARE]
