"""The verdict: a claim at tonight's error rate, how far to trust it, and why."""

from collections.abc import Iterable
from dataclasses import replace
from math import copysign

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.bipartite import beside_the_plain_test
from netmotif_spark.decision.claims import Claim, NoEventsClaim
from netmotif_spark.decision.doubts import blocking, invalidating
from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.decision.pairs import missed_by_the_graph, pair_spillover_p
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, ClaimKind, Estimate, Interval, Trust, Verdict
from netmotif_spark.results.wording import ends, interval, p_text
from netmotif_spark.spec.metrics import Assumption

ADVICE = {"yes": "All health checks passed.", "care": "Use with care.", "no": "Do not decide from this run."}
DIRECT_IN_WORDS = {
    "naive": "the naive figure",
    "ipw": "the difference weighted by chance",
    "cluster_adjusted": "the difference between clusters",
}
NO_CAUTION = "No check calls for care."
NO_CLAIM = "The data alone cannot tell what a launch would do."
IF_ADDITIVE = "If friends' effects add up"


def concerns(
    checks: Iterable[Check], kind: ClaimKind, estimator: EstimatorName | None, assumption: Assumption | None
) -> list[Check]:
    """The failed checks that bear on a claim of this kind, from this estimator and under this statement."""
    subjects = {"all", "values", estimator}
    rests_on_the_statement = assumption in ("none", "pairs") or (
        assumption == "not_harmful" and kind != "about"
    )
    if not rests_on_the_statement:
        subjects.add("launch")
    return [check for check in checks if not check.passed and subjects.intersection(check.bears_on)]


def interferes(verdict: Verdict) -> bool:
    """Whether its test found spillover."""
    return verdict.interference_p is not None and verdict.interference_p < policy().spillover_level


def verdict_of(claim: Claim, error_rate: float) -> Verdict:
    """The row of `verdicts` for a claim, but for what depends on the other metrics."""
    found = claim.found
    direct = found.pick(found.direct_estimator)
    if isinstance(claim, NoEventsClaim):
        return _no_events(claim, error_rate)
    if not (found.pick("naive") or (found.nouns and found.pick("debiased"))):
        return Verdict(
            claim=claim.kind,
            confidence=1 - error_rate,
            trust="no",
            reason=" ".join(claim.doubts),
            spillover="any",
        )
    trust, reason = _trust(claim)
    verdict = Verdict(
        claim=claim.kind,
        confidence=1 - error_rate,
        trust=trust,
        reason=reason,
        interference_p=pair_spillover_p(found) if claim.assumption == "pairs" else interference_p(found),
        spillover=claim.assumption,
        assumes=claim.assumes,
    )
    if claim.if_additive and why_unseen(found):
        verdict = _with_the_condition(verdict, claim.if_additive, error_rate)
    if effect := claim.effect(error_rate):
        verdict = replace(
            verdict,
            estimator=claim.estimator,
            estimate=effect.estimate,
            ci_lower=effect.lower,
            ci_upper=effect.upper,
        )
        if lift := claim.lift(error_rate):
            verdict = replace(verdict, lift=lift.estimate, lift_lower=lift.lower, lift_upper=lift.upper)
    if found.nouns:
        return replace(verdict, interference=beside_the_plain_test(found, found.nouns))
    assert direct is not None
    return replace(verdict, interference=_interference(found, verdict, direct))


def _with_the_condition(verdict: Verdict, if_additive: Claim, error_rate: float) -> Verdict:
    """Adds the figure that a straight line would give."""
    effect = if_additive.effect(error_rate)
    lift = if_additive.lift(error_rate)
    if effect is None or if_additive.kind != "about":
        return verdict
    figure = (
        interval(lift.times(copysign(1, if_additive.control_mean or 1)), True) if lift else interval(effect)
    )
    verdict = replace(verdict, reason=f"{verdict.reason} {IF_ADDITIVE}, a launch changes it by {figure}.")
    if lift is None:
        return verdict
    return replace(
        verdict,
        lift_if_additive=lift.estimate,
        lift_if_additive_lower=lift.lower,
        lift_if_additive_upper=lift.upper,
    )


def _no_events(claim: Claim, error_rate: float) -> Verdict:
    bound = claim.effect(error_rate)
    assert bound is not None
    # It takes nothing from the graph.
    trust, reason = _trust(replace(claim, estimator="naive", assumption="none"))
    said = f"No user in either arm had such an event, so at most {bound.upper:.2%} of treated users would."
    if nouns := claim.found.nouns:
        said = (
            f"There was no such event, so at most {bound.upper:.2%} of treated {nouns.units} would cause one."
        )
    return Verdict(
        claim=claim.kind,
        confidence=1 - error_rate,
        trust=trust,
        reason=f"{said} That assumes that treating others brings on none. {reason}",
        estimate=bound.estimate,
        ci_lower=bound.lower,
        ci_upper=bound.upper,
        spillover="any",
        assumes=claim.assumes,
    )


def _trust(claim: Claim) -> tuple[Trust, str]:
    failed = concerns(claim.found.checks, claim.kind, claim.estimator, claim.assumption)
    invalid = invalidating(failed)
    doubts = [
        *blocking(failed),
        *claim.doubts,
        *(check.detail for check in failed if check.severity == "caution"),
    ]
    trust: Trust = "no" if invalid or claim.kind == "none" else "care" if doubts else "yes"
    sentences = [ADVICE[trust], *invalid, *doubts, *claim.remarks, *_on_adding_up(claim)]
    if trust == "yes" and (failed or claim.remarks):
        sentences[0] = NO_CAUTION
    if claim.kind == "none" and claim.if_additive and not invalid:
        sentences[0] = NO_CLAIM
    remarks = [check for check in failed if check.severity == "remark"]
    sentences += [check.detail for check in remarks if "values" in check.bears_on]
    outsiders = claim.found.check("outside_partners")
    if claim.estimator == "pairs" and outsiders and outsiders.passed:
        sentences.append(outsiders.detail)
    if claim.assumption not in ("any", "additive"):  # The rest is about the graph's estimate of a launch.
        return trust, " ".join(sentences)
    sentences += [check.detail for check in remarks if "values" not in check.bears_on]
    outside = claim.found.check("outside_friends")
    if outside and outside.passed and (outside.value or 0) >= policy().notable_outside:
        sentences.append(outside.detail)
    return trust, " ".join(sentences)


def _on_adding_up(claim: Claim) -> list[str]:
    """A sentence, if the claim takes that for granted. Its doubts or remarks name any other basis."""
    found = claim.found
    adding_up = f"the effects of {found.nouns.units} add up" if found.nouns else "friends' effects add up"
    if claim.assumption == "additive":
        return [f"This rests on the statement that {adding_up}.", *filter(None, [why_unseen(found)])]
    if claim.assumes == "additive":
        return [f"This assumes that {adding_up}."]
    if claim.assumes == "not_harmful" and claim.kind == "about":
        return [f"The better end assumes that {adding_up}."]
    return []


def interference_p(found: MetricFindings) -> float | None:
    """The spillover test's, or where the design rules that out the paper's, over its two arms."""
    if own := found.check("spillover"):
        return own.value
    by_arm = [test.p_value for test in found.interference_tests if test.p_value is not None]
    return min(1.0, 2 * min(by_arm)) if by_arm else None


def _interference(found: MetricFindings, verdict: Verdict, direct: Estimate) -> str:
    p = verdict.interference_p
    missed = missed_by_the_graph(found, interference_p(found))
    if missed and verdict.spillover != "pairs":
        return missed
    if p is None:
        return "Interference could not be tested."
    name = DIRECT_IN_WORDS[direct.estimator]
    effect = verdict.effect if verdict.claim == "about" else None
    if interferes(verdict) and verdict.spillover == "none":
        return f"There are signs that users affect their friends ({p_text(p)})."
    if interferes(verdict):
        fault = _fault_of(direct.interval, effect) if effect else None
        whom = "each other" if verdict.spillover == "pairs" else "their friends"
        affected = f"Users affect {whom} ({p_text(p)})" + (f", and {name} {fault}." if fault else ".")
        return f"{affected} The graph's own test missed it." if missed else affected
    reach = found.check("reach")
    if reach and not reach.passed:
        return f"Users' own friends show no clear effect ({p_text(p)}), but those further away do."
    spillover = found.pick("debiased", "spillover")
    if spillover is None or effect is None or verdict.assumes != "additive":
        return f"No interference was detected ({p_text(p)}), but the data cannot rule it out."
    # The p-value is of another test than the interval, so one sentence never has both.
    if not spillover.interval.holds(0):
        return (
            f"Spillover is estimated to lie in {ends(spillover.interval)}, though a second test, which gives "
            "large values less weight, finds none."
        )
    said = "No interference was detected"
    largest = max(abs(spillover.interval.lower), abs(spillover.interval.upper))
    if verdict.trust == "yes" and largest <= policy().small_spillover * abs(effect.estimate):
        return f"{said}, and any spillover is small beside the effect, so {name} may be enough."
    return f"{said}, but the data cannot rule out spillover anywhere in {ends(spillover.interval)}."


def _fault_of(direct: Interval, launch: Interval) -> str | None:
    """What is wrong with the comparison of whole arms, if it lies outside the interval for a launch."""
    if launch.holds(direct.estimate) or not launch.estimate:
        return None
    missed = 1 - direct.estimate / launch.estimate
    if missed > 1:
        return "misses the effect" if direct.holds(0) else "has the wrong sign"
    return f"misses {missed:.0%} of the effect" if missed > 0 else None
