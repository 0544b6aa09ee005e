"""Chooses the claim, when nothing is known about spillover.

It is `about` where an estimate of the whole launch stands up to the checks. Otherwise it is the tightest
bound that still holds, and `none` if the data do not even show which way friends move the metric.
"""

from dataclasses import replace

from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.decision.claims import Claim, no_events_claim
from netmotif_spark.decision.pairs import allowing_for_events_off_the_graph
from netmotif_spark.results.findings import MetricFindings, RampEvidence, ResponseEvidence
from netmotif_spark.results.records import Estimate, Interval
from netmotif_spark.results.wording import REASONS, REMEDIES
from netmotif_spark.spec.metrics import Metric

CLEAR_SLOPE = 1.96  # Standard errors from which a slope gives friends a direction
CONTRARY_SLOPE = 2.58  # And from which another slope, the other way, takes it back
# A bias up to this share of the effect is slight.
SLIGHT_CURVATURE = 0.05
SLIGHT_REACH = 0.1
NO_BOUND = "Friends do not clearly push one way, so no bound holds."
WIDENED = "The departure is slight, and the interval is widened for it."
EITHER_WAY = "Extrapolating it could err either way."
SHIFTED = "The estimate assumes that friends shift the users near the quantile alike."
BOUND_BASES = {"debiased": "counts friends only", "hajek": "is for the users nearest to a launch"}


def choose_claim(found: MetricFindings) -> Claim:
    return allowing_for_events_off_the_graph(_along_the_graph(found))


def claim_on(metric: Metric, found: MetricFindings) -> Claim:
    claim = no_events_claim(metric, found) or choose_claim(found)
    spillover = found.check("spillover")
    if metric.quantile and claim.kind == "about" and spillover and not spillover.passed:
        return replace(claim, doubts=(*claim.doubts, SHIFTED))
    return claim


def _along_the_graph(found: MetricFindings) -> Claim:
    if not found.pick("naive"):
        causes = [check.detail for check in found.checks if not check.passed and "values" in check.bears_on]
        return Claim(
            found, "none", (f"No result: {why_not(found, 'naive')}.", *remedy(found, "naive"), *causes)
        )
    estimate = found.pick("debiased")
    evidence = found.evidence
    if estimate is None or evidence is None:
        cause = why_not(found, "debiased")
        why = [f"The whole launch cannot be estimated, because {cause}.", *remedy(found, "debiased")]
        return _bound(found, why, straight=False)

    if found.ramp:
        return _over_the_ramp(found, found.ramp, evidence, estimate)
    departures = {it.check: it.detail for it in found.checks if it.severity == "shape" and not it.passed}
    why = list(departures.values())
    straight = "curvature" not in departures
    curvature_bias = 0.0 if straight else evidence.curvature_bias
    reach_bias = evidence.reach_bias if "reach" in departures else 0.0

    if not _is_slight(abs(reach_bias), estimate, SLIGHT_REACH):
        fed_back = found.pick("feedback")
        if fed_back is None or _falls_short(fed_back, estimate, reach_bias):
            cause = why_not(found, "feedback") if fed_back is None else REASONS["feedback_misfit"]
            return _bound(found, [*why, f"Its full size cannot be estimated, because {cause}."], straight)
        assumed = (*why, "The estimate assumes that outcomes feed back between friends.")
        if _is_slight(curvature_bias, fed_back, SLIGHT_CURVATURE):
            slight = (WIDENED,) if curvature_bias else ()
            claim = Claim(found, "about", assumed, "feedback", slight, (curvature_bias, curvature_bias))
            # A curve can also lie where no user was seen, and there no test can rule it out.
            seen = found.check("extrapolation")
            if evidence.may_be_curved or (seen and not seen.passed):
                return _back_to(claim, fed_back.interval, estimate.interval)
            return claim
        return _bound(found, [*assumed, EITHER_WAY], straight=False)
    if not _is_slight(curvature_bias, estimate, SLIGHT_CURVATURE):
        return _bound(found, [*why, EITHER_WAY], straight=False)
    allowance = curvature_bias + abs(reach_bias)
    remarks = (*why, WIDENED) if allowance else ()
    # Only the end that friends push towards allows for what the tests were too weak to see.
    below = max(allowance, -evidence.unseen_bias)
    above = max(allowance, evidence.unseen_bias)
    if evidence.unseen_remark:
        remarks += (evidence.unseen_remark,)
    return Claim(found, "about", (), "debiased", remarks, (below, above))


def _over_the_ramp(
    found: MetricFindings, ramp: RampEvidence, evidence: ResponseEvidence, estimate: Estimate
) -> Claim:
    """The phases show the curve. Only the named phase is tested for a longer reach."""
    reach = found.check("reach")
    claim = Claim(found, "about", ramp.doubts, "debiased", ramp.remarks, (ramp.below, ramp.above))
    if reach is None or reach.passed:
        return claim
    if _is_slight(abs(evidence.reach_bias), estimate, SLIGHT_REACH):
        allowance = ramp.below + abs(evidence.reach_bias), ramp.above + abs(evidence.reach_bias)
        return replace(claim, remarks=(reach.detail, WIDENED, *claim.remarks), allowance=allowance)
    direction = _direction(found)
    if not direction:
        return Claim(found, "none", (reach.detail, NO_BOUND))
    doubts = reach.detail, _as_a_bound("debiased", direction)
    return replace(claim, kind="at_least" if direction > 0 else "at_most", doubts=doubts)


def _back_to(claim: Claim, fed_back: Interval, friends_only: Interval) -> Claim:
    """Feedback multiplies a slope. If that may level off, a launch may do no more than friends alone show."""
    below, above = claim.allowance
    if fed_back.estimate > friends_only.estimate:
        below = max(below, fed_back.lower - friends_only.lower)
    else:
        above = max(above, friends_only.upper - fed_back.upper)
    remark = "The response may level off, so the interval reaches back to the effect of friends alone."
    return replace(claim, allowance=(below, above), remarks=(*claim.remarks, remark))


def _is_slight(bias: float, estimate: Estimate, share: float) -> bool:
    effect = estimate.interval
    margin = min(effect.upper - effect.estimate, effect.estimate - effect.lower)
    return bias <= max(margin, share * abs(effect.estimate))


def _falls_short(fed_back: Estimate, friends_only: Estimate, reach_bias: float) -> bool:
    """Where friends weigh unequally, feedback can fit and yet give less than friends alone do."""
    return (fed_back.interval.estimate - friends_only.interval.estimate) * reach_bias < 0


def _bound(found: MetricFindings, why: list[str], straight: bool) -> Claim:
    """An estimate that stops short of a launch bounds it, if treating a friend only ever works one way."""
    direction = _direction(found)
    if not direction:
        return Claim(found, "none", (*why, NO_BOUND) if slope_statistics(found) else tuple(why))
    usable = [found.direct_estimator]
    if all(test.status == "ok" for test in found.interference_tests):
        usable.append("hajek")
    if straight:
        usable.append("debiased")
    effects = {name: estimate.interval for name in usable if (estimate := found.pick(name))}
    if direction > 0:
        tightest = max(effects, key=lambda name: effects[name].lower)
    else:
        tightest = min(effects, key=lambda name: effects[name].upper)
    return Claim(
        found, "at_least" if direction > 0 else "at_most", (*why, _as_a_bound(tightest, direction)), tightest
    )


def _as_a_bound(estimator: EstimatorName, direction: int) -> str:
    basis = BOUND_BASES.get(estimator, "is the difference between the arms")
    way = "raises" if direction > 0 else "lowers"
    return f"The figure {basis}, and is a bound if treating others only ever {way} the metric."


def slope_statistics(found: MetricFindings) -> list[float]:
    """Every test of friends' effect, each positive if treating others raises the metric."""
    slopes = list(found.evidence.slope_statistics) if found.evidence else []
    for test in found.interference_tests:  # The control arm's gap is taken towards fewer treated friends.
        if test.status == "ok" and test.statistic is not None:
            slopes.append(test.statistic if test.arm == "treated" else -test.statistic)
    return slopes


def _direction(found: MetricFindings) -> int:
    """1 if treating others raises the metric, -1 if it lowers it, and 0 if unclear or mixed."""
    slopes = slope_statistics(found)
    strongest = max(slopes, key=abs, default=0.0)
    sign = 1 if strongest > 0 else -1
    is_contradicted = any(sign * slope <= -CONTRARY_SLOPE for slope in slopes)
    return sign if abs(strongest) > CLEAR_SLOPE and not is_contradicted else 0


def _status_of(found: MetricFindings, estimator: EstimatorName) -> Status:
    wanted = (estimator, "tau", None)
    statuses = (it.status for it in found.estimates if (it.estimator, it.estimand, it.segment) == wanted)
    return next(statuses, "earlier_release")


def why_not(found: MetricFindings, estimator: EstimatorName) -> str:
    return REASONS[_status_of(found, estimator)]


def remedy(found: MetricFindings, estimator: EstimatorName) -> list[str]:
    """A sentence on how to get its estimate, if there is a way."""
    status = _status_of(found, estimator)
    return [REMEDIES[status]] if status in REMEDIES else []
