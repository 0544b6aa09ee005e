"""A bipartite experiment, which randomizes units and measures their audience."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.estimators.bipartite.estimation import estimate_bipartite
from netmotif_spark.estimators.bipartite.measures import measures_of
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.health.bipartite import (
    findings_by_unit,
    findings_without_arms,
    graph_age,
    refuse_other_ids,
)
from netmotif_spark.health.event_tables import account_for_rows, table_findings
from netmotif_spark.health.matching import refuse_lists_in_a_cell
from netmotif_spark.health.mixed_units import mixed_in_units
from netmotif_spark.health.over_time import findings_over_time
from netmotif_spark.health.users import user_losses
from netmotif_spark.inference.checks import sample_ratio
from netmotif_spark.inputs.bipartite.blocks import NamingTable, TwoSides
from netmotif_spark.inputs.bipartite.periods import unit_periods
from netmotif_spark.inputs.bipartite.ties import read_ties
from netmotif_spark.inputs.design import Assigned, apply_design
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.event_scan import read_events
from netmotif_spark.inputs.events import EventsAsked, TableRead, earlier_days
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.files.times import holds_utc_days
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.inputs.units import Population, read_units
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import DAY, Calendar, Grain
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.records import Finding
from netmotif_spark.run.experiment import InBlocks, Measured
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.reading import Given, Tonight, open_graph, open_units
from netmotif_spark.spec.data import SideNouns
from netmotif_spark.spec.experiment import Spec

NO_MEMBER = r"(?i)^(((grand|sub) ?)?totals?|sum|average|`{3}.*):?$"


@dataclass(frozen=True)
class BipartiteExperiment:
    """No motif is counted, and no assignment is drawn again."""

    job: Job
    sides: TwoSides
    assigned: Assigned
    checks: list[Finding]
    tables: list[TableRead]

    def in_blocks(self, arms: NightArms) -> InBlocks:
        """Brings each member together with their ties and their events."""
        spec = self.sides.spec
        with self.job.progress.stage("ties"):
            blocks, layout = self.sides.blocks(
                self.job, self.assigned.frame, self.assigned.randomization, self._shares()
            )
        estimate = partial(estimate_bipartite, blocks, spec, layout, nouns_of(spec))

        def outcomes() -> dict[str, Outcome]:
            whole = measures_of(blocks, spec, layout)[: len(spec.metrics)]
            return {measure.outcome.name: measure.outcome for measure in whole}

        members = Measured(self.sides.members.frame.drop("arm"), outcomes)
        return InBlocks(blocks, estimate, self.checks, spec.replicates, members)

    def _shares(self) -> tuple[float, ...]:
        """Where the counts are fixed, they are the propensities, whatever shares were declared."""
        assigned = self.assigned
        if assigned.randomization.shares and "arm_counts" not in assigned.frame.columns:
            return assigned.randomization.shares
        counts = np.array([count for _, count in sorted(assigned.by_day.groupBy("arm").count().collect())])
        return tuple(map(float, counts / counts.sum()))


def nouns_of(spec: Spec) -> Nouns:
    """The team's own, or else plain ones."""
    assert spec.audience is not None
    return Nouns(
        members=spec.audience.noun, units=spec.units.noun or "units", is_clustered=bool(spec.design.cluster)
    )


@dataclass(frozen=True)
class BipartiteEnrolment:
    """The units with their arms, and the members."""

    spec: Spec
    last_day: date
    units: Population
    assigned: Assigned
    members: EventsAsked
    ties: Callable[[], EdgeList]
    checks: list[Finding]

    @classmethod
    def of(cls, job: Job, spec: Spec, as_of: date, given: Given, tonight: Tonight) -> "BipartiteEnrolment":
        """Reads both sides' tables."""
        assert spec.audience is not None
        last_day = spec.last_day(as_of)
        with blaming(spec.units):
            table = open_units(job, spec, given.units, tonight=tonight)
            units = read_units(table, spec, job.scratch, job.ledger)
            assigned = apply_design(units, spec, job.scratch)
            findings: list[Finding] = [*user_losses(units, assigned, job.ledger)]
        if assigned.sizes:
            noun = "clusters" if spec.design.cluster else nouns_of(spec).units
            findings.append(sample_ratio(spec.units.arms, replace(assigned.sizes, noun=noun)))
        with blaming(spec.audience):
            members = _read_members(job, spec, tonight)
            findings += mixed_in_units(members, assigned)
            asked = EventsAsked.of(job, tonight.sharing, members, spec, last_day, units)
        ties = partial(open_graph, job, spec, given.edges, tonight)
        return cls(spec, last_day, units, assigned, asked, ties, findings)

    @property
    def population(self) -> Population:
        return self.members.population

    def read(self, group: Sharing) -> BipartiteExperiment:
        """Both sides, and the units' own totals over time."""
        read = self.both_sides()
        by_period = (unit_periods(read.job, table, self.spec, self.units) for table in read.tables)
        over_time = findings_over_time(self.spec, list(filter(None, by_period)))
        return replace(read, checks=[*read.checks, *over_time])

    def both_sides(self) -> BipartiteExperiment:
        """The members with their values, and what joins them to the units."""
        job = self.members.job
        spec = self.spec
        units = self.units
        nouns = nouns_of(spec)
        findings = list(self.checks)
        members, reads = self.members.read()
        for read in reads:
            with blaming(read.events.source):
                findings += _of_a_table(read, spec, units, self.assigned, job.ledger)
        with blaming(spec.edges):
            listed = self.ties()
            ties = read_ties(job, listed, members, units, SideNouns(nouns.members, nouns.units), spec.start)
            findings += graph_age(listed, spec.start)
        tables = [NamingTable(read.events, read.grain) for read in reads if read.events.source.other]
        tables = tables or list(_for_traffic_alone(job, spec, self.last_day, members, units))
        for table in tables:
            refuse_other_ids(table.events, units, nouns)
        tables.sort(key=lambda it: (it.events.name != spec.edges.events, it.events.name))
        return BipartiteExperiment(
            job, TwoSides(spec, members, units, ties, tables), self.assigned, findings, reads
        )


def _read_members(job: Job, spec: Spec, tonight: Tonight) -> Population:
    """Their counts go under names of their own, since the units have taken the usual ones."""
    own = Ledger()
    table = open_units(job, spec, None, "audience", tonight)
    members = read_units(table, spec, job.scratch, own, section="audience")
    _refuse_rows_of_no_one(members)
    job.ledger.notes += own.notes
    job.ledger.account += [replace(line, name=f"audience:{line.name}") for line in own.account]
    job.ledger.counts |= {f"audience:{name}": count for name, count in own.counts.items()}
    job.ledger.counts["members"] = members.layout.units
    return members


def _refuse_rows_of_no_one(members: Population) -> None:
    """In a units table such a row has no arm, and is refused for that."""
    suspects = members.frame.where(matches(F.col("id"), NO_MEMBER))
    if not suspects.isEmpty() and not (odd := suspects.where(members.id_form.is_odd(F.col("id")))).isEmpty():
        raise InputError(
            f"{members.table.label}: the row with the id {some_values(odd, F.col('id'))} seems to be a "
            "total, or no data at all. Remove it, or leave it out with `audience.where`."
        )


def _of_a_table(
    read: TableRead, spec: Spec, units: Population, assigned: Assigned, ledger: Ledger
) -> Iterator[Finding]:
    account_for_rows(read, ledger)
    yield from table_findings(read, spec, ledger)
    if read.events.source.other:
        yield from findings_by_unit(read, spec, units, assigned, nouns_of(spec), ledger)
    else:
        yield from findings_without_arms(read, spec, assigned, ledger)


def _for_traffic_alone(
    job: Job, spec: Spec, last_day: date, members: Population, units: Population
) -> Iterator[NamingTable]:
    """A table that names the units and gives no metric still shows how much runs along the graph."""
    naming = sorted(name for name, source in spec.events.items() if source.other)
    if not (naming and spec.start):
        return
    name = spec.edges.events or naming[0]
    zone = session_zone(job.root.spark, spec.start, last_day)
    calendar = Calendar(zone, spec.start, -earlier_days(spec, None) - 1, (last_day - spec.start).days + 1)
    with blaming(spec.events[name]):
        events = read_events(job, name, spec.events[name], EventPlan(calendar, (), 1), members, units)
        refuse_lists_in_a_cell(events)
        grain = Grain(in_utc=DAY) if holds_utc_days(events.rows, F.col("time")) else Grain()
    yield NamingTable(events, grain)
