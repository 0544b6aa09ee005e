"""The errors of one measure's estimates, from each randomization unit's terms.

The units are drawn independently, so V = the sum of the squares of their terms f, if the residuals are fixed.
But a launch's come from a fitted slope, and where units share an audience, or a few are very large, that fit
takes away much of their noise. So each effect is tested with the residuals that it would itself leave, as
Anderson and Rubin (1949) do. With k for the units' leverages and z for the normal quantile, an effect d away
is kept if

    d^2 <= z^2 x sum of (f - d k)^2

The standard error is that of the far end. If z^2 x sum of k^2 reaches 1, no effect can be ruled out.

The members' own regression can absorb a dominant unit whole, and leave it no term at all. In its other arm
such a unit is taken to have anything from nothing to twice as much, which adds a third of its squared size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.designs.bipartite import BipartiteLayout, EnrolledUnits
from netmotif_spark.estimators.bipartite.launch import LaunchEquations, LaunchFit
from netmotif_spark.estimators.bipartite.member_sums import ANYWHERE, INSIDE, MeasureTotals
from netmotif_spark.estimators.bipartite.plain import PlainFit, plain_totals
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns, contrasted
from netmotif_spark.inference.heavy_units import LargestUnits
from netmotif_spark.inference.intervals import TAU, Comparison, margin_of
from netmotif_spark.inference.regression import Equations
from netmotif_spark.inference.variance import Covariance, TermSums

# The columns of a variant's terms: the control's mean and the variant's, for each estimator; then k
LAUNCH = slice(0, 2)
PLAIN = (slice(2, 4), slice(4, 6))  # Unweighted, and weighted by inverse propensity
LEVERAGE = 6
MOST_DOUBT = 0.9  # Of z^2 x sum of k^2. Nearer to 1, the far end is anywhere.
RESIDUAL, OFF_GRAPH = range(2)  # The columns of `MeasureTerms.contrasts`


class UnitsOfMeasure(NamedTuple):
    """One measure's sums for one bucket's randomization units."""

    enrolled: EnrolledUnits
    columns: RandUnitColumns
    usual_earlier: np.ndarray  # [part], per unit
    layout: BipartiteLayout

    @property
    def plain_totals(self) -> list[list[np.ndarray]]:
        """Unweighted and then weighted, each by part."""
        inverse_propensity = self.enrolled.rand_units.weights(self.layout).sum(axis=1)
        return [
            plain_totals(self.enrolled, self.columns, self.usual_earlier, weight)
            for weight in (1.0, inverse_propensity)
        ]


@dataclass(frozen=True)
class MeasureEquations(Record):
    launch: LaunchEquations
    plain: list[list[Equations]]  # As `plain_totals`
    shared: Added  # [variant, response, response]: the members' residuals' products, times their `tie_pairs`
    largest: list[LargestUnits]  # By each of the `sizes`, with their weighted `plain_totals`

    @classmethod
    def of(cls, units: UnitsOfMeasure, shared: np.ndarray) -> "MeasureEquations":
        """Adds up the estimating equations of one bucket's randomization units."""
        rand_units = units.enrolled.rand_units
        totals = units.plain_totals
        arms = len(units.layout.shares)
        weighted = UnitTerms(rand_units.key, totals[-1], rand_units.arm)
        return cls(
            launch=LaunchEquations.of(rand_units, units.columns.residuals, units.layout),
            plain=[[Equations.of(rand_units.arm, part, arms) for part in parts] for parts in totals],
            shared=shared,
            largest=[LargestUnits.of(sizes, weighted) for sizes in units.columns.sizes.T],
        )


class MeasureFits(NamedTuple):
    launch: LaunchFit
    plain: list[PlainFit]  # Unweighted, and weighted
    shared: np.ndarray
    largest: LargestUnits

    @classmethod
    def of(cls, totals: MeasureTotals, equations: MeasureEquations, to_everyone: bool) -> "MeasureFits":
        """From the sums over all the members, and those over all the randomization units."""
        return cls(
            launch=LaunchFit(totals, equations.launch, to_everyone),
            plain=[PlainFit.of(totals, parts, to_everyone) for parts in equations.plain],
            shared=equations.shared,
            largest=max(equations.largest, key=lambda largest: largest.share_in_doubt),
        )


@dataclass(frozen=True)
class MeasureTerms(Record):
    effects: list[TermSums]  # Per variant
    contrasts: list[TermSums]  # Per variant: of t times the residual, and times the traffic off the graph
    moments: list[Added]  # Of each plain test, as `Regression.moments`

    @classmethod
    def of(cls, fits: MeasureFits, units: UnitsOfMeasure) -> "MeasureTerms":
        """Squares the terms of one bucket's randomization units."""
        rand_units = units.enrolled.rand_units
        residuals = units.columns.residuals
        launch = fits.launch
        by_estimator = [launch.terms(rand_units, residuals, units.layout)]
        moments = []
        with np.errstate(invalid="ignore"):  # A mean with no denominator is withheld later.
            for fit, totals in zip(fits.plain, units.plain_totals, strict=True):
                by_estimator.append(fit.terms(rand_units.arm, totals))
                moments.append(fit.parts[0].moments(rand_units.arm, totals[0], by_estimator[-1]))
        leverages = launch.leverages(rand_units, residuals, units.layout)
        effects = [
            TermSums.of(np.column_stack([*(terms[:, [0, arm]] for terms in by_estimator), leverage]))
            for arm, leverage in enumerate(leverages.T, 1)
        ]
        tested = np.column_stack([residuals @ launch.metric_residual_of, units.columns.off_graph])
        return cls(effects, contrasted(rand_units, tested, units.layout), moments)


@dataclass(frozen=True)
class VariantErrors:
    """One variant's."""

    fits: MeasureFits
    sums: MeasureTerms
    arm: int
    confidence: float
    magnitude: float

    @property
    def products(self) -> np.ndarray:
        return self.sums.effects[self.arm - 1].observed

    @cached_property
    def shortfall(self) -> float:
        """How many times too small the plain sum of squares may be.

        It is, if the large units happened to fall in the larger arm. And it leaves out the covariance of two
        units with a member in common, which is the sum over members of r^2 t t'.
        """
        contrasts = self.sums.contrasts[self.arm - 1]
        variance = contrasts.covariance().variance(np.eye(2)[RESIDUAL])
        residual = self.fits.launch.metric_residual_of
        in_common = residual @ self.fits.shared[self.arm - 1] @ residual
        return float(ratio(variance + max(in_common, 0), contrasts.observed[RESIDUAL, RESIDUAL], 1.0))

    @property
    def effective_rand_units(self) -> float:
        """The number of equal randomization units, with audiences of their own, that would tell as much."""
        return float(ratio(1.0, self.products[LEVERAGE, LEVERAGE], 0.0))

    @property
    def degrees_of_freedom(self) -> float:
        """With these, a t interval widens at a stricter error rate as the test above would."""
        return max(self.effective_rand_units / 2, 1.0)

    @cached_property
    def widening(self) -> float | None:
        """The standard error of a launch's effect, over the root of V. None if it has none."""
        z_squared = ndtri((1 + self.confidence) / 2) ** 2
        doubt = ratio(z_squared, self.effective_rand_units, np.inf)
        if not doubt < MOST_DOUBT:
            return None
        variance = TAU @ self.products[LAUNCH, LAUNCH] @ TAU
        lean = z_squared * abs(TAU @ self.products[LAUNCH, LEVERAGE])
        root = np.sqrt(lean**2 + (1 - doubt) * z_squared * variance * self.shortfall)
        margin = margin_of(np.sqrt(max(variance, 0)), self.confidence, self.degrees_of_freedom)
        return float(ratio((lean + root) / (1 - doubt), margin, 1.0))

    @cached_property
    def dominant_size(self) -> float:
        """By how much any dominant units' other arms could move the metric, in its own units."""
        launch = self.fits.launch
        inside, anywhere = launch.totals.traffic[0, [INSIDE, ANYWHERE]]
        launched = 1.0 if launch.to_everyone else float(ratio(inside, anywhere, 1.0))
        return self.fits.largest.share_in_doubt * launched * launch.totals.level

    def launch(self) -> Comparison:
        """The means with every unit in the control, and in the variant."""
        observed = self.products[LAUNCH, LAUNCH] * (self.widening or 0) ** 2
        errors = Covariance((observed + self._of_dominant_units,), self.degrees_of_freedom)
        return Comparison(self.fits.launch.means[0][[0, self.arm]], errors, self.confidence, self.magnitude)

    def plain(self, is_weighted: bool) -> Comparison:
        """Compares the same two means, as the plain test on the units' own totals has them."""
        fit = self.fits.plain[is_weighted]
        own = PLAIN[is_weighted]
        errors = fit.parts[0].errors(self.products[own, own], self.sums.moments[is_weighted], self.arm)
        means = fit.means[0][[0, self.arm]]
        return Comparison(means, errors.plus(self._of_dominant_units), self.confidence, self.magnitude)

    def both_effects(self, is_weighted: bool) -> Comparison:
        """The plain test's effect, and then a launch's."""
        plain = self.plain(is_weighted)
        launch = self.launch()
        rows = np.zeros((2, len(self.products)))
        rows[0, PLAIN[is_weighted]] = TAU
        rows[1, LAUNCH] = TAU * (self.widening or 0)
        observed = rows @ self.products @ rows.T
        # Whatever a guard has added to one effect's variance is taken to be that effect's alone.
        np.fill_diagonal(observed, [plain.errors.variance(TAU), launch.errors.variance(TAU)])
        errors = Covariance((observed,), min(self.degrees_of_freedom, plain.errors.degrees_of_freedom(TAU)))
        effects = np.array([TAU @ plain.means, TAU @ launch.means])
        return Comparison(effects, errors, self.confidence, self.magnitude)

    def off_graph(self) -> tuple[float, float]:
        """How much higher the metric is off the graph than the gain along it implies, and the error of that.

        Both are shares of the metric's level.
        """
        contrasts = self.sums.contrasts[self.arm - 1]
        variance = contrasts.covariance().variance(np.eye(2)[OFF_GRAPH])
        return float(contrasts.total[OFF_GRAPH]), float(np.sqrt(variance))

    @property
    def _of_dominant_units(self) -> np.ndarray:
        """`[side, side]`: the doubt is shared evenly between the two means."""
        return np.eye(2) * self.dominant_size**2 / 3 / 2
