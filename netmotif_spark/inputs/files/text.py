"""Reads delimited text and JSON Lines on the executors, every cell as text."""

import bz2
import gzip
import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial, reduce
from itertools import islice

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.listing import Listing, Sample, compression_of
from netmotif_spark.inputs.files.names import outer_column, plain
from netmotif_spark.inputs.files.nested import json_value
from netmotif_spark.inputs.files.partitioned import FILE, partition_columns, reader_for
from netmotif_spark.inputs.files.sniff import (
    Dialect,
    NoRows,
    code_page_of,
    encoding_of,
    records,
    sniff,
    well_quoted,
)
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

WHOLE_FILE_BYTES = 1 << 30
SPLIT_AFTER_BYTES = 1 << 20
SAMPLED_PARTS = 20


def read_delimited(
    spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str], likely_page: str | None
) -> Table:
    """One table from all the parts, each in its own dialect."""
    is_edge_list = isinstance(source, Edges)
    groups = dict[Dialect, list[str]]()
    sample = lru_cache(SAMPLED_PARTS)(listing.sample)
    page = code_page_of(map(sample, islice(listing.sizes, SAMPLED_PARTS)), source, wanted, likely_page)
    for path in listing.sizes:
        page = page or code_page_of([sample(path)], source, wanted, likely_page)
        with suppress(NoRows):
            groups.setdefault(sniff(path, sample(path), source, wanted, is_edge_list, page), []).append(path)
    if not groups:
        raise NoRows(source.label)
    # A part file with a header names the columns of those without.
    lead = max(groups, key=lambda dialect: (dialect.header is not None, len(dialect.columns)))
    columns = ("user", "friend") if listing.format == "adjacency" else lead.columns
    parts = []
    for dialect, paths in groups.items():
        lines = _lines(spark, listing, paths, dialect)
        if listing.format == "adjacency":
            parts.append(_adjacent(lines, dialect))
        else:
            parts.append(_cells(lines, dialect, _column_order(lead, dialect, paths[0]), is_edge_list))
    return replace(
        _table(reduce(DataFrame.union, parts), columns, listing, source, list(groups), page),
        comma_may_be_decimal=any(dialect.delimiter == ";" for dialect in groups),
        uncertain_header=any(dialect.uncertain for dialect in groups) and listing.format != "adjacency",
    )


def read_json_lines(
    spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str], likely_page: str | None
) -> Table:
    """A column for each key that the samples show or the spec names."""
    paths = list(listing.sizes)
    samples = [listing.sample(path) for path in paths[:SAMPLED_PARTS]]
    page = code_page_of(samples, source, wanted, likely_page)
    encoding = page or str(encoding_of(samples[0], source))
    keys = dict.fromkeys(key for sample in samples for key in _json_keys(sample, encoding))
    if len(samples) < len(paths) or not all(sample.whole for sample in samples):
        # Writers leave out null values, so a sparse key may first appear after the samples.
        known = set(map(plain, [*keys, *listing.partitions]))
        unseen = (name for name in wanted if plain(name) not in known and not outer_column(name, list(keys)))
        keys |= dict.fromkeys(unseen)
    dialect = Dialect(encoding, samples[0].compression, "", tuple(keys), None, (), False, False)
    lines = _lines(spark, listing, paths, dialect).where(trimmed(F.col("line")) != "")
    parsed = lines.withColumn("cells", F.from_json(trimmed(F.col("line")), "map<string,string>"))
    one_object = F.col("cells").isNotNull() & F.try_parse_json(trimmed(F.col("line"))).isNotNull()
    fault = F.when(_undecodable(), BAD_ENCODING).when(~one_object, BAD_JSON)
    cells = [(json_value(F.col("cells"), key)).alias(f"c{at}") for at, key in enumerate(keys)]
    rows = parsed.select(*cells, *_fault_columns(fault))
    return replace(_table(rows, tuple(keys), listing, source, [dialect], page), json_fields=frozenset(keys))


def _table(
    frame: DataFrame,
    columns: tuple[str, ...],
    listing: Listing,
    source: Source,
    dialects: list[Dialect],
    page: str | None,
) -> Table:
    """Adds the partitions' columns, unless the files have their own."""
    folders = partition_columns(listing, F.col("file"), typed=False)
    folders = {name: value for name, value in folders.items() if plain(name) not in map(plain, columns)}
    added = (value.alias(f"c{at}") for at, value in enumerate(folders.values(), len(columns)))
    frame = frame.select(*frame.columns[: len(columns)], *added, "fault", "faulty_line")
    return Table(
        frame,
        (*columns, *folders),
        source,
        from_text=True,
        notes=_notes(source, dialects, page),
        code_page=page,
    )


def _json_keys(sample: Sample, encoding: str) -> Iterator[str]:
    for line in sample.data.decode(encoding, errors="replace").lstrip("\ufeff").splitlines():
        with suppress(ValueError, AttributeError, RecursionError):  # The executors report it.
            yield from json.loads(line).keys()


def _notes(source: Source, dialects: list[Dialect], page: str | None) -> tuple[str, ...]:
    notes = []
    if page:
        notes.append(f"{source.label} is not UTF-8, and was read as {page}. Set `encoding` if that is wrong.")
    if titles := [line for d in dialects for line in d.skipped if not line.lstrip().startswith(("#", "%"))]:
        notes.append(f"{source.label}: skipped {len(titles)} title line(s), such as {titles[0][:60]!r}.")
    return tuple(notes)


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


def _lines(spark: SparkSession, listing: Listing, paths: list[str], dialect: Dialect) -> DataFrame:
    """`line`, and the URL of its `file`."""
    reader, uris = reader_for(spark, paths)
    misnamed = any(path.endswith((".gz", ".bz2")) != bool(dialect.compression) for path in paths)
    if dialect.encoding in ("utf-8", "cp1252") and not (dialect.multiline or misnamed):
        lines = reader.text(uris).select("value", FILE).toDF("line", "file")
        if dialect.encoding == "cp1252":
            lines = lines.withColumn("line", F.decode(F.col("line").cast("binary"), "windows-1252"))
    else:
        if max(listing.sizes[path] for path in paths) > WHOLE_FILE_BYTES:
            raise InputError(
                f"{paths[0]} must be read whole, and is over 1 GB. Split it, or save it as UTF-8 or Parquet."
            )
        whole = reader.format("binaryFile").load(uris).select("content", FILE)
        lines = whole.mapInArrow(partial(_decode, dialect), "line string, file string")
    lines = lines if listing.partitions else lines.withColumn("file", F.lit(""))
    # One task reads a compressed file, but all can parse it.
    if dialect.compression and len(paths) == 1 and listing.sizes[paths[0]] > SPLIT_AFTER_BYTES:
        lines = lines.repartition(spark.sparkContext.defaultParallelism)
    return lines


def _decode(dialect: Dialect, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content, url in zip(*batch.to_pydict().values(), strict=True):
            opener = {".gz": gzip.open, ".bz2": bz2.open}.get(compression_of(content) or "")
            binary = opener(io.BytesIO(content)) if opener else io.BytesIO(content)  # type: ignore[operator]
            text = (
                line.lstrip("\ufeff") for line in io.TextIOWrapper(binary, dialect.encoding, "replace", "")
            )
            lines = (
                records(text, dialect.delimiter)
                if dialect.multiline
                else (line.rstrip("\r\n") for line in text)
            )
            while chunk := list(islice(lines, 50_000)):
                yield pa.record_batch(
                    {"line": pa.array(chunk, pa.string()), "file": pa.repeat(url, len(chunk))}
                )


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
        is_row = F.size(F.split(line, re.escape(delimiter))) >= len(dialect.columns)
        keep &= ~(comment if is_edge_list else comment & ~is_row)
    return lines.where(keep)


def _adjacent(lines: DataFrame, dialect: Dialect) -> DataFrame:
    """A row for each id on a line after its first, whatever brackets, quotes and commas stand between."""
    listed = _data_lines(lines, replace(dialect, skipped=()), is_edge_list=True)  # A short line is no title.
    ids = F.array_remove(F.split(trimmed(F.col("line")), r"""(:\s|:$|[\s,;|"'\[\]{}()\x01\x02])+"""), "")
    friends = F.explode(F.slice("ids", 2, F.size("ids"))).alias("c1")
    fault = F.when(_undecodable(), BAD_ENCODING)
    return listed.withColumn("ids", ids).select(F.get("ids", 0).alias("c0"), friends, *_fault_columns(fault))


def _cells(lines: DataFrame, dialect: Dialect, order: list[int], is_edge_list: bool) -> DataFrame:
    line = F.col("line")
    delimiter = dialect.delimiter
    width = max(len(dialect.columns), dialect.width)
    # As `sniff.unescaped`.
    escaped = line.contains('\\"') & ~line.rlike(well_quoted(delimiter))
    doubled = F.regexp_replace(line, r'\\(?:(\\)|("))', "$1$2$2")
    lines = _data_lines(lines, dialect, is_edge_list).withColumn(
        "line", F.when(escaped, doubled).otherwise(line)
    )
    text = F.regexp_replace(trimmed(line), r"[ \t]+", " ") if delimiter == " " else line
    # Two spare cells show a row that is too long.
    fields = [f"c{at}" for at in range(width + 2)]
    options = {
        "sep": delimiter,
        "escape": '"',
        "nullValue": "\x00",
        "ignoreLeadingWhiteSpace": str(delimiter not in " \t").lower(),
        "ignoreTrailingWhiteSpace": str(delimiter not in " \t").lower(),
    }
    unquoted = F.from_csv(text, F.lit(", ".join(f"{name} string" for name in fields)), options)
    has_quote = line.contains('"')
    split = F.split(text, delimiter if delimiter in ",;\t " else re.escape(delimiter))
    parsed = lines.select(
        "line", "file", F.when(has_quote, unquoted).alias("quoted"), F.when(~has_quote, split).alias("bare")
    )
    cells = [F.coalesce(F.get("bare", at), F.col("quoted")[name]) for at, name in enumerate(fields)]
    mark = re.escape(delimiter)
    unclosed = F.regexp_replace(line, rf'(^|{mark})\s*"(?:[^"]|"")*+"', "$1").rlike(rf'(^|{mark})\s*"')
    fault = F.when(_undecodable(), BAD_ENCODING).when(has_quote & unclosed, BAD_QUOTES)
    if is_edge_list:
        beyond = [F.coalesce(cell, F.lit("")).rlike(r"^\s*\w+\s*$") for cell in cells[width:]]
        fault = fault.when(F.size("bare") > width + 1, F.when(beyond[0] & beyond[1], UNEVEN))
    else:
        fault = fault.when(trimmed(F.concat_ws("", *cells[width:])) != "", LONG_ROW)
        fault = fault.when(F.size("bare").between(0, width - 1), SHORT_ROW)
    chosen = [
        (cells[at] if at < width + 2 else F.lit(None).cast("string")).alias(f"c{to}")
        for to, at in enumerate(order)
    ]
    return parsed.select(*chosen, *_fault_columns(fault))
