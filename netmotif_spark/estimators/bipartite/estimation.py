"""From blocks of an audience to estimates, evidence and checks. It decides nothing."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks, unchanged
from netmotif_spark.designs.bipartite import BipartiteBlock, BipartiteLayout
from netmotif_spark.estimators.bipartite.checks import balances_of, history_p_values, unit_checks
from netmotif_spark.estimators.bipartite.errors import MeasureEquations, MeasureFits, TermSums, VariantErrors
from netmotif_spark.estimators.bipartite.launch import LaunchFit
from netmotif_spark.estimators.bipartite.measures import Measure, measures_of
from netmotif_spark.estimators.bipartite.member_sums import MeasureTotals, measure_totals, send_residuals
from netmotif_spark.estimators.bipartite.plain import PlainFit
from netmotif_spark.estimators.bipartite.rows import RowMaker
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns, RandUnitTotals, by_rand_unit
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference import checks
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.intervals import TAU, with_adjusted_p_values
from netmotif_spark.results.evidence import NoEvents, Nouns
from netmotif_spark.results.findings import Findings, for_metric, for_variant
from netmotif_spark.results.records import Estimate, Finding
from netmotif_spark.spec.method import Method

COLUMNS_AT_ONCE = 256  # Of sums by randomization unit, which bounds what a block sends


@dataclass(frozen=True)
class BlockCounts(Record):
    rand_units_met: Added  # []: once in each block that meets them
    rand_units_by_arm: Added  # [arm]


@dataclass(frozen=True)
class EquationsByMeasure(Record):
    measures: list[MeasureEquations]


@dataclass(frozen=True)
class TermsByMeasure(Record):
    measures: list[TermSums]


def estimate_bipartite(
    blocks: Blocks[BipartiteBlock],
    method: Method,
    layout: BipartiteLayout,
    nouns: Nouns,
    stage: Stage = nullcontext,
) -> Findings:
    """Each variant against the control."""
    with stage("estimates"):
        measures = measures_of(blocks, method, layout)
        counts = blocks.reduce(partial(_counts, layout))
        usable = [it for it in measures if it.outcome.status == "ok"]
        totals = blocks.reduce(partial(measure_totals, usable, layout)).measures
        bytes_per_column = 8.0 * float(counts.rand_units_met)
        found: list[Finding] = [nouns]
        balances = balances_of(blocks, layout, bytes_per_column * (2 + len(layout.amounts)))
        found += unit_checks(balances, method, layout, nouns)
    with stage("variance"):
        solved = iter(list(_solved(blocks, usable, totals, method, layout, bytes_per_column)))
    fits = [next(solved) if it.outcome.status == "ok" else None for it in measures]
    for arm in range(1, len(layout.shares)):
        makers = [
            RowMaker(it, layout, fit and VariantErrors(*fit, arm, method.confidence, it.outcome.magnitude))
            for it, fit in zip(measures, fits, strict=True)
        ]
        treated = float(counts.rand_units_by_arm[arm])
        p_values = _placebo_p_values(makers, method) | history_p_values(balances, layout, arm)
        own = [*balance_findings(p_values, method, layout.variants), *_of_variant(makers, method, treated)]
        found += for_variant(layout.members.arms[arm], own)
    estimates = with_adjusted_p_values(Findings(found).estimates)
    return Findings([*estimates, *(it for it in found if not isinstance(it, Estimate))])


def _counts(layout: BipartiteLayout, block: BipartiteBlock) -> BlockCounts:
    by_arm = np.bincount(block.enrolled.rand_units.arm, minlength=len(layout.shares))
    return BlockCounts(np.array(len(block.rand_units.key)), by_arm)


def _solved(
    blocks: Blocks[BipartiteBlock],
    measures: Sequence[Measure],
    totals: Sequence[MeasureTotals],
    method: Method,
    layout: BipartiteLayout,
    bytes_per_column: float,
) -> Iterator[tuple[MeasureFits, TermSums]]:
    """For each measure in turn.

    Some at a time are added up by randomization unit, and the randomization units are then visited twice.
    """
    widest = 7 + layout.variants
    step = max(COLUMNS_AT_ONCE // widest, 1)
    to_everyone = method.launch == "everyone"
    for first in range(0, len(measures), step):
        some = measures[first : first + step]
        own = totals[first : first + step]
        send = partial(send_residuals, some, own, layout)
        rand_units = by_rand_unit(blocks, send, bytes_per_column * widest * len(some)).checkpoint(
            f"units-{first}", unchanged
        )
        fits = [
            MeasureFits(
                LaunchFit(of_members, equations.launch, to_everyone),
                PlainFit(of_members, equations.plain, False, to_everyone),
                PlainFit(of_members, equations.plain, True, to_everyone),
                equations.shared,
            )
            for of_members, equations in zip(
                own, rand_units.reduce(partial(_equations, some, layout)).measures, strict=True
            )
        ]
        yield from zip(fits, rand_units.reduce(partial(_terms, fits, layout)).measures, strict=True)


def _equations(
    measures: Sequence[Measure], layout: BipartiteLayout, rand_units: RandUnitTotals
) -> EquationsByMeasure:
    return EquationsByMeasure(
        [
            MeasureEquations.of(
                rand_units.enrolled, RandUnitColumns.of(sums, len(measure.parts)), shared, layout
            )
            for measure, sums, shared in zip(measures, rand_units.sums, rand_units.shared.sums, strict=True)
        ]
    )


def _terms(
    fits: Sequence[MeasureFits], layout: BipartiteLayout, rand_units: RandUnitTotals
) -> TermsByMeasure:
    return TermsByMeasure(
        [
            TermSums.of(own, rand_units.enrolled, RandUnitColumns.of(sums, own.launch.parts), layout)
            for own, sums in zip(fits, rand_units.sums, strict=True)
        ]
    )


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
    for maker in (it for it in makers if not it.measure.is_placebo):
        outcome = maker.measure.outcome
        found: list[Finding] = [*maker.estimates()]
        if not maker.measure.segment:
            metric = metrics[outcome.name]
            found += [*maker.evidence(), *checks.winsorize(outcome), *checks.leaked_metric(outcome)]
            if metric.events and outcome.is_zero and not metric.denominator:
                found.append(NoEvents(treated=treated_rand_units))
        yield from for_metric(outcome.name, found)
