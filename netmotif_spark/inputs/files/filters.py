"""A table's `where`: the user's own SQL, on the columns under their own names."""

import re
from dataclasses import replace

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.table import NO_TIME, Table
from netmotif_spark.inputs.files.times import is_unreadable, time_of

COMPARISON = r"\s*(?:[<>=!]{1,3}|(?:not\s+)?between)\s*"
TIME_LITERAL = r"(?:date|timestamp\w*)?\s*'\d{4}-\d\d?-\d\d?(?:[ T]\d[^']*)?'"
TIME_FUNCTION = r"(?:to_date|date|date_format|hour|dayofweek|weekday|date_trunc)\(\s*(?:'\w+'\s*,\s*)?"


def filtered(table: Table, where: str | None = None) -> Table:
    """By `where`, or else by the source's own. Rows with a fault are kept, so that they are reported."""
    where = where or table.source.where
    if not where:
        return table

    def matching(frame: DataFrame) -> DataFrame:
        flagged = with_match(table, frame, where, "_matches")
        return flagged.where(F.col("_matches") | F.col("fault").isNotNull()).drop("_matches")

    windowed = table.near_window
    return replace(
        table, frame=matching(table.frame), near_window=None if windowed is None else matching(windowed)
    )


def with_match(table: Table, frame: DataFrame, where: str, flag: str) -> DataFrame:
    """A frame of the table's, with one more column: the filter's value on each row."""
    named: list[Column] = []
    fault = F.col("fault")
    line = F.col("faulty_line")
    for at, name in enumerate(table.columns):
        cell = F.col(f"c{at}")
        if _is_time_as_text(table, at, where):
            cell = time_of(table, name)
            unreadable = is_unreadable(table, name)
            fault = F.coalesce(fault, F.when(unreadable, NO_TIME))
            line = F.coalesce(line, F.when(unreadable, F.concat(F.lit(f"{name}: "), table.text(name))))
        named.append(cell.alias(name or f"_c{at}"))
    own = {name: F.col(name) for name in frame.columns} | {"fault": fault, "faulty_line": line}
    stored = {f"_stored{at}": cell for at, cell in enumerate(own.values())}
    both = frame.select(*named, *(cell.alias(name) for name, cell in stored.items()))
    try:
        both.where(F.expr(where))  # This refuses what is no condition, such as a number or an aggregate.
        return both.select(*stored, F.expr(where)).toDF(*own, flag)
    except (AnalysisException, ParseException) as error:
        cause = str(error).split("SQLSTATE")[0].strip()[:300]
        raise InputError(f"{table.label}: `where` is not a valid filter: {cause} Correct the SQL.") from None


def _is_time_as_text(table: Table, at: int, where: str) -> bool:
    """Whether the filter takes this column for a time wherever it names it.

    Compared as text, a time would lose its offset. A typed table's other strings are what it declares.
    """
    name = table.columns[at]
    if not name or name.casefold() not in where.casefold():
        return False
    may_be_time = table.from_text or plain(name) == plain(table.source.time_column or "")
    if not may_be_time or not isinstance(table.frame.schema[f"c{at}"].dataType, T.StringType):
        return False
    column = rf"(?:`{re.escape(name)}`|(?<![\w`']){re.escape(name)}(?![\w`'(]))"
    as_time = (
        rf"{column}{COMPARISON}{TIME_LITERAL}",
        rf"{TIME_LITERAL}{COMPARISON}{column}",
        rf"\b{TIME_FUNCTION}{column}",
        rf"\bcast\(\s*{column}\s+as\s+(?:date|timestamp)",
    )
    rest, uses = re.subn("|".join(as_time), "", where, flags=re.IGNORECASE)
    return uses > 0 and not re.search(rf"{column}(?!\s+is\s+(not\s+)?null)", rest, re.IGNORECASE)
