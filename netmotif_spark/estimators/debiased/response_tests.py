"""Three tests of the response to friends: does it exist, does it reach beyond them, and is it curved?

Each sums residuals times a function of other users' arms whose mean is zero, so its variance follows from
the design, whatever the metric's distribution. The first two take the metric on the asinh scale: any
transform keeps their null true, and this one keeps a few huge values from drowning the rest. Curvature
depends on the scale.

Let t_c be the centred treatment of randomization unit c, w_ic its share of ego i's friends, r_i a residual,
and s_ik the sum, over all sets of k of i's free randomization units, of the product of their w_ic t_c.

    order k:  T = sum_i r_i s_ik        coefficient = T / sum_i Var(s_ik)
    k = 1:    Var T = sum_c t_c^2 (sum_i w_ic r_i)^2 + sum_c t_c (sum_i w_ic r_i) (sum_(j in c) r_j s_j1)
    k > 1:    Var T = sum_c (the terms of T that hold t_c)^2 / k
    reach:    T = sum_c t_c b_c         Var T = sum_c t_c^2 b_c^2

Where clusters are split, w_ic t_c adds up the centred treatments of i's friends in c, and i's own cluster
counts too. b_c is what two-step walks bring to c from the residuals. Each variance is floored by the same sum
with Var(t) in place of t^2, or by the egos' own terms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.friends import Friends
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record, Stacked
from netmotif_spark.estimators.debiased.neighbourhoods import Neighbourhoods
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.results.evidence import Coefficient, ResponseEvidence

LINEAR, QUADRATIC, CUBIC = range(3)  # The columns of `Draw.centred_products`
# The last columns of `TestResiduals.reach`, which measure the walks
ONES = -2
SIGNS = -1
ROUNDING = 1e-4  # Residuals of this many standard deviations are no evidence.


@dataclass(frozen=True)
class TestResiduals(Record):
    """`[unit, metric]`, and zero for a unit that is left out."""

    spillover: Stacked  # On the asinh scale, less what covariates explain
    reach: Stacked  # On the asinh scale, less what friends explain too; then `ONES` and `SIGNS`
    curvature: Stacked  # In the metric's standard deviations, less what friends explain

    def of_order(self, order: int) -> np.ndarray:
        """Picks the residuals that the test of a linear, quadratic or cubic term takes."""
        return (self.spillover if order == LINEAR else self.curvature).astype(float)


@dataclass(frozen=True)
class EgoSums(Record):
    """Each is `[order, side, metric]`."""

    statistic: Added
    diagonal: Added  # Its variance if no two egos shared a friend
    information: Added  # Its mean, per unit of the response's coefficient on that order

    @classmethod
    def of(cls, residuals: TestResiduals, known: np.ndarray, friends: Friends) -> "EgoSums":
        """One block's part of each statistic."""
        on_side = by_side(friends.draw.side)
        products = friends.draw.centred_products
        variances = friends.product_variances
        orders = (LINEAR, QUADRATIC, CUBIC)
        return cls(
            np.array([(on_side * products[:, order]) @ residuals.of_order(order) for order in orders]),
            np.array([(on_side * variances[:, order]) @ residuals.of_order(order) ** 2 for order in orders]),
            np.array([(on_side * variances[:, order]) @ known for order in orders]),
        )


@dataclass(frozen=True)
class RandUnitSums(Record):
    """The terms around each randomization unit, in the two arms' statistics."""

    terms: list[list[TermSums]]  # By metric, then order

    @classmethod
    def of(cls, residuals: TestResiduals, near: Neighbourhoods) -> "RandUnitSums":
        """Squares the terms around one bucket's randomization units."""
        terms = RandUnitTerms(near)
        by_metric = zip(residuals.spillover.T, residuals.curvature.T, strict=True)
        return cls(
            [
                terms.sums(spillover.astype(float), curvature.astype(float))
                for spillover, curvature in by_metric
            ]
        )


def _per_entry(pattern: sparse.csr_array, per_ego: np.ndarray) -> np.ndarray:
    return np.repeat(per_ego, np.diff(pattern.indptr))


class RandUnitTerms:
    """Matrices that take any metric's residuals to the terms around each randomization unit.

    Each is `[rand_unit x the ego's side, ego]`. An ego on neither side has no residual.
    """

    def __init__(self, near: Neighbourhoods) -> None:
        self.near = near
        draw = near.draw
        own = near.own
        counts = near.counts
        products = draw.centred_products.astype(float)
        self.as_ego = self._by_side(own)(_per_entry(own, products[:, LINEAR]))
        per_friend = ratio(1.0, draw.friends, 0.0)
        self.score = self._by_side(counts)(counts.data * _per_entry(counts, per_friend))
        self.split = None  # If clusters are: the terms of all egos, and of those in the cluster itself
        if near.routed.drawn is None:
            factors = counts
            factor = self.score.data * near.centred[counts.indices]
        else:
            by_friend = near.routed.drawn.centred * np.repeat(per_friend, near.routed.out_edge_count)
            factors = near.along_edges(by_friend).copy()
            factors.sum_duplicates()
            factor = factors.data
            self.split = [
                self._by_side(it)(it.data) for it in (factors, near.along_edges(by_friend * ~near.is_free))
            ]
        with_weights = self._by_side(factors)
        # A randomization unit's part in a product over k of them: its own factor, times the products over
        # k - 1 that leave it out.
        self.quadratic = with_weights((_per_entry(factors, products[:, LINEAR]) - factor) * factor)
        self.cubic = with_weights(
            (_per_entry(factors, products[:, QUADRATIC]) - self.quadratic.data) * factor
        )

    def _by_side(self, pattern: sparse.csr_array) -> Callable[[np.ndarray], sparse.csc_array]:
        egos, rand_units = pattern.shape
        rows = 2 * pattern.indices + _per_entry(pattern, self.near.draw.side == TREATED)
        return lambda weights: sparse.csc_array((weights, rows, pattern.indptr), (2 * rand_units, egos))

    def sums(self, spillover: np.ndarray, curvature: np.ndarray) -> list[TermSums]:
        """By order, each over the two arms. The first has the design's expectation as its floor."""
        centred = self.near.centred[:, None]
        std_dev = np.sqrt(self.near.treatment_variance[:, None])
        as_ego, score = ((matrix @ spillover).reshape(-1, 2) for matrix in (self.as_ego, self.score))
        terms = score * centred
        within = np.zeros_like(terms)
        if self.split:
            terms, within = ((matrix @ spillover).reshape(-1, 2) for matrix in self.split)
        # Two friends are each other's randomization units.
        mutual = (as_ego - within).T @ (terms - within)
        mutual = (mutual + mutual.T) / 2
        linear = TermSums.of(terms, score * std_dev).with_pairs(mutual, mutual)
        # Squaring the parts of a product over k randomization units counts it k times.
        quadratic, cubic = ((matrix @ curvature).reshape(-1, 2) for matrix in (self.quadratic, self.cubic))
        return [linear, TermSums.of(quadratic / np.sqrt(2)), TermSums.of(cubic / np.sqrt(3))]


def arrivals_of(residuals: TestResiduals, near: Neighbourhoods) -> UnitTerms:
    """Where the two-step walks through one bucket's units end, and what they bring.

    The sums are `[row, column of TestResiduals.reach]`, and `[row, (centred treatment, its variance)]`. Only
    a randomization unit's own bucket knows the second, so the others send zeros.
    """
    ends = np.concatenate([near.draw.rand_unit, near.rand_units])
    rand_units, place = np.unique(ends, return_inverse=True)
    brought = np.empty((len(rand_units), residuals.reach.shape[1]))
    # One column at a time: all at once, their copies would be the peak of a run's memory.
    for at, column in enumerate(residuals.reach.T):
        brought[:, at] = np.bincount(place, np.concatenate(near.two_steps(column.astype(float))))
    centred = np.zeros((len(rand_units), 2))
    centred[place[len(near.draw.rand_unit) :]] = np.column_stack([near.centred, near.treatment_variance])
    return UnitTerms(rand_units, [brought, centred])


@dataclass(frozen=True)
class ReachSums(Record):
    metrics: list[TermSums]
    probes: TermSums  # Of `ONES` and `SIGNS`

    @property
    def information(self) -> float:
        """The statistic's mean per unit of effect two steps away, as the random signs measure it.

        Residuals add up to zero and the signs do not. Where walks lead nearly everywhere, their random total
        would outweigh the rest, so the part that a constant column explains is taken out.
        """
        expected = self.probes.floor
        information = expected[SIGNS, SIGNS] - ratio(expected[SIGNS, ONES] ** 2, expected[ONES, ONES], 0.0)
        return float(information) if information > 1e-9 else 0.0

    @classmethod
    def of(cls, arrivals: UnitTerms) -> "ReachSums":
        """Squares what all the walks have brought to one bucket's randomization units."""
        brought, treatment = arrivals.totalled().sums
        centred = treatment[:, :1]
        std_dev = np.sqrt(treatment[:, 1:])
        *metrics, probes = (
            TermSums.of(centred * columns, std_dev * columns)
            for columns in np.hsplit(brought, range(1, brought.shape[1] - 1))
        )
        return cls(metrics, probes)


def _coefficient(total: float, variance: float, information: float) -> Coefficient:
    """From a statistic, its variance, and its mean per unit of the coefficient."""
    if information <= 0:
        return Coefficient()
    spread = np.sqrt(max(variance, ROUNDING**2 * information))
    return Coefficient(float(ratio(total, spread, 0.0)), total / information, spread / information)


def _p_value(coefficient: Coefficient) -> float:
    return two_sided(coefficient.statistic)


@dataclass(frozen=True)
class Term:
    """A term's coefficient over both arms, in each, and as the difference between them."""

    pooled: Coefficient
    arms: list[Coefficient]
    difference: Coefficient


@dataclass(frozen=True)
class ResponseTests:
    """One metric's tests."""

    linear: Term  # On the asinh scale
    quadratic: Term  # In the metric's standard deviations
    cubic: Term
    reach: Coefficient  # On the asinh scale: the effect of treating everyone two steps away

    @classmethod
    def of(
        cls, egos: EgoSums, rand_units: RandUnitSums, reach: ReachSums, metric: int, known_share: float
    ) -> "ResponseTests":
        """From the merged sums. `known_share` is that of the units who have the metric."""

        def term(order: int) -> Term:
            totals = egos.statistic[order, :, metric]
            information = egos.information[order, :, metric]
            # Each estimate of the variance can be too small by chance, above all on a rare or skewed metric.
            diagonal = np.diag(egos.diagonal[order, :, metric])
            # Around a hub that is nearly everyone's only friend, the terms can cancel in both of the others.
            floor = diagonal / 2 if order == LINEAR else diagonal
            covariance = rand_units.terms[metric][order].covariance().at_least(floor)

            def combined(weights: np.ndarray) -> Coefficient:
                return _coefficient(weights @ totals, covariance.variance(weights), weights**2 @ information)

            contrast = ratio(np.array([-1.0, 1.0]), information, 0.0) * information.all()
            return Term(
                combined(np.ones(2)), [combined(np.eye(2)[side]) for side in SIDES], combined(contrast)
            )

        variance = reach.metrics[metric].covariance().variance(np.ones(1))
        information = reach.information * known_share
        second_step = _coefficient(reach.metrics[metric].total.item(), variance, information)
        return cls(term(LINEAR), term(QUADRATIC), term(CUBIC), second_step)

    @property
    def spillover_p(self) -> float:
        """The level is shared out: most to a slope in one direction, and some to one that differs by arm."""
        return min(1.0, _p_value(self.linear.pooled) / 0.8, _p_value(self.linear.difference) / 0.2)

    @property
    def reach_p(self) -> float:
        """An effect that travels mostly keeps its sign, so that side gets most of the level."""
        keeps_sign = self.reach.statistic * self.linear.pooled.statistic > 0
        return min(1.0, _p_value(self.reach) / 2 / (0.8 if keeps_sign else 0.2))

    @property
    def curvature_p(self) -> float:
        """A response that levels off is quadratic, and a threshold near the middle is cubic."""
        shares = ((self.quadratic.pooled, 0.5), (self.cubic.pooled, 0.3), (self.quadratic.difference, 0.2))
        return min(1.0, *(_p_value(coefficient) / share for coefficient, share in shares))

    def evidence(self) -> ResponseEvidence:
        """The tests' part of it. The rest describes the metric and the exposure."""
        return ResponseEvidence(
            spillover_p=self.spillover_p,
            reach_p=self.reach_p,
            curvature_p=self.curvature_p,
            slope=self.linear.pooled,
            slope_in_control=self.linear.arms[CONTROL],
            slope_in_treated=self.linear.arms[TREATED],
            second_step=self.reach,
            quadratic=self.quadratic.pooled,
            quadratic_in_control=self.quadratic.arms[CONTROL],
            quadratic_in_treated=self.quadratic.arms[TREATED],
            quadratic_difference=self.quadratic.difference,
            cubic=self.cubic.pooled,
        )
