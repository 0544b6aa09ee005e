"""The errors of one measure's estimates, from each randomization unit's terms.

Randomization units are drawn independently, so V = the sum of the squares of their terms f, if the residuals
are fixed. But they come from a fitted slope, and where units share an audience, or a few are very large, that
fit takes away much of their noise. So each effect is tested with the residuals that it would itself leave, as
Anderson and Rubin do. With k for the randomization units' leverages and z for the normal quantile, an effect
d away is kept if

    d^2 <= z^2 x sum of (f - d k)^2

The standard error is that of the far end. If z^2 x sum of k^2 reaches 1, no effect can be ruled out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.designs.bipartite import BipartiteLayout, EnrolledUnits
from netmotif_spark.estimators.bipartite.launch import LaunchEquations, LaunchFit
from netmotif_spark.estimators.bipartite.plain import PlainFit, PlainSums
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns
from netmotif_spark.inference.intervals import TAU, Comparison, concentration, effective_terms, margin_of

# The columns of a variant's terms: the control's mean and the variant's, for each estimator; then k
LAUNCH = slice(0, 2)
UNWEIGHTED = slice(2, 4)
WEIGHTED = slice(4, 6)
LEVERAGE = 6
MOST_DOUBT = 0.9  # Of z^2 x sum of k^2. Nearer to 1, the far end is anywhere.


@dataclass(frozen=True)
class MeasureEquations(Record):
    launch: LaunchEquations
    plain: PlainSums
    shared: Added  # [variant, response, response]: the members' residuals' products, times their `tie_pairs`

    @classmethod
    def of(
        cls, enrolled: EnrolledUnits, columns: RandUnitColumns, shared: np.ndarray, layout: BipartiteLayout
    ) -> "MeasureEquations":
        """Of some randomization units."""
        launch = LaunchEquations.of(enrolled.rand_units, columns.residuals, layout)
        return cls(launch, PlainSums.of(enrolled, columns, layout), shared)


class MeasureFits(NamedTuple):
    launch: LaunchFit
    unweighted: PlainFit
    is_weighted: PlainFit
    shared: np.ndarray


@dataclass(frozen=True)
class TermSums(Record):
    products: Added  # [variant, column, column]
    concentrations: Added  # [variant, (squares, fourth powers), column]
    # [variant, (the residual, the traffic off the graph), (the sum of t x, that of t^2 x^2, its mean)]
    contrasts: Added

    @classmethod
    def of(
        cls, fits: MeasureFits, enrolled: EnrolledUnits, columns: RandUnitColumns, layout: BipartiteLayout
    ) -> "TermSums":
        """Of some randomization units."""
        rand_units = enrolled.rand_units
        launch = fits.launch
        with np.errstate(invalid="ignore"):  # A mean with no denominator is withheld later.
            by_arm = np.stack(
                [
                    launch.terms(rand_units, columns.residuals, layout),
                    fits.unweighted.terms(enrolled, columns, layout),
                    fits.is_weighted.terms(enrolled, columns, layout),
                ],
                axis=1,
            )
        leverages = launch.leverages(rand_units, columns.residuals, layout)
        terms = [
            np.column_stack([by_arm[:, :, [0, arm]].reshape(len(by_arm), LEVERAGE), leverages[:, arm - 1]])
            for arm in range(1, len(layout.shares))
        ]
        tested = np.column_stack([columns.residuals @ launch.metric_residual_of, columns.off_graph])
        t = rand_units.contrasts(layout)
        contrasts = [t.T @ tested, (t**2).T @ tested**2, rand_units.contrast_variances(layout).T @ tested**2]
        return cls(
            products=np.array([it.T @ it for it in terms]),
            concentrations=np.array([concentration(it) for it in terms]),
            contrasts=np.stack(contrasts, axis=-1),
        )


@dataclass(frozen=True)
class VariantErrors:
    """One variant's."""

    fits: MeasureFits
    sums: TermSums
    arm: int
    confidence: float
    magnitude: float

    @property
    def products(self) -> np.ndarray:
        return self.sums.products[self.arm - 1]

    @cached_property
    def shortfall(self) -> float:
        """How many times too small the plain sum of squares may be.

        It is, if the large units happened to fall in the larger arm. And it leaves out the covariance of two
        randomization units with a member in common, which is the sum over members of r^2 t t'.
        """
        _, as_drawn, by_design = self.sums.contrasts[self.arm - 1, 0]
        residual = self.fits.launch.metric_residual_of
        in_common = residual @ self.fits.shared[self.arm - 1] @ residual
        return float(ratio(max(as_drawn, by_design) + max(in_common, 0), as_drawn, 1.0))

    @property
    def effective_rand_units(self) -> float:
        """The number of equal randomization units, with audiences of their own, that would tell as much."""
        return float(ratio(1.0, self.products[LEVERAGE, LEVERAGE], 0.0))

    @property
    def freedom(self) -> float:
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
        far_end = (lean + np.sqrt(lean**2 + (1 - doubt) * z_squared * variance * self.shortfall)) / (
            1 - doubt
        )
        return float(ratio(far_end, margin_of(np.sqrt(max(variance, 0)), self.confidence, self.freedom), 1.0))

    def launch(self) -> Comparison:
        """The means with every unit in the control, and in the variant."""
        covariance = self.products[LAUNCH, LAUNCH] * (self.widening or 0) ** 2
        return self._compare(self.fits.launch.means[0][[0, self.arm]], covariance, self.freedom)

    def plain(self, is_weighted: bool) -> Comparison:
        """The same, as the units' own totals would have them."""
        fit, own = self._plain(is_weighted)
        concentrated = self.sums.concentrations[self.arm - 1][:, own]
        # Satterthwaite's, over the two arms. A normal sample of n has about n / 3 effective terms.
        variances = concentrated[0]
        rand_units = fit.found.rand_units[[0, self.arm]]
        each = np.maximum(np.minimum([3 * effective_terms(it) for it in concentrated.T], rand_units - 1), 1)
        freedom = float(ratio(variances.sum() ** 2, (variances**2 / each).sum(), np.inf))
        return self._compare(fit.means[0][[0, self.arm]], self.products[own, own], freedom)

    def both_effects(self, is_weighted: bool) -> Comparison:
        """The plain test's effect, and then a launch's."""
        _, own = self._plain(is_weighted)
        rows = np.zeros((2, len(self.products)))
        rows[0, own] = TAU
        rows[1, LAUNCH] = TAU * (self.widening or 0)
        plain = self.plain(is_weighted)
        effects = np.array([TAU @ plain.means, TAU @ self.launch().means])
        return self._compare(effects, rows @ self.products @ rows.T, min(self.freedom, plain.freedom(TAU)))

    def off_graph(self) -> tuple[float, float]:
        """How much higher the metric is off the graph than the gain along it implies, and the error of that.

        Both are shares of the metric's level.
        """
        total, as_drawn, by_design = self.sums.contrasts[self.arm - 1, 1]
        return float(total), float(np.sqrt(max(as_drawn, by_design)))

    def _plain(self, is_weighted: bool) -> tuple[PlainFit, slice]:
        return (self.fits.is_weighted, WEIGHTED) if is_weighted else (self.fits.unweighted, UNWEIGHTED)

    def _compare(self, means: np.ndarray, covariance: np.ndarray, freedom: float) -> Comparison:
        comparison = Comparison(
            means,
            lambda weights: max(float(weights @ covariance @ weights), 0.0),
            self.confidence,
            self.magnitude,
        )
        return replace(comparison, freedom=lambda weights: freedom)
