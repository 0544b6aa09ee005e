"""A design that is known only by the replicate assignments that the user's platform supplies."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import TREATED, replicate_bytes
from netmotif_spark.designs.bernoulli import independent_weights
from netmotif_spark.designs.interface import (
    Comparing,
    FreeUnits,
    FriendsWeights,
    KnowsFriendsWeights,
    Randomization,
)

CHECKED_REPLICATES = 64


@dataclass(frozen=True)
class SuppliedReplicates(Randomization, KnowsFriendsWeights):
    """It reads `supplied`. The replicates must bear out that friends' arms are independent."""

    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        observed = members.arm[:, None] == [0, comparing.arm]
        return (
            np.bitwise_count(_planes(members, comparing)).sum(axis=2) + observed
        ) / comparing.replicate_count

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        return np.array(_planes(members, comparing), np.uint8, order="C")

    def friends_weights(self, free: FreeUnits, comparing: Comparing) -> FriendsWeights:
        return independent_weights(free)

    def dependence(self, free: FreeUnits, comparing: Comparing) -> tuple[np.ndarray, np.ndarray]:
        checked = _planes(free.members, comparing)[:, TREATED, : CHECKED_REPLICATES // 8]
        treated = np.unpackbits(checked, axis=1, bitorder="little")[:, 1 : comparing.replicate_count]
        centred = treated - free.propensities[:, [TREATED]]
        together = (centred[free.own] + free.touches @ centred) ** 2
        apart = centred[free.own] ** 2 + free.touches @ centred**2
        return together.sum(axis=0), apart.sum(axis=0)

    def bytes_per_member(self, arms: int, replicates: int) -> int:
        return 8 + arms * replicate_bytes(replicates)


def _planes(members: Members, comparing: Comparing) -> np.ndarray:
    """`[member, side, byte]`, with replicate 0 empty."""
    assert members.supplied is not None
    count, length = members.supplied.shape
    width = replicate_bytes(comparing.replicate_count)
    return members.supplied.reshape(count, length // width, width)[:, [0, comparing.arm]]
