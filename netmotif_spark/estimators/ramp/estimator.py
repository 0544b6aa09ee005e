"""Gives each metric of a ramp the findings that its coverage calls for.

The shared passes take one arm per user, which if users move is that of the named phase. Where a metric covers
more than that phase, findings from all of its days take the place of theirs.
"""

from collections.abc import Iterator

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.debiased.estimator import Debiased
from netmotif_spark.estimators.naive import Naive
from netmotif_spark.estimators.ramp import checks
from netmotif_spark.estimators.ramp.effect import RampEffect
from netmotif_spark.estimators.ramp.steady import compare_steady_users
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.findings import (
    Findings,
    NoEvents,
    ResponseEvidence,
    Selection,
    for_metric,
    for_variant,
)
from netmotif_spark.results.records import Check, Estimate, Finding, ResponsePoint

SUPPORT = {"naive": Naive.support, "debiased": Debiased.support}
REPLACED_ESTIMATORS = {Cover.EVERY_PHASE: ("naive", "ipw", "debiased"), Cover.STEADY_USERS: ("naive",)}
REPLACED_CHECKS = {
    Cover.EVERY_PHASE: ("spillover", "curvature", "extrapolation", "power", "precision"),
    Cover.STEADY_USERS: ("empty_by_arm",),
}
REPLACED_KINDS = {
    Cover.EVERY_PHASE: (ResponseEvidence, ResponsePoint),
    Cover.STEADY_USERS: (Selection, NoEvents),
}


def over_the_ramp(
    named: Findings, effects: list[RampEffect], blocks: Blocks[Egos], settings: list[Setting], ramp: Ramp
) -> Iterator[Finding]:
    """`named` are the findings of the shared passes, and `settings` has one per variant."""
    for setting in settings:
        own = {effect.target.number: effect for effect in effects if effect.setting is setting}
        found = []
        for target in setting.targets:
            found += for_metric(
                target.outcome.name, _of_target(named, setting, ramp, target, own.get(target.number))
            )
        steady = [it for it in setting.targets if setting.coverage(it).cover is Cover.STEADY_USERS]
        if steady:
            found += compare_steady_users(blocks, setting, ramp, steady)
        yield from for_variant(setting.contrast.variant, found)

    covers = {it.outcome.name: settings[0].coverage(it).cover for it in settings[0].whole_targets}
    with_events = {
        (it.target.outcome.name, it.setting.contrast.variant) for it in effects if not it.slopes.is_zero
    }
    for record in named:
        if isinstance(record, NoEvents) and (record.metric, record.variant) in with_events:
            continue
        if record.metric is None or not _is_replaced(record, covers[record.metric]):
            yield record


def _of_target(
    named: Findings, setting: Setting, ramp: Ramp, target: Target, effect: RampEffect | None
) -> Iterator[Finding]:
    if effect and effect.adds_up:
        for estimate in effect.estimates():
            yield estimate.withheld(SUPPORT[estimate.estimator].status(setting, target))
    if target.segment:
        return
    if effect:
        yield from effect.phases()
    if effect and effect.adds_up:
        yield from effect.details(named.about(target.outcome.name, setting.contrast.variant))
    coverage = setting.coverage(target)
    days = CountedDays.of(ramp, coverage.time_step(setting.contrast.layout))
    yield checks.phases_used(ramp, coverage.cover, days, effect.usable if effect else None)


def _is_replaced(record: Finding, cover: Cover) -> bool:
    if isinstance(record, Estimate):
        return record.estimator in REPLACED_ESTIMATORS.get(cover, ()) and record.status != "quantile_segment"
    if isinstance(record, Check):
        return record.check in REPLACED_CHECKS.get(cover, ())
    return isinstance(record, REPLACED_KINDS.get(cover, ()))
