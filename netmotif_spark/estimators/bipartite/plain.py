"""`naive` and `ipw` for an audience: the plain test on the units' own totals, on the audience's scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.designs.bipartite import BipartiteLayout, EnrolledUnits
from netmotif_spark.estimators.bipartite.launch import GROWTH, means_of
from netmotif_spark.estimators.bipartite.member_sums import BEYOND, INSIDE, MeasureTotals
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns

UNITS, EARLIER, TOTAL = range(3)
MOST_LEVERAGE = 0.99


def _columns(enrolled: EnrolledUnits, columns: RandUnitColumns) -> np.ndarray:
    """`[rand_unit, part, (units, earlier, total)]`"""
    return np.stack(np.broadcast_arrays(enrolled.units[:, None], columns.earlier, columns.totals), axis=-1)


def _in_arms(enrolled: EnrolledUnits, layout: BipartiteLayout, is_weighted: bool) -> np.ndarray:
    """`[rand_unit, arm]`: its weight there."""
    weights = enrolled.rand_units.weights(layout)
    return weights if is_weighted else (weights > 0).astype(float)


@dataclass(frozen=True)
class PlainSums(Record):
    rand_units: Added  # [arm]
    sums: Added  # [(as they fell, weighted by propensity), arm, part, column]
    products: Added  # [arm, part, column, column]

    @classmethod
    def of(cls, enrolled: EnrolledUnits, columns: RandUnitColumns, layout: BipartiteLayout) -> "PlainSums":
        """Of some randomization units."""
        x = _columns(enrolled, columns)
        weights = np.array([_in_arms(enrolled, layout, is_weighted) for is_weighted in (False, True)])
        products = [np.einsum("lpi,lpj->pij", x[is_in > 0], x[is_in > 0]) for is_in in weights[0].T]
        return cls(weights[0].sum(axis=0), np.einsum("wla,lpi->wapi", weights, x), np.array(products))


@dataclass(frozen=True)
class PlainFit:
    """An arm's mean total per unit, less a slope times how far its earlier totals were from the usual."""

    totals: MeasureTotals
    found: PlainSums
    is_weighted: bool
    to_everyone: bool

    @property
    def sums(self) -> np.ndarray:
        """`[arm, part, column]`"""
        return self.found.sums[int(self.is_weighted)]

    @cached_property
    def earlier_per_unit(self) -> np.ndarray:
        """`[arm, part]`, by least squares."""
        return ratio(self.found.products[..., UNITS, EARLIER], self.found.products[..., UNITS, UNITS], 0.0)

    @cached_property
    def within_arms(self) -> np.ndarray:
        """`[part, (earlier, total)]`: their products with the earlier totals, net of each arm's mean."""
        products = self.found.products
        net = products[..., EARLIER, 1:] - self.earlier_per_unit[..., None] * products[..., UNITS, 1:]
        is_real = net[..., 0].sum(axis=0) > 1e-12 * products[..., EARLIER, EARLIER].sum(axis=0)
        return net.sum(axis=0) * is_real[:, None]

    @cached_property
    def slope(self) -> np.ndarray:
        """`[part]`"""
        return ratio(self.within_arms[:, 1], self.within_arms[:, 0], 0.0)

    @cached_property
    def usual_earlier(self) -> np.ndarray:
        """`[part]`, per unit."""
        everyone = self.found.sums[0].sum(axis=0)
        return everyone[:, EARLIER] / everyone[:, UNITS]

    @cached_property
    def imbalance(self) -> np.ndarray:
        """`[arm, part]`"""
        return ratio(self.sums[..., EARLIER], self.sums[..., UNITS]) - self.usual_earlier

    @cached_property
    def per_unit(self) -> np.ndarray:
        """`[arm, part]`"""
        return ratio(self.sums[..., TOTAL], self.sums[..., UNITS]) - self.slope * self.imbalance

    @cached_property
    def to_the_audience(self) -> np.ndarray:
        """`[part]`: the units of the experiment, and as many more as those outside it are worth."""
        units = self.found.sums[0, :, 0, UNITS].sum()
        if not self.to_everyone:
            return np.full(len(self.slope), units)
        traffic = self.totals.traffic
        growth = np.clip(ratio(self.totals.values[:, INSIDE], units * self.per_unit[0], 1.0), *GROWTH)
        return units * (1 + growth * ratio(traffic[:, BEYOND], traffic[:, INSIDE], 0.0))

    @property
    def untouched(self) -> np.ndarray:
        """`[part]`: what a launch would not touch, which counts alike in every arm."""
        values = self.totals.values
        return self.totals.parts - values[:, INSIDE] - self.to_everyone * values[:, BEYOND]

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """As `means_of`."""
        return means_of(self.untouched + self.per_unit * self.to_the_audience, float(self.totals.members))

    @property
    def unadjusted_means(self) -> np.ndarray:
        """`[arm]`: as if there were no earlier totals."""
        per_unit = self.per_unit + self.slope * self.imbalance
        return means_of(self.untouched + per_unit * self.to_the_audience, float(self.totals.members))[0]

    def terms(self, enrolled: EnrolledUnits, columns: RandUnitColumns, layout: BipartiteLayout) -> np.ndarray:
        """`[rand_unit, arm]`: each randomization unit's part in the error of the metric's mean.

        A very large unit pulls the fit towards itself, so its residual is scaled back up by its leverage.
        With no pre-period and no clusters, the sums of squares are Welch's.
        """
        arm = enrolled.rand_units.arm
        units = enrolled.units[:, None]
        shares = ratio(_in_arms(enrolled, layout, self.is_weighted), self.sums[:, 0, UNITS], 0.0)
        earlier = columns.earlier - units * self.earlier_per_unit[arm]
        of_slope = ratio(earlier, self.within_arms[:, 0], 0.0)
        residuals = (
            columns.totals
            - units * self.per_unit[arm]
            - self.slope * (columns.earlier - units * self.usual_earlier)
        )
        residuals /= np.sqrt(1 - np.minimum(units * shares.sum(axis=1, keepdims=True), MOST_LEVERAGE))
        residuals /= 1 - np.minimum(earlier * of_slope, MOST_LEVERAGE)
        of_means = (shares[:, :, None] - self.imbalance * of_slope[:, None, :]) * residuals[:, None, :]
        return np.einsum("lap,ap->la", of_means, self.means[1] * self.to_the_audience)
