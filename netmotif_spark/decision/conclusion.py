"""From an analysis's estimates and checks to its verdicts and decisions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.decision.assumptions import in_words, is_usable, stated_claims, what_clusters_count
from netmotif_spark.decision.bipartite import CANNOT_TELL, differs_off_the_graph, is_hopeless
from netmotif_spark.decision.choice import claim_on
from netmotif_spark.decision.claims import Claim, asserted, direct_claim, naive_claim, no_events_claim
from netmotif_spark.decision.derivation import steps_of
from netmotif_spark.decision.doubts import blocking, bounded_doubts, invalidating, without_doubts
from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.decision.holdout import measured
from netmotif_spark.decision.if_assumed import IfAssumed, decide_if_assumed, with_tipping_point
from netmotif_spark.decision.judging import judged_checks
from netmotif_spark.decision.looks import Look, error_rate
from netmotif_spark.decision.pairs import missed_by_the_graph
from netmotif_spark.decision.phases import AgainstThePhases, with_what_phases_show
from netmotif_spark.decision.rule import ErrorRates, decide, dilution, names, slack, standing
from netmotif_spark.decision.verdict import interferes, verdict_of
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import Unadjusted
from netmotif_spark.results.findings import Findings, MetricFindings, for_metric, for_variant
from netmotif_spark.results.records import Action, Decision, Finding, Verdict
from netmotif_spark.spec.metrics import Metric

DECISIVE: tuple[Action, ...] = ("ship", "roll_back")
WARNINGS: dict[CheckName, str] = {
    "fading": "The effect on {} changes as the days pass.",
    "overlap": "Another experiment bears on {}.",
}


def conclude(
    findings: Findings,
    metrics: Sequence[Metric],
    variants: Sequence[str],
    confidence: float,
    look: Look | None,
) -> Findings:
    """The checks that follow from the evidence, then the verdicts with their allowances, and the decisions.

    It reads only what the tables store, so anyone can run it again on them.
    """
    rates = ErrorRates.of(error_rate(confidence, look), metrics, len(variants))
    concluded: list[Finding] = []
    for variant in variants:
        unstated = {}
        for metric in metrics:
            found = findings.about(metric.name, variant)
            checks = for_variant(variant, for_metric(metric.name, judged_checks(metric, found)))
            concluded += checks
            unstated[metric] = claim_on(metric, found.with_checks(checks), rates.tonight)
        concluded += for_variant(variant, _conclude_variant(unstated, rates, look))
    return Findings(concluded)


def _conclude_variant(
    unstated: Mapping[Metric, Claim], rates: ErrorRates, look: Look | None
) -> Iterator[Finding]:
    claims = stated_claims(unstated)
    verdicts = {
        metric: verdict_of(with_what_phases_show(metric, claim, rates.harmed), rates.tonight)
        for metric, claim in claims.items()
    }
    judged = {metric: claim for metric, claim in claims.items() if metric.role != "neither"}
    invalid = invalidating(check for claim in (judged or claims).values() for check in claim.found.checks)
    of_any_metric = next(iter(claims.values())).found
    if invalid:
        decision = Decision(
            decision="unhealthy", reason=" ".join(["A health check invalidates this run.", *invalid])
        )
        further = IfAssumed("unhealthy", {})
    elif of_any_metric.is_holdout:
        decision = measured(claims)
        further = IfAssumed("measured", {})
    else:
        decision = _decision(judged, verdicts, rates, look)
        is_over = look is not None and look.is_over
        further = decide_if_assumed(judged, unstated, rates, is_over)
        if decision.decision not in DECISIVE:
            decision = _naming_doubts(decision, unstated, rates, is_over)
        differs = any(goal_differs(metric, verdicts[metric], claims[metric].found) for metric in judged)
        is_open = any(_is_dominated(claim.found) for metric, claim in judged.items() if metric.role == "goal")
        if decision.decision == "no_difference" and (differs or is_open or further.assumptions):
            decision = replace(decision, decision="inconclusive")
        if not further.assumptions:
            further = IfAssumed(decision.decision, {})
    for metric, verdict in verdicts.items():
        verdict = with_tipping_point(verdict, metric, unstated[metric], rates)
        found = claims[metric].found
        if found.is_holdout:  # There is no decision to tip.
            verdict = replace(verdict, tipping_point=None)
        naive = found.pick("naive", "lift")
        yield replace(
            verdict,
            metric=metric.name,
            spillover_if_assumed=further.assumptions.get(metric),
            role=metric.role,
            margin=metric.guardrail,
            standing="unclear" if invalid else standing(metric, claims[metric], rates),
            naive_lift=naive.estimate if naive else None,
            plain_lift=next((it.lift for it in found.of_kind(Unadjusted)), None),
        )
        if verdict.estimator:
            is_nightly = look is not None and look.nights > 1
            yield from for_metric(metric.name, steps_of(claims[metric], rates.tonight, is_nightly))
    assumed = {*further.assumptions.values(), *(claim.assumption for claim in judged.values())}
    on_clusters = what_clusters_count(of_any_metric) if assumed - {"any", "pairs"} and not invalid else []
    decision = replace(
        decision,
        reason=" ".join([decision.reason, *on_clusters, *_spec_changes(of_any_metric)]),
        decision_if_assumed=further.action,
        assumptions=in_words(further.assumptions, of_any_metric) or None,
        night=look.night if look else None,
        nights=look.nights if look else None,
    )
    goals = [claim for metric, claim in judged.items() if metric.role == "goal"]
    cannot_tell = bool(goals) and all(goal.kind == "none" and is_hopeless(goal.found) for goal in goals)
    yield replace(decision, headline=headline(decision, cannot_tell))


def _naming_doubts(
    undecided: Decision, unstated: Mapping[Metric, Claim], rates: ErrorRates, is_over: bool
) -> Decision:
    """Adds what was seen and what to do, where doubts about the data stand in the way of a decision."""
    judged = [claim.found for metric, claim in unstated.items() if metric.role != "neither"]
    blocks = blocking(check for found in judged for check in found.checks)
    bounded = list(dict.fromkeys(doubt for found in judged for doubt in bounded_doubts(found)))
    if not (blocks or bounded):
        return undecided
    trusting = stated_claims(
        {it: claim_on(it, without_doubts(own.found), rates.tonight) for it, own in unstated.items()}
    )
    otherwise, _ = decide({it: own for it, own in trusting.items() if it.role != "neither"}, rates, is_over)
    first = []
    if otherwise in DECISIVE:
        first = [f"A doubt about the data withholds the decision to {otherwise.replace('_', ' ')}."]
        undecided = replace(undecided, decision="inconclusive" if is_over else undecided.decision)
    return replace(undecided, reason=" ".join([*first, *blocks, *bounded, undecided.reason]))


def _is_dominated(found: MetricFindings) -> bool:
    """Whether a few units' unseen arms are much of the error, so that no finding is no sign of no effect."""
    dominance = found.check("dominant_units")
    return dominance is not None and not dominance.passed


def _spec_changes(found: MetricFindings) -> list[str]:
    changes = found.check("spec_changes")
    return [changes.detail] if changes and not changes.passed else []


def goal_differs(metric: Metric, verdict: Verdict, found: MetricFindings) -> bool:
    """Whether it is a goal whose interval leaves out zero, directly or under a launch."""
    direct = asserted("about", direct_claim(found).effect(1 - verdict.confidence))
    return metric.role == "goal" and not (
        direct.holds(0) and asserted(verdict.claim, verdict.effect).holds(0)
    )


def headline(decision: Decision, cannot_tell: bool = False) -> str:
    """What the report leads with: the decision, or the condition on which there would be one."""
    action = decision.decision_if_assumed or decision.decision
    words = action.replace("_", " ").capitalize()
    if decision.is_conditional:
        return f"{words}, if {decision.assumptions}"
    if action == "measured":
        return "What the launches were worth"
    if cannot_tell and action in ("inconclusive", "no_difference", "keep_running"):
        return "Cannot tell"
    return "Undecided" if action == "inconclusive" else words


def _decision(
    claims: Mapping[Metric, Claim], verdicts: Mapping[Metric, Verdict], rates: ErrorRates, look: Look | None
) -> Decision:
    is_over = look is not None and look.is_over
    action, reason = decide(claims, rates, is_over)
    naive_action, _ = decide({metric: naive_claim(it.found) for metric, it in claims.items()}, rates, is_over)
    sentences = [reason, *_statements(claims)]
    if action not in DECISIVE:
        unseen = (why_unseen(it.found) for it in claims.values() if it.if_additive and it.assumption == "any")
        sentences += dict.fromkeys(filter(None, unseen))
    if hopeless := [metric for metric, it in claims.items() if it.kind == "none" and is_hopeless(it.found)]:
        sentences.append(f"{CANNOT_TELL} to {names(hopeless)}.")
    nouns = next((it.found.nouns for it in claims.values()), None)
    has_a_plain_test = all(it.found.pick("naive") and not it.is_blocked for it in claims.values())
    if nouns and naive_action != action and has_a_plain_test:
        sentences.append(f"A plain test would have said {naive_action.replace('_', ' ')}.")
        if any(differs_off_the_graph(it.found) for it in claims.values()):
            sentences.append("It may be right, since the treatment works otherwise off the graph.")
        else:
            sentences.append(f"It counts what {nouns.units} take from each other as a gain.")
    elif naive_action != action and not nouns:
        sentences.append(f"An ordinary A/B test would have said {naive_action.replace('_', ' ')}.")
        weighted_action, _ = decide(
            {metric: direct_claim(it.found) for metric, it in claims.items()}, rates, is_over
        )
        sentences.append(_why_naive_differs(claims, verdicts, weighted_action != naive_action))
    sentences += _cautions(action, claims, verdicts, rates, look)
    return Decision(decision=action, naive_decision=naive_action, reason=" ".join(sentences))


def _statements(claims: Mapping[Metric, Claim]) -> Iterator[str]:
    assumed = {metric: claim.assumption for metric, claim in claims.items()}
    if claims and (kept := in_words(assumed, next(iter(claims.values())).found)):
        yield f"This assumes, as your team stated, that {kept}."
    dropped = [
        metric
        for metric, it in claims.items()
        if it.assumption != metric.spillover
        and it.found.pick("naive")
        and is_usable(metric.spillover, it.found)
    ]
    if dropped:
        yield f"The data contradict what your team stated about {names(dropped)}, so that was not assumed."


def _why_naive_differs(
    claims: Mapping[Metric, Claim], by_metric: Mapping[Metric, Verdict], by_weights: bool
) -> str:
    """`by_weights` says that the direct effects alone would already have decided otherwise."""
    findings = [claim.found for claim in claims.values()]
    verdicts = [by_metric[metric] for metric in claims]
    if by_weights and any(
        (empty := finding.check("empty_by_arm")) and not empty.passed for finding in findings
    ):
        return "It ignores that a metric is empty more often in one arm."
    if by_weights and any(claim.is_blocked or bounded_doubts(claim.found) for claim in claims.values()):
        return "It ignores the doubts about the data."
    if by_weights and any(dilution(claim) for claim in claims.values()):
        return "It ignores that users who were in two arms hide a part of the effect."
    if by_weights and any(finding.direct_estimator == "cluster_adjusted" for finding in findings):
        return "It does not allow for how the clusters differed before the experiment."
    if by_weights:
        return (
            "It ignores that users had unequal chances of treatment, so that the arms hold different users."
        )
    if any(map(interferes, verdicts)) or any(missed_by_the_graph(found, None) for found in findings):
        return "It leaves out what friends do."
    if any(verdict.interference_p is None for verdict in verdicts):
        return "It assumes that friends do not matter, which could not be tested."
    if any(claim.if_additive and why_unseen(claim.found) for claim in claims.values()):
        return "It assumes that friends do not matter, even where all of them are treated."
    return "It assumes that friends do not matter, which makes it more precise."


def _calls_for_care(found: MetricFindings, name: CheckName) -> bool:
    own = found.check(name)
    return own is not None and not own.passed and own.severity == "caution"


def _cautions(
    action: Action,
    claims: Mapping[Metric, Claim],
    verdicts: Mapping[Metric, Verdict],
    rates: ErrorRates,
    look: Look | None,
) -> Iterator[str]:
    leaning = [metric for metric, claim in claims.items() if slack(metric, claim, rates.tonight).upper < 0]
    if leaning and action != "roll_back":
        yield f"There are signs of harm to {names(leaning)}, too weak to count among so many tests."
    guarded = [
        claim
        for claim in claims
        if claim.role == "guardrail" and slack(claim, claims[claim], rates.within).lower <= 0
    ]
    if diluted := [it for it in guarded if dilution(claims[it]) >= policy().loss_that_matters]:
        hidden = min(max(dilution(claims[it]) for it in diluted), 1)
        yield f"Users who were in two arms may hide {hidden:.0%} of any harm to {names(diluted)}."
    directly = [
        claim for claim in claims if slack(claim, direct_claim(claims[claim].found), rates.harmed).upper < 0
    ]
    if action == "ship" and (
        unexplained := [it for it in directly if claims[it].assumption == "not_harmful"]
    ):
        if claims[unexplained[0]].found.nouns:
            yield (
                f"The plain test shows harm to {names(unexplained)}, and nothing is shown to make up for it."
            )
        else:
            yield f"A user's own arm harms {names(unexplained)}, and friends are not shown to make up for it."
    if unhit := [metric for metric, claim in claims.items() if no_events_claim(metric, claim.found)]:
        yield f"No user had an event of {names(unhit, 'or')}."
    if partial := [
        claim for claim in claims if AgainstThePhases(claim, claims[claim], rates.harmed).uncounted
    ]:
        yield f"The figure for {names(partial)} is for some of the days, which its verdict names."
    for check_name, words in WARNINGS.items():
        if warned := [it for it, claim in claims.items() if _calls_for_care(claim.found, check_name)]:
            yield words.format(names(warned))
    doubtful = [metric for metric in claims if verdicts[metric].trust != "yes"]
    if doubtful and action in DECISIVE:
        yield f"Read the cautions on {names(doubtful)} first."
    if look is None and action != "keep_running":
        yield "This holds for one look. Reading it every night needs a planned end date."
    if look and look.night > look.nights:
        yield f"The experiment ended on night {look.nights}, and no later event or exposure counts."
        dated = {metric.name for metric in verdicts if metric.events}
        if undated := [metric for metric in claims if not set(metric.parts) <= dated]:
            yield f"The units table's own values of {names(undated)} must stop there too."
