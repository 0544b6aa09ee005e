"""From estimates to decisions. A study and a plan take their blocks through the pipeline's own statistics."""

from collections.abc import Iterable, Sequence

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.estimators.estimation import estimate_effects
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
    pairs: PairData | None = None,
) -> Findings:
    """`input_checks` were made while the inputs were read, and bear on the verdicts too."""
    estimated = estimate_effects(blocks, method, layout, design, pairs=pairs)
    return decided([*input_checks, *estimated], method, layout.arms[1:], look)


def decided(found: Iterable[Finding], method: Method, variants: Sequence[str], look: Look | None) -> Findings:
    """The findings of any design, with the verdicts and decisions that follow from them."""
    findings = Findings(found)
    return Findings([*findings, *conclude(findings, method.metrics, variants, method.confidence, look)])
