"""The rows of `periods`, and the evidence on a trend, from what reading the events gave."""

from collections.abc import Iterator, Sequence

from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inference.trend import OverTime
from netmotif_spark.inputs.propensities import whole_arms_status
from netmotif_spark.metrics.periods import PeriodPlan, event_parts, period_status
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Finding, PeriodEstimate
from netmotif_spark.spec.experiment import Spec


def findings_over_time(spec: Spec, tables: Sequence[tuple[PeriodPlan, SumsBySeries]]) -> Iterator[Finding]:
    """A metric of events that has no periods gets one row, which says why."""
    variants = spec.units.arms[1:]
    covered = set()
    for plan, sums in tables:
        for series, own in zip(plan.series, sums.series, strict=True):
            covered.add(series.metric.name)
            for arm, variant in enumerate(variants, 1):
                yield from OverTime(plan, series, own, arm, spec.confidence).findings(variant)
    for metric in spec.metrics:
        if event_parts(metric, spec) and metric.name not in covered:
            status = first_problem(
                whole_arms_status(spec.design), period_status(metric, spec), "no_own_totals"
            )
            yield from (
                PeriodEstimate(metric=metric.name, variant=variant, basis="date", status=status)
                for variant in variants
            )
