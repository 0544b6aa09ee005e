"""An input with its columns named by position, so that users' names never reach SQL."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError, examples, raise_all
from netmotif_spark.inputs.files.graph_files import AS_ADJACENCY
from netmotif_spark.inputs.files.names import find_column, missing_columns
from netmotif_spark.inputs.files.regex import extracted, matches, replaced
from netmotif_spark.spec.data import Source

SPACES = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"
NA_SPELLINGS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None", "<NA>", "\\N")
PLAIN_COLLATION = "UTF8_BINARY"
SCIENTIFIC = r"^-?\d[.,](\d+)[eE]\+?(\d{1,2})$"
BAD_ENCODING, BAD_QUOTES, BAD_JSON, LONG_ROW, SHORT_ROW, ROUNDED_ID, UNEVEN, NO_TIME, NO_NUMBER = range(9)
FAULTS = {
    NO_TIME: (
        "hold no time where the filter needs one",
        "Mend them, set `time_format`, or list `na_values`.",
    ),
    NO_NUMBER: (
        "hold no number where the filter needs one",
        "Mend them, list them under `na_values`, or put the value in quotes to compare text.",
    ),
    UNEVEN: ("have more ids than the rows above, like an adjacency list", AS_ADJACENCY),
    BAD_ENCODING: ("hold bytes that are not in the file's encoding", "Set `encoding`, such as cp1252."),
    BAD_QUOTES: ("have an unclosed quote", "Close it, or set `multiline: true` if cells hold line breaks."),
    BAD_JSON: ("are not one JSON object", "Write one whole object a line."),
    LONG_ROW: ("have more cells than the header", "Quote cells that hold the delimiter, or set `delimiter`."),
    SHORT_ROW: ("have fewer cells than the header", "The missing cells were read as empty."),
    ROUNDED_ID: ("have an id that was rounded as a floating-point number", "Export ids as text or integers."),
}


def trimmed(text: Column) -> Column:
    """Without spaces of any kind at its ends."""
    return F.btrim(text, F.lit(SPACES))


def _spelled_in_full(text: Column) -> Column:
    """The integer in `1.39E+02`, as NumPy writes it. Null for `1.4E+02`, which may have lost a digit."""
    decimals, exponent = (extracted(text, SCIENTIFIC, group) for group in (1, 2))
    value = F.translate(text, ",", ".").try_cast("double")
    exact = (F.length(decimals) >= exponent.try_cast("int")) & (value % 1 == 0) & (F.abs(value) < 2**53)
    return F.when(matches(text, SCIENTIFIC) & exact, value.try_cast("long").cast("string"))


@dataclass(frozen=True)
class Table:
    """`frame` has c0, c1, ..., and `fault` and `faulty_line` for rows that could be misread."""

    frame: DataFrame
    columns: tuple[str, ...]
    source: Source
    from_text: bool = False
    comma_may_be_decimal: bool = False
    uncertain_header: bool = False
    notes: tuple[str, ...] = ()
    unread: frozenset[str] = frozenset()  # Unused columns that stand empty, since Spark cannot read them
    wall_clock_nanoseconds: frozenset[str] = frozenset()  # Times with no zone, left as numbers
    near_window: DataFrame | None = None  # As `frame`, less row groups that lie outside the days asked for
    json_fields: frozenset[str] = frozenset()  # Columns of text from JSON, which has a null of its own
    profiles: dict[str, Any] = field(default_factory=dict, compare=False)  # What filters learned of columns

    @classmethod
    def of(
        cls, frame: DataFrame, source: Source, names: Sequence[str] = (), unread: Iterable[str] = ()
    ) -> "Table":
        """From a typed frame, whose rows have no faults."""
        numbered = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        faultless = {"fault": F.lit(None).cast("int"), "faulty_line": F.lit(None).cast("string")}
        return cls(
            numbered.withColumns(faultless), tuple(names or frame.columns), source, unread=frozenset(unread)
        )

    @property
    def label(self) -> str:
        return self.source.label

    def require(self, names: Sequence[str]) -> None:
        """Refuses a column that is missing, or that holds more than one value a row."""
        raise_all(missing_columns(names, self.columns), self.label)
        for name in names:
            if not isinstance(self.type_of(name), T.AtomicType | T.NullType):
                kind = self.type_of(name).simpleString()
                or_a_field = (
                    f", or name a field, as in '{name}.field'" if kind.startswith(("struct", "map")) else ""
                )
                raise InputError(
                    f"{self.label}: column {name!r} is {kind}. Give one number or text per row{or_a_field}."
                )

    def cell(self, at: int) -> Column:
        """By its position. On Sail a timestamp has a zone of its own, until a cast gives it the session's."""
        is_instant = isinstance(self.frame.schema[f"c{at}"].dataType, T.TimestampType)
        return F.col(f"c{at}").cast("timestamp") if is_instant else F.col(f"c{at}")

    def raw(self, name: str) -> Column:
        """Text has the plain collation, whatever the table declares."""
        column = self.cell(find_column(name, self.columns))
        return (
            F.collate(column, PLAIN_COLLATION).cast("string")
            if self._collation(name) != PLAIN_COLLATION
            else column
        )

    def is_untyped(self, name: str) -> bool:
        """Whether the column is text only because its format has no types."""
        return self.from_text or name in self.json_fields

    def ignores_case(self, name: str) -> bool:
        """Whether the column's collation does."""
        return re.search("_LCASE|_CI", self._collation(name)) is not None

    def _collation(self, name: str) -> str:
        return getattr(self.type_of(name), "collation", None) or PLAIN_COLLATION

    def type_of(self, name: str) -> T.DataType:
        """As Spark holds it, which for a text file is always a string."""
        return self.frame.schema[f"c{find_column(name, self.columns)}"].dataType

    def text(self, name: str, keep: Sequence[str] = ()) -> Column:
        """Trimmed, and null where empty. Only text files spell out missing values, apart from those to
        `keep`.
        """
        kind = self.type_of(name)
        raw = self.raw(name)
        if isinstance(kind, T.FloatType | T.DoubleType):
            whole = (raw % 1 == 0) & (F.abs(raw) <= 2**53)
            return F.when(whole, raw.cast("long").cast("string")).when(~F.isnan(raw), raw.cast("string"))
        if isinstance(kind, T.BinaryType):
            # Hive, Impala and early Spark stored text as plain bytes.
            text = F.try_validate_utf8(raw.try_cast("string"))
            is_text = ~matches(text, r"[\x00-\x1f\x7f]")
            return F.when(is_text, F.nullif(trimmed(text), F.lit(""))).otherwise(F.lower(F.hex(raw)))
        if isinstance(kind, T.DecimalType) and kind.scale:
            return F.when(raw == 0, "0").otherwise(replaced(raw.cast("string"), r"\.0*$|(\.\d*?)0+$", "$1"))
        if not isinstance(kind, T.StringType):
            return raw.cast("string")
        usual = [text for text in NA_SPELLINGS * self.from_text if text not in keep]
        spellings = usual if self.source.na_values is None or keep == NA_SPELLINGS else self.source.na_values
        return F.when(~trimmed(raw).isin("", *spellings), trimmed(raw))

    def identifier(self, name: str, keep: Sequence[str] = ()) -> Column:
        """As `text`, but 99.0 and 9.9E+01 are 99. Leading zeros stay: 007 is not 7."""
        text = self.text(name, keep)
        if not isinstance(self.type_of(name), T.StringType):
            return text
        mark = "," if self.comma_may_be_decimal or self.source.decimal == "," else "."
        # Three zeros could be a thousands separator, as in 12.000.
        zeros = r"[.,](?:0|00|0{4,})" if mark == "," else r"\.0+"
        raw = self.raw(name).cast("string")
        whole = F.coalesce(_spelled_in_full(trimmed(raw)), replaced(text, rf"^(-?\d+){zeros}$", "$1"))
        return F.when(raw.contains(".") | raw.contains(mark), whole).otherwise(text)

    def comparable(self, name: str) -> Column:
        """As `identifier`, but an integer is left as it is, which is far quicker to compare."""
        return self.raw(name) if self.is_integer(name) else self.identifier(name)

    def is_integer(self, name: str) -> bool:
        """Whether it is stored as whole numbers."""
        return isinstance(self.type_of(name), T.IntegralType)

    def cell_hash(self, at: int) -> Column:
        """Of a column of any type, by its position."""
        column = F.col(f"c{at}")
        kind = self.frame.schema[f"c{at}"].dataType
        text = column if isinstance(kind, T.BinaryType) else F.trim(column.cast("string"))
        return F.xxhash64(column.isNull(), text)

    def faults(self, *id_columns: str) -> list[Column]:
        """`fault` and `faulty_line`, now covering ids that have lost digits."""
        fault = F.col("fault")
        line = F.col("faulty_line")
        for name in id_columns:
            kind = self.type_of(name)
            raw = self.raw(name)
            if isinstance(kind, T.FloatType | T.DoubleType):
                rounded = ~F.isnan(raw) & (F.abs(raw) >= 2 ** (24 if isinstance(kind, T.FloatType) else 53))
            elif isinstance(kind, T.StringType):
                suspect = raw.contains("+") | raw.contains(".")
                rounded = suspect & matches(
                    raw, r"^\s*-?(\d([.,]\d+)?[eE]\+\d+|\d\.\d+E\d+|(9\d{15}|\d{17,})\.0)\s*$"
                )
                rounded &= _spelled_in_full(trimmed(raw)).isNull()
            else:
                continue
            fault = F.coalesce(fault, F.when(rounded, ROUNDED_ID))
            line = F.coalesce(line, F.when(rounded, F.concat(F.lit(f"{name}: "), raw.cast("string"))))
        return [fault.alias("fault"), line.alias("faulty_line")]


def report_faults(frame: DataFrame, label: str) -> list[str]:
    """Raises for rows that cannot be trusted; returns notes on the rest."""
    line = F.col("faulty_line")
    found = (
        frame.where(F.col("fault").isNotNull()).groupBy("fault").agg(F.count("*"), F.min(line), F.max(line))
    )
    said = {
        fault: f"{count:,} row(s) {FAULTS[fault][0]}, such as {examples(shown)}. {FAULTS[fault][1]}"
        for fault, count, *shown in found.collect()
    }
    notes = [f"{label}: {said.pop(SHORT_ROW)}"] if SHORT_ROW in said else []
    raise_all(list(said.values()), label)
    return notes


def some_values(frame: DataFrame, value: Column) -> str:
    """A few distinct values, for a message."""
    shown = frame.select(value.alias("value")).distinct().orderBy("value").limit(6).collect()
    return examples("(empty)" if row[0] is None else row[0] for row in shown)
