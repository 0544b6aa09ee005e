"""The type in which a Parquet column is read, whether by Spark's reader or by Arrow's."""

import uuid

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

READ_AS = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.string_view(): pa.string(),
    pa.large_string(): pa.string(),
    pa.binary_view(): pa.binary(),
    pa.large_binary(): pa.binary(),
    pa.date64(): pa.date32(),
}
MAX_PRECISION = 38


def plain_type(kind: pa.DataType) -> pa.DataType | None:
    """Gives the type that Spark's own reader would give a column, if it can read it.

    Nanoseconds are counts.
    """
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns"):
        return pa.int64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if isinstance(kind, pa.BaseExtensionType):
        return None if kind.extension_name == "arrow.uuid" else plain_type(kind.storage_type)
    if pa.types.is_struct(kind):  # A field that cannot be read must not spoil the others.
        fields = [(field.name, own) for field in kind if (own := plain_type(field.type))]
        return pa.struct(fields) if fields else None
    if pa.types.is_map(kind):
        keys, items = plain_type(kind.key_type), plain_type(kind.item_type)
        return pa.map_(keys, items) if keys and items else None
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        items = plain_type(kind.value_type)
        return pa.list_(pa.field("element", items)) if items else None
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    if pa.types.is_time(kind) or pa.types.is_null(kind) or getattr(kind, "precision", 0) > MAX_PRECISION:
        return None
    if pa.types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale)
    try:
        spark_type(READ_AS.get(kind, kind))
    except (PySparkException, TypeError):
        return None
    return READ_AS.get(kind, kind)


def spark_type(plain: pa.DataType) -> T.DataType:
    """Gives Spark's type for a `plain_type`."""
    return from_arrow_type(plain, prefer_timestamp_ntz=True)


def type_in_python(kind: pa.DataType) -> pa.DataType:
    """Arrow reads any column. One that Spark cannot read is text, or floats of 32 bits."""
    return plain_type(kind) or (pa.float32() if pa.types.is_floating(kind) else pa.string())


def as_read(array: pa.Array) -> pa.Array:
    """Converts an array to its `type_in_python`."""
    if isinstance(array.type, pa.BaseExtensionType):
        if array.type.extension_name != "arrow.uuid":
            return as_read(array.storage)
        values = array.storage.to_pylist()
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in values], pa.string())
    return array.cast(type_in_python(array.type))
