"""Reads Parquet by each file's own footer, so that one odd or disputed column spoils nothing else."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.file_tasks import FILE_URL, Piece, read_in_python
from netmotif_spark.engine.interface import Engine, RawRange
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.inputs.files.footers import Footer
from netmotif_spark.inputs.files.listing import FILES_AT_ONCE, Listing
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.needs import needed_columns
from netmotif_spark.inputs.files.parquet_types import as_read, plain_type, spark_type, type_in_python
from netmotif_spark.inputs.files.partitioned import partition_columns
from netmotif_spark.inputs.files.row_groups import Days, groups_within, raw_range
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import TIME_TYPES, from_nanoseconds
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.experiment import as_uri

BATCH_ROWS = 65_536


def read_parquet(
    spark: SparkSession,
    listing: Listing,
    source: Source,
    wanted: Sequence[str],
    times: bool,
    days: Days | None = None,
) -> Table:
    """Reads Parquet files as a `Table`.

    With `times`, nanoseconds are timestamps, unless the spec uses them as an id or a number.
    """
    with ThreadPoolExecutor(FILES_AT_ONCE) as pool:
        footers = list(pool.map(listing.footer, listing.sizes))
    groups: dict[Footer, list[str]] = {}
    for path, footer in zip(listing.sizes, footers, strict=True):
        groups.setdefault(footer, []).append(path)
    names = _column_names([footer.names for footer in groups])
    needed = needed_columns(source, wanted, [*names, *listing.partitions])
    numbers = {plain(name) for name in wanted if name != source.time_column}
    as_times = {name for name in names if times and plain(name) not in numbers}

    def read(windows: Sequence[RawRange | None]) -> Table:
        parts = [
            _read_group(spark, listing, paths, footer.fields, names, needed, as_times, window)
            for (footer, paths), window in zip(groups.items(), windows, strict=True)
        ]
        unread = {name for name in set(names) - needed if any(name not in part.columns for part in parts)}
        frame = reduce(DataFrame.union, _aligned(parts, names, unread, listing))
        return Table.of(
            frame,
            source,
            [*names, *(partition for partition in listing.partitions if partition not in names)],
            unread,
        )

    windows = [raw_range(footer, source.time_column, days) for footer in groups]
    fields = (field for footer in groups for field in footer.fields)
    wall_clocks = {name for field in fields for name in _wall_clocks_in(field)}
    return replace(
        read([None] * len(groups)),
        wall_clock_nanoseconds=frozenset(wall_clocks - as_times),
        near_window=read(windows).frame if any(windows) else None,
    )


def _wall_clocks_in(field: pa.Field) -> Iterator[str]:
    """The names of it, or of its own fields, that are nanoseconds with no zone."""
    if field.type == pa.timestamp("ns"):
        yield field.name
    elif pa.types.is_struct(field.type):
        yield from (f"{field.name}.{name}" for inner in field.type for name in _wall_clocks_in(inner))


def _column_names(groups: list[list[str]]) -> list[str]:
    """Those of all files. A name that later files spell in another case is the same column."""
    names = list(dict.fromkeys(groups[0]))
    for group in groups[1:]:
        names += [name for name in group if name.casefold() not in map(str.casefold, names)]
    return names


def _read_group(
    spark: SparkSession,
    listing: Listing,
    paths: list[str],
    fields: tuple[pa.Field, ...],
    names: list[str],
    needed: set[str],
    as_times: set[str],
    window: RawRange | None,
) -> DataFrame:
    """The columns that can be read of files with one schema, under `names`, and then `file` last."""
    folded = [field.name.casefold() for field in fields]
    spelled = {name.casefold(): name for name in names}
    by_name = {spelled[field.name.casefold()]: field for field in fields if field.name not in names}
    by_name |= {field.name: field for field in fields if field.name in names}  # The exact spelling wins.
    # Spark cannot tell apart two columns whose names differ only in case.
    is_plain = {
        name: plain_type(it.type) and folded.count(name.casefold()) == 1 for name, it in by_name.items()
    }
    by_name = {
        name: field
        for name, field in by_name.items()
        if is_plain[name] or (name in needed and not pa.types.is_null(field.type))
    }
    chosen = list(by_name.values())
    sizes = {as_uri(path): listing.sizes[path] for path in paths}
    engine = engine_of(spark)
    if all(is_plain[name] for name in by_name) and engine.reads_parquet([field.type for field in chosen]):
        frame = _by_the_engine(engine, list(sizes), chosen, window)
    else:
        kinds = [*(type_in_python(field.type) for field in chosen), pa.string()]
        schema = T.StructType([T.StructField(f"c{at}", spark_type(kind)) for at, kind in enumerate(kinds)])
        read = partial(_by_arrow, chosen, window, bool(listing.partitions))
        frame = read_in_python(spark, sizes, read, schema, splits=True)
    numbered = frame.toDF(*(f"c{at}" for at in range(len(by_name) + 1)))
    cells = [
        from_nanoseconds(F.col(f"c{at}"), is_instant=bool(field.type.tz))
        if name in as_times and pa.types.is_timestamp(field.type) and field.type.unit == "ns"
        else F.col(f"c{at}")
        for at, (name, field) in enumerate(by_name.items())
    ]
    return numbered.select(*cells, f"c{len(by_name)}").toDF(*by_name, "file")


def _by_the_engine(
    engine: Engine, paths: list[str], fields: list[pa.Field], window: RawRange | None
) -> DataFrame:
    reader, urls = engine.reader_of(paths)
    for field in fields:
        if window and field.name == window.column and (field.type.unit == "ns" or not field.type.tz):
            reader = reader.options(**engine.skipping_options(window))
    schema = T.StructType([T.StructField(it.name, spark_type(type_in_python(it.type))) for it in fields])
    return reader.schema(schema).parquet(*urls).select("*", FILE_URL)


def _by_arrow(
    fields: list[pa.Field], window: RawRange | None, has_partitions: bool, stored: IO[bytes], piece: Piece
) -> Batches:
    try:
        file = parquet.ParquetFile(stored, coerce_int96_timestamp_unit="us", buffer_size=1 << 20)
        groups = groups_within(file, window)[piece.number :: piece.siblings]
        columns = [field.name for field in fields]
        for rows in file.iter_batches(BATCH_ROWS, groups, columns, use_threads=False) if groups else ():
            typed = (rows[field.name].cast(field.type) for field in fields)  # Gives INT96 its zone.
            arrays = [*map(as_read, typed), pa.repeat(piece.url * has_partitions, len(rows))]
            yield pa.record_batch(arrays, [f"c{at}" for at in range(len(arrays))])
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{unquote(piece.url).removeprefix('file:')} cannot be read ({error}). "
            "Check that the file opens in the tool that wrote it."
        ) from None


def _aligned(
    parts: list[DataFrame], names: list[str], unread: set[str], listing: Listing
) -> Iterator[DataFrame]:
    """Each part with every column, and the partitions' too. Where files disagree on a type, it is text.

    Times stay times, since an instant's text would not say which side of a change of clocks it is on.
    """
    disputed = {}
    for name in names:
        kinds = {field.dataType for part in parts for field in part.schema.fields[:-1] if field.name == name}
        if len(kinds) > 1 and not all(isinstance(kind, T.NumericType) for kind in kinds):
            disputed[name] = "timestamp" if all(isinstance(kind, TIME_TYPES) for kind in kinds) else "string"
    for part in parts:
        own = {name: F.col(f"c{at}") for at, name in enumerate(part.columns[:-1]) if name not in unread}
        folders = partition_columns(listing, F.col(f"c{len(part.columns) - 1}"), typed=True)
        cells = {name: own.get(name, F.lit(None)) for name in names} | folders
        numbered = part.toDF(*(f"c{at}" for at in range(len(part.columns))))
        yield numbered.select(
            *(cell.cast(disputed[name]) if name in disputed else cell for name, cell in cells.items())
        )
