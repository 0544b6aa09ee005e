"""One target's effect over a ramp, from its phases' slopes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.core.interface import labelled_effect
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.ramp.curve import (
    CONTROL_ALONE,
    EVERYONE,
    NO_ONE,
    OWN_PART,
    TREATED_ALONE,
    Curve,
)
from netmotif_spark.estimators.ramp.phase_view import PhasePlan
from netmotif_spark.estimators.ramp.readings import EitherReading
from netmotif_spark.estimators.ramp.slopes import (
    DIRECT,
    MEAN,
    SPILLOVER,
    PhaseSlopes,
    phase_slopes,
)
from netmotif_spark.inference.intervals import Comparison, studentised, two_sided
from netmotif_spark.inference.phases import differs, only_direct_effects_differ, phases_differ
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.evidence import PhaseEffect, PhaseTests, PooledOrByDays, RampEvidence
from netmotif_spark.results.records import Estimate, Finding, Interval, Numbers, PhaseEstimate

ESTIMANDS: dict[Estimand, list[int]] = {
    "mean": [MEAN],
    "direct": [DIRECT],
    "spillover": [SPILLOVER],
    "slope": [DIRECT, SPILLOVER],
}
ESTIMATOR_OF: dict[Estimand, EstimatorName] = {"direct": "naive", "slope": "debiased"}


@dataclass(frozen=True)
class RampEffect:
    setting: Setting
    ramp: Ramp
    target: Target
    slopes: PhaseSlopes
    other_variants: tuple["RampEffect", ...] = ()

    @property
    def adds_up(self) -> bool:
        """Otherwise its phases are only held against the named one."""
        return self.setting.coverage(self.target).cover is Cover.EVERY_PHASE

    @cached_property
    def usable(self) -> np.ndarray:
        """`[phase]`"""
        return (self.slopes.rand_units >= LEAST_RAND_UNITS) & np.isfinite(self.slopes.values).all(axis=0)

    @property
    def status(self) -> Status:
        if all(outcome.status == "coarse_times" for outcome in self.setting.by_phase[self.target.metric]):
            return "coarse_times"
        if self.slopes.is_zero:
            return "constant_metric"
        if not np.isfinite(self.slopes.values).all():
            return "infinite_metric"
        if self.target.outcome.status == "infinite_pre_period":
            return "infinite_pre_period"
        return "ok" if self.usable.any() else "too_few_units"

    @cached_property
    def curves(self) -> list[Curve]:
        """Under each kind of shock, with the best first."""
        raised = sum((other.raised for other in self.other_variants), np.zeros((2, len(self.usable))))
        in_all, directly = raised[:, self.usable]
        curve = replace(Curve.of(self.slopes, self.usable), others=in_all, others_directly=directly)
        return curve.under_each_shock()

    @property
    def raised(self) -> np.ndarray:
        """`[(in all, by its users' own arms), phase]`: what this variant adds to the mean."""
        raised = np.zeros((2, len(self.usable)))
        if self.status == "ok":
            curve = self._over_time if phases_differ(self.tests) else self.curves[0]
            raised[:, self.usable] = (
                curve.raised_by(curve.values, curve.scale),
                curve.own_share * curve.values[DIRECT],
            )
        return raised

    @property
    def scales(self) -> np.ndarray:
        """`[phase]`: by how much a shock has multiplied its effect."""
        scales = np.ones(len(self.usable))
        if self.adds_up and self.status == "ok":
            scales[self.usable] = self.curves[0].scale
        return scales

    @property
    def _named_to_whole(self) -> float:
        """What brings an effect in the named phase to the level of all the days."""
        named = self.ramp.named
        if not self.usable[named]:
            return 1.0
        is_ratio = self.target.outcome.denominator is not None
        return float(1 / self.scales[named] / (1.0 if is_ratio else self.slopes.dose[named]))

    def _compared(self, curve: Curve) -> Comparison:
        freedom = min(
            float(self.slopes.rand_units[self.usable].max()) - 1, self.slopes.most_degrees_of_freedom
        )
        return curve.comparison(self.setting.contrast.method.confidence, freedom)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return [self._compared(curve) for curve in self.curves]

    @cached_property
    def tests(self) -> PhaseTests:
        return self.curves[0].tests(self.comparisons[0].magnitude)

    @cached_property
    def _over_time(self) -> Curve:
        """The reading in which the phases differ because the effect changes with time."""
        parts = (DIRECT,) if only_direct_effects_differ(self.tests) else (DIRECT, SPILLOVER)
        return replace(self.curves[0], by_days=parts)

    @cached_property
    def _by_time(self) -> Comparison:
        """The means under that reading, which are the usual ones unless the phases differ."""
        return self._compared(self._over_time) if phases_differ(self.tests) else self.comparisons[0]

    @cached_property
    def _readings(self) -> EitherReading | None:
        """If the phases can be read two ways."""
        if not phases_differ(self.tests) or only_direct_effects_differ(self.tests):
            return None
        return EitherReading(_launch_by(self.comparisons[0]), _launch_by(self._by_time))

    def direct(self, estimator: EstimatorName) -> Iterator[Estimate]:
        """The effect of a user's own arm, under this name."""
        if self.status != "ok":
            return self._labelled(estimator, {"tau": Numbers(status=self.status)})
        direct = self._by_time if differs(self.tests.direct_p) else self.comparisons[0]
        return self._labelled(estimator, direct.effect(CONTROL_ALONE, TREATED_ALONE))

    def launch(self) -> Iterator[Estimate]:
        """The effect of a launch, as `debiased`."""
        if self.status != "ok":
            yield from self._labelled("debiased", {"tau": Numbers(status=self.status)})
        elif self._readings:
            yield from self._labelled(
                "debiased", self._readings.numbers(self.setting.contrast.method.confidence)
            )
        else:
            yield from self._labelled("debiased", _launch_by(self._by_time))

    def _labelled(self, estimator: EstimatorName, effect: dict[Estimand, Numbers]) -> Iterator[Estimate]:
        return labelled_effect(
            self.setting, self.target, estimator, effect, "phases", self.slopes.on_side[-1]
        )

    def evidence(self) -> Iterator[Finding]:
        """What the phases show of the curve, and of the ways to read it."""
        if self.status != "ok":
            return
        curve = self.curves[0]
        by_share = self.comparisons[0]
        launch = EVERYONE - NO_ONE
        direct = TREATED_ALONE - CONTROL_ALONE
        under_each_shock = (comparison.linear(launch).interval for comparison in self.comparisons)
        yield RampEvidence(
            tests=self.tests,
            by_share=by_share.linear(launch).interval,
            own_part=by_share.linear(OWN_PART).interval,
            friends_part=by_share.linear(launch - OWN_PART).interval,
            by_time=self._by_time.linear(launch).interval,
            any_shock=reduce(Interval.taking_in, under_each_shock),
            direct=PooledOrByDays(
                self.tests.direct_p, by_share.linear(direct).interval, self._by_time.linear(direct).interval
            ),
            shares=tuple(curve.pooling @ curve.share),
            direct_slopes=tuple(curve.pooling @ (curve.values[DIRECT] / curve.scale)),
            friends_slopes=tuple(curve.pooling @ (curve.values[SPILLOVER] / curve.scale)),
            lowest_share=curve.share.min(),
            highest_share=curve.share.max(),
            named_to_whole=self._named_to_whole,
        )
        if self._readings:
            yield from self._readings.evidence()

    def phases(self) -> Iterator[PhaseEstimate | PhaseEffect]:
        """Each phase's own rows, and what a decision holds the verdict against."""
        slopes = self.slopes
        for phase in self.ramp.phases:
            for estimand, numbers in self._in_phase(phase).items():
                yield PhaseEstimate(
                    **vars(numbers),
                    phase=phase + 1,
                    start=self.ramp.first_day(phase),
                    days=max(round(self.ramp.days[phase]), 1),
                    share_treated=float(slopes.own_share[phase]),
                    friends_treated=float(slopes.friends_share[phase]),
                    units=int(slopes.on_side[phase].sum()),
                    is_named=phase == self.ramp.named,
                    estimand=estimand,
                )
                if estimand in ESTIMATOR_OF and numbers.status == "ok" and len(self.ramp.phases) > 1:
                    yield PhaseEffect(
                        phase=phase,
                        label=self.ramp.with_dates([phase]),
                        estimator=ESTIMATOR_OF[estimand],
                        change=numbers,
                        control_mean=float(slopes.control_mean[phase]),
                        is_counted=self.adds_up or phase == self.ramp.named,
                    )

    def _in_phase(self, phase: int) -> dict[Estimand, Numbers]:
        status = self.setting.by_phase[self.target.metric][phase].status
        if status == "ok":
            status = self.status if self.usable[phase] else "too_few_units"
        if status != "ok":
            return dict.fromkeys(ESTIMANDS, Numbers(status=status))
        values = self.slopes.values
        freedom = max(min(float(self.slopes.rand_units[phase]) - 1, self.slopes.most_degrees_of_freedom), 1)
        comparison = Comparison(
            means=values.ravel(),
            errors=replace(self.slopes.covariance, most_degrees_of_freedom=freedom),
            confidence=self.setting.contrast.method.confidence,
            magnitude=float(np.abs(values).max()),
        )
        found: dict[Estimand, Numbers] = {}
        for estimand, parts in ESTIMANDS.items():
            weights = np.zeros(values.shape)
            weights[parts, phase] = 1
            found[estimand] = _tested(comparison, weights.ravel(), estimand != "mean")
        if self.setting.coverage(self.target).metric.quantile:  # The arms' quantiles do not mix into one.
            found["mean"] = Numbers(status="unsupported")
        return found


def ramp_effects(
    blocks: Blocks[Egos], settings: list[Setting], ramp: Ramp, by_cluster: bool
) -> list[RampEffect]:
    """Estimates the effect on every target that is read phase by phase.

    `settings` has one per variant.

    `by_cluster` adjusts at the level of the cluster.
    """
    by_variant = [list(_of_variant(blocks, setting, ramp, by_cluster)) for setting in settings]
    return [
        replace(effect, other_variants=tuple(other for other in variants if other is not effect))
        for variants in zip(*by_variant, strict=True)
        for effect in variants
    ]


def _of_variant(blocks: Blocks[Egos], setting: Setting, ramp: Ramp, by_cluster: bool) -> Iterator[RampEffect]:
    clusters = min(setting.effective_clusters, setting.contrast.layout.units) if by_cluster else None
    read_alike: dict[tuple[float, bool], list[Target]] = {}
    for target in setting.targets:
        coverage = setting.coverage(target)
        adds_up = coverage.cover is Cover.EVERY_PHASE
        if adds_up or (coverage.is_by_phase and target.segment is None):
            read_alike.setdefault((coverage.time_step(setting.contrast.layout), adds_up), []).append(target)
    for (step, adds_up), targets in read_alike.items():
        plan = PhasePlan(
            setting.contrast, ramp, targets, setting.by_phase, CountedDays.of(ramp, step), adds_up, clusters
        )
        for target, slopes in zip(targets, phase_slopes(blocks, plan), strict=True):
            yield RampEffect(setting, ramp, target, slopes)


def _launch_by(comparison: Comparison) -> dict[Estimand, Numbers]:
    return comparison.effect(NO_ONE, EVERYONE) | {
        "direct": _tested(comparison, OWN_PART),
        "spillover": comparison.linear(EVERYONE - NO_ONE - OWN_PART),
    }


def _tested(comparison: Comparison, weights: np.ndarray, is_effect: bool = True) -> Numbers:
    """With a p-value, which a `Comparison` gives only for a contrast of its means."""
    numbers = comparison.linear(weights)
    if not is_effect or numbers.status != "ok":
        return numbers
    statistic = studentised(
        numbers.interval.estimate, comparison.errors.variance(weights), comparison.magnitude
    )
    return replace(numbers, p_value=two_sided(statistic, numbers.freedom))
