"""Each cluster draws a saturation, and each of its users a coin of that chance."""

from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import CONTROL, TREATED, replicate_bytes
from netmotif_spark.designs.interface import (
    Comparing,
    DesignTrait,
    FriendsArms,
    Randomization,
    SplitsClusters,
)
from netmotif_spark.kernels.bits import Stream, states, uniform
from netmotif_spark.kernels.replicates import bernoulli_replicates


@dataclass(frozen=True)
class TwoStage(Randomization, SplitsClusters):
    """A randomized saturation design (Hudgens and Halloran, 2008).

    `Members` has each one's `saturation`, and their own key as `coin`.
    """

    TRAIT = DesignTrait.TWO_STAGE

    saturations: tuple[float, ...] = ()  # Ascending
    probabilities: tuple[float, ...] = ()

    @classmethod
    def of(cls, probabilities: dict[float, float], enrolled: float | None = None) -> "TwoStage":
        """From each saturation's probability."""
        saturations = sorted(probabilities)
        weights = np.array([probabilities[saturation] for saturation in saturations])
        weights = weights / weights.sum()
        p = float(weights @ saturations)
        return cls((1 - p, p), True, True, enrolled, tuple(saturations), tuple(weights.tolist()))

    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        return np.tile(np.array(self.shares), (len(members.arm), 1))

    def friends_arms(self, given: int | None) -> FriendsArms:
        """By Bayes' rule, a user's arm tilts their cluster's saturation towards it."""
        saturations = np.array(self.saturations)
        likelihood = {None: 1.0, CONTROL: 1 - saturations, TREATED: saturations}[given]
        weights = likelihood * np.array(self.probabilities)
        share = np.average(saturations, weights=weights)
        return FriendsArms(float(share), float(np.average((saturations - share) ** 2, weights=weights)))

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        """A cluster takes the first saturation whose coin it wins, each at its chance among those left."""
        assert members.coin is not None
        shape = len(members.arm), 2, replicate_bytes(comparing.replicate_count)

        def coins(keys: np.ndarray, stream: Stream, level: int, chance: float) -> np.ndarray:
            state = states(states(keys, seed, stream).view(np.int64), level, stream)
            tossed = np.zeros(shape, np.uint8)
            chances = np.full(len(keys), chance)
            bernoulli_replicates(wanted, state, chances, 1 - chances, tossed.view(np.uint64))
            return tossed[:, TREATED]

        treated = np.zeros(shape[::2], np.uint8)
        undrawn = ~treated
        for level, saturation in enumerate(self.saturations):
            chance = self.probabilities[level] / sum(self.probabilities[level:])
            at_level = undrawn & coins(members.rand_unit, Stream.SATURATION, level, chance)
            treated |= at_level & coins(members.coin, Stream.REPLICATES, level, saturation)
            undrawn &= ~at_level
        return np.stack([~treated, treated], axis=1)

    def drawn(self, members: Members, seed: int) -> Members:
        """The members under one fresh draw of both stages."""
        assert members.coin is not None
        luck = uniform(members.rand_unit, seed, Stream.SATURATION)
        saturation = np.array(self.saturations)[np.searchsorted(np.cumsum(self.probabilities[:-1]), luck)]
        arm = (uniform(members.coin, seed, Stream.DRAW) < saturation).astype(int)
        return replace(members, arm=arm, saturation=saturation)

    def bytes_per_member(self, arms: int, replicates: int) -> int:
        return 16
