"""From blocks of egos to estimates and checks, in one line of steps. It decides nothing.

1. Learn how to read each metric.
2. Set aside any segment that the treatment changed.
3. Take the design-based estimators through their passes.
4. Take the paper's through theirs, for the motif metrics.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from netmotif_spark.blocks.egos import Egos, Observed
from netmotif_spark.blocks.friends import WithFriends
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks, unchanged
from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.estimators import ESTIMATORS, MOTIF_ESTIMATORS
from netmotif_spark.estimators.core.arms import ArmPass, all_columns, baseline_columns
from netmotif_spark.estimators.core.interface import Estimator, Sources, Stage, findings_of
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Setting, View
from netmotif_spark.estimators.debiased.weights import read_friends
from netmotif_spark.estimators.motif.passes import motif_findings
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.exposure.baseline import BaselineColumns
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.outcomes import Outcome, outcomes_by_phase, prepare_outcomes
from netmotif_spark.exposure.survey import survey_units
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inference.intervals import with_adjusted_p_values
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import RampEvidence, ResponseEvidence, SegmentBalance
from netmotif_spark.results.findings import Findings, first_problem, for_variant
from netmotif_spark.results.records import Estimate, Finding
from netmotif_spark.spec.method import Method

FurtherChecks = Callable[[Sequence[Outcome]], Iterable[Finding]]


@dataclass(frozen=True)
class Variant:
    """One variant against the control, as the driver holds it."""

    blocks: Blocks[Egos]
    setting: Setting
    sample: Observed

    @classmethod
    def learn(cls, blocks: Blocks[Egos], contrast: Contrast) -> "Variant":
        """Learns how to read each metric."""
        blocks = blocks.within(f"arm-{contrast.arm}")
        survey = survey_units(blocks, contrast)
        outcomes = prepare_outcomes(blocks, contrast, survey)
        listed = zip(contrast.method.metrics, outcomes, strict=True)
        by_phase = [outcomes_by_phase(contrast, metric, outcome, survey) for metric, outcome in listed]
        baseline = BaselineColumns.of(contrast, outcomes, survey.sample.units)
        return cls(blocks, Setting(contrast, outcomes, baseline, by_phase), survey.sample)

    def with_options(self, **options: Any) -> "Variant":
        """Returns the variant under other keys of the spec, which do not bear on how a metric is read."""
        contrast = self.setting.contrast
        contrast = replace(contrast, method=contrast.method.model_copy(update=options))
        baseline = BaselineColumns.of(contrast, self.setting.outcomes, self.sample.units)
        return replace(self, setting=replace(self.setting, contrast=contrast, baseline=baseline))

    def labelled(self, findings: Iterable[Finding]) -> list[Finding]:
        """The same findings, with this variant's label."""
        return for_variant(self.setting.contrast.variant, findings)


@dataclass(frozen=True)
class SharedSums(Record):
    """What the pass that the design-based estimators share finds."""

    arms: SumsBySeries | None  # Clusters take a pass of their own.
    own: list[Record | None]  # Per estimator


def estimate_effects(
    blocks: Blocks[Egos],
    method: Method,
    layout: Layout,
    design: Randomization,
    stage: Stage = nullcontext,
    pairs: PairData | None = None,
    further: FurtherChecks | None = None,
) -> Findings:
    """Each variant against the control. `further` is given the metrics as the first variant reads them."""
    features = resolve_features(method, layout)
    with stage("metrics"):
        variants = [
            Variant.learn(blocks, Contrast(method, layout, design, features, arm))
            for arm in range(1, len(layout.arms))
        ]
        variants, found = _without_changed_segments(variants)
    found += further(variants[0].setting.outcomes) if further else []

    settings = [variant.setting for variant in variants]
    shared: dict[type, Any] = {}
    arms = []
    for variant in variants:
        contrast = variant.setting.contrast
        with stage("friends"):
            with_friends = variant.blocks.checkpoint("friends", partial(_with_friends, contrast))
        sources = Sources(blocks, with_friends, pairs, settings, stage, shared)
        estimators = _fitted(variant, sources)
        arms.append(estimators[0].arms)
        found += variant.labelled(findings_of(estimators, variant.setting.targets))

    if untested := _without_any_test(variants, found):
        # Or a statement about their spillover would stand with nothing to refute it.
        motif_metrics = (*(method.motif_metrics or ()), *untested)
        variants = [variant.with_options(motif_metrics=motif_metrics) for variant in variants]
    for variant, own_arms in zip(variants, arms, strict=True):
        setting = MotifSetting.learn(variant.blocks, variant.setting, variant.sample, stage)
        found += variant.labelled(motif_findings(variant.blocks, setting, own_arms, MOTIF_ESTIMATORS, stage))
        # A segment has a quantile of its own, so it is no target.
        quantiles = [metric.name for metric in method.metrics if metric.quantile]
        segments = setting.contrast.method.segments
        found += variant.labelled(_withheld_segments(quantiles, segments, layout, "quantile_segment"))
    return with_adjusted_p_values(found)


def _with_friends(contrast: Contrast, block: Egos) -> WithFriends:
    return WithFriends(**vars(contrast.unit_block(block)), friends=read_friends(contrast, block))


def _fitted(variant: Variant, sources: Sources) -> list[Estimator]:
    """The design-based estimators, after the pass that they share and then their own."""
    setting = variant.setting
    kinds = [kind for kind in ESTIMATORS if kind.applies(setting)]
    by_arm = ArmPass(setting, all_columns(setting))
    with sources.stage("estimates"):
        sums = sources.with_friends.reduce(partial(_shared_sums, by_arm, kinds), "sums")
        arms = by_arm.means(sums.arms) if sums.arms else by_arm.run(sources.with_friends, unchanged)
    fitted: dict[type, Estimator] = {}
    for kind, own in zip(kinds, sums.own, strict=True):
        estimator = kind(setting, arms, own)
        estimator.visit(replace(sources, earlier=fitted))
        fitted[kind] = estimator
    return list(fitted.values())


def _shared_sums(by_arm: ArmPass, kinds: list[type[Estimator]], block: WithFriends) -> SharedSums:
    view = View(by_arm.setting, block)
    arms = None if view.setting.contrast.design.clustered else by_arm.of_users(view)
    return SharedSums(arms, [kind.sums(view) for kind in kinds])


def _without_changed_segments(variants: list[Variant]) -> tuple[list[Variant], list[Finding]]:
    """Adjusting for what the treatment changed would take away a part of its effect."""
    contrast = variants[0].setting.contrast
    metrics = [metric.name for metric in contrast.method.metrics]
    segments = contrast.method.segments
    found: list[Finding] = []
    while set(segments) - set(contrast.method.covariates):
        balances = [balance for variant in variants for balance in _segment_balances(variant)]
        changed = {
            balance.segment for balance in balances if balance.p_value < policy().segment_balance_level
        }
        if not changed:
            break
        found += [balance for balance in balances if balance.segment in changed]
        rows = list(_withheld_segments(metrics, sorted(changed), contrast.layout, "changed_segment"))
        found += [row for variant in variants for row in variant.labelled(rows)]
        segments = tuple(segment for segment in segments if segment not in changed)
        variants = [variant.with_options(segments=segments) for variant in variants]
    return variants, found


def _segment_balances(variant: Variant) -> list[SegmentBalance]:
    setting = variant.setting
    contrast = setting.contrast
    arms = ArmPass(setting, baseline_columns(setting)).run(variant.blocks, contrast.unit_block)
    found = balance_findings(arms.baseline_p_values(), contrast.method, len(contrast.layout.arms) - 1)
    return Findings(variant.labelled(found)).of_kind(SegmentBalance)


def _without_any_test(variants: list[Variant], found: list[Finding]) -> list[str]:
    """The metrics that `motif_metrics` leaves out, where the design allows no test but the paper's."""
    tested = {(it.metric, it.variant) for it in found if isinstance(it, ResponseEvidence | RampEvidence)}
    untested = set()
    for setting in (variant.setting for variant in variants):
        for target in setting.whole_targets:
            name = target.outcome.name
            can_be_tested = first_problem(target.outcome.status, ONE_ARM_EACH.status(setting, target)) == "ok"
            is_left_out = not setting.contrast.method.is_motif_metric(name)
            if can_be_tested and is_left_out and (name, setting.contrast.variant) not in tested:
                untested.add(name)
    return sorted(untested)


def _withheld_segments(
    metrics: Sequence[str], segments: Sequence[str], layout: Layout, reason: Status
) -> Iterator[Estimate]:
    estimators: tuple[EstimatorName, ...] = ("naive", "debiased")
    for metric, segment, estimator in product(metrics, segments, estimators):
        for level in layout.categories[segment]:
            row = Estimate(
                metric=metric, estimator=estimator, estimand="tau", segment=segment, segment_value=level
            )
            yield row.withheld(reason)
