"""Each user's randomized group, and their weight in a comparison of whole arms."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.common.result_names import Status
from netmotif_spark.engine.partitions import as_array
from netmotif_spark.spec.design import Design

DRAWN_COLUMNS = ("group", "arm", "weight")


def whole_arms_status(design: Design) -> Status:
    """Whether each user has one arm, and a probability of it that the spec gives."""
    if design.phases:
        return "several_phases"
    return "unknown_chances" if design.assignments else "ok"


def with_weights(users: DataFrame, design: Design) -> DataFrame:
    """Adds `group` and `weight` to a `Population`'s frame. Equal propensities need no weighing."""
    users = users.withColumn("group", F.xxhash64("cluster") if design.cluster else F.col("key"))
    if design.strata:
        counts = users.groupBy("stratum", "arm").agg(F.count_distinct("group").alias("count"))
        sizes = counts.groupBy("stratum").agg(F.sum("count").alias("size"))
        weights = counts.join(sizes, "stratum").select(
            "stratum", "arm", (F.col("size") / F.col("count")).alias("weight")
        )
        # An empty stratum is refused later, by name.
        return users.join(weights, ["stratum", "arm"], "left").fillna(1.0, ["weight"])
    propensity = F.when(F.col("arm") == 0, 1 - F.col("propensity")).otherwise(F.col("propensity"))
    weight = F.coalesce(1 / F.nullif(propensity, F.lit(0.0)), F.lit(1.0)) if design.p_column else F.lit(1.0)
    return users.withColumn("weight", weight.cast("double"))


def as_unit_terms(rows: pa.Table) -> UnitTerms:
    """Makes `UnitTerms` from some rows with `DRAWN_COLUMNS`. They have no sums yet."""
    rand_unit, arm, weight = (as_array(rows[name]) for name in DRAWN_COLUMNS)
    return UnitTerms(rand_unit, arm=arm, weight=weight)
