"""The part of a spec that says how the users were randomized."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from netmotif_spark.spec.data import Assignments
from netmotif_spark.spec.fields import Day, Name, Section, Share, as_list

MAX_PHASES = 20
CHANCES = {"p", "shares", "p_column"}
KEYS_OF_KIND = {
    "bernoulli": CHANCES | {"phases"},
    "cluster": CHANCES | {"phases", "cluster"},
    "complete": {"p", "shares", "cluster", "strata"},
    "replicates": {"assignments", "cluster"},
}


class Split(Section):
    """How the users are shared out."""

    p: Share | None = None
    shares: dict[Name, Share] | None = None
    enrolled: float | None = Field(default=None, gt=0, le=1)

    @model_validator(mode="after")
    def _shares_are_whole(self) -> Self:
        if self.shares and abs(sum(self.shares.values()) - 1) > 1e-3:
            raise ValueError(f"has shares that sum to {sum(self.shares.values()):g}. Make them sum to 1")
        return self

    def arm_shares(self, arms: tuple[str, ...]) -> tuple[float, ...] | None:
        if self.shares:
            return tuple(self.shares[arm] / sum(self.shares.values()) for arm in arms)
        return None if self.p is None else (1 - self.p, self.p)


class Phase(Split):
    start: Day

    @model_validator(mode="after")
    def _one_chance(self) -> Self:
        if self.p and self.shares:
            raise ValueError("has both `p` and `shares`. Keep one")
        return self


class Design(Split):
    kind: Literal["bernoulli", "cluster", "complete", "replicates"]
    p_column: Name | None = None
    cluster: Name | None = None
    strata: Name | None = None
    assignments: Assignments | None = None
    phases: Annotated[tuple[Phase, ...], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1, max_length=MAX_PHASES
    )

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        allowed = KEYS_OF_KIND[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", "enrolled"}
        if given - allowed:
            raise ValueError(f"of kind {self.kind} takes {sorted(allowed)}. Remove {sorted(given - allowed)}")
        in_first_phase = self.phases and (self.phases[0].p or self.phases[0].shares)
        if len(given & CHANCES) > 1 or (self.flips_coins and not given & CHANCES and not in_first_phase):
            raise ValueError(
                "needs one of `p` (the chance of treatment, such as 0.5), `shares` or `p_column`"
            )
        if self.kind == "cluster" and not self.cluster:
            raise ValueError("of kind cluster needs `cluster`: the column with each unit's cluster")
        if self.kind == "replicates" and not self.assignments:
            raise ValueError("of kind replicates needs `assignments`: the table of replicate assignments")
        if self.phases and self.p_column:
            raise ValueError("has both `phases` and `p_column`. Keep one")
        if any(earlier.start >= later.start for earlier, later in pairwise(self.phases or ())):
            raise ValueError("has `phases` out of order. Give each a later `start` than the one before")
        return self

    @property
    def flips_coins(self) -> bool:
        return self.kind in ("bernoulli", "cluster")

    def phases_between(self, start: date, last_day: date) -> list[Phase]:
        """Those that have begun, in full. Each keeps what it does not set from the one before."""
        before = Phase(start=start, p=self.p, shares=self.shares, enrolled=self.enrolled)
        begun = {start: before}
        for phase in self.phases or ():
            chances = phase if phase.p or phase.shares else before
            enrolled = phase.enrolled or before.enrolled
            before = Phase(start=phase.start, p=chances.p, shares=chances.shares, enrolled=enrolled)
            if phase.start <= last_day:
                begun[phase.start] = before
        return list(begun.values())
