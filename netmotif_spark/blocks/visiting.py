"""The three ways in which the statistics visit blocks: reduce, checkpoint and exchange."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.records import Record, merge

Block = TypeVar("Block", bound=Record, covariant=True)
Made = TypeVar("Made", bound=Record)
Message = TypeVar("Message", bound=Record)


@dataclass(frozen=True)
class Bulk(Record):
    array: np.ndarray


@dataclass(frozen=True)
class Bulky(Record, ABC):
    """A block with one large array that few passes read. A checkpoint may keep that apart."""

    @abstractmethod
    def apart(self) -> tuple[Self, Bulk]:
        """The block without the array, and the array."""

    @abstractmethod
    def joined(self, bulk: Bulk) -> Self:
        """The whole block again."""


class Blocks(ABC, Generic[Block]):
    """Spark runs these over partitions; a simulation study runs them in one process."""

    @abstractmethod
    def within(self, scope: str) -> "Blocks[Block]":
        """The same blocks, with their own names for what is kept and remembered."""

    @abstractmethod
    def reduce(self, summarise: Callable[[Block], Made], remember_as: str | None = None) -> Made:
        """Summarise every block and merge the summaries. A resumed run reuses a remembered result."""

    @abstractmethod
    def checkpoint(self, name: str, transform: Callable[[Block], Made]) -> "Blocks[Made]":
        """Transform every block once, and keep the result."""

    def with_bulk(self) -> "Blocks[Block]":
        """Returns the blocks whole, for a pass that reads a checkpoint's `Bulky` arrays."""
        return self

    @abstractmethod
    def buckets_for(self, bucket_bytes: Callable[[int], float]) -> int:
        """How many buckets to exchange between, given the bytes that one of so many would receive."""

    @abstractmethod
    def exchange(
        self,
        send: Callable[[Block], Iterable[tuple[int, Message]]],
        receive: Callable[[list[Message], int], Made],
        buckets: int,
    ) -> "Blocks[Made]":
        """Send (bucket, message) pairs, and make a new block of each bucket's messages.

        The result is not kept, so visit it once, or `checkpoint` it.
        """


def bucket_of(keys: np.ndarray, buckets: int) -> np.ndarray:
    """Keys are hashes. Their low bits already choose an ego's block, so this takes others."""
    shifted = keys >> 20
    shifted %= buckets
    return shifted


def routed(rows: Message, keys: np.ndarray, buckets: int) -> Iterator[tuple[int, Message]]:
    """Each bucket with the rows whose keys it owns, even if it has none."""
    return ((bucket, rows.take(own)) for bucket, own in groups_of(bucket_of(keys, buckets), buckets))


def routed_if_any(rows: Message, keys: np.ndarray, buckets: int) -> Iterator[tuple[int, Message]]:
    """Yields each bucket that owns any of the keys, with their rows."""
    groups = groups_of(bucket_of(keys, buckets), buckets)
    return ((bucket, rows.take(own)) for bucket, own in groups if len(own))


def unchanged(block: Made) -> Made:
    """Returns the block itself, for a `reduce` over blocks that already are their own summaries."""
    return block


@dataclass(frozen=True)
class LocalBlocks(Blocks[Block]):
    blocks: list[Block]
    buckets: int = 1

    def within(self, scope: str) -> "LocalBlocks[Block]":
        return self

    def reduce(self, summarise: Callable[[Block], Made], remember_as: str | None = None) -> Made:
        return merge(summarise(block) for block in self.blocks)

    def checkpoint(self, name: str, transform: Callable[[Block], Made]) -> "LocalBlocks[Made]":
        return LocalBlocks([transform(block) for block in self.blocks], self.buckets)

    def buckets_for(self, bucket_bytes: Callable[[int], float]) -> int:
        return self.buckets

    def exchange(
        self,
        send: Callable[[Block], Iterable[tuple[int, Message]]],
        receive: Callable[[list[Message], int], Made],
        buckets: int,
    ) -> "LocalBlocks[Made]":
        inbox: dict[int, list[Message]] = {}
        for block in self.blocks:
            for bucket, message in send(block):
                inbox.setdefault(bucket, []).append(message)
        return LocalBlocks([receive(messages, bucket) for bucket, messages in inbox.items()], self.buckets)
