"""The three ways in which the statistics visit blocks: reduce, checkpoint and exchange."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from netmotif_spark.blocks.records import Record, merge

Block = TypeVar("Block", bound=Record, covariant=True)
Made = TypeVar("Made", bound=Record)
Message = TypeVar("Message", bound=Record)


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


def unchanged(block: Made) -> Made:
    """For a `reduce` over blocks that already are their own summaries."""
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
