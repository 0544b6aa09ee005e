"""A table's `where`: the user's own SQL, which means the same whether or not the format has types."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from hashlib import sha256
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import (
    time_zone_of,
)
from netmotif_spark.inputs.files.accents import with_accents_like
from netmotif_spark.inputs.files.filter_uses import Mention, Use, mentions, quoted_texts
from netmotif_spark.inputs.files.names import outer_column, plain
from netmotif_spark.inputs.files.nested import with_fields
from netmotif_spark.inputs.files.numbers import NEITHER, NumberColumn, number_cell
from netmotif_spark.inputs.files.portable_filters import what_may_differ
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.files.table import NA_SPELLINGS, NO_NUMBER, NO_TIME, Table, trimmed
from netmotif_spark.inputs.files.times import is_unreadable, time_of

WORDS_TOO = ("NA", "None")  # In a filter on text, as in a segment, these are values.
LONG_DIGITS = 18
SAMPLED_TIMES = 1000


class CellReading(NamedTuple):
    """How one place in a filter means a column. Places that mean it alike share one typed cell."""

    name: str
    use: Use | None = None  # With none, it is read as it is stored.
    quoted: tuple[str, ...] = ()  # The filter's strings that bear on how text is read

    @property
    def alias(self) -> str:
        """The name of that cell."""
        return f"_typed{sha256(ascii(self).encode()).hexdigest()[:16]}"


class TypedCell(NamedTuple):
    value: Column
    fault: Column | None = None  # With its line, where the text cannot be given that type


class TypedFilter(NamedTuple):
    """A filter, rewritten to read its typed cells."""

    condition: Column
    cells: dict[str, TypedCell]


def filtered(table: Table, where: str | None = None, undecided: bool = False) -> Table:
    """Filters a table by `where`, or else by the source's own.

    Rows with a fault are kept, so that they are reported.

    With `undecided`, the rows for which the filter is null are kept instead of those that pass it.
    """
    where = where or table.source.where
    if not where:
        return table
    table = with_fields_of(table, [where])

    def matching(frame: DataFrame) -> DataFrame:
        flagged = with_matches(table, frame, {"_matches": where})
        is_kept = F.col("_matches").isNull() if undecided else F.col("_matches")
        return flagged.where(is_kept | F.col("fault").isNotNull()).drop("_matches")

    windowed = table.near_window
    return replace(
        table, frame=matching(table.frame), near_window=None if windowed is None else matching(windowed)
    )


def with_fields_of(table: Table, filters: Iterable[str]) -> Table:
    """Adds a column for each nested field that these filters name."""
    names = [it.name for where in filters for it in mentions(where)]
    # SQL has its own meaning for a field of the items of a list.
    outer = ((name, outer_column(name, table.columns)) for name in names)
    return with_fields(
        table, [name for name, it in outer if it and not isinstance(table.type_of(it), T.ArrayType)]
    )


def with_matches(table: Table, frame: DataFrame, wheres: Mapping[str, str]) -> DataFrame:
    """A frame of the table's, with each filter's value in a column of that name. See `with_fields_of`.

    All are added at once, since a query that nests a step for each of a night's filters crashes Sail.
    """
    if not wheres:
        return frame
    filters = {flag: typed_filter(table, where) for flag, where in wheres.items()}
    typed = {alias: cell for it in filters.values() for alias, cell in it.cells.items()}
    unread = {f"{alias}_fault": cell.fault for alias, cell in typed.items() if cell.fault is not None}
    own = {name: F.col(name) for name in frame.columns} | unread
    stored = {f"_stored{at}": cell for at, cell in enumerate(own.values())}
    both = frame.select(*_readable_cells(table, typed), *(cell.alias(name) for name, cell in stored.items()))
    flagged = both.select(*stored, *(it.condition for it in filters.values())).toDF(*own, *filters)
    if not unread:
        return flagged
    # A cell that cannot be read is a fault only where the rest of the filter does not settle the row.
    faults = [
        F.when(F.col(flag).isNull(), F.col(f"{alias}_fault"))
        for flag, it in filters.items()
        for alias, cell in it.cells.items()
        if cell.fault is not None
    ]
    marked = {
        "fault": F.coalesce("fault", *(it["fault"] for it in faults)),
        "faulty_line": F.coalesce("faulty_line", *(it["line"] for it in faults)),
    }
    return flagged.withColumns(marked).drop(*unread)


def typed_filter(table: Table, where: str) -> TypedFilter:
    """Refuses what is no condition on this table."""
    _refuse_unless_portable(table, where)
    cells: dict[str, TypedCell] = {}
    names = {}
    typed_where = where
    for mention, reading in reversed(list(_readings(table, where))):
        alias = reading.alias
        if alias not in cells:
            cells[alias] = _as_used(table, reading)
        names[alias] = mention.name
        typed_where = f"{typed_where[: mention.start]}{alias}{typed_where[mention.end :]}"
    seen = table.frame.select(*_readable_cells(table, cells))
    try:
        condition = F.expr(typed_where)
        # Only `where` refuses a number or an aggregate.
        engine_of(seen.sparkSession).validate(seen.where(condition).select(condition))
    except QUERY_ERRORS as error:
        raise _refusal(table, error, names) from None
    return TypedFilter(condition, cells)


def _readable_cells(table: Table, typed: Mapping[str, TypedCell]) -> list[Column]:
    """What a filter may name: the table's columns, and its typed cells."""
    named = [table.cell(at).alias(name or f"_c{at}") for at, name in enumerate(table.columns)]
    return [*named, *(cell.value.alias(alias) for alias, cell in typed.items())]


def _refuse_unless_portable(table: Table, where: str) -> None:
    spark = table.frame.sparkSession
    if engine_of(spark).is_spark:
        return
    instants = set()
    zoneless = set()
    for mention in mentions(where):
        if name := _column_named(table, mention.name):
            kind = table.type_of(name)
            is_retyped = isinstance(kind, T.StringType) and _is_retyped(table, name, mention.use)
            if isinstance(kind, T.TimestampType) or (is_retyped and _use_of(table, name, mention) == "time"):
                instants.add(mention.start)
            elif isinstance(kind, T.DateType | T.TimestampNTZType):
                zoneless.add(mention.start)
    if doubt := what_may_differ(where, instants, zoneless, time_zone_of(spark) == "UTC"):
        raise InputError(
            f"{table.label}: in `where`, Sail is not known to agree with Spark on {doubt}, or use Spark."
        )


def _refusal(table: Table, error: Exception, names: Mapping[str, str]) -> InputError:
    """`names` has the user's name for each typed cell."""
    cause = str(error).split("SQLSTATE")[0].strip()
    for alias, name in names.items():
        cause = cause.replace(alias, name)
    return InputError(f"{table.label}: `where` is not a valid filter: {cause[:300]} Correct the SQL.")


def _readings(table: Table, where: str) -> Iterator[tuple[Mention, CellReading]]:
    """Each place that must not see a column as it is stored."""
    special = {"", "true", "false", *(table.source.na_values or NA_SPELLINGS)}
    quoted = tuple(sorted(it for it in quoted_texts(where) if it in special or not it.isascii()))
    for mention in mentions(where):
        name = _column_named(table, mention.name)
        if name is None:
            continue
        if isinstance(table.type_of(name), T.StringType) and _is_retyped(table, name, mention.use):
            use = _use_of(table, name, mention)
            yield mention, CellReading(name, use, () if use in ("time", "number", "truth") else quoted)
        elif "." in name:
            yield mention, CellReading(name)


def _column_named(table: Table, wanted: str | None) -> str | None:
    """As SQL finds it, whatever its case."""
    found = [name for name in table.columns if name and name.casefold() == (wanted or "").casefold()]
    return found[0] if len(found) == 1 else None


def _is_retyped(table: Table, name: str, use: Use) -> bool:
    """A typed table's strings are what it declares, unless the filter plainly takes one for a number."""
    is_its_time = plain(name) == plain(table.source.time_column or "")
    return table.is_untyped(name) or use == "number" or (use == "time" and is_its_time)


def _use_of(table: Table, name: str, mention: Mention) -> Use:
    if mention.use != "either":
        return mention.use
    own = _use_by_values(table, name, mention.is_ordered)
    other = _column_named(table, mention.beside)
    if other and isinstance(table.type_of(other), T.StringType):  # Both must then be of one type.
        return own if own == _use_by_values(table, other, mention.is_ordered) else "text"
    return own


def _use_by_values(table: Table, name: str, is_ordered: bool) -> Use:
    """Ids may be digits too. So for equality alone, all must be numbers, and none may be padded."""
    if plain(name) == plain(table.source.time_column or ""):
        return "time"
    profile = _profile(table, name)
    others = profile[f"value_{NEITHER}"]
    if is_ordered and 2 * others < profile["value_known"]:
        return "number"
    if not (others or profile["padded"] or profile["most_digits"] > 2 * LONG_DIGITS):
        return "number"
    filled = replace(table, frame=table.frame.where(table.text(name).isNotNull()).limit(SAMPLED_TIMES))
    return "time" if others and filled.frame.where(is_unreadable(filled, name)).isEmpty() else "text"


def _profile(table: Table, name: str) -> dict[str, Any]:
    """One scan for a column, however many filters name it."""
    if name not in table.profiles:
        number = NumberColumn(table, name, "value")
        value = F.col("value")
        is_whole = matches(value, r"^[-+]?\d+$")
        totals = (
            *number.profile(),
            F.count_if(matches(value, r"^0\d")).alias("padded"),
            F.count_if(~is_whole & ~F.col("value_kind").eqNullSafe(NEITHER)).alias("not_whole"),
            F.coalesce(F.max(F.when(is_whole, F.length(value))), F.lit(0)).alias("most_digits"),
        )
        table.profiles[name] = table.frame.select(*number.columns()).agg(*totals).collect()[0].asDict()
    return table.profiles[name]


def _as_used(table: Table, reading: CellReading) -> TypedCell:
    name, use, quoted = reading

    def fault(kind: int, unreadable: Column) -> Column:
        shown = F.concat(F.lit(f"{name}: "), table.text(name))
        return F.when(unreadable, F.struct(F.lit(kind).alias("fault"), shown.alias("line")))

    if use is None:
        return TypedCell(table.raw(name))
    if use == "time":
        return TypedCell(time_of(table, name), fault(NO_TIME, is_unreadable(table, name)))
    if use in ("number", "truth"):
        number = _as_number(table, name)
        unreadable = number.isNull() & number_cell(table, name).isNotNull()
        return TypedCell(number != 0 if use == "truth" else number, fault(NO_NUMBER, unreadable))
    return TypedCell(with_accents_like(_as_text(table, name, use, set(quoted)), " ".join(quoted)))


def _as_number(table: Table, name: str) -> Column:
    """Whole numbers stay whole, since a double would merge long ids."""
    profile = _profile(table, name)
    text = number_cell(table, name)
    if profile["not_whole"] or profile["most_digits"] > 2 * LONG_DIGITS:
        return NumberColumn(table, name, "value").parsed_or_null(text, profile)
    return text.try_cast("long" if profile["most_digits"] <= LONG_DIGITS else "decimal(38,0)")


def _as_text(table: Table, name: str, use: Use, quoted: set[str]) -> Column:
    """An empty cell is null, as it would be in a typed table, unless the filter itself spells it out."""
    if name in table.json_fields:
        return table.raw(name)
    spellings = table.source.na_values
    if spellings is None:
        spellings = tuple(spelling for spelling in NA_SPELLINGS if use == "null" or spelling not in WORDS_TOO)
    text = trimmed(table.raw(name))
    empty = sorted({"", *spellings} - (set() if use == "null" else quoted))
    text = F.when(~text.isin(empty), text)
    if quoted & {"true", "false"}:  # pandas writes True, and R writes TRUE.
        return F.when(F.lower(text).isin("true", "false"), F.lower(text)).otherwise(text)
    return text
