"""The `inputs` stage: reads one experiment's tables, and gathers what they show of its health."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.health.account import findings_on_events, findings_on_users
from netmotif_spark.health.event_tables import account_for_rows, table_findings
from netmotif_spark.health.over_time import findings_over_time
from netmotif_spark.inputs.columns import SectionName, UnitsAsked, edge_columns
from netmotif_spark.inputs.design import Assigned, apply_design
from netmotif_spark.inputs.edge_list import EdgeList, as_edge_list
from netmotif_spark.inputs.enrolment import exposed_by, unreached
from netmotif_spark.inputs.event_graph import edges_from_events
from netmotif_spark.inputs.events import EventsAsked, TableRead
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.log_times import with_log_times_as_meant
from netmotif_spark.inputs.phases import ramp_of
from netmotif_spark.inputs.shared_tables import SharedTables
from netmotif_spark.inputs.units import Population, read_units
from netmotif_spark.inputs.user_column import refuse_row_numbers_as_users
from netmotif_spark.results.records import Finding
from netmotif_spark.spec.experiment import Spec

LEFT_OUT = ("units_never_exposed", "units_exposed_later", "exposures_before_start")


@dataclass(frozen=True)
class UsersRead:
    population: Population
    assigned: Assigned
    tables: list[TableRead]
    findings: list[Finding]


class Given(NamedTuple):
    """Frames that a caller has at hand, in place of the spec's paths."""

    edges: Any = None
    units: Any = None


class Tonight(NamedTuple):
    """What an experiment has in common with the others of its night."""

    sharing: Sharing
    tables: SharedTables
    recurs: bool = False  # Whether later nights will analyse them again

    @classmethod
    def alone(cls) -> "Tonight":
        """A night of one, in which there is nothing to share or to remove."""
        sharing = Sharing()
        return cls(sharing, SharedTables(sharing, {}))


def open_units(
    job: Job, spec: Spec, given: Any, section: SectionName = "units", tonight: Tonight | None = None
) -> Table:
    """Opens the table of one of the spec's sections. `given` is a frame, in place of its path."""
    asked = UnitsAsked.of(spec, section)
    table = (tonight or Tonight.alone()).tables.open(job, asked.source, asked.columns, given)
    refuse_row_numbers_as_users(table, asked.source.id, section)
    return table


def open_graph(job: Job, spec: Spec, given: Any, tonight: Tonight) -> EdgeList:
    """Opens the edge list: from the events, or from its own table."""
    if spec.edges.events and spec.start:
        return edges_from_events(
            job, spec.edges, spec.events[spec.edges.events], spec.start, bool(spec.audience)
        )
    return as_edge_list(tonight.tables.open(job, spec.edges, edge_columns(spec.edges), given), spec.edges)


def enrol_users(job: Job, spec: Spec, as_of: date, listed: Table, sharing: Sharing) -> EventsAsked:
    """Reads who was in the experiment on that night or at the end, and asks for their events."""
    scratch = job.scratch
    ledger = job.ledger
    last_day = spec.last_day(as_of)
    listed = with_log_times_as_meant(listed, spec)
    exposed = exposed_by(listed, spec.units, last_day, ledger, spec.start, spec.design.closes_at(last_day))
    population = read_units(exposed, spec, scratch, ledger, ramp_of(spec, last_day))
    if any(ledger.counts.get(name) for name in LEFT_OUT):
        population = replace(population, unreached=unreached(listed, exposed, population.id_name, scratch))
    return EventsAsked.of(job, sharing, population, spec, last_day, with_periods=True)


def read_users(spec: Spec, enrolled: EventsAsked) -> UsersRead:
    """Each user's arm and values."""
    ledger = enrolled.job.ledger
    population, tables = enrolled.read()
    findings: list[Finding] = []
    for read in tables:
        with blaming(read.events.source):
            account_for_rows(read, ledger)
            findings += table_findings(read, spec, ledger)
    assigned = apply_design(population, spec, enrolled.job.scratch)
    findings += findings_on_users(spec, population, assigned, ledger)
    for read in tables:
        with blaming(read.events.source):
            findings += findings_on_events(read, spec, assigned, ledger)
    findings += findings_over_time(spec, [read.periods for read in tables if read.periods])
    return UsersRead(population, assigned, tables, findings)
