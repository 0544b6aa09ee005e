"""Scores what a team would have done: its decisions under each rule, and what its history would say."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.history import PastEffect, usual_spillover
from netmotif_spark.decision.looks import Look
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Action
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.scoring import Score, Truths
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Assumption, Metric

NO_CHANGE = 1e-9  # As a lift


class DecisionLog:
    """One experiment's decisions, night by night."""

    def __init__(
        self, label: str, metrics: Sequence[Metric], confidence: float, statements: Sequence[Assumption]
    ) -> None:
        self.label = label
        self.metrics = metrics
        self.confidence = confidence
        self.statements = statements
        self.said: dict[tuple[str, str], list[Action | None]] = defaultdict(list)  # By rule and variant
        self.dropped: list[Score] = []  # On the last night

    def add_night(self, findings: Findings, look: Look | None) -> None:
        """Decides again under each rule, from the same estimates."""
        metrics = self.metrics
        confidence = self.confidence
        variants = [str(decision.variant) for decision in findings.decisions]
        self.dropped = []
        own = {None, *(metric.name for metric in metrics)}
        findings = Findings(record for record in findings if record.metric in own)
        as_stated = conclude(findings, metrics, variants, confidence, look)
        self._note("corrected" if look else "stated", as_stated, metrics)
        for decision in as_stated.decisions:
            self.said["naive", str(decision.variant)].append(decision.naive_decision)
            self.said["if assumed", str(decision.variant)].append(decision.decision_if_assumed)
        if look:
            self._note("uncorrected", conclude(findings, metrics, variants, confidence, None), ())
        for statement in self.statements:
            stating = [
                metric if metric.role == "neither" else metric.model_copy(update={"spillover": statement})
                for metric in metrics
            ]
            self._note(statement, conclude(findings, stating, variants, confidence, look), stating)

    def _note(self, rule: str, concluded: Findings, metrics: Sequence[Metric]) -> None:
        for decision in concluded.decisions:
            self.said[rule, str(decision.variant)].append(decision.decision)
        stated = {metric.name: metric.spillover for metric in metrics if metric.spillover != "any"}
        self.dropped += [
            Score(
                metric=it.metric,
                variant=it.variant,
                estimator=f"{rule} statement",
                estimand=f"dropped in {self.label}",
                flagged=it.spillover == "any",
            )
            for it in concluded.verdicts
            if it.metric in stated
        ]

    def scores(self, truths: Truths) -> Iterator[Score]:
        """After the last night: what each rule would have led a team to do."""
        yield from self.dropped
        for rule in dict.fromkeys(rule for rule, _ in self.said):
            by_variant = {variant: said for (own, variant), said in self.said.items() if own == rule}
            ever = {action for said in by_variant.values() for action in said}
            yield self._rate(
                rule, "(all)", "ship or roll_back on any night", bool(ever & {"ship", "roll_back"})
            )
            yield self._rate(
                rule, "(all)", "ship on the last night", any(it[-1] == "ship" for it in by_variant.values())
            )
            for variant, said in by_variant.items():
                wins = is_winner(self.metrics, variant, truths)
                yield self._rate(
                    rule, variant, "ships a winner" if wins else "ships a useless launch", "ship" in said
                )

    def _rate(self, rule: str, variant: str, outcome: str, happened: bool) -> Score:
        return Score(
            metric=self.label,
            variant=variant,
            estimator=f"{rule} decision",
            estimand=outcome,
            flagged=happened,
        )


def decision_logs(scenario: Scenario, method: Method) -> list[DecisionLog]:
    """One for each of the scenario's experiments."""
    by_name = {metric.name: metric for metric in method.metrics}
    return [
        DecisionLog(label, [by_name[name] for name in names], method.confidence, scenario.statements)
        for label, names in (scenario.experiments or {"(all)": tuple(by_name)}).items()
    ]


def is_winner(metrics: Sequence[Metric], variant: str, truths: Truths) -> bool:
    """Whether a launch would improve a goal, worsen none, and keep every guardrail."""
    gains = {}
    for metric in metrics:
        change, lift = (truths[metric.name, variant, estimand] for estimand in ("tau", "lift"))
        gains[metric] = metric.sign * (abs(lift) if change > 0 else -abs(lift))
    goals = [gain for metric, gain in gains.items() if metric.role == "goal"]
    is_safe = all(gain >= -metric.guardrail for metric, gain in gains.items() if metric.guardrail is not None)
    return is_safe and max(goals, default=0) > NO_CHANGE and min(goals) > -NO_CHANGE


def past_effects(findings: Findings, run: int) -> Iterator[Score]:
    """What the history would read of this run."""
    for verdict in findings.verdicts:
        past = PastEffect.of(f"{run:06}", findings.about(verdict.metric, verdict.variant))
        if past:
            yield Score(
                metric=verdict.metric,
                variant=verdict.variant,
                estimator="history",
                estimand="ratio",
                past=past,
            )


def with_histories(scores: list[Score], scenario: Scenario) -> list[Score]:
    """Each `history` runs become one estimate of the usual ratio, which is scored against the model's."""
    pasts: dict[tuple[str, int], list[PastEffect]] = defaultdict(list)
    for score in scores:
        if score.past and scenario.history:
            pasts[str(score.metric), int(score.past.experiment) // scenario.history].append(score.past)
    scored = [score for score in scores if not score.past]
    for (metric, _), effects in pasts.items():
        usual = usual_spillover(metric, effects)
        model = scenario.metrics.get(metric)
        scored.append(
            Score(
                metric="(all)",
                variant="(all)",
                estimator="history",
                estimand="ratio",
                estimate=usual.ratio,
                ci_lower=usual.ci_lower,
                ci_upper=usual.ci_upper,
                truth=model.ratio if model and model.model == "sized" else None,
                definite=usual.ratio is not None,
            )
        )
    return scored
