"""The regression over clusters, with errors that hold when they are few or unequal.

Cluster c, on side s, has weighted totals Y_c, D_c and X_c, and W_c of its weights. X is centred over users.

    e_c = Y_c - mu_s D_c - b'X_c          sum over side s of e_c = 0          sum of e_c X_c / W_c = 0

With R_c = (D_c on its side, X_c) and Z_c = (1 on its side, X_c / W_c), that is A (mu, b) = sum of Z_c Y_c,
where A = sum of Z_c R_c'. A cluster's influence is a_c = A^-1 Z_c, and its leverage h_c = R_c' a_c.

    Cov = (1 - mean h) x sum of a_c a_c' e_c^2 / (1 - h_c)^2

That is the jackknife over clusters. Plain squares of residuals are too small for the largest clusters, which
pull the fit towards themselves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.cluster.totals import (
    FIRST_COLUMN,
    USERS,
    WEIGHT,
    ClusterTotals,
    D,
    TargetTotals,
    Y,
)
from netmotif_spark.metrics.surroundings import affordable_columns

MEANS = len(SIDES)  # The first unknowns
MOST_LEVERAGE = 0.99
REDUNDANT = 1e-6  # The share of a column's spread that the earlier ones must leave


@dataclass(frozen=True)
class Equations(Record):
    products: Added  # [unknown, unknown]: A
    with_metric: Added  # [unknown]
    clusters: Added  # [side]
    users: Added  # [side]
    weight: Added  # [side]
    squared_sizes: Added  # []


@dataclass(frozen=True)
class AllEquations(Record):
    targets: list[Equations]


@dataclass(frozen=True)
class ClusterErrors(Record):
    covariance: Added  # [side, side]
    # [side]: of each cluster's part in the variance, were the users independent
    parts: Added
    squared_parts: Added

    def freedom(self, columns: int, weights: np.ndarray) -> float:
        """Welch and Satterthwaite's, from each side's effective number of clusters, less its unknowns."""
        effective = ratio(self.parts**2, self.squared_parts, 0.0)
        by_side = np.maximum(effective - 1 - columns * effective / effective.sum(), 1)
        variances = weights**2 * self.parts
        return float(ratio(variances.sum() ** 2, (variances**2 / by_side).sum(), 1.0))


@dataclass(frozen=True)
class AllErrors(Record):
    targets: list[ClusterErrors]


class ClusterFit(NamedTuple):
    columns: list[int]  # The unknowns that are fitted beside the means
    inverse: np.ndarray  # Of A, among those
    solution: np.ndarray
    clusters: np.ndarray  # [side]
    users: np.ndarray  # [side]

    @classmethod
    def of(cls, equations: Equations) -> "ClusterFit":
        """With the leading columns that so many clusters can afford."""
        effective = float(ratio(equations.users.sum() ** 2, equations.squared_sizes, 0.0))
        affordable = min(affordable_columns(effective), equations.clusters.min() - MEANS)
        columns = _independent_columns(equations)[: max(int(affordable), 0)]
        unknowns = [*SIDES, *columns]
        products = equations.products[np.ix_(unknowns, unknowns)]
        inverse = np.full(products.shape, np.nan)
        if np.diag(products).all():
            inverse = np.linalg.inv(products)
        solution = inverse @ equations.with_metric[unknowns]
        return cls(columns, inverse, solution, equations.clusters, equations.users)

    @property
    def means(self) -> np.ndarray:
        """`[side]`"""
        return self.solution[:MEANS]


def _independent_columns(equations: Equations) -> list[int]:
    """Those that differ between the clusters of an arm, in a way that no earlier one does."""
    gram = equations.products.copy()
    # With the weights in place of the denominators, A is symmetric.
    gram[MEANS:, :MEANS] = gram[:MEANS, MEANS:].T
    gram[SIDES, SIDES] = equations.weight
    whole = np.diag(gram).copy()
    kept = []
    for at in range(len(gram)):
        if gram[at, at] > max(REDUNDANT * whole[at], 1e-18 * equations.weight.sum()):
            gram -= np.outer(gram[:, at], gram[at]) / gram[at, at]
            kept.append(at)
    return [at for at in kept if at >= MEANS]


def _regressors(clusters: TargetTotals) -> tuple[np.ndarray, np.ndarray]:
    """R and Z, each `[cluster, unknown]`."""
    on_side = by_side(clusters.side).T
    columns = clusters.totals[:, FIRST_COLUMN:]
    means = ratio(columns, clusters.totals[:, [WEIGHT]], 0.0)
    return np.hstack([on_side * clusters.totals[:, [D]], columns]), np.hstack([on_side, means])


def equations_of(bucket: ClusterTotals) -> AllEquations:
    """One bucket's part of them."""
    found = []
    for clusters in bucket.targets:
        regressors, instruments = _regressors(clusters)
        on_side = by_side(clusters.side)
        users = clusters.totals[:, USERS]
        found.append(
            Equations(
                products=instruments.T @ regressors,
                with_metric=instruments.T @ clusters.totals[:, Y],
                clusters=on_side.sum(axis=1),
                users=on_side @ users,
                weight=on_side @ clusters.totals[:, WEIGHT],
                squared_sizes=np.array(users @ users),
            )
        )
    return AllEquations(found)


def errors_of(fits: list[ClusterFit], bucket: ClusterTotals) -> AllErrors:
    """One bucket's part of each covariance."""
    found = []
    for fit, clusters in zip(fits, bucket.targets, strict=True):
        regressors, instruments = (it[:, [*SIDES, *fit.columns]] for it in _regressors(clusters))
        influence = instruments @ fit.inverse.T
        leverage = np.clip((regressors * influence).sum(axis=1), 0, MOST_LEVERAGE)
        residuals = clusters.totals[:, Y] - regressors @ fit.solution
        terms = influence[:, :MEANS] * (residuals / (1 - leverage))[:, None]
        mean_leverage = ratio(len(fit.solution), fit.clusters.sum(), 0.0)
        own_influence = influence[np.arange(len(influence)), clusters.side]
        parts = (own_influence * clusters.totals[:, WEIGHT]) ** 2 / clusters.totals[:, USERS]
        on_side = by_side(clusters.side)
        found.append(
            ClusterErrors((1 - mean_leverage) * terms.T @ terms, on_side @ parts, on_side @ parts**2)
        )
    return AllErrors(found)
