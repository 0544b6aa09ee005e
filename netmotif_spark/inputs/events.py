"""Metrics from event tables. Each table is read once, and aggregated per user for all of its metrics."""

import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Record, drain
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.sharing import Sharing, Ticket
from netmotif_spark.engine.shelf import blocks_in
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.event_scan import open_events
from netmotif_spark.inputs.event_totals import BucketTotals, ByPeriod, TotalsAsked, TotalsMade, make_totals
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.inputs.pooled_events import own_events, scan_key
from netmotif_spark.inputs.propensities import DRAWN_COLUMNS, whole_arms_status, with_weights
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.values import with_numbers
from netmotif_spark.metrics.aggregates import (
    EventCounts,
    EventPlan,
)
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, Calendar, Grain
from netmotif_spark.metrics.periods import PeriodPlan
from netmotif_spark.metrics.plan import DAYS_COMPARED, aggregates_of, histories_of
from netmotif_spark.metrics.scanned import RowTally
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.experiment import Spec

EARLIER_DAYS = 28  # In which `pairs` looks for earlier partners, unless the spec names a period


@dataclass(frozen=True)
class EventSummary(Record):
    counts: EventCounts
    tally: RowTally
    periods: SumsBySeries | None


@dataclass(frozen=True)
class TableRead:
    """A table, and what reading it showed."""

    events: EventTable
    counts: EventCounts
    tally: RowTally
    periods: tuple[PeriodPlan, SumsBySeries] | None = None

    @property
    def grain(self) -> Grain:
        return self.tally.volume.timing.grain


def earlier_days(spec: Spec, pre_days: int | None) -> int:
    """How far back `pairs` looks for the earlier partners of a metric with this pre-period."""
    return max(pre_days or 0, spec.edges.days or 0) or EARLIER_DAYS


@dataclass(frozen=True)
class EventsAsked:
    """An experiment's event tables, each opened and waiting for a scan that others may share."""

    job: Job
    population: Population
    tickets: list[Ticket[TotalsAsked, TotalsMade]]

    @classmethod
    def of(
        cls,
        job: Job,
        sharing: Sharing,
        population: Population,
        spec: Spec,
        last_day: date,
        others: Population | None = None,
        with_periods: bool = False,
    ) -> "EventsAsked":
        """`others` are those whom an event's `other` names, if they are not the population itself."""
        if not spec.event_metrics:
            return cls(job, population, [])
        start = spec.start or population.frame.agg(F.min(F.to_date("exposed"))).collect()[0][0]
        days = (last_day - start).days + 1
        zone = session_zone(job.root.spark, start, last_day)
        arms = len(population.layout.arms)
        tickets = []
        for name in dict.fromkeys(str(metric.events) for metric in spec.event_metrics):
            source = spec.events[name]
            metrics = [metric for metric in spec.event_metrics if metric.events == name]
            aggregates = aggregates_of(name, spec, days, population.ramp)
            if arms > 1:  # An audience has no arms to compare.
                aggregates += histories_of(name, spec)
            back = max(
                DAYS_COMPARED,
                *(earlier_days(spec, metric.pre_days) for metric in metrics if source.other),
                *(metric.pre_days or 0 for metric in metrics),
            )
            # A day more, since a date at midnight in UTC may fall on the evening before.
            plan = EventPlan(Calendar(zone, start, -back - 1, days), tuple(aggregates), arms)
            with blaming(source):
                opened = open_events(job, name, source, metrics, plan, population, others)
            periods = PeriodPlan.of(name, plan, spec, bool(spec.units.exposed_at))
            is_wanted = with_periods and periods.series and whole_arms_status(spec.design) == "ok"
            users = with_weights(population.frame, spec.design if is_wanted else Design(kind="complete"))
            exposed = F.coalesce(F.unix_micros("exposed"), F.lit(BEFORE_ALL_TIME)).alias("exposed")
            asked = TotalsAsked(
                opened,
                users.select("key", *DRAWN_COLUMNS, exposed),
                ByPeriod(periods, bool(spec.design.cluster)) if is_wanted else None,
            )
            tickets.append(sharing.ask(job, make_totals, scan_key(opened), asked))
        return cls(job, population, tickets)

    def read(self) -> tuple[Population, list[TableRead]]:
        """The population with a value for each event metric, pre-period and phase, and what each table
        showed.
        """
        population = self.population
        if not self.tickets:
            return population, []
        units = population.frame
        layout = population.layout
        reads = []
        for number, ticket in enumerate(self.tickets):
            with blaming(ticket.request.opened.source):
                totals, read = _received(self.job, ticket.request, ticket.reply())
            reads.append(read)
            width = 16 + 8 * len(read.events.plan.aggregates)
            units = units.join(
                lookup(totals.toDF("key", f"totals{number}"), layout.units, width), "key", "inner"
            )
        names = [aggregate.name for read in reads for aggregate in read.events.plan.aggregates]
        of_all_tables = F.concat(*(f"totals{number}" for number in range(len(reads))))
        units, layout = with_numbers(units, layout, names, of_all_tables)
        frame = self.job.scratch.materialize(units.select(*population.frame.columns))
        steps = {read.events.name: read.grain.step for read in reads if read.grain.step}
        return replace(population, frame=frame, layout=replace(layout, time_steps=steps)), reads


def add_event_metrics(
    job: Job, population: Population, spec: Spec, last_day: date
) -> tuple[Population, list[TableRead]]:
    """Reads an experiment's event tables for it alone."""
    with closing(Sharing()) as sharing:
        return EventsAsked.of(job, sharing, population, spec, last_day).read()


def _received(job: Job, asked: TotalsAsked, made: TotalsMade) -> tuple[DataFrame, TableRead]:
    """(key, values) for every unit, and what the table showed."""
    frame = engine_of(job.root.spark).spread(job.adopted(made.blocks))
    totals: SparkBlocks[BucketTotals] = SparkBlocks(frame, job.scratch.at(uuid.uuid4().hex), made.buckets)
    summary = totals.reduce(lambda it: EventSummary(it.totals.counts, it.tally, it.periods))
    periods = summary.periods
    by_period = asked.by_period
    if by_period and by_period.is_clustered:
        arms = asked.opened.plan.arms
        send = partial(_send_clusters, made.buckets)
        of_clusters = totals.exchange(
            send, lambda parts, _: SumsBySeries.of(drain(parts), arms), made.buckets
        )
        periods = of_clusters.reduce(unchanged)
    events = own_events(job, asked.opened, made.part)
    read = TableRead(
        events, summary.counts, summary.tally, (by_period.plan, periods) if by_period and periods else None
    )
    return frame.mapInArrow(_as_rows, "key long, values array<double>"), read


def _send_clusters(buckets: int, block: BucketTotals) -> Iterator[tuple[int, UnitTerms]]:
    assert block.of_clusters is not None
    return block.of_clusters.routed(buckets)


def _as_rows(batches: Batches) -> Batches:
    for block in blocks_in(batches):
        key = block.totals.key
        values = block.totals.values
        offsets = np.arange(len(key) + 1, dtype=np.int32) * np.int32(values.shape[1])
        yield pa.record_batch({"key": key, "values": pa.ListArray.from_arrays(offsets, values.ravel())})
