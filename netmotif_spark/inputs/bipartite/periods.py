"""With an audience: the units' own totals by period, from the events that name them."""

import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import drain
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.partitions import as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inputs.event_rows import as_event_rows
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.times import midnight
from netmotif_spark.inputs.propensities import DRAWN_COLUMNS, as_unit_terms, with_weights
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.calendar import BEFORE_ALL_TIME, Grain
from netmotif_spark.metrics.periods import PeriodPlan
from netmotif_spark.metrics.volume import OF_UNIT
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import ADDING_UP


def unit_periods(
    job: Job, read: TableRead, spec: Spec, units: Population
) -> tuple[PeriodPlan, SumsBySeries] | None:
    """Sums can be taken piecemeal, so a very large unit's events never meet in one task."""
    events = read.events
    plan = PeriodPlan.of(events.name, events.plan, spec, is_triggered=False)
    plan = replace(
        plan, series=tuple(it for it in plan.series if all(part.how in ADDING_UP for part in it.parts))
    )
    if not (plan.series and events.source.other):
        return None
    count = units.layout.units
    drawn = with_weights(units.frame, spec.design).select(F.col("key").alias("other_key"), *DRAWN_COLUMNS)
    # A day early, since a date at midnight in UTC may fall on the evening before.
    is_recent = F.col("time") >= midnight(events.plan.calendar.date_of(-1))
    rows = events.rows.where((F.col("fate") == OF_UNIT) & is_recent).join(
        lookup(drawn, count, 24), "other_key"
    )
    held = 16 * plan.count * len(plan.series) * min(events.size, 8 * count)
    buckets = bucket_count(job.root.spark, lambda buckets: held / buckets)
    workspace = job.scratch.at(uuid.uuid4().hex)
    posts = [
        post(
            rows.select(*events.plain_columns, *DRAWN_COLUMNS),
            tables_in,
            partial(_of_events, plan, read.grain, buckets),
            workspace,
        ),
        post(drawn, tables_in, partial(_of_units, plan, buckets), workspace),
    ]
    arms = len(units.layout.arms)
    sums = deliver(
        posts, lambda parts, bucket: SumsBySeries.of(drain(parts), arms), buckets, workspace
    ).reduce(unchanged)
    workspace.discard()
    return plan, sums


def _of_events(
    plan: PeriodPlan, grain: Grain, buckets: int, rows: pa.Table
) -> Iterator[tuple[int, UnitTerms]]:
    units = as_unit_terms(rows).totalled()
    events = replace(
        as_event_rows(plan.events, rows), key=pd.Index(units.rand_unit).get_indexer(as_array(rows["group"]))
    )
    series = list(plan.values(np.full(len(units.rand_unit), BEFORE_ALL_TIME), events, grain))
    for own, values in zip(plan.series, series, strict=True):
        values[..., 1] *= len(own.parts) - 1  # The units themselves are counted below.
    return replace(units, sums=series).routed(buckets)


def _of_units(plan: PeriodPlan, buckets: int, rows: pa.Table) -> Iterator[tuple[int, UnitTerms]]:
    series = [np.tile([0.0, 2 - len(it.parts)], (len(rows), plan.count, 1)) for it in plan.series]
    return as_unit_terms(rows).totalled(series).routed(buckets)
