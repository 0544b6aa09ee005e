"""A record as the value of a row: its bytes, or on one machine the name of a file that holds them."""

import json
import mmap
import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any
from zlib import crc32

import numpy as np
import pyarrow as pa

from netmotif_spark.blocks.records import Record, packed_parts, unpack
from netmotif_spark.blocks.visiting import Bulky
from netmotif_spark.common.errors import TOO_LARGE, InputError
from netmotif_spark.engine.tasks import Batches

LEAST_SHELVED_BYTES = 1 << 17
MOST_VALUE_BYTES = 2**31 - 2**20  # Arrow and the JVM index a value with 32 bits.
NAMES_A_FILE = bytes(8)  # A packed record starts with the length of its header, which is never zero.


@dataclass(frozen=True)
class Shelf:
    """A folder that Python workers write themselves, since a trip through the JVM copies a value many times.

    Without a folder, every record travels in its row.
    """

    folder: str | None = None
    checked: bool = False  # With a checksum, for files that are kept for days

    def put(self, record: Record) -> bytes:
        """The value that stands for a record in a row: itself, or the name of its file."""
        parts = packed_parts(record)
        size = sum(map(len, parts))
        if size > MOST_VALUE_BYTES:
            raise InputError(
                f"{TOO_LARGE}: a block takes {size / 1e9:.1f} GB. "
                "Raise `partitions`, or lower `replicates` or the limits under `sampling`."
            )
        if self.folder is None or size < LEAST_SHELVED_BYTES:
            return b"".join(parts)
        os.makedirs(self.folder.encode(), exist_ok=True)
        # A task that runs again never touches the files of its first attempt.
        path = f"{self.folder}/{uuid.uuid4().hex}"
        with open(path.encode(), "wb") as file:
            file.writelines(parts)
        checksum = reduce(lambda so_far, part: crc32(part, so_far), parts, 0) if self.checked else None
        return NAMES_A_FILE + json.dumps([path, checksum]).encode()


def fetch(value: bytes | memoryview, lazily: bool = False) -> Any:
    """`lazily` leaves large arrays in their file until they are read. It stays open, so hold few at once."""
    if bytes(value[: len(NAMES_A_FILE)]) != NAMES_A_FILE:
        return unpack(memoryview(value).toreadonly())
    path, checksum = json.loads(bytes(value[len(NAMES_A_FILE) :]))
    with open(path.encode(), "rb") as file:
        data = memoryview(
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY if lazily else mmap.ACCESS_READ)
        )
    if checksum is not None and crc32(data) != checksum:
        raise OSError(
            f"{path} has changed since it was written. Delete it, and the next run builds it again."
        )
    return unpack(data)


def blocks_in(batches: Iterable[pa.RecordBatch], lazily: bool = False) -> Iterator[Any]:
    """The records that some rows stand for."""
    for batch in batches:
        for value in batch.column("data"):
            yield fetch(memoryview(value.as_buffer()), lazily)


def as_batch(value: bytes, /, **columns: pa.Array) -> pa.RecordBatch:
    """One row, whose `data` is not copied."""
    return pa.record_batch({"data": _as_column(value), **columns})


def _as_column(value: bytes) -> pa.Array:
    offsets = pa.py_buffer(np.array([0, len(value)], np.int32))
    return pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(value)])


def as_checkpoint_row(shelf: Shelf, block: Record) -> pa.RecordBatch:
    """(data, bulk). Parquet then leaves the bulk unread, unless a pass selects it."""
    if not isinstance(block, Bulky):
        return as_batch(shelf.put(block), bulk=_as_column(b""))
    rest, bulk = block.apart()
    return as_batch(shelf.put(rest), bulk=_as_column(shelf.put(bulk)))


def whole_blocks_in(batches: Batches) -> Iterator[Any]:
    """Reads whole blocks from rows of `as_checkpoint_row`."""
    for batch in batches:
        for block, value in zip(blocks_in([batch], lazily=True), batch.column("bulk"), strict=True):
            bulk = memoryview(value.as_buffer())
            yield block.joined(fetch(bulk, lazily=True)) if len(bulk) else block
