"""Reads exactly the files listed, and turns folders such as `day=2026-03-01` into columns."""

import re
from urllib.parse import unquote

from pyspark.sql import Column, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.spec.experiment import as_uri

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
FILE = "_metadata.file_path"


def reader_for(spark: SparkSession, paths: list[str]) -> tuple[DataFrameReader, list[str]]:
    """A reader that takes these paths as they are, and the paths to give it."""
    reader = spark.read.options(__globPaths__=False, recursiveFileLookup=True)
    if any(":" in path.rsplit("/", 1)[-1] for path in paths):
        # Hadoop cannot name the checksum file of a local file with a colon, so it must not look for one.
        reader = reader.option("fs.file.impl", "org.apache.hadoop.fs.RawLocalFileSystem")
        reader = reader.option("fs.file.impl.disable.cache", True)
    return reader, [as_uri(path) for path in paths]


def partition_columns(listing: Listing, file: Column, typed: bool) -> dict[str, Column]:
    """Each folder's value, from the URL of a row's file. With `typed`, whole numbers become numbers."""
    columns = {}
    for name, values in listing.partitions.items():
        # The URL escapes the folder's name, in which Hive has already escaped the value.
        found = F.regexp_extract(_decoded(file), rf".*/\Q{name}\E=([^/]*)/", 1)
        value = F.when(~found.isin("", NULL_PARTITION), _decoded(found))
        numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in values - {NULL_PARTITION})
        columns[unquote(name)] = value.cast("long") if typed and numbers else value
    return columns


def _decoded(text: Column) -> Column:
    return F.coalesce(F.try_url_decode(F.replace(text, F.lit("+"), F.lit("%2B"))), text)
