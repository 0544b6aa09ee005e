"""The units table: one checked row per unit, with its arm and its values."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Layout, Ramp
from netmotif_spark.common.errors import InputError, examples, raise_all
from netmotif_spark.inputs.arms import arm_of
from netmotif_spark.inputs.categories import category_cell, find_levels
from netmotif_spark.inputs.columns import metric_columns
from netmotif_spark.inputs.enrolment import Unreached
from netmotif_spark.inputs.files.accents import beyond_ascii, normalised
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table, report_faults, some_values
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.inputs.phases import arms_by_phase
from netmotif_spark.inputs.repeats import AGGREGATE, refuse_rows_that_differ_elsewhere
from netmotif_spark.inputs.user_column import columns_used
from netmotif_spark.runtime.keys import all_keys_differ, clean_salt, key_of
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import MAX_ATTRIBUTE_LEVELS, MAX_CATEGORY_LEVELS, MAX_COVARIATE_COLUMNS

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
    design, id_name = spec.design, id_column(spec.units.id, table.columns)
    table.require([id_name])
    used = {"user": id_name, "arm": spec.units.treatment, "exposure": spec.units.time_column}
    ledger.notes.append(columns_used(table, used))
    numeric = dict.fromkeys([*metric_columns(spec), *spec.covariates, *filter(None, [design.p_column])])
    numbers = {name: NumberColumn(table, name, f"n{at}") for at, name in enumerate(numeric)}
    labelled = dict.fromkeys([*spec.neighbor_attributes, *spec.segments])
    labelled |= dict.fromkeys(name for name in spec.covariates if numbers[name].is_text)
    label_cells = {name: f"t{at}" for at, name in enumerate(labelled)}
    exposed_at, assigned_at = spec.units.time_column, spec.units.assigned_at
    groups = {"cluster": design.cluster, "stratum": design.strata}
    rows = scratch.cut(
        table.frame.select(
            table.identifier(id_name).alias("id"),
            table.text(spec.units.treatment, keep=NA_SPELLINGS).alias("label"),
            *((table.identifier(name) if name else F.lit("")).alias(cell) for cell, name in groups.items()),
            (time_of(table, exposed_at) if exposed_at else F.lit(None).cast("timestamp")).alias("exposed"),
            (time_of(table, assigned_at) if assigned_at else F.lit(None).cast("timestamp")).alias("assigned"),
            *(column for number in numbers.values() for column in number.columns()),
            *(
                category_cell(table, name, name in spec.segments).alias(cell)
                for name, cell in label_cells.items()
            ),
            *table.faults(id_name, *filter(None, groups.values())),
        )
    )
    totals = [F.count("*").alias("rows"), F.count("fault").alias("faults")]
    totals += [F.count_if(beyond_ascii(["id", *groups])).alias("accented")]
    totals += [F.count(cell).alias(f"{cell}_known") for cell in label_cells.values()]
    profile = (
        rows.agg(*totals, *(part for number in numbers.values() for part in number.profile()))
        .collect()[0]
        .asDict()
    )
    ledger.notes += [*table.notes, *(report_faults(rows, table.label) if profile["faults"] else [])]
    ledger.counts["unit_rows"] = profile["rows"]
    rows = normalised(rows, ["id", *groups]) if profile["accented"] else rows

    text_covariates = [
        n for n in spec.covariates if numbers[n].is_category(profile) and n not in metric_columns(spec)
    ]
    parsed = _parsed(
        {name: number for name, number in numbers.items() if name not in text_covariates}, profile
    )
    chance = parsed[design.p_column] if design.p_column else F.lit(0.5)
    levels, codes = {}, {}
    for name in dict.fromkeys([*spec.neighbor_attributes, *spec.segments, *text_covariates]):
        most = MAX_ATTRIBUTE_LEVELS if name in spec.neighbor_attributes else MAX_CATEGORY_LEVELS
        found = find_levels(rows, label_cells[name], most, f"{table.label}: column {name!r}")
        levels[name], codes[name] = found.labels, found.code
        note = f"spelling(s) in {name!r} ({examples(found.merged)}) were merged with a more common one"
        ledger.record(f"respelled:{name}", len(found.merged), note)
    regressors = [parsed[name] for name in _regressor_names(spec) if name in parsed]
    measured = {name for metric in spec.metrics for name in metric.parts}
    outcomes = [
        F.lit(0.0),
        *(
            F.nanvl(F.coalesce(parsed[name], F.lit(float("inf"))), F.lit(0.0))
            for name in parsed
            if name in measured
        ),
    ]
    coded = rows.select(
        "id",
        "label",
        arm_of(rows, F.col("label"), spec.units).alias("arm"),
        "cluster",
        "stratum",
        "exposed",
        "assigned",
        F.xxhash64(F.array(*outcomes)).alias("outcomes"),
        chance.alias("chance"),
        F.array_contains(F.array(F.lit(0.0), *map(F.abs, regressors)), float("inf")).alias("infinite"),
        F.array(*(F.coalesce(codes[name], F.lit(-1)) for name in spec.neighbor_attributes))
        .cast("array<tinyint>")
        .alias("levels"),
        F.array(
            *(
                F.coalesce(value.cast("double"), F.lit(float("nan")))
                for value in (*parsed.values(), *codes.values())
            )
        )
        .cast("array<double>")
        .alias("values"),
    )
    moves = arms_by_phase(coded, ramp, spec, scratch, ledger) if ramp and ramp.moves else None
    frame, units = _one_row_each(coded, moves, table, id_name, spec, scratch, ledger)
    if ramp and ramp.moves:
        waits = F.size(F.filter("phase_arms", lambda arm: arm < 0))
        ramp = ramp.naming(frame.agg(F.max(waits)).collect()[0][0])
        frame = frame.withColumn("arm", F.col("phase_arms")[ramp.named].cast("int"))
    elif ramp:
        ramp = ramp.naming(0)
    columns = sum(max(len(levels[name]) - 1, 0) if name in text_covariates else 1 for name in spec.covariates)
    if columns > MAX_COVARIATE_COLUMNS:
        raise InputError(
            f"The covariates encode to {columns} columns; the limit is {MAX_COVARIATE_COLUMNS}. List fewer."
        )
    _note_empty_cells(spec, numbers, profile, ledger)
    for name in dict.fromkeys([*spec.segments, *spec.neighbor_attributes]):
        fate = "are in none of its segments" if name in spec.segments else "count under none of its levels"
        spelled = " Spellings such as NULL count as empty, unless `na_values` lists others" * table.from_text
        empty = profile["rows"] - profile[f"{label_cells[name]}_known"]
        ledger.record(
            f"unlabelled:{name}", empty, f"row(s) with an empty {name!r} {fate}.{spelled}".rstrip(".")
        )
    return Population(
        frame,
        Layout(units, spec.units.arms, tuple(parsed), levels, spec.tie_features, spec.edges.strong_tie),
        table.ignores_case(id_name),
        not profile["accented"],
        id_name,
        ramp,
    )


def _regressor_names(spec: Spec) -> list[str]:
    return list(dict.fromkeys([*spec.covariates, *(name for metric in spec.metrics for name in metric.pre)]))


def _parsed(numbers: dict[str, NumberColumn], profile: dict[str, Any]) -> dict[str, Column]:
    parsed, problems = {}, []
    for name, number in numbers.items():
        try:
            parsed[name] = number.parsed(profile)
        except InputError as error:
            problems.append(str(error).removeprefix(f"{number.table.label}: "))
    raise_all(problems, next((number.table.label for number in numbers.values()), ""))
    return parsed


def _one_row_each(
    coded: DataFrame,
    moves: DataFrame | None,
    table: Table,
    id_name: str,
    spec: Spec,
    scratch: Workspace,
    ledger: Ledger,
) -> tuple[DataFrame, int]:
    label, distinct = table.label, all_keys_differ(coded, "id")
    is_log = spec.units.time_column is not None
    grouped = _each_alone(coded) if distinct else _by_id(coded, is_log)
    kept_columns = [*CONTENT, "exposed"]
    if moves is not None:  # Two arms are then a fault only within a phase.
        grouped = grouped.join(moves, "id", "left").withColumn("two_arms", F.col("switched"))
        kept_columns.append("phase_arms")
    arms, treatment = list(spec.units.arms), spec.units.treatment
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
            f"unit(s) have an infinite value in one of {_regressor_names(spec)} ({{}})",
        ),
    }
    problem = F.coalesce(*(F.when(applies, name) for name, (applies, _, _) in problems.items()))
    copies, valid = F.col("copies"), F.col("problem").isNull()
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
    kept, repeats = tally["kept"], tally["kept_rows"] - tally["kept"]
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


def _note_empty_cells(
    spec: Spec, numbers: dict[str, NumberColumn], profile: dict[str, Any], ledger: Ledger
) -> None:
    imputed = _regressor_names(spec)
    for name, number in numbers.items():
        fate = "were imputed" if name in imputed else "leave that metric's population but stay as neighbours"
        fills = {metric.fill for metric in spec.metrics if name in (metric.numerator, metric.denominator)}
        if fills and None not in fills:
            fate = "were given their metric's `fill`"
        ledger.record(
            f"empty:{name}",
            profile["rows"] - profile[f"{number.cell}_known"],
            f"row(s) with an empty {name!r} {fate}",
        )
