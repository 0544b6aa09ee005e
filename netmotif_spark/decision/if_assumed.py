"""What could be decided if more were assumed, and how much spillover would undo it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, get_args

from netmotif_spark.decision.assumptions import REFUTING_LEVEL, assuming, refutation
from netmotif_spark.decision.claims import Claim, asserted, direct_claim
from netmotif_spark.decision.rule import ErrorRates, decide, slack
from netmotif_spark.results.findings import finite
from netmotif_spark.results.records import Action, Verdict
from netmotif_spark.spec.metrics import Assumption, Metric

BY_STRENGTH: tuple[Assumption, ...] = get_args(Assumption)


class IfAssumed(NamedTuple):
    action: Action
    assumptions: dict[Metric, Assumption]  # Beyond those of the spec


def decide_if_assumed(
    claims: Mapping[Metric, Claim], unassumed: Mapping[Metric, Claim], rates: ErrorRates, is_over: bool
) -> IfAssumed:
    """Assumes all that the data allow, and then takes back each assumption that the outcome does not need.

    Starting from the strongest means that direct harm to one goal is never passed over for a gain in another.
    """
    action, _ = decide(claims, rates, is_over)
    if action in ("ship", "roll_back"):
        return IfAssumed(action, {})
    options = {
        metric: [claim, *_stronger(metric, claim, unassumed[metric])] for metric, claim in claims.items()
    }
    chosen = {metric: own[-1] for metric, own in options.items()}
    wanted, _ = decide(chosen, rates, is_over)
    if wanted == action:
        return IfAssumed(action, {})
    for metric in reversed(list(options)):  # Where either of two goals would do, the first is kept.
        chosen[metric] = next(
            it for it in options[metric] if decide(chosen | {metric: it}, rates, is_over)[0] == wanted
        )
    return IfAssumed(
        wanted, {metric: it.assumption for metric, it in chosen.items() if it is not claims[metric]}
    )


def _stronger(metric: Metric, claim: Claim, unassumed: Claim) -> list[Claim]:
    """The claims that assume more than this one, as far as the data let them."""
    stronger = []
    if claim.found.pick(claim.found.direct_estimator):
        for assumption in BY_STRENGTH[BY_STRENGTH.index(claim.assumption) + 1 :]:
            if refutation(metric, assumption, unassumed, REFUTING_LEVEL):
                break
            stronger.append(assuming(metric, assumption, unassumed))
    return stronger


def with_tipping_point(verdict: Verdict, metric: Metric, unassumed: Claim, rates: ErrorRates) -> Verdict:
    """Spillover is here whatever a launch adds to the direct effect, in the metric's own units."""
    direct = direct_claim(unassumed.found)
    effect = direct.effect(rates.tonight)
    if effect is None:
        return verdict
    launch = asserted(unassumed.kind, unassumed.effect(rates.tonight))
    verdict = replace(
        verdict,
        spillover_lower=finite(launch.lower - effect.estimate),
        spillover_upper=finite(launch.upper - effect.estimate),
    )
    if metric.role == "neither":
        return verdict
    room = slack(metric, direct, rates.improved if metric.role == "goal" else rates.within).lower
    return replace(verdict, tipping_point=-metric.sign * room) if room > 0 else verdict
