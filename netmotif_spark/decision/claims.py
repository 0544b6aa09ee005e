"""A claim about a metric's change under a launch, and its interval at any error rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.allowances import Widening, in_all
from netmotif_spark.decision.doubts import blocking, bounds_on_doubts
from netmotif_spark.inference.confidence_sets import interval_at
from netmotif_spark.inference.phases import differs
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PooledOrByDays
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Basis, ClaimKind, Interval
from netmotif_spark.spec.metrics import Assumption, Metric


def asserted(claim: ClaimKind, found: Interval | None) -> Interval:
    """A bound says nothing of its other side, and `none` nothing of either."""
    if found is None:
        return Interval(0.0, -np.inf, np.inf)
    lower = found.lower if claim in ("about", "at_least") else -np.inf
    upper = found.upper if claim in ("about", "at_most") else np.inf
    return Interval(found.estimate, lower, upper)


@dataclass(frozen=True)
class Claim:
    """An estimator's interval, widened by some allowances, of which the `kind` says which ends hold."""

    found: MetricFindings
    kind: ClaimKind
    doubts: tuple[str, ...] = ()  # What the reader must know and the interval does not show
    estimator: EstimatorName | None = None
    remarks: tuple[str, ...] = ()  # How the interval came about
    widenings: tuple[Widening, ...] = ()  # For misspecifications from the estimator's model
    assumption: Assumption = "any"
    error_share: float = 1.0  # Of each error rate, when it comes to deciding
    is_naive: bool = False  # What a plain A/B test would say, which allows for nothing
    # What would be claimed if friends' effects added up, where that is more than the data show
    if_additive: "Claim | None" = None

    @property
    def assumes(self) -> Basis | None:
        """The assumption that it rests on. With no claim there is none."""
        if self.kind == "none":
            return None
        if self.assumption not in ("any", "additive"):
            return cast(Basis, self.assumption)
        if self.kind != "about":
            return "monotone"
        return "feedback" if self.estimator == "feedback" else "additive"

    @property
    def follows_a_line(self) -> bool:
        """Whether it carries the slope in friends' arms on to a launch."""
        return self.estimator in ("debiased", "feedback")

    def effect(self, error_rate: float) -> Interval | None:
        """Gives the claim's interval in the metric's units. `error_rate` is over both sides."""
        effect = interval_at(self.found, self.estimator, "tau", error_rate)
        return effect.widened(*self.widening) if effect else None

    @cached_property
    def all_widenings(self) -> tuple[Widening, ...]:
        """With those that any estimator of this metric needs."""
        return self.widenings if self.is_naive else (*self.widenings, *bounds_on_doubts(self.found))

    @cached_property
    def is_blocked(self) -> bool:
        """Whether a check found that the data cannot settle this metric."""
        return not self.is_naive and bool(blocking(self.found.checks))

    @cached_property
    def widening(self) -> tuple[float, float]:
        """How far they move each end."""
        return in_all(self.all_widenings)

    def lift(self, error_rate: float) -> Interval | None:
        """Gives the claim's interval as a share of the control's mean."""
        lift = interval_at(self.found, self.estimator, "lift", error_rate)
        control = self.control_mean
        if lift is None or not control:
            return None
        below, above = self.widening if control > 0 else self.widening[::-1]
        return lift.widened(below / abs(control), above / abs(control))

    @property
    def control_mean(self) -> float | None:
        mean = self.found.pick(self.estimator, "mu0")
        return mean.estimate if mean else None


def for_pooled_phases(effect: PooledOrByDays) -> tuple[Widening, ...]:
    """An effect that differs is added up by days. While that may be chance, the pooled one counts too."""
    if differs(effect.p_same) and effect.p_same >= policy().beyond_doubt:
        return (Widening("pooled_phases", *effect.by_days.way_to(effect.pooled)),)
    return ()


@dataclass(frozen=True)
class NoEventsClaim(Claim):
    """No one had an event that is better avoided. By the rule of three, that bounds the share who would."""

    @property
    def assumes(self) -> Basis:
        return "none"

    def effect(self, error_rate: float) -> Interval | None:
        assert self.found.no_events is not None
        return Interval(0.0, 0.0, float(-np.log(error_rate / 2) / self.found.no_events.treated))


def no_events_claim(metric: Metric, found: MetricFindings) -> Claim | None:
    """Bounds a metric that is better lower, if no one had an event of it."""
    if found.no_events is None or metric.better != "lower":
        return None
    return NoEventsClaim(found, "at_most")


def naive_claim(found: MetricFindings) -> Claim:
    """What a plain A/B test would say."""
    return Claim(found, "about", estimator="naive", is_naive=True)


def direct_claim(found: MetricFindings) -> Claim:
    """Claims that a launch does just what a user's own arm does."""
    claim = Claim(found, "about", estimator=found.direct_estimator, assumption="none")
    if found.ramp and differs(found.ramp.direct.p_same):
        remark = "The effect differs between the phases, as with novelty, so each counts for its days."
        return replace(claim, widenings=for_pooled_phases(found.ramp.direct), remarks=(remark,))
    return claim
