"""How often the recommended design's verdicts were false, on the team's own values."""

from collections.abc import Iterable
from typing import NamedTuple

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.planning.planner.rehearsal import Plant, Rehearsal
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Interval


class Scored(NamedTuple):
    """Of experiments with one thing planted. Each variant of a draw is one."""

    experiments: int = 0
    shipped: int = 0
    rolled_back: int = 0
    verdicts: int = 0
    false_verdicts: int = 0

    @classmethod
    def total(cls, tallies: Iterable["Scored"]) -> "Scored":
        """Added up."""
        return cls(*map(sum, zip(*tallies, strict=True)))


def score_draw(rehearsal: Rehearsal, blocks: Blocks[Egos], number: int) -> tuple[Scored, Scored]:
    """Scores one draw of the arms, with nothing planted and with the lift."""
    findings = rehearsal.draw(blocks, ("nothing", "winner"), number)
    return _scored(rehearsal, findings, "nothing"), _scored(rehearsal, findings, "winner")


def _scored(rehearsal: Rehearsal, findings: Findings, plant: Plant) -> Scored:
    contrast = rehearsal.contrast
    metrics = [metric.as_metric(plant) for metric in rehearsal.metrics]
    concluded = conclude(findings, metrics, contrast.layout.arms[1:], contrast.method.confidence, None)
    truths = {metric.name(plant): metric.lift * (plant == "winner") for metric in rehearsal.metrics}
    false_verdicts = 0
    for verdict in concluded.verdicts:
        # A bound on the effect is one on the lift the other way round, if the metric is negative.
        control = findings.about(verdict.metric, verdict.variant).pick("naive", "mu0")
        is_negative = control is not None and control.interval.estimate < 0
        sign = -1 if is_negative else 1
        lift = Interval.of(verdict.lift, verdict.lift_lower, verdict.lift_upper)
        claimed = asserted(verdict.claim, lift.times(sign) if lift else None)
        false_verdicts += not claimed.holds(sign * truths[str(verdict.metric)])
    actions = [decision.decision for decision in concluded.decisions]
    return Scored(
        len(actions),
        actions.count("ship"),
        actions.count("roll_back"),
        len(concluded.verdicts),
        false_verdicts,
    )
