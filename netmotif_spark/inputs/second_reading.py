"""An event table read once more, for the checks that need more of it than the metrics do."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.inputs.columns import event_columns
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.files.filters import with_fields_of, with_matches
from netmotif_spark.inputs.files.nested import with_a_row_per_user, with_fields
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import time_of, within
from netmotif_spark.inputs.matching import IdColumn


def _window(events: EventTable) -> Days:
    calendar = events.plan.calendar
    return Days(calendar.start, calendar.date_of(calendar.after))


def rows_again(events: EventTable, users: IdColumn, *columns: Column) -> DataFrame:
    """The units' rows in the window, from the table that `users` is of: key, match0, ..., and `columns`."""
    table = users.table
    frame = table.frame if table.near_window is None else table.near_window
    frame = frame.where(within(table, events.source.time, *_window(events)))
    frame = frame.where(time_of(table, events.source.time).isNotNull())
    matches = events.plan.match_columns
    rows = with_matches(table, frame, matches).select(users.cell.alias("id"), *matches, *columns)
    return users.matched(rows, "id", "key").where(F.col("key").isNotNull())


def undecided_table(events: EventTable) -> Table:
    """The rows for which the table's own `where` is null, and which it therefore drops."""
    source = events.source
    wanted = event_columns(source, [])
    table = open_table(events.rows.sparkSession, source, wanted, days=_window(events), undecided=True)
    table = with_fields(with_fields_of(table, events.plan.filters), [events.user.name])
    return table if source.id else with_a_row_per_user(table, [events.user.name])
