"""Python tasks over a frame's partitions."""

import gc
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

Batches = Iterator[pa.RecordBatch]
_RUNNING: set[object] = set()  # A token for each task in this process


def in_python(frame: DataFrame, work: Callable[[Batches], Batches], schema: str | StructType) -> DataFrame:
    """Runs Python over a frame as `mapInArrow` does, with less to do between one task and the next."""
    return frame.mapInArrow(partial(_task, work), schema)


def _task(work: Callable[[Batches], Batches], batches: Batches) -> Batches:
    _settle(len(sys.modules))
    _RUNNING.add(token := object())
    try:
        yield from work(batches)
    finally:
        _RUNNING.discard(token)


@cache
def _settle(modules_loaded: int) -> None:
    """Spark's worker collects garbage after every task, and would walk all that it has imported each time."""
    if "pysail" not in sys.modules:  # There the process is the caller's, whose garbage must still go.
        gc.freeze()


def are_none_running() -> bool:
    """Tells whether every task in this process has ended. Sail's tasks run here."""
    return not _RUNNING
