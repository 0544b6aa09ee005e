"""The `inputs` stage: reads one experiment's tables, and gathers what they show of its health."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

from netmotif_spark.engine.job import Job
from netmotif_spark.health.account import findings_on_events, findings_on_users
from netmotif_spark.health.event_tables import account_for_rows, table_findings
from netmotif_spark.health.over_time import findings_over_time
from netmotif_spark.inputs.columns import SectionName, UnitsAsked
from netmotif_spark.inputs.design import Assigned, apply_design
from netmotif_spark.inputs.edge_list import EdgeList, SharedEdgeLists, open_edges
from netmotif_spark.inputs.edges import Induced, induce
from netmotif_spark.inputs.enrolment import exposed_by, unreached
from netmotif_spark.inputs.event_graph import edges_from_events
from netmotif_spark.inputs.events import TableRead, add_event_metrics
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.log_times import with_log_times_as_meant
from netmotif_spark.inputs.phases import ramp_of
from netmotif_spark.inputs.units import Population, read_units
from netmotif_spark.inputs.user_column import refuse_row_numbers_as_users
from netmotif_spark.results.records import Finding
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.spec.experiment import Spec

LEFT_OUT = ("units_never_exposed", "units_exposed_later", "exposures_before_start")


@dataclass(frozen=True)
class UsersRead:
    population: Population
    assigned: Assigned
    tables: list[TableRead]
    findings: list[Finding]


class Given(NamedTuple):
    """What a caller has at hand, beside the spec."""

    edges: Any = None  # A frame, in place of the spec's
    units: Any = None  # Likewise
    edge_lists: SharedEdgeLists | None = None  # Those that tonight's other experiments have read
    night: NightArms | None = None  # The arms in those experiments


def open_units(job: Job, spec: Spec, given: Any, section: SectionName = "units") -> Table:
    """Opens the table of one of the spec's sections. `given` is a frame, in place of its path."""
    asked = UnitsAsked.of(spec, section)
    table = open_table(job.root.spark, asked.source, asked.columns, given)
    refuse_row_numbers_as_users(table, asked.source.id, section)
    return table


def open_graph(job: Job, spec: Spec, given: Any, shared: SharedEdgeLists | None) -> EdgeList:
    """Opens the edge list: from the events, from a list that the night shares, or from this spec's own."""
    if spec.edges.events and spec.start:
        return edges_from_events(
            job, spec.edges, spec.events[spec.edges.events], spec.start, bool(spec.audience)
        )
    if shared:
        return shared.open(job.root, spec.edges)
    return open_edges(job.root.spark, spec.edges, given)


def read_users(job: Job, spec: Spec, as_of: date, listed: Table) -> UsersRead:
    """Each user's arm and values, as they stood on that night or at the end."""
    scratch = job.scratch
    ledger = job.ledger
    last_day = spec.last_day(as_of)
    listed = with_log_times_as_meant(listed, spec)
    exposed = exposed_by(listed, spec.units, last_day, ledger, spec.start, spec.design.closes_at(last_day))
    population = read_units(exposed, spec, scratch, ledger, ramp_of(spec, last_day))
    if any(ledger.counts.get(name) for name in LEFT_OUT):
        population = replace(population, unreached=unreached(listed, exposed, population.id_name, scratch))
    population, tables = add_event_metrics(job, population, spec, last_day, with_periods=True)
    findings: list[Finding] = []
    for read in tables:
        with blaming(read.events.source):
            account_for_rows(read, ledger)
            findings += table_findings(read, spec, ledger)
    assigned = apply_design(population, spec, scratch)
    findings += findings_on_users(spec, population, assigned, ledger)
    for read in tables:
        with blaming(read.events.source):
            findings += findings_on_events(read, spec, assigned, ledger)
    findings += findings_over_time(spec, [read.periods for read in tables if read.periods])
    return UsersRead(population, assigned, tables, findings)


def graph_among(job: Job, spec: Spec, edges: EdgeList, population: Population) -> Induced:
    """The edges between units, and a count of those that lead outside."""
    graph = induce(
        edges,
        population.frame,
        population.layout.units,
        job.scratch,
        job.ledger,
        ignore_case=population.ignores_case,
        plain_ids=population.plain_ids,
        start=spec.start,
        unreached=population.unreached.ids if population.unreached else None,
    )
    outside = graph.outside
    job.ledger.counts["boundary_edges"] = outside.total if outside else 0
    if outside and population.unreached and spec.design.enrolled is None:
        note = (
            "friendship(s) are with users who are listed and were not exposed, so a launch is taken not to "
            "reach them. If those users were only not enrolled, set `design.enrolled`"
        )
        job.ledger.record("unreached_edges", outside.total - outside.reachable, note)
    return graph
