"""Putting an effect together from a ramp's phases: whether they differ, and how to pool them if not."""

import numpy as np
from scipy.special import chdtrc

from netmotif_spark.blocks.arrays import solve_gram
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PhaseTests


def misfit(by_phase: np.ndarray, values: np.ndarray, covariance: np.ndarray, rounding: float = 0.0) -> float:
    """Wald's statistic for `by_phase @ values` being the same in every phase.

    With D the differences between neighbouring rows of `by_phase`, it is (D v)' (D Cov D')^-1 (D v).
    Gaps as small as `rounding` are no evidence.
    """
    steps = np.diff(by_phase, axis=0)
    gaps = steps @ values
    if not len(gaps):
        return 0.0
    return float(gaps @ solve_gram(steps @ covariance @ steps.T + rounding**2 * np.eye(len(gaps))) @ gaps)


def p_same(statistic: float, phases: int) -> float:
    """The p-value of a `misfit`."""
    return float(chdtrc(phases - 1, statistic)) if phases > 1 else 1.0


def precision_weights(variances: np.ndarray, days: np.ndarray) -> np.ndarray:
    """`[phase]`, adding up to 1. If some phase has no error at all, each counts for its days."""
    weights = 1 / variances if variances.all() else days
    return weights / weights.sum()


def differs(p: float) -> bool:
    """Whether an effect differs between the phases, so that it is added up by days and not pooled."""
    return p < policy().phases_level


def slopes_differ(tests: PhaseTests) -> bool:
    """Whether the direct effect and that on friends, taken together, differ between the phases."""
    return tests.slopes_p < policy().slopes_level


def phases_differ(tests: PhaseTests) -> bool:
    """Whether the slopes do, or the direct effects alone."""
    return slopes_differ(tests) or differs(tests.direct_p)


def only_direct_effects_differ(tests: PhaseTests) -> bool:
    """Tells whether only the direct effects differ between phases, which points to time.

    If the share did it, the effect on friends would change by as much.
    """
    return differs(tests.direct_p) and not differs(tests.on_friends_p)
