"""A design that is known only by the replicate assignments that the user's platform supplies."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import TREATED, lane_bytes
from netmotif_spark.randomization.coins import independent_excess
from netmotif_spark.randomization.interface import (
    Comparing,
    FreeUnits,
    FriendsExcess,
    KnowsFriendsExcess,
    Randomization,
)

CHECKED_LANES = 64


@dataclass(frozen=True)
class SuppliedReplicates(Randomization, KnowsFriendsExcess):
    """It reads `supplied`. The replicates must bear out that friends' arms are independent."""

    def chances(self, members: Members, comparing: Comparing) -> np.ndarray:
        observed = members.arm[:, None] == [0, comparing.arm]
        return (np.bitwise_count(_planes(members, comparing)).sum(axis=2) + observed) / comparing.lanes

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        return np.array(_planes(members, comparing), np.uint8, order="C")

    def friends_excess(self, free: FreeUnits, comparing: Comparing) -> FriendsExcess:
        return independent_excess(free)

    def dependence(self, free: FreeUnits, comparing: Comparing) -> tuple[np.ndarray, np.ndarray]:
        checked = _planes(free.members, comparing)[:, TREATED, : CHECKED_LANES // 8]
        treated = np.unpackbits(checked, axis=1, bitorder="little")[:, 1 : comparing.lanes]
        centred = treated - free.chances[:, [TREATED]]
        together = (centred[free.own] + free.touches @ centred) ** 2
        apart = centred[free.own] ** 2 + free.touches @ centred**2
        return together.sum(axis=0), apart.sum(axis=0)

    def bytes_per_member(self, arms: int, lanes: int) -> int:
        return 8 + arms * lane_bytes(lanes)


def _planes(members: Members, comparing: Comparing) -> np.ndarray:
    """`[member, side, byte]`, with lane 0 empty."""
    assert members.supplied is not None
    count, length = members.supplied.shape
    width = lane_bytes(comparing.lanes)
    return members.supplied.reshape(count, length // width, width)[:, [0, comparing.arm]]
