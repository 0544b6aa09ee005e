"""An independent coin for each randomization unit."""

from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.friends import centred_weights
from netmotif_spark.blocks.layout import replicate_bytes
from netmotif_spark.designs.interface import (
    Comparing,
    DesignTrait,
    FreeUnits,
    FriendsWeights,
    KnowsFriendsWeights,
    KnowsJointPropensities,
    Randomization,
)
from netmotif_spark.kernels.bits import Stream, states, uniform
from netmotif_spark.kernels.replicates import bernoulli_replicates


@dataclass(frozen=True)
class Bernoulli(Randomization, KnowsJointPropensities, KnowsFriendsWeights):
    """Without `shares`, each unit's propensity of treatment is `Members.propensity`."""

    TRAIT = DesignTrait.BERNOULLI
    ARMS_ARE_INDEPENDENT = True

    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        if self.shares is None:
            assert members.propensity is not None
            return np.column_stack([1 - members.propensity, members.propensity])
        return np.tile([self.shares[0], self.shares[comparing.arm]], (len(members.arm), 1))

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        replicates = np.zeros((len(members.arm), 2, replicate_bytes(comparing.replicate_count)), np.uint8)
        control, treated = self.propensities(members, comparing).T.copy()
        state = states(members.rand_unit, seed, Stream.REPLICATES)
        bernoulli_replicates(wanted, state, treated, control, replicates.view(np.uint64))
        return replicates

    def drawn(self, members: Members, seed: int) -> Members:
        """The members under one fresh draw, at the design's `shares`."""
        assert self.shares is not None
        luck = uniform(members.rand_unit, seed, Stream.DRAW)
        return replace(members, arm=np.searchsorted(np.cumsum(self.shares[:-1]), luck))

    def joint_propensities(self, first: Members, second: Members, comparing: Comparing) -> np.ndarray:
        return self.propensities(first, comparing) * self.propensities(second, comparing)

    def friends_weights(self, free: FreeUnits, comparing: Comparing) -> FriendsWeights:
        return independent_weights(free)


def independent_weights(free: FreeUnits) -> FriendsWeights:
    """The plain sum of the friends' centred weights, which is right when arms are independent."""
    egos = len(free.own)
    return FriendsWeights(
        free.touches @ centred_weights(free.side, free.propensities), np.ones(egos), np.zeros(egos, bool)
    )
