"""The claim on a ramp: what it allows for, beyond the error of the area under its phases' slopes."""

import numpy as np

from netmotif_spark.decision.allowances import Widening
from netmotif_spark.decision.claims import Claim
from netmotif_spark.decision.misspecification import (
    curvature_bias,
    end_towards,
    times_the_spillover,
    unseen_reach,
)
from netmotif_spark.inference.phases import phases_differ, slopes_differ
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PhaseTests, RampEvidence
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Interval

CURVE_OR_NOVELTY = (
    "The effect differs between the phases, and the interval takes in a curve through them. An effect that "
    "changes with time, such as novelty, would look the same."
)
CURVED_WITHIN = "Within a phase the response to friends is curved, and the interval allows for that."
BELOW = 0
ABOVE = 1


def ramp_claim(found: MetricFindings, ramp: RampEvidence, stored: Interval) -> Claim:
    """`stored` is the estimate's interval. The allowances are for what that does not already take in."""
    named = found.response_tests
    direction = _direction(ramp.tests)
    far, near = (ABOVE, BELOW) if direction > 0 else (BELOW, ABOVE)
    seen = found.check("extrapolation")
    remarks = [seen.detail] if seen and seen.passed else []
    doubts = []

    # Two views of one curve. Each is `[(BELOW, ABOVE)]`, beyond the interval `by_share`.
    between = np.zeros(2)
    if phases_differ(ramp.tests):
        between = np.maximum(_bend(ramp), ramp.by_share.way_to(ramp.by_time))
        remarks.append(CURVE_OR_NOVELTY)
    within = np.zeros(2)
    if bias := (curvature_bias(named) * ramp.named_to_whole if named else 0.0):
        # Taylor's term over the longest stretch. `curvature_bias` is for two stretches of a half.
        within += bias * 2 * _furthest(ramp.shares) ** 2
        remarks.append(CURVED_WITHIN)

    # If friends only ever push one way, a launch does at least what a user's own arm does.
    to_own_part = ramp.by_share.way_to(ramp.own_part)[near]
    if _push_one_way(ramp.tests) and within[near] > max(between[near], to_own_part):
        within[near] = to_own_part
        way = "raises" if direction > 0 else "lowers"
        doubts.append(
            f"The {end_towards(-direction)} end is a bound if treating others only ever {way} the metric."
        )

    beyond_friends = 0.0
    if direction:
        spillover = max(ramp.friends_part.times(direction).upper, 0.0)
        most = policy().most_times_spillover * spillover
        limit = max(between[far], most)
        within[far] = min(within[far], limit)
        for_the_curve = max(between[far], within[far])
        per_spillover = unseen_reach(named) if named else 0.0
        at_far_end = min(for_the_curve + per_spillover * spillover, limit)
        beyond_friends = at_far_end - for_the_curve
        end = end_towards(direction)
        if per_spillover:
            remarks.append(
                f"The data cannot rule out an effect from beyond friends. The {end} end allows for that."
            )
        if at_far_end == most > 0:
            remarks.append(f"The {end} end stops at {times_the_spillover()}.")

    widenings = (
        Widening("phases_differ", *stored.way_to(ramp.by_share.widened(*between))),
        Widening(
            "curve_within_phase", *(stored.way_to(ramp.by_share.widened(*within)) if bias else (0.0, 0.0))
        ),
        Widening.towards("unseen_reach", direction, beyond_friends),
        Widening("kind_of_shock", *ramp.by_share.way_to(ramp.any_shock)),
    )
    return Claim(found, "about", tuple(doubts), "debiased", tuple(remarks), widenings)


def _direction(tests: PhaseTests) -> int:
    """1 if treated friends raise the metric, -1 if they lower it, and 0 if no spillover is found."""
    if tests.spillover_p >= policy().spillover_level:
        return 0
    return 1 if max(tests.pooled, *tests.by_phase, key=abs) > 0 else -1


def _push_one_way(tests: PhaseTests) -> bool:
    direction = _direction(tests)
    return bool(direction) and all(direction * it > -policy().contrary_slope for it in tests.by_phase)


def _furthest(shares: tuple[float, ...]) -> float:
    """How far a share between none and all can lie from the nearest one that was seen."""
    return float(max(shares[0], 1 - shares[-1], *np.diff(shares) / 2))


def _bend(ramp: RampEvidence) -> tuple[float, float]:
    """What a curve through the slopes could take from the area, and add to it.

    Between two shares, that is half the gap between the upper and the lower sum. Beyond the last share at
    either end, it is the trend that leads there, carried on.
    """
    shares = ramp.shares
    if len(shares) < 2:
        return 0.0, 0.0
    # Where a user's own effect grows with their friends', the effect on friends grows by as much.
    on_friends = ramp.friends_slopes if slopes_differ(ramp.tests) else ramp.direct_slopes
    rises = np.diff(np.add(ramp.direct_slopes, on_friends))
    gap = np.abs(rises) @ np.diff(shares) / 2
    trends = rises / np.diff(shares)
    beyond = np.array([-trends[0] * shares[0] ** 2, trends[-1] * (1 - shares[-1]) ** 2]) / 2
    return float(gap - np.minimum(beyond, 0).sum()), float(gap + np.maximum(beyond, 0).sum())
