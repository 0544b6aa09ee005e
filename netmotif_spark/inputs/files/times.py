"""Columns of times, and the window that a run's events lie in. Days are those of the session's time zone."""

from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.settings import (
    time_zone_of,
)
from netmotif_spark.inputs.files.names import find_column, plain
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.time_text import time_from_number, time_from_text, why_no_time

TIME_TYPES = T.TimestampType | T.TimestampNTZType | T.DateType
MICROS_PER_DAY = 86_400_000_000


def midnight(day: date) -> Column:
    """When the day begins."""
    return F.lit(day.isoformat()).cast("timestamp")


def on_the_clock(moment: datetime) -> Column:
    """A time with no zone, as an instant in the run's."""
    return F.lit(moment.isoformat(" ")).cast("timestamp")


def holds_utc_days(rows: DataFrame, time: Column) -> bool:
    """Whether every time is a midnight in UTC, in a run whose days begin at another hour."""
    if time_zone_of(rows.sparkSession) == "UTC":
        return False
    return rows.where(F.unix_micros(time) % MICROS_PER_DAY != 0).isEmpty()


def utc_day_here(time: Column) -> Column:
    """A date that was stored as its midnight in UTC means that day in the run's zone."""
    days = F.call_function("div", F.unix_micros(time), F.lit(MICROS_PER_DAY))
    return F.date_from_unix_date(days.cast("int")).cast("timestamp")


def with_times(table: Table, name: str, times: Column) -> Table:
    """Replaces the times in a column. One that cannot be read in full is left for its reader to refuse."""
    if not table.frame.where(is_unreadable(table, name)).isEmpty():
        return table
    at = find_column(name, table.columns)
    return replace(
        table,
        frame=table.frame.withColumn(f"c{at}", times),
        wall_clock_nanoseconds=table.wall_clock_nanoseconds - {table.columns[at]},
    )


def with_days_as_meant(table: Table, name: str) -> Table:
    """Reads a column that holds only midnights in UTC as days in the run's zone."""
    time = time_of(table, name)
    if not holds_utc_days(table.frame, time):
        return table
    note = f"{table.label}: column {name!r} holds midnights in UTC, which are read as dates."
    return with_times(replace(table, notes=(*table.notes, note)), name, utc_day_here(time))


def from_nanoseconds(count: Column, is_instant: bool) -> Column:
    """A timestamp from a count, rounded down to the microsecond."""
    micros = F.call_function("div", count - F.pmod(count, F.lit(1000)), F.lit(1000))
    if is_instant:
        return F.timestamp_micros(micros)
    days = F.call_function("div", micros, F.lit(MICROS_PER_DAY)).cast("int")
    seconds = ((micros % MICROS_PER_DAY).cast("decimal(12,0)") * F.lit(Decimal("0.000001"))).cast(
        "decimal(18,6)"
    )
    since_1970 = F.make_dt_interval(days, F.lit(0), F.lit(0), seconds)
    return F.expr("TIMESTAMP_NTZ'1970-01-01 00:00:00'") + since_1970


def time_of(table: Table, name: str) -> Column:
    """Null if it is empty or is no time. One with no offset is on the clock of the run's time zone.

    The last cast changes no instant. On Sail, it is what makes its day and hour those of that zone.
    """
    kind = table.type_of(name)
    time_format = _format_of(table, name)
    if table.columns[find_column(name, table.columns)] in table.wall_clock_nanoseconds:
        return from_nanoseconds(table.raw(name), is_instant=False).cast("timestamp")
    if isinstance(kind, TIME_TYPES):
        return table.raw(name).cast("timestamp")
    if isinstance(kind, T.NumericType) and not time_format:
        return time_from_number(table.text(name)).cast("timestamp")
    return time_from_text(table.text(name), time_format, _zone_of(table)).cast("timestamp")


def is_unreadable(table: Table, name: str) -> Column:
    """Whether a cell holds something that is no time."""
    if isinstance(table.type_of(name), TIME_TYPES):
        return F.lit(False)
    return table.text(name).isNotNull() & time_of(table, name).isNull()


def no_time(table: Table, name: str, value: str) -> InputError:
    """The refusal of such a cell, with its cause."""
    cause = why_no_time(value, _format_of(table, name), _zone_of(table))
    return InputError(f"{table.label}: column {name!r} holds {value!r:.60}, which is no time. {cause}")


def check_time_column(table: Table) -> None:
    """Refuses a column of times, or a `time_format`, that could only be misread."""
    name = table.source.time_column
    time_format = table.source.time_format
    if name and isinstance(table.type_of(name), T.FloatType):
        raise InputError(
            f"{table.label}: column {name!r} has 32-bit floats, which round a time by minutes. "
            "Export it as a timestamp, an integer or a double."
        )
    if time_format:
        try:  # Spark compiles a pattern only when it first reads a value.
            probe = time_from_text(F.lit("0"), time_format, _zone_of(table))
            table.frame.sparkSession.sql("SELECT 1").select(probe).collect()
        except QUERY_ERRORS:
            raise InputError(
                f"{table.label}: `time_format` {time_format!r} is no layout that Spark can read. "
                "Write it with strftime's codes, such as '%d/%m/%Y %H:%M'."
            ) from None


def within(table: Table, name: str, first: date, after: date) -> Column:
    """Rows from `first` until `after` begins, and those with no time, in a form that a scan can apply."""
    kind = table.type_of(name)
    value, kind = (
        (table.raw(name), kind) if isinstance(kind, TIME_TYPES) else (time_of(table, name), T.TimestampType())
    )
    low, high = (F.lit(day.isoformat()).cast(kind) for day in (first, after))
    return ((value >= low) & (value < high)) | value.isNull()


def _format_of(table: Table, name: str) -> str | None:
    return table.source.time_format if plain(name) == plain(table.source.time_column or "") else None


def _zone_of(table: Table) -> str:
    return time_zone_of(table.frame.sparkSession)
