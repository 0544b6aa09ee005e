"""Labels an estimator's numbers, so that every estimator's records have the same shape."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.estimators.core.interface import Errors
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.motif.means import Means
from netmotif_spark.estimators.motif.variance.terms import HT
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.results.findings import finite, first_problem
from netmotif_spark.results.records import Estimate, Numbers


def sides_in(estimand: Estimand) -> list[int]:
    """The arms whose users an estimand rests on."""
    return {"mu0": [CONTROL], "mu1": [TREATED]}.get(estimand, list(SIDES))


def labelled_effect(
    setting: Setting,
    target: Target,
    estimator: EstimatorName,
    effect: Mapping[Estimand, Numbers],
    variance_method: str,
    on_side: np.ndarray | None = None,
) -> Iterator[Estimate]:
    """For an estimator that has passes and a variance of its own. `on_side` is `[side]`, the users."""
    for estimand, numbers in effect.items():
        yield Estimate(
            **vars(numbers),
            estimator=estimator,
            estimand=estimand,
            segment=target.segment,
            segment_value=setting.segment_value(target),
            selected=numbers.status == "ok",
            variance_method=variance_method,
            positivity_ok=True,
            units=None if on_side is None else int(on_side[sides_in(estimand)].sum()),
        )


@dataclass(frozen=True)
class EstimateMaker:
    means: Means
    errors: Errors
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
            variance_method=self.errors.variances.method,
        )

    def compare(self, means: np.ndarray, variance: Callable[[np.ndarray], float]) -> Comparison:
        """These means as a `Comparison`, at the spec's confidence and the metric's scale."""
        confidence = self.means.setting.contrast.method.confidence
        return Comparison(means, variance, confidence, self.target.outcome.magnitude)

    def compare_domains(self, domains: range, weighting: int) -> Comparison:
        """`weighting` is HAJEK or HT."""
        means = (self.means.domains.ht if weighting == HT else self.means.domains.hajek)[domains]
        return self.compare(means, self.errors.variances.of_domains(domains, weighting).variance)

    def with_diagnostics(self, estimate: Estimate, domains: list[int]) -> Estimate:
        """Of the domains that it rests on."""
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
