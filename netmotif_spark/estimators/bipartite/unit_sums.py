"""Sums over the members, brought together by randomization unit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.records import Added, Record, Stacked, drain, merge
from netmotif_spark.blocks.visiting import Blocks, bucket_of
from netmotif_spark.designs.bipartite import BipartiteBlock, EnrolledUnits


class RandUnitColumns(NamedTuple):
    """One measure's. Each has a row per randomization unit."""

    residuals: np.ndarray  # [rand_unit, response], over the members who are tied to it
    totals: np.ndarray  # [rand_unit, part]: its own, from the events that name it
    earlier: np.ndarray  # [rand_unit, part]: the same in the pre-period
    off_graph: np.ndarray  # [rand_unit, 1]: what it has off the graph, beyond what its ties imply

    @classmethod
    def of(cls, sums: np.ndarray, parts: int) -> "RandUnitColumns":
        """From the four side by side."""
        responses = sums.shape[1] - 2 * parts - 1
        return cls(*np.split(sums, np.cumsum([responses, parts, parts]), axis=1))


@dataclass(frozen=True)
class SharedSums(Record):
    sums: list[Added]


@dataclass(frozen=True)
class RandUnitSums(Record):
    """What one block sends to one bucket."""

    key: Stacked  # [rand_unit]
    sums: list[Stacked]  # Each [rand_unit, column]
    enrolled: EnrolledUnits
    shared: SharedSums  # Sums that are no randomization unit's. Bucket 0 gets them, and the others zeros.


@dataclass(frozen=True)
class RandUnitTotals(Record):
    enrolled: EnrolledUnits
    sums: list[np.ndarray]  # Each [rand_unit of the enrolled, column]
    shared: SharedSums


Sender = Callable[[int, BipartiteBlock], Iterator[tuple[int, RandUnitSums]]]


def messages_of(
    block: BipartiteBlock, sums: list[np.ndarray], shared: list[np.ndarray], buckets: int
) -> Iterator[tuple[int, RandUnitSums]]:
    """`sums` have a row for each of the block's randomization units."""
    met = groups_of(bucket_of(block.rand_units.key, buckets), buckets)
    listed = groups_of(bucket_of(block.enrolled.rand_units.key, buckets), buckets)
    for (bucket, rows), (_, own) in zip(met, listed, strict=True):
        whole = SharedSums([it * (bucket == 0) for it in shared])
        yield (
            bucket,
            RandUnitSums(
                block.rand_units.key[rows], [it[rows] for it in sums], block.enrolled.take(own), whole
            ),
        )


def by_rand_unit(blocks: Blocks[BipartiteBlock], send: Sender, bytes_sent: float) -> Blocks[RandUnitTotals]:
    """Visit the result once, or `checkpoint` it."""
    buckets = blocks.buckets_for(lambda buckets: bytes_sent / buckets)
    return blocks.exchange(lambda block: send(buckets, block), _add_up, buckets)


def _add_up(messages: list[RandUnitSums], bucket: int) -> RandUnitTotals:
    enrolled = drain([it.enrolled for it in messages])
    enrolled = enrolled.take(np.argsort(enrolled.rand_units.key))
    places = pd.Index(enrolled.rand_units.key)
    totals = [np.zeros((len(places), it.shape[1])) for it in messages[0].sums]
    for message in messages:
        rows = places.get_indexer(message.key)
        for total, sums in zip(totals, message.sums, strict=True):
            total[rows] += sums
    return RandUnitTotals(enrolled, totals, merge(it.shared for it in messages))
