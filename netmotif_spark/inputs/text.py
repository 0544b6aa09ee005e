"""Reads delimited text and JSON Lines on the executors, every cell as text."""

import bz2
import gzip
import io
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.errors import InputError
from netmotif_spark.inputs.listing import Listing, Sample, compression_of
from netmotif_spark.inputs.names import plain
from netmotif_spark.inputs.sniff import UNDECLARED, Dialect, NoRows, codec_of, encoding_of, records, sniff
from netmotif_spark.inputs.table import (
    BAD_ENCODING,
    BAD_JSON,
    BAD_QUOTES,
    LONG_ROW,
    SHORT_ROW,
    Table,
    trimmed,
)
from netmotif_spark.runtime.files import literal
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.experiment import as_uri

WHOLE_FILE_BYTES = 1 << 30
SPLIT_AFTER_BYTES = 8 << 20
JSON_PARTS_SAMPLED = 20


def read_delimited(
    spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str], is_edge_list: bool
) -> Table:
    groups: dict[Dialect, list[str]] = {}
    for path in listing.sizes:
        try:
            dialect = sniff(path, listing.sample(path), source, wanted, is_edge_list)
        except NoRows:
            continue
        groups.setdefault(dialect, []).append(path)
    if not groups:
        raise NoRows(source.label)
    # A part file with a header names the columns of those without.
    lead = max(groups, key=lambda dialect: (dialect.header is not None, len(dialect.columns)))
    frame = None
    for dialect, paths in groups.items():
        order = _column_order(lead, dialect, paths[0])
        part = _cells(_lines(spark, listing, paths, dialect), dialect, order, is_edge_list)
        frame = part if frame is None else frame.union(part)
    assert frame is not None
    return Table(
        frame,
        lead.columns,
        source,
        from_text=True,
        comma_may_be_decimal=any(dialect.delimiter == ";" for dialect in groups),
        uncertain_header=any(dialect.uncertain for dialect in groups),
        notes=_notes(source, list(groups)),
    )


def read_json_lines(spark: SparkSession, listing: Listing, source: Source, wanted: Sequence[str]) -> Table:
    paths = list(listing.sizes)
    samples = [listing.sample(path) for path in paths[:JSON_PARTS_SAMPLED]]
    encoding = encoding_of(samples[0], source)
    keys = dict.fromkeys(key for sample in samples for key in _json_keys(sample, encoding))
    if len(samples) < len(paths) or not all(sample.whole for sample in samples):
        # Writers leave out null values, so a sparse key may first appear after the samples.
        keys |= dict.fromkeys(name for name in wanted if plain(name) not in map(plain, keys))
    dialect = Dialect(encoding, samples[0].compression, "", tuple(keys), None, (), False, False)
    lines = _lines(spark, listing, paths, dialect).where(trimmed(F.col("line")) != "")
    parsed = lines.select("line", F.from_json(trimmed(F.col("line")), "map<string,string>").alias("cells"))
    one_object = F.col("cells").isNotNull() & F.try_parse_json(trimmed(F.col("line"))).isNotNull()
    fault = F.when(_undecodable(), BAD_ENCODING).when(~one_object, BAD_JSON)
    cells = [F.try_element_at("cells", F.lit(key)).alias(f"c{at}") for at, key in enumerate(keys)]
    frame = parsed.select(*cells, *_fault_columns(fault))
    return Table(frame, tuple(keys), source, from_text=True, notes=_notes(source, [dialect]))


def _json_keys(sample: Sample, encoding: str) -> Iterator[str]:
    for line in sample.data.decode(codec_of(encoding), errors="replace").lstrip("\ufeff").splitlines():
        with suppress(ValueError, AttributeError, RecursionError):  # The executors report it.
            yield from json.loads(line).keys()


def _notes(source: Source, dialects: list[Dialect]) -> tuple[str, ...]:
    notes = []
    if any(dialect.encoding == UNDECLARED for dialect in dialects):
        notes.append(f"{source.label} is not UTF-8, and was read as cp1252. Set `encoding` if that is wrong.")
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
    located = [literal(as_uri(path)) for path in paths]
    if hidden := [path for path in paths if os.path.basename(path).startswith(("_", "."))]:
        raise InputError(f"{hidden[0]}: Spark skips files whose name starts with _ or a dot. Rename it.")
    misnamed = any(path.endswith((".gz", ".bz2")) != bool(dialect.compression) for path in paths)
    codec = codec_of(dialect.encoding)
    if codec in ("utf-8", "cp1252") and not (dialect.multiline or misnamed):
        lines = spark.read.text(located).toDF("line")
        if codec == "cp1252":
            lines = lines.select(F.decode(F.col("line").cast("binary"), "windows-1252").alias("line"))
    else:
        if max(listing.sizes[path] for path in paths) > WHOLE_FILE_BYTES:
            raise InputError(
                f"{paths[0]} must be read whole, and is over 1 GB. Split it, or save it as UTF-8 or Parquet."
            )
        whole = spark.read.format("binaryFile").load(located).select("content")
        lines = whole.mapInArrow(partial(_decode, replace(dialect, encoding=codec)), "line string")
    # One task reads a compressed file, but all can parse it.
    if dialect.compression and len(paths) == 1 and listing.sizes[paths[0]] > SPLIT_AFTER_BYTES:
        lines = lines.repartition(spark.sparkContext.defaultParallelism)
    return lines


def _decode(dialect: Dialect, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content in batch.column(0).to_pylist():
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
                yield pa.record_batch({"line": pa.array(chunk, pa.string())})


def _undecodable() -> Column:
    return ~F.is_valid_utf8("line") | F.col("line").contains("\ufffd")


def _fault_columns(fault: Column) -> list[Column]:
    shown = F.when(fault.isNotNull(), F.substring(F.make_valid_utf8("line"), 1, 80))
    return [fault.alias("fault"), shown.alias("faulty_line")]


def _cells(lines: DataFrame, dialect: Dialect, order: list[int], is_edge_list: bool) -> DataFrame:
    line, delimiter, width = F.col("line"), dialect.delimiter, len(dialect.columns)
    ignored = [text for text in (dialect.header, *dialect.skipped) if text is not None]
    keep = F.btrim(line, F.lit(f' \t"\x1a\u00a0\ufeff{delimiter}')) != ""
    if ignored:
        keep &= ~line.isin(*ignored, *(f"\ufeff{text}" for text in ignored))
    if dialect.comments:
        comment = F.substring(F.ltrim(line), 1, 1).isin("#", "%")
        # In a table, a line with all its cells is a row whatever it starts with.
        is_row = F.size(F.split(line, re.escape(delimiter))) >= width
        keep &= ~(comment if is_edge_list else comment & ~is_row)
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
    parsed = lines.where(keep).select(
        "line", F.when(has_quote, unquoted).alias("quoted"), F.when(~has_quote, split).alias("bare")
    )
    cells = [F.coalesce(F.get("bare", at), F.col("quoted")[name]) for at, name in enumerate(fields)]
    mark = re.escape(delimiter)
    unclosed = F.regexp_replace(line, rf'(^|{mark})\s*"(?:[^"]|"")*+"', "$1").rlike(rf'(^|{mark})\s*"')
    fault = F.when(_undecodable(), BAD_ENCODING).when(has_quote & unclosed, BAD_QUOTES)
    if not is_edge_list:
        fault = fault.when(trimmed(F.concat_ws("", *cells[width:])) != "", LONG_ROW)
        fault = fault.when(F.size("bare").between(0, width - 1), SHORT_ROW)
    chosen = [
        (cells[at] if at < width + 2 else F.lit(None).cast("string")).alias(f"c{to}")
        for to, at in enumerate(order)
    ]
    return parsed.select(*chosen, *_fault_columns(fault))
