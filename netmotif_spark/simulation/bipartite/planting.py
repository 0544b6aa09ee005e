"""What to simulate for an audience, and one experiment of that kind with its true effect."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.simulation.bipartite.worlds import TwoSidedLog
from netmotif_spark.spec.fields import Section, Share
from netmotif_spark.spec.metrics import Assumption

METRIC = "amount"
NOT_ENROLLED = -1


class AudienceScenario(Section):
    effect: float = Field(default=0.2, gt=-1, le=10)  # The lift in what a treated unit draws
    taken: float = Field(default=0.0, ge=0, le=1)  # The share of that which its members take from other units
    spread: float = Field(default=0.0, ge=0, le=1)  # Units' effects are even over this share to either side.
    on_new_ties: float = Field(default=1.0, ge=0, le=5)  # The effect off the graph, over that along it
    design: Literal["bernoulli", "cluster", "complete", "complete-cluster"] = "bernoulli"
    p: Share = 0.5
    clusters: int = Field(default=512, ge=4)
    variants: int = Field(default=1, ge=1, le=5)  # The first has the effect, and the others none.
    enrolled: float = Field(default=1.0, gt=0, le=1)
    statements: tuple[Assumption, ...] = ()

    @property
    def clustered(self) -> bool:
        return "cluster" in self.design

    @property
    def shares(self) -> tuple[float, ...]:
        return (1 - self.p, *[self.p / self.variants] * self.variants)

    @property
    def arms(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.variants + 1)))


@dataclass(frozen=True)
class PlantedWorld:
    log: TwoSidedLog
    scenario: AudienceScenario
    rand_unit: np.ndarray  # [unit]: its cluster, or itself
    seed: int

    @cached_property
    def is_enrolled(self) -> np.ndarray:
        """`[rand_unit]`"""
        return np.random.default_rng([self.seed, 3]).random(self.rand_unit.max() + 1) < self.scenario.enrolled

    @cached_property
    def gains(self) -> np.ndarray:
        """`[event]`: the share that it grows by if its unit is treated."""
        log = self.log
        scenario = self.scenario
        random = np.random.default_rng([self.seed, 4])
        by_unit = scenario.effect * (1 + scenario.spread * random.uniform(-1, 1, log.units))
        ties, _ = log.graph
        is_along = np.isin(log.window.member * log.units + log.window.unit, ties @ [log.units, 1])
        return by_unit[log.window.unit] * np.where(is_along, 1.0, scenario.on_new_ties)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """`[unit]`: its arm, or NOT_ENROLLED."""
        count = int(self.is_enrolled.sum())
        is_fixed = self.scenario.design.startswith("complete")
        draws = (random.permutation(count) + 0.5) / count if is_fixed else random.random(count)
        arm = np.full(len(self.is_enrolled), NOT_ENROLLED)
        arm[self.is_enrolled] = np.searchsorted(np.cumsum(self.scenario.shares)[:-1], draws)
        return arm[self.rand_unit]

    def amounts(self, arm: np.ndarray) -> np.ndarray:
        """`[event]`. Each member gives back the share `taken` of their gain, from all events alike."""
        member, unit, amount = self.log.window
        grown = amount * (1 + self.gains * (arm[unit] == 1))
        before, after = (np.bincount(member, it, self.log.members) for it in (amount, grown))
        return grown * ratio(after - self.scenario.taken * (after - before), after, 1.0)[member]

    def truth(self, arm: int) -> dict[str, float]:
        """By estimand, for a launch of a variant to every unit."""
        mu0, mu1 = (
            float(self.amounts(np.full(self.log.units, it)).sum()) / self.log.members for it in (0, arm)
        )
        tau = mu1 - mu0 if abs(mu1 - mu0) > 1e-12 * abs(mu0) else 0.0
        return {"mu0": mu0, "mu1": mu0 + tau, "tau": tau, "lift": tau / mu0}
