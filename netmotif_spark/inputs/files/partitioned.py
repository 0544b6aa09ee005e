"""Turns folders such as `day=2026-03-01` into columns."""

import re
from urllib.parse import unquote

from pyspark.sql import Column
from pyspark.sql import functions as F

from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.inputs.files.regex import extracted, literally

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def partition_columns(listing: Listing, file: Column, typed: bool) -> dict[str, Column]:
    """Each folder's value, from the URL of a row's file. With `typed`, whole numbers become numbers."""
    columns = {}
    for name, values in listing.partitions.items():
        # The URL escapes the folder's name, in which Hive has already escaped the value.
        found = extracted(_decoded(file), f".*/{literally(name)}=([^/]*)/", 1)
        value = F.when(~found.isin("", NULL_PARTITION), _decoded(found))
        numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in values - {NULL_PARTITION})
        columns[unquote(name)] = value.cast("long") if typed and numbers else value
    return columns


def _decoded(text: Column) -> Column:
    return F.coalesce(F.try_url_decode(F.replace(text, F.lit("+"), F.lit("%2B"))), text)
