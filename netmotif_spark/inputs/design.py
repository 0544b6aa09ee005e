"""Checks the data against its design, and gives each unit what its re-randomization needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import ArmSizes
from netmotif_spark.common.errors import InputError
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.engine.keys import clean_salt, fingerprint, key_of
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.design_columns import BY_KIND, UnitsInDesign
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.units import Population
from netmotif_spark.spec.experiment import Spec


@dataclass(frozen=True)
class Assigned:
    """`frame` has id, key, arm, rand_unit, levels, values, exposed and the design's own columns."""

    frame: DataFrame
    randomization: Randomization
    replicates: int
    sizes: ArmSizes | None  # Unless the design fixes them or has no propensities, or has phases
    population_key: str
    content_key: str
    # A row per cluster if those are whole, and else per user: arm, exposed, the columns of a ramp, and
    # `expected`, if it is known
    by_day: DataFrame
    # id, key, rand_unit, arm, values, and `own_propensity` of that arm, up to a factor for each arm. That is
    # null for a user who could not have had every arm.
    by_user: DataFrame

    @property
    def has_expected_arms(self) -> bool:
        """Whether `by_day` has each one's probability of any variant."""
        return "expected" in self.by_day.columns


def apply_design(population: Population, spec: Spec, scratch: Workspace) -> Assigned:
    """Refuses units that contradict the design, and counts the arms."""
    frame = population.frame
    _refuse_contradictions(frame, spec, population.asked.counted)
    rand_unit = (
        key_of(F.col("cluster"), clean_salt(frame, "cluster")) if spec.design.cluster else F.col("key")
    )
    frame = frame.withColumn("rand_unit", rand_unit)
    units = BY_KIND[spec.design.kind](frame, spec, population.ramp, scratch)

    frame = units.frame
    kept = ["key", "arm", "rand_unit", "levels", "values", *units.columns]
    if spec.design.p_column:
        kept.append("propensity")
    if units.columns:
        frame = scratch.materialize(frame.select("id", "exposed", *dict.fromkeys([*kept, "propensity"])))
    totals = _totals(frame, units.design, len(spec.units.arms), kept)
    noun = "clusters" if units.design.has_whole_clusters else "units"
    observed = np.array(totals["counts"], float)
    _refuse_empty_arms(observed, units.design.ramp, noun, spec)
    own_propensity = F.lit(1.0) if units.own_propensity is None else units.own_propensity
    return Assigned(
        frame=frame.select("id", "exposed", *kept),
        randomization=units.design,
        replicates=units.replicates,
        sizes=_sizes(units, noun, observed, totals),
        population_key=totals["population_key"],
        content_key=totals["content_key"],
        by_day=_by_day(frame, units),
        by_user=frame.select(
            "id", "key", "rand_unit", "arm", "values", own_propensity.cast("double").alias("own_propensity")
        ),
    )


def _totals(frame: DataFrame, design: Randomization, arms: int, kept: list[str]) -> dict[str, Any]:
    """The randomization units in each arm, the count that their propensities imply, and the units' keys."""
    propensity = F.col("propensity")
    of_arms = (
        F.array(*(F.count_if(F.col("arm") == arm) for arm in range(arms))).alias("counts"),
        F.sum(propensity).alias("treated"),
        F.sum(propensity * (1 - propensity)).alias("variance"),
    )
    keys = fingerprint("key").alias("population_key"), fingerprint(*kept).alias("content_key")
    if not design.has_whole_clusters:
        return frame.agg(*of_arms, *keys).collect()[0].asDict()
    clusters = frame.select("rand_unit", "arm", "propensity").dropDuplicates(["rand_unit"])
    return clusters.agg(*of_arms).collect()[0].asDict() | frame.agg(*keys).collect()[0].asDict()


def _refuse_empty_arms(observed: np.ndarray, ramp: Ramp | None, noun: str, spec: Spec) -> None:
    for at, (arm, count) in enumerate(zip(spec.units.arms, observed, strict=True)):
        is_closed = ramp is not None and not ramp.shares[ramp.named][at]
        if count < 2 and not is_closed:
            raise InputError(
                f"{spec.units.label}: the arm {arm!r} of {spec.units.treatment!r} has {count:.0f} of "
                f"{observed.sum():,.0f} {noun}. Each arm needs at least 2; "
                "check the labels and any `where` filter."
            )


def _sizes(units: UnitsInDesign, noun: str, observed: np.ndarray, totals: dict[str, Any]) -> ArmSizes | None:
    design = units.design
    if design.ramp or isinstance(design, TwoStage):  # Each phase, or each stage, is tested by itself.
        return None
    if design.shares:
        return ArmSizes(noun, observed, np.array(design.shares) * observed.sum())
    if units.are_counts_fixed or len(observed) > 2:
        return None
    treated = totals["treated"]
    return ArmSizes(noun, observed, np.array([observed.sum() - treated, treated]), totals["variance"])


def _expected(units: UnitsInDesign) -> list[Column]:
    return [] if units.expected is None else [units.expected.alias("expected")]


def _by_day(frame: DataFrame, units: UnitsInDesign) -> DataFrame:
    by_phase = units.columns if units.design.ramp else []
    rows = frame.select("rand_unit", "arm", "exposed", *_expected(units), *by_phase)
    if not units.design.has_whole_clusters:
        return rows
    return rows.groupBy("rand_unit").agg(*(F.min(name).alias(name) for name in rows.columns[1:]))


def _refuse_contradictions(frame: DataFrame, spec: Spec, counted: str) -> None:
    design = spec.design

    def refuse(offenders: DataFrame, shown: str, problem: str) -> None:
        if count := offenders.count():
            raise InputError(
                f"{spec.units.label}: {count:,} "
                f"{problem.replace('@', some_values(offenders, F.col(shown)), 1)}"
            )

    for cell, name in (("cluster", design.cluster), ("stratum", design.strata)):
        if name:
            refuse(
                frame.where(F.col(cell).isNull()), "id", f"{counted} (@) have an empty {name!r}. Fill it in."
            )
    if design.p_column:
        possible = (F.col("propensity") > 0) & (F.col("propensity") < 1)
        advice = "Every unit needs a chance of each arm, so leave out those whose arm was certain."
        refuse(
            frame.where(~F.coalesce(possible, F.lit(False))),
            "id",
            f"{counted} (@) have a {design.p_column!r} that is not between 0 and 1. {advice}",
        )
    for cell, name in (
        ("arm", None if design.saturation else spec.units.treatment),
        ("stratum", design.strata),
        ("propensity", design.p_column or design.saturation),
    ):
        if design.cluster and name:
            mixed = frame.groupBy("cluster").agg((F.min(cell) != F.max(cell)).alias("mixed")).where("mixed")
            advice = (
                "A cluster is assigned as a whole; correct the data, or the design if units were randomized."
            )
            refuse(
                mixed,
                "cluster",
                f"cluster(s) (@) of {design.cluster!r} hold more than one value of {name!r}. {advice}",
            )
