"""The checks that say how far the debiased estimate can be believed."""

from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.common.result_names import CheckName
from netmotif_spark.estimators.debiased.response_tests import ResponseTests
from netmotif_spark.inference.checks import SPILLOVER_LEVEL, check
from netmotif_spark.results.findings import ResponseEvidence
from netmotif_spark.results.records import (
    Check,
    Interval,
)
from netmotif_spark.results.wording import number, p_text

REACH_LEVEL = 0.02
CURVATURE_LEVEL = 0.01
LONGEST_STRETCH = 1 / 3
USEFUL_LIFT = 0.05
USEFUL_PAIRS = 30


def response_checks(tests: ResponseTests) -> list[Check]:
    def tested(name: CheckName, p: float, level: float, found: str, not_found: str) -> Check:
        detail = f"{found if p < level else not_found} ({p_text(p)})."
        return check(name, not p < level, p, detail, severity="shape", bears_on=("launch",))

    spillover = tested(
        "spillover",
        tests.spillover_p,
        SPILLOVER_LEVEL,
        "Users affect their friends",
        "No effect of friends' treatment was found",
    )
    return [
        replace(spillover, severity="finding", bears_on=()),
        tested(
            "reach",
            tests.reach_p,
            REACH_LEVEL,
            "The effect travels beyond friends",
            "No effect from beyond friends was found",
        ),
        tested(
            "curvature",
            tests.curvature_p,
            CURVATURE_LEVEL,
            "The response to friends is curved",
            "No curve in the response was found",
        ),
    ]


def weigh(tests: ResponseTests, spread: float, spillover: float, share: float) -> ResponseEvidence:
    """`spread` is the metric's standard deviation, and `share` that of friends treated, over both arms."""
    slopes = (tests.linear.pooled, *tests.linear.arms, tests.reach)
    return ResponseEvidence(
        slope_statistics=tuple(slope.statistic for slope in slopes),
        curvature_bias=float(_curvature_bias(tests, share) * spread),
        reach_bias=_reach_bias(tests, spillover),
    )


def _curvature_bias(tests: ResponseTests, share: float) -> float:
    """Taylor's terms |f2| s^2 / 2 + |f3| s^3 / 6, where s is the way from `share` to each arm's launch."""
    arms_differ = tests.quadratic.difference.p_value < CURVATURE_LEVEL
    cubic = tests.cubic.pooled.value if tests.cubic.pooled.p_value < SPILLOVER_LEVEL else 0.0
    bias = 0.0
    for side in SIDES:
        stretch = abs(side - share)
        quadratic = tests.quadratic.arms[side] if arms_differ else tests.quadratic.pooled
        bias += abs(quadratic.value) * stretch**2 / 2 + abs(cubic) * stretch**3 / 6
    return bias


def _reach_bias(tests: ResponseTests, spillover: float) -> float:
    """If each step keeps the same share of the one before, the later steps add up to a geometric series."""
    kept = abs(float(ratio(tests.reach.value, tests.linear.pooled.value, np.inf)))
    later_steps = kept / (1 - kept) * spillover if kept < 1 else np.inf
    return float(np.copysign(later_steps, tests.reach.value))


def extrapolation(low: float, high: float) -> Check:
    stretch = 1 - max(high - low, 0)
    detail = f"Users were seen with {low:.0%} to {high:.0%} of their friends treated."
    advice = "The rest of the way to 0% and 100% is extrapolated, and no test can see a curve there."
    return check(
        "extrapolation",
        stretch <= LONGEST_STRETCH,
        stretch,
        detail,
        advice,
        bears_on=("debiased", "feedback"),
    )


@dataclass(frozen=True)
class Allocation:
    """What decides the width of the interval, apart from the metric."""

    units: int
    shares: np.ndarray  # [side], of all units
    rand_units: float  # Free randomization units per unit
    enrolled: float  # The share of friends that is in the experiment, or 1 if the others do not count

    def variance(self, shares: np.ndarray, enrolled: float) -> float:
        """Up to a factor, for a metric whose residuals are alike.

        `enrolled` thins out the randomization units.
        """
        control, treated = shares
        rand_units = self.rand_units * enrolled / self.enrolled
        beyond = (1 - enrolled) / enrolled
        step = (
            (1 + beyond) ** 2 * (1 - treated) / treated
            + beyond**2 * (1 - control) / control
            + 2 * beyond * (1 + beyond)
        )
        return (1 + rand_units * (1 - control) / control) / control + (1 + rand_units * step) / treated


def too_few_pairs(paired: int, units: int) -> Check:
    """`precision`, where there is no interval to judge."""
    users = float(f"{units * USEFUL_PAIRS / max(paired, 1):.2g}")
    detail = f"In the smaller arm, only {paired} users have a friend in the same arm."
    advice = f"An estimate would take at least {users:,.0f} users, or far fewer with more even arms."
    return check("precision", False, None, detail, advice, bears_on=("launch",))


def precision(effect: Interval, naive: float, control_mean: float, allocation: Allocation) -> Check:
    """An interval is of use if it can tell the naive effect, a 5% change or half its estimate from 0."""
    margin = (effect.upper - effect.lower) / 2
    useful = max(abs(naive), USEFUL_LIFT * abs(control_mean))
    if margin <= max(useful, abs(effect.estimate) / 2) or useful == 0:
        return check(
            "precision", True, margin, f"The margin of error is {number(margin)}.", bears_on=("launch",)
        )
    users = float(f"{allocation.units * (margin / useful) ** 2:.2g}")
    remedies = [f"About {users:,.0f} users would narrow it to ±{number(useful, 2)}."]
    now = allocation.variance(allocation.shares, allocation.enrolled)
    even = np.full(2, allocation.shares.sum() / 2)
    if (narrowed := margin * np.sqrt(allocation.variance(even, allocation.enrolled) / now)) < 0.8 * margin:
        remedies.append(
            f"With {even[0]:.0%} of these users in each arm it would be about ±{number(narrowed, 2)}."
        )
    if allocation.enrolled < 0.8:
        whole = margin * np.sqrt(allocation.variance(allocation.shares, 1.0) / now * allocation.enrolled)
        remedies.append(f"With everyone enrolled it would be about ±{number(whole, 2)}.")
    detail = f"The margin of error, ±{number(margin, 2)}, is too wide to be of use."
    return check(
        "precision", False, margin, detail, " ".join(remedies), severity="remark", bears_on=("launch",)
    )
