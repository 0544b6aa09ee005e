"""What a design must know: each unit's propensities, and how to draw the arms again.

That is enough for the comparison of whole arms and for the paper's estimators. A design that also knows how
two units' arms covary says so by subclassing `KnowsJointPropensities` and `KnowsFriendsWeights`, or
`SplitsClusters` if a cluster's users may be in different arms. The
estimators that need those are withheld for any other, so none takes an unknown design for coins.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.egos import Members
from netmotif_spark.designs.ramp.phases import Ramp


class DesignTrait(Enum):
    """A feature of a design, by which an estimator declares what it supports."""

    BERNOULLI = auto()
    COMPLETE_RANDOMIZATION = auto()
    TWO_STAGE = auto()
    REPLICATES = auto()  # It is known only by drawing it again.
    UNEQUAL_PROPENSITIES = auto()
    CLUSTERS = auto()
    SEVERAL_VARIANTS = auto()
    RAMP_OF_NEWCOMERS = auto()
    GROWING_ENROLMENT = auto()
    MOVING_USERS = auto()
    CLOSED_ARM = auto()
    UNKNOWN_JOINT_PROPENSITIES = auto()
    UNKNOWN_DEPENDENCE_OF_FRIENDS = auto()


class Comparing(NamedTuple):
    """One variant against the control, over some assignments. Replicate 0 is the real one."""

    arm: int
    replicate_count: int  # The observed assignment is one of them.


@dataclass(frozen=True)
class Randomization(ABC):
    """An experiment's design. Its methods read the columns of `Members` that are its own."""

    # A new design's trait goes under `UNTRIED` in estimators/core/support.py, until the grid holds it.
    TRAIT: ClassVar[DesignTrait] = DesignTrait.REPLICATES

    shares: tuple[float, ...] | None = None  # [arm], if every unit has the same propensities
    clustered: bool = False
    equal_propensities: bool = True
    enrolled: float | None = None  # The share of all users, or clusters, that was drawn into the experiment
    ramp: Ramp | None = field(default=None, init=False)

    @abstractmethod
    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        """`[member, side]`: its propensity of the control, and of the variant."""

    @abstractmethod
    def redraw(self, members: Members, comparing: Comparing, seed: int, wanted: np.ndarray) -> np.ndarray:
        """`[member, side, byte]`: a bit for each replicate in which it is on that side.

        The bits may depend only on the seed and the member's own columns, since each block draws alone.
        Only the `wanted` members are read, and replicate 0 is overwritten.
        """

    def could_have_either(self, members: Members, arm: int) -> np.ndarray | bool:
        """`[member]`: whether it could have had the control and that variant. The others are not compared."""
        return True

    def has_closed_arm(self, arm: int) -> bool:
        """Whether some could not."""
        return False

    def bytes_per_member(self, arms: int, replicates: int) -> int:
        """What its own columns of `Members` take."""
        return 8

    @property
    def traits(self) -> set[DesignTrait]:
        """What an estimator must support, to be used under it."""
        has = {
            self.TRAIT: True,
            DesignTrait.UNEQUAL_PROPENSITIES: not self.equal_propensities,
            DesignTrait.CLUSTERS: self.clustered,
            DesignTrait.UNKNOWN_JOINT_PROPENSITIES: not isinstance(self, KnowsJointPropensities),
            DesignTrait.UNKNOWN_DEPENDENCE_OF_FRIENDS: not isinstance(
                self, KnowsFriendsWeights | SplitsClusters
            ),
        }
        return {trait for trait, applies in has.items() if applies}

    @property
    def has_whole_clusters(self) -> bool:
        """Whether it has clusters, each of which is in one arm."""
        return self.clustered and not isinstance(self, SplitsClusters)

    @property
    def outside_per_friend(self) -> float | None:
        """How many friends outside a launch would reach for each one inside, if the design says."""
        return None if self.enrolled is None else (1 - self.enrolled) / self.enrolled


class KnowsJointPropensities(ABC):
    """A design that gives the covariance of any two units' arms, which `pairs` needs."""

    ARMS_ARE_INDEPENDENT: ClassVar[bool] = False

    @abstractmethod
    def joint_propensities(self, first: Members, second: Members, comparing: Comparing) -> np.ndarray:
        """`[pair, side]`: the probability that both of two randomization units are on that side."""


class FreeUnits(NamedTuple):
    """The randomization units of some egos' friends, other than each ego's own."""

    members: Members
    own: np.ndarray  # [ego]: its place among the members
    touches: sparse.csr_array  # [ego, member]: 1 at one member of each of those units
    side: np.ndarray  # [member]
    propensities: np.ndarray  # [member, side]


class FriendsWeights(NamedTuple):
    """The weight that takes an ego from its friends' arms as drawn to a launch."""

    centred_weight: np.ndarray  # [ego, side]: `Draw.centred_weight`
    inflation: np.ndarray  # [ego]: `Draw.inflation`
    is_forced: np.ndarray  # [ego]: whether its own arm leaves one of its friends no choice


class KnowsFriendsWeights(ABC):
    """A design that allows for the covariance of an ego's arm with its friends', which `debiased` needs."""

    @abstractmethod
    def friends_weights(self, free: FreeUnits, comparing: Comparing) -> FriendsWeights:
        """Given the ego's arm, its mean is zero, and it covaries with each friend's as under Bernoulli
        randomization.
        """

    def dependence(self, free: FreeUnits, comparing: Comparing) -> tuple[np.ndarray, np.ndarray]:
        """`Support.together` and `Support.apart`, if the independence of friends' arms must be tested."""
        return np.zeros(0), np.zeros(0)


class FriendsArms(NamedTuple):
    """How the users of one cluster are treated."""

    share: float  # Each one's chance of treatment
    covariance: float  # Of any two's treatments


class SplitsClusters(ABC):
    """A design of two arms in which clusters are independent, and a cluster's users are exchangeable."""

    @abstractmethod
    def friends_arms(self, given: int | None) -> FriendsArms:
        """In a cluster that has another user on the side `given`, or with None in any cluster."""
