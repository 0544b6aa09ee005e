"""Intermediate data.

Frames are materialized here and nowhere else, in Parquet, so that it outlives an executor.
"""

import hashlib
import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql.types import StructType

from netmotif_spark.engine import claims
from netmotif_spark.engine.files import Files, local_path
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shelf import Shelf

# Raise it whenever the content of a stored checkpoint changes.
CHECKPOINT_FORMAT = 11
SHELF = "_shelf"  # Spark's reader passes over a name that starts this way.
Counted = tuple[DataFrame, dict[str, int]]
PARQUET = {
    "compression": "uncompressed",
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    "parquet.enable.dictionary": "false",
    "parquet.column.statistics.enabled": "false",
    "parquet.page.write-checksum.enabled": "false",
    "parquet.page.size.row.check.min": "1",
    "parquet.block.size": str(32 << 20),
}


def content_key(*parts: object) -> str:
    """A name for stored work, which changes whenever one of its parts does."""
    return hashlib.sha256(
        json.dumps([CHECKPOINT_FORMAT, *parts], sort_keys=True, default=str).encode()
    ).hexdigest()[:32]


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


@dataclass(frozen=True)
class Workspace:
    """A folder of named checkpoints.

    A checkpoint's marker is written last, and lists the files that it holds.
    """

    spark: SparkSession
    files: Files
    folder: str
    reused: list[str] = field(default_factory=list)
    holder: str | None = None  # The file that says that this process is using the folder

    def at(self, name: str) -> "Workspace":
        """A folder within this one."""
        return replace(self, folder=f"{self.folder}/{name}", holder=None)

    def claim(self, kind: claims.Kind, key: str) -> "Workspace":
        """A folder that `sweep` leaves alone for `keep_days` from now."""
        claimed = self.at(f"{kind}/{key}")
        self.files.write(f"{claimed.folder}/{claims.USED}", claims.MARK)
        return claimed

    def hold(self, kind: claims.Kind, key: str) -> "Workspace":
        """As `claim`, and no other run discards it until this one lets go."""
        holder = f"{self.folder}/{kind}/{key}/{claims.HOLDER}{uuid.uuid4().hex}"
        self.files.write(holder, claims.this_process())
        return replace(self.claim(kind, key), holder=holder)

    def shelf(self, name: str) -> Shelf:
        """On a cluster, Spark's own shuffle and files are the one way that works on any storage."""
        return Shelf(local_path(f"{self.folder}/{name}") if engine_of(self.spark).is_local else None)

    def materialize(self, frame: DataFrame) -> DataFrame:
        """Stores the frame and reads it back, so that later plans start from there."""
        name = uuid.uuid4().hex
        self._write(frame, name)
        return self._read(name, frame.schema)

    def materialize_by_place(self, frame: DataFrame, places: int) -> list[DataFrame]:
        """Stores a frame in one job, and gives the rows of each value of its column `place`, from 0."""
        name = uuid.uuid4().hex
        url = engine_of(self.spark).url(f"{self.folder}/{name}")
        frame.write.options(**PARQUET).partitionBy("place").parquet(url)
        rest = frame.drop("place")
        written = {entry.name for entry in self.files.children(f"{self.folder}/{name}")}
        return [
            self._read(f"{name}/place={place}", rest.schema)
            if f"place={place}" in written
            else self.spark.createDataFrame([], rest.schema)
            for place in range(places)
        ]

    def materialize_counting(
        self, frame: DataFrame, **aggregates: Column
    ) -> tuple[DataFrame, dict[str, Any]]:
        """With plain numbers or text about its rows, taken as they are written, which spares a job."""
        return self.materialize_totalling(frame, [value.alias(name) for name, value in aggregates.items()])

    def materialize_totalling(
        self, frame: DataFrame, aggregates: list[Column]
    ) -> tuple[DataFrame, dict[str, Any]]:
        """The same, for aggregates that have their names."""
        return engine_of(self.spark).stored_and_observed(frame, aggregates, self.materialize)

    def checkpoint(self, name: str, build: Callable[[Shelf], DataFrame]) -> DataFrame:
        """The frame that was stored under this name if it is whole, and else a new one."""
        return self.counted_checkpoint(name, lambda shelf: (build(shelf), {}))[0]

    def counted_checkpoint(
        self,
        name: str,
        build: Callable[[Shelf], Counted],
        count_more: Callable[..., dict[str, int]] | None = None,
    ) -> Counted:
        """A checkpoint with counts stored beside it.

        `count_more(frame, counts)` reads it once it is written.
        """
        if saved := self.recall(f"{name}.json"):
            marker = json.loads(saved)
            if self._parts(marker["data"]) == marker["parts"]:
                self.reused.append(name.split("-")[0])
                return self._read(marker["data"], StructType.fromJson(marker["schema"])), marker["counts"]
            self.at(marker["data"]).discard()
        # Every writer has its own folder, so two processes can build the same checkpoint at once.
        data = uuid.uuid4().hex
        try:
            frame, counts = build(self.shelf(f"{data}/{SHELF}"))
            self._write(frame, data)
        except BaseException:
            with suppress(Exception):  # No marker will ever name it.
                self.at(data).discard()
            raise
        stored = self._read(data, frame.schema)
        counts |= count_more(stored, counts) if count_more else {}
        marker = {
            "data": data,
            "parts": self._parts(data),
            "schema": frame.schema.jsonValue(),
            "counts": counts,
        }
        self.remember(f"{name}.json", json.dumps(marker).encode())
        return stored, counts

    def recall(self, name: str) -> bytes | None:
        """What was remembered, unless it is gone or has changed since."""
        path = f"{self.folder}/{name}"
        stored = self.files.read(path) if self.files.exists(path) else b""
        digest, _, data = stored.partition(b"\n")
        return data if digest == _digest(data) else None

    def remember(self, name: str, data: bytes) -> None:
        """Stores some bytes with their digest, for `recall`."""
        self.files.write(f"{self.folder}/{name}", _digest(data) + b"\n" + data)

    def let_go(self) -> None:
        """Stops holding the folder, so that it can be swept."""
        if self.holder:
            self.files.delete(self.holder)

    def discard(self) -> None:
        """For a folder that only this run knows of."""
        claims.remove_whole(self.files, self.folder)

    def discard_unless_shared(self) -> None:
        """A twin of this run has the same folder, and the last to finish removes it."""
        self.let_go()
        if not any(
            claims.is_alive(self.files, it) for it in claims.holders(self.files.children(self.folder))
        ):
            self.discard()

    def _parts(self, name: str) -> dict[str, list[float]]:
        """Each file's size and time, so that one that is lost, cut short, rewritten or added shows.

        They are listed by their whole paths, since rows name the files on a shelf that way.
        """
        folder = f"{self.folder}/{name}"
        entries = [*self.files.children(folder), *self.files.children(f"{folder}/{SHELF}")]
        return {
            entry.path: [entry.size, entry.modified]
            for entry in entries
            if not entry.name.startswith(("_", "."))
        }

    def _write(self, frame: DataFrame, name: str) -> None:
        frame.write.options(**PARQUET).parquet(engine_of(self.spark).url(f"{self.folder}/{name}"))

    def _read(self, name: str, schema: StructType) -> DataFrame:
        return self.spark.read.schema(schema).parquet(
            engine_of(self.spark).url_to_read(f"{self.folder}/{name}")
        )


class HeldWorkspace(Workspace):
    """It writes nothing, and holds its frames on the driver. So they must be samples."""

    def materialize(self, frame: DataFrame) -> DataFrame:
        return engine_of(self.spark).frame_of(frame.toArrow())

    def materialize_totalling(
        self, frame: DataFrame, aggregates: list[Column]
    ) -> tuple[DataFrame, dict[str, Any]]:
        held = self.materialize(frame)
        return held, held.agg(*aggregates).collect()[0].asDict()
