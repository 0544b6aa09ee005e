"""Brings terms together by randomization unit, which is how every variance here begins.

A term belongs to the randomization unit whose draw moves it. That unit's terms may lie in many blocks, so
each is sent to the bucket that owns the unit, and added up there.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netmotif_spark.blocks.arrays import groups_of, row_of, starts
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.visiting import Block, Blocks, Made, bucket_of, routed


class Grouping:
    """Adds up rows by group."""

    def __init__(self, group: np.ndarray, count: int) -> None:
        rows = np.arange(len(group) + 1)
        self.group = group  # [row]
        self.matrix = sparse.csc_array((np.ones(len(group)), group, rows), (count, len(group)))

    @classmethod
    def by(cls, *labels: np.ndarray) -> "Grouping":
        """Rows that agree in every label."""
        group, distinct = pd.factorize(labels[0])
        for label in labels[1:]:
            group, distinct = pd.factorize(group * len(label) + pd.factorize(label)[0])
        return cls(group, len(distinct))

    @classmethod
    def singly(cls, rows: int) -> "Grouping":
        """Makes each row a group of its own."""
        return cls(np.arange(rows), rows)

    @cached_property
    def example(self) -> np.ndarray:
        """`[group]`: one of its rows."""
        row = np.zeros(self.matrix.shape[0], int)
        row[self.group] = np.arange(len(self.group))
        return row

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Adds up `[row, ...]` values into `[group, ...]`."""
        flat = rows.reshape(len(rows), prod(rows.shape[1:]))
        return (self.matrix @ flat).reshape(self.matrix.shape[0], *rows.shape[1:])


@dataclass(frozen=True)
class UnitTerms(Record):
    """Rows that each belong to one randomization unit. A unit may have many, whose `sums` add up."""

    rand_unit: Stacked  # [row]: its key
    sums: list[Stacked] = field(default_factory=list)  # Each [row, ...]
    # These are the same in all of a unit's rows, unless the design splits clusters.
    arm: Stacked | None = None  # [row]
    weight: Stacked | None = None  # [row, ...]

    def totalled(self, sums: Iterable[np.ndarray] | None = None) -> "UnitTerms":
        """With one row per randomization unit, or per arm of one whose users are in several.

        `sums` stand in for its own, and are read one at a time.
        """
        units = Grouping.by(self.rand_unit, *([] if self.arm is None else [self.arm]))
        totals = [units.total(rows) for rows in (self.sums if sums is None else sums)]
        return replace(replace(self, sums=[]).take(units.example), sums=totals)

    def routed(self, buckets: int) -> Iterator[tuple[int, "UnitTerms"]]:
        """Each bucket, with the rows of the randomization units that it owns."""
        return routed(self, self.rand_unit, buckets)


def keyed_by_arm(rand_unit: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Keys under which a cluster counts once in each arm that it has had, as it may in a ramp."""
    return rand_unit ^ np.maximum(arm, 0)


@dataclass(frozen=True)
class Gathered(Record):
    """Several series of terms, which need not have the same rows."""

    series: list[UnitTerms]


def gather(
    blocks: Blocks[Block], emit: Callable[[Block], Iterable[UnitTerms]], bytes_sent: float
) -> Blocks[Gathered]:
    """Blocks in which each randomization unit has one row in each series that `emit` gives it any in.

    The result is not kept, so visit it once, or `checkpoint` it.
    """
    buckets = blocks.buckets_for(lambda buckets: bytes_sent / buckets)
    return blocks.exchange(partial(_send, emit, buckets), _add_up, buckets)


def _send(
    emit: Callable[[Made], Iterable[UnitTerms]], buckets: int, block: Made
) -> Iterator[tuple[int, Gathered]]:
    by_series = [dict(terms.routed(buckets)) for terms in emit(block)]
    for bucket in range(buckets):
        yield bucket, Gathered([parts.pop(bucket) for parts in by_series])


def _add_up(messages: list[Gathered], bucket: int) -> Gathered:
    by_series = zip(*(message.series for message in messages), strict=True)
    return Gathered([drain(list(parts)).totalled() for parts in by_series])


class Route(NamedTuple):
    """The egos of one block that go to one bucket."""

    bucket: int
    egos: np.ndarray  # [ego sent]: its place in the block
    out_edge_count: np.ndarray  # [ego sent]: its out-edges into that bucket
    out_edges: np.ndarray  # [out_edge sent]: its place in the block


def routes_to_friends(
    own_unit: np.ndarray, start: np.ndarray, friend_unit: np.ndarray, buckets: int
) -> Iterator[Route]:
    """Sends each ego to the buckets of its own randomization unit and of its friends'.

    An ego's residual is a term of each of those units. Sending the ego once per bucket costs far less than
    sending a term per edge. `start` divides `friend_unit` among the egos.
    """
    home = bucket_of(own_unit, buckets)
    ego = row_of(start)
    for bucket, out_edges in groups_of(bucket_of(friend_unit, buckets), buckets):
        counts = np.bincount(ego[out_edges], minlength=len(home))
        egos = np.flatnonzero((counts > 0) | (home == bucket))
        yield Route(bucket, egos, counts[egos], out_edges)


def share_routed_to_each(buckets: int, friends_per_ego: float) -> float:
    """The share of all egos that `routes_to_friends` brings to any one bucket."""
    return 1 - (1 - 1 / buckets) ** (1 + friends_per_ego)


class Incidence:
    """Where the routes end: one bucket's randomization units, and the egos in them and around them."""

    def __init__(
        self,
        own_unit: np.ndarray,
        out_edge_count: np.ndarray,
        friend_unit: np.ndarray,
        bucket: int,
        buckets: int,
    ) -> None:
        self.residents = np.flatnonzero(bucket_of(own_unit, buckets) == bucket)  # The egos in those units
        self.rand_units, first, place = np.unique(
            own_unit[self.residents], return_index=True, return_inverse=True
        )
        self.example = self.residents[first]  # [rand_unit]: one of its egos
        self.shape = len(own_unit), len(self.rand_units)
        self.own = sparse.csr_array((np.ones(len(place)), (self.residents, place)), self.shape)
        self.start = starts(out_edge_count)
        self.rand_unit_of = pd.Index(self.rand_units).get_indexer(friend_unit)  # [out_edge]

    def along_edges(self, weights: np.ndarray) -> sparse.csr_array:
        """Builds the `[ego, rand_unit]` matrix that has these weights on the out-edges."""
        return sparse.csr_array((weights, self.rand_unit_of, self.start), self.shape)
