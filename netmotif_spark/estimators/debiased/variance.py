"""The covariance of the debiased estimate's parts.

Let r_i be ego i's residual over its propensity of its arm, c(i) its randomization unit, and e_c the centred
weight of randomization unit c. A part's error is a sum of terms, each of which depends on one or two of
those:

    N x error = sum_i r_i (1 + sum over the free c of i of e_c)

Terms are dependent when they share a randomization unit. So gather the terms around each c,

    A_c = sum over egos with c(i) = c of r_i (1 + their summed centred weight)      (as an ego's)
    B_c = e_c x sum over egos for whom c is free of r_i                     (as a friend's)

    N^2 Var = sum_c (A_c + B_c)^2 + sum_c k_c B_c^2 - sum_(c, d) (1 + k_d) (e_d x sum_(i in c, d free) r_i)^2

The last sum takes out what the first counts twice, once around each of a pair. k_c is `Draw.friend_overlap`,
and bounds the covariance of egos with several friends in common. Two floors go with it: `Own` is sum_c A_c^2,
and `Expected` is the mean of the egos' squared terms over re-randomizations of their friends.
"""

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import by_side, row_products
from netmotif_spark.blocks.friends import Draw, Friends
from netmotif_spark.blocks.layout import CONTROL, TREATED
from netmotif_spark.estimators.debiased.neighbourhoods import Neighbourhoods
from netmotif_spark.inference.variance import TermSums

# The parts: each arm's mean at the experiment's exposure; the step from there to every friend inside on that
# side; and the step from treating the friends outside.
CONTROL_AS_RUN, TREATED_AS_RUN, CONTROL_STEP, TREATED_STEP, OUTSIDE_STEP = range(5)
PARTS = 5


def step_factors(draw: Draw, outside_weight: np.ndarray) -> np.ndarray:
    """`[ego, step]`: how much of its residual each step takes."""
    control, treated = by_side(draw.side)
    return np.column_stack([control, treated, treated * outside_weight])


def step_weights(centred_weight: np.ndarray) -> np.ndarray:
    """`[row, step]` from `[row, side]`. Friends outside go the whole way from control to treated."""
    return np.column_stack([centred_weight, centred_weight[:, TREATED] - centred_weight[:, CONTROL]])


def own_terms(draw: Draw, outside_weight: np.ndarray) -> np.ndarray:
    """`[ego, part]`: the weight of its residual in each part, beside 1 over its propensity."""
    return np.column_stack(
        [
            *by_side(draw.side),
            step_factors(draw, outside_weight) * step_weights(draw.centred_weight.astype(float)),
        ]
    )


def expected_products(friends: Friends, outside_weight: np.ndarray) -> np.ndarray:
    """`[ego, part, part]`: the mean product of `own_terms`, over re-randomizations of its friends."""
    control, treated = by_side(friends.draw.side)
    out = np.zeros((len(outside_weight), PARTS, PARTS))
    # A randomization unit's centred weights on the two sides have a covariance of -1.
    apart = friends.weight_variance + (friends.free_rand_units * friends.draw.inflation)[:, None]
    out[:, CONTROL_AS_RUN, CONTROL_AS_RUN] = control
    out[:, TREATED_AS_RUN, TREATED_AS_RUN] = treated
    out[:, CONTROL_STEP, CONTROL_STEP] = control * friends.weight_variance[:, CONTROL]
    out[:, TREATED_STEP, TREATED_STEP] = treated * friends.weight_variance[:, TREATED]
    out[:, TREATED_STEP, OUTSIDE_STEP] = out[:, OUTSIDE_STEP, TREATED_STEP] = (
        treated * outside_weight * apart[:, TREATED]
    )
    out[:, OUTSIDE_STEP, OUTSIDE_STEP] = treated * outside_weight**2 * apart.sum(axis=1)
    return out


class LaunchTerms:
    """The terms of some egos of a bucket: all of them, or one segment's."""

    def __init__(self, near: Neighbourhoods, outside_weight: np.ndarray, rows: np.ndarray | None) -> None:
        self.at = slice(None) if rows is None else rows
        own = _of_egos(near.own, rows)
        self.residents = np.flatnonzero(np.diff(own.indptr))
        self.own = own[self.residents]
        self.weights = own_terms(near.draw, outside_weight)[self.at][self.residents]
        factors = (step_factors(near.draw, outside_weight) * near.draw.inflation[:, None])[self.at]
        self.friend_overlap = near.friend_overlap[:, None]
        self.of_friends = (_AroundClusters if near.clustered else _AroundUsers)(near, factors, rows)

    def sums(self, residuals: np.ndarray) -> TermSums:
        """Squares the terms by part and output, with `Own` as the floor.

        `residuals` is `[ego, output]`, over each ego's propensity of its arm.
        """
        outputs = residuals.shape[1]
        residuals = residuals[self.at]
        as_ego = self.own.T @ row_products(self.weights, residuals[self.residents])
        as_friend, pair_squares = self.of_friends.terms(residuals)
        around = as_ego.copy()
        at_steps = slice(CONTROL_STEP * outputs, None)
        around[:, at_steps] += as_friend
        of_pairs = np.zeros((around.shape[1],) * 2)
        # Two egos who share several friends also covary through one's response to a friend and the other's
        # weight for it. That needs the pairs, but it is at most their products here, so count those again.
        of_pairs[at_steps, at_steps] += (as_friend * self.friend_overlap).T @ as_friend

        # A pair of randomization units has had its own terms squared as an ego's already.
        of_pairs[at_steps, at_steps] -= pair_squares
        return TermSums.of(around, as_ego).with_pairs(of_pairs)


def _of_egos(matrix: sparse.csr_array, rows: np.ndarray | None) -> sparse.csr_array:
    return matrix if rows is None else matrix[rows]


class _AroundUsers:
    """Where users are randomized alone, each ego is a pair with each of its friends."""

    def __init__(self, near: Neighbourhoods, factors: np.ndarray, rows: np.ndarray | None) -> None:
        self.factors = factors
        self.touches = _of_egos(near.touches, rows)
        self.centred_weight = step_weights(near.centred_weight)
        products = row_products(self.centred_weight, self.centred_weight) * (1 + near.friend_overlap[:, None])
        self.pair_products = (self.touches @ products) * row_products(factors, factors)

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B, as `[rand_unit, step x output]`, and the sum over pairs, as `[step x output, the same]`."""
        outputs = residuals.shape[1]
        steps = row_products(self.factors, residuals)
        as_friend = (self.touches.T @ steps) * np.repeat(self.centred_weight, outputs, axis=1)
        squares = (self.pair_products.T @ row_products(residuals, residuals)).reshape(3, 3, outputs, outputs)
        return as_friend, np.block([list(row) for row in squares])


class _AroundClusters:
    """Under clusters k is 1. If they are split, e_c is each ego's own sum over its friends in c."""

    def __init__(self, near: Neighbourhoods, factors: np.ndarray, rows: np.ndarray | None) -> None:
        self.factors = factors
        entries = near.cluster_weights

        def by_step(columns: np.ndarray, count: int) -> list[sparse.csr_array]:
            shape = near.shape[0], count
            return [
                _of_egos(sparse.csr_array((weights, columns, entries.start), shape), rows)
                for weights in step_weights(entries.weights).T.copy()
            ]

        self.to_clusters = by_step(entries.cluster, near.shape[1])
        self.to_pairs = by_step(entries.pair, entries.pairs)

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `_AroundUsers.terms`."""
        steps = [factor[:, None] * residuals for factor in self.factors.T]
        as_friend, paired = (
            np.hstack([matrix.T @ step for matrix, step in zip(matrices, steps, strict=True)])
            for matrices in (self.to_clusters, self.to_pairs)
        )
        return as_friend, 2 * paired.T @ paired
