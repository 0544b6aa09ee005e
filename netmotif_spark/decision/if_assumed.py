"""What could be decided if more were assumed, and how much spillover would undo it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from netmotif_spark.decision.assumptions import assuming, is_usable
from netmotif_spark.decision.claims import Claim, asserted, direct_claim
from netmotif_spark.decision.refutation import refutation
from netmotif_spark.decision.rule import ErrorRates, decide, slack
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import finite
from netmotif_spark.results.records import Action, Verdict
from netmotif_spark.spec.metrics import Assumption, Metric

# The statements that put another estimate in the place of `debiased`, from the weakest
BY_STRENGTH: tuple[Assumption, ...] = ("not_harmful", "pairs", "none")


class IfAssumed(NamedTuple):
    action: Action
    assumptions: dict[Metric, Assumption]  # Beyond those of the spec


def decide_if_assumed(
    claims: Mapping[Metric, Claim], unstated: Mapping[Metric, Claim], rates: ErrorRates, is_over: bool
) -> IfAssumed:
    """Assumes all that the data allow, and then takes back each assumption that the outcome does not need.

    Starting from the strongest means that direct harm to one goal is never passed over for a gain in another.
    """
    action, _ = decide(claims, rates, is_over)
    if action in ("ship", "roll_back"):
        return IfAssumed(action, {})
    options = {
        metric: [claim, *_stronger(metric, claim, unstated[metric])] for metric, claim in claims.items()
    }
    strongest = {metric: own[-1] for metric, own in options.items()}
    # `additive` and `pairs` see spillover that the others assume away, so they speak first. They are wider.
    by_line, by_pairs = (
        {metric: it for metric, own in options.items() for it in own if it.assumption == assumption}
        for assumption in ("additive", "pairs")
    )
    by_direct = {
        metric: next((it for it in reversed(own) if it.assumption != "pairs"), own[0])
        for metric, own in options.items()
    }
    for chosen in ({**claims, **by_line}, strongest | by_pairs, strongest, by_direct):
        wanted, _ = decide(chosen, rates, is_over)
        if wanted != action:
            break
    else:
        return IfAssumed(action, {})
    for metric in reversed(list(options)):  # Where either of two goals would do, the first is kept.
        chosen[metric] = next(
            it for it in options[metric] if decide(chosen | {metric: it}, rates, is_over)[0] == wanted
        )
    return IfAssumed(
        wanted, {metric: it.assumption for metric, it in chosen.items() if it is not claims[metric]}
    )


def _stronger(metric: Metric, claim: Claim, unstated: Claim) -> list[Claim]:
    """The claims that assume more than this one, as far as the data let them."""
    if not claim.found.pick(claim.found.direct_estimator):
        return []
    stronger = BY_STRENGTH
    if claim.assumption in stronger:
        stronger = stronger[stronger.index(claim.assumption) + 1 :]
    usable = [it for it in stronger if is_usable(it, claim.found)]
    refuted = {it for it in usable if refutation(metric, it, unstated, policy().refuting_level)}
    if refuted:  # `none` implies each of the others, so it falls with any of them.
        refuted.add("none")
    return [
        *_additive(metric, claim),
        *(assuming(metric, it, unstated) for it in usable if it not in refuted),
    ]


def _additive(metric: Metric, claim: Claim) -> list[Claim]:
    if claim.assumption != "any" or claim.if_additive is None:
        return []
    return [replace(assuming(metric, "additive", claim), error_share=claim.error_share)]


def with_tipping_point(verdict: Verdict, metric: Metric, unstated: Claim, rates: ErrorRates) -> Verdict:
    """Spillover is here whatever a launch adds to the direct effect, in the metric's own units."""
    direct = direct_claim(unstated.found)
    effect = direct.effect(rates.tonight)
    if effect is None:
        return verdict
    launch = asserted(unstated.kind, unstated.effect(rates.tonight))
    verdict = replace(
        verdict,
        spillover_lower=finite(launch.lower - effect.estimate),
        spillover_upper=finite(launch.upper - effect.estimate),
    )
    if metric.role == "neither":
        return verdict
    room = slack(metric, direct, rates.improved if metric.role == "goal" else rates.within).lower
    return replace(verdict, tipping_point=-metric.sign * room) if room > 0 else verdict
