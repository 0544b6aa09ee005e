"""Blocks on Spark: one binary value per block, so that a pass costs a copy and not a conversion."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.runtime.session import BUCKET_SETTING
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.stats.blocks import Block, Consume, Emit, merge, pack, unpack

DEFAULT_BUCKET_BYTES = 600e6
SUMMARIES_AT_THE_DRIVER = 64
Batches = Iterator[pa.RecordBatch]


def blocks_in(batches: Batches) -> Iterator[Block]:
    for batch in batches:
        for value in batch.column("data"):
            yield unpack(memoryview(value.as_buffer()))


def as_batch(block: Block, /, **columns: pa.Array) -> pa.RecordBatch:
    data = pack(block)
    offsets = pa.py_buffer(np.array([0, len(data)], np.int32))
    return pa.record_batch(
        {"data": pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(data)]), **columns}
    )


def _merged(summaries: Iterator[Block]) -> Batches:
    if total := merge(summaries):
        yield as_batch(total)


@dataclass(frozen=True)
class SparkBlocks:
    frame: DataFrame
    workspace: Workspace
    count: int

    def within(self, scope: str) -> "SparkBlocks":
        return replace(self, workspace=self.workspace.at(scope))

    def reduce(self, summarise: Callable[[Block], Block], remember_as: str | None = None) -> Block:
        if remember_as and (saved := self.workspace.recall(remember_as)):
            return unpack(saved)
        summaries = self.frame.mapInArrow(
            lambda batches: _merged(map(summarise, blocks_in(batches))), "data binary"
        )
        total = self._collect(summaries, self.count)
        if remember_as:
            self.workspace.remember(remember_as, pack(total))
        return total

    def stage(self, name: str, transform: Callable[[Block], Block]) -> "SparkBlocks":
        def run(batches: Batches) -> Batches:
            for block in blocks_in(batches):
                yield as_batch(transform(block))

        frame = self.workspace.stage(name, lambda: self.frame.mapInArrow(run, "data binary"))
        return SparkBlocks(frame, self.workspace.at(name), self.count)

    def exchange(self, emit: Emit, consume: Consume, size: Callable[[int], float]) -> Block:
        # Few buckets mean few copies of each unit, so take the fewest that fit in memory.
        spark = self.frame.sparkSession
        most = float(spark.conf.get(BUCKET_SETTING, None) or DEFAULT_BUCKET_BYTES)
        buckets = step = min(spark.sparkContext.defaultParallelism, self.count)
        while size(buckets) > most and buckets < 64 * self.count:
            buckets += step * max(1, buckets // (8 * step))

        def send(batches: Batches) -> Batches:
            for block in blocks_in(batches):
                for bucket, message in emit(block, buckets):
                    yield as_batch(message, bucket=pa.array([bucket], pa.int32()))

        def receive(batches: Batches) -> Batches:
            bucket = 0
            messages: list[Block] = []
            for batch in batches:
                bucket = batch.column("bucket")[0].as_py()
                messages += blocks_in(iter([batch]))
            if messages:
                yield as_batch(consume(messages, bucket, buckets))

        routed = self.frame.mapInArrow(send, "data binary, bucket int").repartitionById(
            buckets, F.col("bucket")
        )
        return self._collect(routed.mapInArrow(receive, "data binary"), buckets)

    def _collect(self, summaries: DataFrame, most: int) -> Block:
        if most > SUMMARIES_AT_THE_DRIVER:
            fewer = summaries.repartition(SUMMARIES_AT_THE_DRIVER // 8)
            summaries = fewer.mapInArrow(lambda batches: _merged(blocks_in(batches)), "data binary")
        return merge(blocks_in(iter(summaries.toArrow().to_batches())))
