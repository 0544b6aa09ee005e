"""The lines of text files, read on the executors."""

import csv
import io
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import compute
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.file_tasks import FILE_URL, Piece, read_in_python
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.inputs.files.line_limit import MAX_LINE_BYTES, line_too_long
from netmotif_spark.inputs.files.listing import Listing, decompressed
from netmotif_spark.inputs.files.sniff import Dialect, cannot_be_split, records
from netmotif_spark.spec.experiment import as_uri

SPLIT_AFTER_BYTES = 1 << 20
CHUNK_CHARACTERS = 1 << 19
DAMAGED = "A file is damaged or unfinished. Export it again."
READ_BY_SPARK = ("utf-8", "utf-8-sig", "ascii", "cp1252")
# Spark's reader of CSV then streams each line as one cell, a character a byte, and stops at the limit.
LINE_AS_A_CELL = {
    "multiLine": "true",
    "sep": "\x1e\x1f\x1e",
    "quote": "",
    "encoding": "ISO-8859-1",
    "maxCharsPerColumn": str(MAX_LINE_BYTES),
}


def lines_of(spark: SparkSession, listing: Listing, paths: list[str], dialect: Dialect) -> DataFrame:
    """`line`, and the URL of its `file`."""
    engine = engine_of(spark)
    sizes = {as_uri(path): listing.sizes[path] for path in paths}
    misnamed = any(path.endswith((".gz", ".bz2")) != bool(dialect.compression) for path in paths)
    if engine.reads_text and dialect.encoding in READ_BY_SPARK and not (dialect.multiline or misnamed):
        if dialect.compression:
            _refuse_long_compressed_lines(spark, listing, list(sizes))
        reader, urls = engine.reader_of(list(sizes))
        lines = reader.text(urls).select("value", FILE_URL).toDF("line", "file")
        if dialect.encoding == "cp1252":
            lines = lines.withColumn("line", _from_cp1252(F.col("line").cast("binary")))
    else:
        lines = read_in_python(spark, sizes, partial(_decode, dialect), "line string, file string")
    lines = lines if listing.partitions else lines.withColumn("file", F.lit(""))
    # One task reads a compressed file, but all can parse it.
    if dialect.compression and len(paths) == 1 and listing.sizes[paths[0]] > SPLIT_AFTER_BYTES:
        lines = lines.repartition(engine.cores)
    return lines


def _from_cp1252(line: Column) -> Column:
    """Spark decodes it only under a legacy setting. It differs from Latin-1 in 32 characters."""
    differing = bytes(range(0x80, 0xA0))
    return F.translate(
        F.decode(line, "ISO-8859-1"), differing.decode("latin-1"), differing.decode("cp1252", "replace")
    )


def _refuse_long_compressed_lines(spark: SparkSession, listing: Listing, paths: list[str]) -> None:
    """No one can leap through these, and Spark's reader of text would run out of memory."""
    reader, uris = engine_of(spark).reader_of(paths)
    try:
        reader.options(**LINE_AS_A_CELL).schema("line string").csv(uris).agg(F.count("line")).collect()
    except QUERY_ERRORS as error:
        if "exceeds the maximum number of characters" not in str(error):
            raise
        file = re.search(r"reading file:? (\S+?)\.?\s", str(error))
        raise line_too_long(unquote(file[1]) if file else listing.path) from None


def _decode(dialect: Dialect, file: IO[bytes], piece: Piece) -> Batches:
    path = unquote(piece.url).removeprefix("file:")
    # Only within a quoted cell does it matter how a line ended.
    text = io.TextIOWrapper(
        decompressed(file), dialect.encoding, "replace", "" if dialect.multiline else None
    )
    try:
        for lines in _rows(path, text, dialect.delimiter) if dialect.multiline else _lines(path, text):
            yield pa.record_batch({"line": lines, "file": pa.repeat(piece.url, len(lines))})
    except csv.Error as error:
        raise cannot_be_split(path, error) from None
    except (EOFError, zlib.error, OSError) as error:
        raise InputError(f"{path} cannot be read ({error}). {DAMAGED}") from None


def _lines(path: str, text: IO[str]) -> Iterator[pa.Array]:
    while chunk := text.read(CHUNK_CHARACTERS):
        chunk += text.readline(MAX_LINE_BYTES + 1)
        lines = compute.split_pattern(pa.array([chunk.removesuffix("\n")], pa.string()), "\n").flatten()
        if compute.utf8_length(lines[-1]).as_py() > MAX_LINE_BYTES:
            raise line_too_long(path)
        yield compute.utf8_ltrim(lines, "\ufeff")


def _rows(path: str, text: IO[str], delimiter: str) -> Iterator[pa.Array]:
    """Each may span lines."""
    rows = records(_limited(path, text), delimiter)
    while chunk := list(islice(rows, 50_000)):
        yield pa.array(chunk, pa.string())


def _limited(path: str, text: IO[str]) -> Iterator[str]:
    """Its lines, with their ends."""
    while line := text.readline(MAX_LINE_BYTES + 2):
        if len(line) > MAX_LINE_BYTES and len(line.rstrip("\r\n")) > MAX_LINE_BYTES:
            raise line_too_long(path)
        yield line.lstrip("\ufeff")
