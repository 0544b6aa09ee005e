"""Targets, which are a metric over everyone or over one segment, and their values in a block."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from netmotif_spark.blocks.egos import UnitBlock
from netmotif_spark.blocks.friends import WithFriends
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.exposure.baseline import BaselineColumns
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.outcomes import Covariates, Outcome
from netmotif_spark.metrics.coverage import Cover, Coverage
from netmotif_spark.metrics.surroundings import CLUSTER_SIZE


@dataclass(frozen=True)
class Target:
    number: int  # Its place in `Setting.targets`
    metric: int
    outcome: Outcome
    segment: str | None = None
    level: int = 0

    def includes(self, values: np.ndarray, layout: Layout) -> np.ndarray:
        """`[unit]`: whether it is in the segment, if there is one."""
        if self.segment is None:
            return np.ones(len(values), bool)
        return values[:, layout.category_column(self.segment)] == self.level

    @property
    def shift(self) -> float:
        """What its users' numerators gain, so that the pre-period does not pull a segment to the mean."""
        return self.outcome.shifts.get((self.segment, self.level), 0.0) if self.segment else 0.0


@dataclass(frozen=True)
class Setting:
    """All that is known about a contrast before any estimate."""

    contrast: Contrast
    outcomes: list[Outcome]
    baseline: BaselineColumns
    by_phase: list[list[Outcome]] = field(default_factory=list)  # Per metric, if a ramp splits it

    @cached_property
    def targets(self) -> list[Target]:
        """Each metric over everyone, in order, and then the segments."""
        method = self.contrast.method
        levels = self.contrast.layout.categories
        metrics = range(len(self.outcomes))
        groups: list[tuple[int, str | None, int]] = [(metric, None, 0) for metric in metrics]
        groups += [
            (metric, segment, level)
            for metric in metrics
            if not method.metrics[metric].quantile  # A segment has quantiles of its own.
            for segment in method.segments
            for level in range(len(levels[segment]))
        ]
        return [
            Target(number, metric, self.outcomes[metric], segment, level)
            for number, (metric, segment, level) in enumerate(groups)
        ]

    @property
    def whole_targets(self) -> list[Target]:
        return self.targets[: len(self.outcomes)]

    def targets_of(self, metric: int) -> list[Target]:
        """A metric over everyone, and then over each of its segments."""
        return [target for target in self.targets if target.metric == metric]

    def coverage(self, target: Target) -> Coverage:
        """Which days and arms its metric's values are from."""
        return self.contrast.coverage(self.contrast.method.metrics[target.metric])

    def cover(self, target: Target) -> Cover:
        """Says which kind of days and arms a target's values are from."""
        return self.coverage(target).cover

    def segment_value(self, target: Target) -> str | None:
        """The label of its segment, or None for everyone."""
        return self.contrast.layout.categories[target.segment][target.level] if target.segment else None

    @property
    def covariates(self) -> Covariates:
        return self.outcomes[0].covariates

    @property
    def effective_clusters(self) -> float:
        """Kish's: the number of equal clusters that would tell as much. Infinite if there are none."""
        layout = self.contrast.layout
        sizes = [self.covariates.mean[at] for at in layout.places([CLUSTER_SIZE])]
        return layout.units / sizes[0] if sizes else np.inf


@dataclass(frozen=True)
class TargetValues:
    """A target's values in one block."""

    both: np.ndarray  # [unit, (y, d)], for all who have its metric
    unweighted: np.ndarray  # The same for `naive`. It differs for a quantile, if propensities do.
    population: np.ndarray  # [unit]
    estimation: np.ndarray  # [unit]: the part of it that honest splitting leaves for estimates


AnySetting = TypeVar("AnySetting", bound=Setting, covariant=True)
AnyBlock = TypeVar("AnyBlock", bound=UnitBlock, covariant=True)


@dataclass(frozen=True)
class View(Generic[AnySetting, AnyBlock]):
    """One block during one pass. What several estimators read is worked out once."""

    setting: AnySetting
    block: AnyBlock

    @cached_property
    def readings(self) -> list[TargetValues]:
        """One per target."""
        contrast = self.setting.contrast
        units = self.block.units
        metrics = [outcome.read(units) for outcome in self.setting.outcomes]
        honest = units.fold >= contrast.first_estimation_fold
        readings = []
        for target in self.setting.targets:
            both, known = metrics[target.metric]
            known = known & target.includes(units.values, contrast.layout)
            if target.shift:
                both = both + np.outer(known, [target.shift, 0])
            unweighted = both
            if quantiles := target.outcome.unweighted_quantiles:
                unweighted, _ = replace(target.outcome, quantiles=quantiles).read(units)
            readings.append(TargetValues(both, unweighted, known, known & honest))
        return readings

    @cached_property
    def baseline(self) -> np.ndarray:
        """`[unit, column of the baseline]`"""
        return self.setting.baseline.read(self.block.units)

    @cached_property
    def covariates(self) -> np.ndarray:
        """`[unit, covariate]`"""
        return self.setting.covariates.users(self.block.units)


FriendsView = View[Setting, WithFriends]
