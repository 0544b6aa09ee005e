"""For each `design.kind` of a spec: its design, and the columns of `Members` that the design reads."""

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.engine.keys import clean_salt, key_of, with_rank
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.assignments import supplied_replicates
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.phases import with_entries
from netmotif_spark.spec.experiment import Spec

ROUNDED_SATURATION = 0.005  # A third may be 0.33 in the spec, and 0.333 in the table.


@dataclass(frozen=True)
class UnitsInDesign:
    """The units, with all that their design needs of them."""

    design: Randomization
    frame: DataFrame
    columns: list[str]  # Those of `frame` that the design added
    # A unit's propensity of any variant. None if it has no single one, or the design does not say.
    expected: Column | None
    # Of the arm that it has. None if that is unknown, or the same for a whole arm.
    own_propensity: Column | None
    replicates: int
    are_counts_fixed: bool = False


def _bernoulli(frame: DataFrame, spec: Spec, ramp: Ramp | None, scratch: Workspace) -> UnitsInDesign:
    if ramp:
        return _ramped_bernoulli(frame, spec, ramp)
    declared = spec.design
    shares = declared.arm_shares(spec.units.arms)
    design = Bernoulli(shares, declared.cluster is not None, declared.p_column is None, declared.enrolled)
    expected = F.lit(1 - shares[0]) if shares else F.col("propensity")
    return UnitsInDesign(design, frame, [], expected, None if shares else _of_two_arms(), spec.replicates)


def _of_two_arms() -> Column:
    """A unit's propensity of its own arm, where `propensity` is that of the only variant."""
    return F.when(F.col("arm") == 0, 1 - F.col("propensity")).otherwise(F.col("propensity"))


def _ramped_bernoulli(frame: DataFrame, spec: Spec, ramp: Ramp) -> UnitsInDesign:
    declared = spec.design
    latest = declared.phases_between(ramp.start, ramp.first_day(ramp.phases[-1]))[-1]
    design = RampedBernoulli.of(ramp, declared.cluster is not None, latest.enrolled)
    frame = with_entries(frame, ramp, declared.cluster, spec.units.label)
    if ramp.moves:
        return UnitsInDesign(design, frame, ["entry", "joined", "phase_arms"], None, None, spec.replicates)
    by_phase = F.array(*(F.array(*map(F.lit, shares)) for shares in ramp.shares))
    propensities = F.get(by_phase, F.col("entry").cast("int"))
    own_propensity = F.when(F.array_min(propensities) > 0, F.get(propensities, F.col("arm").cast("int")))
    return UnitsInDesign(
        design, frame, ["entry", "joined"], 1 - propensities[0], own_propensity, spec.replicates
    )


def _complete(frame: DataFrame, spec: Spec, ramp: Ramp | None, scratch: Workspace) -> UnitsInDesign:
    declared = spec.design
    arms = spec.units.arms
    design = CompleteRandomization(
        declared.arm_shares(arms), declared.cluster is not None, not declared.strata, declared.enrolled
    )
    rand_units = frame.select("rand_unit", "arm", "stratum")
    if design.clustered:
        rand_units = rand_units.dropDuplicates(["rand_unit"])
    frame = frame.drop("stratum").join(_ranks(rand_units, len(arms)), "rand_unit", "inner")
    size = sum((F.col("arm_counts")[arm] for arm in range(len(arms))), F.lit(0))
    expected = 1 - F.col("arm_counts")[0] / size
    own_propensity = F.get("arm_counts", F.col("arm").cast("int")) / size
    columns = ["stratum", "rank", "arm_counts"]
    return UnitsInDesign(
        design, frame, columns, expected, own_propensity, spec.replicates, are_counts_fixed=True
    )


def _ranks(rand_units: DataFrame, arms: int) -> DataFrame:
    """Each randomization unit's place in its stratum, and the stratum's count per arm."""
    stratum = key_of(F.col("stratum"), clean_salt(rand_units, "stratum"))
    keyed = rand_units.select("rand_unit", "arm", stratum.alias("stratum"))
    sizes = F.array(*(F.count_if(F.col("arm") == arm) for arm in range(arms))).cast("array<int>")
    counts = keyed.groupBy("stratum").agg(sizes.alias("arm_counts"))
    return with_rank(keyed.drop("arm"), ["rand_unit"], ["stratum"]).join(counts, "stratum", "inner")


def _two_stage(frame: DataFrame, spec: Spec, ramp: Ramp | None, scratch: Workspace) -> UnitsInDesign:
    declared = spec.design
    assert declared.saturations is not None
    design = TwoStage.of(declared.saturations, declared.enrolled)
    written = F.col("propensity")
    gaps = [F.abs(written - saturation) for saturation in design.saturations]
    is_nearest = (gap <= F.least(F.lit(ROUNDED_SATURATION), *gaps) for gap in gaps)
    saturation = F.coalesce(*map(F.when, is_nearest, design.saturations)).cast("double")
    frame = frame.withColumns({"saturation": saturation, "coin": F.col("key")})
    if count := (unknown := frame.where("saturation IS NULL")).count():
        raise InputError(
            f"{spec.units.label}: {count:,} unit(s) have a {declared.saturation!r} that is empty or not one "
            f"of `design.saturations` ({some_values(unknown, written)}). Give the share that each cluster "
            "drew, from 0 to 1, and not the share that came to be treated."
        )
    return UnitsInDesign(design, frame, ["saturation", "coin"], F.col("saturation"), None, spec.replicates)


def _supplied(frame: DataFrame, spec: Spec, ramp: Ramp | None, scratch: Workspace) -> UnitsInDesign:
    design = SuppliedReplicates(None, spec.design.cluster is not None, False, spec.design.enrolled)
    frame, replicates = supplied_replicates(frame, spec, scratch)
    if len(spec.units.arms) > 2:  # `propensity` is the first variant's alone.
        return UnitsInDesign(design, frame, ["supplied"], None, None, replicates)
    return UnitsInDesign(design, frame, ["supplied"], F.col("propensity"), _of_two_arms(), replicates)


BY_KIND: dict[str, Callable[[DataFrame, Spec, Ramp | None, Workspace], UnitsInDesign]] = {
    "bernoulli": _bernoulli,
    "cluster": _bernoulli,
    "complete": _complete,
    "two_stage": _two_stage,
    "replicates": _supplied,
}
