"""Each experiment's ego networks, cut out of those of a pool in one pass over its blocks.

The blocks are the very ones that the experiment's own motif stage would build. An ego whose friends are
sampled, in the pool or in the experiment, is the exception to the masking: a motif query of the experiment's
own finds its network. So its sample depends on no other experiment.
"""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of, row_of, values_of
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.topology import DIRECTION_BITS, EGO, LINK, OUT_EDGE, MotifRows, Topology
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place, lookup
from netmotif_spark.engine.partitions import SparkBlocks, as_array, deliver, post, tables_in
from netmotif_spark.engine.settings import at_least_partitions, flat_rows
from netmotif_spark.engine.shelf import blocks_in
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.motifs.census import census_of
from netmotif_spark.motifs.egos import MemberRequest, ask_for_members, range_of
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.orientation import Oriented, heavy_egos, may_have_heavy, orient
from netmotif_spark.motifs.pool import PartOfPool
from netmotif_spark.motifs.stage import EDGES_PER_TASK, Shape, count_sampled, with_blocks
from netmotif_spark.motifs.topology import BlockRange, built_blocks, queried_posts
from netmotif_spark.spec.data import Edges

QUERIED = -1
DEGREE_BYTES = 64  # A row of `Degrees`, as listed, as sorted and as answered
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


class NetworksAsked(NamedTuple):
    part: PartOfPool
    options: Edges
    shape: Shape
    footprint: Footprint


class NetworksMade(NamedTuple):
    topology: DataFrame
    counts: dict[str, int]
    key: str
    was_reused: bool  # Whether the pool's stage was an earlier run's


class QueriedEgos(NamedTuple):
    graph: Oriented
    keys: DataFrame | None  # None if there are none


@dataclass(frozen=True)
class Degrees(Record):
    """Users in experiments. One whose network is queried has a second row, with the degree `QUERIED`."""

    place: Stacked  # [row]: the experiment's
    key: Stacked  # [row]
    degree: Stacked  # [row]


@dataclass(frozen=True)
class DegreesFound(Record):
    blocks: list[np.ndarray]  # [] each: who asked
    degrees: list[Degrees]


@dataclass(frozen=True)
class PooledBlock(Record):
    shape: Topology
    degrees: Degrees  # Of its members


def mask_networks(job: Job, asked: Sequence[NetworksAsked]) -> list[NetworksMade]:
    """They are parts of one pool."""
    spark = job.root.spark
    reused_before = len(job.root.reused)
    stage = asked[0].part.pool.stage(job)
    was_reused = bool(job.root.reused[reused_before:])
    del job.root.reused[reused_before:]
    workspace = job.scratch.at(uuid.uuid4().hex)
    is_weighted = asked[0].options.is_weighted
    sampled = None
    if stage.counts["sampled_units"]:
        sampled = workspace.materialize(census_of(stage.topology).where("sampled").select("key"))

    ranges: list[BlockRange] = []
    counts = []
    posts = []
    queried_keys: dict[int, DataFrame] = {}
    with flat_rows(spark), at_least_partitions(spark, stage.counts["edges"] // EDGES_PER_TASK):
        for request in asked:
            queried = _queried_egos(job, request, sampled)
            own = request.part.counts | (queried.graph.counts if queried else {})
            counts.append(with_blocks(job, own, request.shape, request.footprint))
            ranges.append(BlockRange(sum(it.size for it in ranges), counts[-1]["blocks"]))
            if queried and queried.keys is not None:
                egos = lookup(queried.keys.toDF("src"), own["units"])
                posts += queried_posts(queried.graph, own["units"], egos, ranges[-1], workspace)
                queried_keys[len(ranges) - 1] = queried.keys
        blocks: SparkBlocks[Topology] = SparkBlocks(stage.topology, workspace, stage.blocks)
        users = by_place(spark, [request.part.friends.blocks for request in asked])
        posts.append(post(users, _with_places, partial(_ego_rows, ranges, is_weighted), workspace))
        with blocks.in_even_tasks():
            held = DEGREE_BYTES * sum(min(own["units"] * stage.blocks, stage.members) for own in counts)
            posts.append(_with_degrees(blocks, users, queried_keys, held).post(partial(_masked_rows, ranges)))
            built = built_blocks(posts, ranges, workspace, workspace.shelf("networks"))
            topologies = workspace.materialize_by_place(built, len(asked))
    workspace.at("messages").discard()
    return [
        NetworksMade(topology, own | count_sampled(topology, own), stage.key, was_reused)
        for topology, own in zip(topologies, counts, strict=True)
    ]


def _queried_egos(job: Job, asked: NetworksAsked, sampled: DataFrame | None) -> QueriedEgos | None:
    """Those who are heavy in the experiment, or among the pool's `sampled`. None if there can be none."""
    counts = asked.part.counts
    if sampled is None and not may_have_heavy(counts["largest_degree"], asked.shape.sampling):
        return None
    induced = asked.part.induced(job, asked.options)
    degrees = asked.part.degrees(job)
    graph = orient(induced, degrees, counts["units"], asked.shape.sampling, job.scratch)
    if sampled is None and not graph.counts["heavy_units"]:
        return QueriedEgos(graph, None)
    keys = heavy_egos(graph)
    keys = keys if sampled is None else keys.union(sampled.join(degrees, "key", "semi"))
    keys, found = job.scratch.materialize_counting(keys.distinct(), egos=F.count("*"))
    return QueriedEgos(graph, keys if found["egos"] else None)


def _with_degrees(
    blocks: SparkBlocks[Topology], users: DataFrame, queried: dict[int, DataFrame], held: float
) -> SparkBlocks[PooledBlock]:
    """As in `ego_blocks`, each block asks each range of keys about its members. `queried` is by place."""
    ranges = blocks.buckets_for(lambda ranges: held / ranges)
    posts = [
        post(users, _with_places, partial(_list, ranges), blocks.workspace),
        blocks.post(partial(ask_for_members, blocks.count, ranges)),
        *(
            post(keys, tables_in, partial(_list_queried, place, ranges), blocks.workspace)
            for place, keys in queried.items()
        ),
    ]
    answered = deliver(posts, _answer, ranges, blocks.workspace)
    answers = answered.post(lambda found: zip(map(int, found.blocks), found.degrees, strict=True))
    shapes = blocks.frame.select("data", F.col("block").alias("bucket"))
    return deliver([answers, shapes], _attach, blocks.count, blocks.workspace)


def _with_places(batches: Batches) -> Iterator[Degrees]:
    """From rows of `FriendCounts`, each with its place among those asked."""
    for batch in batches:
        for place, block in zip(batch["place"].to_pylist(), blocks_in([batch]), strict=True):
            units = block.units
            yield Degrees(np.full(len(units["key"]), place), units["key"], units["degree"])


def _by_range(listed: Degrees, ranges: int) -> Iterator[tuple[int, Degrees]]:
    return ((bucket, listed.take(own)) for bucket, own in groups_of(range_of(listed.key, ranges), ranges))


def _list(ranges: int, listed: Degrees) -> Iterator[tuple[int, Degrees]]:
    return _by_range(listed.take(np.flatnonzero(listed.degree)), ranges)


def _list_queried(place: int, ranges: int, table: pa.Table) -> Iterator[tuple[int, Degrees]]:
    return _by_range(
        Degrees(np.full(len(table), place), as_array(table["key"]), np.full(len(table), QUERIED)), ranges
    )


def _answer(messages: list[Degrees | MemberRequest], bucket: int) -> DegreesFound:
    listed = drain([message for message in messages if isinstance(message, Degrees)])
    listed = listed.take(np.argsort(listed.key))
    found = DegreesFound([], [])
    for request in (message for message in messages if isinstance(message, MemberRequest)):
        # Where each member's rows begin and end, as a ragged array in which every other row is wanted
        bounds = np.column_stack([np.searchsorted(listed.key, request.member, side) for side in SIDES])
        found.blocks.append(request.block)
        found.degrees.append(listed.take(values_of(bounds.ravel(), 2 * np.arange(len(bounds)))))
    return found


def _attach(messages: list[Topology | Degrees], block: int) -> PooledBlock:
    (shape,) = (message for message in messages if isinstance(message, Topology))
    return PooledBlock(shape, drain([message for message in messages if isinstance(message, Degrees)]))


def _ego_rows(ranges: list[BlockRange], is_weighted: bool, users: Degrees) -> Iterator[tuple[int, MotifRows]]:
    """Every user is an ego, whether or not the pool's stage has them."""
    count = len(users.key)
    kind = np.full(count, EGO, np.int8)
    rows = MotifRows(
        kind, users.key, users.degree, np.zeros(count, np.int64), np.zeros(count) if is_weighted else None
    )
    for place in users.place[:1]:
        yield from ranges[place].routed(rows)


def _masked_rows(ranges: list[BlockRange], block: PooledBlock) -> Iterator[tuple[int, MotifRows]]:
    """Each experiment's out-edges and links, of the egos that are not queried."""
    shape = block.shape
    owner = row_of(shape.start)
    first = row_of(shape.link_start)
    second = shape.start[owner[first]] + shape.link
    is_once = first < second  # A link is listed from both of its ends.
    first, second = first[is_once], second[is_once]
    friend = shape.member[shape.neighbor]
    for place, own in groups_of(block.degrees.place, len(ranges)):
        listed = block.degrees.take(own)
        member = np.searchsorted(shape.member, listed.key)
        degree = np.zeros(len(shape.member), np.int64)
        is_mark = listed.degree == QUERIED
        degree[member[~is_mark]] = listed.degree[~is_mark]
        is_masked = degree > 0
        is_masked[member[is_mark]] = False
        is_kept = is_masked[shape.own][owner] & (degree[shape.neighbor] > 0)
        edges = np.flatnonzero(is_kept)
        links = np.flatnonzero(is_kept[first] & is_kept[second])
        about_friend = (degree[shape.neighbor[edges]] << DIRECTION_BITS) + shape.direction[edges]
        rows = MotifRows(
            kind=np.repeat(np.array([OUT_EDGE, LINK], np.int8), [len(edges), len(links)]),
            ego=shape.key[owner[np.concatenate([edges, first[links]])]],
            a=friend[np.concatenate([edges, first[links]])],
            b=np.concatenate([about_friend, friend[second[links]]]),
            weight=None if shape.tie is None else np.concatenate([shape.tie[edges], np.zeros(len(links))]),
        )
        yield from ranges[place].routed(rows)
