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
from netmotif_spark.estimators.debiased.unseen import MOST_TIMES_SPILLOVER
from netmotif_spark.estimators.ramp import checks
from netmotif_spark.estimators.ramp.curve import (
    CONTROL_ALONE,
    EVERYONE,
    NO_ONE,
    OWN_PART,
    TREATED_ALONE,
    Curve,
)
from netmotif_spark.estimators.ramp.slopes import DIRECT, MEAN, SPILLOVER, PhaseSlopes, phase_slopes
from netmotif_spark.inference.checks import SPILLOVER_LEVEL
from netmotif_spark.inference.intervals import Comparison, studentised, two_sided
from netmotif_spark.results.findings import Findings, MetricFindings, NoEvents, RampEvidence, ResponseEvidence
from netmotif_spark.results.records import (
    Check,
    Estimate,
    Finding,
    Numbers,
    PhaseEstimate,
    ResponsePoint,
)

LEAST_GROUPS = 5
SLOPES_LEVEL, DIRECT_LEVEL = 0.03, 0.01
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
        pooled = np.tensordot(curve.by_precision(SPILLOVER), curve.scaled(SPILLOVER), 1)
        magnitude = self.comparisons[0].magnitude
        statistic = studentised(float(np.vdot(pooled, curve.values)), curve.variance(pooled), magnitude)
        # A response that levels off may show in one phase alone.
        by_phase = [
            studentised(float(np.vdot(it, curve.values)), curve.variance(it), magnitude)
            for it in curve.scaled(SPILLOVER)
        ]
        strongest = max(by_phase, key=abs)
        spillover_p = two_sided(statistic)
        if len(by_phase) > 1:
            spillover_p = min(1.0, spillover_p / 0.8, two_sided(strongest) * len(by_phase) / 0.2)
        slopes_p, direct_p = curve.p_same(DIRECT, SPILLOVER), curve.p_same(DIRECT)
        differ = slopes_p < SLOPES_LEVEL or direct_p < DIRECT_LEVEL
        unseen = checks.extrapolation(curve.share.min(), curve.share.max())
        yield checks.spillover(spillover_p)
        yield checks.slopes_differ(differ, min(slopes_p, direct_p))
        yield unseen
        in_named = named.evidence or ResponseEvidence(slope_statistics=(), curvature_bias=0.0, reach_bias=0.0)
        yield replace(in_named, slope_statistics=(statistic, *by_phase), unseen_bias=0.0, unseen_remark=None)

        allowance, remarks = self._for_shocks(), [unseen.detail] if unseen.passed else []
        if not self.usable.all():
            left_out = ", ".join(
                self.ramp.label(phase) for phase in self.ramp.phases if not self.usable[phase]
            )
            remarks.append(f"An arm is too small in {left_out}, so the other phases stand for it.")
        if differ:
            allowance += self._for_the_curve(by_direct_effects=slopes_p >= SLOPES_LEVEL)
            remarks.append(checks.CURVE_OR_NOVELTY)
        curved = named.check("curvature")
        if curved and not curved.passed:
            # Taylor's term over that stretch. `curvature_bias` is for two stretches of a half.
            allowance += in_named.curvature_bias * self.named_to_whole * 2 * curve.furthest**2
            remarks.append(
                "Within a phase the response to friends is curved, and the interval allows for that."
            )
        if spillover_p < SPILLOVER_LEVEL and in_named.unseen_reach:
            spillover = self.comparisons[0].linear(EVERYONE - NO_ONE - OWN_PART).interval
            far_end = spillover.upper if statistic > 0 else -spillover.lower
            allowance[int(statistic > 0)] += in_named.unseen_reach * max(far_end, 0)
            remarks.append(checks.unseen_reach(statistic > 0, in_named.unseen_reach == MOST_TIMES_SPILLOVER))
        below, above = map(float, allowance)
        for_direct = self._for_direct_effects() if direct_p < DIRECT_LEVEL else (0.0, 0.0)
        yield RampEvidence(below=below, above=above, remarks=tuple(remarks), for_direct=for_direct)

    def _for_direct_effects(self) -> tuple[float, float]:
        """They are pooled by their precision.

        If they differ, the effect over all the days weighs them by days.
        """
        curve, comparison = self.curves[0], self.comparisons[0]
        pooled = comparison.linear(TREATED_ALONE - CONTROL_ALONE).interval
        weights = np.zeros(curve.values.shape)
        weights[DIRECT] = curve.days
        by_days = (
            replace(comparison, means=curve.values.ravel(), variance=curve.variance)
            .linear(weights.ravel())
            .interval
        )
        return max(pooled.lower - by_days.lower, 0.0), max(by_days.upper - pooled.upper, 0.0)

    def _for_shocks(self) -> np.ndarray:
        """`[(below, above)]`: how far the intervals under the other kinds of shock reach beyond the best
        one's.
        """
        best, *_ = intervals = [it.linear(EVERYONE - NO_ONE).interval for it in self.comparisons]
        return np.array(
            [best.lower - min(it.lower for it in intervals), max(it.upper for it in intervals) - best.upper]
        )

    def _for_the_curve(self, by_direct_effects: bool) -> np.ndarray:
        """`[(below, above)]`. If the change is one of time, the phases should weigh by their days instead."""
        curve = self.curves[0]
        direct = curve.values[DIRECT] / curve.scale
        # Where a user's own effect grows with their friends', the effect on friends grows by as much.
        slopes = 2 * direct if by_direct_effects else direct + curve.values[SPILLOVER] / curve.scale
        by_days = (curve.days * curve.scale - curve.areas[-1]) @ direct
        return np.maximum(curve.bend(slopes), [-by_days, by_days])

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
