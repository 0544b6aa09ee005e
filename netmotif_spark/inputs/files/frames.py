"""Reads a pandas frame. A column that the run does not use may hold anything."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.inputs.files.needs import needed_columns
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.spec.data import Source


def read_pandas(spark: SparkSession, frame: Any, source: Source, wanted: Sequence[str]) -> Table:
    """Reads a pandas frame as a `Table`. A named index becomes a column."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a Spark or pandas DataFrame, not {type(frame).__name__}. Put paths in the spec."
        )
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    arrays = []
    unread = set()
    for name, (_, column) in zip(names, frame.items(), strict=True):
        try:
            arrays.append(_as_array(column))
        except (pa.ArrowException, TypeError, ValueError) as error:
            if name in needed_columns(source, wanted, names):
                raise InputError(
                    f"{source.label}: column {name!r} cannot be read ({error}). Give numbers or text."
                ) from None
            arrays.append(pa.nulls(len(frame), pa.string()))
            unread.add(name)
    table = pa.table(arrays, names=[f"c{at}" for at in range(len(arrays))])
    return Table.of(engine_of(spark).frame_of(table), source, names, unread)


def _as_array(column: pd.Series) -> pa.Array:
    kind = column.dtype
    types = pd.api.types
    if isinstance(kind, pd.SparseDtype):
        return _as_array(column.sparse.to_dense())
    if types.is_datetime64_any_dtype(kind) and pa.types.is_timestamp((times := pa.array(column)).type):
        return times.cast(pa.timestamp("us", times.type.tz and "UTC"), safe=False)
    if types.is_numeric_dtype(kind) and not types.is_unsigned_integer_dtype(kind):
        return pa.array(column.astype("float32") if kind == "float16" else column)
    if kind == "object" and isinstance(next(iter(column.dropna()), None), dict):
        return pa.array(column, from_pandas=True)
    if types.infer_dtype(column) == "bytes":
        return pa.array(column, pa.binary())
    # Through text, ids keep every digit, even in a column of mixed types or beside nulls.
    return pa.array(column.astype(object).astype("string"), pa.string())
