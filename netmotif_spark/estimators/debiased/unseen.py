"""How much a launch could do beyond the estimate, through a curve or a reach that the tests cannot rule out.

Without spillover there is nothing to curve or to pass on, so this applies only where some was found.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.estimators.debiased.response_tests import Coefficient, ResponseTests
from netmotif_spark.inference.checks import SPILLOVER_LEVEL, check
from netmotif_spark.results.records import Check, Interval

ERRORS = 2  # A departure is ruled out if it is this many standard errors beyond its estimate.
# Departures that matter, as coefficients relative to the effect of friends. A response that has levelled off
# by full exposure has a quadratic coefficient of 2.
CURVE_THAT_MATTERS = 1.5
REACH_THAT_MATTERS = 0.4
# Where the data set no limit, this one holds. It is feedback that passes on 80% at each step.
MOST_TIMES_SPILLOVER = 4


def _strongest_slope(tests: ResponseTests) -> Coefficient:
    return max((tests.linear.pooled, *tests.linear.arms), key=lambda it: abs(it.statistic))


def unseen_reach(tests: ResponseTests, enrolled: float) -> float:
    """What a reach that cannot be ruled out could add, per unit of spillover."""
    slope = _strongest_slope(tests)
    furthest = np.sign(slope.statistic) * tests.reach.value + ERRORS * tests.reach.error
    passed_on = float(
        ratio(furthest, abs(slope.value) * enrolled, np.inf)
    )  # Only walks among the enrolled are seen.
    if passed_on <= REACH_THAT_MATTERS or (furthest == np.inf and enrolled == 1):
        return 0.0
    return min(passed_on / (1 - passed_on), MOST_TIMES_SPILLOVER) if passed_on < 1 else MOST_TIMES_SPILLOVER


@dataclass(frozen=True)
class Unseen:
    """In the metric's units, and on the side that friends push towards."""

    direction: int = 0
    by_curve: float = 0.0
    by_reach: float = 0.0
    limit: float = 0.0

    @classmethod
    def of(
        cls, tests: ResponseTests, spillover: Interval, spread: float, share: float, enrolled: float
    ) -> "Unseen":
        """`share` is that of friends treated, and `enrolled` that of the friends who count who are seen."""
        if tests.spillover_p >= SPILLOVER_LEVEL:
            return cls()
        direction = 1 if _strongest_slope(tests).statistic > 0 else -1
        largest = max(spillover.times(direction).upper, 0.0)
        limit = MOST_TIMES_SPILLOVER * largest

        # An infinite error means that the graph has no such pairs or walks, unless some of it is hidden.
        by_curve = 0.0
        quadratic = spread * (abs(tests.quadratic.pooled.value) + ERRORS * tests.quadratic.pooled.error)
        if quadratic > CURVE_THAT_MATTERS * abs(spillover.estimate) and (quadratic < np.inf or enrolled < 1):
            by_curve = min(quadratic * (share**2 + (1 - share) ** 2) / 2, limit)  # Taylor's term, per arm
        by_reach = largest * unseen_reach(tests, enrolled)
        return cls(direction, float(by_curve), float(by_reach), float(limit))

    @property
    def bias(self) -> float:
        return self.direction * min(self.by_curve + self.by_reach, self.limit)

    @property
    def remark(self) -> str | None:
        """For a verdict whose interval takes in the bias."""
        if not self.bias:
            return None
        end = "upper" if self.direction > 0 else "lower"
        remark = f"{self.check.detail} The {end} end allows for that"
        if abs(self.bias) == self.limit:
            return f"{remark}, up to {MOST_TIMES_SPILLOVER + 1} times the spillover seen."
        return f"{remark}."

    @property
    def check(self) -> Check:
        causes = {"a curve in the response": self.by_curve, "an effect from beyond friends": self.by_reach}
        possible = " or ".join(cause for cause, size in causes.items() if size)
        if not possible:
            detail = "A curve or a longer reach that mattered would have been seen."
            if not self.direction:
                detail = "No spillover was found, so no curve or longer reach is allowed for."
        else:
            detail = f"The data cannot rule out {possible}."
        return check("power", not possible, self.bias, detail, severity="remark", bears_on=())
