"""The units table: one checked row per unit, with its arm and its values."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Layout, Ramp
from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.inputs.enrolment import Unreached
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.table import Table, some_values
from netmotif_spark.inputs.phases import arms_by_phase
from netmotif_spark.inputs.repeats import AGGREGATE, refuse_rows_that_differ_elsewhere
from netmotif_spark.inputs.unit_cells import UnitCells, regressor_names
from netmotif_spark.inputs.user_column import columns_used
from netmotif_spark.runtime.keys import all_keys_differ, clean_salt, key_of
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.experiment import Spec

MIN_UNITS = 50
CONTENT = ("arm", "cluster", "stratum", "chance", "levels", "values")
MOST_CONFLICTS = 0.05  # Of the users
FIXES = {
    "units_in_two_arms": (
        "If they have two devices, set `units.two_arms: first`. If a ramp moved them, give `design.phases` "
        "and `units.assigned_at`. Otherwise mend them"
    ),
    "units_without_arm": "Name the labels with `units.treated` and `units.control`",
    "units_with_conflicting_rows": "Aggregate each user's rows into one",
}


@dataclass(frozen=True)
class Population:
    """`frame` has id, key, arm, cluster, stratum, chance, levels, values and exposed.

    If users move between arms it has phase_arms too, and `arm` is that of the ramp's named phase.
    """

    frame: DataFrame
    layout: Layout
    ignores_case: bool  # Whether the ids' collation does
    plain_ids: bool  # Whether they are all ASCII
    id_name: str
    ramp: Ramp | None = None
    unreached: Unreached | None = None


def read_units(
    table: Table, spec: Spec, scratch: Workspace, ledger: Ledger, ramp: Ramp | None = None
) -> Population:
    """Reads and checks the units table. `ramp` comes back with its named phase chosen."""
    id_name = id_column(spec.units.id, table.columns)
    table.require([id_name])
    used = {"user": id_name, "arm": spec.units.treatment, "exposure": spec.units.time_column}
    ledger.notes.append(columns_used(table, used))
    cells = UnitCells(table, id_name, spec, scratch, ledger)
    coded = cells.coded()
    moves = arms_by_phase(coded, ramp, spec, scratch, ledger) if ramp and ramp.moves else None
    frame, units = _one_row_each(coded, moves, table, id_name, spec, scratch, ledger)
    if ramp:
        frame, ramp = _in_named_phase(frame, ramp)
    cells.refuse_too_many_covariates()
    cells.note_empty_cells()
    labels = {name: levels.labels for name, levels in cells.levels.items()}
    layout = Layout(
        units, spec.units.arms, tuple(cells.parsed), labels, spec.tie_features, spec.edges.strong_tie
    )
    return Population(frame, layout, table.ignores_case(id_name), cells.are_ids_plain, id_name, ramp)


def _in_named_phase(frame: DataFrame, ramp: Ramp) -> tuple[DataFrame, Ramp]:
    """Where users move, the named phase is one in which all have an arm, and `arm` becomes that one."""
    if not ramp.moves:
        return frame, ramp.naming(0)
    phases_waited = F.size(F.filter("phase_arms", lambda arm: arm < 0))
    ramp = ramp.naming(frame.agg(F.max(phases_waited)).collect()[0][0])
    return frame.withColumn("arm", F.col("phase_arms")[ramp.named].cast("int")), ramp


def _one_row_each(
    coded: DataFrame,
    moves: DataFrame | None,
    table: Table,
    id_name: str,
    spec: Spec,
    scratch: Workspace,
    ledger: Ledger,
) -> tuple[DataFrame, int]:
    label = table.label
    distinct = all_keys_differ(coded, "id")
    is_log = spec.units.time_column is not None
    grouped = _each_alone(coded) if distinct else _by_id(coded, is_log)
    kept_columns = [*CONTENT, "exposed"]
    if moves is not None:  # Two arms are then a fault only within a phase.
        grouped = grouped.join(moves, "id", "left").withColumn("two_arms", F.col("switched"))
        kept_columns.append("phase_arms")
    arms = list(spec.units.arms)
    treatment = spec.units.treatment
    problems = {
        "rows_without_id": (
            F.col("id").isNull(),
            "label",
            f"row(s) have an empty {id_name!r} (their labels: {{}})",
        ),
        "units_in_two_arms": (
            F.col("two_arms") & F.lit(spec.units.two_arms == "error"),
            "id",
            f"unit(s) are in two arms of {treatment!r} ({{}})",
        ),
        "units_without_arm": (
            F.col("unlabelled"),
            "label",
            f"unit(s) have a {treatment!r} that is none of {arms} ({{}})",
        ),
        "units_with_conflicting_rows": (
            F.col("differs"),
            "id",
            f"unit(s) in {id_name!r} have rows that differ ({{}})",
        ),
        "units_with_infinite_covariates": (
            F.col("infinite"),
            "id",
            f"unit(s) have an infinite value in one of {regressor_names(spec)} ({{}})",
        ),
    }
    problem = F.coalesce(*(F.when(applies, name) for name, (applies, _, _) in problems.items()))
    copies = F.col("copies")
    valid = F.col("problem").isNull()
    # All the rows without an id are one group.
    weights = {name: copies if name == "rows_without_id" else F.lit(1) for name in problems}
    units, tally = scratch.cut_counting(
        grouped.select("id", "label", *kept_columns, "two_arms", "copies", problem.alias("problem")),
        switchers=F.count_if(valid & F.col("two_arms")),
        users=F.count("*"),
        kept=F.count_if(valid),
        kept_rows=F.coalesce(F.sum(F.when(valid, copies)), F.lit(0)),
        **{name: F.sum(F.when(F.col("problem") == name, weight)) for name, weight in weights.items()},
    )
    errors = []
    for name, (_, shown, words) in problems.items():
        count = tally[name] or 0
        values = some_values(units.where(F.col("problem") == name), F.col(shown)) if count else ""
        said = values.join(words.rsplit("{}", 1))
        ledger.record(name, count, f"{said}, and were dropped")
        # Dropping is for a few bad rows. Dropping everyone with several would keep only the least active.
        if count and name == "units_with_conflicting_rows" and count > MOST_CONFLICTS * tally["users"]:
            errors.append(f"{count:,} {said}, so there are several rows per user. {AGGREGATE}")
        elif count and spec.units.on_invalid == "error":
            errors.append(
                f"{count:,} {said}. {FIXES.get(name, 'Mend them')}, or set `units.on_invalid: drop`."
            )
    raise_all(errors, label)
    kept = tally["kept"]
    repeats = tally["kept_rows"] - tally["kept"]
    if spec.units.two_arms == "first":
        ledger.record(
            "units_kept_in_first_arm", tally["switchers"], "unit(s) in two arms count in their first"
        )
    if repeats and spec.units.repeats == "error" and not is_log:
        repeated = units.where(valid & (copies > 1)).select("id")
        refuse_rows_that_differ_elsewhere(table, id_name, repeated, repeated.count())
    kind = "exact duplicate" if spec.units.repeats == "error" else "repeated"
    note = f"{kind} unit row(s) were collapsed. If each is an event, such as an order, aggregate them instead"
    if is_log:
        note = "row(s) follow a user's first exposure, which gives their segments and covariates"
    ledger.record("duplicate_unit_rows", repeats, note)
    ledger.counts["units"] = kept
    if kept < MIN_UNITS:
        raise InputError(
            f"{label} has {kept} usable unit(s). "
            f"An analysis needs at least {MIN_UNITS}, and thousands to be precise."
        )
    salt = 0 if distinct else clean_salt(units.where(valid), "id")
    return units.where(valid).select("id", key_of(F.col("id"), salt).alias("key"), *kept_columns), kept


def _by_id(coded: DataFrame, is_log: bool) -> DataFrame:
    """In a log of exposures the first row counts, and only a metric's own column must not vary."""
    content = F.xxhash64("id", F.coalesce("arm", F.lit(-1)), *CONTENT[1:])
    digest = F.col("outcomes") if is_log else content
    first = F.struct("exposed", content)  # The hash breaks ties, whatever the order of the rows.
    return coded.groupBy("id").agg(
        *(F.min_by(name, first).alias(name) for name in ("label", *CONTENT)),
        F.count("*").alias("copies"),
        F.min("exposed").alias("exposed"),
        F.max("infinite").alias("infinite"),
        (F.count_if(F.col("arm").isNull()) > 0).alias("unlabelled"),
        (F.min("arm") != F.max("arm")).alias("two_arms"),
        (F.min(digest) != F.max(digest)).alias("differs"),
    )


def _each_alone(coded: DataFrame) -> DataFrame:
    """What `_by_id` gives when no id is repeated, without its shuffle and sort."""
    alone = {"copies": F.lit(1), "two_arms": F.lit(False), "differs": F.lit(False)}
    return coded.withColumns(alone | {"unlabelled": F.col("arm").isNull()})
