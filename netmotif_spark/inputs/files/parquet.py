"""Reads Parquet by each file's own footer, so that one odd or disputed column spoils nothing else."""

import io
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce

import pyarrow as pa
from pyarrow import parquet
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.footers import Footer
from netmotif_spark.inputs.files.listing import FILES_AT_ONCE, Listing
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.needs import needed_columns
from netmotif_spark.inputs.files.partitioned import FILE, partition_columns, reader_for
from netmotif_spark.inputs.files.row_groups import Days, skipping_options
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import TIME_TYPES, from_nanoseconds
from netmotif_spark.spec.data import Source

UNSIGNED = {
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20),
}
MAX_PRECISION = 38
WHOLE_FILE_BYTES = 1 << 30


def read_parquet(
    spark: SparkSession,
    listing: Listing,
    source: Source,
    wanted: Sequence[str],
    times: bool,
    days: Days | None = None,
) -> Table:
    """With `times`, nanoseconds are timestamps, unless the spec uses them as an id or a number."""
    with ThreadPoolExecutor(FILES_AT_ONCE) as pool:
        footers = list(pool.map(listing.footer, listing.sizes))
    groups: dict[Footer, list[str]] = {}
    for path, footer in zip(listing.sizes, footers, strict=True):
        groups.setdefault(footer, []).append(path)
    names = _column_names([footer.names for footer in groups])
    needed = needed_columns(source, wanted, [*names, *listing.partitions])
    numbers = {plain(name) for name in wanted if name != source.time_column}
    as_times = {name for name in names if times and plain(name) not in numbers}

    def read(options: list[dict[str, str]]) -> Table:
        parts = [
            _read_group(spark, listing, paths, footer.fields, names, needed, as_times, own)
            for (footer, paths), own in zip(groups.items(), options, strict=True)
        ]
        unread = {name for name in set(names) - needed if any(name not in part.columns for part in parts)}
        frame = reduce(DataFrame.union, _aligned(parts, names, unread, listing))
        return Table.of(
            frame, source, [*names, *(it for it in listing.partitions if it not in names)], unread
        )

    skipping = [skipping_options(spark, footer, source.time_column, days) for footer in groups]
    fields = (field for footer in groups for field in footer.fields)
    wall_clocks = {name for field in fields for name in _wall_clocks_in(field)}
    return replace(
        read([{}] * len(groups)),
        wall_clock_nanoseconds=frozenset(wall_clocks - as_times),
        near_window=read(skipping).frame if any(skipping) else None,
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


def _spark_type(kind: pa.DataType) -> T.DataType | None:
    """How Spark's own reader can take it, if it can."""
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns"):
        return T.LongType()
    if isinstance(kind, pa.BaseExtensionType):
        return None if kind.extension_name == "arrow.uuid" else _spark_type(kind.storage_type)
    if pa.types.is_struct(kind):  # A field that cannot be read must not spoil the others.
        fields = [T.StructField(it.name, own) for it in kind if (own := _spark_type(it.type))]
        return T.StructType(fields) if fields else None
    if pa.types.is_time(kind) or pa.types.is_null(kind) or getattr(kind, "precision", 0) > MAX_PRECISION:
        return None
    try:
        viewed = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary(), pa.date64(): pa.date32()}
        return UNSIGNED.get(kind) or from_arrow_type(viewed.get(kind, kind), prefer_timestamp_ntz=True)
    except (PySparkException, TypeError):
        return None


def _read_group(
    spark: SparkSession,
    listing: Listing,
    paths: list[str],
    fields: tuple[pa.Field, ...],
    names: list[str],
    needed: set[str],
    as_times: set[str],
    options: dict[str, str],
) -> DataFrame:
    """The columns that can be read of files with one schema, under `names`, and then `file` last."""
    folded = [field.name.casefold() for field in fields]
    spelled = {name.casefold(): name for name in names}
    by_name = {spelled[field.name.casefold()]: field for field in fields if field.name not in names}
    by_name |= {field.name: field for field in fields if field.name in names}  # The exact spelling wins.
    # Spark cannot tell apart two columns whose names differ only in case.
    kinds = {
        name: _spark_type(it.type) if folded.count(name.casefold()) == 1 else None
        for name, it in by_name.items()
    }
    reader, uris = reader_for(spark, paths)
    if all(kinds[name] or pa.types.is_null(by_name[name].type) for name in by_name.keys() & needed):
        by_name = {name: field for name, field in by_name.items() if kinds[name]}
        schema = T.StructType(
            [T.StructField(it.name, kinds[name] or T.NullType()) for name, it in by_name.items()]
        )
        frame = reader.options(**options).schema(schema).parquet(*uris).select("*", FILE)
    else:
        if max(listing.sizes[path] for path in paths) > WHOLE_FILE_BYTES:
            raise InputError(
                f"{paths[0]} has a type that only a whole file can be read for, and is over 1 GB. Split it."
            )
        by_name = {name: field for name, field in by_name.items() if name in needed}
        empty = [_plain_array(pa.array([], field.type)).type for field in by_name.values()]
        schema = T.StructType(
            [
                T.StructField(f"c{at}", from_arrow_type(kind, True))
                for at, kind in enumerate([*empty, pa.string()])
            ]
        )
        whole = reader.format("binaryFile").load(uris).select("content", FILE)
        frame = whole.mapInArrow(partial(_read_whole, list(by_name.values())), schema)
    numbered = frame.toDF(*(f"c{at}" for at in range(len(by_name) + 1)))
    cells = [
        from_nanoseconds(F.col(f"c{at}"), is_instant=bool(field.type.tz))
        if name in as_times and pa.types.is_timestamp(field.type) and field.type.unit == "ns"
        else F.col(f"c{at}")
        for at, (name, field) in enumerate(by_name.items())
    ]
    return numbered.select(*cells, f"c{len(by_name)}").toDF(*by_name, "file")


def _plain_array(array: pa.Array) -> pa.Array:
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _plain_array(array.dictionary_decode())
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name != "arrow.uuid":
            return _plain_array(array.storage)
        return pa.array(
            [value and str(uuid.UUID(bytes=value)) for value in array.storage.to_pylist()], pa.string()
        )
    if _spark_type(kind) == T.LongType():
        return array.cast(pa.int64())
    if pa.types.is_floating(kind):
        return array.cast(pa.float64() if kind == pa.float64() else pa.float32())
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz and "UTC"))
    as_it_is = (
        pa.types.is_signed_integer,
        pa.types.is_boolean,
        pa.types.is_decimal128,
        pa.types.is_date32,
        pa.types.is_nested,
    )
    if any(test(kind) for test in as_it_is):
        return array
    return array.cast(pa.binary() if _spark_type(kind) == T.BinaryType() else pa.string())


def _read_whole(fields: list[pa.Field], batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content, url in zip(*batch.to_pydict().values(), strict=True):
            file = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us")
            for rows in file.iter_batches(columns=[field.name for field in fields]):
                typed = (rows[field.name].cast(field.type) for field in fields)  # Gives INT96 its zone.
                arrays = [*map(_plain_array, typed), pa.repeat(url, len(rows))]
                yield pa.record_batch(arrays, [f"c{at}" for at in range(len(arrays))])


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
            disputed[name] = "timestamp" if all(isinstance(it, TIME_TYPES) for it in kinds) else "string"
    for part in parts:
        own = {name: F.col(f"c{at}") for at, name in enumerate(part.columns[:-1]) if name not in unread}
        folders = partition_columns(listing, F.col(f"c{len(part.columns) - 1}"), typed=True)
        cells = {name: own.get(name, F.lit(None)) for name in names} | folders
        numbered = part.toDF(*(f"c{at}" for at in range(len(part.columns))))
        yield numbered.select(
            *(cell.cast(disputed[name]) if name in disputed else cell for name, cell in cells.items())
        )
