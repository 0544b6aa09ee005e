"""Metrics from event tables. Each table is read once, and aggregated per user for all of its metrics."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Added, Record, drain, merge
from netmotif_spark.blocks.visiting import bucket_of, routed, routed_if_any, unchanged
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.partitions import SparkBlocks, as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import (
    flat_rows,
)
from netmotif_spark.engine.shelf import blocks_in
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from netmotif_spark.inputs.event_rows import EventTable, as_event_rows, count_undecided, read_events
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.inputs.propensities import DRAWN_COLUMNS, as_unit_terms, whole_arms_status, with_weights
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.values import with_numbers
from netmotif_spark.metrics.aggregates import (
    Enrolled,
    EventCounts,
    EventPlan,
    EventRows,
    RowsSetAside,
    UserTotals,
)
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, Calendar, Grain
from netmotif_spark.metrics.periods import PeriodPlan
from netmotif_spark.metrics.plan import DAYS_COMPARED, aggregates_of, histories_of
from netmotif_spark.metrics.volume import FATES, OF_UNIT, TIMELESS, EventVolume, Timing
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.experiment import Spec

EARLIER_DAYS = 28  # In which `pairs` looks for earlier partners, unless the spec names a period
# Buckets this small reuse their working memory. Many more would make each message too small.
QUICK_BUCKET_EVENTS = 800_000
QUICK_BUCKETS = 32


@dataclass(frozen=True)
class RowTally(Record):
    fates: Added  # [fate]
    troubled: Added  # []: rows with a fault, a time that cannot be read, or several users in one cell
    undecided: Added  # [filter]: rows for which it is null
    volume: EventVolume


@dataclass(frozen=True)
class EventSummary(Record):
    counts: EventCounts
    tally: RowTally | None  # Bucket 0 has it, unless the table has no row in these days.
    periods: SumsBySeries | None


@dataclass(frozen=True)
class BucketTotals(Record):
    totals: UserTotals
    tally: RowTally | None
    periods: SumsBySeries | None  # If each user was randomized alone
    of_clusters: UnitTerms | None  # Otherwise, for the clusters' parts to meet


@dataclass(frozen=True)
class UsersSent(Record):
    users: Enrolled
    drawn: UnitTerms


class ByPeriod(NamedTuple):
    """What is asked of a table beside each user's totals."""

    plan: PeriodPlan
    is_clustered: bool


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


def add_event_metrics(
    job: Job,
    population: Population,
    spec: Spec,
    last_day: date,
    others: Population | None = None,
    with_periods: bool = False,
) -> tuple[Population, list[TableRead]]:
    """The population with a value for each event metric, pre-period and phase.

    `others` are those whom an event's `other` names, if they are not the population itself.
    """
    units = population.frame
    layout = population.layout
    reads: list[TableRead] = []
    if not spec.event_metrics:
        return population, reads
    start = spec.start or units.agg(F.min(F.to_date("exposed"))).collect()[0][0]
    days = (last_day - start).days + 1
    zone = session_zone(job.root.spark, start, last_day)
    names = []
    for number, name in enumerate(dict.fromkeys(str(metric.events) for metric in spec.event_metrics)):
        source = spec.events[name]
        metrics = [metric for metric in spec.event_metrics if metric.events == name]
        aggregates = aggregates_of(name, spec, days, population.ramp)
        if len(layout.arms) > 1:  # An audience has no arms to compare.
            aggregates += histories_of(name, spec)
        back = max(
            DAYS_COMPARED,
            *(earlier_days(spec, metric.pre_days) for metric in metrics if source.other),
            *(metric.pre_days or 0 for metric in metrics),
        )
        # A day more, since a date at midnight in UTC may fall on the evening before.
        plan = EventPlan(Calendar(zone, start, -back - 1, days), tuple(aggregates), len(layout.arms))
        with blaming(source), flat_rows(job.root.spark):
            events = read_events(job, name, source, metrics, plan, population, others)
            periods = PeriodPlan.of(name, plan, spec, bool(spec.units.exposed_at))
            is_wanted = with_periods and periods.series and whole_arms_status(spec.design) == "ok"
            by_period = ByPeriod(periods, bool(spec.design.cluster)) if is_wanted else None
            users = with_weights(population.frame, spec.design if is_wanted else Design(kind="complete"))
            totals, read = _aggregate(job, events, users, layout.units, by_period)
        reads.append(read)
        names += [aggregate.name for aggregate in aggregates]
        totals = lookup(totals.toDF("key", f"totals{number}"), layout.units, 16 + 8 * len(aggregates))
        units = units.join(totals, "key", "inner")
    of_all_tables = F.concat(*(f"totals{number}" for number in range(len(reads))))
    units, layout = with_numbers(units, layout, names, of_all_tables)
    frame = job.scratch.materialize(units.select(*population.frame.columns))
    steps = {read.events.name: read.grain.step for read in reads if read.grain.step}
    return replace(population, frame=frame, layout=replace(layout, time_steps=steps)), reads


def _aggregate(
    job: Job, events: EventTable, units: DataFrame, count: int, by_period: ByPeriod | None
) -> tuple[DataFrame, TableRead]:
    """(key, values), for every unit. Events and users meet in buckets, where array code adds them up."""
    plan = events.plan
    workspace = job.scratch.at(uuid.uuid4().hex)
    row_bytes = 4 * (16 + 8 * len(plan.cells) + len(plan.filters))  # With the work on them
    held = events.size * row_bytes + 24 * count * len(plan.aggregates)
    held += 80 * count * by_period.plan.count if by_period else 0
    buckets = bucket_count(job.root.spark, lambda buckets: held / buckets)
    buckets *= max(min(events.size // QUICK_BUCKET_EVENTS, QUICK_BUCKETS) // buckets, 1)
    troubled = F.col("fault").isNotNull() | F.coalesce("unreadable", "several_users").isNotNull()
    rows = events.rows.select(*events.plain_columns, "fate", troubled.alias("troubled"))
    users = units.select(
        "key", *DRAWN_COLUMNS, F.coalesce(F.unix_micros("exposed"), F.lit(BEFORE_ALL_TIME)).alias("exposed")
    )
    posts = [
        post(rows, tables_in, partial(_send_events, plan, buckets), workspace),
        post(users, tables_in, partial(_send_users, buckets), workspace),
    ]
    received = deliver(posts, partial(_add_up, plan, by_period), buckets, workspace)
    totals: SparkBlocks[BucketTotals] = received.checkpoint("totals", unchanged)
    workspace.at("messages").discard()
    summary = totals.reduce(lambda it: EventSummary(it.totals.counts, it.tally, it.periods))
    periods = summary.periods
    if by_period and by_period.is_clustered:
        send = partial(_send_clusters, buckets)
        periods = totals.exchange(
            send, lambda parts, _: SumsBySeries.of(drain(parts), plan.arms), buckets
        ).reduce(unchanged)
    tally = summary.tally or RowTally(
        np.zeros(len(FATES), int),
        np.array(0),
        np.zeros(len(plan.filters), int),
        EventVolume.none(plan.calendar, len(plan.subsets)),
    )
    read = TableRead(
        events, summary.counts, tally, (by_period.plan, periods) if by_period and periods else None
    )
    return totals.frame.mapInArrow(_as_rows, "key long, values array<double>"), read


def _send_clusters(buckets: int, block: BucketTotals) -> Iterator[tuple[int, UnitTerms]]:
    assert block.of_clusters is not None
    return block.of_clusters.routed(buckets)


def _send_events(plan: EventPlan, buckets: int, batch: pa.Table) -> Iterator[tuple[int, Record]]:
    events = as_event_rows(plan, batch)
    fate = as_array(batch["fate"])
    calendar = plan.calendar
    # A row with a fault is let through whatever its time.
    in_days = (events.time >= calendar.midnights[0]) & (events.time < calendar.midnights[-1])
    timed = in_days & (fate < TIMELESS)
    subsets = [it[timed] for it in plan.in_subsets(events)]
    volume = EventVolume.of(calendar, events.time[timed], fate[timed], subsets)
    troubled = as_array(batch["troubled"]).sum()
    yield 0, RowTally(np.bincount(fate, minlength=len(FATES)), troubled, count_undecided(plan, batch), volume)
    destination = np.where(in_days & (fate == OF_UNIT), bucket_of(events.key, buckets), buckets)
    for bucket, rows in groups_of(destination, buckets + 1):
        if bucket < buckets:
            yield bucket, volume.timing  # Every bucket must know how the whole table is timed.
            yield bucket, events.take(rows)
    aside = RowsSetAside(events, fate == TIMELESS).take(
        np.flatnonzero((fate >= TIMELESS) & (events.key != 0))
    )
    yield from routed_if_any(aside, aside.rows.key, buckets)


def _send_users(buckets: int, batch: pa.Table) -> Iterator[tuple[int, UsersSent]]:
    sent = UsersSent(
        Enrolled(*(as_array(batch[name]) for name in ("key", "arm", "exposed"))), as_unit_terms(batch)
    )
    return routed(sent, sent.users.key, buckets)


def _no_events(plan: EventPlan) -> EventRows:
    nothing = np.zeros(0, np.int64)
    kinds = {"number": float, "filled": bool, "hash": np.int64}
    cells = [nothing.astype(kinds[cell.kind]) for cell in plan.cells]
    return EventRows(nothing, nothing, cells, [nothing.astype(bool)] * len(plan.filters))


def _add_up(plan: EventPlan, by_period: ByPeriod | None, messages: list[Record], bucket: int) -> BucketTotals:
    events = drain([_no_events(plan), *(message for message in messages if isinstance(message, EventRows))])
    none_aside = RowsSetAside(_no_events(plan), np.zeros(0, bool))
    aside = drain([none_aside, *(message for message in messages if isinstance(message, RowsSetAside))])
    sent = drain([message for message in messages if isinstance(message, UsersSent)])
    users = sent.users
    timing = merge(
        [
            EventVolume.none(plan.calendar, 0).timing,
            *(message for message in messages if isinstance(message, Timing)),
        ]
    )
    tallies = [message for message in messages if isinstance(message, RowTally)]
    totals = plan.totals(users, events, aside, timing.grain)
    tally = merge(tallies) if tallies else None
    if by_period is None:
        return BucketTotals(totals, tally, None, None)
    by_place = replace(events, key=pd.Index(users.key).get_indexer(events.key))
    series = by_period.plan.values(users.exposed, by_place, timing.grain)
    if by_period.is_clustered:
        return BucketTotals(totals, tally, None, sent.drawn.totalled(series))
    return BucketTotals(totals, tally, SumsBySeries(ArmSums.of(sent.drawn, series, plan.arms)), None)


def _as_rows(batches: Batches) -> Batches:
    for block in blocks_in(batches):
        key = block.totals.key
        values = block.totals.values
        offsets = np.arange(len(key) + 1, dtype=np.int32) * np.int32(values.shape[1])
        yield pa.record_batch({"key": key, "values": pa.ListArray.from_arrays(offsets, values.ravel())})
