"""A metric's usual spillover per unit of direct effect, over past experiments. It changes no decision.

An experiment gives a direct effect d, normal about the true one with variance u, and a spillover s with
variance v. By Stein's identity, for any smooth weight h,

    g(m) = h(d) s - m (h(d) d - u h'(d))

has mean zero at the usual ratio m, however noisy d is. So h can fade out the experiments that show no
direct effect, such as A/A tests, without the bias that dropping them would bring. The interval holds every
m at which the experiments' g pass a t test, which lets the ratio differ between them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.spec.metrics import Assumption

LEAST_EXPERIMENTS = 5
HALF_WEIGHT_AT = 2.0  # Standard errors of the direct effect
USUAL_SPREAD = 0.5  # Of the ratio between experiments. It only keeps a huge one from outweighing the rest.
SMALL_RATIO = 0.25
CONFIDENCE = 0.95


@dataclass(frozen=True)
class PastEffect:
    """One variant of one experiment, on its last night."""

    experiment: str
    direct: float
    direct_error: float
    spillover: float
    spillover_error: float
    difference: float  # Between the arms' means. It is the same for the same data under another name.

    @classmethod
    def of(cls, experiment: str, found: MetricFindings) -> "PastEffect | None":
        """Under clusters, the direct effect holds some of the spillover, so the ratio is another one.

        So it is with an audience.
        """
        naive = found.pick("naive")
        direct = found.pick("debiased", "direct")
        spillover = found.pick("debiased", "spillover")
        if not (naive and direct and spillover and direct.std_error and spillover.std_error):
            return None
        is_unhealthy = any(decision.decision == "unhealthy" for decision in found.decisions)
        if naive.variance_method in ("cluster", "audience") or is_unhealthy:
            return None
        estimates = (
            direct.interval.estimate,
            direct.std_error,
            spillover.interval.estimate,
            spillover.std_error,
        )
        return cls(experiment, *estimates, naive.interval.estimate)


@dataclass(frozen=True)
class UsualSpillover:
    metric: str
    experiments: int
    ratio: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    supports: Assumption = "any"
    reason: str = "Too few of them show a direct effect."


def usual_spillover(metric: str, effects: Iterable[PastEffect]) -> UsualSpillover:
    """The ratio over past experiments, with its interval and the statement that it supports."""
    distinct = {f"{it.difference:.9e}": it for it in sorted(effects, key=lambda it: it.experiment)}
    names, experiment = np.unique([it.experiment for it in distinct.values()], return_inverse=True)
    if len(names) < LEAST_EXPERIMENTS:
        return UsualSpillover(
            metric, len(names), reason=f"It takes at least {LEAST_EXPERIMENTS} experiments."
        )
    # Variants share their control, so an experiment's terms are added up first.
    top, bottom = (np.bincount(experiment, terms) for terms in _terms(list(distinct.values())))
    # Fieller's interval: (mean top - m mean bottom)^2 <= t^2 Var(top - m bottom) / n, a quadratic in m
    means = np.array([top.mean(), bottom.mean()])
    critical = margin_of(1.0, CONFIDENCE, len(names) - 1)
    form = np.outer(means, means) - critical**2 * np.cov(top, bottom) / len(names)
    if form[1, 1] <= 0 or means[1] <= 0:
        return UsualSpillover(metric, len(names))
    half = sqrt(max(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0))
    lower, upper = (float((form[0, 1] + side * half) / form[1, 1]) for side in (-1, 1))
    return UsualSpillover(
        metric, len(names), float(means[0] / means[1]), lower, upper, *_support(lower, upper)
    )


def _terms(effects: list[PastEffect]) -> tuple[np.ndarray, np.ndarray]:
    """h(d) s and h(d) d - u h'(d), with all measured in the direct effect's standard errors."""
    d = np.array([effect.direct / effect.direct_error for effect in effects])
    s = np.array([effect.spillover / effect.direct_error for effect in effects])
    v = np.array([(effect.spillover_error / effect.direct_error) ** 2 for effect in effects])

    def weight(d: np.ndarray) -> np.ndarray:
        return d**3 / (d**2 + HALF_WEIGHT_AT**2) / (v + (USUAL_SPREAD * d) ** 2)

    slope = (weight(d + 1e-4) - weight(d - 1e-4)) / 2e-4
    return weight(d) * s, weight(d) * d - slope


def _support(lower: float, upper: float) -> tuple[Assumption, str]:
    if max(-lower, upper) <= SMALL_RATIO:
        return "none", f"Friends add or take at most {max(-lower, upper):.0%} of a direct effect."
    if lower >= 0:
        return (
            "not_harmful",
            "Friends add to a direct effect, so they do no harm to a launch that helps its users.",
        )
    if upper < 0:
        return "any", f"Friends take back {-upper:.0%} to {-lower:.0%} of a direct effect. State nothing."
    if lower > -1:
        return (
            "any",
            f"Friends may take back up to {-lower:.0%} of a direct effect, but do not usually undo it.",
        )
    return "any", "Friends may undo a direct effect, or add to it."
