"""The working model: a small regression per arm, whose only job is to make residuals small.

Every column adds up over friends, so the debiased weights undo whatever it gets wrong. Each unit is
predicted from the other folds, and a group of columns is kept only if it predicts better there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache, cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Largest, Record
from netmotif_spark.estimators.core.targets import View
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.kernels.bits import Stream, states

FOLDS = 5
MAX_MODIFIERS = 6
MAX_SEGMENT_COLUMNS = 60
RIDGE = 1e-7  # Enough to solve with redundant columns, and too little to shrink the others.
LEAST_GAIN = 1e-4
Y, D, ASINH = range(3)  # What is predicted


class Group(IntEnum):
    """In the order in which they are tried. Up to SIZE, they ignore the assignment."""

    INTERCEPT = auto()
    PRE_PERIOD = auto()
    COVARIATES = auto()
    DEGREE = auto()
    SIZE = auto()  # Unbounded, so one hub can make it worse than nothing
    EXPECTED = auto()
    SHARE = auto()
    SHARE_BY_DEGREE = auto()
    COUNT = auto()
    SHARE_BY_PRE_PERIOD = auto()
    SHARE_BY_COVARIATES = auto()
    TIES = auto()
    TIES_BY_COVARIATES = auto()


def _joined(groups: list[tuple[Group, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    labels = np.concatenate([np.full(columns.shape[1], group) for group, columns in groups])
    return np.hstack([columns for _, columns in groups], dtype=float), labels


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


class Regressors:
    """A block's columns: fixed ones, then those that move with its friends' arms."""

    def __init__(self, view: View, outcome: Outcome) -> None:
        self.view, units, friends = view, view.block.units, view.block.friends
        self.weighted, self.side = friends.weighted, units.side
        self.fold = (
            states(friends.draw.rand_unit, view.setting.contrast.method.seed, Stream.WORKING) % FOLDS
        ).astype(int)
        self.pre = np.hstack([outcome.covariates.standardised(units, outcome.pre), outcome.asinh_pre(units)])
        self.covariates = np.hstack([view.covariates, self._segments()])
        self.modifiers = self.covariates[:, :MAX_MODIFIERS]
        self.friends = friends.draw.friends[:, None].astype(float)
        self.by_degree = np.hstack([ratio(1.0, self.friends, 0.0), np.log1p(self.friends)])

    def _segments(self) -> np.ndarray:
        contrast, values = self.view.setting.contrast, self.view.block.units.values
        flags = [
            values[:, contrast.layout.category_column(name)] == level
            for name in contrast.method.segments
            if name not in contrast.method.covariates
            for level in range(1, len(contrast.layout.categories[name]))
        ]
        return np.array(flags[:MAX_SEGMENT_COLUMNS], float).reshape(-1, len(values)).T

    def _fixed(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        weighted, triangles = self.weighted, self.view.block.units.log_census[:, [2]]
        treated = (
            weighted.expected[:, side] if side == TREATED else weighted.total - weighted.expected[:, side]
        )
        return _joined(
            [
                (Group.INTERCEPT, np.ones_like(self.friends)),
                (Group.PRE_PERIOD, self.pre),
                (Group.COVARIATES, self.covariates),
                (Group.DEGREE, np.hstack([self.by_degree, self.friends > 0, triangles, triangles > 0])),
                (Group.SIZE, np.hstack([self.friends, np.sqrt(self.friends), np.expm1(triangles)])),
                (Group.EXPECTED, np.hstack([treated, treated[:, :1] * self.friends])),
                (Group.EXPECTED, _products(self.modifiers, treated[:, :2])),
            ]
        )

    def _moving(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`shift` is `[unit, weighting]`: the weighted shares, less their expected values."""
        share, ties = shift[:, :1], shift[:, 1:]
        return _joined(
            [
                (Group.SHARE, share),
                (Group.SHARE_BY_DEGREE, share * self.by_degree),
                (Group.COUNT, share * self.friends),
                (Group.SHARE_BY_PRE_PERIOD, share * self.pre[:, :1]),
                (Group.SHARE_BY_COVARIATES, share * self.modifiers),
                (Group.TIES, ties),
                (Group.TIES_BY_COVARIATES, _products(self.modifiers[:, :3], ties)),
            ]
        )

    @cached_property
    def fixed(self) -> list[np.ndarray]:
        """Per side, `[unit, fixed column]`."""
        return [self._fixed(side)[0] for side in SIDES]

    @cached_property
    def to_full(self) -> list[np.ndarray]:
        """Per side, `[unit, moving column]` with every friend in the experiment on that side."""
        return [self._moving(self.weighted.total - self.weighted.expected[:, side])[0] for side in SIDES]

    @cached_property
    def per_free_share(self) -> np.ndarray:
        """`[unit, moving column]`: the change as all its free friends go from control to treated."""
        return self._moving(self.weighted.free)[0]

    @property
    def groups(self) -> np.ndarray:
        """`[column]`"""
        return np.concatenate([self._fixed(CONTROL)[1], self._moving(self.weighted.free)[1]])

    @cached_property
    def arm_folds(self) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
        """(side, fold, its units, their columns as observed)"""
        own = self.weighted.expected[np.arange(len(self.side)), np.maximum(self.side, 0)]
        moving = self._moving(self.weighted.observed - own.astype(float))[0]
        found = (
            (side, fold, np.flatnonzero((self.side == side) & (self.fold == fold)))
            for side in SIDES
            for fold in range(FOLDS)
        )
        return [
            (side, fold, rows, np.hstack([self.fixed[side][rows], moving[rows]]))
            for side, fold, rows in found
        ]


def read_metrics(view: View) -> Iterator[tuple[Regressors, np.ndarray, np.ndarray]]:
    """Per metric: its regressors, `[unit, (Y, D, ASINH)]` about typical values, and who has the metric."""
    plain: Callable[[], Regressors] = cache(lambda: Regressors(view, outcome))
    for outcome, reading in zip(view.setting.outcomes, view.readings, strict=False):
        values = np.column_stack([reading.both - outcome.typical, outcome.asinh(view.block.units)])
        values[~reading.population] = 0
        yield Regressors(view, outcome) if outcome.pre else plain(), values, reading.population


@dataclass(frozen=True)
class Moments(Record):
    gram: Added  # [side, fold, column, column]
    products: Added  # [side, fold, column, (Y, D, ASINH)]
    squares: Added  # [side, fold, 3, 3]
    groups: Largest  # [column]: the same in every block


def moments_of(view: View) -> list[Moments]:
    found, groups = [], {}
    for outcome, (regressors, values, known) in zip(view.setting.outcomes, read_metrics(view), strict=True):
        parts = []
        for _, _, rows, h in regressors.arm_folds:
            counted = known[rows]
            h, y = (h, values[rows]) if counted.all() else (h[counted], values[rows[counted]])
            parts.append((h.T @ h, h.T @ y, y.T @ y))
        if len(outcome.pre) not in groups:
            groups[len(outcome.pre)] = regressors.groups
        gram, products, squares = (
            np.array(part).reshape(2, FOLDS, *part[0].shape) for part in zip(*parts, strict=True)
        )
        found.append(Moments(gram, products, squares, groups[len(outcome.pre)]))
    return found


@dataclass(frozen=True)
class WorkingModel:
    """Coefficients are `[side, fold, column, (Y, D, ASINH)]`, each fitted without that fold."""

    full: np.ndarray
    plain: np.ndarray  # From the columns that ignore the assignment

    @classmethod
    def fit(cls, moments: Moments, outcome: Outcome) -> "WorkingModel":
        full, plain = np.zeros_like(moments.products), np.zeros_like(moments.products)
        linear = np.array([1.0, -outcome.typical[0] / outcome.typical[1], 0.0])
        for side in SIDES:
            for judged, outputs in ((linear, [Y, D]), (np.eye(3)[ASINH], [ASINH])):
                for group, slopes in _forward_selection(moments, side, judged):
                    full[side][..., outputs] = slopes[..., outputs]
                    if group <= Group.SIZE:
                        plain[side][..., outputs] = slopes[..., outputs]
        return cls(full, plain)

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
    gram, products = moments.gram[side], moments.products[side]
    scale = ratio(1.0, np.sqrt(np.diag(gram.sum(axis=0))), 0.0)
    gram, products = gram * np.outer(scale, scale), products * scale[:, None]
    total = judged @ moments.squares[side].sum(axis=0) @ judged
    kept, best = np.zeros(len(scale), bool), np.inf
    for group in Group:
        added = (moments.groups == group) & (scale > 0)
        if not added.any():
            continue
        at = np.flatnonzero(kept | added)
        held_gram, held_products = gram[:, at[:, None], at], products[:, at]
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
            kept, best = kept | added, error
            out = np.zeros_like(products)
            out[:, at] = fitted * scale[at, None]
            yield group, out
