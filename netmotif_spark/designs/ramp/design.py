"""Coins whose propensities change from phase to phase."""

from dataclasses import dataclass, field, replace

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.interface import Comparing, DesignTrait
from netmotif_spark.designs.ramp.phases import Ramp


@dataclass(frozen=True)
class RampedBernoulli(Bernoulli):
    """Where users move, `Members.arm`, the propensities and the redraws are those of the named phase."""

    ramp: Ramp = field(kw_only=True)

    @classmethod
    def of(cls, ramp: Ramp, clustered: bool = False, enrolled: float | None = None) -> "RampedBernoulli":
        """Makes the design, with the shares that the ramp implies."""
        are_alike = ramp.moves or len(set(ramp.shares)) == 1
        shares = ramp.shares[ramp.named] if are_alike else None
        return cls(shares, clustered, are_alike, enrolled, ramp=ramp)

    def propensities(self, members: Members, comparing: Comparing) -> np.ndarray:
        if self.ramp.moves:
            return super().propensities(members, comparing)
        return self._shares_by_phase(comparing.arm)[members.entry]

    def could_have_either(self, members: Members, arm: int) -> np.ndarray | bool:
        return self._is_open(arm)[self.ramp.named if self.ramp.moves else members.entry]

    def has_closed_arm(self, arm: int) -> bool:
        is_open = self._is_open(arm)
        return not (is_open[self.ramp.named] if self.ramp.moves else is_open.all())

    def arms_by_phase(self, members: Members) -> np.ndarray:
        """Gives the `[member, phase]` arms, with -1 before a randomization unit was drawn."""
        if self.ramp.moves:
            assert members.phase_arms is not None
            return members.phase_arms
        assert members.entry is not None
        return np.where(members.entry[:, None] <= self.ramp.phases, members.arm[:, None], -1)

    def propensities_by_phase(self, members: Members, arm: int) -> np.ndarray:
        """`[member, phase, side]`, with a length of 1 on the axis along which they do not change."""
        shares = self._shares_by_phase(arm)
        return shares[None] if self.ramp.moves else shares[members.entry][:, None]

    def in_phase(self, phase: int) -> "RampedBernoulli":
        """The design of that phase alone. Use it with `members_in_phase`."""
        return replace(self, shares=self.ramp.shares[phase]) if self.ramp.moves else self

    def members_in_phase(self, members: Members, phase: int) -> Members:
        """Returns the members with the arms that they had in a phase, if users move."""
        return replace(members, arm=self.arms_by_phase(members)[:, phase]) if self.ramp.moves else members

    def bytes_per_member(self, arms: int, replicates: int) -> int:
        return super().bytes_per_member(arms, replicates) + 9 + len(self.ramp.phases)

    @property
    def traits(self) -> set[DesignTrait]:
        has = {
            DesignTrait.RAMP_OF_NEWCOMERS: not (self.ramp.moves or self.ramp.grows),
            DesignTrait.GROWING_ENROLMENT: self.ramp.grows,
            DesignTrait.MOVING_USERS: self.ramp.moves,
        }
        return super().traits | {trait for trait, applies in has.items() if applies}

    def _is_open(self, arm: int) -> np.ndarray:
        """`[phase]`: whether both the control and that variant can be drawn."""
        return self._shares_by_phase(arm).min(axis=1) > 0

    def _shares_by_phase(self, arm: int) -> np.ndarray:
        """`[phase, side]`"""
        return np.array(self.ramp.shares)[:, [0, arm]]
