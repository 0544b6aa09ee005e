"""One target's effect over a ramp, from its phases' slopes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.estimators.core.estimate_maker import labelled, sides_in
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.ramp import checks
from netmotif_spark.estimators.ramp.allowance import Allowances
from netmotif_spark.estimators.ramp.curve import (
    CONTROL_ALONE,
    EVERYONE,
    NO_ONE,
    OWN_PART,
    TREATED_ALONE,
    Curve,
)
from netmotif_spark.estimators.ramp.readings import EitherReading
from netmotif_spark.estimators.ramp.slope_tests import SlopeTests
from netmotif_spark.estimators.ramp.slopes import (
    DIRECT,
    MEAN,
    SPILLOVER,
    PhasePlan,
    PhaseSlopes,
    phase_slopes,
)
from netmotif_spark.inference.intervals import Comparison, studentised, two_sided
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.findings import MetricFindings, PhaseEffect, ResponseEvidence
from netmotif_spark.results.records import Estimate, Finding, Numbers, PhaseEstimate

LEAST_GROUPS = 5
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
        return (self.slopes.groups >= LEAST_GROUPS) & np.isfinite(self.slopes.values).all(axis=0)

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
            curve = self._over_time if self.tests.phases_differ else self.curves[0]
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
        freedom = float(self.slopes.groups[self.usable].max()) - 1
        return curve.comparison(self.setting.contrast.method.confidence, freedom)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return [self._compared(curve) for curve in self.curves]

    @cached_property
    def tests(self) -> SlopeTests:
        return SlopeTests.of(self.curves[0], self.comparisons[0].magnitude)

    @property
    def _over_time(self) -> Curve:
        """The reading in which the phases differ because the effect changes with time."""
        parts = (DIRECT,) if self.tests.only_direct_effects_differ else (DIRECT, SPILLOVER)
        return replace(self.curves[0], by_days=parts)

    @cached_property
    def _launch(self) -> tuple[dict[Estimand, Numbers], EitherReading | None]:
        """By estimand, with the confidence sets where the phases can be read two ways."""
        if not self.tests.phases_differ:
            return _launch_by(self.comparisons[0]), None
        by_time = _launch_by(self._compared(self._over_time))
        if self.tests.only_direct_effects_differ:
            return by_time, None
        either = EitherReading(_launch_by(self.comparisons[0]), by_time)
        return either.numbers(self.setting.contrast.method.confidence), either

    def estimates(self) -> Iterator[Estimate]:
        if self.status != "ok":
            withheld: dict[Estimand, Numbers] = {"tau": Numbers(status=self.status)}
            yield from self._labelled("naive", withheld)
            yield from self._labelled("debiased", withheld)
            return
        curve = self._over_time if self.tests.direct_effects_differ else self.curves[0]
        yield from self._labelled("naive", self._compared(curve).effect(CONTROL_ALONE, TREATED_ALONE))
        yield from self._labelled("debiased", *self._launch)

    def _labelled(
        self, estimator: EstimatorName, effect: dict[Estimand, Numbers], sets: EitherReading | None = None
    ) -> Iterator[Estimate]:
        for estimand, numbers in effect.items():
            estimate = labelled(self.setting, self.target, estimator, estimand, numbers, "phases")
            units = int(self.slopes.on_side[-1, sides_in(estimand)].sum())
            yield replace(estimate, units=units, confidence_sets=sets)

    def details(self, named: MetricFindings) -> Iterator[Finding]:
        if self.status != "ok":
            return
        curve = self.curves[0]
        tests = self.tests
        unseen = checks.extrapolation(curve.share.min(), curve.share.max())
        yield checks.spillover(tests.spillover_p)
        yield checks.slopes_differ(tests.phases_differ, min(tests.slopes_p, tests.direct_p))
        yield unseen
        in_named = named.evidence or ResponseEvidence(slope_statistics=(), curvature_bias=0.0, reach_bias=0.0)
        statistics = tests.pooled, *tests.by_phase
        yield replace(in_named, slope_statistics=statistics, unseen_bias=0.0, unseen_remark=None)

        curved = named.check("curvature")
        bias = in_named.curvature_bias * self._named_to_whole if curved and not curved.passed else 0.0
        over_time = self._compared(self._over_time) if tests.phases_differ else self.comparisons[0]
        allowances = Allowances(curve, self.comparisons, over_time, tests, bias, in_named.unseen_reach)
        yield allowances.evidence(self._launch[0]["tau"].interval, [unseen.detail] if unseen.passed else [])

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
                        label=checks.phase_dates(self.ramp, phase),
                        estimate=Estimate(**vars(numbers), estimator=ESTIMATOR_OF[estimand], estimand="tau"),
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
        freedom = max(float(self.slopes.groups[phase]) - 1, 1)
        comparison = Comparison(
            means=values.ravel(),
            variance=Curve.of(self.slopes, np.ones(len(self.usable), bool)).variance,
            confidence=self.setting.contrast.method.confidence,
            magnitude=float(np.abs(values).max()),
            freedom=lambda weights: freedom,
        )
        found: dict[Estimand, Numbers] = {}
        for estimand, parts in ESTIMANDS.items():
            weights = np.zeros(values.shape)
            weights[parts, phase] = 1
            found[estimand] = _tested(comparison, weights.ravel(), estimand != "mean")
        if self.setting.coverage(self.target).metric.quantile:  # The arms' quantiles do not mix into one.
            found["mean"] = Numbers(status="unsupported")
        return found


def ramp_effects(blocks: Blocks[Egos], settings: list[Setting], ramp: Ramp) -> list[RampEffect]:
    """Of every target that is read phase by phase. `settings` has one per variant."""
    by_variant = [list(_of_variant(blocks, setting, ramp)) for setting in settings]
    return [
        replace(effect, other_variants=tuple(other for other in variants if other is not effect))
        for variants in zip(*by_variant, strict=True)
        for effect in variants
    ]


def _of_variant(blocks: Blocks[Egos], setting: Setting, ramp: Ramp) -> Iterator[RampEffect]:
    read_alike: dict[tuple[float, bool], list[Target]] = {}
    for target in setting.targets:
        coverage = setting.coverage(target)
        adds_up = coverage.cover is Cover.EVERY_PHASE
        if adds_up or (coverage.is_by_phase and target.segment is None):
            read_alike.setdefault((coverage.time_step(setting.contrast.layout), adds_up), []).append(target)
    for (step, adds_up), targets in read_alike.items():
        plan = PhasePlan(
            setting.contrast, ramp, targets, setting.by_phase, CountedDays.of(ramp, step), adds_up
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
    statistic = studentised(numbers.interval.estimate, comparison.variance(weights), comparison.magnitude)
    return replace(numbers, p_value=two_sided(statistic, numbers.freedom))
