"""How far a launch could lie from `debiased`, if the response is curved or reaches beyond friends.

A misspecification is *found* if its test fires, and *unseen* if the test was too weak to rule it out.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import Coefficient, ResponseEvidence, SaturationCurve
from netmotif_spark.results.findings import MetricFindings


def curvature_bias(tests: ResponseEvidence) -> float:
    """Bounds the bias from a curve by Taylor's terms, |f2| s^2 / 2 + |f3| s^3 / 6, over both arms.

    s is the way from the share of friends treated to that arm's launch.
    """
    if not tests.curvature_p < policy().curvature_level:
        return 0.0
    quadratics = tests.quadratic, tests.quadratic
    if two_sided(tests.quadratic_difference.statistic) < policy().curvature_level:
        quadratics = tests.quadratic_in_control, tests.quadratic_in_treated
    has_cubic = two_sided(tests.cubic.statistic) < policy().spillover_level
    cubic = tests.cubic.value if has_cubic else 0.0
    bias = 0.0
    for quadratic, stretch in zip(quadratics, (tests.mean_share, 1 - tests.mean_share), strict=True):
        bias += abs(quadratic.value) * stretch**2 / 2 + abs(cubic) * stretch**3 / 6
    return float(bias * tests.spread)


def saturation_bias(found: MetricFindings) -> float:
    """Bounds the bias from a curve over a two-stage design's saturations, by the same quadratic term."""
    tests = found.response_tests
    curves = [it for it in found.of_kind(SaturationCurve) if it.p_value < policy().curvature_level]
    if tests is None or not curves:
        return 0.0
    in_all_friends = ratio(curves[0].quadratic, curves[0].own_cluster_share ** 2, np.inf)
    return float(in_all_friends * (tests.mean_share**2 + (1 - tests.mean_share) ** 2) / 2)


def reach_bias(tests: ResponseEvidence) -> float:
    """Estimates the signed bias from any higher-order spillover that the test found."""
    if not tests.reach_p < policy().reach_level:
        return 0.0
    kept = abs(float(ratio(tests.second_step.value, tests.slope.value, np.inf)))
    later_steps = kept / (1 - kept) * tests.spillover if kept < 1 else np.inf
    return float(np.copysign(later_steps, tests.second_step.value))


def _strongest_slope(tests: ResponseEvidence) -> Coefficient:
    return max(
        (tests.slope, tests.slope_in_control, tests.slope_in_treated), key=lambda it: abs(it.statistic)
    )


def unseen_reach(tests: ResponseEvidence) -> float:
    """What a reach that cannot be ruled out could add, per unit of spillover."""
    slope = _strongest_slope(tests)
    step = tests.second_step
    furthest = np.sign(slope.statistic) * step.value + policy().ruled_out_errors * step.error
    # Only walks among the enrolled are seen.
    passed_on = float(ratio(furthest, abs(slope.value) * tests.enrolled, np.inf))
    if passed_on <= policy().reach_that_matters or _is_impossible(furthest, tests):
        return 0.0
    later_steps = passed_on / (1 - passed_on) if passed_on < 1 else np.inf
    return min(later_steps, policy().most_times_spillover)


def _unseen_quadratic(tests: ResponseEvidence, spillover: float) -> tuple[float, bool]:
    """The coefficient to allow for, in the metric's units, and whether a strong curve is possible.

    If it is, that is the largest coefficient that cannot be ruled out. Otherwise it is the estimated one:
    a mild curve often passes its test, and still biases a precise estimate.
    """
    estimated = tests.spread * abs(tests.quadratic.value)
    largest = estimated + tests.spread * policy().ruled_out_errors * tests.quadratic.error
    if _is_impossible(largest, tests):
        return 0.0, False
    is_strong = largest > policy().curve_that_matters * abs(spillover)
    return largest if is_strong else estimated, is_strong


def _is_impossible(bound: float, tests: ResponseEvidence) -> bool:
    """An infinite error means that the graph has no such pairs or walks, unless some of it is hidden."""
    return bound == np.inf and tests.enrolled == 1


@dataclass(frozen=True)
class Unseen:
    """What unseen misspecification could add, in the metric's units, in the direction that friends push."""

    direction: int = 0
    by_curve: float = 0.0
    by_reach: float = 0.0
    limit: float = 0.0
    # On the other side. Clusters put most users near a launch, so a response that is steep where they are
    # may level off before it.
    by_levelling: float = 0.0
    may_be_strongly_curved: bool = False  # A mild curve is allowed for too, and needs no remark.

    @classmethod
    def of(cls, found: MetricFindings) -> "Unseen":
        """Nothing, unless spillover was found. Without any, there is nothing to curve or to pass on."""
        tests = found.response_tests
        spillover = found.pick("debiased", "spillover")
        if tests is None or spillover is None or tests.spillover_p >= policy().spillover_level:
            return cls()
        direction = 1 if _strongest_slope(tests).statistic > 0 else -1
        largest = max(spillover.interval.times(direction).upper, 0.0)
        limit = policy().most_times_spillover * largest
        quadratic, is_strong = _unseen_quadratic(tests, spillover.interval.estimate)
        # Taylor's term, over both arms
        by_curve = min(quadratic * (tests.mean_share**2 + (1 - tests.mean_share) ** 2) / 2, limit)
        by_reach = largest * unseen_reach(tests)
        seen = max(direction * spillover.interval.estimate, 0.0)
        by_levelling = min(by_curve, policy().levelled_share * seen) if found.has_clusters else 0.0
        return cls(
            direction,
            float(by_curve),
            float(by_reach),
            float(limit),
            float(by_levelling),
            is_strong and limit > 0,
        )

    @property
    def size(self) -> float:
        """Of both together"""
        return min(self.by_curve + self.by_reach, self.limit)

    @property
    def matters(self) -> bool:
        """Whether the reader is told of it."""
        return self.may_be_strongly_curved or bool(self.by_reach)

    @property
    def sentence(self) -> str:
        """What the data leave open."""
        causes = {
            "a curve in the response": self.may_be_strongly_curved,
            "an effect from beyond friends": self.by_reach,
        }
        if possible := " or ".join(cause for cause, size in causes.items() if size):
            return f"The data cannot rule out {possible}."
        if self.direction:
            return "A strong curve or a longer reach would have been seen."
        return "No spillover was found, so no curve or longer reach is allowed for."

    @property
    def remarks(self) -> tuple[str, ...]:
        """For a verdict whose interval takes them in."""
        if not self.matters:
            return ()
        remark = f"{self.sentence} The {end_towards(self.direction)} end allows for that"
        if self.size == self.limit:
            remark += f", up to {times_the_spillover()}"
        if self.by_levelling:
            remark += f", and the {end_towards(-self.direction)} for a response that levels off"
        return (f"{remark}.",)


def end_towards(direction: int) -> str:
    """The name of an interval's end."""
    return "upper" if direction > 0 else "lower"


def times_the_spillover() -> str:
    """The limit on all the spillover, seen and unseen, in words."""
    return f"{policy().most_times_spillover + 1:g} times the spillover seen"
