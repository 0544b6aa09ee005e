"""`naive` and `ipw` for an audience: the plain test on the units' own totals, on the audience's scale.

It estimates the direct effect on a unit's own total, which is a launch's only if units take nothing from each
other. The difference itself, after CUPED on each unit's earlier total, is that of inference/regression.py.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.designs.bipartite import EnrolledUnits
from netmotif_spark.estimators.bipartite.launch import GROWTH
from netmotif_spark.estimators.bipartite.member_sums import BEYOND, INSIDE, MeasureTotals
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns
from netmotif_spark.inference.regression import Equations, Regression
from netmotif_spark.inference.variance import quotients
from netmotif_spark.results.findings import finite


def plain_totals(
    enrolled: EnrolledUnits, columns: RandUnitColumns, usual_earlier: np.ndarray, weight: np.ndarray | float
) -> list[np.ndarray]:
    """Per part, each randomization unit's totals as the regression takes them.

    `usual_earlier` is `[part]`: the mean earlier total of a unit.
    """
    units = enrolled.units
    return [
        np.column_stack(
            [units, weight * units, weight * total, weight * units, weight * (earlier - units * usual)]
        )
        for total, earlier, usual in zip(columns.totals.T, columns.earlier.T, usual_earlier, strict=True)
    ]


@dataclass(frozen=True)
class PlainFit:
    """Each arm's mean total per unit, scaled up to what the whole audience would then have."""

    totals: MeasureTotals
    parts: list[Regression]
    to_everyone: bool  # Whether a launch reaches the units outside the experiment

    @classmethod
    def of(cls, totals: MeasureTotals, equations: list[Equations], to_everyone: bool) -> "PlainFit":
        """Fits each part's regression from its equations."""
        return cls(totals, [Regression.fit(own, most_columns=1) for own in equations], to_everyone)

    @property
    def rand_units(self) -> np.ndarray:
        """`[arm]`"""
        return self.parts[0].equations.rand_units

    @property
    def is_adjusted(self) -> bool:
        return any(part.columns for part in self.parts)

    @cached_property
    def per_unit(self) -> np.ndarray:
        """`[arm, part]`"""
        return np.column_stack([part.means for part in self.parts])

    @cached_property
    def to_the_audience(self) -> np.ndarray:
        """`[part]`: the units of the experiment, and as many more as those outside it are worth."""
        units = self.parts[0].equations.users.sum()
        if not self.to_everyone:
            return np.full(len(self.parts), units)
        traffic = self.totals.traffic
        growth = np.clip(ratio(self.totals.values[:, INSIDE], units * self.per_unit[0], 1.0), *GROWTH)
        return units * (1 + growth * ratio(traffic[:, BEYOND], traffic[:, INSIDE], 0.0))

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """As `quotients`, by arm."""
        return self._for_the_audience(self.per_unit)

    @property
    def unadjusted_means(self) -> np.ndarray:
        """`[arm]`: as if there were no earlier totals."""
        return self._for_the_audience(
            np.column_stack([part.equations.unadjusted_means for part in self.parts])
        )[0]

    def terms(self, arm: np.ndarray, totals: list[np.ndarray]) -> np.ndarray:
        """`[rand_unit, arm]`: each randomization unit's term in the error of the metric's means."""
        by_part = np.stack(
            [part.terms(arm, own) for part, own in zip(self.parts, totals, strict=True)], axis=2
        )
        return (by_part * self.means[1] * self.to_the_audience).sum(axis=2)

    def lift_without(self, units: UnitTerms, variant: int) -> float | None:
        """The lift in the other units' own totals, with the sign of the change.

        The `sums` are `plain_totals`.
        """
        assert units.arm is not None
        by_part = [
            part.means_without(units.arm, own) for part, own in zip(self.parts, units.sums, strict=True)
        ]
        control, treated = quotients(np.column_stack(by_part))[0][[0, variant]]
        return finite(float(ratio(treated - control, abs(control))))

    def _for_the_audience(self, per_unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a launch would not touch counts alike in every arm."""
        values = self.totals.values
        untouched = self.totals.parts - values[:, INSIDE] - self.to_everyone * values[:, BEYOND]
        return quotients(untouched + per_unit * self.to_the_audience, float(self.totals.members))
