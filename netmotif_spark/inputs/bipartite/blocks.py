"""Brings each member together with their ties and their events, in blocks."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import routed_if_any, unchanged
from netmotif_spark.designs.bipartite import (
    OUTSIDE,
    UNNAMED,
    Amount,
    BipartiteBlock,
    BipartiteLayout,
    DyadRows,
    EnrolledUnits,
    MemberRows,
    RandUnitArms,
    TableDyads,
    TieRows,
    gather_bipartite,
)
from netmotif_spark.designs.interface import Comparing, Randomization
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.partitions import SparkBlocks, as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import (
    flat_rows,
)
from netmotif_spark.inputs.bipartite.ties import MemberTies
from netmotif_spark.inputs.event_rows import EventTable, as_event_rows
from netmotif_spark.inputs.events import earlier_days
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, Grain
from netmotif_spark.metrics.plan import Aggregate, Period, pre_period
from netmotif_spark.metrics.volume import OF_UNIT
from netmotif_spark.spec.experiment import Spec

BYTES_PER_ROW = 160  # Of a tie or an event, with the work on it
OF_PROPENSITIES = ("propensity", "arm_counts")  # The columns of `Members` from which a design takes them


@dataclass(frozen=True)
class NamingTable:
    """An event table whose `other` names a unit."""

    events: EventTable
    grain: Grain

    def aggregates(self, spec: Spec) -> dict[Amount, Aggregate | None]:
        """What each of its amounts takes. The repeats are counted once a member's events have met."""
        name = self.events.name
        made = {aggregate.name: aggregate for aggregate in self.events.plan.aggregates}
        found: dict[Amount, Aggregate | None] = {
            Amount("events", name): Aggregate("", "count", Period(0, self.events.plan.calendar.after)),
            Amount("earlier", name): Aggregate("", "count", pre_period(earlier_days(spec, None))),
        }
        # In a table that is timed coarsely, equal rows are natural.
        if not (self.events.source.event_id or self.grain.is_coarse):
            found[Amount("repeats", name)] = None
        for metric in (metric for metric in spec.event_metrics if metric.events == name):
            found[Amount("value", metric.name)] = made[metric.name]
            if metric.aggregation in ("mean", "max"):
                found[Amount("sum", metric.name)] = replace(made[metric.name], how="sum")
            if metric.pre_days:
                found[Amount("before", metric.name)] = made[metric.before]
        return found


@dataclass(frozen=True)
class TwoSides:
    """All that was read, with no arm chosen for the blocks yet."""

    spec: Spec
    members: Population
    units: Population
    ties: MemberTies
    tables: Sequence[NamingTable]

    def blocks(
        self, job: Job, assigned: DataFrame, design: Randomization, shares: tuple[float, ...]
    ) -> tuple[SparkBlocks[BipartiteBlock], BipartiteLayout]:
        """`assigned` has each unit's key, rand_unit and arm, and the design's own columns."""
        spark = job.root.spark
        amounts = [table.aggregates(self.spec) for table in self.tables]
        layout = BipartiteLayout(
            members=self.members.layout.with_arms(self.units.layout.arms),
            amounts=tuple(amount for own in amounts for amount in own),
            shares=shares,
            equal_propensities=design.equal_propensities,
        )
        reader = ArmReader(design, len(shares))
        of_propensities = [
            name for name in OF_PROPENSITIES if name in assigned.columns and not design.equal_propensities
        ]
        rand_units = assigned.select(F.col("key").alias("unit"), "rand_unit", "arm", *of_propensities)
        held = BYTES_PER_ROW * self.ties.count + 24 * self.members.layout.units * len(layout.members.numbers)
        held += sum((BYTES_PER_ROW + 24 * len(layout.amounts)) * table.events.size for table in self.tables)
        buckets = self.spec.partitions or bucket_count(spark, lambda buckets: held / buckets)
        workspace = job.scratch.at(uuid.uuid4().hex)

        def with_rand_units(rows: DataFrame, otherwise: Column, *kept: Column | str) -> DataFrame:
            joined = rows.join(lookup(rand_units, self.units.layout.units, 16), "unit", "left")
            return joined.select(*kept, *_rand_unit_columns(otherwise, of_propensities, len(shares)))

        enrolled = rand_units.groupBy("rand_unit").agg(
            F.count("*").alias("units"), *(F.min(name).alias(name) for name in ("arm", *of_propensities))
        )
        ties = with_rand_units(
            self.ties.rows, F.lit(OUTSIDE), "member", "unit", F.col("weight").cast("double")
        )
        posts = [
            post(
                self.members.frame.select("key", "values"),
                tables_in,
                partial(_send_members, buckets),
                workspace,
            ),
            post(enrolled, tables_in, partial(_send_enrolled, reader, buckets), workspace),
            post(ties, tables_in, partial(_send_ties, reader, buckets), workspace),
        ]
        for table, own in zip(self.tables, amounts, strict=True):
            events = table.events
            rows = with_rand_units(
                events.rows.where(F.col("fate") == OF_UNIT).withColumn("unit", F.col("other_key")),
                F.when(F.col("other_id").isNull(), UNNAMED).otherwise(OUTSIDE),
                *events.plain_columns,
                F.xxhash64("other_id", *events.content).alias("moment"),
            )
            counted = {layout.amounts.index(amount): it for amount, it in own.items() if it}
            send = partial(_send_events, reader, EventAmounts(events.plan, counted, table.grain), buckets)
            posts.append(post(rows, tables_in, send, workspace))
        with flat_rows(spark):
            blocks = deliver(posts, partial(gather_bipartite, layout), buckets, workspace).checkpoint(
                "audience", unchanged
            )
        workspace.at("messages").discard()
        return blocks, layout


def _rand_unit_columns(otherwise: Column, of_propensities: list[str], arms: int) -> list[Column]:
    """With no null. `otherwise` is the arm of a row that has no unit of the experiment."""
    stand_ins = {"propensity": F.lit(0.5), "arm_counts": F.array_repeat(F.lit(1), arms)}
    return [
        F.coalesce("rand_unit", F.lit(0)).alias("rand_unit"),
        F.coalesce("arm", otherwise).cast("byte").alias("arm"),
        *(F.coalesce(name, stand_ins[name]).alias(name) for name in of_propensities),
    ]


@dataclass(frozen=True)
class ArmReader:
    design: Randomization
    arms: int

    def __call__(self, rows: pa.Table) -> RandUnitArms:
        key = as_array(rows["rand_unit"])
        arm = as_array(rows["arm"]).astype(np.int8)
        if self.design.equal_propensities:
            return RandUnitArms(key, arm)
        own = {name: as_array(rows[name]) for name in OF_PROPENSITIES if name in rows.column_names}
        members = Members(arm, key, np.zeros((len(key), 0), np.int8), **own)
        by_variant = [
            self.design.propensities(members, Comparing(variant, 1)) for variant in range(1, self.arms)
        ]
        return RandUnitArms(
            key, arm, np.column_stack([by_variant[0][:, 0], *(it[:, 1] for it in by_variant)])
        )


@dataclass(frozen=True)
class EventAmounts:
    """What each event of one table adds to each amount: its number to a sum, and 1 to any other."""

    plan: EventPlan
    aggregates: dict[int, Aggregate]  # By the amount's place
    grain: Grain

    def __call__(self, rows: pa.Table) -> np.ndarray:
        plan = self.plan
        events = as_event_rows(plan, rows)
        exposure = plan.exposure(np.array([BEFORE_ALL_TIME]), self.grain)
        time = plan.calendar.event_times(
            events.time, np.broadcast_to(exposure.counted_from, len(rows)), self.grain
        )
        amounts = []
        for aggregate in self.aggregates.values():
            opens, closes = plan.bounds(aggregate.period, exposure, self.grain)
            passes = plan.qualifies(aggregate, events)
            amount = (time >= opens) & (time < closes) & (True if passes is None else passes)
            if aggregate.how == "sum" and aggregate.cell:
                amount = np.where(amount, events.cells[plan.cells.index(aggregate.cell)], 0.0)
            amounts.append(amount)
        return np.column_stack(amounts)


def _send_members(buckets: int, rows: pa.Table) -> Iterator[tuple[int, Record]]:
    members = MemberRows(as_array(rows["key"]), as_array(rows["values"]))
    return routed_if_any(members, members.key, buckets)


def _send_enrolled(reader: ArmReader, buckets: int, rows: pa.Table) -> Iterator[tuple[int, Record]]:
    enrolled = EnrolledUnits(reader(rows), as_array(rows["units"]))
    return routed_if_any(enrolled, enrolled.rand_units.key, buckets)


def _send_ties(reader: ArmReader, buckets: int, rows: pa.Table) -> Iterator[tuple[int, Record]]:
    ties = TieRows(as_array(rows["member"]), as_array(rows["unit"]), reader(rows), as_array(rows["weight"]))
    return routed_if_any(ties, ties.member, buckets)


def _send_events(
    reader: ArmReader, amounts: EventAmounts, buckets: int, rows: pa.Table
) -> Iterator[tuple[int, Record]]:
    dyads = DyadRows(as_array(rows["key"]), reader(rows), as_array(rows["moment"]), amounts(rows))
    dyads = dyads.take(np.flatnonzero(dyads.amounts.any(axis=1)))
    places = np.array(list(amounts.aggregates))
    return ((bucket, TableDyads(own, places)) for bucket, own in routed_if_any(dyads, dyads.member, buckets))
