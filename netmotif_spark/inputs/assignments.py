"""Replicate assignments that the user's own platform supplies, as one bit plane per arm."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import replicate_bytes
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.arms import arm_of
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import data_columns, find_column, id_column, plain
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import NA_SPELLINGS, report_faults, some_values
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import MAX_REPLICATES, MIN_REPLICATES


def supplied_replicates(units: DataFrame, spec: Spec, scratch: Workspace) -> tuple[DataFrame, int]:
    """The units with `supplied` and `propensity`, and the number of replicates."""
    rows, label = _long_rows(spec, scratch)
    rows = composed(rows, ["id"], like=units)
    names = rows.select("replicate").distinct().limit(MAX_REPLICATES + 1)
    replicates = names.count()
    arms = len(spec.units.arms)
    if not MIN_REPLICATES <= replicates <= MAX_REPLICATES:
        raise InputError(
            f"{label} has {replicates:,} replicate(s). Supply {MIN_REPLICATES} to {MAX_REPLICATES:,}; "
            "about 1,000 is usual."
        )
    numbered = names.withColumn(
        "number", F.row_number().over(Window.partitionBy(F.lit(0)).orderBy("replicate"))
    )
    coded = rows.withColumn("arm", arm_of(rows, F.col("label"), spec.units))
    unknown = coded.where(F.col("arm").isNull() | F.col("replicate").isNull())
    if count := unknown.count():
        raise InputError(
            f"{label}: {count:,} row(s) have no replicate, or a label "
            f"({some_values(unknown, F.col('label'))}) "
            f"that is none of {list(spec.units.arms)}. Use the labels of the units table."
        )
    placed = coded.join(F.broadcast(numbered), "replicate", "inner")
    listed = placed.groupBy("id").agg(F.collect_set(F.col("number") * arms + F.col("arm")).alias("codes"))
    width = replicate_bytes(replicates + 1) * 8

    def pack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            codes = batch.column("codes")
            replicate, arm = np.divmod(codes.flatten().to_numpy(), arms)
            planes = np.zeros((len(batch), arms, width), bool)
            planes[np.repeat(np.arange(len(batch)), codes.value_lengths()), arm, replicate] = True
            packed = np.packbits(planes, axis=2, bitorder="little")
            yield pa.record_batch(
                {
                    "id": batch.column("id"),
                    "supplied": pa.array([row.tobytes() for row in packed], pa.binary()),
                    "propensity": planes[:, 1].sum(axis=1) / replicates,
                    "whole": (planes.sum(axis=1)[:, 1 : replicates + 1] == 1).all(axis=1),
                }
            )

    packed = listed.mapInArrow(pack, "id string, supplied binary, propensity double, whole boolean")
    joined = scratch.materialize(units.drop("propensity").join(packed, "id", "left"))
    lacking = joined.where(~F.coalesce("whole", F.lit(False)))
    if count := lacking.count():
        raise InputError(
            f"{label}: {count:,} unit(s) ({some_values(lacking, F.col('id'))}) "
            "do not have exactly one arm in "
            f"each of the {replicates:,} replicates. Supply every unit in every replicate."
        )
    certain = joined.where(F.col("propensity") == F.when(F.col("arm") == 1, 0.0).when(F.lit(arms == 2), 1.0))
    if certain.count() > 0.01 * joined.count():
        raise InputError(
            f"{label}: {certain.count():,} unit(s) ({some_values(certain, F.col('id'))}) "
            "never get the arm that "
            "they really had. Draw the replicates from the design that made the assignment."
        )
    if spec.design.cluster:
        split = joined.groupBy("cluster").agg(F.count_distinct("supplied").alias("ways")).where("ways > 1")
        if count := split.count():
            raise InputError(
                f"{label}: {count:,} cluster(s) ({some_values(split, F.col('cluster'))}) "
                "hold both arms in some "
                "replicate. Assign clusters whole, or remove `design.cluster`."
            )
    return joined.drop("whole"), replicates


def _long_rows(spec: Spec, scratch: Workspace) -> tuple[DataFrame, str]:
    """(id, replicate, label), from a long table or from one with a column per replicate."""
    source = spec.design.assignments
    assert source is not None
    table = open_table(
        scratch.spark, source, [name for name in (source.id, source.replicate, source.treatment) if name]
    )
    id_name = id_column(source.id, table.columns)
    if source.replicate or "replicate" in map(plain, table.columns):
        replicate = source.replicate or "replicate"
        treatment = source.treatment or spec.units.treatment
        table.require([treatment])
        cells = [
            table.identifier(replicate).alias("replicate"),
            table.text(treatment, keep=NA_SPELLINGS).alias("label"),
        ]
    else:
        named = set(data_columns(table.columns)) - {table.columns[find_column(id_name, table.columns)]}
        labels = F.array(
            *(F.col(f"c{at}").cast("string") for at, name in enumerate(table.columns) if name in named)
        )
        cells = [F.posexplode(labels).alias("replicate", "label")]
    rows = scratch.materialize(
        table.frame.select(table.identifier(id_name).alias("id"), *cells, *table.faults(id_name))
    )
    report_faults(rows, table.label)
    return rows, table.label
