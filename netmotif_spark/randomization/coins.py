"""An independent coin for each randomization unit."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.friends import excess_of
from netmotif_spark.blocks.layout import lane_bytes
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.lanes import coin_lanes
from netmotif_spark.randomization.interface import (
    Comparing,
    FreeUnits,
    FriendsExcess,
    KnowsFriendsExcess,
    KnowsJointChances,
    Randomization,
)


@dataclass(frozen=True)
class Coins(Randomization, KnowsJointChances, KnowsFriendsExcess):
    """Without `shares`, each unit's chance of treatment is `Members.chance`."""

    NAME = "coins"
    ARMS_ARE_INDEPENDENT = True

    def chances(self, members: Members, comparing: Comparing) -> np.ndarray:
        if self.shares is None:
            assert members.chance is not None
            return np.column_stack([1 - members.chance, members.chance])
        return np.tile([self.shares[0], self.shares[comparing.arm]], (len(members.arm), 1))

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        lanes = np.zeros((len(members.arm), 2, lane_bytes(comparing.lanes)), np.uint8)
        control, treated = self.chances(members, comparing).T.copy()
        state = states(members.rand_unit, seed, Stream.LANES)
        coin_lanes(wanted, state, treated, control, lanes.view(np.uint64))
        return lanes

    def joint_chances(self, first: Members, second: Members, comparing: Comparing) -> np.ndarray:
        return self.chances(first, comparing) * self.chances(second, comparing)

    def friends_excess(self, free: FreeUnits, comparing: Comparing) -> FriendsExcess:
        return independent_excess(free)


def independent_excess(free: FreeUnits) -> FriendsExcess:
    """The plain sum of the friends' excesses, which is right when arms are independent."""
    egos = len(free.own)
    return FriendsExcess(
        free.touches @ excess_of(free.side, free.chances), np.ones(egos), np.zeros(egos, bool)
    )
