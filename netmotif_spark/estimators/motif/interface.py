"""What the paper's estimators share, beyond what any estimator does. They have two passes of their own.

families(setting)  the exposure conditions whose means it compares, which it then finds ready
sums(view)         first pass: its summary of one block
influence(view)    second pass: each unit's term in each of its `quantities()`
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.estimators.core.interface import Estimator, sides_in
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.means import Means
from netmotif_spark.estimators.motif.setting import MotifSetting, MotifView
from netmotif_spark.estimators.motif.variance.covariances import PairCovariance, Variances
from netmotif_spark.estimators.motif.variance.terms import HT
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.results.findings import finite, first_problem
from netmotif_spark.results.records import Estimate, Numbers


class Quantity(NamedTuple):
    """A pair of numbers, one per arm, whose covariance an estimator needs."""

    estimator: EstimatorName
    target: int
    name: str
    k: int | None = None


class MotifEstimator(Estimator):
    """An estimator that compares exposure conditions, after Yuan and Altenburger."""

    setting: MotifSetting
    # The names under which a metric that has no exposure conditions gets a row that says so
    needing_conditions: ClassVar[tuple[EstimatorName, ...]] = ()
    # The second pass sets these.
    variances: Variances
    columns: Mapping[Quantity, int]

    def __init__(self, means: Means, sums: Any) -> None:
        self.means = means
        super().__init__(means.setting, means.arms, sums)

    @staticmethod
    def families(setting: MotifSetting) -> Iterable[Family]:
        """The exposure conditions whose means it compares."""
        return ()

    def quantities(self) -> Iterable[Quantity]:
        """Lists the quantities whose variance it needs over dependent pairs."""
        return ()

    def influence(self, view: MotifView, out: Mapping[Quantity, np.ndarray]) -> None:
        """Fills `out[quantity][unit]`, which starts at zero.

        A unit's term belongs to its own arm's number.
        """
        return None

    def covariance(self, quantity: Quantity) -> PairCovariance:
        """Gives the covariance of a quantity's two numbers."""
        return self.variances.of_influence(self.columns[quantity])


@dataclass(frozen=True)
class EstimateMaker:
    """Labels the numbers that are made from exposure conditions, and adds their diagnostics."""

    means: Means
    variances: Variances
    target: Target

    def estimate(
        self,
        estimator: EstimatorName,
        estimand: Estimand,
        numbers: Numbers,
        status: Status = "ok",
        selected: bool = True,
    ) -> Estimate:
        """`numbers` come from a `Comparison`, and are left out unless the status is `ok`."""
        numbers = numbers if status == "ok" else Numbers(status=status)
        return Estimate(
            **vars(numbers),
            estimator=estimator,
            estimand=estimand,
            segment=self.target.segment,
            segment_value=self.means.setting.segment_value(self.target),
            selected=selected and numbers.status == "ok",
            variance_method=self.variances.method,
        )

    def compare(self, means: np.ndarray, covariance: PairCovariance) -> Comparison:
        """These means as a `Comparison`, at the spec's confidence and the metric's scale."""
        confidence = self.means.setting.contrast.method.confidence
        return Comparison(means, covariance, confidence, self.target.outcome.magnitude)

    def compare_domains(self, domains: range, weighting: int) -> Comparison:
        """Compares some domains' means, under the weighting HAJEK or HT."""
        means = (self.means.domains.ht if weighting == HT else self.means.domains.hajek)[domains]
        return self.compare(means, self.variances.of_domains(domains, weighting))

    def with_diagnostics(self, estimate: Estimate, domains: list[int]) -> Estimate:
        """Adds the positivity and the sizes of the domains that an estimate rests on."""
        found = self.means.domains
        positivity_ok = bool(found.positive[domains].all())
        return replace(
            estimate.marked("ok" if positivity_ok else "no_positivity"),
            positivity_ok=positivity_ok,
            units=int(found.units[domains].sum()),
            effective_units=float(found.effective[domains].min()),
            unreachable_share=float(found.unreachable[domains].max()),
            exposure=finite(found.exposure[domains[0]]) if len(domains) == 1 else None,
        )

    def of_effect(
        self,
        estimator: EstimatorName,
        effect: dict[Estimand, Numbers],
        pair: list[int],
        status: Status,
        selected: bool,
    ) -> Iterator[Estimate]:
        """One per estimand of an effect that rests on this pair of domains, control first."""
        for estimand, numbers in effect.items():
            estimate = self.estimate(estimator, estimand, numbers, status, selected)
            yield self.with_diagnostics(estimate, [pair[side] for side in sides_in(estimand)])

    def standing(self, domains: list[int]) -> tuple[Status, bool]:
        """The status of a number made from these domains, and whether they all pass positivity."""
        statuses = (self.means.status(self.target, range(domain, domain + 1)) for domain in domains)
        return first_problem(*statuses), bool(self.means.domains.positive[domains].all())

    def two_of(
        self, estimator: EstimatorName, weighting: int, domains: range, control: int, treated: int
    ) -> Iterator[Estimate]:
        """The effect between two slots of a family."""
        effect = self.compare_domains(domains, weighting).effect(*np.eye(len(domains))[[control, treated]])
        pair = [domains[control], domains[treated]]
        return self.of_effect(estimator, effect, pair, *self.standing(pair))
