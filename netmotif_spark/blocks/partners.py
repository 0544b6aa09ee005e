"""Events between two users, as blocks. Each block has whole randomization units, with all of their ties.

An event's *owner* is the user whose metric it counts towards, and its *other* is the second user. A *tie* is
a user and one partner, with all their events added up. The same two users make a tie at each end.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of
from netmotif_spark.spec.metrics import Metric

# A user's role in an event: one of two users of the experiment; or its only one, because there is no other,
# the other is outside, or the owner is outside.
AS_OWNER, AS_OTHER, ALONE, WITH_OUTSIDER, FOR_OUTSIDER = ROLES = range(5)
PAIRED_ROLES = 2


class PairColumn(NamedTuple):
    """What is added up: a metric in the window or in its pre-period, or a table's events then or earlier.

    In a ramp the window has a column per phase, for the events whose users had both been exposed. Those whose
    other user was still to be are counted apart, as `waiting`.
    """

    kind: Literal["value", "before", "events", "waiting", "earlier"]
    name: str  # Of the metric, or of the table
    phase: int | None = None
    pre_days: int | None = None  # For `earlier`: those of the metric that asks


def pair_columns(metrics: list[Metric], ramp_phases: range | None = None) -> tuple[PairColumn, ...]:
    """All that `pairs` must add up for these metrics, once each."""
    phases = ramp_phases or [None]
    columns = []
    for metric in metrics:
        table = str(metric.events)
        columns += [PairColumn("value", metric.name, phase) for phase in phases]
        if metric.pre_days:
            columns.append(PairColumn("before", metric.name))
        columns += [PairColumn("events", table, phase) for phase in phases]
        columns += [PairColumn("waiting", table, phase) for phase in phases if ramp_phases]
        columns.append(PairColumn("earlier", table, pre_days=metric.pre_days))
    return tuple(dict.fromkeys(columns))


@dataclass(frozen=True)
class Users(Record):
    key: Stacked  # [user]
    members: Members  # Here `levels` are those of the segments.
    values: Stacked | None = None  # [user, column], as `Layout` describes


@dataclass(frozen=True)
class Interactions(Record):
    """Events, each as one of its users sees it.

    Where the role is not a paired one, `partner` is that user.
    """

    user: Stacked  # [event]: a key
    role: Stacked  # [event]
    partner: Users
    amounts: list[Stacked]  # Per `PairColumn`, [event]


@dataclass(frozen=True)
class Partners(Record):
    users: Users  # By key
    user: np.ndarray  # [tie]: its place among the users, ascending
    partner: Members  # [tie]
    paired: list[np.ndarray]  # Per `PairColumn`, [tie, (AS_OWNER, AS_OTHER)]
    unpaired: list[np.ndarray]  # Per `PairColumn`, [user, (ALONE, WITH_OUTSIDER, FOR_OUTSIDER)]


@dataclass(frozen=True)
class PairData:
    columns: tuple[PairColumn, ...]
    blocks: Blocks[Partners] | None  # None if the design's joint propensities are not known


def route_users(buckets: int, users: Users) -> Iterator[tuple[int, Users]]:
    """Sends each user to the bucket of their randomization unit."""
    for bucket, rows in groups_of(bucket_of(users.members.rand_unit, buckets), buckets):
        if len(rows):
            yield bucket, users.take(rows)


def route_events(
    buckets: int, owner: Users, other: Users, role: np.ndarray, amounts: list[np.ndarray]
) -> Iterator[tuple[int, Interactions]]:
    """`role` is that of `owner`. In an event with one user of the experiment, both ends are that user."""
    between = np.flatnonzero(role == AS_OWNER)
    for_owners = Interactions(owner.key, role, other, amounts)
    for_others = Interactions(other.key, np.full_like(role, AS_OTHER), owner, amounts).take(between)
    for events, rand_unit in (
        (for_owners, owner.members.rand_unit),
        (for_others, other.members.rand_unit[between]),
    ):
        for bucket, rows in groups_of(bucket_of(rand_unit, buckets), buckets):
            if len(rows):
                yield bucket, events.take(rows)


def gather_partners(columns: int, messages: list[Users | Interactions], bucket: int) -> Partners:
    """One bucket's block: its users, and their events added up by tie."""
    users = drain([message for message in messages if isinstance(message, Users)])
    users = users.take(np.argsort(users.key))
    no_one = Users(users.key, users.members).take(np.zeros(0, int))
    no_events = Interactions(no_one.key, np.zeros(0, np.int8), no_one, [np.zeros(0, np.int8)] * columns)
    events = drain([no_events, *(message for message in messages if isinstance(message, Interactions))])

    user = pd.Index(users.key).get_indexer(events.user)
    between = np.flatnonzero(events.role < PAIRED_ROLES)
    apart = np.flatnonzero(events.role >= PAIRED_ROLES)
    partner, partners = pd.factorize(events.partner.key[between], sort=True)
    codes, tie = np.unique(user[between] * len(partners) + partner, return_inverse=True)
    an_event = np.zeros(len(codes), int)
    an_event[tie] = between

    def totals(rows: np.ndarray, place: np.ndarray, count: int, roles: range) -> list[np.ndarray]:
        cell = place * len(roles) + events.role[rows] - roles.start
        found = []
        for amount in events.amounts:
            total = np.bincount(cell, amount[rows], count * len(roles)).reshape(count, len(roles))
            found.append(total.astype(float if amount.dtype.kind == "f" else np.int64))  # Counts pack small.
        return found

    return Partners(
        users=users,
        user=user[an_event],
        partner=events.partner.members.take(an_event),
        paired=totals(between, tie, len(codes), ROLES[:PAIRED_ROLES]),
        unpaired=totals(apart, user[apart], len(users.key), ROLES[PAIRED_ROLES:]),
    )
