"""Intervals, p-values and their adjustment for many comparisons."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import stdtr, stdtrit

from netmotif_spark.common.result_names import Estimand
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Estimate, Finding, Interval, Numbers

MU0 = np.array([1.0, 0.0])
MU1 = np.array([0.0, 1.0])
TAU = np.array([-1.0, 1.0])


def two_sided(statistic: float, freedom: float = np.inf) -> float:
    """The p-value of a t statistic."""
    return float(2 * stdtr(freedom, -abs(statistic)))


def is_rounding(value: float, magnitude: float) -> bool:
    """Whether it is zero, but for the rounding of sums of values of that magnitude."""
    return abs(value) <= 1e-12 * magnitude


def studentised(estimate: float, variance: float, magnitude: float) -> float:
    """Rounding noise over a zero error is no evidence."""
    if is_rounding(estimate, magnitude):
        return 0.0
    return float(estimate / np.sqrt(variance) if variance > 0 else np.copysign(np.inf, estimate))


def margin_of(std_error: float, confidence: float, freedom: float) -> float:
    """Half the width of a t interval."""
    return float(stdtrit(freedom, (1 + confidence) / 2)) * std_error


def lift_ends(lift: float, margin: float) -> tuple[float, float]:
    """Symmetric on the log scale, where the ratio of the means has a logarithm."""
    quotient = lift + 1
    if quotient > 0 and margin / quotient < 20:
        return float(quotient * np.exp(-margin / quotient) - 1), float(
            quotient * np.exp(margin / quotient) - 1
        )
    return lift - margin, lift + margin


def interval_of(numbers: Numbers, estimand: Estimand, error_rate: float) -> Interval | None:
    """Makes a t interval from a standard error, at an error rate over both sides."""
    if numbers.std_error is None:
        return None
    centre = 0.0 if numbers.p_value == 1 else numbers.interval.estimate  # Rounding noise must not decide.
    margin = margin_of(numbers.std_error, 1 - error_rate, numbers.freedom)
    if estimand == "lift":
        return Interval(centre, *lift_ends(centre, margin))
    return Interval(centre, centre - margin, centre + margin)


class Errors(Protocol):
    """What an interval needs to know of some estimates. It is usually a `Covariance`."""

    def variance(self, weights: np.ndarray) -> float:
        """Gives the variance of a linear combination of the estimates."""

    def degrees_of_freedom(self, weights: np.ndarray) -> float:
        """Gives the degrees of freedom of that variance."""


@dataclass(frozen=True)
class Comparison:
    """A few means with their errors, from which every t interval and p-value is made."""

    means: np.ndarray
    errors: Errors
    confidence: float
    magnitude: float  # The size of the values, beside which rounding is no evidence

    def linear(self, coefficients: np.ndarray, estimate: float | None = None) -> Numbers:
        """A combination of the means, with its error. Only a contrast has a p-value."""
        used = np.flatnonzero(coefficients)
        if estimate is None:
            estimate = float(coefficients[used] @ self.means[used])
        variance = self.errors.variance(coefficients)
        freedom = self.errors.degrees_of_freedom(coefficients)
        if not np.isfinite(estimate):
            return Numbers(status="zero_denominator")
        if not variance >= 0:
            return Numbers(estimate=estimate, status="negative_variance")
        error = float(np.sqrt(variance))
        margin = margin_of(error, self.confidence, freedom)
        is_contrast = len(used) > 1
        return Numbers(
            estimate=estimate,
            std_error=error,
            ci_lower=estimate - margin,
            ci_upper=estimate + margin,
            p_value=two_sided(studentised(estimate, variance, self.magnitude), freedom)
            if is_contrast
            else None,
            freedom=freedom,
        )

    def lift(self, control: np.ndarray, treated: np.ndarray) -> Numbers:
        """lift = mu1 / mu0 - 1, and by the delta method Var = Var(mu1 - (mu1 / mu0) mu0) / mu0^2."""
        mu0, mu1 = (float(self.means[np.argmax(which)]) for which in (control, treated))
        if is_rounding(mu0, self.magnitude):
            return Numbers(status="zero_control_mean")
        quotient = mu1 / mu0
        linearised = self.linear((treated - quotient * control) / mu0, quotient - 1)
        if linearised.status != "ok":
            return linearised
        lift, _, symmetric_upper = linearised.interval
        lower, upper = lift_ends(lift, symmetric_upper - lift)
        return replace(
            linearised, ci_lower=lower, ci_upper=upper, p_value=self.linear(treated - control).p_value
        )

    def effect(self, control: np.ndarray = MU0, treated: np.ndarray = MU1) -> dict[Estimand, Numbers]:
        """Gives the two means, their difference and their lift, by estimand."""
        return {
            "mu1": self.linear(treated),
            "mu0": self.linear(control),
            "tau": self.linear(treated - control),
            "lift": self.lift(control, treated),
        }


def with_adjusted_p_values(found: list[Finding]) -> Findings:
    """Holm and Benjamini-Hochberg over an estimator's headline effects; segments are a family apart."""
    estimates = Findings(found).estimates
    families: dict[tuple[str, bool], list[tuple[float, int]]] = {}
    for place, it in enumerate(estimates):
        if it.selected and it.estimand == "tau" and it.p_value is not None:
            families.setdefault((it.estimator, it.segment is None), []).append((it.p_value, place))
    adjusted = list(estimates)
    for family in families.values():
        family.sort()
        p = np.array([p_value for p_value, _ in family])
        rank = np.arange(1, len(p) + 1)
        holm = np.minimum(np.maximum.accumulate(p * rank[::-1]), 1)
        hochberg = np.minimum(np.minimum.accumulate((p * len(p) / rank)[::-1])[::-1], 1)
        for (_, place), by_holm, by_hochberg in zip(family, holm, hochberg, strict=True):
            adjusted[place] = replace(estimates[place], p_holm=float(by_holm), p_bh=float(by_hochberg))
    return Findings([*adjusted, *(it for it in found if not isinstance(it, Estimate))])
