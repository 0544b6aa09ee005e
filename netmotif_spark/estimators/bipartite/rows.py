"""One measure's estimates for one variant, and the evidence that its verdict needs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.designs.bipartite import BipartiteLayout
from netmotif_spark.estimators.bipartite.errors import VariantErrors
from netmotif_spark.estimators.bipartite.measures import Measure
from netmotif_spark.estimators.bipartite.member_sums import ALONG, BEYOND, INSIDE
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS
from netmotif_spark.estimators.naive import is_partly_adjusted
from netmotif_spark.inference.intervals import TAU, Comparison, margin_of, studentised
from netmotif_spark.results.evidence import AlongTheGraph, Coefficient, DominantUnits, Evidence, Unadjusted
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Numbers

VARIANCE_METHOD = "audience"
ESTIMANDS: tuple[Estimand, ...] = ("mu1", "mu0", "tau", "lift")
# These start from an ego's own arm.
NEEDING_AN_ARM: tuple[EstimatorName, ...] = ("hajek", "ht", "adjusted", "tree", "feedback", "pairs")


@dataclass(frozen=True)
class RowMaker:
    measure: Measure
    layout: BipartiteLayout
    errors: VariantErrors | None  # None if the metric itself is withheld

    def estimates(self) -> Iterator[Estimate]:
        """Every estimator's, with a reason wherever there is no number."""
        yield from self._plain("naive")
        if not self.layout.equal_propensities:
            yield from self._plain("ipw")
        yield from self._launch()
        if not self.measure.segment:
            yield from (self._row(name, "tau", Numbers(status="no_own_arm")) for name in NEEDING_AN_ARM)

    @property
    def launch_status(self) -> Status:
        errors = self.errors
        if errors is None:
            return self.measure.outcome.status
        return first_problem(
            self._of_the_arms(errors),
            "ok" if errors.fits.launch.has_ties else "no_ties",
            "ok" if np.isfinite(errors.launch().means).all() else "zero_denominator",
            "ok" if errors.widening is not None else "shared_audience",
        )

    @property
    def plain_status(self) -> Status:
        errors = self.errors
        if errors is None:
            return self.measure.outcome.status
        is_named = self.measure.has_own_totals and errors.fits.launch.totals.traffic[:, INSIDE].all()
        return first_problem("ok" if is_named else "no_own_totals", self._of_the_arms(errors))

    def _of_the_arms(self, errors: VariantErrors) -> Status:
        rand_units = errors.fits.plain[0].rand_units[[0, errors.arm]]
        return (
            "ok"
            if rand_units.min() >= LEAST_RAND_UNITS and errors.fits.launch.totals.members
            else "too_few_units"
        )

    def _plain(self, name: EstimatorName) -> Iterator[Estimate]:
        status = self.plain_status
        effect = self.errors.plain(name == "ipw").effect() if self.errors and status == "ok" else None
        rows = self._rows(name, effect or dict.fromkeys(ESTIMANDS, Numbers(status=status)))
        if name == "naive" and effect and self._is_partly_adjusted:
            return (row.marked("partly_adjusted") for row in rows)
        return rows

    @property
    def _is_partly_adjusted(self) -> bool:
        """Whether the plain test has a pre-period where propensities differ."""
        errors = self.errors
        if errors is None or self.layout.equal_propensities or not errors.fits.plain[0].is_adjusted:
            return False
        return is_partly_adjusted(errors.plain(False).means, errors.plain(True).means)

    def _launch(self) -> Iterator[Estimate]:
        if self.errors is None or self.launch_status != "ok":
            return self._rows("debiased", dict.fromkeys(ESTIMANDS, Numbers(status=self.launch_status)))
        effect = self.errors.launch().effect()
        if self.plain_status == "ok":
            is_weighted = not self.layout.equal_propensities
            both = self.errors.both_effects(is_weighted)
            effect["direct"] = self.errors.plain(is_weighted).linear(TAU)
            effect["spillover"] = both.linear(TAU)
            effect["taken_share"] = taken_share(both)
        return self._rows("debiased", effect)

    def _rows(self, name: EstimatorName, effect: Mapping[Estimand, Numbers]) -> Iterator[Estimate]:
        return (self._row(name, estimand, numbers) for estimand, numbers in effect.items())

    def _row(self, name: EstimatorName, estimand: Estimand, numbers: Numbers) -> Estimate:
        measure = self.measure
        errors = self.errors if numbers.status == "ok" else None
        return Estimate(
            **vars(numbers),
            estimator=name,
            estimand=estimand,
            segment=measure.segment,
            segment_value=measure.segment and self.layout.members.categories[measure.segment][measure.level],
            selected=numbers.status == "ok",
            variance_method=VARIANCE_METHOD,
            positivity_ok=True,
            units=int(errors.fits.launch.totals.members) if errors else None,
            effective_units=errors.effective_rand_units if errors and name == "debiased" else None,
        )

    def evidence(self) -> Iterator[Evidence]:
        """The plain lift, and what the step from the ties to a launch rests on."""
        if self.errors is None:
            return
        control, treated = self.errors.fits.plain[0].unadjusted_means[[0, self.errors.arm]]
        if self.plain_status == "ok" and control:
            yield Unadjusted(lift=float(treated / control - 1))
        yield from self._dominance(self.errors)
        launch = self.errors.fits.launch
        totals = launch.totals
        along, inside, beyond = totals.traffic[0, [ALONG, INSIDE, BEYOND]]
        place = self.measure.parts[0].traffic
        counted = self.layout.amounts[place] if place is not None and inside > 0 else None
        excess, error = self.errors.off_graph()
        yield AlongTheGraph(
            along=float(ratio(along, inside, 1.0)),
            outside=float(
                ratio(beyond, inside + beyond) if counted else ratio(totals.reach[1], totals.reach.sum(), 0.0)
            ),
            own_share=float(ratio(totals.own_traffic, along, 0.0)),
            is_for_everyone=launch.to_everyone,
            is_measured=counted is not None,
            borrowed_from=counted.name if counted and counted.kind == "events" else None,
            level=totals.level,
            off_graph=Coefficient(studentised(excess, error**2, 1.0), excess, error),
        )

    def _dominance(self, errors: VariantErrors) -> Iterator[DominantUnits]:
        largest = errors.fits.largest
        if largest.dominant_share:
            has_plain_test = self.plain_status == "ok"
            yield DominantUnits(
                count=len(largest.dominant.rand_unit),
                share=largest.dominant_share,
                size=errors.dominant_size,
                lift_without=errors.fits.plain[-1].lift_without(largest.dominant, errors.arm)
                if has_plain_test
                else None,
            )


def taken_share(both: Comparison) -> Numbers:
    """1 - launch / plain, with Fieller's interval. `both` has the plain effect, and then a launch's."""
    plain, launch = both.means
    of_plain, of_launch = map(both.errors.variance, np.eye(2))
    covariance = (of_plain + of_launch - both.errors.variance(TAU)) / 2
    freedom = both.errors.degrees_of_freedom(TAU)
    critical = margin_of(1.0, both.confidence, freedom)
    # The quotients m that are kept have (launch - m plain)^2 <= critical^2 Var(launch - m plain).
    square = plain**2 - critical**2 * of_plain
    middle = plain * launch - critical**2 * covariance
    if square <= 0:
        return Numbers(status="no_plain_effect")
    half = np.sqrt(max(middle**2 - square * (launch**2 - critical**2 * of_launch), 0))
    return Numbers(
        estimate=float(1 - launch / plain),
        std_error=float(half / square / critical),
        ci_lower=float(1 - (middle + half) / square),
        ci_upper=float(1 - (middle - half) / square),
        p_value=both.linear(TAU).p_value,
        freedom=freedom,
    )
