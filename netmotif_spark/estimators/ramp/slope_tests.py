"""Do a ramp's phases show spillover, and do they differ?"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.estimators.ramp.curve import Curve
from netmotif_spark.estimators.ramp.slopes import DIRECT, SPILLOVER
from netmotif_spark.inference.checks import SPILLOVER_LEVEL
from netmotif_spark.inference.intervals import studentised, two_sided

SLOPES_LEVEL = 0.03
DIRECT_LEVEL = 0.01
BEYOND_DOUBT = 1e-4  # Phases that differ less clearly may do so by chance.
POOLED_SHARE = 0.8  # Of the spillover test's level. The single phases share the rest.
CONTRARY = 2.58  # Standard errors


@dataclass(frozen=True)
class SlopeTests:
    pooled: float  # The effect on friends, in standard errors
    by_phase: tuple[float, ...]
    slopes_p: float
    direct_p: float
    on_friends_p: float

    @classmethod
    def of(cls, curve: Curve, magnitude: float) -> "SlopeTests":
        def statistic(weights: np.ndarray) -> float:
            return studentised(float(np.vdot(weights, curve.values)), curve.variance(weights), magnitude)

        by_phase = curve.scaled(SPILLOVER)
        return cls(
            pooled=statistic(np.tensordot(curve.by_precision(SPILLOVER), by_phase, 1)),
            by_phase=tuple(map(statistic, by_phase)),
            slopes_p=curve.p_same(DIRECT, SPILLOVER),
            direct_p=curve.p_same(DIRECT),
            on_friends_p=curve.p_same(SPILLOVER),
        )

    @property
    def spillover_p(self) -> float:
        """A response that levels off may show in one phase alone."""
        if len(self.by_phase) == 1:
            return two_sided(self.pooled)
        in_one = two_sided(max(self.by_phase, key=abs)) * len(self.by_phase)
        return min(1.0, two_sided(self.pooled) / POOLED_SHARE, in_one / (1 - POOLED_SHARE))

    @property
    def direction(self) -> int:
        """1 if treated friends raise the metric, -1 if they lower it, and 0 if no spillover is found."""
        if self.spillover_p >= SPILLOVER_LEVEL:
            return 0
        return 1 if max(self.pooled, *self.by_phase, key=abs) > 0 else -1

    @property
    def push_one_way(self) -> bool:
        return bool(self.direction) and all(self.direction * it > -CONTRARY for it in self.by_phase)

    @property
    def slopes_differ(self) -> bool:
        return self.slopes_p < SLOPES_LEVEL

    @property
    def direct_effects_differ(self) -> bool:
        return self.direct_p < DIRECT_LEVEL

    @property
    def only_direct_effects_differ(self) -> bool:
        """That points to time. If the share did it, the effect on friends would change by as much."""
        return self.direct_effects_differ and self.on_friends_p >= DIRECT_LEVEL

    @property
    def phases_differ(self) -> bool:
        return self.slopes_differ or self.direct_effects_differ
