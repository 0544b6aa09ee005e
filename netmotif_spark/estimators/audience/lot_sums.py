"""Sums over the members, brought together by lot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.audience import AudienceBlock, Roster
from netmotif_spark.blocks.records import Added, Record, Stacked, drain, merge
from netmotif_spark.blocks.visiting import Blocks, bucket_of


class LotColumns(NamedTuple):
    """One measure's. Each has a row per lot."""

    residuals: np.ndarray  # [lot, response], over the members who are tied to it
    totals: np.ndarray  # [lot, part]: its own, from the events that name it
    earlier: np.ndarray  # [lot, part]: the same in the pre-period
    off_graph: np.ndarray  # [lot, 1]: what it has off the graph, beyond what its ties imply

    @classmethod
    def of(cls, sums: np.ndarray, parts: int) -> "LotColumns":
        """From the four side by side."""
        responses = sums.shape[1] - 2 * parts - 1
        return cls(*np.split(sums, np.cumsum([responses, parts, parts]), axis=1))


@dataclass(frozen=True)
class SharedSums(Record):
    sums: list[Added]


@dataclass(frozen=True)
class LotSums(Record):
    """What one block sends to one bucket."""

    key: Stacked  # [lot]
    sums: list[Stacked]  # Each [lot, column]
    roster: Roster
    shared: SharedSums  # Sums that are no lot's. Bucket 0 gets them, and the others zeros.


@dataclass(frozen=True)
class LotTotals(Record):
    roster: Roster
    sums: list[np.ndarray]  # Each [lot of the roster, column]
    shared: SharedSums


Sender = Callable[[int, AudienceBlock], Iterator[tuple[int, LotSums]]]


def messages_of(
    block: AudienceBlock, sums: list[np.ndarray], shared: list[np.ndarray], buckets: int
) -> Iterator[tuple[int, LotSums]]:
    """`sums` have a row for each of the block's lots."""
    met = groups_of(bucket_of(block.lots.key, buckets), buckets)
    listed = groups_of(bucket_of(block.roster.lots.key, buckets), buckets)
    for (bucket, rows), (_, own) in zip(met, listed, strict=True):
        whole = SharedSums([it * (bucket == 0) for it in shared])
        yield bucket, LotSums(block.lots.key[rows], [it[rows] for it in sums], block.roster.take(own), whole)


def by_lot(blocks: Blocks[AudienceBlock], send: Sender, bytes_sent: float) -> Blocks[LotTotals]:
    """Visit the result once, or `checkpoint` it."""
    buckets = blocks.buckets_for(lambda buckets: bytes_sent / buckets)
    return blocks.exchange(lambda block: send(buckets, block), _add_up, buckets)


def _add_up(messages: list[LotSums], bucket: int) -> LotTotals:
    roster = drain([it.roster for it in messages])
    roster = roster.take(np.argsort(roster.lots.key))
    places = pd.Index(roster.lots.key)
    totals = [np.zeros((len(places), it.shape[1])) for it in messages[0].sums]
    for message in messages:
        rows = places.get_indexer(message.key)
        for total, sums in zip(totals, message.sums, strict=True):
            total[rows] += sums
    return LotTotals(roster, totals, merge(it.shared for it in messages))
