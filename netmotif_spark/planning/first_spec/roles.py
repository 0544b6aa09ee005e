"""What each column of a table is likely to be."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.inputs.files.names import data_columns, find_column, id_column, missing_columns, plain
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table, report_faults
from netmotif_spark.inputs.files.times import TIME_TYPES
from netmotif_spark.inputs.id_forms import unlike
from netmotif_spark.inputs.user_column import USER_NAMES
from netmotif_spark.spec.data import Source

SAMPLED_ROWS = 5_000
MOST_COLUMNS = 200
NEARLY_ALL = 0.95
TIME = re.compile(r"ts|dt|ds|day|date|.*(time|timestamp|date|seen|exposed|exposure)")
WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
Kind = Literal["number", "time", "text"]


class SampledColumn(NamedTuple):
    name: str
    kind: Kind
    values: list[str]  # The distinct ones, with the commonest first

    @property
    def words(self) -> list[str]:
        """Those of its name, in lower case."""
        return [word.lower() for word in WORDS.findall(self.name)]

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        """Whether its name matches, less its case and its punctuation."""
        return pattern.fullmatch(plain(self.name)) is not None

    def has_word(self, pattern: str) -> bool:
        """Whether any word of its name matches."""
        return any(re.fullmatch(pattern, word) for word in self.words)


@dataclass(frozen=True)
class SampledTable:
    table: Table
    columns: list[SampledColumn]

    @classmethod
    def of(cls, spark: SparkSession, source: Source) -> "SampledTable":
        """From its first rows. Lists, structs and columns with no value are passed over."""
        table = open_table(spark, source, [])
        names = [
            name
            for name in data_columns(table.columns)[:MOST_COLUMNS]
            if not missing_columns([name], table.columns) and isinstance(table.type_of(name), T.AtomicType)
        ]
        cells = [table.identifier(name, keep=NA_SPELLINGS).alias(f"c{at}") for at, name in enumerate(names)]
        sample = table.frame.limit(SAMPLED_ROWS)
        report_faults(sample, table.label)
        rows = sample.select(F.lit(0), *cells).toArrow()
        if not rows.num_rows:
            kept = f" where {source.where}" if source.where else ""
            raise InputError(f"{table.label} has no rows{kept}. A spec is guessed from rows, so load some.")
        columns = []
        for name, column in zip(names, rows.columns[1:], strict=True):
            counts = Counter(filter(None, column.to_pylist()))
            values = sorted(counts, key=lambda value: (-counts[value], value))
            if values:
                columns.append(SampledColumn(name, _kind(table, name, values), values))
        return cls(table, columns)

    def named(self, name: str) -> SampledColumn:
        """Refuses a name that is no column with values."""
        names = [column.name for column in self.columns]
        raise_all(missing_columns([name], names), self.table.label)
        return self.columns[find_column(name, names)]

    def user(self, like: SampledColumn | None = None) -> SampledColumn:
        """The column that names the user: by the name that the units' has, or else by a usual one."""
        wanted = [*([plain(like.name)] if like and plain(like.name) != "id" else []), *USER_NAMES]
        for name in wanted:
            for column in self.columns:
                if plain(column.name) == name:
                    return column
        alike = self.with_ids_of(like) if like else []
        return alike[0] if alike else self.named(id_column(None, [column.name for column in self.columns]))

    def with_ids_of(self, users: SampledColumn) -> list[SampledColumn]:
        """The columns that are named for people, and whose values are written as the users' ids are."""
        people = r"user|member|sender|recipient|receiver|actor|target|friend|author|other|from|to|src|dst"
        return [
            column
            for column in self.columns
            if (column.has_word(people) or (column.words[-1:] == ["id"] and column.has_word(r"\w+ed|\w+ee")))
            and column.kind != "time"
            and (column.kind == "text" or len(column.values) > 20)
            and len(unlike(column.values[:100], users.values[:1000])) < len(column.values[:100]) / 2
        ]


def _kind(table: Table, name: str, values: list[str]) -> Kind:
    if isinstance(table.type_of(name), TIME_TYPES):
        return "time"
    filled = [value for value in values[:500] if value not in NA_SPELLINGS]
    is_timed = TIME.fullmatch(plain(name)) or re.search(r"[_ ](at|ts|on)$|[a-z]At$", name)

    def are_nearly_all(pattern: str) -> bool:
        return bool(filled) and sum(bool(re.fullmatch(pattern, it)) for it in filled) >= NEARLY_ALL * len(
            filled
        )

    if are_nearly_all(r"\d{4}[-/]\d\d?[-/]\d\d?.*|\d\d?[-/.]\d\d?[-/.]\d{4}.*"):
        return "time"
    if is_timed and are_nearly_all(r"1\d{9}(\d{3}){0,3}(\.\d+)?|20\d{6}|1\.\d+E(9|12)|.*\d:\d\d.*"):
        return "time"
    return "number" if are_nearly_all(r"(?i)[-+]?[$€£]?[\d.,]*\d(e[-+]?\d+)?|true|false") else "text"
