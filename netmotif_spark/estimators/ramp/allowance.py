"""How far the verdict on a ramp reaches beyond its error: for the kind of shock, a curve and a longer reach.

An allowance is an array `[(below, above)]`.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.estimators.debiased.unseen import MOST_TIMES_SPILLOVER
from netmotif_spark.estimators.ramp import checks
from netmotif_spark.estimators.ramp.curve import (
    CONTROL_ALONE,
    EVERYONE,
    NO_ONE,
    OWN_PART,
    TREATED_ALONE,
    Curve,
)
from netmotif_spark.estimators.ramp.slope_tests import BEYOND_DOUBT, SlopeTests
from netmotif_spark.estimators.ramp.slopes import DIRECT, SPILLOVER
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.results.findings import RampEvidence
from netmotif_spark.results.records import Interval


@dataclass(frozen=True)
class Allowances:
    curve: Curve
    comparisons: list[Comparison]  # One per kind of shock, with the curve's own first
    over_time: Comparison  # If the phases differ because the effect changes with time
    tests: SlopeTests
    curvature_bias: float  # Of a curve that was found within the named phase
    unseen_reach: float  # Per unit of spillover

    def evidence(self, stored: Interval, remarks: list[str]) -> RampEvidence:
        """The allowance is for what the stored interval of a launch does not already take in."""
        tests = self.tests
        doubts = []
        between = self._between_phases()
        # Taylor's term over the longest stretch. `curvature_bias` is for two stretches of a half.
        within = np.full(2, self.curvature_bias * 2 * self.curve.furthest**2)
        far = int(tests.direction > 0)
        near = 1 - far
        if tests.phases_differ:
            remarks = [*remarks, checks.CURVE_OR_NOVELTY]
        if self.curvature_bias:
            remarks = [*remarks, checks.CURVED_WITHIN]
        if tests.push_one_way and within[near] > max(between[near], self._to_own_effect()):
            within[near] = self._to_own_effect()
            doubts.append(checks.rests_on_one_way(tests.direction > 0))

        allowance = np.maximum(between, within)  # They are two views of the same curve.
        if tests.direction:
            spillover = max(self._pushed(EVERYONE - NO_ONE - OWN_PART).upper, 0.0)
            limit = max(between[far], MOST_TIMES_SPILLOVER * spillover)
            allowance[far] = min(allowance[far] + self.unseen_reach * spillover, limit)
            if self.unseen_reach:
                remarks = [*remarks, checks.unseen_reach(tests.direction > 0)]
            if allowance[far] == MOST_TIMES_SPILLOVER * spillover > 0:
                remarks = [*remarks, checks.capped(tests.direction > 0)]
        widest = (
            self.comparisons[0].linear(EVERYONE - NO_ONE).interval.widened(*allowance + self._for_shocks())
        )
        below, above = stored.way_to(widest)
        return RampEvidence(
            below=below,
            above=above,
            remarks=tuple(remarks),
            doubts=tuple(doubts),
            direct_by_days=tests.direct_effects_differ,
            for_direct=self._for_direct_effects(),
        )

    def _pushed(self, weights: np.ndarray) -> Interval:
        """With its sign turned so that friends push upwards."""
        return self.comparisons[0].linear(weights).interval.times(self.tests.direction)

    def _to_own_effect(self) -> float:
        """From the near end to that of the direct effect, which bounds a launch if friends push one way."""
        return max(self._pushed(EVERYONE - NO_ONE).lower - self._pushed(OWN_PART).lower, 0.0)

    def _for_shocks(self) -> np.ndarray:
        """How far the intervals under the other kinds of shock reach beyond the best one's."""
        intervals = [it.linear(EVERYONE - NO_ONE).interval for it in self.comparisons]
        lowest = min(it.lower for it in intervals)
        highest = max(it.upper for it in intervals)
        return np.array([intervals[0].lower - lowest, highest - intervals[0].upper])

    def _between_phases(self) -> np.ndarray:
        """For a curve through the slopes, or a change with time, under which phases weigh by their days."""
        if not self.tests.phases_differ:
            return np.zeros(2)
        curve = self.curve
        direct = curve.values[DIRECT] / curve.scale
        # Where a user's own effect grows with their friends', the effect on friends grows by as much.
        on_friends = curve.values[SPILLOVER] / curve.scale if self.tests.slopes_differ else direct
        by_share, by_time = (
            it.linear(EVERYONE - NO_ONE).interval for it in (self.comparisons[0], self.over_time)
        )
        return np.maximum(curve.bend(direct + on_friends), by_share.way_to(by_time))

    def _for_direct_effects(self) -> tuple[float, float]:
        """Where they differ they are added up by days. If that may be chance, the pooled one counts too."""
        if not self.tests.direct_effects_differ or self.tests.direct_p < BEYOND_DOUBT:
            return 0.0, 0.0
        pooled, by_days = (
            it.linear(TREATED_ALONE - CONTROL_ALONE).interval for it in (self.comparisons[0], self.over_time)
        )
        return by_days.way_to(pooled)
