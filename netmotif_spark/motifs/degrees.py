"""Each user's friends inside and outside each experiment of a pool, counted in two exchanges.

An edge first meets one of its ends, which tells it the experiments that this user is in. What it then adds
to the other end's counts is sent there.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.records import Added, Largest, Record, Stacked, drain
from netmotif_spark.blocks.topology import INCOMING, OUTGOING
from netmotif_spark.blocks.visiting import bucket_of, routed
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.partitions import (
    Read,
    SparkBlocks,
    as_array,
    bucket_count,
    deliver,
    post,
    tables_in,
)
from netmotif_spark.engine.settings import flat_rows
from netmotif_spark.engine.shelf import Shelf, as_batch, blocks_in
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.inputs.edges import Induced, friends_per_sampled
from netmotif_spark.spec.method import Sampling

# What is counted for a user in an experiment. The first five are of edges from its users: those that count,
# those that count and are from a user who was not exposed, and the units' edges, disputed edges and rows.
DEGREE, UNREACHED, DISTINCT, DISPUTED, ROWS, FRIENDS, IS_LISTED, IS_UNIT = COUNTED = range(8)
END_BYTES = 150  # With the work on it


@dataclass(frozen=True)
class EdgeRows(Record):
    """Rows of the edge list, each from one of its ends."""

    key: Stacked  # [row]
    friend: Stacked  # [row]
    direction: Stacked  # [row]
    weight: Stacked  # [row]
    is_inside: Stacked  # [row]: whether the friend is in the pool


@dataclass(frozen=True)
class ListedUsers(Record):
    place: Stacked  # [row]: their experiment's
    key: Stacked  # [row]
    is_unit: Stacked  # [row]: if not, they were not exposed


@dataclass(frozen=True)
class FriendCounts(Record):
    """Of one experiment. Once they have met, each user has one row."""

    place: Largest  # []
    key: Stacked  # [row]
    counts: Stacked  # [row, each of `COUNTED`]

    @property
    def units(self) -> dict[str, np.ndarray]:
        """The columns of `DEGREE_COLUMNS`, for the experiment's units."""
        is_unit = self.counts[:, IS_UNIT] > 0
        counts = self.counts[is_unit].astype(np.int64)
        outside = counts[:, FRIENDS] - counts[:, DEGREE]
        reachable = outside - counts[:, UNREACHED]
        return {
            "key": self.key[is_unit],
            "degree": counts[:, DEGREE],
            "outside": outside,
            "reachable": reachable,
        }


DEGREE_COLUMNS = "key long, degree long, outside long, reachable long"


@dataclass(frozen=True)
class CountsByPlace(Record):
    by_place: list[FriendCounts]


@dataclass(frozen=True)
class DegreeTotals(Record):
    """Over an experiment's units. Each is `[]`."""

    counts: Added  # [each of `COUNTED`]
    largest_degree: Largest
    isolated_units: Added
    hubs: Added
    wedges: Added
    with_friends: Added
    outside: Added
    reachable: Added
    content: Added  # [2]: sums of hashes, which change with any unit's counts


@dataclass(frozen=True)
class TotalsByPlace(Record):
    by_place: list[DegreeTotals | None]


@dataclass(frozen=True)
class KnownMoments(Record):
    sums: Added  # [place, (inside, outside), (friends, sum of x, of x^2)]: as `Outside.known`


class CountedFriends(NamedTuple):
    blocks: DataFrame  # `FriendCounts`
    totals: DegreeTotals
    known: np.ndarray


def count_friends(
    job: Job, induced: Induced, listed: DataFrame, sizes: list[int], sampling: Sampling
) -> list[CountedFriends]:
    """`listed` has the key, is_unit and place of each experiment's users, and `sizes` their numbers."""
    spark = job.root.spark
    workspace = job.scratch.at(uuid.uuid4().hex)
    ends = 2 * induced.count + (induced.outside.total if induced.outside else 0)
    # A user's friends are counted once for each experiment that the user is in.
    held = END_BYTES * ends * (1 + sum(sizes) / max(sizes) / 4)
    buckets = bucket_count(spark, lambda buckets: held / buckets)
    weight = F.col("weight") if induced.options.weight else F.lit(0.0)
    rows = induced.rows.select("a", "b", "direction", weight.alias("weight"))
    posts = [
        post(rows, tables_in, partial(_send_inside, buckets), workspace),
        post(listed.select("place", "key", "is_unit"), tables_in, partial(_send_users, buckets), workspace),
    ]
    if induced.outside and induced.outside.edges is not None:
        posts.append(
            post(
                induced.outside.edges.select("key", "b"),
                tables_in,
                partial(_send_outside, buckets),
                workspace,
            )
        )
    at_one_end = deliver(
        posts, partial(_at_one_end, len(sizes), induced.options.mutual_only), buckets, workspace
    )
    met = at_one_end.exchange(partial(_to_the_other_end, buckets), _added_up, buckets)
    store = partial(_store, met.read, workspace.shelf("counts"))
    with flat_rows(spark):
        parts = workspace.materialize_by_place(
            in_python(met.frame, store, "data binary, place int"), len(sizes)
        )
    workspace.at("messages").discard()
    stored: SparkBlocks[FriendCounts] = SparkBlocks(by_place(spark, parts).select("data"), workspace, buckets)
    totals = [it for it in stored.reduce(partial(_totals, len(sizes), sampling.max_degree)).by_place if it]
    one_in = [friends_per_sampled(int(it.counts[ROWS]) // 2, int(it.reachable)) for it in totals]
    known = stored.reduce(partial(_known, one_in)).sums
    return [CountedFriends(*own) for own in zip(parts, totals, known, strict=True)]


def as_degree_rows(blocks: DataFrame) -> DataFrame:
    """The `DEGREE_COLUMNS` of an experiment's units."""

    def rows(batches: Batches) -> Batches:
        return (pa.record_batch(block.units) for block in blocks_in(batches))

    return in_python(blocks, rows, DEGREE_COLUMNS)


def _send_inside(buckets: int, table: pa.Table) -> Iterator[tuple[int, EdgeRows]]:
    a, b, direction, weight = (as_array(table[name]) for name in table.column_names)
    for key, friend in ((a, b), (b, a)):
        yield from routed(EdgeRows(key, friend, direction, weight, np.ones(len(a), bool)), key, buckets)


def _send_outside(buckets: int, table: pa.Table) -> Iterator[tuple[int, EdgeRows]]:
    """These all count, since those that are not mutual where they must be have been left out."""
    key, friend = (as_array(table[name]) for name in table.column_names)
    both_ways = np.full(len(key), OUTGOING + INCOMING, np.int8)
    return routed(
        EdgeRows(key, friend, both_ways, np.zeros(len(key)), np.zeros(len(key), bool)), key, buckets
    )


def _send_users(buckets: int, table: pa.Table) -> Iterator[tuple[int, ListedUsers]]:
    users = ListedUsers(*(as_array(table[name]) for name in table.column_names))
    return routed(users, users.key, buckets)


def _at_one_end(
    places: int, mutual_only: bool, messages: list[EdgeRows | ListedUsers], bucket: int
) -> CountsByPlace:
    users = drain([message for message in messages if isinstance(message, ListedUsers)])
    rows = drain([message for message in messages if isinstance(message, EdgeRows)])
    user, user_keys = pd.factorize(np.concatenate([users.key, rows.key]))
    user, owner = np.split(user, [len(users.key)])
    friend, friend_keys = pd.factorize(rows.friend)
    edge, pairs = pd.factorize(owner * len(friend_keys) + friend)
    owner, friend = np.divmod(pairs, max(len(friend_keys), 1))

    def count(is_so: np.ndarray) -> np.ndarray:
        """`[edge]`: how many of its rows are so."""
        return np.bincount(edge[is_so], minlength=len(pairs))

    counts = np.ones(len(pairs), bool)
    if mutual_only:
        counts = (count(rows.direction & OUTGOING > 0) > 0) & (count(rows.direction & INCOMING > 0) > 0)
    some_weight = np.zeros(len(pairs))
    some_weight[edge] = rows.weight
    is_disputed = counts & (count(rows.weight != some_weight[edge]) > 0)
    copies = count(rows.is_inside)
    friends = np.bincount(owner[counts], minlength=len(user_keys))

    by_place = []
    for place, own in groups_of(users.place, places):
        of_users = np.zeros((len(own), len(COUNTED)), np.int32)
        of_users[:, FRIENDS] = friends[user[own]]
        of_users[:, IS_LISTED] = 1
        of_users[:, IS_UNIT] = users.is_unit[own]
        state = np.full(len(user_keys), -1, np.int8)
        state[user[own]] = users.is_unit[own]
        edges = np.flatnonzero(state[owner] >= 0)
        is_unit = state[owner[edges]] == 1
        known, seen = pd.factorize(friend[edges])
        of_friends = np.zeros((len(seen), len(COUNTED)), np.int32)
        for column, term in {
            DEGREE: is_unit & counts[edges],
            UNREACHED: ~is_unit & counts[edges],
            DISTINCT: is_unit,
            DISPUTED: is_unit & is_disputed[edges],
            ROWS: is_unit * copies[edges],
        }.items():
            of_friends[:, column] = np.bincount(known, term, len(seen))
        keys = np.concatenate([users.key[own], friend_keys[seen]])
        by_place.append(FriendCounts(np.array(place), keys, np.vstack([of_users, of_friends])))
    return CountsByPlace(by_place)


def _to_the_other_end(buckets: int, block: CountsByPlace) -> Iterator[tuple[int, FriendCounts]]:
    for own in block.by_place:
        for bucket, going in groups_of(bucket_of(own.key, buckets), buckets):
            yield bucket, FriendCounts(own.place, own.key[going], own.counts[going])


def _added_up(messages: list[FriendCounts], bucket: int) -> CountsByPlace:
    by_place: dict[int, list[FriendCounts]] = defaultdict(list)
    for message in messages:
        by_place[int(message.place)].append(message)
    added = []
    for parts in by_place.values():
        rows = drain(parts)
        user, keys = pd.factorize(rows.key)
        counts = np.column_stack([np.bincount(user, column, len(keys)) for column in rows.counts.T])
        added.append(FriendCounts(rows.place, keys, counts.astype(np.int32)))
    return CountsByPlace(added)


def _store(read: Read, shelf: Shelf, batches: Batches) -> Batches:
    for bucket in read(batches):
        for block in bucket.by_place:
            yield as_batch(shelf.put(block), place=pa.array([int(block.place)], pa.int32()))


def _totals(places: int, max_degree: int, block: FriendCounts) -> TotalsByPlace:
    key, degree, outside, reachable = block.units.values()
    capped = np.minimum(degree, max_degree)
    totals = DegreeTotals(
        counts=block.counts[block.counts[:, IS_UNIT] > 0].sum(axis=0, dtype=np.int64),
        largest_degree=degree.max(initial=0),
        isolated_units=np.sum(degree == 0),
        hubs=np.sum(degree > capped),
        wedges=np.sum(capped * (capped - 1) // 2),
        with_friends=np.sum(degree + outside > 0),
        outside=outside.sum(),
        reachable=reachable.sum(),
        content=np.array([key @ (2 * outside + 1), key @ (2 * reachable + 1)]),
    )
    return TotalsByPlace([totals if place == block.place else None for place in range(places)])


def _known(one_in: list[int], block: FriendCounts) -> KnownMoments:
    counts = block.counts[(block.key % one_in[int(block.place)] == 0) & (block.counts[:, DEGREE] > 0)]
    sums = np.zeros((len(one_in), 2, 3))
    for side, is_on_it in enumerate((counts[:, IS_UNIT] > 0, counts[:, IS_LISTED] == 0)):
        x = np.log(counts[is_on_it, DEGREE])
        sums[int(block.place), side] = len(x), x.sum(), x @ x
    return KnownMoments(sums)
