"""Variances for sums of residual x a function of friends' arms, at a cost linear in the edges.

Each term of such a sum involves two randomization units, the ego's and a friend's, and terms are dependent
when they share one. So each ego travels to the buckets that own its friends' randomization units, and a
bucket squares the total of the terms around each randomization unit. No pair of egos is ever listed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netmotif_spark.blocks.arrays import ratio, row_of
from netmotif_spark.blocks.friends import Draw, FriendsDrawn, WithFriends, centred_treatment, centred_weights
from netmotif_spark.blocks.gathering import Incidence, routes_to_friends
from netmotif_spark.blocks.layout import TREATED
from netmotif_spark.blocks.records import Record, Stacked


@dataclass(frozen=True)
class RoutedEgos(Record):
    """Egos on their way to one bucket, each with its out-edges into that bucket."""

    draw: Draw
    key: Stacked | None  # [ego], under clusters
    out_edge_count: Stacked  # [ego]
    rand_unit: Stacked  # [out_edge]
    closed: Stacked  # [out_edge]
    friend: Stacked | None  # [out_edge]: its key, under clusters
    drawn: FriendsDrawn | None = None  # If they are split


class ClusterWeights(NamedTuple):
    """Entries by ego. One ego may have several for a cluster, which add up."""

    start: np.ndarray  # [ego + 1]
    cluster: np.ndarray  # [entry]
    pair: np.ndarray  # [entry]: a number for the ego's own cluster together with that one
    pairs: int
    weights: np.ndarray  # [entry, side]


def route(block: WithFriends, buckets: int) -> Iterator[tuple[int, np.ndarray, RoutedEgos]]:
    """Yields each bucket, the egos that go there, and what it must know of them."""
    draw = block.friends.draw
    out_edges = block.friends.out_edges
    for destination, going, counts, sent in routes_to_friends(
        draw.rand_unit, out_edges.start, out_edges.rand_unit, buckets
    ):
        routed = RoutedEgos(
            draw=draw.take(going),
            key=None if out_edges.key is None else block.units.key[going],
            out_edge_count=counts,
            rand_unit=out_edges.rand_unit[sent],
            closed=out_edges.closed[sent],
            friend=None if out_edges.key is None else out_edges.key[sent],
            drawn=out_edges.drawn and out_edges.drawn.take(sent),
        )
        yield destination, going, routed


class Neighbourhoods(Incidence):
    """One bucket's randomization units, and the egos around them.

    A matrix is `[ego, rand_unit]` by default.
    """

    def __init__(self, routed: RoutedEgos, bucket: int, buckets: int) -> None:
        self.routed = routed
        self.draw = routed.draw
        self.clustered = routed.friend is not None
        draw = routed.draw
        super().__init__(draw.rand_unit, routed.out_edge_count, routed.rand_unit, bucket, buckets)
        side = draw.side[self.example]
        propensities = draw.propensities[self.example].astype(float)
        self.centred_weight = centred_weights(side, propensities)  # [rand_unit, side]
        self.centred, self.treatment_variance = centred_treatment(side, propensities)  # [rand_unit]
        if draw.saturation is not None:  # That is what a split cluster has drawn as a whole.
            saturation, self.treatment_variance = draw.saturation[self.example].T
            self.centred = saturation - propensities[:, TREATED]
        # Clusters' members always have many randomization units in common.
        self.friend_overlap = (
            np.ones(len(side)) if self.clustered else draw.friend_overlap[self.example].astype(float)
        )
        self.is_free = routed.rand_unit != np.repeat(draw.rand_unit, routed.out_edge_count)  # [out_edge]

    @cached_property
    def counts(self) -> sparse.csr_array:
        """The ego's friends in each free randomization unit."""
        counts = self.along_edges(self.is_free.astype(float))
        if self.clustered:
            counts = counts.copy()
            counts.sum_duplicates()
            counts.eliminate_zeros()
        return counts

    @cached_property
    def touches(self) -> sparse.csr_array:
        """1 at each of the ego's free randomization units."""
        counts = self.counts
        if not self.clustered:
            return counts
        return sparse.csr_array((np.ones(counts.nnz), counts.indices, counts.indptr), self.shape)

    @cached_property
    def own_rank(self) -> np.ndarray:
        """`[ego]`: a number for its own randomization unit, wherever that lives."""
        return np.unique(self.draw.rand_unit, return_inverse=True)[1]

    @cached_property
    def cluster_weights(self) -> ClusterWeights:
        """Under clusters, each ego's centred weights for the clusters other than its own."""
        if self.routed.drawn is None:
            start = self.counts.indptr
            cluster = self.counts.indices
            weights = self.centred_weight[cluster]
        else:
            start = self.start
            cluster = self.rand_unit_of
            weights = self.routed.drawn.centred_weight.astype(float) * self.is_free[:, None]
        pairs, pair = np.unique(self.own_rank[row_of(start)] * self.shape[1] + cluster, return_inverse=True)
        return ClusterWeights(start, cluster, pair, len(pairs), weights)

    @cached_property
    def _walk(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """`[ego, friend]` to step in by and to step out by, and each ego's walks back to its randomization
        unit.
        """
        routed = self.routed
        friend = self.rand_unit_of
        friends = self.shape[1]
        ego = row_of(self.start)
        alike: np.ndarray | int = 1  # The friend's friends who are in the ego's randomization unit
        if routed.key is not None:
            friend = pd.Index(routed.key[self.residents]).get_indexer(routed.friend)
            friends = len(self.residents)
            _, pair, sizes = np.unique(
                self.own_rank[ego] * friends + friend, return_inverse=True, return_counts=True
            )
            alike = sizes[pair]
        onward = self.is_free / np.bincount(friend, minlength=friends)[friend]
        inward, outward = (
            sparse.csr_array((weights, friend, self.start), (self.shape[0], friends))
            for weights in (np.ones(len(friend)), onward)
        )
        return inward, outward, np.bincount(ego, onward * alike, self.shape[0])

    @cached_property
    def _closed(self) -> sparse.csr_array:
        return self.along_edges(self.routed.closed.astype(float) * self.is_free)

    def two_steps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carries egos' values along two-step walks through this bucket's units, to where the walks end.

        Walks that end at a friend, or in the randomization unit of the ego or of the unit passed through, are
        left out. Returns what reaches each ego's own randomization unit, and what must be added to this
        bucket's randomization units.
        """
        inward, outward, back = self._walk
        leaving = ratio(values, self.draw.inside, 0.0)
        return outward @ (inward.T @ leaving) - back * leaving, -(self._closed.T @ leaving)
