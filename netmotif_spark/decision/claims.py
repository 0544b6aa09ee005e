"""A claim about a metric's change under a launch, and its interval at any error rate."""

from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.inference.intervals import interval_of
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import ClaimKind, Estimate, Interval
from netmotif_spark.spec.metrics import Assumption, Metric


def asserted(claim: ClaimKind, found: Interval | None) -> Interval:
    """A bound says nothing of its other side, and `none` nothing of either."""
    if found is None:
        return Interval(0.0, -np.inf, np.inf)
    lower = found.lower if claim in ("about", "at_least") else -np.inf
    upper = found.upper if claim in ("about", "at_most") else np.inf
    return Interval(found.estimate, lower, upper)


def interval_at(estimate: Estimate | None, error_rate: float) -> Interval | None:
    """`error_rate` is over both sides."""
    if estimate is None or estimate.std_error is None:
        return None
    if estimate.confidence_sets:
        return estimate.confidence_sets.at(estimate.estimand, error_rate)
    return interval_of(estimate, estimate.estimand, error_rate)


@dataclass(frozen=True)
class Claim:
    found: MetricFindings
    kind: ClaimKind
    doubts: tuple[str, ...] = ()  # What the reader must know and the interval does not show
    estimator: EstimatorName | None = None
    remarks: tuple[str, ...] = ()  # How the interval came about
    allowance: tuple[float, float] = (0.0, 0.0)  # Added below and above, for a departure from the model
    assumption: Assumption = "any"
    error_share: float = 1.0  # Of each error rate, when it comes to deciding
    is_naive: bool = False  # What a plain A/B test would say, which allows for nothing

    def effect(self, error_rate: float) -> Interval | None:
        effect = interval_at(self.found.pick(self.estimator), error_rate)
        return effect.widened(*self._widening) if effect else None

    @property
    def _widening(self) -> tuple[float, float]:
        selection = None if self.is_naive else self.found.selection
        below, above = np.add(self.allowance, selection.bias if selection else 0.0)
        return float(below), float(above)

    def lift(self, error_rate: float) -> Interval | None:
        lift = interval_at(self.found.pick(self.estimator, "lift"), error_rate)
        control = self.control_mean
        if lift is None or not control:
            return None
        below, above = self._widening if control > 0 else self._widening[::-1]
        return lift.widened(below / abs(control), above / abs(control))

    @property
    def control_mean(self) -> float | None:
        mean = self.found.pick(self.estimator, "mu0")
        return mean.estimate if mean else None


@dataclass(frozen=True)
class NoEventsClaim(Claim):
    """No one had an event that is better avoided. By the rule of three, that bounds the share who would."""

    def effect(self, error_rate: float) -> Interval | None:
        assert self.found.no_events is not None
        return Interval(0.0, 0.0, float(-np.log(error_rate / 2) / self.found.no_events.treated))


def no_events_claim(metric: Metric, found: MetricFindings) -> Claim | None:
    if found.no_events is None or metric.better != "lower":
        return None
    return NoEventsClaim(found, "at_most")


def naive_claim(found: MetricFindings) -> Claim:
    return Claim(found, "about", estimator="naive", is_naive=True)


def direct_claim(found: MetricFindings) -> Claim:
    """That a launch does just what a user's own arm does."""
    claim = Claim(found, "about", estimator=found.direct_estimator, assumption="none")
    if found.ramp and found.ramp.direct_by_days:
        remark = "The effect differs between the phases, as with novelty, so each counts for its days."
        return replace(claim, allowance=found.ramp.for_direct, remarks=(remark,))
    return claim
