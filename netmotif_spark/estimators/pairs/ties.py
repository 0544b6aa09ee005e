"""One block of partners under one contrast: who is on which side, and the propensities that they were."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.egos import Members, UnitColumns
from netmotif_spark.blocks.friends import centred_treatment
from netmotif_spark.blocks.gathering import Grouping
from netmotif_spark.blocks.partners import PairColumn, Partners
from netmotif_spark.designs.interface import KnowsJointPropensities
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.exposure.contrast import Contrast


@dataclass(frozen=True)
class Drawn:
    """What the design did to some randomization units."""

    side: np.ndarray  # [row]
    propensities: np.ndarray  # [row, side]

    @classmethod
    def of(cls, contrast: Contrast, members: Members) -> "Drawn":
        """A row per member."""
        return cls(contrast.side_of(members.arm), contrast.propensities(members))

    def take(self, rows: np.ndarray) -> "Drawn":
        """Some of the rows."""
        return Drawn(self.side[rows], self.propensities.take(rows, axis=0))

    @cached_property
    def weights(self) -> np.ndarray:
        """`[row, side]`: 1 over its propensity on its own side, and 0 on the other. Each has a mean of 1."""
        return ratio(by_side(self.side).T, self.propensities, 0.0)

    @cached_property
    def odds(self) -> np.ndarray:
        """`[row, side]`: the variance of `weights`. Their covariance is -1."""
        return ratio(1 - self.propensities, self.propensities, 0.0)

    @cached_property
    def centred(self) -> tuple[np.ndarray, np.ndarray]:
        return centred_treatment(self.side, self.propensities)


class TieView:
    """A *link* is all the ties from one randomization unit to another. Without clusters it is one tie."""

    def __init__(self, contrast: Contrast, columns: tuple[PairColumn, ...], block: Partners) -> None:
        assert isinstance(contrast.design, KnowsJointPropensities)
        self.design = contrast.design
        self.contrast = contrast
        self.block = block
        self.place = {column: at for at, column in enumerate(columns)}
        members = block.users.members
        users = len(members.arm)

        self.user_drawn = Drawn.of(contrast, members)
        self.by_user = Grouping(block.user, users)  # Of ties
        self.is_free = block.partner.rand_unit != members.rand_unit[block.user]  # [tie]
        if contrast.design.clustered:
            self.rand_units = Grouping.by(members.rand_unit)  # Of users
        else:
            self.rand_units = Grouping.singly(users)
        self.drawn = self.user_drawn.take(self.rand_units.example)  # [rand_unit]

    @cached_property
    def presence(self) -> np.ndarray:
        """`[user]`: the share of the days for which its events count."""
        return np.ones(len(self.block.users.key))

    @cached_property
    def links(self) -> Grouping:
        """Of ties"""
        block = self.block
        if self.contrast.design.clustered:
            return Grouping.by(block.users.members.rand_unit[block.user], block.partner.rand_unit)
        return Grouping.singly(len(block.user))

    @cached_property
    def link_user(self) -> np.ndarray:
        """`[link]`: a user at its near end."""
        return self.block.user[self.links.example]

    @cached_property
    def by_rand_unit(self) -> Grouping:
        """Of links"""
        return Grouping(self.rand_units.group[self.link_user], len(self.drawn.side))

    @cached_property
    def near(self) -> Drawn:
        """`[link]`"""
        return self.user_drawn.take(self.link_user)

    @cached_property
    def far(self) -> Drawn:
        """`[link]`"""
        return Drawn.of(self.contrast, self.block.partner.take(self.links.example))

    def in_segment(self, target: Target, members: Members) -> np.ndarray:
        """`[member]`: whether it counts towards the target."""
        if target.segment is None:
            return np.ones(len(members.arm), bool)
        return members.levels[:, self.contrast.method.segments.index(target.segment)] == target.level

    def has(self, column: PairColumn) -> bool:
        """Whether the block holds this column. A metric with no pre-period has no `before`."""
        return column in self.place

    def paired(self, column: PairColumn) -> np.ndarray:
        """`[tie, role]`: the events between two users of the experiment."""
        return self.block.paired[self.place[column]]

    def unpaired(self, column: PairColumn) -> np.ndarray:
        """`[user, role]`: the events with only one."""
        return self.block.unpaired[self.place[column]]

    @cached_property
    def units(self) -> UnitColumns:
        """For reading covariates."""
        users = self.block.users
        assert users.values is not None
        nothing = np.zeros((len(users.key), 0))
        return UnitColumns(users.key, self.user_drawn.side, nothing, users.values, nothing)

    @cached_property
    def joint_propensities(self) -> np.ndarray:
        """`[link, side]`: that both ends are on it."""
        if self.design.ARMS_ARE_INDEPENDENT:
            return self.near.propensities * self.far.propensities
        near = self.block.users.members.take(self.link_user)
        far = self.block.partner.take(self.links.example)
        return self.design.joint_propensities(near, far, self.contrast.comparing)

    @cached_property
    def joint_weights(self) -> np.ndarray:
        """`[link, side]`, with a mean of 1. Ends that can never share a side count by their own arms."""
        if self.design.ARMS_ARE_INDEPENDENT:
            return self.near.weights * self.far.weights
        together = (by_side(self.near.side) * by_side(self.far.side)).T
        apart = (self.near.weights + self.far.weights) / 2
        return np.where(self.joint_propensities > 0, ratio(together, self.joint_propensities, 0.0), apart)
