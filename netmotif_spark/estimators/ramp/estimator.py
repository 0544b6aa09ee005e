"""Puts the estimates over all of a ramp's phases in the place of those from its named phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.core.estimate_maker import sides_in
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
from netmotif_spark.estimators.ramp.slope_tests import SlopeTests
from netmotif_spark.estimators.ramp.slopes import DIRECT, MEAN, SPILLOVER, PhaseSlopes, phase_slopes
from netmotif_spark.inference.intervals import Comparison, studentised, two_sided
from netmotif_spark.results.findings import Findings, MetricFindings, NoEvents, ResponseEvidence
from netmotif_spark.results.records import (
    Check,
    Estimate,
    Finding,
    Numbers,
    PhaseEstimate,
    ResponsePoint,
)

LEAST_GROUPS = 5
REPLACED_ESTIMATORS = ("naive", "ipw", "debiased", "feedback")
REPLACED_CHECKS = ("spillover", "curvature", "extrapolation", "power", "precision")
ESTIMANDS = {"mean": [MEAN], "direct": [DIRECT], "spillover": [SPILLOVER], "slope": [DIRECT, SPILLOVER]}


def over_the_ramp(
    named: Findings, blocks: Blocks[Egos], settings: list[Setting], ramp: Ramp
) -> Iterator[Finding]:
    """`named` are the findings of the named phase, and `settings` has one per variant."""
    method = settings[0].contrast.method
    split = {metric.name for metric in method.metrics if method.splits_by_day(metric)}
    by_variant = []
    for setting in settings:
        targets = [target for target in setting.targets if target.outcome.name in split]
        slopes = phase_slopes(blocks, setting.contrast, ramp, targets) if targets else []
        by_variant.append([RampEffect(setting, ramp, *pair) for pair in zip(targets, slopes, strict=True)])

    to_whole: dict[tuple[str | None, str | None], RampEffect] = {}
    for variants in zip(*by_variant, strict=True):
        raised = [effect.raised for effect in variants]
        for own, effect in zip(raised, variants, strict=True):
            effect = replace(effect, others=np.sum(raised, axis=0) - own)
            about = effect.target.outcome.name, effect.setting.contrast.variant
            found = [*effect.estimates()]
            if effect.target.segment is None:
                to_whole[about] = effect
                found += effect.details(named.about(*about))
            yield from (replace(it, metric=about[0], variant=about[1]) for it in found)

    for record in named:
        whole = to_whole.get((record.metric, record.variant))
        if whole and isinstance(record, Estimate) and record.estimator == "pairs":
            yield _times(record, whole.named_to_whole)
        elif not whole or not _is_replaced(record, whole):
            yield record
    for metric in method.metrics:
        is_dated = {it.name for it in method.event_metrics} >= set(metric.parts)
        yield replace(checks.phases_used(ramp, metric.name in split, is_dated), metric=metric.name)


def _is_replaced(record: Finding, effect: "RampEffect") -> bool:
    if isinstance(record, Estimate):
        return record.estimator in REPLACED_ESTIMATORS
    if isinstance(record, Check):
        return record.check in REPLACED_CHECKS
    if isinstance(record, NoEvents):
        return not effect.slopes.is_zero
    return isinstance(record, ResponseEvidence | ResponsePoint)


def _times(estimate: Estimate, factor: float) -> Estimate:
    if estimate.status != "ok" or estimate.estimand == "lift" or estimate.std_error is None:
        return estimate
    value, lower, upper = estimate.interval.times(factor)
    return replace(
        estimate, estimate=value, ci_lower=lower, ci_upper=upper, std_error=estimate.std_error * factor
    )


@dataclass(frozen=True)
class RampEffect:
    setting: Setting
    ramp: Ramp
    target: Target
    slopes: PhaseSlopes
    others: np.ndarray | None = None  # [phase]: what the other variants add to its mean

    @cached_property
    def usable(self) -> np.ndarray:
        """`[phase]`"""
        return (self.slopes.groups >= LEAST_GROUPS) & np.isfinite(self.slopes.values).all(axis=0)

    @property
    def status(self) -> str:
        if self.slopes.is_zero:
            return "constant_metric"
        if not np.isfinite(self.slopes.values).all():
            return "infinite_metric"
        return "ok" if self.usable.any() else "too_few_units"

    @cached_property
    def curves(self) -> list[Curve]:
        curve = Curve.of(self.slopes, self.usable, self.ramp.days)
        return (
            curve if self.others is None else replace(curve, others=self.others[self.usable])
        ).under_each_shock()

    @property
    def raised(self) -> np.ndarray:
        """`[phase]`: what this variant adds to its mean."""
        raised = np.zeros(len(self.usable))
        if self.status == "ok":
            raised[self.usable] = self.curves[0].raised_by(self.curves[0].values, self.curves[0].scale)
        return raised

    @property
    def named_to_whole(self) -> float:
        """What brings an effect in the named phase to the level of all the days."""
        named = self.ramp.named
        if self.status != "ok" or not self.usable[named]:
            return 1.0
        is_ratio = self.target.outcome.denominator is not None
        observed = 1.0 if is_ratio else self.slopes.dose[named]
        return float(1 / self.curves[0].scale[self.usable[:named].sum()] / observed)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        freedom = float(self.slopes.groups[self.usable].max()) - 1
        return [curve.comparison(self.setting.contrast.method.confidence, freedom) for curve in self.curves]

    def estimates(self) -> Iterator[Finding]:
        by_estimator = dict.fromkeys(("naive", "debiased"), {"tau": Numbers(status=self.status)})
        if self.status == "ok":
            best = self.comparisons[0]
            parts = {
                "direct": _tested(best, OWN_PART),
                "spillover": best.linear(EVERYONE - NO_ONE - OWN_PART),
            }
            by_estimator = {
                "naive": best.effect(CONTROL_ALONE, TREATED_ALONE),
                "debiased": best.effect(NO_ONE, EVERYONE) | parts,
            }
        segment, levels = self.target.segment, self.setting.contrast.layout.categories
        for estimator, effect in by_estimator.items():
            for estimand, numbers in effect.items():
                yield Estimate(
                    **vars(numbers),
                    estimator=estimator,
                    estimand=estimand,
                    segment=segment,
                    segment_value=levels[segment][self.target.level] if segment else None,
                    selected=numbers.status == "ok",
                    variance_method="phases",
                    positivity_ok=True,
                    units=int(self.slopes.on_side[-1, sides_in(estimand)].sum()),
                )

    def details(self, named: MetricFindings) -> Iterator[Finding]:
        yield from self._phases()
        if self.status != "ok":
            return
        curve = self.curves[0]
        tests = SlopeTests.of(curve, self.comparisons[0].magnitude)
        unseen = checks.extrapolation(curve.share.min(), curve.share.max())
        yield checks.spillover(tests.spillover_p)
        yield checks.slopes_differ(tests.phases_differ, min(tests.slopes_p, tests.direct_p))
        yield unseen
        in_named = named.evidence or ResponseEvidence(slope_statistics=(), curvature_bias=0.0, reach_bias=0.0)
        statistics = tests.pooled, *tests.by_phase
        yield replace(in_named, slope_statistics=statistics, unseen_bias=0.0, unseen_remark=None)

        remarks = [unseen.detail] if unseen.passed else []
        left_out = [self.ramp.label(phase) for phase in self.ramp.phases if not self.usable[phase]]
        if left_out:
            remarks.append(f"An arm is too small in {', '.join(left_out)}, so the other phases stand for it.")
        curved = named.check("curvature")
        bias = in_named.curvature_bias * self.named_to_whole if curved and not curved.passed else 0.0
        yield Allowances(curve, self.comparisons, tests, bias, in_named.unseen_reach).evidence(remarks)

    def _phases(self) -> Iterator[PhaseEstimate]:
        slopes = self.slopes
        whole = Curve.of(slopes, np.ones(len(self.usable), bool), self.ramp.days)
        for phase in self.ramp.phases:
            comparison = Comparison(
                means=np.nan_to_num(slopes.values).ravel(),
                variance=whole.variance,
                confidence=self.setting.contrast.method.confidence,
                magnitude=float(np.abs(np.nan_to_num(slopes.values)).max()),
                freedom=partial(_constant, max(float(slopes.groups[phase]) - 1, 1)),
            )
            for estimand, parts in ESTIMANDS.items():
                weights = np.zeros(slopes.values.shape)
                weights[parts, phase] = 1
                status = self.status if self.usable[phase] else "too_few_units"
                yield PhaseEstimate(
                    **vars(
                        _tested(comparison, weights.ravel(), estimand != "mean")
                        if status == "ok"
                        else Numbers(status=status)
                    ),
                    phase=phase + 1,
                    start=self.ramp.first_day(phase),
                    days=int(self.ramp.days[phase]),
                    share_treated=float(slopes.own_share[phase]),
                    friends_treated=float(slopes.friends_share[phase]),
                    units=int(slopes.on_side[phase].sum()),
                    is_named=phase == self.ramp.named,
                    estimand=estimand,
                )


def _constant(freedom: float, weights: np.ndarray) -> float:
    return freedom


def _tested(comparison: Comparison, weights: np.ndarray, is_effect: bool = True) -> Numbers:
    """With a p-value, which a `Comparison` gives only for a contrast of its means."""
    numbers = comparison.linear(weights)
    if not is_effect or numbers.status != "ok":
        return numbers
    statistic = studentised(numbers.interval.estimate, comparison.variance(weights), comparison.magnitude)
    return replace(numbers, p_value=two_sided(statistic, numbers.freedom))
