"""Walks on the graph. A step sums some columns over every unit's friends, in one pass over the edges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import starts, values_of
from netmotif_spark.blocks.friends import Draw, WithFriends
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of


@dataclass(frozen=True)
class Settlers(Record):
    """Units on their way to the bucket that owns their randomization unit."""

    key: Stacked  # [unit]
    draw: Draw
    columns: Stacked  # [unit, column]
    friend: Stacked  # [out_edge]: its key
    friend_bucket: Stacked  # [out_edge]


@dataclass(frozen=True)
class Shard(Record):
    """One bucket's units, with their out-edges and all that has reached them so far."""

    bucket: np.ndarray  # []
    key: np.ndarray  # [unit]
    draw: Draw
    member: np.ndarray  # [member]: the keys of its units' friends
    member_bucket: np.ndarray  # [member]
    neighbor: np.ndarray  # [out_edge]: a member
    steps: list[np.ndarray]  # [unit, column] each: the columns it began with, then each step's sums


@dataclass(frozen=True)
class Delivery(Record):
    key: np.ndarray  # [row]
    sums: np.ndarray  # [row, column]
    shard: Shard | None  # A shard is delivered to itself


def settle(
    blocks: Blocks[WithFriends], columns: Callable[[WithFriends], np.ndarray], buckets: int
) -> Blocks[Shard]:
    """Moves each user, with their starting `columns`, to the shard from which walks take their steps."""
    return blocks.exchange(partial(_depart, columns, buckets), _arrive, buckets)


def step(shards: Blocks[Shard], outgoing: Callable[[Shard], np.ndarray], buckets: int) -> Blocks[Shard]:
    """Appends to each unit's `steps` the sum of its friends' `outgoing` columns."""
    return shards.exchange(partial(_spread, outgoing, buckets), _gather, buckets)


def _depart(
    columns: Callable[[WithFriends], np.ndarray], buckets: int, block: WithFriends
) -> Iterator[tuple[int, Settlers]]:
    draw = block.friends.draw
    out_edges = block.friends.out_edges
    values = columns(block)
    key, friend = (
        (draw.rand_unit, out_edges.rand_unit) if out_edges.key is None else (block.units.key, out_edges.key)
    )
    home = bucket_of(draw.rand_unit, buckets)
    for bucket in np.unique(home):
        units = np.flatnonzero(home == bucket)
        listed = values_of(out_edges.start, units)
        onward = bucket_of(out_edges.rand_unit[listed], buckets)
        yield int(bucket), Settlers(key[units], draw.take(units), values[units], friend[listed], onward)


def _arrive(parts: list[Settlers], bucket: int) -> Shard:
    units = drain(parts)
    member, first, neighbor = np.unique(units.friend, return_index=True, return_inverse=True)
    return Shard(
        np.array(bucket), units.key, units.draw, member, units.friend_bucket[first], neighbor, [units.columns]
    )


def _spread(
    outgoing: Callable[[Shard], np.ndarray], buckets: int, shard: Shard
) -> Iterator[tuple[int, Delivery]]:
    parts = np.ones(len(shard.neighbor)), shard.neighbor, starts(shard.draw.inside)
    sums = sparse.csr_array(parts, (len(shard.key), len(shard.member))).T @ outgoing(shard)
    for bucket in range(buckets):
        going = shard.member_bucket == bucket
        is_home = bucket == shard.bucket
        if is_home or going.any():
            yield bucket, Delivery(shard.member[going], sums[going], shard if is_home else None)


def _gather(deliveries: list[Delivery], bucket: int) -> Shard:
    (shard,) = (delivery.shard for delivery in deliveries if delivery.shard)
    order = np.argsort(shard.key)
    sums = np.zeros((len(shard.key), deliveries[0].sums.shape[1]))
    for delivery in deliveries:
        sums[order[np.searchsorted(shard.key, delivery.key, sorter=order)]] += delivery.sums
    return replace(shard, steps=[*shard.steps, sums])
