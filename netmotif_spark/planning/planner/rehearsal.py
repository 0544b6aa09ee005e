"""Draws the arms again on the team's own values, plants an effect, and runs the product's own analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.estimators.debiased.weights import Surroundings
from netmotif_spark.estimators.estimation import estimate_effects
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.results.findings import Findings
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

# Nothing; a gain for a treated user alone; and the same gain, which treated friends take away again
Plant = Literal["nothing", "winner", "trap"]
# The paper's estimators decide no verdict at these effects, so they get the least work that they take.
QUICKEST = {
    "motifs": ("q-frac",),
    "k_fractions": (0.3,),
    "replicates": 15,
    "distance": "identical",
    "variance": "linear",
    "adjusted": "off",
    "tree": False,
}


def quick_method(like: Method, metrics: Sequence[Metric]) -> Method:
    """Gives a method that is quick to run, with all of the spec that bears on a verdict."""
    kept = {name: getattr(like, name) for name in ("covariates", "confidence", "launch", "seed", "sampling")}
    # Names with brackets, and so many metrics, are no spec's, so they pass its checks by.
    return Method.model_validate(QUICKEST | kept | {"metrics": ["-"]}).model_copy(
        update={"metrics": tuple(metrics)}
    )


class Planted(NamedTuple):
    """A goal or a guardrail, and how to read its values."""

    metric: Metric
    outcome: Outcome
    pre: tuple[str, ...]
    lift: float  # With the sign that makes it a gain, or zero for a guardrail
    cancelling: float = 1.0  # What friends take, per unit of the gain. Users with no friends keep theirs.

    def name(self, plant: Plant) -> str:
        """That of its copy with this planted."""
        return f"{self.metric.name} ({plant if self.lift else 'nothing'})"

    def as_metric(self, plant: Plant) -> Metric:
        """Its copy, with the statement that the plan rests on."""
        metric = self.metric
        keys = metric.model_dump(include={"quantile", "better", "guardrail"})
        denominator = f"{metric.name} (denominator)" if metric.denominator else None
        return Metric.model_construct(
            name=self.name(plant), denominator=denominator, pre=self.pre, spillover="not_harmful", **keys
        )


@dataclass(frozen=True)
class GoalTotals(Record):
    totals: Added  # [metric, (of all users, of those with a friend)]


@dataclass(frozen=True)
class Rehearsal:
    """It travels to the executors."""

    contrast: Contrast  # Of the values as they were read, under the design that is tried
    metrics: list[Planted]

    def with_traps_that_cancel(self, blocks: Blocks[Egos]) -> "Rehearsal":
        """Sets what friends take, so that a trap's launch does nothing."""
        totals = blocks.reduce(self._totals).totals
        cancelling = ratio(totals[:, 0], totals[:, 1], 1.0)
        metrics = [it._replace(cancelling=own) for it, own in zip(self.metrics, cancelling, strict=True)]
        return replace(self, metrics=metrics)

    def _totals(self, block: Egos) -> GoalTotals:
        has_friends = block.topology.degree + block.outside > 0
        counted = np.column_stack([np.ones(len(has_friends)), has_friends])
        return GoalTotals(np.array([np.nan_to_num(y) @ counted for y, _ in self._values(block)]))

    def _values(self, block: Egos) -> list[np.ndarray]:
        """Per metric, `[(y, d), ego]`: capped and filled, with NaN where it is empty."""
        units = self.contrast.units(block)
        found = []
        for planted in self.metrics:
            plain = replace(planted.outcome, slopes=None, quantiles=None)
            both, known = plain.read(units)
            found.append(np.where(known, both.T, np.nan))
        return found

    @cached_property
    def design(self) -> Bernoulli | TwoStage:
        assert isinstance(self.contrast.design, Bernoulli | TwoStage)
        return self.contrast.design

    def draw(self, blocks: Blocks[Egos], plants: Sequence[Plant], number: int) -> Findings:
        """The estimates and the evidence of one experiment, with a copy of each goal for each plant."""
        copies = {metric.name(plant): metric.as_metric(plant) for metric in self.metrics for plant in plants}
        added = [*copies, *dict.fromkeys(it.denominator for it in copies.values() if it.denominator)]
        layout = self.contrast.layout.with_numbers(added)
        seed = (self.contrast.method.seed + 1 + number) % 2**62
        method = quick_method(self.contrast.method, list(copies.values())).model_copy(update={"seed": seed})
        own = blocks.within(f"draw-{number}-{'-'.join(plants)}")
        drawn = own.checkpoint("drawn", partial(self._redrawn, plants, added, seed))
        return estimate_effects(drawn, method, layout, self.design)

    def _redrawn(self, plants: Sequence[Plant], added: list[str], seed: int, block: Egos) -> Egos:
        members = self.design.drawn(block.members, seed)
        arm = members.arm
        around = Surroundings(self.contrast, block)
        friends = block.topology.degree + block.outside
        friends_treated = ratio(around.per_ego(arm[around.friend] > 0), friends, 0.0)
        treated = arm[block.topology.own] > 0
        columns: dict[str, np.ndarray] = {}
        for planted, (y, d) in zip(self.metrics, self._values(block), strict=True):
            gains = {"nothing": 0, "winner": treated, "trap": treated - planted.cancelling * friends_treated}
            columns |= {planted.name(plant): y * (1 + planted.lift * gains[plant]) for plant in plants}
            columns[f"{planted.metric.name} (denominator)"] = d
        values = np.column_stack([block.values, *(columns[name] for name in added)])
        return replace(block, members=members, values=values)
