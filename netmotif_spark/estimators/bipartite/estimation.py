"""From blocks of an audience to estimates, evidence and checks. It decides nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.gathering import gather
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.designs.bipartite import BipartiteBlock, BipartiteLayout
from netmotif_spark.estimators.bipartite.checks import balances_of, history_p_values, unit_checks
from netmotif_spark.estimators.bipartite.errors import (
    MeasureEquations,
    MeasureFits,
    MeasureTerms,
    UnitsOfMeasure,
    VariantErrors,
)
from netmotif_spark.estimators.bipartite.measures import Measure, measures_of
from netmotif_spark.estimators.bipartite.member_sums import MeasureTotals, measure_totals, residual_terms
from netmotif_spark.estimators.bipartite.rows import RowMaker
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns, RandUnitTotals
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference import checks
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.intervals import TAU, with_adjusted_p_values
from netmotif_spark.results.evidence import NoEvents, Nouns
from netmotif_spark.results.findings import Findings, for_metric, for_variant
from netmotif_spark.results.records import Finding
from netmotif_spark.spec.method import Method

COLUMNS_AT_ONCE = 256  # Of sums by randomization unit, which bounds what a block sends
ByMeasure = Callable[[RandUnitTotals], Iterator[UnitsOfMeasure]]


@dataclass(frozen=True)
class BlockCounts(Record):
    rand_units_met: Added  # []: once in each block that meets them
    rand_units_by_arm: Added  # [arm]
    units: Added  # []

    @property
    def bytes_per_column(self) -> float:
        """What all the blocks send, for each column of sums."""
        return 8.0 * float(self.rand_units_met)


@dataclass(frozen=True)
class EquationsByMeasure(Record):
    measures: list[MeasureEquations]


@dataclass(frozen=True)
class TermsByMeasure(Record):
    measures: list[MeasureTerms]


def estimate_bipartite(
    blocks: Blocks[BipartiteBlock],
    method: Method,
    layout: BipartiteLayout,
    nouns: Nouns,
    stage: Stage = nullcontext,
) -> Findings:
    """Estimates each variant's effect on the audience, beside the plain test on the units' own totals."""
    with stage("estimates"):
        measures = measures_of(blocks, method, layout)
        counts = blocks.reduce(partial(_counts, layout))
        usable = [measure for measure in measures if measure.outcome.status == "ok"]
        totals = blocks.reduce(partial(measure_totals, usable, layout)).measures
        found: list[Finding] = [nouns]
        balances = balances_of(blocks, layout, counts.bytes_per_column * (2 + len(layout.amounts)))
        found += unit_checks(balances, method, layout, nouns)
    with stage("variance"):
        solved = iter(list(_solved(blocks, usable, totals, method, layout, counts)))
    fits = [next(solved) if measure.outcome.status == "ok" else None for measure in measures]
    for arm in range(1, len(layout.shares)):
        makers = [
            RowMaker(it, layout, fit and VariantErrors(*fit, arm, method.confidence, it.outcome.magnitude))
            for it, fit in zip(measures, fits, strict=True)
        ]
        treated = float(counts.rand_units_by_arm[arm])
        p_values = _placebo_p_values(makers, method) | history_p_values(balances, layout, arm)
        own = [*balance_findings(p_values, method, layout.variants), *_of_variant(makers, method, treated)]
        found += for_variant(layout.members.arms[arm], own)
    return with_adjusted_p_values(found)


def _counts(layout: BipartiteLayout, block: BipartiteBlock) -> BlockCounts:
    by_arm = np.bincount(block.enrolled.rand_units.arm, minlength=len(layout.shares))
    return BlockCounts(np.array(len(block.rand_units.key)), by_arm, block.enrolled.units.sum())


def _solved(
    blocks: Blocks[BipartiteBlock],
    measures: Sequence[Measure],
    totals: Sequence[MeasureTotals],
    method: Method,
    layout: BipartiteLayout,
    counts: BlockCounts,
) -> Iterator[tuple[MeasureFits, MeasureTerms]]:
    """For each measure in turn. Some at a time are gathered by randomization unit, and then visited twice."""
    widest = 9 + layout.variants
    step = max(COLUMNS_AT_ONCE // widest, 1)
    to_everyone = method.launch == "everyone"
    for first in range(0, len(measures), step):
        some = measures[first : first + step]
        own = totals[first : first + step]
        gathered = gather(
            blocks, partial(residual_terms, some, own, layout), counts.bytes_per_column * widest * len(some)
        )
        rand_units = gathered.checkpoint(f"units-{first}", RandUnitTotals.of)
        read = partial(_by_measure, [of_members.earlier / counts.units for of_members in own], layout)
        equations = rand_units.reduce(partial(_equations, read)).measures
        fits = [MeasureFits.of(*sums, to_everyone) for sums in zip(own, equations, strict=True)]
        yield from zip(fits, rand_units.reduce(partial(_terms, read, fits)).measures, strict=True)


def _by_measure(
    usual_earlier: list[np.ndarray], layout: BipartiteLayout, totals: RandUnitTotals
) -> Iterator[UnitsOfMeasure]:
    for usual, sums in zip(usual_earlier, totals.sums, strict=True):
        yield UnitsOfMeasure(totals.enrolled, RandUnitColumns.of(sums, len(usual)), usual, layout)


def _equations(read: ByMeasure, totals: RandUnitTotals) -> EquationsByMeasure:
    return EquationsByMeasure(list(map(MeasureEquations.of, read(totals), totals.shared)))


def _terms(read: ByMeasure, fits: Sequence[MeasureFits], totals: RandUnitTotals) -> TermsByMeasure:
    return TermsByMeasure(list(map(MeasureTerms.of, fits, read(totals))))


def _placebo_p_values(makers: list[RowMaker], method: Method) -> dict[BaselineColumn, float]:
    """The effect of a launch on each of the audience's columns that are adjusted for, which must be none."""
    p_values = {}
    for maker in makers:
        name = maker.measure.outcome.name
        if maker.measure.is_placebo and maker.errors and maker.launch_status == "ok":
            p_value = maker.errors.launch().linear(TAU).p_value
            if p_value is not None:
                p_values[BaselineColumn("covariate" if name in method.covariates else "pre", name)] = p_value
    return p_values


def _of_variant(makers: list[RowMaker], method: Method, treated_rand_units: float) -> Iterator[Finding]:
    metrics = {metric.name: metric for metric in method.metrics}
    for maker in (maker for maker in makers if not maker.measure.is_placebo):
        outcome = maker.measure.outcome
        found: list[Finding] = [*maker.estimates()]
        if not maker.measure.segment:
            metric = metrics[outcome.name]
            found += [*maker.evidence(), *checks.winsorize(outcome), *checks.leaked_metric(outcome)]
            if metric.events and outcome.is_zero and not metric.denominator:
                found.append(NoEvents(treated=treated_rand_units))
        yield from for_metric(outcome.name, found)
