"""From blocks of an audience to estimates, evidence and checks. It decides nothing."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.audience import AudienceBlock, AudienceLayout
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks, unchanged
from netmotif_spark.estimators.audience.checks import balances_of, history_p_values, unit_checks
from netmotif_spark.estimators.audience.errors import MeasureEquations, MeasureFits, TermSums, VariantErrors
from netmotif_spark.estimators.audience.launch import LaunchFit
from netmotif_spark.estimators.audience.lot_sums import LotColumns, LotTotals, by_lot
from netmotif_spark.estimators.audience.measures import Measure, measures_of
from netmotif_spark.estimators.audience.member_sums import MeasureTotals, measure_totals, send_residuals
from netmotif_spark.estimators.audience.plain import PlainFit
from netmotif_spark.estimators.audience.rows import RowMaker
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference import checks
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.intervals import TAU, with_adjusted_p_values
from netmotif_spark.results.evidence import NoEvents, Nouns
from netmotif_spark.results.findings import Findings, for_metric, for_variant
from netmotif_spark.results.records import Estimate, Finding
from netmotif_spark.spec.method import Method

COLUMNS_AT_ONCE = 256  # Of sums by lot, which bounds what a block sends


@dataclass(frozen=True)
class BlockCounts(Record):
    lots_met: Added  # []: once in each block that meets them
    lots_by_arm: Added  # [arm]


@dataclass(frozen=True)
class EquationsByMeasure(Record):
    measures: list[MeasureEquations]


@dataclass(frozen=True)
class TermsByMeasure(Record):
    measures: list[TermSums]


def estimate_for_audience(
    blocks: Blocks[AudienceBlock],
    method: Method,
    layout: AudienceLayout,
    nouns: Nouns,
    stage: Stage = nullcontext,
) -> Findings:
    """Each variant against the control."""
    with stage("estimates"):
        measures = measures_of(blocks, method, layout)
        counts = blocks.reduce(partial(_counts, layout))
        usable = [it for it in measures if it.outcome.status == "ok"]
        totals = blocks.reduce(partial(measure_totals, usable, layout)).measures
        bytes_per_column = 8.0 * float(counts.lots_met)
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
        treated = float(counts.lots_by_arm[arm])
        p_values = _placebo_p_values(makers, method) | history_p_values(balances, layout, arm)
        own = [*balance_findings(p_values, method, layout.variants), *_of_variant(makers, method, treated)]
        found += for_variant(layout.members.arms[arm], own)
    estimates = with_adjusted_p_values(Findings(found).estimates)
    return Findings([*estimates, *(it for it in found if not isinstance(it, Estimate))])


def _counts(layout: AudienceLayout, block: AudienceBlock) -> BlockCounts:
    by_arm = np.bincount(block.roster.lots.arm, minlength=len(layout.shares))
    return BlockCounts(np.array(len(block.lots.key)), by_arm)


def _solved(
    blocks: Blocks[AudienceBlock],
    measures: Sequence[Measure],
    totals: Sequence[MeasureTotals],
    method: Method,
    layout: AudienceLayout,
    bytes_per_column: float,
) -> Iterator[tuple[MeasureFits, TermSums]]:
    """For each measure in turn. Some at a time are added up by lot, and the lots are then visited twice."""
    widest = 7 + layout.variants
    step = max(COLUMNS_AT_ONCE // widest, 1)
    to_everyone = method.launch == "everyone"
    for first in range(0, len(measures), step):
        some = measures[first : first + step]
        own = totals[first : first + step]
        send = partial(send_residuals, some, own, layout)
        lots = by_lot(blocks, send, bytes_per_column * widest * len(some)).checkpoint(
            f"lots-{first}", unchanged
        )
        fits = [
            MeasureFits(
                LaunchFit(of_members, equations.launch, to_everyone),
                PlainFit(of_members, equations.plain, False, to_everyone),
                PlainFit(of_members, equations.plain, True, to_everyone),
                equations.shared,
            )
            for of_members, equations in zip(
                own, lots.reduce(partial(_equations, some, layout)).measures, strict=True
            )
        ]
        yield from zip(fits, lots.reduce(partial(_terms, fits, layout)).measures, strict=True)


def _equations(measures: Sequence[Measure], layout: AudienceLayout, lots: LotTotals) -> EquationsByMeasure:
    return EquationsByMeasure(
        [
            MeasureEquations.of(lots.roster, LotColumns.of(sums, len(measure.parts)), shared, layout)
            for measure, sums, shared in zip(measures, lots.sums, lots.shared.sums, strict=True)
        ]
    )


def _terms(fits: Sequence[MeasureFits], layout: AudienceLayout, lots: LotTotals) -> TermsByMeasure:
    return TermsByMeasure(
        [
            TermSums.of(own, lots.roster, LotColumns.of(sums, own.launch.parts), layout)
            for own, sums in zip(fits, lots.sums, strict=True)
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


def _of_variant(makers: list[RowMaker], method: Method, treated_lots: float) -> Iterator[Finding]:
    metrics = {metric.name: metric for metric in method.metrics}
    for maker in (it for it in makers if not it.measure.is_placebo):
        outcome = maker.measure.outcome
        found: list[Finding] = [*maker.estimates()]
        if not maker.measure.segment:
            metric = metrics[outcome.name]
            found += [*maker.evidence(), *checks.winsorize(outcome), *checks.leaked_metric(outcome)]
            if metric.events and outcome.is_zero and not metric.denominator:
                found.append(NoEvents(treated=treated_lots))
        yield from for_metric(outcome.name, found)
