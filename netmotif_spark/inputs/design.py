"""Checks the data against its design, and gives each unit what its re-randomization needs."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import ArmSizes, Randomization
from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.assignments import supplied_lanes
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.phases import with_entries
from netmotif_spark.inputs.units import Population
from netmotif_spark.runtime.keys import clean_salt, fingerprint, key_of, with_rank
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.experiment import Spec


@dataclass(frozen=True)
class Assigned:
    """`frame` has id, key, arm, randomization unit, levels, values exposed and the design's own columns."""

    frame: DataFrame
    randomization: Randomization
    replicates: int
    sizes: ArmSizes | None  # Unless the design fixes them or has no chances, or has phases
    population_key: str
    content_key: str
    # A row per randomization unit: arm, exposed, expected (its chance of a variant), and `by_phase`
    by_day: DataFrame


def apply_design(population: Population, spec: Spec, scratch: Workspace) -> Assigned:
    design = spec.design
    arms = spec.units.arms
    frame = population.frame
    _refuse_contradictions(frame, spec)
    rand_unit = key_of(F.col("cluster"), clean_salt(frame, "cluster")) if design.cluster else F.col("key")
    frame = frame.withColumn("rand_unit", rand_unit)
    replicates = spec.replicates
    shares = design.arm_shares(arms)
    equal = design.p_column is None
    ramp = population.ramp
    enrolled = design.enrolled
    by_phase = []
    if ramp:
        frame = with_entries(frame, ramp, design.cluster, spec.units.label)
        by_phase = ["entry", "joined", *(["phase_arms"] if ramp.moves else [])]
        shares = ramp.shares[ramp.named] if ramp.moves or len(set(ramp.shares)) == 1 else None
        enrolled = design.phases_between(ramp.start, ramp.first_day(ramp.phases[-1]))[-1].enrolled
    if design.kind == "replicates":
        frame, replicates = supplied_lanes(frame, spec, scratch)
    rand_units = frame.select("rand_unit", "arm", "stratum", "chance")
    rand_units = rand_units.dropDuplicates(["rand_unit"]) if design.cluster else rand_units
    extra = {"replicates": ["supplied"], "complete": ["stratum", "rank", "arm_counts"]}.get(design.kind, [])
    extra += by_phase
    if design.kind == "complete":
        frame = frame.drop("stratum").join(_ranks(rand_units, len(arms)), "rand_unit", "inner")
    kept = ["key", "arm", "rand_unit", "levels", "values", *extra, *["chance"] * (not equal)]
    frame = scratch.cut(frame.select("id", "exposed", *dict.fromkeys([*kept, "chance"]))) if extra else frame
    chance = F.col("chance")
    sizes_of_arms = F.array(*(F.count_if(F.col("arm") == arm) for arm in range(len(arms))))
    totals = sizes_of_arms, F.sum(chance), F.sum(chance * (1 - chance))
    keys = fingerprint("key"), fingerprint(*kept)
    if design.cluster:
        found = rand_units.agg(*totals).collect()[0] + frame.agg(*keys).collect()[0]
    else:
        found = frame.agg(*totals, *keys).collect()[0]
    counts, treated, variance, population_key, content_key = found
    observed = np.array(counts, float)
    noun = "clusters" if design.cluster else "units"
    for arm, count in zip(arms, observed, strict=True):
        if count < 2:
            raise InputError(
                f"{spec.units.label}: the arm {arm!r} of {spec.units.treatment!r} has {count:.0f} of "
                f"{observed.sum():,.0f} {noun}. Each arm needs at least 2; "
                "check the labels and any `where` filter."
            )
    sizes = None
    if shares and not ramp:
        sizes = ArmSizes(noun, observed, np.array(shares) * observed.sum())
    elif design.kind != "complete" and len(arms) == 2 and not ramp:
        sizes = ArmSizes(noun, observed, np.array([observed.sum() - treated, treated]), variance)
    randomization = Randomization(
        kind="coin" if design.flips_coins else "fixed" if design.kind == "complete" else "supplied",
        shares=shares,
        clustered=design.cluster is not None,
        equal_chances=equal
        and not design.strata
        and design.kind != "replicates"
        and not (ramp and not shares),
        enrolled=enrolled,
        ramp=ramp,
    )
    by_day = _by_day(frame, randomization, by_phase)
    return Assigned(
        frame.select("id", "exposed", *kept),
        randomization,
        replicates,
        sizes,
        population_key,
        content_key,
        by_day,
    )


def _by_day(frame: DataFrame, design: Randomization, by_phase: list[str]) -> DataFrame:
    if design.kind == "fixed":
        expected = 1 - F.col("arm_counts")[0] / F.aggregate("arm_counts", F.lit(0), lambda a, b: a + b)
    elif design.ramp and not design.ramp.moves:
        expected = F.array(*(F.lit(1 - shares[0]) for shares in design.ramp.shares))[
            F.col("entry").cast("int")
        ]
    else:
        expected = F.lit(1 - design.shares[0]) if design.shares else F.col("chance")
    rows = frame.select("rand_unit", "arm", "exposed", expected.alias("expected"), *by_phase)
    if not design.clustered:
        return rows
    return rows.groupBy("rand_unit").agg(*(F.min(name).alias(name) for name in rows.columns[1:]))


def _refuse_contradictions(frame: DataFrame, spec: Spec) -> None:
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
                frame.where(F.col(cell).isNull()), "id", f"unit(s) (@) have an empty {name!r}. Fill it in."
            )
    if design.p_column:
        possible = (F.col("chance") > 0) & (F.col("chance") < 1)
        advice = "Every unit needs a chance of each arm, so leave out those whose arm was certain."
        refuse(
            frame.where(~F.coalesce(possible, F.lit(False))),
            "id",
            f"unit(s) (@) have a {design.p_column!r} that is not between 0 and 1. {advice}",
        )
    for cell, name in (
        ("arm", spec.units.treatment),
        ("stratum", design.strata),
        ("chance", design.p_column),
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


def _ranks(rand_units: DataFrame, arms: int) -> DataFrame:
    """Each randomization unit's place in its stratum, and the stratum's count per arm."""
    keyed = rand_units.select(
        "rand_unit", "arm", key_of(F.col("stratum"), clean_salt(rand_units, "stratum")).alias("stratum")
    )
    sizes = F.array(*(F.count_if(F.col("arm") == arm) for arm in range(arms))).cast("array<int>")
    counts = keyed.groupBy("stratum").agg(sizes.alias("arm_counts"))
    return with_rank(keyed.drop("arm"), ["rand_unit"], ["stratum"]).join(counts, "stratum", "inner")
