"""One Delta table, through delta-rs.

Sail's own Delta cannot read a table that has gained a column, and writes to another folder than the one
named if the name has a space or an accent.
"""

import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path

import deltalake
import pyarrow as pa
from deltalake.exceptions import DeltaError
from pyarrow import parquet
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.delta import (
    OWN_RETENTION,
    DeltaPlace,
    DeltaTable,
    InDoubt,
    Partition,
    TableLog,
    place_of,
)
from netmotif_spark.engine.tasks import Batches, in_python

PLAIN_WRITER = 2  # The protocol of a table with no feature, which is how we create them
MISREAD_IN_A_PATH = re.compile(r"[\[\]^|\\]|%[0-9A-Fa-f]{2}")
HOURS_IN = {"second": 1 / 3600, "minute": 1 / 60, "hour": 1, "day": 24, "week": 168}


class RustDeltaTable(DeltaTable):
    """`url` is a plain local path."""

    def __init__(self, spark: SparkSession, place: DeltaPlace, url: str | None) -> None:
        super().__init__(spark, place, url)
        self._folder = Path(str(url))
        if found := MISREAD_IN_A_PATH.search(os.path.realpath(self._folder)):
            raise InputError(
                f"On Sail, a Delta table cannot be in a folder with {found[0]!r} in its path, as {url} is. "
                "Choose another folder, or use Spark."
            )

    def _open(self, version: int | None = None) -> deltalake.DeltaTable:
        try:
            return deltalake.DeltaTable(self._folder.as_uri(), version)
        except DeltaError as error:
            fix = "Use Spark for it." if version is None else "Check `version`."
            raise InputError(f"{self.url} cannot be opened on Sail: {str(error)[:300]}. {fix}") from None

    def read(self, partition: Partition | None = None, version: int | None = None) -> DataFrame:
        table = self._open(version)
        stored = pa.schema(table.schema().to_arrow())
        schema = from_arrow_schema(stored, prefer_timestamp_ntz=True)
        scan = partial(
            _scan, table.table_uri, table.version(), partition, to_arrow_schema(schema, timezone="UTC")
        )
        return in_python(self.spark.range(1, numPartitions=1), scan, schema)

    def data_files(self, partition: Partition | None = None) -> list[str]:
        return self._open().file_uris(file_pruning_predicate=partition and partition.predicate)

    def properties(self) -> dict[str, str]:
        return self._open().metadata().configuration

    def require_writable(self) -> None:
        protocol = self._open().protocol()
        if protocol.min_writer_version > PLAIN_WRITER:
            features = ", ".join(sorted(protocol.writer_features or ())) or "its protocol"
            raise InputError(
                f"{self.url} has Delta features with which Sail does not write ({features}). Use Spark for "
                "this output, or choose another."
            )

    def log(self) -> TableLog:
        table = self._open()
        if table.protocol().min_writer_version > PLAIN_WRITER:
            raise InDoubt("it has Delta features with which only Spark writes")
        retention = table.metadata().configuration.get(OWN_RETENTION)
        removed_at: dict[str, float] = {}
        for removal in self._removals():
            place = place_of(removal["path"])
            at = (removal.get("deletionTimestamp") or float("inf")) / 1e3
            removed_at[place] = max(at, removed_at.get(place, at))
        return TableLog(
            folder=f"file:{self.url}",
            features=frozenset(),
            retention_hours=_hours(retention) if retention else 0.0,
            live=frozenset(map(place_of, table.file_uris())),
            removed_at=removed_at,
        )

    def _removals(self) -> Iterator[dict]:
        log = self._folder / "_delta_log"
        for commit in log.glob(f"{'[0-9]' * 20}.json"):
            actions = map(json.loads, filter(None, commit.read_bytes().splitlines()))
            yield from (action["remove"] for action in actions if "remove" in action)
        for checkpoint in log.glob("*.checkpoint*.parquet"):
            yield from parquet.ParquetFile(checkpoint).read(["remove"])["remove"].drop_null().to_pylist()

    def create(self, rows: DataFrame, partitioned_by: str, properties: Mapping[str, str]) -> None:
        schema = to_arrow_schema(rows.schema, timezone="UTC")
        deltalake.DeltaTable.create(
            self._folder.as_uri(),
            pa.schema([field.with_nullable(True) for field in schema]),
            partition_by=partitioned_by,
            configuration=properties,
            raise_if_key_not_exists=False,
        )
        self.write(rows)

    def create_over_leftovers(
        self, rows: DataFrame, partitioned_by: str, properties: Mapping[str, str]
    ) -> None:
        self.create(rows, partitioned_by, properties)

    def write(self, rows: DataFrame, replacing: str | None = None) -> None:
        """In one task, through which the rows stream: `census` has one for each user."""
        schema = to_arrow_schema(rows.schema, timezone="UTC")
        save = partial(_save, self._folder.as_uri(), schema, replacing)
        self._commit(lambda: in_python(rows.repartition(1), save, "written boolean").collect())

    def delete(self, predicate: str) -> None:
        self._commit(lambda: self._open().delete(predicate))

    def set_properties(self, properties: Mapping[str, str]) -> None:
        self._commit(
            lambda: self._open().alter.set_table_properties(dict(properties), raise_if_not_exists=False)
        )

    def add_columns(self, fields: Collection[pa.Field]) -> None:
        self._commit(
            lambda: self._open().alter.add_columns([deltalake.Field.from_arrow(it) for it in fields])
        )

    def compact(self, column: str, values: Collection[str]) -> None:
        self._commit(lambda: self._open().optimize.compact([(column, "in", list(values))]))

    def _commit(self, change: Callable[[], object]) -> None:
        # The commit may rewrite this file, and Hadoop's checksum of it would then be stale.
        (self._folder / "_delta_log" / "._last_checkpoint.crc").unlink(missing_ok=True)
        change()


def _scan(uri: str, version: int, partition: Partition | None, schema: pa.Schema, rows: Batches) -> Batches:
    for _ in rows:
        found = deltalake.DeltaTable(uri, version).scan(predicate=partition and partition.predicate)
        for batch in pa.RecordBatchReader.from_stream(found):
            yield batch.select(schema.names).cast(schema)


def _save(uri: str, schema: pa.Schema, replacing: str | None, batches: Batches) -> Batches:
    rows = pa.RecordBatchReader.from_batches(schema, (batch.cast(schema) for batch in batches))
    if replacing:
        deltalake.write_deltalake(uri, rows, mode="overwrite", predicate=replacing)
    else:
        deltalake.write_deltalake(uri, rows, mode="append")
    yield pa.record_batch({"written": [True]})


def _hours(interval: str) -> float:
    parts = re.fullmatch(r"(?:interval +)?(\d+) +([a-z]+?)s?", interval.strip().lower())
    if parts is None or parts[2] not in HOURS_IN:
        raise InDoubt(f"its `{OWN_RETENTION}` is {interval!r}, which only Spark reads")
    return int(parts[1]) * HOURS_IN[parts[2]]
