"""Estimates, and then decides. The pipeline and the simulation study both run exactly this."""

from collections.abc import Iterable
from contextlib import nullcontext

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.estimators.estimation import FurtherChecks, estimate_effects
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Finding
from netmotif_spark.spec.method import Method


def analyze_blocks(
    blocks: Blocks[Egos],
    method: Method,
    layout: Layout,
    design: Randomization,
    input_checks: Iterable[Finding] = (),
    look: Look | None = None,
    stage: Stage = nullcontext,
    pairs: PairData | None = None,
    further: FurtherChecks | None = None,
) -> Findings:
    """`input_checks` were made while the inputs were read, and bear on the verdicts too."""
    found = Findings(
        [*input_checks, *estimate_effects(blocks, method, layout, design, stage, pairs, further)]
    )
    return Findings([*found, *conclude(found, method.metrics, layout.arms[1:], method.confidence, look)])
