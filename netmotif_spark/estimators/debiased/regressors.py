"""The working model's columns, in one block."""

from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_products
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.estimators.core.targets import FriendsView
from netmotif_spark.kernels.bits import Stream, states

FOLDS = 5
MAX_MODIFIERS = 6
MAX_SEGMENT_COLUMNS = 60


class Group(IntEnum):
    """In the order in which they are tried. Up to SIZE, they ignore the assignment."""

    INTERCEPT = auto()
    PRE_PERIOD = auto()
    COVARIATES = auto()
    DEGREE = auto()
    FRIENDS_MEANS = auto()
    CLUSTER_MEANS = auto()
    SIZE = auto()  # Unbounded, so one hub can make it worse than nothing
    EXPECTED = auto()
    SHARE = auto()
    SHARE_BY_DEGREE = auto()
    COUNT = auto()
    SHARE_BY_PRE_PERIOD = auto()
    SHARE_BY_COVARIATES = auto()
    TIES = auto()
    TIES_BY_COVARIATES = auto()


OWN_GROUPS = (Group.PRE_PERIOD, Group.FRIENDS_MEANS, Group.CLUSTER_MEANS)


def _joined(groups: list[tuple[Group, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    labels = np.concatenate([np.full(columns.shape[1], group) for group, columns in groups])
    return np.hstack([columns for _, columns in groups], dtype=float), labels


class ArmFold(NamedTuple):
    side: int
    fold: int
    rows: np.ndarray
    columns: np.ndarray  # [row, column], as observed


class CommonColumns:
    """Fixed columns, then those that move with friends' arms. Ones stand in for a metric's own."""

    def __init__(self, view: FriendsView, widths: tuple[int, ...]) -> None:
        """`widths` are the numbers of its columns in each of `OWN_GROUPS`."""
        self.view = view
        units = view.block.units
        friends = view.block.friends
        self.weighted = friends.weighted
        self.side = units.side
        self.fold = (
            states(friends.draw.rand_unit, view.setting.contrast.method.seed, Stream.WORKING) % FOLDS
        ).astype(int)
        self.pre, self.friends_means, self.cluster_means = (np.ones((len(units), width)) for width in widths)
        self.covariates = np.hstack([view.covariates, self._segments()])
        self.modifiers = self.covariates[:, :MAX_MODIFIERS]
        self.friends = friends.draw.friends[:, None].astype(float)
        self.by_degree = np.hstack([ratio(1.0, self.friends, 0.0), np.log1p(self.friends)])

    def _segments(self) -> np.ndarray:
        contrast = self.view.setting.contrast
        values = self.view.block.units.values
        flags = [
            values[:, contrast.layout.category_column(name)] == level
            for name in contrast.method.segments
            if name not in contrast.method.covariates
            for level in range(1, len(contrast.layout.categories[name]))
        ]
        return np.array(flags[:MAX_SEGMENT_COLUMNS], float).reshape(-1, len(values)).T

    def _fixed(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        weighted = self.weighted
        triangles = self.view.block.units.log_census[:, [2]]
        treated = (
            weighted.expected[:, side] if side == TREATED else weighted.total - weighted.expected[:, side]
        )
        return _joined(
            [
                (Group.INTERCEPT, np.ones_like(self.friends)),
                (Group.PRE_PERIOD, self.pre),
                (Group.COVARIATES, self.covariates),
                (Group.DEGREE, np.hstack([self.by_degree, self.friends > 0, triangles, triangles > 0])),
                (Group.FRIENDS_MEANS, self.friends_means),
                (Group.CLUSTER_MEANS, self.cluster_means),
                (Group.SIZE, np.hstack([self.friends, np.sqrt(self.friends), np.expm1(triangles)])),
                (Group.EXPECTED, np.hstack([treated, treated[:, :1] * self.friends])),
                (Group.EXPECTED, row_products(self.modifiers, treated[:, :2])),
            ]
        )

    def _moving(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`shift` is `[unit, weighting]`: the weighted shares, less their expected values."""
        share = shift[:, :1]
        ties = shift[:, 1:]
        return _joined(
            [
                (Group.SHARE, share),
                (Group.SHARE_BY_DEGREE, share * self.by_degree),
                (Group.COUNT, share * self.friends),
                (Group.SHARE_BY_PRE_PERIOD, share * self.pre[:, :1]),
                (Group.SHARE_BY_COVARIATES, share * self.modifiers),
                (Group.TIES, ties),
                (Group.TIES_BY_COVARIATES, row_products(self.modifiers[:, :3], ties)),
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

    @cached_property
    def fixed_groups(self) -> np.ndarray:
        return self._fixed(CONTROL)[1]

    @cached_property
    def moving_groups(self) -> np.ndarray:
        return self._moving(self.weighted.free)[1]

    @property
    def groups(self) -> np.ndarray:
        """`[column]`"""
        return np.concatenate([self.fixed_groups, self.moving_groups])

    @cached_property
    def arm_folds(self) -> list[ArmFold]:
        own = self.weighted.expected[np.arange(len(self.side)), np.maximum(self.side, 0)]
        moving = self._moving(self.weighted.observed - own.astype(float))[0]
        found = (
            (side, fold, np.flatnonzero((self.side == side) & (self.fold == fold)))
            for side in SIDES
            for fold in range(FOLDS)
        )
        return [
            ArmFold(side, fold, rows, np.hstack([self.fixed[side][rows], moving[rows]]))
            for side, fold, rows in found
        ]


class Regressors:
    """One metric's columns: the common ones, with its own put in."""

    def __init__(self, common: CommonColumns, own: list[np.ndarray]) -> None:
        """`own` is `[unit, column]` for each of `OWN_GROUPS`."""
        self.common = common
        self.own = dict(zip(OWN_GROUPS, own, strict=True))
        self.own[Group.SHARE_BY_PRE_PERIOD] = self.own[Group.PRE_PERIOD]
        self.fold = common.fold

    def _own(
        self, columns: np.ndarray, groups: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        if not any(own.shape[1] for own in self.own.values()):
            return columns
        columns = columns.copy()
        for group, own in self.own.items():
            for at, column in enumerate(np.flatnonzero(groups == group)):
                columns[:, column] *= own[rows, at]
        return columns

    @cached_property
    def fixed(self) -> list[np.ndarray]:
        return [self._own(columns, self.common.fixed_groups) for columns in self.common.fixed]

    @cached_property
    def to_full(self) -> list[np.ndarray]:
        return [self._own(columns, self.common.moving_groups) for columns in self.common.to_full]

    @property
    def per_free_share(self) -> np.ndarray:
        return self._own(self.common.per_free_share, self.common.moving_groups)

    @property
    def arm_folds(self) -> list[ArmFold]:
        common = self.common
        return [
            fold._replace(columns=self._own(fold.columns, common.groups, fold.rows))
            for fold in common.arm_folds
        ]
