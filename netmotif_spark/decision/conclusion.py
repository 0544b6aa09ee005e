"""From an analysis's estimates and checks to its verdicts and decisions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from netmotif_spark.decision.choice import choose_claim
from netmotif_spark.decision.claims import Claim, naive_claim
from netmotif_spark.decision.looks import Look, error_rate
from netmotif_spark.decision.rule import ErrorRates, decide, names, slack
from netmotif_spark.decision.verdict import interferes, invalidating, verdict_of
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Action, Decision, Finding, Verdict
from netmotif_spark.spec.metrics import Metric


def conclude(
    findings: Findings,
    metrics: Sequence[Metric],
    variants: Sequence[str],
    confidence: float,
    look: Look | None,
) -> Findings:
    rates = ErrorRates.of(error_rate(confidence, look), metrics, len(variants))
    concluded: list[Finding] = []
    for variant in variants:
        claims = {metric: choose_claim(findings.about(metric.name, variant)) for metric in metrics}
        verdicts = {metric: verdict_of(claim, rates.tonight) for metric, claim in claims.items()}
        concluded += [replace(it, metric=metric.name, variant=variant) for metric, it in verdicts.items()]
        decision = _decision(claims, verdicts, rates, look)
        if look:
            decision = replace(decision, night=look.night, nights=look.nights)
        concluded.append(replace(decision, variant=variant))
    return Findings(concluded)


def _decision(
    claims: Mapping[Metric, Claim], verdicts: Mapping[Metric, Verdict], rates: ErrorRates, look: Look | None
) -> Decision:
    judged = {metric: claim for metric, claim in claims.items() if metric.role != "neither"}
    if invalid := invalidating(
        check for claim in (judged or claims).values() for check in claim.found.checks
    ):
        return Decision(
            decision="unhealthy", reason=" ".join(["A health check invalidates this run.", *invalid])
        )
    is_over = look is not None and look.is_over
    action, reason = decide(judged, rates, is_over)
    naive_action, _ = decide({metric: naive_claim(it.found) for metric, it in judged.items()}, rates, is_over)
    sentences = [reason]
    if naive_action != action:
        sentences.append(f"The naive figures would have said {naive_action.replace('_', ' ')}.")
        sentences.append(_why_naive_differs([verdicts[metric] for metric in judged]))
    sentences += _cautions(action, judged, verdicts, rates, look)
    return Decision(decision=action, naive_decision=naive_action, reason=" ".join(sentences))


def _why_naive_differs(verdicts: list[Verdict]) -> str:
    if any(map(interferes, verdicts)):
        return "They leave out what friends do."
    if any(verdict.interference_p is None for verdict in verdicts):
        return "They assume no spillover, which could not be tested."
    return "They assume no spillover, and none was found, so the two may differ only in precision."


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
    doubtful = [metric for metric in claims if verdicts[metric].trust != "yes"]
    if doubtful and action in ("ship", "roll_back"):
        yield f"Read the cautions on {names(doubtful)} first."
    if look is None and action != "keep_running":
        yield "This holds for one look; set `start` and `end` to read it every night."
    if look and look.night > look.nights:
        yield "The planned end has passed: only the decision of that night keeps the stated error rate."
