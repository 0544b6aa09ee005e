"""Events and users meet in buckets, where array code adds them up for each experiment that a scan serves."""

import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Largest, Record, drain, merge
from netmotif_spark.blocks.visiting import bucket_of
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.partitions import Read, as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import flat_rows
from netmotif_spark.engine.shelf import Shelf, as_batch
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.event_scan import OpenedEvents, as_scanned_rows
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.pooled_events import PartOfScan, scan_for
from netmotif_spark.inputs.propensities import as_unit_terms
from netmotif_spark.metrics.aggregates import Enrolled, RowsSetAside, UserTotals
from netmotif_spark.metrics.periods import PeriodPlan
from netmotif_spark.metrics.scanned import EventReader, RowTally, ScannedRows
from netmotif_spark.metrics.volume import OF_UNIT, TIMELESS, Timing

# Buckets this small reuse their working memory. Many more would make each message too small.
QUICK_BUCKET_EVENTS = 800_000
QUICK_BUCKETS = 32


class ByPeriod(NamedTuple):
    """What is asked of a table beside each user's totals."""

    plan: PeriodPlan
    is_clustered: bool


class TotalsAsked(NamedTuple):
    opened: OpenedEvents
    users: DataFrame  # key, `DRAWN_COLUMNS`, and `exposed` in microseconds
    by_period: ByPeriod | None


class TotalsMade(NamedTuple):
    part: PartOfScan
    blocks: DataFrame  # `BucketTotals`
    buckets: int


@dataclass(frozen=True)
class UsersSent(Record):
    place: Largest  # []: their experiment's
    users: Enrolled
    drawn: UnitTerms


@dataclass(frozen=True)
class Timings(Record):
    by_place: list[Timing]


@dataclass(frozen=True)
class Tallies(Record):
    by_place: list[RowTally]


@dataclass(frozen=True)
class BucketTotals(Record):
    totals: UserTotals
    tally: RowTally
    periods: SumsBySeries | None  # If each user was randomized alone
    of_clusters: UnitTerms | None  # Otherwise, for the clusters' parts to meet


@dataclass(frozen=True)
class BucketsTotals(Record):
    by_place: list[BucketTotals]


def make_totals(job: Job, asked: Sequence[TotalsAsked]) -> list[TotalsMade]:
    """Every user's totals in each of these experiments, from one scan of the table."""
    spark = job.root.spark
    workspace = job.scratch.at(uuid.uuid4().hex)
    with flat_rows(spark):
        scan, parts = scan_for(job, [request.opened for request in asked])
        readers = [part.reader for part in parts]
        buckets = _bucket_count(spark, scan.events, asked)
        users = by_place(spark, [request.users for request in asked])
        posts = [
            post(scan.plain, tables_in, partial(_send_events, readers, buckets), workspace),
            post(users, tables_in, partial(_send_users, buckets), workspace),
        ]
        no_rows = as_scanned_rows(to_arrow_schema(scan.plain.schema).empty_table())
        add_up = partial(_add_up, readers, [request.by_period for request in asked], no_rows)
        received = deliver(posts, add_up, buckets, workspace)
        store = partial(_store, received.read, workspace.shelf("totals"))
        stored = in_python(received.frame, store, "data binary, place int, troubled long")
        blocks = workspace.materialize_by_place(stored, len(asked))
    workspace.at("messages").discard()
    if len(asked) > 1 and by_place(spark, blocks).agg(F.sum("troubled")).collect()[0][0]:
        # One's filter may have found a fault that the others would not, so a refusal splits them up.
        report_faults(scan.events.rows, scan.events.table.label)
    return [TotalsMade(part, own.select("data"), buckets) for part, own in zip(parts, blocks, strict=True)]


def _bucket_count(spark: SparkSession, scanned: EventTable, asked: Sequence[TotalsAsked]) -> int:
    plan = scanned.plan
    held = scanned.size * 4 * (16 + 8 * len(plan.cells) + len(plan.filters))  # With the work on them
    for opened, _, by_period in asked:
        user_bytes = 24 * len(opened.plan.aggregates) + (80 * by_period.plan.count if by_period else 0)
        held += opened.user.population.layout.units * (40 + user_bytes)
    buckets = bucket_count(spark, lambda buckets: held / buckets)
    return buckets * max(min(scanned.size // QUICK_BUCKET_EVENTS, QUICK_BUCKETS) // buckets, 1)


def _send_events(readers: list[EventReader], buckets: int, batch: pa.Table) -> Iterator[tuple[int, Record]]:
    """A row of no experiment's user is only counted, which needs no bucket unless it may repeat another."""
    rows = as_scanned_rows(batch)
    route = rows.key if rows.event is None else np.where(rows.key != 0, rows.key, rows.event)
    timings = [reader.timing(rows) for reader in readers]
    destination = np.where(route != 0, bucket_of(route, buckets), buckets)
    for bucket, going in groups_of(destination, buckets + 1):
        if bucket < buckets:
            yield bucket, Timings(timings)  # Every bucket must know how the whole table is timed.
            yield bucket, rows.take(going)
    staying = rows.take(going)
    tallies = []
    for reader, timing in zip(readers, timings, strict=True):
        taken = staying.where(reader.takes(staying))
        tallies.append(reader.tally(taken, taken.fate, timing))
    yield 0, Tallies(tallies)


def _send_users(buckets: int, batch: pa.Table) -> Iterator[tuple[int, UsersSent]]:
    users = Enrolled(*(as_array(batch[name]) for name in ("key", "arm", "exposed")))
    drawn = as_unit_terms(batch)
    places = as_array(batch["place"])
    for place in np.unique(places):
        own = np.flatnonzero(places == place)
        for bucket, going in groups_of(bucket_of(users.key[own], buckets), buckets):
            yield bucket, UsersSent(np.array(place), users.take(own[going]), drawn.take(own[going]))


def _add_up(
    readers: list[EventReader],
    by_period: list[ByPeriod | None],
    no_rows: ScannedRows,
    messages: list[Record],
    bucket: int,
) -> BucketsTotals:
    rows = drain([replace(no_rows), *(it for it in messages if isinstance(it, ScannedRows))])
    timings = [it for it in messages if isinstance(it, Timings)]
    tallies = [it for it in messages if isinstance(it, Tallies)]
    sent: dict[int, list[UsersSent]] = defaultdict(list)
    for message in messages:
        if isinstance(message, UsersSent):
            sent[int(message.place)].append(message)
    row_user, keys = pd.factorize(rows.key)
    totals = []
    for place, reader in enumerate(readers):
        users = drain(sent.pop(place))
        user = pd.Index(users.users.key).get_indexer(keys)[row_user]
        timing = merge([reader.timing(no_rows), *(it.by_place[place] for it in timings)])
        made = _totals(reader, by_period[place], users, rows, user, timing)
        totals.append(replace(made, tally=merge([made.tally, *(it.by_place[place] for it in tallies)])))
    return BucketsTotals(totals)


def _totals(
    reader: EventReader,
    by_period: ByPeriod | None,
    sent: UsersSent,
    rows: ScannedRows,
    user: np.ndarray,
    timing: Timing,
) -> BucketTotals:
    """`user` is `[row]`: its user's place among those sent, or -1."""
    is_taken = reader.takes(rows)
    rows = rows.where(is_taken)
    user = user[is_taken]
    fate = reader.fates(rows, user >= 0)
    tally = reader.tally(rows, fate, timing)
    by_user = replace(rows, key=user)
    events = reader.events(by_user.where((fate == OF_UNIT) & reader.is_in_its_days(rows)))
    is_aside = (fate >= TIMELESS) & (user >= 0)
    aside = RowsSetAside(reader.events(by_user.where(is_aside)), fate[is_aside] == TIMELESS)
    totals = reader.plan.totals(sent.users, events, aside, timing.grain)
    if by_period is None:
        return BucketTotals(totals, tally, None, None)
    series = by_period.plan.values(sent.users.exposed, events, timing.grain)
    if by_period.is_clustered:
        return BucketTotals(totals, tally, None, sent.drawn.totalled(series))
    return BucketTotals(totals, tally, SumsBySeries(ArmSums.of(sent.drawn, series, reader.plan.arms)), None)


def _store(read: Read, shelf: Shelf, batches: Batches) -> Batches:
    for bucket in read(batches):
        for place, block in enumerate(bucket.by_place):
            troubled = pa.array([int(block.tally.troubled)], pa.int64())
            yield as_batch(shelf.put(block), place=pa.array([place], pa.int32()), troubled=troubled)
