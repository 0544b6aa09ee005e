"""Numbers written as text. The decimal mark is decided for a whole column, never cell by cell."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.files.names import TRUTH, TRUTH_LETTERS
from netmotif_spark.inputs.files.regex import extracted, matches, replaced
from netmotif_spark.inputs.files.table import Table

GAPS = " '\u2019\u00a0\u202f"
EMPTY_CELLS = (
    "",
    "-",
    ".",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "<na>",
    "\\n",
    "\u2013",
    "\u2014",
)
CURRENCY = r"[a-z]{0,3}\p{Sc}"  # Such as $, € or r$, in lower case
BY_POINT, BY_COMMA, BY_BOTH, NEITHER, LETTER = KINDS = range(5)


def _pattern(mark: str, grouping: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}{GAPS}]\d{{3}})+)"
    digits = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
    sign = r"[-+\u2212]?"
    gap = f"[{GAPS}]*"
    before = f"({sign}{CURRENCY}{gap}|{CURRENCY}{gap}{sign})"
    return rf"^({sign}({digits}({gap}\p{{Sc}})?|inf|infinity|{'|'.join(TRUTH)})|{before}{digits})$"


def is_numeric(kind: T.DataType) -> bool:
    """Whether a column of this type needs no parsing."""
    return isinstance(kind, T.NumericType | T.BooleanType | T.NullType)


def number_cell(table: Table, name: str) -> Column:
    """A double where the input is typed, and otherwise lower-case text, null where it is empty."""
    if is_numeric(table.type_of(name)):
        value = table.raw(name).cast("double")
        return F.when(~F.isnan(value), value)
    text = F.lower(table.text(name))
    return F.when(~text.isin(*EMPTY_CELLS), text)


def spelling(text: Column) -> Column:
    """Which decimal marks make this cell a number; null if it has no mark, so either would do."""
    point = matches(text, _pattern(".", ","))
    comma = matches(text, _pattern(",", "."))
    marked = text.contains(".") | text.contains(",")
    return (
        F.when(point & comma, F.when(marked, BY_BOTH))
        .when(point, BY_POINT)
        .when(comma, BY_COMMA)
        .when(text.isin(*TRUTH_LETTERS), LETTER)
        .when(text.isNotNull(), NEITHER)
    )


@dataclass(frozen=True)
class NumberColumn:
    """`cell` is a column of `number_cell`s, and `kind` of their `spelling`s."""

    table: Table
    name: str
    cell: str

    @property
    def is_text(self) -> bool:
        return not is_numeric(self.table.type_of(self.name))

    def columns(self) -> list[Column]:
        """What to select from the table: the cell, and for text its spelling."""
        value = number_cell(self.table, self.name)
        return [
            value.alias(self.cell),
            *([spelling(value).alias(f"{self.cell}_kind")] if self.is_text else []),
        ]

    def profile(self) -> list[Column]:
        """Aggregates over those, by which the whole column is judged."""
        aggregates = [F.count(self.cell).alias(f"{self.cell}_known")]
        for kind in KINDS if self.is_text else ():
            value = F.when(F.col(f"{self.cell}_kind") == kind, F.col(self.cell))
            aggregates.append(F.count(value).alias(f"{self.cell}_{kind}"))
            aggregates.append(F.min(value).alias(f"{self.cell}_{kind}_first"))
            aggregates.append(F.max(value).alias(f"{self.cell}_{kind}_last"))
        if self.is_text:
            grouped = (F.col(f"{self.cell}_kind") == BY_BOTH) & F.col(self.cell).contains(",")
            aggregates.append(F.count_if(grouped).alias(f"{self.cell}_commas"))
            is_number = ~F.col(f"{self.cell}_kind").eqNullSafe(NEITHER)
            currency = F.when(is_number, extracted(F.col(self.cell), CURRENCY, 0))
            aggregates.append(F.min(currency).alias(f"{self.cell}_currency_first"))
            aggregates.append(F.max(currency).alias(f"{self.cell}_currency_last"))
        return aggregates

    def is_category(self, profile: Mapping[str, Any]) -> bool:
        """Whether most of its cells are words."""
        return (
            self.is_text
            and sum(profile[f"{self.cell}_{kind}"] for kind in (NEITHER, LETTER))
            > profile[f"{self.cell}_known"] / 2
        )

    def parsed(self, profile: Mapping[str, Any]) -> Column:
        """As a double. Refuses a column that holds anything else."""
        text = F.col(self.cell)
        if not self.is_text:
            return text
        if profile[f"{self.cell}_{NEITHER}"]:
            advice = "Remove units and symbols, or list them under `na_values`."
            raise self._refusal(profile, NEITHER, f"that are not numbers. {advice}")
        return self._read(text, profile)

    def is_plain_in_any_part(self, profile: Mapping[str, Any]) -> bool:
        """Whether any part of the column would be read as the whole is, by its own cells alone."""
        if not (self.is_text and profile[f"{self.cell}_{BY_BOTH}"]) or self.table.source.decimal:
            return True
        has_commas = profile[f"{self.cell}_{BY_COMMA}"] or profile[f"{self.cell}_commas"]
        return not (has_commas or self.table.comma_may_be_decimal)

    def parsed_or_null(self, text: Column, profile: Mapping[str, Any]) -> Column:
        """`text` is a `number_cell`. What is no number is null."""
        return F.when(~spelling(text).eqNullSafe(NEITHER), self._read(text, profile))

    def _read(self, text: Column, profile: Mapping[str, Any]) -> Column:
        mark = self._mark(profile)
        if self._currency(profile):
            text = replaced(text, CURRENCY, "")
        bare = F.translate(text, f"\u2212{mark}{'.' if mark == ',' else ','}{GAPS}", "-.")
        words = TRUTH | TRUTH_LETTERS
        truths = [word for word, value in words.items() if value == "1"]
        return F.when(text.isin(*words), text.isin(*truths).cast("double")).otherwise(bare.try_cast("double"))

    def _refusal(self, profile: Mapping[str, Any], kind: int, problem: str) -> InputError:
        count = profile[f"{self.cell}_{kind}"]
        shown = [profile[f"{self.cell}_{kind}_{end}"] for end in ("first", "last")]
        values = f"{count:,} value(s) such as {examples(shown)}"
        return InputError(f"{self.table.label}: column {self.name!r} has {values} {problem}")

    def _currency(self, profile: Mapping[str, Any]) -> str | None:
        """The sign that all of its numbers have, if any."""
        first, last = (profile[f"{self.cell}_currency_{end}"] for end in ("first", "last"))
        if first != last:
            others = repr(first.upper()) if first else "none"
            raise InputError(
                f"{self.table.label}: column {self.name!r} has numbers with the currency sign "
                f"{last.upper()!r}, and others with {others}. Convert them to one currency, and write them "
                "alike."
            )
        return first

    def _mark(self, profile: Mapping[str, Any]) -> str:
        point, comma, both = (profile[f"{self.cell}_{kind}"] for kind in (BY_POINT, BY_COMMA, BY_BOTH))
        mark = self.table.source.decimal or ("," if comma > point else ".")
        if point if mark == "," else comma:
            raise self._refusal(
                profile,
                BY_POINT if mark == "," else BY_COMMA,
                f"that do not use {mark!r} as the decimal mark. Use one mark throughout.",
            )
        doubtful = profile[f"{self.cell}_commas"] or self.table.comma_may_be_decimal
        if both and doubtful and not (point or comma or self.table.source.decimal):
            raise self._refusal(
                profile, BY_BOTH, "that could be decimals or thousands. Set `decimal` to '.' or ','."
            )
        return mark
