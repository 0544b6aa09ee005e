"""The way from an estimate to its verdict, as the lines of a table."""

from typing import NamedTuple

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Allowance, Verdict
from netmotif_spark.results.wording import number

WHAT_IT_IS: dict[EstimatorName, str] = {
    "naive": "The difference between the arms",
    "ipw": "The difference between the arms, weighted by each user's chance",
    "cluster_adjusted": "The difference between the arms, allowing for how the clusters differed before",
    "debiased": "The effect of a user's own arm and of their friends'",
    "feedback": "The effect as it passes from friend to friend",
    "pairs": "The effect on events between two users",
    "hajek": "The difference between the users nearest to a launch and to none",
}
CLAIMS = {
    "about": "The verdict",
    "at_least": "The verdict, which claims the lower end only",
    "at_most": "The verdict, which claims the upper end only",
}


class DerivationLine(NamedTuple):
    words: str
    lower: str
    upper: str


def derivation(verdict: Verdict, found: MetricFindings) -> list[DerivationLine]:
    """The estimate's interval, how far each allowance moved its ends, and the verdict's."""
    estimate = found.pick(verdict.estimator)
    if estimate is None:
        return []
    words = dict(WHAT_IT_IS)
    if nouns := found.nouns:
        words["debiased"] = f"The effect on {nouns.members} of the {nouns.units} that they are tied to"
        words["naive"] = f"The plain test on the totals of the {nouns.units}"
        words["ipw"] = f"{words['naive']}, weighted by their chances"
    start = f"{words.get(estimate.estimator, 'The estimate')}: {number(estimate.estimate)}"
    return [
        DerivationLine(start, number(estimate.ci_lower), number(estimate.ci_upper)),
        *map(_line_of, found.allowances),
        DerivationLine(CLAIMS[verdict.claim], number(verdict.ci_lower), number(verdict.ci_upper)),
    ]


def _line_of(step: Allowance) -> DerivationLine:
    return DerivationLine(
        step.detail, _move(-step.below, step.alone_below), _move(step.above, step.alone_above)
    )


def _move(change: float, alone: float) -> str:
    if change:
        return f"{'+' if change > 0 else ''}{number(change)}"
    return "covered by another" if alone else "no change"
