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
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators import ESTIMATORS
from netmotif_spark.estimators.core.interface import Sources, Stage
from netmotif_spark.estimators.core.passes import add_errors, fit_estimators
from netmotif_spark.estimators.core.targets import Setting
from netmotif_spark.estimators.debiased.weights import read_friends
from netmotif_spark.estimators.naive import covariate_p_values, friends_difference
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.mapping import build_mapping
from netmotif_spark.exposure.nearest import learn_balls
from netmotif_spark.exposure.outcomes import Outcome, outcomes_by_phase, prepare_outcomes
from netmotif_spark.exposure.replicates import replicate
from netmotif_spark.exposure.survey import survey_units
from netmotif_spark.exposure.tree import grow_tree
from netmotif_spark.inference.checks import assignment_clustering, covariate_balance, friends_by_arm
from netmotif_spark.inference.intervals import with_adjusted_p_values
from netmotif_spark.randomization.interface import Randomization
from netmotif_spark.results.evidence import RampEvidence, ResponseEvidence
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
    """Each variant against the control. `further` is given the metrics as the first variant reads them."""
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
    findings = Findings([*estimates, *(it for it in found if not isinstance(it, Estimate))])
    if untested := _without_any_test(findings):
        # Or a statement about their spillover would stand with nothing to refute it.
        named = (*(method.motif_metrics or ()), *untested)
        wider = method.model_copy(update={"motif_metrics": named})
        return estimate_effects(blocks.within("wider"), wider, layout, design, stage, pairs, further)
    return findings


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
        balls = learn_balls(blocks, contrast, survey.sample, outcomes)
    for metric, outcome in enumerate(outcomes):
        if method.tree and outcome.name in method.tree_metrics and outcome.status == "ok":
            with stage("tree"):
                trees.append(grow_tree(blocks, contrast, method.tree, outcome, metric))
    by_phase = [
        outcomes_by_phase(contrast, *own, survey) for own in zip(method.metrics, outcomes, strict=True)
    ]
    return Setting(contrast, build_mapping(contrast, balls, trees, survey.sample), outcomes, by_phase)


def _replicates(blocks: Blocks[Egos], setting: Setting, stage: Stage) -> Blocks[Exposed]:
    with stage("replicates"):
        return blocks.checkpoint(
            f"replicates-{setting.mapping.digest}",
            partial(replicate, setting.contrast, setting.mapping, read_friends),
        )


def _of_contrast(sources: Sources, setting: Setting) -> Iterator[Finding]:
    with sources.stage("estimates"):
        fitted, sums = fit_estimators(sources.exposed, setting, ESTIMATORS)
    with sources.stage("variance"):
        fitted, errors = add_errors(sources.exposed, fitted, sums)
    fitted.visit(sources)
    yield assignment_clustering(sums.ties)
    if p_values := covariate_p_values(fitted.means.arms, errors.arms):
        yield covariate_balance(p_values)
    yield friends_by_arm(*friends_difference(fitted.means.arms, errors.arms))
    yield from fitted.findings(errors)
    yield from fitted.of_all_metrics()
    yield from _segments_of_quantiles(setting.contrast)


def _segments_of_quantiles(contrast: Contrast) -> Iterator[Estimate]:
    """A segment has a quantile of its own, so it is no target. Its rows say so."""
    quantiles = [metric.name for metric in contrast.method.metrics if metric.quantile]
    estimators: tuple[EstimatorName, ...] = ("naive", "debiased")
    for metric, segment, estimator in product(quantiles, contrast.method.segments, estimators):
        for level in contrast.layout.categories[segment]:
            row = Estimate(
                metric=metric, estimator=estimator, estimand="tau", segment=segment, segment_value=level
            )
            yield row.withheld("quantile_segment")
