"""The lines of text files, read on the executors."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.line_limit import MAX_LINE_BYTES, line_too_long
from netmotif_spark.inputs.files.listing import Listing, decompressed
from netmotif_spark.inputs.files.partitioned import FILE, reader_for
from netmotif_spark.inputs.files.sniff import Dialect, cannot_be_split, records

WHOLE_FILE_BYTES = 1 << 30
SPLIT_AFTER_BYTES = 1 << 20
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
    reader, uris = reader_for(spark, paths)
    misnamed = any(path.endswith((".gz", ".bz2")) != bool(dialect.compression) for path in paths)
    if dialect.encoding in READ_BY_SPARK and not (dialect.multiline or misnamed):
        if dialect.compression:
            _refuse_long_compressed_lines(spark, listing, paths)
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


def _refuse_long_compressed_lines(spark: SparkSession, listing: Listing, paths: list[str]) -> None:
    """No one can leap through these, and Spark's reader of text would run out of memory."""
    reader, uris = reader_for(spark, paths)
    try:
        reader.options(**LINE_AS_A_CELL).schema("line string").csv(uris).agg(F.count("line")).collect()
    except (PySparkException, Py4JJavaError) as error:
        if "exceeds the maximum number of characters" not in str(error):
            raise
        file = re.search(r"reading file:? (\S+?)\.?\s", str(error))
        raise line_too_long(unquote(file[1]) if file else listing.path) from None


def _decode(dialect: Dialect, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content, url in zip(*batch.to_pydict().values(), strict=True):
            text = _limited(
                unquote(url), io.TextIOWrapper(decompressed(content), dialect.encoding, "replace", "")
            )
            lines = (
                records(text, dialect.delimiter)
                if dialect.multiline
                else (line.rstrip("\r\n") for line in text)
            )
            try:
                while chunk := list(islice(lines, 50_000)):
                    yield pa.record_batch(
                        {"line": pa.array(chunk, pa.string()), "file": pa.repeat(url, len(chunk))}
                    )
            except csv.Error as error:
                raise cannot_be_split(unquote(url), error) from None


def _limited(path: str, text: IO[str]) -> Iterator[str]:
    """Its lines, with their ends."""
    while line := text.readline(MAX_LINE_BYTES + 2):
        if len(line) > MAX_LINE_BYTES and len(line.rstrip("\r\n")) > MAX_LINE_BYTES:
            raise line_too_long(path)
        yield line.lstrip("\ufeff")
