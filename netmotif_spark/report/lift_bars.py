"""Where a metric's lift, its interval, zero and its margin stand on a short axis of its own."""

from dataclasses import dataclass

from netmotif_spark.decision.claims import asserted
from netmotif_spark.report.reading import Answer

HALF_WIDTH = 46  # From zero, which is in the middle, in percent of the width


@dataclass(frozen=True)
class LiftBar:
    """Positions are in percent of the width."""

    point: float
    low: float
    high: float
    margin: float | None  # The worst that a guardrail allows


def lift_bar(answer: Answer) -> LiftBar | None:
    """Where to draw a verdict's lift, and its margin. None if it has no lift."""
    verdict = answer.verdict
    metric = answer.options
    lift = verdict.relative_effect
    if lift is None:
        return None
    good = metric.sign
    margin = None if metric.guardrail is None else -good * metric.guardrail
    scale = HALF_WIDTH / (max(abs(lift.lower), abs(lift.upper), abs(margin or 0)) or 1)
    _, low, high = asserted(verdict.claim, lift)

    def place(value: float) -> float:
        return round(min(max(50 + value * scale, 0), 100), 1)

    return LiftBar(place(lift.estimate), place(low), place(high), None if margin is None else place(margin))
