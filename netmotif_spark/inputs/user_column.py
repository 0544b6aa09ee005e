"""Chooses the column that names the user, when the spec does not. A row's own `id` must not pass for it."""

from collections.abc import Mapping

from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.names import find_column, id_column, plain
from netmotif_spark.inputs.files.table import Table

USER_NAMES = ("userid", "uid", "user", "memberid", "customerid", "visitorid", "distinctid", "playerid")
OF_USERS_ALONE = USER_NAMES[:3]


def columns_used(table: Table, by_subject: Mapping[str, str | None]) -> str:
    """A note on which column was taken for what. A subject has its verb, as in "user is"."""
    clauses = (
        f"the {subject} the column {table.columns[find_column(name, table.columns)]!r}"
        for subject, name in by_subject.items()
        if name
    )
    return f"{table.label}: {', '.join(clauses)}."


def _is_unique(table: Table, name: str) -> bool:
    ids = table.frame.select(table.identifier(name).alias("id")).dropna()
    rows, distinct = ids.agg(F.count("*"), F.hll_sketch_estimate(F.hll_sketch_agg("id", 14))).collect()[0]
    return distinct > 0.95 * rows


def events_user(table: Table, given: str | None, units_column: str) -> str:
    """The column that names an event's user."""
    if given:
        return given
    named = {plain(name): name for name in table.columns}
    if plain(units_column) != "id" and plain(units_column) in named:
        return named[plain(units_column)]
    likely = [named[name] for name in USER_NAMES if name in named]
    by_default = id_column(None, table.columns)
    if by_default in likely or not likely or ("id" in named and not _is_unique(table, by_default)):
        return by_default
    if len(likely) > 1:
        raise InputError(f"{table.label}: the user could be any of {likely}. Name one with `id`.")
    return likely[0]


def refuse_row_numbers_as_users(table: Table, given: str | None, section: str = "units") -> None:
    """Refuses to take row numbers for users, in a table with both `id` and a column such as `user_id`."""
    by_default = id_column(given, table.columns)
    rival = next((name for name in table.columns if plain(name) in OF_USERS_ALONE), None)
    if given or rival is None or plain(by_default) != "id":
        return
    table.require([by_default, rival])
    if table.frame.where(table.identifier(by_default) != table.identifier(rival)).isEmpty():
        return
    # As `id` counts the rows in an exported log. Ids of any other form were always the users'.
    number = table.identifier(by_default).try_cast("long")
    rows, span = table.frame.agg(F.count("*"), F.max(number) - F.min(number) + 1).collect()[0]
    if rows == span:
        raise InputError(
            f"{table.label}: {by_default!r} may only number the rows, and {rival!r} may be the user. "
            f"Name one with `{section}.id`."
        )
