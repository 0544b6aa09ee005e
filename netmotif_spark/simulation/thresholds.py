"""Scores the same simulated runs with each of the policy's thresholds halved, and doubled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look
from netmotif_spark.policy import BEFORE_THE_VERDICT, applied, policy
from netmotif_spark.results.findings import Findings, MetricFindings
from netmotif_spark.results.records import Action, Verdict
from netmotif_spark.simulation.decision_scores import is_winner
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.scoring import Score, Truths, is_false
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

FACTORS = {"halved": 0.5, "doubled": 2.0}


class Said(NamedTuple):
    """What a team would read, if this metric were its experiment's only one."""

    metric: Metric
    verdict: Verdict
    action: Action


def threshold_scores(
    scenario: Scenario,
    method: Method,
    findings: Findings,
    analyse_again: Callable[[], Findings],
    look: Look | None,
    truths: Truths,
) -> Iterator[Score]:
    """Scores the varied thresholds under each of the scenario's statements.

    `analyse_again` must redo the very same run.
    """
    metrics = list(method.metrics)
    for statement in scenario.statements:
        metrics += [
            metric.model_copy(update={"spillover": statement})
            for metric in method.metrics
            if metric.role != "neither"
        ]
    estimated = _by_metric(findings)
    standard = _said(estimated, metrics, method.confidence, look)
    yield from _scores("standard", standard, standard, truths)
    for name in scenario.thresholds:
        for label, factor in FACTORS.items():
            with applied(replace(policy(), **{name: getattr(policy(), name) * factor})):
                own = _by_metric(analyse_again()) if name in BEFORE_THE_VERDICT else estimated
                varied = _said(own, metrics, method.confidence, look)
            yield from _scores(f"{name} {label}", varied, standard, truths)


def _by_metric(findings: Findings) -> dict[str | None, MetricFindings]:
    """For the first variant."""
    return {verdict.metric: findings.about(verdict.metric, "1") for verdict in findings.verdicts}


def _said(
    found: dict[str | None, MetricFindings], metrics: Sequence[Metric], confidence: float, look: Look | None
) -> list[Said]:
    said = []
    for metric in metrics:
        concluded = conclude(found[metric.name], [metric], ["1"], confidence, look)
        said.append(Said(metric, concluded.verdicts[0], concluded.decisions[0].decision))
    return said


def _scores(label: str, varied: list[Said], standard: list[Said], truths: Truths) -> Iterator[Score]:
    for (metric, verdict, action), usual in zip(varied, standard, strict=True):
        is_wrong = is_false(verdict, truths[metric.name, "1", "tau"])
        shipped = "ships a winner" if is_winner([metric], "1", truths) else "ships a useless launch"
        outcomes = {
            "false verdict": is_wrong,
            "false and trusted": is_wrong and verdict.trust == "yes",
            shipped: action == "ship",
            "changed": (verdict, action) != (usual.verdict, usual.action),
        }
        for outcome, happened in outcomes.items():
            yield Score(
                metric=f"stating {metric.spillover}",
                variant="1",
                estimator=f"policy: {label}",
                estimand=outcome,
                flagged=happened,
            )
