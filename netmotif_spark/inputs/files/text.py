"""Reads delimited text and JSON Lines on the executors, every cell as text."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.inputs.files.lines import lines_of
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.inputs.files.names import outer_column, plain
from netmotif_spark.inputs.files.nested import json_value, with_numbers_as_written
from netmotif_spark.inputs.files.partitioned import partition_columns
from netmotif_spark.inputs.files.regex import all_extracted, literally, matches, portable, replaced
from netmotif_spark.inputs.files.sniff import Dialect, NoRows, sniff, text_of, well_quoted
from netmotif_spark.inputs.files.table import (
    BAD_ENCODING,
    BAD_JSON,
    BAD_QUOTES,
    LONG_ROW,
    SHORT_ROW,
    UNEVEN,
    Table,
    trimmed,
)
from netmotif_spark.spec.data import Edges, Source

SAMPLED_PARTS = 20
BETWEEN_IDS = r"""(:\s|:$|[\s,;|"'\[\]{}()\x01\x02])+"""
IN_QUOTES = r'(?:[^"]++|"")*+'


def read_delimited(spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str]) -> Table:
    """One table from all the parts, each in its own dialect."""
    is_edge_list = isinstance(source, Edges)
    groups = dict[Dialect, list[str]]()
    for path in listing.sizes:
        with suppress(NoRows):
            groups.setdefault(sniff(path, listing.sample(path), source, wanted, is_edge_list), []).append(
                path
            )
    if not groups:
        raise NoRows(source.label)
    # A part file with a header names the columns of those without.
    lead = max(groups, key=lambda dialect: (dialect.header is not None, len(dialect.columns)))
    columns = ("user", "friend") if listing.format == "adjacency" else lead.columns
    parts = []
    for dialect, paths in groups.items():
        lines = lines_of(spark, listing, paths, dialect)
        if listing.format == "adjacency":
            parts.append(_adjacent(lines, dialect))
        else:
            parts.append(_cells(lines, dialect, _column_order(lead, dialect, paths[0]), is_edge_list))
    return replace(
        _table(reduce(DataFrame.union, parts), columns, listing, source, list(groups)),
        comma_may_be_decimal=any(dialect.delimiter == ";" for dialect in groups),
        uncertain_header=any(dialect.uncertain for dialect in groups) and listing.format != "adjacency",
    )


def read_json_lines(spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str]) -> Table:
    """A column for each key that the samples show or the spec names."""
    paths = list(listing.sizes)
    samples = {path: listing.sample(path) for path in paths[:SAMPLED_PARTS]}
    encodings, texts = zip(*(text_of(*sampled, source) for sampled in samples.items()), strict=True)
    keys = dict.fromkeys(key for text in texts for key in _json_keys(text))
    if len(samples) < len(paths) or not all(sample.whole for sample in samples.values()):
        # Writers leave out null values, so a sparse key may first appear after the samples.
        known = set(map(plain, [*keys, *listing.partitions]))
        unseen = (name for name in wanted if plain(name) not in known and not outer_column(name, list(keys)))
        keys |= dict.fromkeys(unseen)
    dialect = Dialect(encodings[0], samples[paths[0]].compression, "", tuple(keys), None, (), False, False)
    lines = lines_of(spark, listing, paths, dialect).where(trimmed(F.col("line")) != "")
    lines = lines.withColumn("json", with_numbers_as_written(trimmed(F.col("line"))))
    engine = engine_of(spark)
    parsed = lines.withColumn("cells", engine.json_object(F.col("json"), strict=True))
    fault = F.when(_undecodable(), BAD_ENCODING).when(F.col("cells").isNull(), BAD_JSON)
    cells = [json_value(engine, F.col("cells"), key).alias(f"c{at}") for at, key in enumerate(keys)]
    rows = parsed.select(*cells, *_fault_columns(fault))
    return replace(_table(rows, tuple(keys), listing, source, [dialect]), json_fields=frozenset(keys))


def _table(
    frame: DataFrame,
    columns: tuple[str, ...],
    listing: Listing,
    source: Source,
    dialects: list[Dialect],
) -> Table:
    """Adds the partitions' columns, unless the files have their own."""
    folders = partition_columns(listing, F.col("file"), typed=False)
    folders = {name: value for name, value in folders.items() if plain(name) not in map(plain, columns)}
    added = (value.alias(f"c{at}") for at, value in enumerate(folders.values(), len(columns)))
    frame = frame.select(*frame.columns[: len(columns)], *added, "fault", "faulty_line")
    frame = engine_of(frame.sparkSession).planned_apart(frame)
    return Table(frame, (*columns, *folders), source, from_text=True, notes=_notes(source, dialects))


def _json_keys(text: str) -> Iterator[str]:
    for line in io.StringIO(text, newline=None):
        with suppress(ValueError, AttributeError, RecursionError):  # The executors report it.
            yield from json.loads(line).keys()


def _notes(source: Source, dialects: list[Dialect]) -> tuple[str, ...]:
    titles = [
        line for dialect in dialects for line in dialect.skipped if not line.lstrip().startswith(("#", "%"))
    ]
    if not titles:
        return ()
    return (f"{source.label}: skipped {len(titles)} title line(s), such as {titles[0][:60]!r}.",)


def _column_order(lead: Dialect, part: Dialect, path: str) -> list[int]:
    names = [plain(name) for name in part.columns]
    if part.header is None or names == [plain(name) for name in lead.columns]:
        return list(range(len(lead.columns)))
    if sorted(names) != sorted(map(plain, lead.columns)):
        raise InputError(
            f"{path} has the columns {list(part.columns)}, but another part has {list(lead.columns)}. "
            "Give every part the same header, or pick the right files with a glob."
        )
    return [names.index(plain(name)) for name in lead.columns]


def _undecodable() -> Column:
    return ~F.is_valid_utf8("line") | F.col("line").contains("\ufffd")


def _fault_columns(fault: Column) -> list[Column]:
    shown = F.when(fault.isNotNull(), F.substring(F.make_valid_utf8("line"), 1, 80))
    return [fault.alias("fault"), shown.alias("faulty_line"), F.col("file")]


def _data_lines(lines: DataFrame, dialect: Dialect, is_edge_list: bool) -> DataFrame:
    line = F.col("line")
    delimiter = dialect.delimiter
    ignored = [text for text in (dialect.header, *dialect.skipped) if text is not None]
    keep = F.btrim(line, F.lit(f' \t"\x1a\u00a0\ufeff{delimiter}')) != ""
    if ignored:
        keep &= ~line.isin(*ignored, *(f"\ufeff{text}" for text in ignored))
    if dialect.comments:
        comment = F.substring(F.ltrim(line), 1, 1).isin("#", "%")
        # In a table, a line with all its cells is a row whatever it starts with.
        is_row = F.size(F.split(line, literally(delimiter))) >= len(dialect.columns)
        keep &= ~(comment if is_edge_list else comment & ~is_row)
    return lines.where(keep)


def _adjacent(lines: DataFrame, dialect: Dialect) -> DataFrame:
    """A row for each id on a line after its first, whatever brackets, quotes and commas stand between."""
    listed = _data_lines(lines, replace(dialect, skipped=()), is_edge_list=True)  # A short line is no title.
    ids = F.array_remove(F.split(trimmed(F.col("line")), portable(BETWEEN_IDS)), "")
    # Before the rows multiply, or each of a hub's would look through its whole line.
    listed = listed.select(ids.alias("ids"), *_fault_columns(F.when(_undecodable(), BAD_ENCODING)))
    listed = listed.withColumns({"c0": F.get("ids", 0), "friends": F.slice("ids", 2, F.size("ids"))})
    return listed.select("c0", F.explode("friends").alias("c1"), "fault", "faulty_line", "file")


def _quoted_cells(line: Column, delimiter: str) -> Column:
    """Spark's and Sail's `from_csv` differ, so neither is used."""
    mark = literally(delimiter)
    cell = f"{_closed_cell(delimiter)}|[^{mark}]*"
    written = all_extracted(F.concat(line, F.lit(delimiter)), f"({cell}){mark}", 1)
    return F.transform(written, lambda one: _unquoted(one, delimiter))


def _unquoted(cell: Column, delimiter: str) -> Column:
    bare = cell if delimiter in " \t" else F.btrim(cell, F.lit(" \t"))
    inside = F.replace(bare.substr(F.lit(2), F.length(bare) - 2), F.lit('""'), F.lit('"'))
    return F.when(bare.startswith('"') & bare.endswith('"') & (bare != '"'), inside).otherwise(bare)


def _closed_cell(delimiter: str) -> str:
    """The pattern of one that opens with a quote, and closes it. Any text after that is the cell's too."""
    mark = literally(delimiter)
    return f'{_gap_before_a_quote(delimiter)}"{IN_QUOTES}"(?:[^"{mark}][^{mark}]*+)?'


def _gap_before_a_quote(delimiter: str) -> str:
    return "" if delimiter in " \t" else r"[ \t]*"


def _has_an_open_quote(line: Column, delimiter: str) -> Column:
    """Whether a cell opens with a quote, and the line ends within it."""
    mark = literally(delimiter)
    gap = _gap_before_a_quote(delimiter)
    closed = _closed_cell(delimiter)
    first = f'[^"{mark}]' if not gap else rf'[^" \t{mark}]'
    bare = f"{gap}(?:{first}[^{mark}]*+)?"
    return matches(line, f'^(?:(?:{closed}|{bare}){mark})*+{gap}"{IN_QUOTES}$')


def _cells(lines: DataFrame, dialect: Dialect, order: list[int], is_edge_list: bool) -> DataFrame:
    line = F.col("line")
    delimiter = dialect.delimiter
    width = max(len(dialect.columns), dialect.width)
    # As `sniff.unescaped`.
    escaped = line.contains('\\"') & ~matches(line, well_quoted(delimiter))
    doubled = replaced(line, r'\\(?:(\\)|("))', "$1$2$2")
    lines = _data_lines(lines, dialect, is_edge_list).withColumn(
        "line", F.when(escaped, doubled).otherwise(line)
    )
    text = replaced(trimmed(line), r"[ \t]+", " ") if delimiter == " " else line
    # Two spare cells show a row that is too long.
    has_quote = line.contains('"')
    split = F.split(text, delimiter if delimiter in ",;\t " else literally(delimiter), width + 3)
    parsed = lines.select(
        "line",
        "file",
        F.when(has_quote, _quoted_cells(text, delimiter)).alias("quoted"),
        F.when(~has_quote, split).alias("bare"),
    )
    cells = [F.coalesce(F.get("bare", at), F.get("quoted", at)) for at in range(width + 2)]
    unclosed = _has_an_open_quote(line, delimiter)
    fault = F.when(_undecodable(), BAD_ENCODING).when(has_quote & unclosed, BAD_QUOTES)
    if is_edge_list:
        beyond = [matches(F.coalesce(cell, F.lit("")), r"^\s*\w+\s*$") for cell in cells[width:]]
        fault = fault.when(F.size("bare") > width + 1, F.when(beyond[0] & beyond[1], UNEVEN))
    else:
        fault = fault.when(trimmed(F.concat_ws("", *cells[width:])) != "", LONG_ROW)
        fault = fault.when(F.size("bare").between(0, width - 1), SHORT_ROW)
    chosen = [
        (cells[at] if at < width + 2 else F.lit(None).cast("string")).alias(f"c{to}")
        for to, at in enumerate(order)
    ]
    return parsed.select(*chosen, *_fault_columns(fault))
