"""Gives each block of ego networks its members' assignments and its own egos' values.

Most of a block's members are other blocks' egos. So the units are split by ranges of their keys, and each
block asks each range for the rows that it needs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.egos import Egos, Members
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.topology import Topology
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.partitions import SparkBlocks, as_array, deliver, post, tables_in

OUTSIDE = ("outside", "reachable")


@dataclass(frozen=True)
class Listed(Record):
    """Rows of the units table."""

    key: Stacked  # [unit]
    members: Members
    values: Stacked  # [unit, column]
    outside: Stacked  # [unit, (all, those whom a launch would reach)]


@dataclass(frozen=True)
class MemberRequest(Record):
    block: np.ndarray  # []
    member: np.ndarray  # [member]: its keys in one range, ascending
    ego: np.ndarray  # [ego]: likewise


@dataclass(frozen=True)
class MemberReply(Record):
    first: Stacked  # [1]: the lowest member's key, which puts a block's answers in order
    members: Members
    values: Stacked  # [ego, column]
    outside: Stacked  # [ego, 2]


@dataclass(frozen=True)
class Answers(Record):
    blocks: list[np.ndarray]  # [] each: who asked
    answers: list[MemberReply]


def ego_blocks(
    topology: SparkBlocks[Topology],
    units: DataFrame,
    outside: DataFrame | None,
    layout: Layout,
    member_bytes: float,
) -> SparkBlocks[Egos]:
    """`member_bytes` is what the members of all the blocks take."""
    values = 8 * layout.units * (len(layout.numbers) + len(layout.categories))
    held = member_bytes + 3 * values  # The values as listed, as sorted and as answered
    workspace = topology.workspace
    ranges = topology.buckets_for(lambda ranges: held / ranges)
    if outside is None:
        rows = units.withColumns(dict.fromkeys(OUTSIDE, F.lit(0).cast("long")))
    else:
        rows = units.join(lookup(outside, layout.units), "key", "left").fillna(0, list(OUTSIDE))
    listed = post(rows.drop("id", "exposed"), tables_in, partial(_list, ranges), workspace)
    asked = topology.post(partial(ask_for_members, topology.count, ranges))
    answered = deliver([listed, asked], _answer, ranges, workspace).post(_return)
    shapes = topology.frame.select("data", F.col("block").alias("bucket"))
    return deliver([answered, shapes], _attach, topology.count, workspace).checkpoint("egos", unchanged)


def range_of(keys: np.ndarray, ranges: int) -> np.ndarray:
    """Each key's range, which ascends with the key."""
    return (((keys >> 33) + 2**30) * ranges) >> 31


def _list(ranges: int, table: pa.Table) -> Iterator[tuple[int, Listed]]:
    columns = {name: as_array(table[name]) for name in table.column_names}
    key = columns.pop("key")
    values = columns.pop("values")
    outside = np.column_stack([columns.pop(name) for name in OUTSIDE])
    listed = Listed(key, Members(**columns), values, outside)
    for bucket, units in groups_of(range_of(key, ranges), ranges):
        if len(units):
            yield bucket, listed.take(units)


def ask_for_members(blocks: int, ranges: int, shape: Topology) -> Iterator[tuple[int, MemberRequest]]:
    """A block's request to each range that holds any of its members."""
    members, egos = (
        np.split(keys, np.searchsorted(range_of(keys, ranges), np.arange(1, ranges)))
        for keys in (shape.member, shape.key)
    )
    for bucket in range(ranges):
        if len(members[bucket]):
            yield bucket, MemberRequest(shape.key[0] % blocks, members[bucket], egos[bucket])


def _answer(messages: list[Listed | MemberRequest], bucket: int) -> Answers:
    listed = drain([message for message in messages if isinstance(message, Listed)])
    listed = listed.take(np.argsort(listed.key))
    found = Answers([], [])
    while messages:
        if isinstance(request := messages.pop(), MemberRequest):
            members, egos = (np.searchsorted(listed.key, keys) for keys in (request.member, request.ego))
            found.blocks.append(request.block)
            found.answers.append(
                MemberReply(
                    request.member[:1].copy(),
                    listed.members.take(members),
                    listed.values[egos],
                    listed.outside[egos],
                )
            )
    return found


def _return(found: Answers) -> Iterator[tuple[int, MemberReply]]:
    return zip(map(int, found.blocks), found.answers, strict=True)


def _attach(messages: list[Topology | MemberReply], block: int) -> Egos:
    (shape,) = (message for message in messages if isinstance(message, Topology))
    whole = drain(
        sorted(
            (message for message in messages if isinstance(message, MemberReply)),
            key=lambda answer: answer.first[0],
        )
    )
    return Egos(shape, whole.members, whole.values, *whole.outside.T.copy())
