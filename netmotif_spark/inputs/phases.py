"""A ramp as the units table tells it: when each user joined, and their arm in each phase."""

from datetime import date, datetime, time, timedelta

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.files.table import some_values
from netmotif_spark.inputs.files.times import on_the_clock
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.fields import moment_text

# If so many of a phase's moves are on its first day, the platform logs them as the phase begins.
AT_ONCE = 0.95
LEAST_MOVES = 10  # To tell the hour of a step from
STRAYS = 0.02  # Of a step's moves, before it
HARMLESS_DELAY = 0.02  # Of a phase's time
FIX = "Declare each change of the allocation in `design.phases`, with the day and hour at which it was made."


def with_settled_phases(spark: SparkSession, spec: Spec) -> Spec:
    """Puts the phases that were written with an offset on Spark's clock, as the tables' times are."""
    if not spec.design.phases:
        return spec
    phases = tuple(
        phase.settled(lambda instant: session_zone(spark, instant, instant).on_the_clock(instant))
        for phase in spec.design.phases
    )
    return spec.model_copy(update={"design": spec.design.model_copy(update={"phases": phases})})


def ramp_of(spec: Spec, last_day: date) -> Ramp | None:
    """The phases as they stand on that night. None if the design has none."""
    if not (spec.design.phases and spec.start):
        return None
    phases = spec.design.phases_between(spec.start, last_day)
    midnight = datetime.combine(spec.start, time())
    closes_at = spec.design.closes_at(last_day)
    tonight = datetime.combine(last_day + timedelta(1), time())
    moments = [*(phase.start for phase in phases), min(tonight, closes_at or tonight)]
    return Ramp(
        start=spec.start,
        bounds=tuple((moment - midnight) / timedelta(1) for moment in moments),
        shares=tuple(phase.arm_shares(spec.units.arms) or () for phase in phases),
        moves=spec.units.assigned_at is not None,
        grows=len({phase.enrolled for phase in spec.design.phases_between(spec.start, date.max)}) > 1,
        is_closed=moments[-1] == closes_at,
    )


def phase_at(ramp: Ramp, time: Column) -> Column:
    """A time before the start is in the first phase."""
    begun = ((time >= on_the_clock(ramp.begins(phase))).cast("int") for phase in ramp.phases[1:])
    return sum(begun, F.lit(0)).cast("byte")


def days_from_start(ramp: Ramp, time: Column) -> Column:
    """Gives the days from a ramp's start to a time, by the clock, as `Ramp.bounds` are."""
    clock = F.hour(time) / 24 + F.minute(time) / 1440 + F.second(time) / 86400
    return F.greatest(F.datediff(F.to_date(time), F.lit(ramp.start)) + clock, F.lit(0.0))


def hours_into(ramp: Ramp, phase: int, time: Column) -> Column:
    """Whole hours since the phase began, and negative before it."""
    seconds = F.round(86400 * (days_from_start(ramp, time) - ramp.bounds[phase]))
    return F.floor(seconds / 3600)


def arms_by_phase(rows: DataFrame, ramp: Ramp, spec: Spec, scratch: Workspace, ledger: Ledger) -> DataFrame:
    """(id, phase_arms), from rows of id, arm and assigned. An arm stands until a later phase sets another."""
    assigned = F.col("assigned")
    has_begun = assigned >= on_the_clock(ramp.begins(0))
    in_phase = [has_begun & (phase_at(ramp, assigned) == phase) for phase in ramp.phases]
    first_rows = (F.min(F.when(inside, F.struct("assigned", "arm"))) for inside in in_phase)
    is_mixed = (
        F.min(F.when(inside, F.col("arm"))) != F.max(F.when(inside, F.col("arm"))) for inside in in_phase
    )
    users = (
        rows.dropna(subset=["id", "arm"])
        .groupBy("id")
        .agg(
            F.max(F.when(~has_begun, F.struct("assigned", "arm")))["arm"].alias("earlier"),
            F.array(*first_rows).alias("first"),
            F.array_position(F.array(*is_mixed), True).alias("mixed_in"),
        )
    )
    arms = []
    move_hours = []
    standing = F.col("earlier")
    for phase in ramp.phases:
        row = F.col("first")[phase]
        hour = hours_into(ramp, phase, row["assigned"])
        move_hours.append(F.when((row["arm"] != standing) & F.lit(phase > 0), hour))
        standing = F.coalesce(row["arm"], standing)
        arms.append(F.coalesce(standing, F.lit(-1)).cast("byte"))
    users = scratch.materialize(
        users.select(
            "id", "mixed_in", F.array(*arms).alias("phase_arms"), F.array(*move_hours).alias("move_hours")
        )
    )
    if spec.units.two_arms == "error":
        _refuse_two_arms_within_a_phase(users, rows, ramp, spec.units.label)
    _hold_moves_to_the_steps(users, ramp, spec, ledger)
    return users.select("id", "phase_arms", (F.col("mixed_in") > 0).alias("switched"))


def _refuse_two_arms_within_a_phase(users: DataFrame, rows: DataFrame, ramp: Ramp, label: str) -> None:
    mixed = users.where("mixed_in > 0")
    count, first = mixed.agg(F.count("*"), F.min("mixed_in")).collect()[0]
    if not count:
        return
    mixed = mixed.where(F.col("mixed_in") == first)
    own = rows.where(phase_at(ramp, F.col("assigned")) == first - 1).join(mixed, "id", "semi")
    by_arm = own.groupBy("id", "arm").agg(F.min(days_from_start(ramp, F.col("assigned"))).alias("since"))
    moved = by_arm.groupBy("id").agg(F.max("since").alias("since")).agg(F.min("since")).collect()[0][0]
    raise InputError(
        f"{label}: {count:,} user(s) have two arms within one phase, such as "
        f"{some_values(mixed, F.col('id'))} in {ramp.label(first - 1)}. The first of them moves at "
        f"{moment_text(ramp.moment(moved))}. {FIX} If they are users with two devices, set "
        "`units.two_arms: first`."
    )


def _hold_moves_to_the_steps(users: DataFrame, ramp: Ramp, spec: Spec, ledger: Ledger) -> None:
    """Users who are moved later than their phase begins would dilute its effect."""
    moves = users.select("id", F.posexplode("move_hours").alias("phase", "hour")).dropna()
    tally = moves.groupBy("phase", "hour").count().collect()
    late_steps = []
    for phase in ramp.phases:
        by_hour = np.zeros(24 * int(ramp.days[phase] + 2), int)
        for own, hour, count in tally:
            if own == phase:
                by_hour[max(hour, 0)] += count
        by_day = by_hour.reshape(-1, 24).sum(axis=1)
        on_time = int(by_day[0])
        total = int(by_day.sum())
        # Where an arm is logged at a user's next visit, the moves trail off from the first day.
        is_misdated = by_day.max() > 2 * on_time + 5
        has_strays = spec.units.two_arms == "error" and AT_ONCE * total <= on_time < total
        if is_misdated or has_strays:
            late = moves.where((F.col("phase") == phase) & (F.col("hour") >= 24))
            raise InputError(
                f"{spec.units.label}: {total - on_time:,} user(s) change arm after the first day of "
                f"{ramp.label(phase)}, such as {some_values(late, F.col('id'))}. {FIX}"
            )
        if delay := hour_of_the_step(by_hour):
            logged = moment_text(ramp.begins(phase) + timedelta(hours=delay))
            said = f"The moves of {ramp.label(phase)} begin {delay} hour(s) later, at {logged}"
            if delay / 24 > HARMLESS_DELAY * ramp.days[phase]:
                late_steps.append(
                    f"{said}, so users would count in their new arm too soon. Give that phase "
                    f"`start: {logged}`. If it is only the log that is late, correct its times."
                )
            else:
                ledger.notes.append(f"{said}. That is too small a part of the phase to matter.")
        note = (
            f"user(s) were moved after the first day of {ramp.label(phase)}, and count in their new arm for "
            "all of it"
        )
        ledger.record(f"late_moves:{phase + 1}", total - on_time, note)
    raise_all(late_steps, spec.units.label)


def hour_of_the_step(by_hour: np.ndarray) -> int:
    """The hour in which the moves set in at once, or 0. A morning's visits build up more slowly."""
    burst = int(np.argmax(by_hour >= by_hour.max() / 2))
    strays = np.cumsum(by_hour) <= STRAYS * by_hour[burst]
    first = int(strays.sum())  # The step may come late in the hour before the burst.
    return first if by_hour[burst] >= LEAST_MOVES and burst - first <= 1 else 0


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
