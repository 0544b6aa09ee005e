"""Blocks on Spark: one binary value per block, so that a pass costs a copy and not a conversion."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.blocks.records import Record, merge, pack, unpack
from netmotif_spark.blocks.visiting import Block, Blocks, Made, Message
from netmotif_spark.engine import settings
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shared_passes import collected
from netmotif_spark.engine.shelf import (
    Shelf,
    as_batch,
    as_checkpoint_row,
    blocks_in,
    fetch,
    whole_blocks_in,
)
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.engine.workspace import Workspace

SUMMARIES_AT_THE_DRIVER = 64
MERGED_PER_TASK = 32
TASKS_PER_CORE = 16  # Enough to end together, and for a progress bar to move
POSTED_BYTES = 1 << 22  # Small messages share a batch until it is this large.
ROWS_AT_ONCE = 1_000_000
Read = Callable[[Batches], Iterator[Any]]
LAZILY: Read = partial(blocks_in, lazily=True)  # Most passes read only some of a block's arrays.
Send = Callable[[Any], Iterable[tuple[int, Record]]]


def tables_in(batches: Batches) -> Iterator[pa.Table]:
    """Plain rows, in tables large enough that the messages made of them are few."""
    gathered: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        gathered.append(batch)
        rows = rows + len(batch)
        size = size + batch.nbytes
        if rows >= ROWS_AT_ONCE or size >= 64 * ROWS_AT_ONCE:
            yield pa.Table.from_batches(gathered)
            gathered = []
            rows = 0
            size = 0
    if rows:
        yield pa.Table.from_batches(gathered)


def as_array(chunks: pa.ChunkedArray) -> np.ndarray:
    """A column with no nulls. Lists and bytes have the same length in every row."""
    column = chunks.combine_chunks()
    if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
        return np.frombuffer(b"".join(column.to_pylist()), np.uint8).reshape(len(column), -1)
    if pa.types.is_list(column.type):
        return column.flatten().to_numpy().reshape(len(column), -1)
    return column.to_numpy(zero_copy_only=False)


def bucket_count(spark: SparkSession, bucket_bytes: Callable[[int], float], blocks: int = 1 << 20) -> int:
    """Few buckets mean few copies of each unit, so take the fewest that fit in memory."""
    most = settings.bucket_bytes(spark)
    buckets = step = min(engine_of(spark).cores, blocks)
    while bucket_bytes(buckets) > most and buckets < 64 * blocks:
        buckets += step * max(1, buckets // (8 * step))
    return buckets


def post(frame: DataFrame, read: Read, send: Send, workspace: Workspace) -> DataFrame:
    """(data, bucket): the messages that `send` makes of all that `read` finds in each partition."""
    shelf = workspace.shelf("messages")

    def batch_of(waiting: list[tuple[bytes, int]]) -> pa.RecordBatch:
        values, buckets = zip(*waiting, strict=True)
        return pa.record_batch(
            {"data": pa.array(values, pa.binary()), "bucket": pa.array(buckets, pa.int32())}
        )

    def sending(batches: Batches) -> Batches:
        waiting = []
        size = 0
        for bucket, message in chain.from_iterable(map(send, read(batches))):
            value = shelf.put(message)
            if len(value) >= POSTED_BYTES:
                yield as_batch(value, bucket=pa.array([bucket], pa.int32()))
                continue
            waiting.append((value, bucket))
            size += len(value)
            if size >= POSTED_BYTES:
                yield batch_of(waiting)
                waiting = []
                size = 0
        if waiting:
            yield batch_of(waiting)

    return in_python(frame, sending, "data binary, bucket int")


def deliver(
    posts: Iterable[DataFrame], receive: Callable[[list[Any], int], Made], buckets: int, workspace: Workspace
) -> "SparkBlocks[Made]":
    """A block of each bucket's messages. It is made in the task that next visits it."""

    def receiving(batches: Batches) -> Iterator[Made]:
        inbox: dict[int, list[memoryview]] = defaultdict(list)
        for batch in batches:
            for bucket, value in zip(batch["bucket"].to_pylist(), batch["data"], strict=True):
                inbox[bucket].append(memoryview(value.as_buffer()))
        while inbox:
            bucket, values = inbox.popitem()
            messages = []
            while values:  # One by one, so that no message is held twice
                messages.append(fetch(values.pop()))
            messages.reverse()
            yield receive(messages, bucket)

    sent = engine_of(workspace.spark).into_partitions(
        reduce(DataFrame.union, posts), buckets, F.col("bucket")
    )
    return SparkBlocks(sent, workspace, buckets, receiving)


def _merged(summaries: Iterator[Record]) -> Batches:
    for first in summaries:  # A task may have no block at all.
        yield as_batch(Shelf().put(merge(chain([first], summaries))))


@dataclass(frozen=True)
class SparkBlocks(Blocks[Block]):
    frame: DataFrame
    workspace: Workspace
    count: int
    read: Read = LAZILY  # From a partition's rows to its blocks
    summaries: int = SUMMARIES_AT_THE_DRIVER  # Any more are first merged on the executors.
    whole: DataFrame | None = None  # Of a checkpoint: `frame`, with the blocks' bulk

    def within(self, scope: str) -> "SparkBlocks[Block]":
        return replace(self, workspace=self.workspace.at(scope))

    def in_even_tasks(self) -> AbstractContextManager[None]:
        """Spark packs files into tasks by their size, which says little about the work on a block."""
        spark = self.frame.sparkSession
        tasks = min(self.count, TASKS_PER_CORE * engine_of(spark).cores)
        return settings.at_least_scan_tasks(spark, tasks)

    def reduce(self, summarise: Callable[[Block], Made], remember_as: str | None = None) -> Made:
        if remember_as and (saved := self.workspace.recall(remember_as)):
            return unpack(saved)
        read = self.read
        left = self.count
        summaries = in_python(
            self.frame, lambda batches: _merged(map(summarise, read(batches))), "data binary"
        )
        while left > self.summaries:
            left = ceil(left / MERGED_PER_TASK)
            fewer = summaries.repartition(left)
            summaries = in_python(fewer, lambda batches: _merged(blocks_in(batches)), "data binary")
        total = merge(blocks_in(collected(summaries).to_batches()))
        if remember_as:
            self.workspace.remember(remember_as, pack(total))
        return total

    def checkpoint(self, name: str, transform: Callable[[Block], Made]) -> "SparkBlocks[Made]":
        read = self.read

        def build(shelf: Shelf) -> DataFrame:
            return in_python(
                self.frame,
                lambda batches: (as_checkpoint_row(shelf, transform(block)) for block in read(batches)),
                "data binary, bulk binary",
            )

        whole = engine_of(self.workspace.spark).spread(self.workspace.checkpoint(name, build))
        return SparkBlocks(
            whole.select("data"), self.workspace.at(name), self.count, summaries=self.summaries, whole=whole
        )

    def with_bulk(self) -> "SparkBlocks[Block]":
        return self if self.whole is None else replace(self, frame=self.whole, read=whole_blocks_in)

    def at_the_driver(self) -> list[Block]:
        """For a small experiment that tasks will each hold whole."""
        return [fetch(row.data) for row in self.frame.select("data").toLocalIterator()]

    def buckets_for(self, bucket_bytes: Callable[[int], float]) -> int:
        return bucket_count(self.frame.sparkSession, bucket_bytes, self.count)

    def post(self, send: Send) -> DataFrame:
        """The first half of an `exchange`: these blocks' messages."""
        return post(self.frame, self.read, send, self.workspace)

    def exchange(
        self,
        send: Callable[[Block], Iterable[tuple[int, Message]]],
        receive: Callable[[list[Message], int], Made],
        buckets: int,
    ) -> "SparkBlocks[Made]":
        received = deliver([self.post(send)], receive, buckets, self.workspace)
        return replace(received, summaries=self.summaries)
