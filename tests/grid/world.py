"""Users, their friends, and every event that they would have under any assignment. A time is in days.

It is built so that mistakes show. Heavy users are four times as active as light ones, the effect grows with
time, a sale changes volume and prices, and events come at a steady pace, which keeps the noise small.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

USERS = 4000
COMMUNITY = 8  # Users
FIRST, DAYS, AFTER = -7, 14, 16  # The tables begin a week early, and go on after the experiment.
SALE, TURN, CRASHES = 10, 8, 11  # The days on which these begin
STRENGTH = np.array([0, 1, 0.5])  # Of each arm
GOLDEN = (5**0.5 - 1) / 2

# The arm that each of some users is in at a time. It is asked for an event's own user, and for its other.
ArmAt = Callable[[np.ndarray, np.ndarray], np.ndarray]


@cache
def users():
    random = np.random.default_rng(1)
    is_heavy = random.random(USERS) < 0.3
    return pd.DataFrame(
        {
            "user": np.arange(USERS),
            "tier": np.where(is_heavy, "heavy", "light"),
            "pace": np.where(is_heavy, 4, 1) * random.uniform(0.7, 1.3, USERS),
            "community": np.arange(USERS) // COMMUNITY,
            "seats": random.integers(1, 4, USERS),
        }
    )


@cache
def friendships():
    """Each user befriends one of their community, and one non-participant."""
    random = np.random.default_rng(2)
    everyone = np.arange(USERS)
    near = everyone // COMMUNITY * COMMUNITY + (everyone + 1) % COMMUNITY
    ends = np.column_stack([np.tile(everyone, 2), np.r_[near, random.permutation(USERS)]])
    edges = pd.DataFrame(np.sort(ends, axis=1), columns=["src", "dst"])
    return edges.query("src != dst").drop_duplicates(ignore_index=True)


def _steadily(random, pace):
    """Chances of an event, at each source's pace a day. One is taken if its `luck` is under the odds."""
    counts = np.ceil(pace * (AFTER - FIRST)).astype(int)
    source = np.repeat(np.arange(len(pace)), counts)
    place = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    time = FIRST + (place + random.random(len(source))) / pace[source]
    luck = (random.random(len(pace))[source] + place * GOLDEN) % 1
    propensities = pd.DataFrame({"source": source, "time": np.floor(time * 86400) / 86400, "luck": luck})
    return propensities[propensities.time < AFTER].reset_index(drop=True)


@cache
def possible_orders():
    random = np.random.default_rng(3)
    rows = _steadily(random, 2 * users().pace.to_numpy()).rename(columns={"source": "user"})
    return rows.assign(
        price=random.normal(10, 1, len(rows)),
        shop=random.integers(60, size=len(rows)),
        is_gift=random.random(len(rows)) < 0.04,
        is_fragile=random.random(len(rows)) < 0.3,
    )


@cache
def possible_messages():
    random = np.random.default_rng(4)
    edges = friendships()
    recipient = np.r_[edges.src, edges.dst]
    sender = np.r_[edges.dst, edges.src]
    rows = _steadily(random, 0.35 * np.sqrt(users().pace.to_numpy()[recipient]))
    rows = rows.assign(user=recipient[rows.source], other=sender[rows.source])
    return rows.assign(usual_mood=random.normal(3, 0.3, len(rows)))


@cache
def possible_invitations():
    """On the first day, half of the treated write to a non-participant."""
    random = np.random.default_rng(5)
    sender = np.flatnonzero(random.random(USERS) < 0.5)
    recipient = random.integers(USERS, size=len(sender))
    return pd.DataFrame({"user": recipient, "other": sender, "time": 0.9})


def orders(own_arm: ArmAt):
    """They depend on a user's own arm alone."""
    rows = possible_orders()
    strength = STRENGTH[own_arm(rows.user.to_numpy(), rows.time.to_numpy())]
    in_sale = rows.time >= SALE
    lift = strength * (0.1 + 0.2 * rows.time / DAYS)
    rows = rows.assign(
        amount=rows.price * (1 + 0.1 * strength) * np.where(in_sale, 0.7, 1),
        crashed=rows.is_fragile & (strength > 0) & (rows.time >= CRASHES),
        rating=np.where((rows.user == heaviest()) & (rows.time < 0), np.inf, rows.price / 2),
    )
    taken = rows.luck < 0.5 * (1 + lift) * np.where(in_sale, 1.45, 1)
    return rows.loc[taken, ["user", "time", "amount", "shop", "is_gift", "crashed", "rating"]]


def messages(own_arm: ArmAt, other_arm: ArmAt):
    """Each depends on the arms of its two users. A treated sender cheers at first, and then annoys."""
    rows = possible_messages()
    time = rows.time.to_numpy()
    own = STRENGTH[own_arm(rows.user.to_numpy(), time)]
    other = STRENGTH[other_arm(rows.other.to_numpy(), time)]
    rows = rows.assign(kind="text", mood=rows.usual_mood + other * np.where(time < TURN, 1, -2))
    rows["length"] = np.where((rows.user == heaviest()) & (time < 0), np.inf, rows.usual_mood)
    texts = rows.loc[rows.luck < 0.7 * (1 + 0.1 * own + 0.25 * other)]
    invitations = possible_invitations()
    is_sent = other_arm(invitations.other.to_numpy(), invitations.time.to_numpy()) > 0
    both = pd.concat([texts, invitations[is_sent].assign(kind="invitation")], ignore_index=True)
    return both[["user", "other", "time", "kind", "mood", "length"]]


def heaviest():
    """Every design enrols this user."""
    return int(users().pace.idxmax())
