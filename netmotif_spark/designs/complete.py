"""Complete randomization: each stratum has a fixed number of randomization units in each arm."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_of
from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.friends import centred_weights
from netmotif_spark.blocks.layout import SIDES, replicate_bytes
from netmotif_spark.designs.interface import (
    Comparing,
    DesignTrait,
    FreeUnits,
    FriendsWeights,
    KnowsFriendsWeights,
    KnowsJointPropensities,
    Randomization,
)
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.replicates import complete_replicates


@dataclass(frozen=True)
class CompleteRandomization(Randomization, KnowsJointPropensities, KnowsFriendsWeights):
    """It reads `stratum`, `rank` and `arm_counts`."""

    TRAIT = DesignTrait.COMPLETE_RANDOMIZATION

    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        places, size = _places(members, comparing)
        return places / size[:, None]

    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        assert members.stratum is not None and members.rank is not None
        replicates = np.zeros((len(members.arm), 2, replicate_bytes(comparing.replicate_count)), np.uint8)
        state = states(members.stratum, seed, Stream.REPLICATES)
        sizes = np.column_stack(_places(members, comparing))
        by_stratum = wanted[np.argsort(state[wanted])]
        complete_replicates(by_stratum, state, members.rank.astype(np.int64), sizes, replicates)
        return replicates

    def joint_propensities(self, first: Members, second: Members, comparing: Comparing) -> np.ndarray:
        """Two units of one stratum compete for its places."""
        assert first.stratum is not None
        places, size = _places(first, comparing)
        without_replacement = ratio(places * (places - 1.0), (size * (size - 1.0))[:, None], 0.0)
        independent = self.propensities(first, comparing) * self.propensities(second, comparing)
        share_a_stratum = first.stratum == second.stratum
        return np.where(share_a_stratum[:, None], without_replacement, independent)

    def friends_weights(self, free: FreeUnits, comparing: Comparing) -> FriendsWeights:
        """Given the ego's arm, its stratum has one place fewer.

        Friends in one stratum also compete for its places, so their sum moves less than under Bernoulli
        randomization. Scaling it up keeps the weight exactly unbiased.
        """
        assert free.members.stratum is not None
        egos = len(free.own)
        # Each is by entry of `touches`.
        ego = row_of(free.touches.indptr)
        member = free.touches.indices
        strata, stratum = np.unique(free.members.stratum, return_inverse=True)
        in_egos_stratum = stratum[member] == stratum[free.own][ego]
        places, size = (it[member] for it in _places(free.members, comparing))
        others = size - in_egos_stratum
        taken_by_ego = in_egos_stratum[:, None] & (free.side[free.own][ego, None] == SIDES)
        propensities = ratio(places - taken_by_ego, others[:, None], 0.0)

        _, group, rivals = np.unique(
            ego * len(strata) + stratum[member], return_inverse=True, return_counts=True
        )
        scale = ratio(others - 1, others - rivals[group], 0.0)
        terms = centred_weights(free.side[member], propensities) * scale[:, None]
        is_forced = (scale == 0) | (places - in_egos_stratum[:, None] <= 0).any(axis=1)
        return FriendsWeights(
            centred_weight=np.column_stack([np.bincount(ego, column, egos) for column in terms.T]),
            inflation=ratio(np.bincount(ego, scale, egos), np.diff(free.touches.indptr), 1.0),
            is_forced=np.bincount(ego, is_forced, egos) > 0,
        )

    def bytes_per_member(self, arms: int, replicates: int) -> int:
        return 12 + 4 * arms


def _places(members: Members, comparing: Comparing) -> tuple[np.ndarray, np.ndarray]:
    """`[member, side]`, the places in its stratum, and `[member]`, that stratum's size."""
    assert members.arm_counts is not None
    counts = members.arm_counts.astype(np.int64)
    return counts[:, [0, comparing.arm]], counts.sum(axis=1)
