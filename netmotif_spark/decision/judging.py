"""Turns a metric's evidence into checks, by the policy's levels."""

from collections.abc import Iterator

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.decision.bipartite import bipartite_checks
from netmotif_spark.decision.changes import fading, segments_differ
from netmotif_spark.decision.doubts import dominant_units, margin_of_error
from netmotif_spark.decision.extrapolation import extrapolation
from netmotif_spark.decision.misspecification import Unseen
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.phases import phases_differ
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import (
    KnownShares,
    RampEvidence,
    ResponseEvidence,
    RowLoss,
    SaturationCurve,
    SegmentBalance,
)
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, Severity
from netmotif_spark.results.wording import listed, p_text, percent
from netmotif_spark.spec.metrics import Metric


def judged_checks(metric: Metric, found: MetricFindings) -> Iterator[Check]:
    """Yields the checks that follow from a metric's estimates and evidence alone."""
    if found.known_shares:
        yield _empty_by_arm(found.known_shares)
    yield from _of_row_losses(found)
    yield from _dominant_units(metric, found)
    yield from _segment_balance(found.of_kind(SegmentBalance))
    if found.response_tests:
        yield from _of_the_response(found, found.response_tests)
    for curve in found.of_kind(SaturationCurve):
        yield _shape(
            "saturation_curve",
            curve.p_value,
            curve.p_value < policy().curvature_level,
            "The metric is no straight line in the share of a cluster that is treated",
            "No curve over the saturations was found",
        )
    if found.ramp:
        yield from _of_the_ramp(found, found.ramp)
    yield from _of_pairs(found)
    yield from fading(metric, found)
    yield from segments_differ(found)
    if found.nouns and found.along_the_graph:
        yield from bipartite_checks(found, found.along_the_graph, found.nouns)


def _finding(name: CheckName, p: float, if_found: str, if_not: str) -> Check:
    """Reports something that users do to each other, which is no fault of the experiment."""
    is_found = p < policy().spillover_level
    detail = f"{if_found if is_found else if_not} ({p_text(p)})."
    return check(name, not is_found, p, detail, severity="finding", bears_on=())


def _shape(name: CheckName, p: float, is_found: bool, if_found: str, if_not: str) -> Check:
    """Reports a response that is no straight line in friends' arms, which may call for another claim."""
    detail = f"{if_found if is_found else if_not} ({p_text(p)})."
    return check(name, not is_found, p, detail, severity="shape", bears_on=("launch",))


def _spillover(p: float) -> Check:
    return _finding("spillover", p, "Users affect their friends", "No effect of friends' treatment was found")


def _of_the_response(found: MetricFindings, tests: ResponseEvidence) -> Iterator[Check]:
    """Turns the score tests of debiased/response_tests.py into checks of spillover, reach and curvature."""
    yield _shape(
        "reach",
        tests.reach_p,
        tests.reach_p < policy().reach_level,
        "The effect travels beyond friends",
        "No effect from beyond friends was found",
    )
    if tests.is_of_one_phase:  # All the phases together say more of the rest.
        return
    yield _spillover(tests.spillover_p)
    yield _shape(
        "curvature",
        tests.curvature_p,
        tests.curvature_p < policy().curvature_level,
        "The response to friends is curved",
        "No curve in the response was found",
    )
    if not found.pick("debiased"):
        return
    yield extrapolation(found, tests)
    unseen = Unseen.of(found)
    is_enough = not unseen.matters
    yield check(
        "power", is_enough, unseen.direction * unseen.size, unseen.sentence, severity="remark", bears_on=()
    )


def _of_the_ramp(found: MetricFindings, ramp: RampEvidence) -> Iterator[Check]:
    tests = ramp.tests
    yield _spillover(tests.spillover_p)
    yield _shape(
        "curvature",
        min(tests.slopes_p, tests.direct_p),
        phases_differ(tests),
        "The effect differs between the phases",
        "No difference between the phases was found",
    )
    yield extrapolation(found, ramp)


def _of_pairs(found: MetricFindings) -> Iterator[Check]:
    spillover = found.pick("pairs", "spillover")
    if spillover and spillover.p_value is not None:
        yield _finding(
            "pair_spillover",
            spillover.p_value,
            "The other user's arm moves these events",
            "No effect of the other user's arm was found",
        )
    added = found.pick("pairs", "third_parties")
    if added and added.p_value is not None:
        way, likely = ("lowers", "displacement") if added.interval.estimate < 0 else ("raises", "a cascade")
        yield _finding(
            "third_parties",
            added.p_value,
            f"A treated partner {way} it in a user's events with everyone else, as in {likely}",
            "No effect of third parties was found",
        )


def _of_row_losses(found: MetricFindings) -> Iterator[Check]:
    """Reports the gravest uneven loss of rows under each check, by its size beside the lift."""
    lift = found.pick(found.direct_estimator, "lift") or found.pick("debiased", "lift")
    scale = max(abs(lift.interval.estimate), lift.interval.upper - lift.interval.estimate) if lift else 0.0

    def matters(loss: RowLoss, share: float) -> bool:
        return loss.p_value < policy().alarm_level and loss.size > share * scale

    def gravity(loss: RowLoss) -> tuple[bool, bool, float, float, str]:
        invalidates = loss.is_stark and matters(loss, policy().loss_that_invalidates)
        return invalidates, matters(loss, policy().loss_that_matters), -loss.p_value, loss.size, loss.detail

    losses = found.of_kind(RowLoss)
    for name in sorted({loss.check for loss in losses}):
        worst = max((loss for loss in losses if loss.check == name), key=gravity)
        invalidates, fails, *_ = gravity(worst)
        severity: Severity = "invalidates" if invalidates else "caution"
        yield check(
            name,
            not fails,
            worst.p_value,
            worst.detail,
            worst.advice,
            severity=severity,
            bears_on=("values",),
        )


def _segment_balance(segments: list[SegmentBalance]) -> Iterator[Check]:
    """Fails if the arms differ in a segment, which the treatment may then have changed."""
    if not segments:
        return
    p = min(segment.p_value for segment in segments)
    changed = sorted(
        repr(segment.segment) for segment in segments if segment.p_value < policy().segment_balance_level
    )
    detail = f"The arms differ in {listed(changed)}" if changed else "The arms are alike in every segment"
    advice = (
        "The treatment may have changed that, so the total is not adjusted for it, and its segments are "
        "withheld. To see them, give its value from before the experiment."
    )
    yield check(
        "segment_balance",
        not changed,
        p,
        f"{detail} ({p_text(p)}).",
        advice,
        severity="remark",
        bears_on=("values",),
    )


def _empty_by_arm(known: KnownShares) -> Check:
    """Fails if a metric is empty more often in one arm, so that the arms compare different users."""
    detail = (
        f"The metric is empty for {1 - known.treated:.1%} of treated users and {1 - known.control:.1%} of "
        f"the control; p = {known.p_value:.2g}."
    )
    advice = (
        "The arms then compare different kinds of user, and the verdict is widened by all that this could "
        "explain. Give it a `fill`, or use a ratio of sums."
    )
    passed = not known.p_value < policy().empty_level
    return check("empty_by_arm", passed, known.p_value, detail, advice, bears_on=("values",))


def _dominant_units(metric: Metric, found: MetricFindings) -> Iterator[Check]:
    """Fails if a few units hold so much of a metric that their unseen arms are much of its error."""
    for units in dominant_units(found):
        if units.size <= policy().notable_dominance * margin_of_error(found):
            continue
        is_clustered = found.nouns.is_clustered if found.nouns else found.has_clusters
        noun = "clusters" if is_clustered else found.nouns.units if found.nouns else "users"
        who, holds, them = ("One", "holds", "it") if units.count == 1 else (units.count, "hold", "them")
        detail = (
            f"{who} of the {noun} {holds} {units.share:.0%} of {metric.name}, so the other arm for {them} "
            "alone could change the result."
        )
        if units.lift_without is not None:
            detail += f" Without {them}, the difference between the arms is {percent(units.lift_without)}."
        advice = f"The interval allows for that. To decide for the others alone, leave {them} out."
        yield check("dominant_units", False, units.share, detail, advice, bears_on=("values",))
