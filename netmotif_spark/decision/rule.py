"""The rule: what to do with a variant, given a claim on each of its goals and guardrails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.decision.claims import Claim, asserted, naive_claim, no_events_claim
from netmotif_spark.decision.doubts import share_for_changed_rules
from netmotif_spark.decision.phases import AgainstThePhases
from netmotif_spark.results.evidence import Dilution
from netmotif_spark.results.records import Action, Interval, Standing
from netmotif_spark.results.wording import listed
from netmotif_spark.spec.metrics import Metric


@dataclass(frozen=True)
class ErrorRates:
    """Each is over both sides and a test uses one, so a false `ship` or `roll_back` gets half."""

    tonight: float
    improved: float
    harmed: float
    within: float  # Every guardrail must pass, so their number needs no adjustment.

    @classmethod
    def of(cls, tonight: float, metrics: Sequence[Metric], variants: int) -> "ErrorRates":
        """Shares out tonight's rate between the variants, the goals and the guardrails."""
        goals, guardrails = (sum(metric.role == role for metric in metrics) for role in ("goal", "guardrail"))
        each = tonight / variants
        return cls(tonight, each / max(goals, 1), each / max(goals + guardrails, 1), each)


def decide(claims: Mapping[Metric, Claim], rates: ErrorRates, is_over: bool) -> tuple[Action, str]:
    """The action, and a sentence on why. `is_over` says that no further night will come."""
    goals = [metric for metric in claims if metric.role == "goal"]
    guardrails = [metric for metric in claims if metric.role == "guardrail"]
    improved = [goal for goal in goals if slack(goal, claims[goal], rates.improved).lower > 0]
    phases = {it: AgainstThePhases(it, claims[it], rates.harmed) for it in (*goals, *guardrails)}
    worsened = [goal for goal in goals if slack(goal, claims[goal], rates.harmed).upper < 0]
    disputed = {it: phase for it in worsened if (phase := phases[it].benefit())}
    worsened = [it for it in worsened if it not in disputed]
    broken = {
        guardrail: where
        for guardrail in guardrails
        if (where := _where_broken(phases[guardrail])) is not None
    }
    unproven = [
        guardrail
        for guardrail in guardrails
        if not slack(guardrail, claims[guardrail], rates.within).lower > 0
    ]
    harmed = {it: phase for it in phases if (phase := phases[it].harm())}

    harms = []
    if worsened:
        harms.append(f"worsen {names(worsened)}")
    if broken:
        harms.append(f"break the guardrail on {listed(f'{it.name}{where}' for it, where in broken.items())}")
    if harms:
        return "roll_back", f"A full launch would {' and '.join(harms)}."
    is_blocked = any(claim.is_blocked for claim in claims.values())
    if improved and not (unproven or harmed or disputed or is_blocked):
        safe = ", and keep every guardrail within its margin" if guardrails else ""
        return "ship", f"A full launch would improve {names(improved)}{safe}."
    action: Action = "no_difference" if is_over else "keep_running"
    yet = "" if is_over else " yet"
    if is_blocked:
        return (
            action,
            f"The data cannot settle {names([claim for claim in claims if claims[claim].is_blocked])}.",
        )
    if harmed or disputed:
        objections = [f"{it.name} is harmed in {phase.label}" for it, phase in harmed.items()]
        objections += [
            f"{it.name} is worse in its own days, but better in {phase.label}"
            for it, phase in disputed.items()
        ]
        return action, f"The phases do not allow a launch: {listed(objections)}."
    if improved:
        open_question = f"the guardrail on {names(unproven)} is not{yet} shown to be within its margin"
        return action, f"A full launch would improve {names(improved)}, but {open_question}."
    if not goals:
        return action, f"No metric is a goal, and no guardrail is{yet} shown to be broken."
    unclear = f"No goal is{yet} shown to improve or to worsen under a full launch."
    if promising := [
        goal for goal in goals if slack(goal, replace(claims[goal], error_share=1.0), rates.tonight).lower > 0
    ]:
        unclear += (
            f" The gain in {names(promising)} falls short of the higher bar that applies when several things "
            "are tested at once."
        )
    return action, unclear


def standing(metric: Metric, claim: Claim, rates: ErrorRates) -> Standing:
    """What `decide` makes of one metric, by the same tests."""
    if metric.role == "neither":
        return "unclear" if asserted(claim.kind, claim.effect(rates.tonight)).holds(0) else "changed"
    phases = AgainstThePhases(metric, claim, rates.harmed)
    if metric.role == "guardrail":
        if _where_broken(phases) is not None:
            return "beyond_margin"
        return (
            "within_margin"
            if slack(metric, claim, rates.within).lower > 0 and not phases.harm()
            else "unclear"
        )
    if slack(metric, claim, rates.harmed).upper < 0 and not phases.benefit():
        return "worse"
    return "better" if slack(metric, claim, rates.improved).lower > 0 and not phases.harm() else "unclear"


def _where_broken(phases: AgainstThePhases) -> str | None:
    """Words to follow the guardrail's name, which are none if its own figure shows it. None if it holds."""
    if phases.uncounted:  # The figure and the phases that it leaves out share the error rate.
        phases = replace(phases, error_rate=phases.error_rate / 2)
    if slack(phases.metric, phases.claim, phases.error_rate).upper < 0:
        return ""
    breach = None if phases.claim.is_blocked else phases.breach()
    return f", as in {breach.label}" if breach else None


def slack(metric: Metric, claim: Claim, error_rate: float) -> Interval:
    """How much better the metric would be than the worst allowed, on the sides that the claim asserts."""
    if claim.is_blocked:
        return Interval(0.0, -np.inf, np.inf)
    if metric.role == "guardrail" and no_events_claim(metric, claim.found):
        return Interval(np.inf, np.inf, np.inf)  # Nothing has got worse, and a share of zero sets no margin.
    error_rate *= claim.error_share * (1.0 if claim.is_naive else share_for_changed_rules(claim.found))
    change = claim.effect(error_rate)
    allowed = 0.0
    if change and metric.guardrail:
        control = claim.control_mean
        lift = claim.lift(error_rate)
        if lift and control and control > 0:  # The margin is on the lift, which also has the control's error.
            change = lift.times(control)
        elif control is None:
            control = naive_claim(claim.found).control_mean
        allowed = metric.guardrail * abs(control or 0)
    estimate, lower, upper = asserted(claim.kind, change).times(metric.sign)
    if metric.role == "guardrail" and (hidden := dilution(claim)):
        lower = min(lower, lower / (1 - hidden)) if hidden < 1 else -np.inf
    return Interval(estimate + allowed, lower + allowed, upper + allowed)


def dilution(claim: Claim) -> float:
    """The share of the effect that users in two arms may hide. No guardrail is cleared by that."""
    return 0.0 if claim.is_naive else max((it.share for it in claim.found.of_kind(Dilution)), default=0.0)


def names(metrics: Sequence[Metric], joint: str = "and") -> str:
    """The metrics' names, as a list in prose."""
    return listed((metric.name for metric in metrics), joint)
