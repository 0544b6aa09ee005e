"""Two-sided logs with no treatment in them: generated ones, and those made from a graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import row_of, starts

ALONG_THE_GRAPH = {"creators": 0.7, "groups": 0.9}
MEMBERS_PER_UNIT = 20
UNITS_PER_TOPIC = 30
EVENTS_PER_MEMBER = 12  # In each period. Two come before the start, and one after it.
UNIT_SHOCK = 0.2  # The standard deviation of the log of how a unit's appeal changes between the periods


class SideEvents(NamedTuple):
    """In the order of their times."""

    member: np.ndarray  # [event]
    unit: np.ndarray  # [event]
    amount: np.ndarray  # [event]


@dataclass(frozen=True)
class TwoSidedLog:
    """Members and units are numbered from 0, each side by itself."""

    members: int
    units: int
    ties: np.ndarray | None  # [tie, (member, unit)]. With none, the earlier events are the graph.
    earlier: SideEvents
    window: SideEvents

    @property
    def graph(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct `[tie, (member, unit)]`, and their weights."""
        if self.ties is not None:
            return self.ties, np.ones(len(self.ties))
        codes, counts = np.unique(self.earlier.member * self.units + self.earlier.unit, return_counts=True)
        return np.column_stack(np.divmod(codes, self.units)), counts.astype(float)


def generate_world(kind: str, members: int, seed: int) -> TwoSidedLog:
    """Viewers follow about six creators, of whom a few are very popular. People are in about three groups.

    Each member has a topic, from which most of their ties come: six in ten, or for groups nine.
    """
    random = np.random.default_rng([seed, 1])
    units = max(members // MEMBERS_PER_UNIT, 2 * UNITS_PER_TOPIC)
    more_ties, in_topic, popularity = (5.0, 0.6, 1.2) if kind == "creators" else (2.0, 0.9, 0.7)
    appeal = random.lognormal(0, popularity, units)
    counts = 1 + random.poisson(random.gamma(2, more_ties / 2, members))
    member = row_of(starts(counts))
    edges = np.linspace(0, units, units // UNITS_PER_TOPIC + 1).astype(int)
    topic = np.searchsorted(edges, _by_appeal(appeal, random.random(members)), side="right") - 1
    cumulative = np.concatenate([[0], np.cumsum(appeal)]) / appeal.sum()
    low, high = cumulative[edges[topic[member]]], cumulative[edges[topic[member] + 1]]
    draws = random.random(len(member))
    draws = np.where(random.random(len(member)) < in_topic, low + draws * (high - low), draws)
    codes = np.unique(member * units + _by_appeal(appeal, draws))
    return on_a_graph(np.column_stack(np.divmod(codes, units)), members, units, seed, ALONG_THE_GRAPH[kind])


def _by_appeal(appeal: np.ndarray, draws: np.ndarray) -> np.ndarray:
    return np.minimum(np.searchsorted(np.cumsum(appeal), draws * appeal.sum(), side="right"), len(appeal) - 1)


def on_a_graph(ties: np.ndarray, members: int, units: int, seed: int, along: float = 0.7) -> TwoSidedLog:
    """Members differ in how active they are, and in which ties they favour. Other events go by popularity."""
    random = np.random.default_rng([seed, 2])
    member, unit = ties.T
    activity = EVENTS_PER_MEMBER * random.lognormal(-0.32, 0.8, members)
    favour = random.gamma(1.0, 1.0, len(ties))
    tie_rates = along * activity[member] * favour / np.bincount(member, favour, members)[member]
    followers = np.bincount(unit, minlength=units) + 1.0

    def period() -> SideEvents:
        shock = random.lognormal(-(UNIT_SHOCK**2) / 2, UNIT_SHOCK, units)
        tied = row_of(starts(random.poisson(tie_rates * shock[unit])))
        roaming = row_of(starts(random.poisson((1 - along) * activity)))
        found = _by_appeal(followers * shock, random.random(len(roaming)))
        minutes = np.round(random.gamma(2.0, 5.0, len(tied) + len(roaming)), 2)
        order = random.permutation(len(minutes))
        return SideEvents(
            np.append(member[tied], roaming)[order], np.append(unit[tied], found)[order], minutes
        )

    earlier = SideEvents(*map(np.concatenate, zip(period(), period(), strict=True)))
    return TwoSidedLog(members, units, ties, earlier, period())
