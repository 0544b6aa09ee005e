"""The checks of whether one lift holds throughout: over time, and across segments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PhaseEffect, Trend
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, Estimate, Interval, Severity, Subject
from netmotif_spark.results.wording import interval, p_text, percent
from netmotif_spark.spec.metrics import Metric

LEAST_IN_A_SEGMENT = 200  # Users, for its error to be known well enough


class Latest(NamedTuple):
    """The lift between the arms in the last of the days, with the sign of the change."""

    lift: Interval
    when: str
    p_steady: float  # That the lift is the same throughout


def fading(metric: Metric, found: MetricFindings) -> Iterator[Check]:
    """Whether the lift changes with time. It blocks the metric if the latest days would decide otherwise."""
    trends = found.of_kind(Trend)
    if turn := next((it for it in _latest(found) if _has_turned(metric, found, it)), None):
        detail = f"The effect on {metric.name} is turning: between the arms it is {interval(turn.lift, True)}"
        advice = (
            "The figure for all the days hides that, so run longer, or start afresh to measure the lasting "
            "effect."
        )
        yield check(
            "fading",
            False,
            turn.p_steady,
            f"{detail} {turn.when}.",
            advice,
            severity="blocks",
            bears_on=("values",),
        )
    elif trends:
        yield _trend(trends)


def _days(trend: Trend) -> str:
    return "day" if trend.days == 1 else f"{trend.days} days"


def _latest(found: MetricFindings) -> Iterator[Latest]:
    """By date, by the time since a user's exposure, and in a ramp's last phase."""
    trends = sorted(found.of_kind(Trend), key=lambda it: it.basis)
    for trend in trends:
        since = " after a user's exposure" if trend.basis == "exposure" else ""
        yield Latest(trend.late, f"in the last {_days(trend)}{since}", min(trend.p_value * len(trends), 1.0))
    phases = [it for it in found.of_kind(PhaseEffect) if it.estimator == "naive" and it.control_mean]
    if found.ramp and phases:
        last = max(phases, key=lambda it: it.phase)
        lift = last.change.interval.times(1 / abs(last.control_mean))
        yield Latest(lift, f"in {last.label}", found.ramp.direct.p_same)


def _has_turned(metric: Metric, found: MetricFindings, latest: Latest) -> bool:
    """Whether the latest days lie clearly on one side of the metric's bar, and all the days do not.

    A guardrail that was broken stays broken. A goal that did harm at first may still have turned to a gain.
    """
    lift = found.pick(found.direct_estimator, "lift")
    control = found.pick(found.direct_estimator, "mu0")
    if metric.role == "neither" or lift is None or control is None:
        return False
    overall = lift.interval.times(metric.sign * float(np.sign(control.interval.estimate)))
    late = latest.lift.times(metric.sign)
    bar = -(metric.guardrail or 0)
    if late.upper < bar <= overall.upper:
        # A metric that shows nothing has such days by chance, and must not hold back another's gain.
        return overall.lower > bar or latest.p_steady < policy().alarm_level
    return metric.role == "goal" and overall.upper < bar < late.lower


def _trend(trends: list[Trend]) -> Check:
    """Tests for a novelty effect, by date and by time since exposure. The two tests share the level."""
    trend = min(trends, key=lambda it: (it.p_value, it.basis))
    p = min(trend.p_value * len(trends), 1.0)
    when = " after a user's exposure" if trend.basis == "exposure" else ""
    early = trend.early.estimate
    late = trend.late.estimate
    figures = (
        f"between the arms it was {percent(early)} in the first {_days(trend)}{when}, and {percent(late)} in "
        "the last"
    )
    severity: Severity = "finding"
    advice = ""
    if not p < policy().fading_level:
        detail = f"No trend in the lift was found: {figures}"
    elif late * np.sign(early) < policy().faded_share * abs(early):
        how = "turning" if late * early < 0 and not trend.late.holds(0) else "fading"
        detail = f"The effect is {how}: {figures}"
        advice = "The figure is for all the days together, so do not expect it to last."
        severity = "caution"
    elif abs(early) < policy().faded_share * abs(late):
        detail = f"The effect is growing: {figures}"
        advice = "The figure is for all the days together, so the lasting effect may be larger."
        severity = "caution"
    else:
        detail = f"The lift changes a little with time: {figures}"
    passed = not p < policy().fading_level
    bears_on: tuple[Subject, ...] = ("values",) if severity == "caution" else ()
    return check(
        "fading", passed, p, f"{detail} ({p_text(p)}).", advice, severity=severity, bears_on=bears_on
    )


def segments_differ(found: MetricFindings) -> Iterator[Check]:
    """Cochran's Q on the lifts of the comparison of whole arms, which is the most precise.

    It takes the segments' errors to be independent. Where clusters or units span segments their errors mostly
    move together, and the test then fires too seldom.
    """
    estimator = found.direct_estimator if found.pick(found.direct_estimator) else "debiased"
    by_segment: dict[str, list[Estimate]] = {}
    for it in found.estimates:
        is_a_lift = (it.estimator, it.estimand) == (estimator, "lift") and it.selected and it.std_error
        if is_a_lift and it.segment and (it.units or LEAST_IN_A_SEGMENT) >= LEAST_IN_A_SEGMENT:
            by_segment.setdefault(it.segment, []).append(it)
    tested = sorted((_p_alike(lifts), name) for name, lifts in by_segment.items() if len(lifts) > 1)
    if not tested:
        return
    least, name = tested[0]
    p = min(least * len(tested), 1.0)
    differs = p < policy().segments_level
    detail = (
        f"The lift differs by {name}" if differs else "No segment's lift clearly differs from the others'"
    )
    yield check(
        "segments_differ", not differs, p, f"{detail} ({p_text(p)}).", severity="finding", bears_on=()
    )


def _p_alike(lifts: list[Estimate]) -> float:
    ordered = sorted(lifts, key=lambda it: str(it.segment_value))
    values = np.array([it.interval.estimate for it in ordered])
    errors = np.array([it.std_error for it in ordered], float)
    if (values > -1).all():  # On the log scale an error does not grow with its estimate.
        errors /= 1 + values
        values = np.log1p(values)
    centre = np.average(values, weights=errors**-2)
    return float(chdtrc(len(values) - 1, (((values - centre) / errors) ** 2).sum()))
