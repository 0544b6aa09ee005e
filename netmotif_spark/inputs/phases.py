"""A ramp as the units table tells it: when each user joined, and their arm in each phase."""

from datetime import date

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.files.times import midnight
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.experiment import Spec

AT_ONCE = (
    0.95  # If so many of a phase's moves are on its first day, the platform logs them as the phase begins.
)
FIX = "Declare each change of the allocation in `design.phases`, on the day on which it was made."


def ramp_of(spec: Spec, last_day: date) -> Ramp | None:
    if not (spec.design.phases and spec.start):
        return None
    phases = spec.design.phases_between(spec.start, last_day)
    return Ramp(
        start=spec.start,
        bounds=(*((phase.start - spec.start).days for phase in phases), (last_day - spec.start).days + 1),
        shares=tuple(phase.arm_shares(spec.units.arms) or () for phase in phases),
        moves=spec.units.assigned_at is not None,
        grows=len({phase.enrolled for phase in spec.design.phases_between(spec.start, date.max)}) > 1,
    )


def phase_at(ramp: Ramp, time: Column) -> Column:
    """A time before the start is in the first phase."""
    begun = ((time >= midnight(ramp.first_day(phase))).cast("int") for phase in ramp.phases[1:])
    return sum(begun, F.lit(0)).cast("byte")


def days_from_start(ramp: Ramp, time: Column) -> Column:
    """By the clock, so that a phase begins at a whole number."""
    clock = F.hour(time) / 24 + F.minute(time) / 1440 + F.second(time) / 86400
    return F.greatest(F.datediff(F.to_date(time), F.lit(ramp.start)) + clock, F.lit(0.0))


def arms_by_phase(rows: DataFrame, ramp: Ramp, spec: Spec, scratch: Workspace, ledger: Ledger) -> DataFrame:
    """(id, phase_arms), from rows of id, arm and assigned. An arm stands until a later phase sets another."""
    time = F.col("assigned")
    in_phase = [(time >= midnight(ramp.start)) & (phase_at(ramp, time) == phase) for phase in ramp.phases]
    first_rows = (F.min(F.when(inside, F.struct("assigned", "arm"))) for inside in in_phase)
    is_mixed = (
        F.min(F.when(inside, F.col("arm"))) != F.max(F.when(inside, F.col("arm"))) for inside in in_phase
    )
    users = (
        rows.dropna(subset=["id", "arm"])
        .groupBy("id")
        .agg(
            F.max(F.when(time < midnight(ramp.start), F.struct("assigned", "arm")))["arm"].alias("earlier"),
            F.array(*first_rows).alias("first"),
            F.array_position(F.array(*is_mixed), True).alias("mixed_in"),
        )
    )
    arms, move_days, standing = [], [], F.col("earlier")
    for phase in ramp.phases:
        row = F.col("first")[phase]
        day = F.datediff(F.to_date(row["assigned"]), F.lit(ramp.first_day(phase)))
        move_days.append(F.when((row["arm"] != standing) & F.lit(phase > 0), day))
        standing = F.coalesce(row["arm"], standing)
        arms.append(F.coalesce(standing, F.lit(-1)).cast("byte"))
    users = scratch.cut(
        users.select(
            "id", "mixed_in", F.array(*arms).alias("phase_arms"), F.array(*move_days).alias("move_days")
        )
    )
    if spec.units.two_arms == "error":
        _refuse_moves_within_a_phase(users, ramp, spec.units.label, ledger)
    return users.select("id", "phase_arms", (F.col("mixed_in") > 0).alias("switched"))


def _refuse_moves_within_a_phase(users: DataFrame, ramp: Ramp, label: str, ledger: Ledger) -> None:
    mixed = users.where("mixed_in > 0")
    count, first = mixed.agg(F.count("*"), F.min("mixed_in")).collect()[0]
    if count:
        shown = some_values(mixed.where(F.col("mixed_in") == first), F.col("id"))
        raise InputError(
            f"{label}: {count:,} user(s) have two arms within one phase, such as {shown} in "
            f"{ramp.label(first - 1)}. {FIX} If they are users with two devices, set `units.two_arms: first`."
        )
    moves = users.select("id", F.posexplode("move_days").alias("phase", "day")).dropna()
    by_day = moves.groupBy("phase", "day").count().collect()
    for phase in ramp.phases:
        counts = {day: count for own, day, count in by_day if own == phase}
        on_time, total = counts.get(0, 0), sum(counts.values())
        # Where an arm is logged at a user's next visit, the moves trail off from the first day.
        is_misdated = total and max(counts.values()) > 2 * on_time + 5
        if is_misdated or AT_ONCE * total <= on_time < total:
            late = moves.where((F.col("phase") == phase) & (F.col("day") > 0))
            raise InputError(
                f"{label}: {total - on_time:,} user(s) change arm after the first day of "
                f"{ramp.label(phase)}, such as {some_values(late, F.col('id'))}. {FIX}"
            )
        note = (
            f"user(s) were moved after the first day of {ramp.label(phase)}, and count in their new arm for "
            "all of it"
        )
        ledger.record(f"late_moves:{phase + 1}", total - on_time, note)


def with_entries(frame: DataFrame, ramp: Ramp, cluster: str | None, label: str) -> DataFrame:
    """Adds `entry` and `joined`. A cluster is drawn when its first member is exposed."""
    frame = frame.withColumn("joined", days_from_start(ramp, F.col("exposed")).cast("float"))
    entry = phase_at(ramp, F.col("exposed"))
    if not cluster:
        return frame.withColumn("entry", entry)
    aggregates = [F.min(entry).alias("entry")]
    if ramp.moves:
        arms = [F.nullif(F.col("phase_arms")[phase], F.lit(-1)) for phase in ramp.phases]
        aggregates.append(
            F.array(*(F.coalesce(F.max(arm), F.lit(-1)).cast("byte") for arm in arms)).alias("phase_arms")
        )
        aggregates.append(
            F.array_contains(F.array(*(F.min(arm) != F.max(arm) for arm in arms)), True).alias("mixed")
        )
    clusters = frame.groupBy("cluster").agg(*aggregates)
    if ramp.moves and (count := clusters.where("mixed").count()):
        raise InputError(
            f"{label}: {count:,} cluster(s) of {cluster!r} hold two arms within one phase, such as "
            f"{some_values(clusters.where('mixed'), F.col('cluster'))}. A cluster moves as a whole; correct "
            "the data."
        )
    return frame.drop("phase_arms").join(clusters.drop("mixed"), "cluster", "inner")
