"""A simulated ramp: who had which arm on each day, and each day's outcomes."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.metrics.coverage import ValueColumn
from netmotif_spark.simulation.world import World

START = date(2026, 3, 1)


@dataclass(frozen=True)
class RampDraw:
    world: World
    joined: np.ndarray  # [user]: its first day. It may lie after the ramp, for a user who is never enrolled.
    entry: np.ndarray  # [user]: the phase in which its randomization unit is drawn
    arms: np.ndarray  # [user, phase]: -1 before that
    shocks: np.ndarray  # [phase]

    @classmethod
    def of(cls, world: World, random: np.random.Generator) -> "RampDraw":
        """One assignment, with its arrivals and its shocks."""
        scenario = world.scenario
        phases = len(world.scenario.phases)
        _, group = np.unique(world.cluster, return_inverse=True)
        groups = group.max() + 1
        joined = np.zeros(groups, int)
        if scenario.form == "newcomers":
            joined = random.integers(phases * scenario.phase_days, size=groups)
        elif scenario.form == "enrolment":  # `World` has left out those who are never enrolled.
            joined = (
                np.searchsorted(scenario.phases, random.random(groups) * scenario.phases[-1])
                * scenario.phase_days
            )
        entry = joined // scenario.phase_days
        draws = random.random((groups, phases if scenario.form == "fresh" else 1))
        shares = np.array(shares_by_phase(world))
        propensities = shares[None] if scenario.form in ("sticky", "fresh") else shares[entry][:, None]
        # The control takes the top of the range, so that a sticky hash keeps the treated as the share grows.
        variant = (draws[..., None] >= np.cumsum(propensities[..., 1:], axis=-1)).sum(axis=-1) + 1
        arms = np.where(entry[:, None] <= np.arange(phases), variant % shares.shape[1], -1)[group]
        never = phases * scenario.phase_days
        return cls(
            world,
            np.where(world.enrolled, joined[group], never),
            entry[group],
            np.where(world.enrolled[:, None], arms, -1),
            scenario.shock * random.random(phases),
        )

    @property
    def days(self) -> int:
        return len(self.shocks) * self.world.scenario.phase_days

    def ramp(self, days: int) -> Ramp:
        """As it stands after so many days."""
        scenario = self.world.scenario
        firsts = tuple(range(0, days, scenario.phase_days))
        shares = tuple(shares_by_phase(self.world)[: len(firsts)])
        moves = scenario.form in ("sticky", "fresh")
        return Ramp(START, (*firsts, days), shares, moves, scenario.form == "enrolment").naming(0)

    def daily(self, metric: str, random: np.random.Generator) -> np.ndarray:
        """`[user, day]`. With no shock and no novelty, the days add up to the model's own outcome."""
        scenario = self.world.scenario
        response = self.world.responses[metric]
        untreated = self.world.everyone_in(0, metric)
        noise = untreated - untreated.mean() if response.noise is None else response.noise
        usual = untreated - noise * (1 - np.sqrt(scenario.persistence))
        spread = noise.std() * np.sqrt((1 - scenario.persistence) * self.days)
        outcomes = np.empty((len(usual), self.days))
        last = None
        effect = np.zeros(len(usual))
        for day in range(self.days):
            arm = np.maximum(self.arms[:, day // scenario.phase_days], 0) * (self.joined <= day)
            if last is None or not np.array_equal(arm, last):
                last = arm
                effect = self.world.outcome(arm, metric) - untreated
            outcomes[:, day] = self._shocked(usual + random.normal(0, spread, len(usual)), effect, day)
        return outcomes / self.days

    def launched(self, metric: str, arm: int) -> np.ndarray:
        """`[user]`: its total over all the days, with everyone in this arm throughout."""
        untreated = self.world.everyone_in(0, metric)
        effect = self.world.everyone_in(arm, metric) - untreated
        return np.mean([self._shocked(untreated, effect, day) for day in range(self.days)], axis=0)

    def _shocked(self, usual: np.ndarray, effect: np.ndarray, day: int) -> np.ndarray:
        scenario = self.world.scenario
        outcome = usual + effect * (1 + scenario.novelty * 0.5 ** (day / scenario.phase_days))
        shock = self.shocks[day // scenario.phase_days]
        return outcome * (1 + shock) if scenario.shock_kind == "multiplicative" else outcome + shock

    def columns(self, daily: dict[str, np.ndarray], ramp: Ramp) -> dict[str, np.ndarray]:
        """As the events' reader would make them."""
        days = np.arange(self.days)
        columns = {}
        is_exposed = days >= self.joined[:, None]
        for name, outcomes in daily.items():
            for phase in ramp.phases:
                own = slice(*map(int, ramp.bounds[phase : phase + 2]))
                since_exposure = (outcomes[:, own] * is_exposed[:, own]).sum(axis=1)
                columns[ValueColumn(name, phase, "its phase").name] = (
                    outcomes[:, own].sum(axis=1) if ramp.grows else since_exposure
                )
                if phase == ramp.named:
                    scaled = since_exposure * ramp.days.sum() / ramp.days[phase]
                    columns[ValueColumn(name, phase, "all days").name] = scaled
        return columns


def shares_by_phase(world: World) -> list[tuple[float, ...]]:
    """`[phase, arm]`, as the scenario's form implies."""
    scenario = world.scenario
    return [scenario.shares_at(scenario.p if scenario.form == "enrolment" else p) for p in scenario.phases]
