"""Sums over all of each ego's friends: what the design drew for them, and their weighted treated shares."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import ratio, row_of
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.friends import (
    Draw,
    Friends,
    OutEdges,
    Support,
    Weighted,
    centred_treatment,
)
from netmotif_spark.blocks.gathering import Grouping
from netmotif_spark.blocks.layout import CONTROL, OTHER, SIDES, TREATED
from netmotif_spark.designs.interface import (
    FreeUnits,
    FriendsWeights,
    KnowsFriendsWeights,
    Randomization,
    SplitsClusters,
)
from netmotif_spark.estimators.debiased.split_clusters import SplitClusters
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import out_edge_weights
from netmotif_spark.kernels.counts import WEIGHTED_DYAD
from netmotif_spark.kernels.topology import closed_walks

MAX_LEVELS = 4  # Of neighbour attributes, among the weightings


class Surroundings:
    """A block's out-edges, kept or not, and their free randomization units."""

    def __init__(self, contrast: Contrast, block: Egos) -> None:
        self.contrast = contrast
        self.block = block
        topology = block.topology
        members = block.members
        self.side = contrast.side_of(members.arm)  # [member]
        self.propensities = contrast.propensities(members)  # [member, side]
        self.start = topology.start + topology.rest_start
        self.ego = row_of(self.start)  # [out_edge]
        self.kept = np.arange(len(self.ego)) - self.start[self.ego] < topology.census[self.ego, 0]
        self.friend = self.padded(topology.neighbor)  # [out_edge]: a member
        self.friend[~self.kept] = topology.rest
        self.is_free = members.rand_unit[self.friend] != members.rand_unit[topology.own][self.ego]

    @cached_property
    def split(self) -> SplitClusters | None:
        """None unless the design splits clusters. A friend in the ego's own may then be in the other arm."""
        design = self.contrast.design
        if not isinstance(design, SplitsClusters):
            return None
        cluster = self.block.members.rand_unit[self.friend]
        own_side = self.side[self.block.topology.own][self.ego]
        return SplitClusters.of(design, self.ego, cluster, ~self.is_free, own_side, self.side[self.friend])

    def padded(self, of_kept: np.ndarray) -> np.ndarray:
        """Extends values of the kept out-edges to them all, with zero for those that sampling left out."""
        out = np.zeros(len(self.ego), of_kept.dtype)
        out[self.kept] = of_kept
        return out

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        """Builds the `[ego, member]` matrix that has these weights on the out-edges."""
        return sparse.csr_array(
            (weights, self.friend, self.start), shape=(len(self.start) - 1, len(self.side))
        )

    def per_ego(self, weights: np.ndarray) -> np.ndarray:
        """Adds up `[out_edge]` values."""
        return np.bincount(self.ego, weights, len(self.start) - 1)

    @cached_property
    def free_rand_units(self) -> sparse.csr_array:
        """`[ego, member]`: the ego's friends in each free randomization unit, under one member who stands for
        it.
        """
        counts = self.matrix(self.is_free.astype(float)).copy()
        if self.contrast.design.clustered:
            _, first, rand_unit = np.unique(
                self.block.members.rand_unit, return_index=True, return_inverse=True
            )
            # Ordered by randomization unit, so that sums come out the same whichever members share the block.
            merged = sparse.csr_array(
                (counts.data, rand_unit[counts.indices], counts.indptr), shape=counts.shape
            )
            merged.sum_duplicates()
            counts = sparse.csr_array((merged.data, first[merged.indices], merged.indptr), shape=counts.shape)
        counts.eliminate_zeros()
        return counts

    def to_the_power(self, power: int) -> sparse.csr_array:
        """`free_rand_units`, with each count of friends raised to a power."""
        counts = self.free_rand_units
        return sparse.csr_array((counts.data**power, counts.indices, counts.indptr), counts.shape)

    def over_rand_units(self, columns: np.ndarray, power: int = 0) -> np.ndarray:
        """Sums members' columns over each ego's free randomization units, weighted by `to_the_power`."""
        return self.to_the_power(power) @ columns


def read_friends(contrast: Contrast, block: Egos) -> Friends:
    """All that later passes need of a block's friends, since they no longer have its networks."""
    around = Surroundings(contrast, block)
    topology = block.topology
    rand_unit = block.members.rand_unit
    own_side = around.side[topology.own]
    friends = np.maximum(topology.degree + block.outside, 1)
    (centred_weight, inflation, _), support = _by_the_design(around)
    centred, variance = centred_treatment(around.side, around.propensities)
    powers = [around.over_rand_units(centred**k, k) / friends.astype(float) ** k for k in (1, 2, 3)]
    variances = [
        around.over_rand_units(variance**k, 2 * k) / friends.astype(float) ** (2 * k) for k in (1, 2, 3)
    ]
    on_side = around.over_rand_units(np.column_stack([around.side == side for side in SIDES]).astype(float))
    odds = ratio(1 - around.propensities, around.propensities, 0.0)
    closed, friend_overlap = _triangles(block)
    draw = Draw(
        rand_unit=rand_unit[topology.own],
        side=own_side,
        propensities=around.propensities[topology.own].astype(np.float32),
        inside=topology.degree,
        outside=block.outside,
        reachable=reachable_friends(contrast, block).astype(np.float32),
        friend_overlap=friend_overlap,
        centred_weight=centred_weight.astype(np.float32),
        inflation=inflation.astype(np.float32),
        centred_products=_symmetric_sums(*powers),
    )
    keys = topology.member[around.friend] if contrast.design.clustered else None
    whole = Friends(
        draw=draw,
        weighted=_weighted(around),
        out_edges=OutEdges(around.start, rand_unit[around.friend], around.padded(closed), keys),
        support=support,
        free=around.per_ego(around.is_free).astype(np.int64),
        free_rand_units=np.diff(around.free_rand_units.indptr).astype(np.int64),
        alike=np.where(own_side == TREATED, on_side[:, TREATED], on_side[:, CONTROL]).astype(np.int64),
        treated=around.per_ego(around.side[around.friend] == TREATED).astype(np.int64),
        in_other_variants=around.per_ego(around.side[around.friend] == OTHER).astype(np.int32),
        weight_variance=(around.over_rand_units(odds) * inflation[:, None]).astype(np.float32),
        product_variances=np.maximum(_symmetric_sums(*variances), 0),
    )
    return whole if around.split is None else _in_split_clusters(whole, around, around.split)


def _in_split_clusters(whole: Friends, around: Surroundings, split: SplitClusters) -> Friends:
    """Puts each friend's own draw in place of their cluster's. The ego's own cluster is then one more."""
    design = around.contrast.design
    own = around.block.topology.own
    saturation = around.block.members.saturation
    assert isinstance(design, SplitsClusters) and saturation is not None
    egos = Grouping(around.ego, len(own))
    of_parts = Grouping(around.ego[split.parts.example], len(own))
    friends = np.maximum(whole.draw.friends, 1)[around.ego].astype(float)
    centred = split.parts.total(split.centred / friends)
    variance = split.parts.total(split.spread / friends**2)
    drawn = split.drawn
    is_alike = around.side[around.friend] == around.side[own][around.ego]
    draw = replace(
        whole.draw,
        centred_weight=egos.total(drawn.centred_weight.astype(float)).astype(np.float32),
        centred_products=_symmetric_sums(*(of_parts.total(centred**k) for k in (1, 2, 3))),
        saturation=np.column_stack(
            [saturation[own], np.full(len(own), design.friends_arms(None).covariance)]
        ),
    )
    return replace(
        whole,
        draw=draw,
        out_edges=replace(whole.out_edges, drawn=drawn),
        free=around.per_ego(split.varies).astype(np.int64),
        free_rand_units=around.per_ego(split.independent_draws),
        alike=around.per_ego(split.varies & is_alike).astype(np.int64),
        weight_variance=egos.total(split.weight_variance).astype(np.float32),
        product_variances=np.maximum(_symmetric_sums(*(of_parts.total(variance**k) for k in (1, 2, 3))), 0),
    )


def reachable_friends(contrast: Contrast, block: Egos) -> np.ndarray:
    """`[ego]`: its friends outside whom a launch would reach.

    Under `design.enrolled` that is an expectation.
    """
    per_friend = contrast.design.outside_per_friend
    if per_friend is not None:
        return per_friend * block.topology.degree
    return block.outside if block.reachable is None else block.reachable


def _symmetric_sums(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """From sums of powers, the sums of products over all sets of 1, 2 and 3 (Newton's identities)."""
    sums = np.column_stack([first, (first**2 - second) / 2, (first**3 - 3 * first * second + 2 * third) / 6])
    return np.where(np.abs(sums) > 1e-15, sums, 0).astype(np.float32)


def _by_the_design(around: Surroundings) -> tuple[FriendsWeights, Support]:
    """Each ego's weight for its friends' arms, and whether the design varies them freely enough."""
    contrast = around.contrast
    own = around.block.topology.own
    if not isinstance(contrast.design, KnowsFriendsWeights):  # It splits clusters, or is withheld.
        nothing = FriendsWeights(
            np.zeros((len(own), len(SIDES))), np.ones(len(own)), np.zeros(len(own), bool)
        )
        return nothing, Support(np.array(0), np.zeros(0), np.zeros(0))
    free = FreeUnits(around.block.members, own, around.to_the_power(0), around.side, around.propensities)
    found = contrast.design.friends_weights(free, contrast.comparing)
    has_no_choice = (around.propensities == 0).any(axis=1)
    violates_positivity = (
        has_no_choice[own] | (free.touches @ has_no_choice.astype(float) > 0) | found.is_forced
    )
    return found, Support(
        np.array(violates_positivity.sum()), *contrast.design.dependence(free, contrast.comparing)
    )


def _triangles(block: Egos) -> tuple[np.ndarray, np.ndarray]:
    """`OutEdges.closed` of the kept out-edges, and `Draw.friend_overlap`.

    Sampled links stand for those unseen.
    """
    topology = block.topology
    ego = row_of(block.topology.start)
    whole = topology.degree.astype(float)
    kept = topology.census[:, 0].astype(float)
    per_out_edge = ratio(whole, kept, 0.0)[ego]
    per_link = ratio(whole - 1, kept - 1, 0.0)[ego]
    through = 1.0 / topology.member_degree[topology.neighbor]
    rand_units = block.members.rand_unit[topology.neighbor]
    closed = closed_walks(topology.start, topology.link_start, topology.link, through, rand_units)
    # The share of its friends that the ego has in common with one friend, times that friend's share.
    overlap = (np.diff(topology.link_start) * per_link) ** 2 * through / whole[ego]
    friend_overlap = np.minimum(np.bincount(ego, overlap * per_out_edge, len(whole)), 1)
    return (closed * per_link * per_out_edge).astype(np.float32), friend_overlap.astype(np.float32)


def _weightings(around: Surroundings) -> Iterator[np.ndarray]:
    """`[out_edge]` each. They only lower the variance, so none needs to be right."""
    contrast = around.contrast
    block = around.block
    topology = around.block.topology

    def as_shares(weights: np.ndarray) -> np.ndarray:
        return weights * ratio(1.0, around.per_ego(weights), 0.0)[around.ego]

    def unless_sampled(of_kept: np.ndarray) -> np.ndarray:
        """Weights that followed the sample would line up with its errors in `OutEdges.closed`."""
        return as_shares(np.where(topology.sampled[around.ego], 1.0, around.padded(of_kept)))

    equal = 1.0 / (topology.degree + block.outside)[around.ego]
    close = unless_sampled(np.diff(topology.link_start))
    yield from (equal, close, as_shares(topology.member_degree[around.friend]))
    if contrast.design.clustered:
        # A cluster that holds many of one's friends is seldom like the others.
        rand_unit = np.unique(block.members.rand_unit, return_inverse=True)[1][around.friend]
        _, pair, sizes = np.unique(
            around.ego * len(around.side) + rand_unit, return_inverse=True, return_counts=True
        )
        yield from (as_shares(around.is_free * sizes[pair] ** power) for power in (-1.0, 1.0))
    ties = {
        feature.tie: feature for feature in contrast.features if feature.kind == WEIGHTED_DYAD and feature.tie
    }
    for feature in ties.values():
        yield unless_sampled(out_edge_weights(feature, block, contrast.layout))
    levels = [
        (attribute, level)
        for attribute, name in enumerate(contrast.method.neighbor_attributes)
        for level in range(1, len(contrast.layout.categories[name]))
    ]
    for attribute, level in levels[:MAX_LEVELS]:
        has_level = block.members.levels[around.friend, attribute] == level
        for shares in (as_shares(equal), close):  # Moves weight to that level from the others.
            yield shares * (has_level - around.per_ego(shares * has_level)[around.ego])


def _alike_in_a_cluster(design: Randomization) -> list[float]:
    """`[side]`: the chance that a user is on it, if another of their cluster is."""
    if not isinstance(design, SplitsClusters):
        return [1.0, 1.0]
    return [1 - design.friends_arms(CONTROL).share, design.friends_arms(TREATED).share]


def _weighted(around: Surroundings) -> Weighted:
    on_side = np.column_stack([around.side == side for side in SIDES])
    columns = np.column_stack([on_side, around.propensities, np.ones(len(on_side))])
    own_side = np.maximum(around.side[around.block.topology.own], 0)
    observed = []
    expected = []
    totals = []
    frees = []
    for weights in _weightings(around):
        drawn, propensities, free = np.split(
            around.matrix(weights * around.is_free) @ columns, [2, 4], axis=1
        )
        total = around.per_ego(weights)
        in_own_cluster = total - free[:, 0]
        if around.split is None:  # They share the ego's arm.
            observed.append(in_own_cluster + drawn[np.arange(len(total)), own_side])
            frees.append(free[:, 0])
        else:
            observed.append(around.per_ego(weights * (around.side[around.friend] == own_side[around.ego])))
            frees.append(around.per_ego(weights * around.split.varies))
        expected.append(np.outer(in_own_cluster, _alike_in_a_cluster(around.contrast.design)) + propensities)
        totals.append(total)
    stacked = (np.stack(arrays, axis=-1) for arrays in (observed, expected, totals, frees))
    return Weighted(*(np.where(np.abs(array) > 1e-12, array, 0).astype(np.float32) for array in stacked))
