"""A log of who wrote to whom, cut into an earlier period and a window, and the effects planted in it.

An effect is planted by keeping each event of the window with a chance that depends on the arms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.planning.adjacency import Graph

PASSED_ON = 0.5  # In a cascade: of the rise in what a user receives
TIES_PER_USER = 8
NEW_EVENTS_PER_USER = 5


@dataclass(frozen=True)
class EventLog:
    users: int
    earlier: np.ndarray  # [event, (sender, recipient)]
    window: np.ndarray

    @cached_property
    def graph(self) -> Graph:
        """Of the earlier partners."""
        ends = np.unique(np.sort(self.earlier, axis=1), axis=0)
        return Graph(self.users, ends[ends[:, 0] != ends[:, 1]])

    @cached_property
    def is_between_two(self) -> np.ndarray:
        """`[event of the window]`"""
        return self.window[:, 0] != self.window[:, 1]

    @cached_property
    def is_on_graph(self) -> np.ndarray:
        """`[event of the window]`"""
        return self.graph.adjacency[self.window[:, 0], self.window[:, 1]] > 0

    def renumbered(self, number: np.ndarray) -> "EventLog":
        """`number` is `[user]`: each one's new number."""
        return EventLog(self.users, number[self.earlier], number[self.window])


def generate_log(users: int, seed: int) -> EventLog:
    """The busiest 1% send about a sixth of the events, and two fifths of the window's are to new partners."""
    random = np.random.default_rng([seed, 7])
    activity = np.exp(1.3 * random.normal(size=users))
    appeal = activity**0.7 * np.exp(0.6 * random.normal(size=users))

    def meet(count: int) -> np.ndarray:
        return np.column_stack([random.choice(users, count, p=it / it.sum()) for it in (activity, appeal)])

    ties = meet(TIES_PER_USER * users)
    strength = np.exp(random.normal(size=len(ties)) - 0.5)
    earlier = np.repeat(ties, random.poisson(2 * strength), axis=0)
    lasting = np.repeat(ties, random.poisson(1.3 * strength * random.gamma(2, 0.5, len(ties))), axis=0)
    return EventLog(users, earlier, np.vstack([lasting, meet(NEW_EVENTS_PER_USER * users)]))


Rates = Callable[[EventLog, np.ndarray], np.ndarray]  # From each user's boost to each event's rate


def _sender(log: EventLog, boost: np.ndarray) -> np.ndarray:
    return 1 + boost[log.window[:, 0]]


def _recipient(log: EventLog, boost: np.ndarray) -> np.ndarray:
    return 1 + boost[log.window[:, 1]]


def _both(log: EventLog, boost: np.ndarray) -> np.ndarray:
    return _sender(log, boost / 2) * _recipient(log, boost / 2)


def _mean_by(user: np.ndarray, rates: np.ndarray, users: int) -> np.ndarray:
    return ratio(np.bincount(user, rates, users), np.bincount(user, minlength=users), 1.0)


def _displacement(log: EventLog, boost: np.ndarray) -> np.ndarray:
    """Treated recipients draw more of each sender's events, whose total stays."""
    sender = log.window[:, 0]
    drawn = _recipient(log, boost)
    return drawn / _mean_by(sender, drawn, log.users)[sender]


def _cascade(log: EventLog, boost: np.ndarray) -> np.ndarray:
    """Treated users send more, and so do those who receive more."""
    sent = _sender(log, boost)
    received = _mean_by(log.window[:, 1], sent, log.users)
    return sent + PASSED_ON * (received - 1)[log.window[:, 0]]


RATES: dict[str, Rates] = {
    "sender": _sender,
    "recipient": _recipient,
    "both": _both,
    "displacement": _displacement,
    "cascade": _cascade,
}


def planted(
    log: EventLog, model: str, effect: float, variants: int, random: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """Plants an effect, as a function from the arms to which events of the window are kept."""
    strongest = effect * variants
    in_launch = RATES[model](log, np.full(log.users, strongest)).max()
    highest = max(1.0, in_launch, 1 + strongest)
    if model == "displacement" and strongest < 0:
        highest = 1 / max(1 + strongest, 0.1)
    needs = random.random(len(log.window)) * highest
    return lambda z: needs < RATES[model](log, effect * z)
