"""The events that name two users, as blocks for `pairs`, and how much of them the graph covers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import (
    ALONE,
    AS_OWNER,
    FOR_OUTSIDER,
    WITH_OUTSIDER,
    Interactions,
    PairColumn,
    PairData,
    Users,
    gather_partners,
    pair_columns,
    route_events,
    route_users,
)
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.designs.interface import KnowsJointPropensities
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.partitions import as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import (
    at_least_partitions,
    flat_rows,
)
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.event_rows import EventTable, as_event_rows
from netmotif_spark.inputs.events import TableRead, earlier_days
from netmotif_spark.inputs.files.times import holds_utc_days, midnight, utc_day_here
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, HOUR, Grain
from netmotif_spark.metrics.plan import Aggregate, Period, aggregate_of, phase_period, pre_period
from netmotif_spark.spec.experiment import Spec

# The fields of `Members` that arms and their propensities depend on
OF_DESIGN = ("propensity", "stratum", "arm_counts", "entry", "joined", "phase_arms")
BYTES_PER_TIE = 260  # At the peak of the work on a block, beside its columns
EDGES_PER_TASK = 2_000_000
ASSUMED = {
    "with_oneself": "are a user's with themselves, and are taken to depend on that user's arm alone",
    "no_other": "name no second user, and are taken to depend on their user's arm alone",
    "other_outside": "have their second user outside the experiment, and show the effect of one arm only",
    "other_unexposed": "have a second user who was not exposed, and whom a launch is taken not to reach",
}


def account_for_partners(job: Job, events: EventTable, graph: Induced) -> float | None:
    """Counts the window's events by their second user. Returns the share of those between two units that
    follow an edge, if there are any.
    """
    calendar = events.plan.calendar
    time = F.col("time")
    if holds_utc_days(events.rows, time):
        time = utc_day_here(time)
    in_window = (time >= midnight(calendar.start)) & (time < midnight(calendar.date_of(calendar.after)))
    rows = events.rows.where(F.col("key").isNotNull() & ~F.col("is_repeat") & in_window)
    edges = graph.simple().where("counts") if graph.options.mutual_only else graph.rows
    edges = edges.select(F.xxhash64("a", "b").alias("edge")).distinct().withColumn("on_graph", F.lit(True))
    key = F.col("key")
    other = F.col("other_key")
    kinds = {
        "with_oneself": key == other,
        "no_other": F.col("other_id").isNull(),
        "other_outside": F.col("other_id").isNotNull() & F.col("other_unreached").isNull(),
        "other_unexposed": F.col("other_unreached"),
        "between_units": key != other,
    }
    # The other events are spread by their time, or a busy user's would all meet in one task.
    edge = F.when(key != other, F.xxhash64(F.least(key, other), F.greatest(key, other))).otherwise(
        F.xxhash64("time")
    )
    flagged = rows.select(edge.alias("edge"), *(applies.alias(name) for name, applies in kinds.items()))
    spark = job.root.spark
    with at_least_partitions(spark, graph.count // EDGES_PER_TASK):
        joined = flagged.join(lookup(edges, graph.count), "edge", "left")
        found = joined.agg(*(F.count_if(name).alias(name) for name in (*kinds, "on_graph"))).collect()[0]
    for kind, assumed in ASSUMED.items():
        job.ledger.record(
            f"events:{events.name}:{kind}", found[kind], f"event(s) of {events.name!r} {assumed}"
        )
    job.ledger.counts[f"events:{events.name}:between_units"] = found["between_units"]
    return found["on_graph"] / found["between_units"] if found["between_units"] else None


def pair_data(
    job: Job, spec: Spec, layout: Layout, assigned: Assigned, reads: list[TableRead]
) -> PairData | None:
    """The blocks that `pairs` reads. None if no metric is of events between two users."""
    ramp = assigned.randomization.ramp
    columns = pair_columns(spec.pair_metrics, ramp.phases if ramp else None)
    if not columns or not isinstance(assigned.randomization, KnowsJointPropensities):
        return PairData(columns, None) if columns else None
    reads = [read for read in reads if any(metric.events == read.events.name for metric in spec.pair_metrics)]
    held = 2 * sum(read.events.size for read in reads) * (BYTES_PER_TIE + 24 * len(columns))
    buckets = bucket_count(job.root.spark, lambda buckets: held / buckets)
    workspace = job.scratch.at("pairs")

    fields = {"key": F.col("key"), "arm": F.col("arm").cast("byte")}
    if assigned.randomization.clustered:
        fields["rand_unit"] = F.col("rand_unit")
    fields |= {name: F.col(name) for name in OF_DESIGN if name in assigned.frame.columns}
    for at, name in enumerate(spec.segments):
        level = F.nanvl(F.col("values")[layout.category_column(name)], F.lit(-1))
        fields[f"segment{at}"] = level.cast("byte")
    users = assigned.frame.select(*(cell.alias(name) for name, cell in fields.items()), "values")
    reader = UserReader(tuple(fields))
    posts = [post(users, tables_in, partial(_send_users, reader, buckets), workspace)]
    for read in reads:
        rows = _with_both_users(read.events, assigned, fields, layout.units)
        aggregates = {column: _aggregate(spec, read.events, column, ramp) for column in columns}
        amounts = Amounts(read.events.plan, aggregates, read.grain)
        posts.append(post(rows, tables_in, partial(_send_events, reader, amounts, buckets), workspace))
    with flat_rows(job.root.spark):
        gathered = deliver(posts, partial(gather_partners, len(columns)), buckets, workspace)
        blocks = gathered.checkpoint("partners", unchanged)
    workspace.at("messages").discard()
    return PairData(columns, blocks)


def _with_both_users(
    events: EventTable, assigned: Assigned, fields: dict[str, Column], count: int
) -> DataFrame:
    """With its `role`, and the fields of two users. In an event with one unit, both are that one."""
    key = F.col("key")
    other = F.col("other_key")
    is_outside = F.col("other_id").isNotNull() & F.col("other_unreached").isNull()
    if assigned.randomization.enrolled is not None:  # The design says how many outsiders a launch reaches.
        is_outside = F.col("other_id").isNotNull() & other.isNull()
    role = F.when(key.isNull(), FOR_OUTSIDER).when(key != other, AS_OWNER).when(is_outside, WITH_OUTSIDER)
    usable = F.coalesce(key, other).isNotNull() & F.col("id").isNotNull() & F.col("time").isNotNull()
    rows = events.rows.where(usable & ~F.col("is_repeat")).select(
        *events.plain_columns,
        role.otherwise(ALONE).cast("byte").alias("role"),
        F.coalesce(key, other).alias("user_key"),
        F.coalesce(other, key).alias("partner_key"),
    )
    exposed = F.coalesce(F.unix_micros("exposed"), F.lit(BEFORE_ALL_TIME))
    for end in ("user", "partner"):
        # Only a ramp asks when the partner was exposed.
        is_timed = end == "user" or assigned.randomization.ramp
        cells = fields | ({"exposed": exposed} if is_timed else {})
        own = assigned.frame.select(*(cell.alias(f"{end}_{name}") for name, cell in cells.items()))
        rows = rows.join(lookup(own, count, 8 * len(fields)), f"{end}_key", "inner")
    return rows


def _aggregate(spec: Spec, events: EventTable, column: PairColumn, ramp: Ramp | None) -> Aggregate | None:
    """None for a column of another table."""
    window = Period(0, events.plan.calendar.after)
    if ramp and column.phase is not None:
        window = phase_period(ramp, column.phase)
    if column.kind not in ("value", "before"):
        period = pre_period(earlier_days(spec, column.pre_days)) if column.kind == "earlier" else window
        return Aggregate(column.kind, "count", period) if column.name == events.name else None
    metric = next(metric for metric in spec.pair_metrics if metric.name == column.name)
    period = pre_period(metric.pre_days or 0) if column.kind == "before" else window
    return aggregate_of(metric, column.kind, period) if metric.events == events.name else None


@dataclass(frozen=True)
class UserReader:
    fields: tuple[str, ...]

    def __call__(self, batch: pa.Table, prefix: str = "") -> Users:
        columns = {name: as_array(batch[prefix + name]) for name in self.fields}
        key = columns.pop("key")
        segments = [columns.pop(name) for name in self.fields if name.startswith("segment")]
        levels = np.array(segments, np.int8).reshape(len(segments), len(key)).T
        return Users(key, Members(**{"rand_unit": key, "levels": levels} | columns))


@dataclass(frozen=True)
class Amounts:
    """What each event of one table adds to each column."""

    plan: EventPlan
    aggregates: dict[PairColumn, Aggregate | None]
    grain: Grain

    def __call__(self, batch: pa.Table) -> list[np.ndarray]:
        plan = self.plan
        events = as_event_rows(self.plan, batch)
        exposure = plan.exposure(as_array(batch["user_exposed"]), self.grain)
        time = plan.calendar.event_times(events.time, exposure.counted_from, self.grain)
        is_waiting = self._is_waiting(batch, time)
        amounts = []
        for column, aggregate in self.aggregates.items():
            if aggregate is None:
                amounts.append(np.zeros(len(time), bool))
                continue
            opens, closes = plan.bounds(aggregate.period, exposure, self.grain)
            passes = plan.qualifies(aggregate, events)
            amount = (time >= opens) & (time < closes) & (True if passes is None else passes)
            if column.phase is not None:
                amount &= is_waiting if column.kind == "waiting" else ~is_waiting
            if aggregate.how == "sum" and aggregate.cell:
                amount = np.where(amount, events.cells[plan.cells.index(aggregate.cell)], 0.0)
            amounts.append(amount)
        return amounts

    def _is_waiting(self, batch: pa.Table, time: np.ndarray) -> np.ndarray:
        """`[event]`: whether it is between two users of a ramp, and came before both had been exposed."""
        if "partner_exposed" not in batch.column_names:
            return np.zeros(len(time), bool)
        both_exposed = np.maximum(as_array(batch["user_exposed"]), as_array(batch["partner_exposed"]))
        if self.grain.length < HOUR:  # An event in the very step of the exposure is taken to follow it.
            both_exposed = self.plan.calendar.counted_from(both_exposed, self.grain)
        return (as_array(batch["role"]) == AS_OWNER) & (time < both_exposed)


def _send_users(reader: UserReader, buckets: int, batch: pa.Table) -> Iterator[tuple[int, Users]]:
    return route_users(buckets, replace(reader(batch), values=as_array(batch["values"])))


def _send_events(
    reader: UserReader, amounts: Amounts, buckets: int, batch: pa.Table
) -> Iterator[tuple[int, Interactions]]:
    return route_events(
        buckets, reader(batch, "user_"), reader(batch, "partner_"), as_array(batch["role"]), amounts(batch)
    )
