"""Each user's metrics as the analysis reads them, for comparing with a warehouse."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.partitions import as_array, tables_in
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.run.pipeline import in_blocks_alone
from netmotif_spark.spec.experiment import Spec


def values_of(job: Job, spec: Spec, as_of: date) -> DataFrame:
    """id, arm, and a column per metric: after `fill` and `winsorize`, and before CUPED.

    A ratio also has its two parts, since it is the ratio of their sums that is analysed.
    """
    ready = in_blocks_alone(job, spec, as_of)
    with job.progress.stage("metrics"):
        outcomes = ready.measured.outcomes()
    users = ready.measured.users
    labels = F.array(*map(F.lit, spec.with_the_arms_begun(as_of).units.arms))

    def label(arm: Column) -> Column:
        return F.when(arm >= 0, F.get(labels, arm.cast("int"))).cast("string")

    arms = {"arm": label(F.col("arm"))} if "arm" in users.columns else {}
    if "phase_arms" in users.columns:
        phases = range(len(spec.design.phases_between(spec.start or as_of, spec.last_day(as_of))))
        arms |= {f"arm (phase {at + 1})": label(F.get("phase_arms", at)) for at in phases}
    names = [name + part for name, outcome in outcomes.items() for part in _parts(outcome)]
    if taken := [name for name in ("id", *arms) if name in map(str.casefold, names)]:
        raise InputError(f"A metric is named {taken[0]!r}, as a column of the values is. Rename the metric.")
    rows = users.select("id", *(arm.alias(f"arm{at}") for at, arm in enumerate(arms.values())), "values")
    numbers = [T.StructField(f"value{at}", T.DoubleType()) for at in range(len(names))]
    schema = T.StructType([*rows.drop("values").schema, *numbers])
    return in_python(rows, partial(_as_analysed, outcomes, schema.names), schema).toDF("id", *arms, *names)


def _parts(outcome: Outcome) -> tuple[str, ...]:
    return ("",) if outcome.denominator is None else ("", " (numerator)", " (denominator)")


def _as_analysed(outcomes: Mapping[str, Outcome], names: list[str], batches: Batches) -> Batches:
    for rows in tables_in(batches):
        none = np.zeros(len(rows), np.int8)
        units = UnitColumns(none, none, none, as_array(rows["values"]), np.zeros((len(rows), 0)))
        columns = [column.combine_chunks() for column in rows.drop_columns("values").columns]
        for outcome in outcomes.values():
            both, is_known = replace(outcome, status="ok", slopes=None, quantiles=None).read(units)
            y, d = np.where(is_known, both.T, np.nan)
            columns += [pa.array(it, from_pandas=True) for it in (ratio(y, d), y, d)[: len(_parts(outcome))]]
        yield pa.record_batch(columns, names)
