"""From blocks of egos to estimates and checks. It decides nothing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.estimators import ESTIMATORS
from netmotif_spark.estimators.core.interface import Sources, Stage
from netmotif_spark.estimators.core.targets import Setting
from netmotif_spark.estimators.debiased.weights import read_friends
from netmotif_spark.estimators.motif.passes import add_errors, fit_estimators
from netmotif_spark.estimators.naive import baseline_p_values, friends_difference
from netmotif_spark.exposure.baseline import BaselineColumns
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.mapping import build_mapping
from netmotif_spark.exposure.nearest import learn_knn_conditions
from netmotif_spark.exposure.outcomes import Outcome, outcomes_by_phase, prepare_outcomes
from netmotif_spark.exposure.replicates import find_exposures
from netmotif_spark.exposure.survey import survey_units
from netmotif_spark.exposure.tree import grow_tree
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.checks import assignment_clustering, friends_by_arm
from netmotif_spark.inference.intervals import with_adjusted_p_values
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import RampEvidence, ResponseEvidence, SegmentBalance
from netmotif_spark.results.findings import Findings, for_variant
from netmotif_spark.results.records import Estimate, Finding
from netmotif_spark.spec.method import Method

FurtherChecks = Callable[[Sequence[Outcome]], Iterable[Finding]]


def estimate_effects(
    blocks: Blocks[Egos],
    method: Method,
    layout: Layout,
    design: Randomization,
    stage: Stage = nullcontext,
    pairs: PairData | None = None,
    further: FurtherChecks | None = None,
) -> Findings:
    """Each variant against the control. `further` is given the metrics as the first variant reads them.

    Two findings call for another method, with which everything is then estimated again.
    """
    metrics = [metric.name for metric in method.metrics]
    withheld: list[Finding] = []
    while True:
        findings = _estimated(blocks, method, layout, design, stage, pairs, further)
        balances = findings.of_kind(SegmentBalance)
        if changed := {it.segment for it in balances if it.p_value < policy().segment_balance_level}:
            # Adjusting for what the treatment changed would take away a part of its effect.
            rows = list(_withheld_segments(metrics, sorted(changed), layout, "changed_segment"))
            withheld += [row for variant in layout.arms[1:] for row in for_variant(variant, rows)]
            withheld += [it for it in balances if it.segment in changed]
            revised = {"segments": tuple(it for it in method.segments if it not in changed)}
        elif untested := _without_any_test(findings):
            # Or a statement about their spillover would stand with nothing to refute it.
            revised = {"motif_metrics": (*(method.motif_metrics or ()), *untested)}
        else:
            return Findings([*findings, *withheld])
        method = method.model_copy(update=revised)
        blocks = blocks.within("again")


def _estimated(
    blocks: Blocks[Egos],
    method: Method,
    layout: Layout,
    design: Randomization,
    stage: Stage,
    pairs: PairData | None,
    further: FurtherChecks | None,
) -> Findings:
    features = resolve_features(method, layout)
    scopes = {arm: blocks.within(f"arm-{arm}") for arm in range(1, len(layout.arms))}
    settings = [
        learn_setting(own, Contrast(method, layout, design, features, arm), stage)
        for arm, own in scopes.items()
    ]
    shared: dict[type, Any] = {}
    found: list[Finding] = [*further(settings[0].outcomes)] if further else []
    for own, setting in zip(scopes.values(), settings, strict=True):
        sources = Sources(blocks, _replicates(own, setting, stage), pairs, settings, stage, shared)
        found += for_variant(setting.contrast.variant, _of_contrast(sources, setting))
    estimates = with_adjusted_p_values(Findings(found).estimates)
    return Findings([*estimates, *(it for it in found if not isinstance(it, Estimate))])


def _without_any_test(findings: Findings) -> list[str]:
    """The metrics that `motif_metrics` leaves out, where the design allows no test but the paper's."""
    tested = {(it.metric, it.variant) for it in findings if isinstance(it, ResponseEvidence | RampEvidence)}
    left_out = ((it.metric, it.variant) for it in findings.estimates if it.status == "not_a_motif_metric")
    return sorted({str(metric) for metric, variant in left_out if (metric, variant) not in tested})


def learn_setting(blocks: Blocks[Egos], contrast: Contrast, stage: Stage = nullcontext) -> Setting:
    """How to read each metric, and the exposure conditions."""
    method = contrast.method
    trees = []
    with stage("exposure"):
        survey = survey_units(blocks, contrast)
        outcomes = prepare_outcomes(blocks, contrast, survey)
        knn_conditions = learn_knn_conditions(blocks, contrast, survey.sample, outcomes)
    for metric, outcome in enumerate(outcomes):
        if method.tree and outcome.name in method.tree_metrics and outcome.status == "ok":
            with stage("tree"):
                trees.append(grow_tree(blocks, contrast, method.tree, outcome, metric))
    by_phase = [
        outcomes_by_phase(contrast, *own, survey) for own in zip(method.metrics, outcomes, strict=True)
    ]
    mapping = build_mapping(contrast, knn_conditions, trees, survey.sample)
    return Setting(
        contrast, mapping, outcomes, BaselineColumns.of(contrast, outcomes, survey.sample.units), by_phase
    )


def _replicates(blocks: Blocks[Egos], setting: Setting, stage: Stage) -> Blocks[Exposed]:
    with stage("replicates"):
        return blocks.checkpoint(
            f"replicates-{setting.mapping.digest}",
            partial(find_exposures, setting.contrast, setting.mapping, read_friends),
        )


def _of_contrast(sources: Sources, setting: Setting) -> Iterator[Finding]:
    with sources.stage("estimates"):
        fitted, sums = fit_estimators(sources.exposed, setting, ESTIMATORS)
    with sources.stage("variance"):
        fitted, errors = add_errors(sources.exposed, fitted, sums)
    fitted.visit(sources)
    yield assignment_clustering(sums.ties)
    contrast = setting.contrast
    p_values = baseline_p_values(fitted.means.arms, errors.arms)
    yield from balance_findings(p_values, contrast.method, len(contrast.layout.arms) - 1)
    yield friends_by_arm(*friends_difference(fitted.means.arms, errors.arms))
    yield from fitted.findings(errors)
    yield from fitted.of_all_metrics()
    # A segment has a quantile of its own, so it is no target.
    quantiles = [metric.name for metric in contrast.method.metrics if metric.quantile]
    yield from _withheld_segments(quantiles, contrast.method.segments, contrast.layout, "quantile_segment")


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
