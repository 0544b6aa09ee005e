"""The difference between arms, adjusted for columns of the randomization units, with jackknife errors.

Unit c, in arm s, has weighted totals Y_c, D_c and X_c, and W_c of its weights. X is centred over users.

    e_c = Y_c - mu_s D_c - b'X_c          sum over arm s of e_c = 0          sum of e_c X_c / W_c = 0

With R_c = (D_c in its arm, X_c) and Z_c = (1 in its arm, X_c / W_c), that is A (mu, b) = sum of Z_c Y_c,
where A = sum of Z_c R_c'. A unit's influence is a_c = A^-1 Z_c, and its leverage h_c = R_c' a_c.

    term = sqrt(1 - the mean h of its arm) x a_c e_c / (1 - h_c)

That is the jackknife (MacKinnon, Nielsen and Webb, 2023). A large unit draws the fit towards itself, and
e_c / (1 - h_c) is its residual from a fit that leaves it out. With no column X, the means are those of
difference.py.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.inference.heavy_units import MOST_LEVERAGE, small_arm_floor
from netmotif_spark.inference.variance import Covariance, VariancePart

# The columns of a unit's totals. All but the first are weighted.
USERS, WEIGHT, Y, D, FIRST_COLUMN = range(5)
REDUNDANT = 1e-6  # The share of a column's spread that the earlier ones must leave


@dataclass(frozen=True)
class Equations(Record):
    """The unknowns are each arm's mean, and then the slopes."""

    products: Added  # [unknown, unknown]: A
    with_metric: Added  # [unknown]
    rand_units: Added  # [arm]
    users: Added  # [arm]
    weight: Added  # [arm]
    squared_sizes: Added  # []

    @classmethod
    def of(cls, arm: np.ndarray, totals: np.ndarray, arms: int) -> "Equations":
        """Adds up the equations of some whole randomization units.

        `totals` is `[rand_unit, (USERS, WEIGHT, Y, D, each column)]`.
        """
        regressors, instruments = _regressors(arm, totals, arms)
        in_arm = instruments[:, :arms].T
        users = totals[:, USERS]
        return cls(
            products=instruments.T @ regressors,
            with_metric=instruments.T @ totals[:, Y],
            rand_units=in_arm.sum(axis=1),
            users=in_arm @ users,
            weight=in_arm @ totals[:, WEIGHT],
            squared_sizes=np.array(users @ users),
        )

    @property
    def effective_units(self) -> float:
        """The number of equal randomization units that would tell as much (Kish, 1965)."""
        return float(ratio(self.users.sum() ** 2, self.squared_sizes, 0.0))

    @property
    def unadjusted_means(self) -> np.ndarray:
        """`[arm]`"""
        return ratio(self.with_metric, np.diag(self.products))[: len(self.users)]


class Regression(NamedTuple):
    equations: Equations
    unknowns: list[int]  # Those that are fitted
    inverse: np.ndarray  # Of A, among those
    solution: np.ndarray

    @classmethod
    def fit(cls, equations: Equations, most_columns: int) -> "Regression":
        """With the leading columns that add anything, as far as the smallest arm can afford them."""
        affordable = max(min(most_columns, int(equations.rand_units.min()) - 2), 0)
        unknowns = [*range(len(equations.users)), *_independent_columns(equations)[:affordable]]
        products = equations.products[np.ix_(unknowns, unknowns)]
        inverse = np.linalg.inv(products) if np.diag(products).all() else np.full(products.shape, np.nan)
        return cls(equations, unknowns, inverse, inverse @ equations.with_metric[unknowns])

    @property
    def arms(self) -> int:
        return len(self.equations.users)

    @property
    def columns(self) -> int:
        """How many slopes are fitted."""
        return len(self.unknowns) - self.arms

    @property
    def means(self) -> np.ndarray:
        """`[arm]`"""
        return self.solution[: self.arms]

    def terms(self, arm: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """`[rand_unit, arm]`: each unit's term in the error of each mean."""
        regressors, influence = self._influence(arm, totals)
        leverage = np.clip((regressors * influence).sum(axis=1), 0, MOST_LEVERAGE)
        residuals = totals[:, Y] - regressors @ self.solution
        rand_units = self.equations.rand_units
        mean_leverage = np.minimum(1 / rand_units[arm] + self.columns / rand_units.sum(), 1)
        return influence[:, : self.arms] * (np.sqrt(1 - mean_leverage) * residuals / (1 - leverage))[:, None]

    def moments(self, arm: np.ndarray, totals: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """`[(sizes, their squares, the terms' cubes), arm]`, which add up over blocks.

        A unit's size is its part in the variance, were the users independent.
        """
        _, influence = self._influence(arm, totals)
        own = np.arange(len(arm)), arm
        sizes = (influence[own] * totals[:, WEIGHT]) ** 2 / totals[:, USERS]
        return np.array(
            [np.bincount(arm, part, self.arms) for part in (sizes, sizes**2, terms[own] ** 3)], float
        )

    def errors(self, observed: np.ndarray, moments: np.ndarray, arm: int) -> Covariance:
        """Of the control's mean and a variant's, from the `observed` products of their terms.

        The degrees of freedom are Bell and McCaffrey's (2002). They follow from the units' sizes and not from
        their residuals, which a large unit may lack by chance.
        """
        both = [0, arm]
        sizes, squared_sizes, cubes = moments
        effective = ratio(sizes**2, squared_sizes, 0.0)
        degrees = np.maximum(effective - 1 - self.columns * ratio(effective, effective.sum(), 0.0), 1)
        parts = tuple(
            VariancePart(np.diag(side * sizes[own]), degrees[own])
            for side, own in zip(np.eye(2), both, strict=True)
        )
        squares = np.diag(observed)
        raised = small_arm_floor(self.equations.rand_units[both], squares, cubes[both]) - squares
        return Covariance((observed + np.diag(raised),), parts=parts)

    def means_without(self, arm: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """`[arm]`: the means of all the other units, from a fit that leaves these out."""
        left_out = vars(Equations.of(arm, totals, self.arms))
        rest = Equations(**{name: whole - left_out[name] for name, whole in vars(self.equations).items()})
        fit = Regression.fit(rest, self.columns)
        slopes = fit.unknowns[self.arms :]
        mean_columns = ratio(rest.products[: self.arms, slopes].sum(axis=0), rest.weight.sum(), 0.0)
        return fit.means + mean_columns @ fit.solution[self.arms :]

    def _influence(self, arm: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R and a, each `[rand_unit, fitted unknown]`."""
        regressors, instruments = _regressors(arm, totals, self.arms)
        return regressors[:, self.unknowns], instruments[:, self.unknowns] @ self.inverse.T


def _independent_columns(equations: Equations) -> list[int]:
    """Those that differ between the units of an arm, in a way that no earlier one does."""
    arms = len(equations.users)
    gram = equations.products.copy()
    # With the weights in place of the denominators, A is symmetric.
    gram[arms:, :arms] = gram[:arms, arms:].T
    gram[range(arms), range(arms)] = equations.weight
    whole = np.diag(gram).copy()
    kept = []
    for at in range(len(gram)):
        if gram[at, at] > max(REDUNDANT * whole[at], 1e-18 * equations.weight.sum()):
            gram -= np.outer(gram[:, at], gram[at]) / gram[at, at]
            kept.append(at)
    return [at for at in kept if at >= arms]


def _regressors(arm: np.ndarray, totals: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """R and Z, each `[rand_unit, unknown]`."""
    in_arm = (arm[:, None] == np.arange(arms)).astype(float)
    columns = totals[:, FIRST_COLUMN:]
    means = ratio(columns, totals[:, [WEIGHT]], 0.0)
    return np.hstack([in_arm * totals[:, [D]], columns]), np.hstack([in_arm, means])
