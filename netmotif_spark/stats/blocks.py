"""Blocks of egos as named arrays, and the ways in which the statistics visit them."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Block = dict[str, np.ndarray]
Emit = Callable[[Block, int], Iterable[tuple[int, Block]]]
Consume = Callable[[list[Block], int, int], Block]


class Blocks(Protocol):
    """Spark runs these over partitions; a simulation study runs them in one process."""

    def within(self, scope: str) -> "Blocks":
        """The same blocks, with their own names for what is kept and remembered."""

    def reduce(self, summarise: Callable[[Block], Block], remember_as: str | None = None) -> Block:
        """Summarise every block and `merge` the summaries. A resumed run reuses a remembered result."""

    def stage(self, name: str, transform: Callable[[Block], Block]) -> "Blocks":
        """Transform every block once, and keep the result."""

    def exchange(self, emit: Emit, consume: Consume, size: Callable[[int], float]) -> Block:
        """Route `emit(block, buckets)` to `consume(messages, bucket, buckets)`, and `merge` the results.

        `size(buckets)` predicts the bytes that one bucket receives.
        """


@dataclass(frozen=True)
class LocalBlocks:
    blocks: list[Block]
    buckets: int = 1

    def within(self, scope: str) -> "LocalBlocks":
        return self

    def reduce(self, summarise: Callable[[Block], Block], remember_as: str | None = None) -> Block:
        return merge(summarise(block) for block in self.blocks)

    def stage(self, name: str, transform: Callable[[Block], Block]) -> "LocalBlocks":
        return LocalBlocks([transform(block) for block in self.blocks], self.buckets)

    def exchange(self, emit: Emit, consume: Consume, size: Callable[[int], float]) -> Block:
        inbox: dict[int, list[Block]] = {}
        for block in self.blocks:
            for bucket, message in emit(block, self.buckets):
                inbox.setdefault(bucket, []).append(message)
        return merge(consume(messages, bucket, self.buckets) for bucket, messages in inbox.items())


def merge(parts: Iterable[Block]) -> Block:
    """Arrays add, except that `rows.*` are concatenated and `max.*` keep the largest."""
    out: Block = {}
    rows: dict[str, list[np.ndarray]] = {}
    for part in parts:
        for name, array in part.items():
            if name.startswith("rows."):
                rows.setdefault(name, []).append(array)
            elif name not in out:
                out[name] = array
            else:
                out[name] = np.maximum(out[name], array) if name.startswith("max.") else out[name] + array
    return out | {name: np.concatenate(arrays) for name, arrays in rows.items()}


def pack(block: Block) -> bytes:
    """A header and raw buffers: unlike a pickle, safe to read back from shared storage."""
    stored = {name: _narrowed(np.asarray(array, order="C")) for name, array in block.items()}
    header = [(name, array.dtype.str, block[name].dtype.str, array.shape) for name, array in stored.items()]
    encoded = json.dumps(header).encode()
    buffers = [array.reshape(-1).view(np.uint8).data for array in stored.values()]
    return b"".join([len(encoded).to_bytes(8, "little"), encoded, *buffers])


def unpack(data: bytes | memoryview) -> Block:
    offset = 8 + int.from_bytes(data[:8], "little")
    block = {}
    for name, stored, dtype, shape in json.loads(bytes(data[8:offset])):
        array = np.frombuffer(data, stored, int(np.prod(shape)), offset)
        block[name] = array.reshape(shape).astype(dtype)  # A copy: aligned and writable, as the kernels need.
        offset += array.nbytes
    return block


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Moving bytes through the JVM is the main cost of a pass, and most integers here are small."""
    if array.dtype.kind != "i" or not array.size or array.min() < 0:
        return array
    return array.astype(np.min_scalar_type(array.max()), copy=False)


def by_side(block: Block) -> np.ndarray:
    """`[side, unit]`: 1 where the unit is in that arm of the contrast."""
    return (block["side"] == np.array([[0], [1]])).astype(float)


def starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def row_of(start: np.ndarray) -> np.ndarray:
    """For each value of a ragged array, its row."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def values_of(start: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The positions of these rows' values in a ragged array."""
    lengths = start[rows + 1] - start[rows]
    return np.repeat(start[rows] - starts(lengths)[:-1], lengths) + np.arange(lengths.sum())


def distinct(codes: np.ndarray) -> np.ndarray:
    """As np.unique for non-negative integers, by sorting, which is quicker than its hash table."""
    ordered = np.sort(codes)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def ratio(top: np.ndarray | float, bottom: np.ndarray | float, otherwise: float = np.nan) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.asarray(bottom) != 0, np.divide(top, bottom), otherwise)
