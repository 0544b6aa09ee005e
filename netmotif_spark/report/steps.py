"""Why a dashboard shows another figure: the steps from the plain difference to the verdict."""

from typing import NamedTuple

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.verdict import IF_ADDITIVE
from netmotif_spark.report.reading import Answer
from netmotif_spark.results.wording import interval


class LiftStep(NamedTuple):
    label: str
    lift: str


def lift_steps(answer: Answer) -> list[LiftStep]:
    """Lists the steps from the plain difference to the launch that apply to this metric.

    Each allows for one thing more.
    """
    found = answer.found
    verdict = answer.verdict
    nouns = found.nouns
    plain = (
        f"Plain difference in the totals of the {nouns.units}"
        if nouns
        else "Plain difference between the arms"
    )
    steps = []
    if answer.is_over_phases:
        steps.append(LiftStep("Difference between the arms, phase by phase", answer.lift_by("naive")))
    elif answer.is_adjusted:
        steps.append(LiftStep(plain, answer.plain_lift))
        steps.append(
            LiftStep("After allowing for how the arms differed before (CUPED)", answer.lift_by("naive"))
        )
    else:
        steps.append(LiftStep(plain, answer.lift_by("naive")))
    steps.append(LiftStep("After allowing for unequal chances of treatment", answer.lift_by("ipw")))
    steps.append(LiftStep("After allowing for how the clusters differed", answer.lift_by("cluster_adjusted")))
    with_others = (
        f"Total effect, with what {nouns.units} take from each other"
        if nouns
        else "Total effect, with what friends do to each other"
    )
    launch = "The launches" if found.is_holdout else "A full launch"
    if verdict.spillover == "not_harmful":
        # Its figure may be the direct effect, so it has a line of its own.
        if verdict.claim == "about":
            steps.append(LiftStep(with_others, answer.lift_by(_launch_estimator(answer))))
        steps.append(LiftStep(f"{launch}, with no harm to others assumed", answer.lift))
    elif verdict.spillover == "none":
        steps.append(LiftStep(f"{launch}, as your team stated", answer.lift))
    elif verdict.assumes == "monotone":
        steps.append(LiftStep(f"{launch}, if friends only ever push one way", answer.lift))
    else:
        steps.append(LiftStep(with_others, answer.lift))
    steps.append(LiftStep(IF_ADDITIVE, interval(answer.lift_if_additive, as_percent=True)))
    return [step for step in steps if step.lift != interval(None)]


def _launch_estimator(answer: Answer) -> EstimatorName:
    return "feedback" if answer.verdict.estimator == "feedback" else "debiased"
