"""From the phases' slopes to a launch, which is the area under them from none treated to all.

The slope is taken to be straight between the shares that were seen, and flat beyond them. A shock that adds
to a phase leaves its slope alone, and one that multiplies a phase multiplies its slope too. So the slopes are
divided by their phase's level to some power, and the direct effects, which are far more precise, say which.

Phases may also differ because the effect changes with time. A part that does is added up by days instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.estimators.ramp.slopes import DIRECT, MEAN, SPILLOVER, PhaseSlopes
from netmotif_spark.inference import phases
from netmotif_spark.inference.intervals import Comparison, studentised, two_sided
from netmotif_spark.inference.variance import Covariance
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PhaseTests

POWERS = (0.0, 0.5, 1.0)  # From a shock that adds to one that multiplies
MOST_LEVEL_RATIO = 50  # Levels further apart than this are near zero, and scale nothing.
SAME_SHARE = 0.1  # Phases are pooled if their odds differ by less, on the log scale.
ROUNDS = 12
POOLED_SHARE = 0.8  # Of the spillover test's level. The single phases share the rest.
# What a curve gives: the means with no one and with everyone treated, and the direct effect's part in that;
# and the two means if users did not affect each other.
NO_ONE, EVERYONE, OWN_PART, CONTROL_ALONE, TREATED_ALONE = np.eye(5)


@dataclass(frozen=True)
class Curve:
    """One target's usable phases, under one kind of shock. Each array is `[phase]`, or `[part, phase]`."""

    values: np.ndarray
    covariance: Covariance
    own_share: np.ndarray
    share: np.ndarray
    days: np.ndarray  # As shares of them all. A ratio weighs them by its denominator.
    others: np.ndarray  # What other variants add to each phase's mean
    others_directly: np.ndarray  # The part of that from their users' own arms
    power: float = 0.0
    by_days: tuple[int, ...] = ()  # The parts that are taken to change with time, and not with the share

    @classmethod
    def of(cls, slopes: PhaseSlopes, usable: np.ndarray) -> "Curve":
        """Under a shock that adds, and with no other variant. `usable` is `[phase]`."""
        kept = np.eye(slopes.values.size)[np.tile(usable, len(slopes.values))]
        return cls(
            values=slopes.values[:, usable],
            covariance=slopes.covariance.through(kept),
            own_share=slopes.own_share[usable],
            share=slopes.friends_share[usable],
            days=ratio(slopes.weight[usable], slopes.weight[usable].sum(), 0.0),
            others=np.zeros(usable.sum()),
            others_directly=np.zeros(usable.sum()),
        )

    @cached_property
    def pooling(self) -> np.ndarray:
        """`[point, phase]`: the phases at each distinct share, in ascending order, by their days."""
        order = np.argsort(self.share)
        odds = np.log(self.share[order] / (1 - self.share[order]))
        point = np.empty(len(order), int)
        point[order] = np.cumsum(np.diff(odds, prepend=odds[0]) > SAME_SHARE)
        weights = (point == np.arange(point.max() + 1)[:, None]) * self.days
        return weights / weights.sum(axis=1, keepdims=True)

    def area_to(self, end: float) -> np.ndarray:
        """`[phase]`: the weight of its slope in the area from 0 to `end`."""
        shares = self.pooling @ self.share
        knots = np.concatenate([[0], shares[shares < end], [end]])
        heights = np.array([np.interp(knots, shares, one) for one in np.eye(len(shares))])
        return np.trapezoid(heights, knots) @ self.pooling

    @cached_property
    def areas(self) -> np.ndarray:
        """`[(to each phase's share, then to a launch), phase]`"""
        return np.array([self.area_to(end) for end in (*self.share, 1.0)])

    def raised_by(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """`[phase]`: what the treatment added to its mean."""
        along_the_curve = np.zeros(len(scales))
        for part in (DIRECT, SPILLOVER):
            if part in self.by_days:
                along_the_curve += self.share * values[part]
            else:
                along_the_curve += scales * (self.areas[:-1] @ (values[part] / scales))
        return along_the_curve + (self.own_share - self.share) * values[DIRECT]

    def scales(self, values: np.ndarray) -> np.ndarray:
        """`[phase]`, with a mean of 1 over the days. NaN if the phases' levels cannot be scales.

        A level is the mean with no one treated, which depends on the scales in turn.
        """
        scales = np.ones(len(self.days))
        if not self.power:
            return scales
        means = levels = values[MEAN] - self.others
        for _ in range(ROUNDS):
            wanted = ratio(means * levels, levels + self.raised_by(values, scales))
            if not ((wanted * means[0] > 0).all() and (levels * means[0] > 0).all()):
                return scales * np.nan
            levels = np.sign(means[0]) * np.sqrt(levels * wanted)  # Half a step, so that it settles
            scales = np.abs(levels) ** self.power / (self.days @ np.abs(levels) ** self.power)
        return scales if np.abs(levels).max() <= MOST_LEVEL_RATIO * np.abs(levels).min() else scales * np.nan

    @cached_property
    def scale(self) -> np.ndarray:
        return self.scales(self.values)

    def by_precision(self, part: int) -> np.ndarray:
        """`[phase]`: weights for a part that is the same in every phase once it is scaled."""
        variances = np.diag(self.covariance.candidates[-1]).reshape(self.values.shape)[part] / self.scale**2
        return phases.precision_weights(variances, self.days)

    def _means(self, values: np.ndarray) -> np.ndarray:
        scales = self.scales(values)
        direct, spillover = (
            self.days @ values[part] if part in self.by_days else self.areas[-1] @ (values[part] / scales)
            for part in (DIRECT, SPILLOVER)
        )
        no_one = self.days @ (values[MEAN] - self.others - self.raised_by(values, scales))
        alone = values[DIRECT]  # [phase]
        if DIRECT not in self.by_days:
            alone = scales * (self.by_precision(DIRECT) @ (alone / scales))
        control = self.days @ (values[MEAN] - self.others_directly - self.own_share * alone)
        return np.array([no_one, no_one + direct + spillover, direct, control, control + self.days @ alone])

    def comparison(self, confidence: float, freedom: float) -> Comparison:
        """The five means. Their variance is by the delta method, with a numerical gradient."""
        means = self._means(self.values)
        magnitude = float(np.abs(self.values).max())
        step = 1e-6 * magnitude or 1.0
        nudges = np.eye(self.values.size).reshape(-1, *self.values.shape) * step
        gradient = np.array([self._means(self.values + nudge) - means for nudge in nudges]) / step
        errors = replace(self.covariance, most_degrees_of_freedom=freedom).through(np.nan_to_num(gradient).T)
        return Comparison(means, errors, confidence, 1e3 * magnitude)

    def scaled(self, *parts: int) -> np.ndarray:
        """`[phase, part, phase]`: the weights that add these parts in each phase, over its scale."""
        weights = np.zeros((len(self.days), *self.values.shape))
        weights[:, parts] = np.diag(1 / self.scale)[:, None]
        return weights

    def misfit(self, *parts: int) -> float:
        """Wald's chi-squared statistic, for these parts' sum being the same in every phase."""
        by_phase = self.scaled(*parts).reshape(-1, self.values.size)
        rounding = 1e-7 * np.abs(self.values).max()
        return min(
            phases.misfit(by_phase, self.values.ravel(), candidate, rounding)
            for candidate in self.covariance.candidates
        )

    def p_same(self, *parts: int) -> float:
        """The p-value of that."""
        return phases.p_same(self.misfit(*parts), len(self.days))

    def tests(self, magnitude: float) -> PhaseTests:
        """`magnitude` is the size of the values, beside which rounding is no evidence."""

        def statistic(weights: np.ndarray) -> float:
            return studentised(
                float(np.vdot(weights, self.values)), self.covariance.variance(weights.ravel()), magnitude
            )

        on_friends = self.scaled(SPILLOVER)
        pooled = statistic(np.tensordot(self.by_precision(SPILLOVER), on_friends, 1))
        by_phase = tuple(map(statistic, on_friends))
        return PhaseTests(
            spillover_p=_spillover_p(pooled, by_phase),
            pooled=pooled,
            by_phase=by_phase,
            slopes_p=self.p_same(DIRECT, SPILLOVER),
            direct_p=self.p_same(DIRECT),
            on_friends_p=self.p_same(SPILLOVER),
        )

    def under_each_shock(self) -> list["Curve"]:
        """Those that the direct effects allow, with the best first. If they allow none, all are kept."""
        curves = [replace(self, power=power) for power in POWERS[: 1 if len(self.days) == 1 else None]]
        curves = sorted(
            (curve for curve in curves if np.isfinite(curve.scale).all()), key=lambda it: it.misfit(DIRECT)
        )
        return [curve for curve in curves if curve.p_same(DIRECT) >= policy().shock_level] or curves


def _spillover_p(pooled: float, by_phase: tuple[float, ...]) -> float:
    """A response that levels off may show in one phase alone."""
    if len(by_phase) == 1:
        return two_sided(pooled)
    in_one = two_sided(max(by_phase, key=abs)) * len(by_phase)
    return min(1.0, two_sided(pooled) / POOLED_SHARE, in_one / (1 - POOLED_SHARE))
