"""Opens any input: a frame, a catalog table, Delta, Parquet or text."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from netmotif_spark.common.errors import InputError, describe, raise_all, refusal_by_a_worker
from netmotif_spark.engine.delta import DeltaPlace
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shared_storage import require_shared_file
from netmotif_spark.inputs.files.filters import filtered
from netmotif_spark.inputs.files.frames import read_pandas
from netmotif_spark.inputs.files.lines import DAMAGED
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.inputs.files.names import missing_columns
from netmotif_spark.inputs.files.nested import refuse_absent_keys, with_a_row_per_user, with_fields
from netmotif_spark.inputs.files.parquet import read_parquet
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.text import read_delimited, read_json_lines
from netmotif_spark.inputs.files.times import check_time_column
from netmotif_spark.spec.data import Events, Source
from netmotif_spark.spec.experiment import as_uri

# The first that an error mentions says what went wrong.
CAUSES = {
    **dict.fromkeys(
        ("CAST_INVALID_INPUT", "Cannot cast string"),
        "A `where` filter compares that value with one of another type. "
        "Mend the value, or let the filter pass over it, as in try_cast(column AS double).",
    ),
    **dict.fromkeys(
        ("FILE_NOT_EXIST", "FileNotFoundError"),
        "A file was removed while it was being read. Run again once its writer has finished.",
    ),
    "Permission denied": "Let the user that Spark runs as read it.",
    "AccessDenied": "Let the user that Spark runs as read it.",
    "PARQUET_COLUMN_DATA_TYPE_MISMATCH": (
        "The files disagree with the table on that column's type. Rewrite them."
    ),
    "ChecksumException": (
        "It was changed after Spark wrote it. Export it again, or delete the .crc file beside it."
    ),
    "EOFException": DAMAGED,
    "ZipException": DAMAGED,
    "FAILED_READ_FILE": "Check that the file opens in the tool that wrote it.",
}


@contextmanager
def blaming(*sources: Source) -> Iterator[None]:
    """Faults that only the executors meet are bad input too."""
    try:
        yield
    except QUERY_ERRORS as error:
        text = str(error)
        if refusal := refusal_by_a_worker(text):
            raise InputError(refusal) from None
        if advice := next((advice for code, advice in CAUSES.items() if code in text), None):
            file = re.search(r"(?:reading|footer for) file:? (\S+?)\.?\s", text)
            where = unquote(file[1]) if file else " or ".join(source.label for source in sources)
            raise InputError(f"{where} cannot be read ({describe(error)}). {advice}") from None
        raise


def open_table(
    spark: SparkSession,
    source: Source,
    wanted: Sequence[str],
    given: Any = None,
    days: Days | None = None,
    undecided: bool = False,
) -> Table:
    """`given` is a frame, in place of the source's path. `days` are those that the caller will take.

    With `undecided`, it has the rows that the source's `where` drops because it is null for them.
    """
    read = partial(_open, spark, source, wanted, given, days)
    try:
        table = read(nanoseconds_as_times=True)
    except AnalysisException as error:
        cause = str(error).split("SQLSTATE")[0].strip().splitlines()[0][:300]
        about_version = source.version is not None and re.search("version|time travel", cause, re.IGNORECASE)
        fix = (
            "Check `version`."
            if about_version
            else "Check its name." * ("NOT_FOUND" in cause or "exist" in cause)
        )
        raise InputError(f"{source.label} cannot be opened: {cause} {fix}".strip()) from None
    try:
        return _prepared(table, wanted, undecided)
    except InputError as error:
        if source.where:
            with suppress(InputError):  # A filter may treat nanoseconds as the numbers that they once were.
                return _prepared(read(nanoseconds_as_times=False), wanted, undecided)
        raise error


def _prepared(table: Table, wanted: Sequence[str], undecided: bool) -> Table:
    """With its nested fields as columns, its filter applied, and an event for each user of a list."""
    source = table.source
    table = with_fields(table, wanted)
    listing_users = [source.id, source.other] if isinstance(source, Events) else []
    raise_all(missing_columns(wanted, table.columns), table.label)
    table.require([name for name in wanted if name not in listing_users])
    refuse_absent_keys(table, wanted)
    check_time_column(table)
    table = filtered(table, undecided=undecided)
    table = with_a_row_per_user(table, (name for name in listing_users if name in wanted))
    table.require(wanted)
    return table


def _open(
    spark: SparkSession,
    source: Source,
    wanted: Sequence[str],
    given: Any,
    days: Days | None,
    nanoseconds_as_times: bool,
) -> Table:
    if isinstance(given, DataFrame):
        return Table.of(given, source)
    if given is not None:
        return read_pandas(spark, given, source, wanted)
    engine = engine_of(spark)
    if source.table:
        engine.refuse_catalogs(source.table)
        reader = spark.read if source.version is None else spark.read.option("versionAsOf", source.version)
        return Table.of(reader.table(source.table), source)
    listing = Listing(source, engine.files())
    require_shared_file(spark, as_uri(next(iter(listing.sizes), listing.path)))
    if listing.format == "delta":
        stored = engine.delta_table(DeltaPlace(folder=as_uri(listing.path)))
        return Table.of(stored.read(version=source.version), source)
    if source.version is not None:
        raise InputError(f"{source.label} is not a Delta table, so it has no `version`. Remove the key.")
    if listing.format == "parquet":
        table = read_parquet(spark, listing, source, wanted, nanoseconds_as_times, days)
    else:
        read_text = read_json_lines if listing.format == "jsonl" else read_delimited
        table = read_text(spark, listing, source, wanted)
    return replace(table, notes=(*listing.notes, *table.notes))
