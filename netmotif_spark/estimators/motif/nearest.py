"""`hajek` and `ht`: the paper's estimates from the K units nearest to full exposure, and its test."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from netmotif_spark.blocks.layout import CONTROL, SIDE_NAMES, SIDES
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators.core.arms import ArmColumn
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.interface import EstimateMaker, MotifEstimator, Quantity
from netmotif_spark.estimators.motif.means import nearest_family
from netmotif_spark.estimators.motif.setting import MotifSetting, MotifView
from netmotif_spark.estimators.motif.variance.terms import HAJEK, HT
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import studentised, two_sided
from netmotif_spark.results.findings import finite, first_problem
from netmotif_spark.results.records import (
    Check,
    Estimate,
    Finding,
    InterferenceTest,
    MotifWeight,
)

WEIGHTINGS: dict[EstimatorName, int] = {"hajek": HAJEK, "ht": HT}
LARGEST_WEIGHT_SHARE = 0.05
UNITS_PER_SKEWNESS = 25  # Cochran's rule: a mean is near normal from this many units per squared skewness.


class NearestNeighbors(MotifEstimator):
    """The effect between the users nearest to everyone treated and to no one (Yuan and Altenburger).

    With pi for a user's probability of being among the K nearest in motif space, `ht` is the mean of y / pi
    over all users, and `hajek` is sum of y / pi over sum of 1 / pi, both summed over those who are. If more
    treated friends only ever push one way, it lies between the direct and the total effect.
    """

    support = ONE_ARM_EACH
    needing_conditions = tuple(WEIGHTINGS)

    @staticmethod
    def families(setting: MotifSetting) -> list[Family]:
        return [nearest_family(setting, target, k) for target in setting.motif_targets for k in setting.ks]

    def quantities(self) -> list[Quantity]:
        """The interference test's gap: the mean near full exposure, less that of the whole arm."""
        chosen = ((target.number, self.means.chosen[target.number]) for target in self.setting.whole_targets)
        return [Quantity("hajek", target, "gap", k) for target, k in chosen if k is not None]

    def influence(self, view: MotifView, out: Mapping[Quantity, np.ndarray]) -> None:
        for gap in self.quantities():
            assert gap.k is not None
            near = self.means.domains.entries(
                self.means.nearest(self.setting.targets[gap.target], gap.k), view
            )
            np.add.at(out[gap], near.unit, near.value[:, HAJEK])
            out[gap][:] -= self.arms.influence(ArmColumn("honest", gap.target), view)

    def estimates(self, target: Target) -> Iterator[Estimate]:
        maker = EstimateMaker(self.means, self.variances, target)
        chosen = self.means.chosen[target.number]
        for k, fraction in enumerate(self.method.k_fractions):
            domains = self.means.nearest(target, k)
            status = self.means.nearest_status(target, k)
            for name, weighting in WEIGHTINGS.items():
                effect = maker.compare_domains(domains, weighting).effect()
                for estimate in maker.of_effect(name, effect, list(domains), status, k == chosen):
                    yield replace(estimate, k_fraction=fraction)

    def details(self, target: Target) -> Iterator[Finding]:
        yield from (self._test(target, side) for side in SIDES)
        if target.outcome.status == "ok":
            yield from self._checks(target)
            yield from self._weights(target)

    def _test(self, target: Target, side: int) -> InterferenceTest:
        arm = SIDE_NAMES[side]
        k = self.means.chosen[target.number]
        if k is None:
            return InterferenceTest(arm=arm, status=first_problem(target.outcome.status, "no_k_qualifies"))
        effective_units = self.means.domains.effective[self.means.nearest(target, k)[side]]
        if effective_units < UNITS_PER_SKEWNESS * target.outcome.skewness**2:
            return InterferenceTest(arm=arm, k_fraction=self.method.k_fractions[k], status="skewed_metric")
        whole = self.arms.mean(ArmColumn("honest", target.number))[side]
        gap = float(self.means.domains.hajek[self.means.nearest(target, k)[side]] - whole)
        variance = self.covariance(Quantity("hajek", target.number, "gap", k)).variance(np.eye(2)[side])
        statistic = studentised(gap, variance, target.outcome.magnitude)
        return InterferenceTest(
            arm=arm,
            k_fraction=self.method.k_fractions[k],
            difference=gap,
            statistic=finite(statistic),
            p_value=two_sided(statistic),
            status="ok",
        )

    def _checks(self, target: Target) -> list[Check]:
        """Checks that some K has positivity and enough users, and that no one user outweighs the rest."""
        k = self.means.chosen[target.number]
        fractions = self.method.k_fractions
        found = self.means.domains
        if k is None:
            reasons = "; ".join(
                f"{fraction:.0%}: {self.means.nearest_shortfall(target, at) or 'over max_std_error'}"
                for at, fraction in enumerate(fractions)
            )
            advice = "More units, more `replicates`, larger `k_fractions` or a cluster design would help."
            return [
                check("k_choice", False, None, f"No K/N qualifies ({reasons}).", advice, bears_on=("hajek",))
            ]
        domains = self.means.nearest(target, k)
        choice = (
            f"K/N = {fractions[k]:.0%}: {found.unreachable[domains].max():.2%} of units cannot reach it; "
            f"{found.effective[domains].min():,.0f} effective units."
        )
        largest = found.largest_share[domains].max()
        heaviest = f"The heaviest unit carries {largest:.2%} of its condition's weight."
        advice = "A few units decide the estimate. Read a larger K, or raise `min_effective_units`."
        return [
            check("k_choice", True, fractions[k], choice, bears_on=("hajek",)),
            check(
                "extreme_weights",
                largest <= LARGEST_WEIGHT_SHARE,
                largest,
                heaviest,
                advice,
                bears_on=("hajek",),
            ),
        ]

    def _weights(self, target: Target) -> list[MotifWeight]:
        mapping = self.setting.mapping
        learned = mapping.knn_conditions[mapping.knn_at(target.metric, CONTROL)].weights.mean(axis=0)
        return [
            MotifWeight(feature=feature.name, meaning=feature.phrase, weight=float(weight))
            for feature, weight in zip(self.setting.contrast.features, learned, strict=True)
        ]
