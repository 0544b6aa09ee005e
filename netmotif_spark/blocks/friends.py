"""Every friend of every ego, as the estimators that need no K see them. Sampling hides none of them."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.egos import UnitBlock
from netmotif_spark.blocks.records import Added, Record, Stacked


@dataclass(frozen=True)
class Draw(Record):
    """What the design did around each unit. A *free* randomization unit is a friend's that is not also the
    unit's own.

    A randomization unit's *centred weight* on a side is 1 over its propensity if it is on that side, less 1.
    Its *centred treatment* is its treatment less its propensity of it. Both have mean zero.
    """

    rand_unit: Stacked  # [unit]: its own
    side: Stacked  # [unit]
    propensities: Stacked  # [unit, side]: its own
    inside: Stacked  # [unit]: friends in the experiment
    outside: Stacked  # [unit]: the others, who are in control
    reachable: Stacked  # [unit]: how many of those a launch would reach
    friend_overlap: Stacked  # [unit]: 0 if its friends share no other friends, up to 1 if they share many
    centred_weight: Stacked  # [unit, side]: summed over its free randomization units
    inflation: Stacked  # [unit]: how much fixed counts scale those up; 1 under Bernoulli randomization
    # [unit, 3]: over sets of 1, 2 and 3 free randomization units, the product of centred treatment x share of
    # friends
    centred_products: Stacked
    saturation: Stacked | None = None  # [unit, (its cluster's, the variance of that)], if clusters are split

    @property
    def friends(self) -> np.ndarray:
        return self.inside + self.outside


@dataclass(frozen=True)
class Weighted(Record):
    """Shares of friends on a side, under several weightings of the friends. The first weighs them equally."""

    observed: np.ndarray  # [unit, weighting]: on the unit's own side
    expected: np.ndarray  # [unit, side, weighting]: were the unit on that side
    total: np.ndarray  # [unit, weighting]: were everyone on it
    free: np.ndarray  # [unit, weighting]: the part of `total` in free randomization units


@dataclass(frozen=True)
class FriendsDrawn(Record):
    """Where clusters are split, each friend has these, in place of their randomization unit."""

    centred_weight: Stacked  # [out_edge, side]
    centred: Stacked  # [out_edge]: the centred treatment


@dataclass(frozen=True)
class OutEdges(Record):
    start: np.ndarray  # [unit + 1]
    rand_unit: np.ndarray  # [out_edge]: the friend's
    closed: np.ndarray  # [out_edge]: the weight of two-step walks to this friend through a common one
    key: np.ndarray | None = None  # [out_edge]: the friend's, unless its randomization unit names it
    drawn: FriendsDrawn | None = None


@dataclass(frozen=True)
class Support(Record):
    """Whether the design varies friends' arms freely enough to tell their effects apart."""

    positivity_violations: Added  # []: units whose own arm, or a friend's, the design leaves no choice about
    # [replicate]: the squared sum of the centred treatments around a unit, in supplied replicates
    together: Added
    # [replicate]: the sum of their squares, which has the same mean if randomization units are independent
    apart: Added


@dataclass(frozen=True)
class Friends(Record):
    draw: Draw
    weighted: Weighted
    out_edges: OutEdges
    support: Support
    free: np.ndarray  # [unit]: friends in free randomization units
    free_rand_units: np.ndarray  # [unit]
    alike: np.ndarray  # [unit]: free randomization units on its own side
    treated: np.ndarray  # [unit]: friends who are
    in_other_variants: np.ndarray  # [unit]: friends who are on neither side
    weight_variance: np.ndarray  # [unit, side], over re-randomizations
    product_variances: np.ndarray  # [unit, 3]


@dataclass(frozen=True)
class WithFriends(UnitBlock):
    """A block as the design-based estimators read it. It has no motif, and no replicate."""

    friends: Friends


def centred_weights(side: np.ndarray, propensities: np.ndarray) -> np.ndarray:
    """`[rand_unit, side]`. Zero where the design gives no probability of that side."""
    on = side[:, None] == np.array([0, 1])
    return np.divide(
        on - propensities, propensities, out=np.zeros(propensities.shape), where=propensities > 0
    )


def centred_treatment(side: np.ndarray, propensities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each randomization unit's centred treatment and its variance.

    With several variants, a randomization unit in another one has no centred treatment.
    """
    control, treated = propensities.astype(float).T
    either = np.maximum(control + treated, 1e-12)
    return ((side == 1) * control - (side == 0) * treated) / either, control * treated / either
