"""Chooses the claim, when nothing is stated about spillover.

It is `about` where the experiment came near enough to a launch, and an estimate of that stands up to the
checks. Otherwise it is the tightest bound that still holds, and `none` if the data do not even show which way
friends move the metric.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.decision.allowances import Widening
from netmotif_spark.decision.bipartite import bipartite_claim
from netmotif_spark.decision.claims import Claim, no_events_claim
from netmotif_spark.decision.extrapolation import hub_share, why_unseen
from netmotif_spark.decision.misspecification import Unseen, curvature_bias, reach_bias, saturation_bias
from netmotif_spark.decision.pairs import allowing_for_events_off_the_graph, allowing_for_third_parties
from netmotif_spark.decision.ramp import ramp_claim
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import ResponseEvidence
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Estimate, Interval
from netmotif_spark.results.wording import REASONS, REMEDIES
from netmotif_spark.spec.metrics import Metric

NO_BOUND = "Friends do not clearly push one way, so no bound holds."
WIDENED = "The departure is slight, and the interval is widened for it."
EITHER_WAY = "Extrapolating it could err either way."
LEVELLING_OFF = "The response may level off, so the interval reaches back to the effect of friends alone."
SHIFTED = "The estimate assumes that friends shift the users near the quantile alike."
LOST_BOUND = (
    "To save time, the users nearest to a launch were not compared, which might have given a tighter bound. "
    "To compare them, add this metric to `motif_metrics`."
)
BOUND_BASES = {"debiased": "counts friends only", "hajek": "is for the users nearest to a launch"}


def claim_on(metric: Metric, found: MetricFindings, error_rate: float) -> Claim:
    """The claim with nothing stated about spillover. `error_rate` is tonight's."""
    if_additive = _if_effects_add_up(metric, found)
    claim = if_additive
    if (unseen := why_unseen(found)) and claim.estimator:
        claim = _far_from_a_launch(found, unseen, error_rate)
    claim = allowing_for_third_parties(claim)
    if claim is if_additive or not if_additive.follows_a_line:
        return claim
    return replace(claim, if_additive=if_additive)


def _far_from_a_launch(found: MetricFindings, unseen: str, error_rate: float) -> Claim:
    """A slope that is found by chance would decide here, so it must clear the bar of a decision."""
    spillover = found.check("spillover")
    if spillover is None or spillover.value is None or not spillover.value < error_rate:
        return Claim(found, "none", (unseen, NO_BOUND))
    bound = _bound(found, [*misspecifications_found(found), unseen], straight=False)
    return allowing_for_events_off_the_graph(bound)


def _if_effects_add_up(metric: Metric, found: MetricFindings) -> Claim:
    """Beyond the exposures that users had, that is. Over those, the checks speak."""
    if found.nouns:
        return no_events_claim(metric, found) or bipartite_claim(metric, found, found.nouns)
    claim = no_events_claim(metric, found) or allowing_for_events_off_the_graph(_along_the_graph(found))
    claim = _allowing_for_a_hub(_allowing_for_unlike_outsiders(claim))
    spillover = found.check("spillover")
    if metric.quantile and claim.kind == "about" and spillover and not spillover.passed:
        return replace(claim, doubts=(*claim.doubts, SHIFTED))
    return claim


def _allowing_for_unlike_outsiders(claim: Claim) -> Claim:
    """If users were not enrolled at random, the interval takes in a launch that misses those outside."""
    alike = claim.found.check("outsiders_alike")
    everyone = claim.found.pick("debiased")
    enrolled = claim.found.pick("debiased", "tau_enrolled")
    if alike is None or alike.passed or claim.estimator != "debiased" or not (everyone and enrolled):
        return claim
    widening = Widening("unlike_outsiders", *everyone.interval.way_to(enrolled.interval))
    return replace(claim, widenings=(*claim.widenings, widening))


def _allowing_for_a_hub(claim: Claim) -> Claim:
    """The working model absorbs the one draw of a hub's arm, so the variance cannot show what that does."""
    found = claim.found
    launch = found.pick(claim.estimator)
    direct = found.pick(found.direct_estimator)
    if not (hub_share(found) and claim.follows_a_line and launch and direct):
        return claim
    return replace(
        claim, widenings=(*claim.widenings, Widening("hub", *launch.interval.way_to(direct.interval)))
    )


def _along_the_graph(found: MetricFindings) -> Claim:
    if not found.pick("naive"):
        causes = [check.detail for check in found.checks if not check.passed and "values" in check.bears_on]
        return Claim(
            found, "none", (f"No result: {why_not(found, 'naive')}.", *remedy(found, "naive"), *causes)
        )
    estimate = found.pick("debiased")
    tests = found.response_tests
    if estimate and found.ramp:
        return _with_any_reach(ramp_claim(found, found.ramp, estimate.interval), estimate)
    if estimate is None or tests is None:
        cause = why_not(found, "debiased")
        why = [f"The whole launch cannot be estimated, because {cause}.", *remedy(found, "debiased")]
        return _bound(found, why, straight=False)

    why = misspecifications_found(found)
    by_curve = max(curvature_bias(tests), saturation_bias(found))
    by_reach = abs(reach_bias(tests))
    if not _is_slight(by_reach, estimate, policy().slight_reach):
        return _beyond_friends(found, tests, estimate, why)
    if not _is_slight(by_curve, estimate, policy().slight_curvature):
        return _bound(found, [*why, EITHER_WAY], straight=False)
    slight = by_curve + by_reach
    unseen = Unseen.of(found)
    remarks = (*why, WIDENED) if slight else ()
    widenings = (
        Widening("slight_departure", slight, slight),
        Widening.towards("unseen_departure", unseen.direction, unseen.size),
        Widening.towards("levelling_off", -unseen.direction, unseen.by_levelling),
    )
    return Claim(found, "about", (), "debiased", (*remarks, *unseen.remarks), widenings)


def misspecifications_found(found: MetricFindings) -> list[str]:
    """A sentence for a longer reach and one for a curve, if their tests fired."""
    names = "reach", "curvature", "saturation_curve"
    return [check.detail for check in found.checks if check.check in names and not check.passed]


def _beyond_friends(
    found: MetricFindings, tests: ResponseEvidence, friends_only: Estimate, why: list[str]
) -> Claim:
    """The effect travels further. `feedback` estimates that if its model stands up. If not, it is a bound."""
    fed_back = found.pick("feedback")
    if fed_back is None or _falls_short(fed_back, friends_only, reach_bias(tests)):
        cause = why_not(found, "feedback") if fed_back is None else REASONS["feedback_misfit"]
        is_straight = not (tests.curvature_p < policy().curvature_level or saturation_bias(found))
        return _bound(found, [*why, f"Its full size cannot be estimated, because {cause}."], is_straight)
    doubts = (*why, "The estimate assumes that outcomes feed back between friends.")
    by_curve = curvature_bias(tests)
    if not _is_slight(by_curve, fed_back, policy().slight_curvature):
        return _bound(found, [*doubts, EITHER_WAY], straight=False)
    remarks = [WIDENED] if by_curve else []
    unseen = Unseen.of(found)
    widenings = [
        Widening("slight_departure", by_curve, by_curve),
        Widening.towards("unseen_departure", unseen.direction, unseen.by_curve),
    ]
    # A curve can also lie where no user was seen, and there no test can rule it out.
    if unseen.may_be_strongly_curved or why_unseen(found):
        remarks.append(LEVELLING_OFF)
        widenings.append(_back_to(fed_back.interval, friends_only.interval))
    return Claim(found, "about", doubts, "feedback", tuple(remarks), tuple(widenings))


def _back_to(fed_back: Interval, friends_only: Interval) -> Widening:
    """Feedback multiplies a slope. If that may level off, a launch may do no more than friends alone show."""
    below, above = fed_back.way_to(friends_only)
    if fed_back.estimate > friends_only.estimate:
        return Widening("levelling_off", below, 0.0)
    return Widening("levelling_off", 0.0, above)


def _with_any_reach(claim: Claim, estimate: Estimate) -> Claim:
    """A ramp's phases show the curve. Only the named phase is tested for a longer reach."""
    found = claim.found
    reach = found.check("reach")
    if reach is None or reach.passed or found.response_tests is None:
        return claim
    bias = abs(reach_bias(found.response_tests))
    if _is_slight(bias, estimate, policy().slight_reach):
        widenings = (*claim.widenings, Widening("slight_reach", bias, bias))
        return replace(claim, remarks=(reach.detail, WIDENED, *claim.remarks), widenings=widenings)
    direction = _direction(found)
    if not direction:
        return Claim(found, "none", (reach.detail, NO_BOUND))
    doubts = reach.detail, _as_a_bound("debiased", direction)
    return replace(claim, kind="at_least" if direction > 0 else "at_most", doubts=doubts)


def _is_slight(bias: float, estimate: Estimate, share: float) -> bool:
    effect = estimate.interval
    margin = min(effect.upper - effect.estimate, effect.estimate - effect.lower)
    return bias <= max(margin, share * abs(effect.estimate))


def _falls_short(fed_back: Estimate, friends_only: Estimate, by_reach: float) -> bool:
    """Where friends weigh unequally, feedback can fit and yet give less than friends alone do."""
    return (fed_back.interval.estimate - friends_only.interval.estimate) * by_reach < 0


def _bound(found: MetricFindings, why: list[str], straight: bool) -> Claim:
    """An estimate that stops short of a launch bounds it, if treating a friend only ever works one way."""
    direction = _direction(found)
    remarks = (LOST_BOUND,) if found.lacks_motif_estimates else ()
    if not direction:
        doubts = (*why, NO_BOUND) if slope_statistics(found) else tuple(why)
        return Claim(found, "none", doubts, remarks=remarks)
    usable = [found.direct_estimator]
    has_even_weights = all(check.passed for check in found.checks if "hajek" in check.bears_on)
    if has_even_weights and all(test.status == "ok" for test in found.interference_tests):
        usable.append("hajek")
    if straight:
        usable.append("debiased")
    effects = {name: estimate.interval for name in usable if (estimate := found.pick(name))}
    if direction > 0:
        tightest = max(effects, key=lambda name: effects[name].lower)
    else:
        tightest = min(effects, key=lambda name: effects[name].upper)
    doubts = (*why, _as_a_bound(tightest, direction))
    return Claim(found, "at_least" if direction > 0 else "at_most", doubts, tightest, remarks)


def _as_a_bound(estimator: EstimatorName, direction: int) -> str:
    basis = BOUND_BASES.get(estimator, "is the difference between the arms")
    way = "raises" if direction > 0 else "lowers"
    return f"The figure {basis}, and is a bound if treating others only ever {way} the metric."


def slope_statistics(found: MetricFindings) -> list[float]:
    """Every test of friends' effect, each positive if treating others raises the metric."""
    slopes = []
    if found.ramp:
        slopes = [found.ramp.tests.pooled, *found.ramp.tests.by_phase]
    elif tests := found.response_tests:
        terms = tests.slope, tests.slope_in_control, tests.slope_in_treated, tests.second_step
        slopes = [term.statistic for term in terms]
    elif found.nouns and (spillover := found.pick("debiased", "spillover")) and spillover.p_value is not None:
        slopes = [float(np.sign(spillover.interval.estimate) * -ndtri(spillover.p_value / 2))]
    for test in found.interference_tests:  # The control arm's gap is taken towards fewer treated friends.
        if test.status == "ok" and test.statistic is not None:
            slopes.append(test.statistic if test.arm == "treated" else -test.statistic)
    return slopes


def _direction(found: MetricFindings) -> int:
    """1 if treating others raises the metric, -1 if it lowers it, and 0 if unclear or mixed."""
    slopes = slope_statistics(found)
    strongest = max(slopes, key=abs, default=0.0)
    sign = 1 if strongest > 0 else -1
    is_contradicted = any(sign * slope <= -policy().contrary_slope for slope in slopes)
    return sign if abs(strongest) > policy().clear_slope and not is_contradicted else 0


def _status_of(found: MetricFindings, estimator: EstimatorName) -> Status:
    wanted = (estimator, "tau", None)
    statuses = (row.status for row in found.estimates if (row.estimator, row.estimand, row.segment) == wanted)
    return next(statuses, "unsupported")


def why_not(found: MetricFindings, estimator: EstimatorName) -> str:
    """Why it has no estimate, as a clause that can follow "because"."""
    return REASONS[_status_of(found, estimator)]


def remedy(found: MetricFindings, estimator: EstimatorName) -> list[str]:
    """A sentence on how to get its estimate, if there is a way."""
    status = _status_of(found, estimator)
    return [REMEDIES[status]] if status in REMEDIES else []
