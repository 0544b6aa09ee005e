"""Targets, which are a metric over everyone or over one segment, and their values in a block."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.mapping import ExposureMapping
from netmotif_spark.exposure.outcomes import Covariates, Outcome


@dataclass(frozen=True)
class Target:
    number: int  # Its place in `Setting.targets`
    metric: int
    outcome: Outcome
    segment: str | None = None
    level: int = 0


@dataclass(frozen=True)
class Setting:
    """All that is known about a contrast before any estimate."""

    contrast: Contrast
    mapping: ExposureMapping
    outcomes: list[Outcome]

    @cached_property
    def targets(self) -> list[Target]:
        """Each metric over everyone, in order, and then the segments."""
        method, levels = self.contrast.method, self.contrast.layout.categories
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

    @property
    def covariates(self) -> Covariates:
        return self.outcomes[0].covariates

    @property
    def ks(self) -> range:
        """A `k` is a place in `k_fractions`."""
        return range(len(self.contrast.method.k_fractions))


@dataclass(frozen=True)
class TargetValues:
    """A target's values in one block."""

    both: np.ndarray  # [unit, (y, d)], of its whole metric
    population: np.ndarray  # [unit]
    estimation: np.ndarray  # [unit]: the part of it that honest splitting leaves for estimates


@dataclass(frozen=True)
class View:
    """One block during one pass. What several estimators read is worked out once."""

    setting: Setting
    block: Exposed

    @cached_property
    def readings(self) -> list[TargetValues]:
        """One per target."""
        contrast, units = self.setting.contrast, self.block.units
        metrics = [outcome.read(units) for outcome in self.setting.outcomes]
        honest, readings = units.fold >= contrast.first_estimation_fold, []
        for target in self.setting.targets:
            both, known = metrics[target.metric]
            if target.segment:
                known = known & (
                    units.values[:, contrast.layout.category_column(target.segment)] == target.level
                )
            readings.append(TargetValues(both, known, known & honest))
        return readings

    @cached_property
    def covariates(self) -> np.ndarray:
        """`[unit, covariate]`"""
        return self.setting.covariates.users(self.block.units)
