"""How much of the events between two users runs along the graph."""

from collections.abc import Iterator
from datetime import date

from netmotif_spark.engine.job import Job
from netmotif_spark.health.matching import refuse_lists_in_a_cell
from netmotif_spark.inference.checks import graph_coverage
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.event_scan import read_events
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.inputs.interactions import account_for_partners
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import Calendar
from netmotif_spark.results.evidence import OffGraph
from netmotif_spark.results.records import Finding
from netmotif_spark.spec.experiment import Spec


def coverage_findings(
    job: Job, spec: Spec, as_of: date, population: Population, reads: list[TableRead], graph: Induced
) -> Iterator[Finding]:
    """Checks how many events follow the graph, in each table whose events name two users."""
    tables = {read.events.name: read.events for read in reads if read.events.source.other}
    if spec.edges.events and spec.start and spec.edges.events not in tables:  # No metric has read it.
        name = spec.edges.events
        days = (spec.last_day(as_of) - spec.start).days + 1
        zone = session_zone(job.root.spark, spec.start, spec.last_day(as_of))
        plan = EventPlan(Calendar(zone, spec.start, -1, days), (), len(spec.units.arms))
        tables[name] = read_events(job, name, spec.events[name], plan, population)
        refuse_lists_in_a_cell(tables[name])
    for name, events in tables.items():
        if (share := account_for_partners(job, events, graph)) is not None:
            yield graph_coverage(name, share)
            own = {metric.name for metric in spec.pair_metrics if metric.events == name}
            yield from (
                OffGraph(metric=metric.name, share=1 - share)
                for metric in spec.metrics
                if metric.numerator in own
            )
