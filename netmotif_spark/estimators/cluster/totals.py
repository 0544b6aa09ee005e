"""From users to clusters: the regression over users, and each cluster's totals of what it leaves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio, solve_gram
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.gathering import UnitTerms, keyed_by_arm
from netmotif_spark.blocks.layout import OTHER, SIDES
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.ramp.steady import SteadyWeights
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.metrics.surroundings import CLUSTER_SIZE, MOST_PRE_COLUMNS

UNEQUAL_SIZES = 0.5  # The range of the clusters' sizes over their mean, from which size is a column


class UsersOfTarget(NamedTuple):
    """Each is by user, for all who have the metric, whatever their arm."""

    rows: np.ndarray
    side: np.ndarray
    weight: np.ndarray  # 1 over the probability of being counted on that side
    both: np.ndarray  # [user, (y, d)]
    regressors: np.ndarray  # [user, regressor], for the regression over users
    # [user, column], for that over clusters. The users' predictions come between the two.
    leading: np.ndarray
    trailing: np.ndarray


@dataclass(frozen=True)
class UserSums(Record):
    gram: Added  # [(each side, each regressor), the same]
    products: Added  # [(each side, each regressor)]: with the linearised metric
    users: Added  # []: in any arm
    regressors: Added  # [regressor]: their totals
    columns: Added  # [(leading, then trailing)]


@dataclass(frozen=True)
class AllUserSums(Record):
    targets: list[UserSums]


class UserFit(NamedTuple):
    slopes: np.ndarray
    mean_regressors: np.ndarray
    mean_columns: np.ndarray

    @classmethod
    def of(cls, sums: UserSums) -> "UserFit":
        """By least squares, with a mean for each arm, so that no slope takes up the effect."""
        slopes = (solve_gram(sums.gram) @ sums.products)[len(SIDES) :]
        return cls(slopes, ratio(sums.regressors, sums.users, 0.0), ratio(sums.columns, sums.users, 0.0))


@dataclass(frozen=True)
class ClusterPasses:
    """It travels to the executors."""

    setting: Setting
    targets: list[Target]
    steady: SteadyWeights | None  # If users move during some metric's days

    def user_sums(self, block: Egos) -> AllUserSums:
        """One block's normal equations."""
        found = []
        for target, users in zip(self.targets, self._read(block), strict=True):
            compared = users.side != OTHER
            x = np.hstack([by_side(users.side).T, users.regressors])[compared]
            y = target.outcome.linearised(users.both[compared]) * target.outcome.typical[1]
            columns = np.hstack([users.leading, users.trailing]).sum(axis=0)
            found.append(
                UserSums(x.T @ x, x.T @ y, np.array(len(users.rows)), users.regressors.sum(axis=0), columns)
            )
        return AllUserSums(found)

    def totals(self, fits: list[UserFit], block: Egos) -> Iterator[UnitTerms]:
        """Per target, the block's part of each cluster's totals, in the columns that the regression takes."""
        rand_unit = block.members.rand_unit[block.topology.own]
        for fit, users in zip(fits, self._read(block), strict=True):
            predicted = (users.regressors - fit.mean_regressors) @ fit.slopes
            columns = np.hstack([users.leading, users.trailing]) - fit.mean_columns
            columns = np.insert(columns, users.leading.shape[1], predicted, axis=1)
            y, d = users.both.T
            ones = np.ones(len(y))
            weighted = users.weight[:, None] * np.column_stack([ones, y - predicted, d, columns])
            keys = keyed_by_arm(rand_unit[users.rows], users.side)
            each = UnitTerms(keys, [np.column_stack([ones, weighted])], users.side)
            yield each.take(np.flatnonzero(users.side != OTHER)).totalled()

    def _read(self, block: Egos) -> Iterator[UsersOfTarget]:
        contrast = self.setting.contrast
        covariates = self.setting.covariates
        units = contrast.units(block)
        propensities = contrast.propensities(block.members.take(block.topology.own))
        is_weighted = ratio(1.0, propensities[np.arange(len(units)), np.maximum(units.side, 0)], 0.0)
        friends = block.topology.degree + block.outside
        log_friends = np.log1p(friends)[:, None]
        common = np.column_stack([log_friends, np.sqrt(friends), covariates.users(units)])
        sizes = np.log(units.values[:, self._size_if_unequal])
        steady = self.steady.of(block) if self.steady else {}
        for target in self.targets:
            outcome = target.outcome
            both, known = replace(outcome, slopes=None).read(units)
            rows = np.flatnonzero(known & target.includes(units.values, contrast.layout))
            is_steady = self.setting.cover(target) is Cover.STEADY_USERS
            side, weight = steady[target.number] if is_steady else (units.side, is_weighted)
            pre = covariates.standardised(units, outcome.pre)
            of_friends = covariates.standardised(units, outcome.friends_means)
            yield UsersOfTarget(
                rows=rows,
                side=side[rows],
                weight=weight[rows],
                both=both[rows],
                regressors=np.hstack([pre, of_friends, common])[rows],
                leading=pre[rows, :MOST_PRE_COLUMNS],
                trailing=np.hstack([sizes, of_friends, log_friends])[rows],
            )

    @property
    def _size_if_unequal(self) -> list[int]:
        """Its place among the values. `Covariates.scale` is a column's range, or infinite if it has none."""
        covariates = self.setting.covariates
        places = self.setting.contrast.layout.places([CLUSTER_SIZE])
        return [at for at in places if UNEQUAL_SIZES < covariates.scale[at] / covariates.mean[at] < np.inf]
