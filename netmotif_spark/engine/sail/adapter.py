"""The engine of a Sail session.

Sail computes, and keeps its own intermediate files. Python tasks read the user's files, and delta-rs keeps
the Delta tables: Sail's own readers differ from Spark's, and take a missing file for an empty one.
"""

import socket
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NoReturn
from urllib.parse import quote
from weakref import WeakValueDictionary

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from netmotif_spark.common.errors import InputError, SetupError
from netmotif_spark.engine.connect import SparkConnect
from netmotif_spark.engine.delta import DeltaPlace, DeltaTable
from netmotif_spark.engine.files import Files, local_path
from netmotif_spark.engine.machine import cores_and_memory
from netmotif_spark.engine.sail.json_objects import parsed_in_python
from netmotif_spark.engine.tasks import Batches, are_none_running, in_python

TESTED_VERSION = "0.7.2"
BATCH_ROWS = 65_536
_HELD: WeakValueDictionary[str, pa.Table] = WeakValueDictionary()  # For as long as their sessions last
USE_SPARK = "Use Spark, with Java or over Spark Connect."


def _held_batches(key: str, batches: Batches) -> Batches:
    for _ in batches:
        yield from _HELD[key].to_batches(BATCH_ROWS)


class NoRemoteStorage:
    """Refuses whatever is asked of it."""

    def _refuse(self, path: str, *_: object) -> NoReturn:
        raise InputError(f"{path} is not on this machine, and Sail is used only for local files. {USE_SPARK}")

    qualified = status = children = read = create = renamed = delete = _refuse


class Sail(SparkConnect):
    name = "sail"
    is_local = True
    task_bytes = float("inf")
    reads_text = False
    is_spark = False

    def check(self) -> None:
        if self.server.version != TESTED_VERSION:
            raise SetupError(
                f"The engine is Sail {self.server.version}, and only {TESTED_VERSION} is known to give "
                "Spark's results. Run: pip install 'netmotif-spark[sail]'"
            )
        if self.host_of_tasks() != socket.gethostname():
            raise SetupError("This Sail server is on another machine, and Sail is used only on this one.")

    def described(self) -> str:
        return f"{self.server.version} starts in this process, and needs no Java"

    def require_delta(self) -> None:
        if not find_spec("deltalake"):
            raise SetupError("On Sail, the tables need a package. Run: pip install 'netmotif-spark[sail]'")

    @property
    def cores(self) -> int:
        return cores_and_memory()[0]

    def versions(self) -> dict[str, str]:
        return super().versions() | {"sail": self.server.version}

    def may_tune(self, setting: str) -> bool:
        return False

    def tasks_have_ended(self) -> bool:
        return are_none_running()

    def files(self) -> Files:
        return Files(NoRemoteStorage())

    def url(self, path: str) -> str:
        """Only ever of a folder. Sail decodes a URL, and would take a bare path for a glob."""
        return f"file://{quote(str(local_path(self.files().qualified(path))))}/"

    def url_to_read(self, path: str) -> str:
        return self.url(path)

    def reads_parquet(self, types: Sequence[pa.DataType]) -> bool:
        return False

    def delta_table(self, place: DeltaPlace) -> DeltaTable:
        from netmotif_spark.engine.sail.delta import RustDeltaTable

        return RustDeltaTable(self.spark, place, local_path(self.files().qualified(str(place.folder))))

    def refuse_catalogs(self, name: str) -> None:
        raise InputError(f"{name} is in a catalog, and Sail is used only for local files. {USE_SPARK}")

    def frame_of(self, rows: pa.Table) -> DataFrame:
        """Sail keeps no rows between queries, so each would carry them all, and could carry only 128 MB."""
        if self.server.held_rows is None:
            return super().frame_of(rows)
        key = uuid.uuid4().hex
        _HELD[key] = rows
        self.server.held_rows.append(rows)
        schema = from_arrow_schema(rows.schema, prefer_timestamp_ntz=True)
        return in_python(self.spark.range(1, numPartitions=1), partial(_held_batches, key), schema)

    def validate(self, frame: DataFrame) -> None:
        """Sail checks types only as it plans a query."""
        frame.limit(0).collect()

    def observed(
        self, frame: DataFrame, *aggregates: Column
    ) -> tuple[DataFrame, Callable[[], dict[str, Any]]]:
        """Sail has no `observe`, so the frame is computed again."""
        return frame, lambda: frame.agg(*aggregates).collect()[0].asDict()

    def stored_and_observed(
        self, frame: DataFrame, aggregates: Sequence[Column], store: Callable[[DataFrame], DataFrame]
    ) -> tuple[DataFrame, dict[str, Any]]:
        stored, totals = self.observed(store(frame), *aggregates)
        return stored, totals()

    def into_partitions(self, frame: DataFrame, count: int, number: Column) -> DataFrame:
        """Sail runs all of a frame's partitions at once, so more than its cores would only take memory."""
        return super().into_partitions(frame, min(count, self.cores), number)

    def planned_apart(self, frame: DataFrame) -> DataFrame:
        """Sail would plan each mention anew. It does not look through a Python task."""
        return in_python(frame, iter, frame.schema)

    def spread(self, blocks: DataFrame) -> DataFrame:
        return blocks.repartition(self.cores)

    def json_object(self, text: Column, strict: bool = False) -> Column:
        return parsed_in_python(text, strict)
