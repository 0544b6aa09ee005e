"""From the rows of the units table to one checked row per user."""

from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples, raise_all
from netmotif_spark.engine.keys import all_keys_differ, clean_salt, key_of
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.arms import NO_ARM
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import data_columns
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table, some_values

MIN_UNITS = 50
CONTENT = ("arm", "cluster", "stratum", "propensity", "levels", "values")
MOST_CONFLICTS = 0.05  # Of the users


class Problem(NamedTuple):
    """A reason for which a user cannot be analysed."""

    applies: Column
    shown: str  # The column that gives examples
    words: str  # After their number, with {} for the examples
    in_account: str
    fix: str = "Mend them"


class UnitRows(NamedTuple):
    frame: DataFrame
    by_arm: list[int]
    salt: int  # Of the keys


def _problems(asked: UnitsAsked, id_name: str) -> dict[str, Problem]:
    """A user counts under the first that applies."""
    treatment = asked.treatment
    return {
        "rows_without_id": Problem(
            F.col("id").isNull(),
            "label",
            f"row(s) have an empty {id_name!r} (their labels: {{}})",
            "Rows with no user id",
        ),
        "units_in_two_arms": Problem(
            F.col("two_arms") & F.lit(not asked.keeps_first_arm),
            "id",
            f"{asked.counted} are in two arms of {treatment!r} ({{}})",
            "Users in two arms, under their first",
            "If they have two devices, set `units.two_arms: first`. If a ramp moved them, give "
            "`design.phases` and `units.assigned_at`. Otherwise mend them",
        ),
        "units_without_arm": Problem(
            F.col("unlabelled"),
            "label",
            f"{asked.counted} have a {treatment!r} that is none of {list(asked.arms)} ({{}})",
            "Users with no variant",
            "Name the labels with `units.treated` and `units.control`",
        ),
        "units_with_conflicting_rows": Problem(
            F.col("differs"),
            "id",
            f"{asked.counted} in {id_name!r} have rows that differ ({{}})",
            "Users whose rows differ",
            "Aggregate each user's rows into one",
        ),
        "units_with_infinite_covariates": Problem(
            F.col("infinite"),
            "id",
            f"{asked.counted} have an infinite value in one of {asked.regressors} ({{}})",
            "Users with an infinite covariate",
        ),
    }


def one_row_each(
    coded: DataFrame,
    moves: DataFrame | None,
    table: Table,
    id_name: str,
    asked: UnitsAsked,
    scratch: Workspace,
    ledger: Ledger,
) -> UnitRows:
    """Refuses the users who cannot be analysed, or drops and counts them. `moves` has a ramp's arms."""
    are_distinct = all_keys_differ(coded, "id")
    grouped = _each_alone(coded) if are_distinct else _by_id(coded, asked)
    kept_columns = [*CONTENT, "exposed", "two_arms"]
    if moves is not None:  # Two arms are then a fault only within a phase.
        grouped = grouped.join(moves, "id", "left").withColumn("two_arms", F.col("switched"))
        kept_columns.append("phase_arms")
    problems = _problems(asked, id_name)
    problem = F.coalesce(*(F.when(it.applies, name) for name, it in problems.items()))
    grouped = grouped.select("id", "label", *kept_columns, "copies", "aside", problem.alias("problem"))
    is_valid = F.col("problem").isNull()
    arms = range(len(asked.arms))
    users, tally = scratch.materialize_counting(
        grouped,
        switchers=F.count_if(is_valid & F.col("two_arms")),
        users=F.count("*"),
        kept=F.count_if(is_valid),
        kept_rows=_total(is_valid, F.col("copies")),
        aside=_total(is_valid, F.col("aside")),
        **{f"arm{arm}": F.count_if(is_valid & (F.col("arm") == arm)) for arm in arms},
        # All the rows without an id are one group.
        **{
            name: _total(F.col("problem") == name, F.when(F.isnull("id"), F.col("copies")).otherwise(1))
            for name in problems
        },
    )
    _refuse_or_drop(users, tally, problems, table.label, asked, ledger)
    if tally["aside"] or any(tally[name] for name in problems):
        _account_by_arm(users, coded if tally["rows_without_id"] else None, problems, asked, ledger)
    _account_for_repeats(users.where(is_valid), tally, table, id_name, asked, ledger)
    ledger.counts["units"] = tally["kept"]
    if tally["kept"] < MIN_UNITS:
        raise InputError(
            f"{table.label} has {tally['kept']} usable {asked.counted}. "
            f"An analysis needs at least {MIN_UNITS}, and thousands to be precise."
        )
    salt = 0 if are_distinct else clean_salt(users.where(is_valid), "id")
    frame = users.where(is_valid).select("id", key_of(F.col("id"), salt).alias("key"), *kept_columns)
    return UnitRows(frame, [tally[f"arm{arm}"] for arm in arms], salt)


def _total(among: Column, amount: Column) -> Column:
    return F.coalesce(F.sum(F.when(among, amount)), F.lit(0))


def _refuse_or_drop(
    users: DataFrame,
    tally: dict[str, Any],
    problems: dict[str, Problem],
    label: str,
    asked: UnitsAsked,
    ledger: Ledger,
) -> None:
    errors = []
    for name, problem in problems.items():
        count = tally[name]
        values = some_values(users.where(F.col("problem") == name), F.col(problem.shown)) if count else ""
        said = values.join(problem.words.rsplit("{}", 1))
        ledger.record(name, count, f"{said}, and were dropped")
        # Dropping is for a few bad rows. Dropping everyone with several would keep only the least active.
        if name == "units_with_conflicting_rows" and count > MOST_CONFLICTS * tally["users"]:
            errors.append(f"{count:,} {said}, so there are several rows per user. {AGGREGATE}")
        elif count and asked.source.on_invalid == "error":
            errors.append(f"{count:,} {said}. {problem.fix}, or set `{asked.section}.on_invalid: drop`.")
    raise_all(errors, label)


def _account_by_arm(
    users: DataFrame, rows: DataFrame | None, problems: dict[str, Problem], asked: UnitsAsked, ledger: Ledger
) -> None:
    """`rows` are the table's own, if some have no id."""
    found = (
        users.groupBy("problem", "arm")
        .agg(F.count("*").alias("users"), F.sum("aside").alias("aside"))
        .collect()
    )

    def labelled(counts: dict[int | None, int]) -> dict[str, int]:
        unknown = {NO_ARM: counts[None]} if None in counts else {}
        return {label: counts.get(arm, 0) for arm, label in enumerate(asked.arms)} | unknown

    for name, problem in problems.items():
        counts = {row.arm: row.users for row in found if row.problem == name}
        if name == "rows_without_id" and rows is not None:
            counts = {
                row.arm: row["count"] for row in rows.where(F.isnull("id")).groupBy("arm").count().collect()
            }
        ledger.by_arm(name, asked.plural, problem.in_account, labelled(counts))
    aside = labelled({row.arm: row.aside for row in found if row.problem is None})
    ledger.by_arm(
        "rows_without_arm", asked.plural, "Rows with no variant, of users who have one in another row", aside
    )


def _account_for_repeats(
    users: DataFrame, tally: dict[str, Any], table: Table, id_name: str, asked: UnitsAsked, ledger: Ledger
) -> None:
    is_log = asked.source.time_column is not None
    if tally["aside"]:
        note = (
            f"row(s) have no arm in {asked.treatment!r}, and were set aside. "
            f"Their {asked.plural} have one in another row"
        )
        ledger.record("rows_without_arm", tally["aside"], note)
    if asked.keeps_first_arm:
        ledger.record(
            "units_kept_in_first_arm", tally["switchers"], f"{asked.counted} in two arms count in their first"
        )
    repeats = tally["kept_rows"] - tally["kept"]
    if repeats and asked.source.repeats == "error" and not is_log:
        repeated = users.where((F.col("copies") > 1) & (F.col("aside") == 0)).select("id")
        refuse_rows_that_differ_elsewhere(table, id_name, asked, repeated)
    kind = "exact duplicate" if asked.source.repeats == "error" else "repeated"
    note = f"{kind} unit row(s) were collapsed. If each is an event, such as an order, aggregate them instead"
    if is_log:
        note = "row(s) follow a user's first exposure, which gives their segments and covariates"
    ledger.record("duplicate_unit_rows", repeats, note)


def _by_id(coded: DataFrame, asked: UnitsAsked) -> DataFrame:
    """In a log of exposures the first row counts, and only a metric's own column must not vary.

    A row with no arm is set aside. To drop its user would drop most of the heavy ones, who have most rows.
    """
    is_aside = F.col("arm").isNull() & F.col("id").isNotNull()
    if asked.source.on_invalid == "error":  # A label that is only unknown may be an arm that the spec forgot.
        is_aside &= F.col("label").isNull() | F.col("label").isin(*NA_SPELLINGS)
    content = F.xxhash64("id", F.coalesce("arm", F.lit(-1)), *CONTENT[1:])
    digest = F.when(~is_aside, F.col("outcomes") if asked.source.time_column else content)
    # A row with an unknown label comes first, so that a message can show it. The hash breaks ties, whatever
    # the order of the rows.
    first = F.struct(is_aside, F.col("arm").isNotNull(), "exposed", content)
    return coded.groupBy("id").agg(
        *(F.min_by(name, first).alias(name) for name in ("label", *CONTENT)),
        F.count_if(~is_aside).alias("copies"),
        F.count_if(is_aside).alias("aside"),
        F.min(F.when(~is_aside, F.col("exposed"))).alias("exposed"),
        F.max(~is_aside & F.col("infinite")).alias("infinite"),
        F.min_by(F.col("arm").isNull(), first).alias("unlabelled"),
        (F.min("arm") != F.max("arm")).alias("two_arms"),
        (F.min(digest) != F.max(digest)).alias("differs"),
    )


def _each_alone(coded: DataFrame) -> DataFrame:
    """What `_by_id` gives when no id is repeated, without its shuffle and sort."""
    alone = {"copies": F.lit(1), "aside": F.lit(0), "two_arms": F.lit(False), "differs": F.lit(False)}
    return coded.withColumns(alone | {"unlabelled": F.col("arm").isNull()})


AGGREGATE = (
    "The table needs one row per user. If it has a row per order or per day, aggregate it first, as in "
    "SELECT id, any_value(arm), sum(amount) ... GROUP BY id; or list it under `events` and let each metric "
    "aggregate it; or keep one day with `where`."
)


def refuse_rows_that_differ_elsewhere(
    table: Table, id_name: str, asked: UnitsAsked, repeated: DataFrame
) -> None:
    """`repeated` has the `id`s whose rows agree in every column that the spec uses."""
    telling = data_columns(table.columns)
    compared = {name: table.cell_hash(at) for at, name in enumerate(table.columns) if name in telling}
    rows = table.frame.select(
        table.identifier(id_name).alias("id"), F.array(*compared.values()).alias("cells")
    )
    rows = composed(rows, ["id"], like=repeated).join(repeated, "id", "semi")
    varies = [F.min(F.col("cells")[at]) != F.max(F.col("cells")[at]) for at in range(len(compared))]
    per_user = rows.groupBy("id").agg(F.array(*varies).alias("varies"))
    found = per_user.agg(*(F.count_if(F.col("varies")[at]) for at in range(len(compared)))).collect()[0]
    differing = [name for name, users in zip(compared, found, strict=True) if users]
    if differing or table.unread:
        how = f"differ in {examples(differing)}" if differing else f"may differ in {examples(table.unread)}"
        count = max(found) or repeated.count()
        counted = asked.noun or "user(s)"
        raise InputError(
            f"{table.label}: {count:,} {counted} have several rows, which {how}. {AGGREGATE} "
            f"If each of those rows already holds the user's totals, set `{asked.section}.repeats: collapse`."
        )
