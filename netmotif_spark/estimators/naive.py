"""`naive` and `ipw`: differences between whole arms, which are right if users do not affect each other."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators.core.arms import FRIENDS, LOG_FRIENDS, ArmColumn, ArmErrors, ArmMeans
from netmotif_spark.estimators.core.emptiness import known_shares, no_events_in_whole_arms
from netmotif_spark.estimators.core.estimate_maker import EstimateMaker, sides_in
from netmotif_spark.estimators.core.interface import Errors, Estimator
from netmotif_spark.estimators.core.support import Supported
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.inference import checks
from netmotif_spark.inference.intervals import TAU, studentised, two_sided
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import Unadjusted
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import (
    Estimate,
    Finding,
)


class Naive(Estimator):
    support = Supported(exceptions={("steady users", "a quantile"): "moved_quantile"})

    def owns(self, target: Target) -> bool:
        """The others need more than one arm per user, and are those of `WithinPhases` and `SteadyUsers`."""
        return self.setting.cover(target) in (Cover.OWN_DAYS, Cover.NAMED_PHASE)

    def estimates(self, errors: Errors, target: Target) -> Iterator[Estimate]:
        yield from self._difference("naive", ArmColumn("naive", target.number), errors, target)
        if not self.setting.contrast.design.equal_chances:
            yield from self._difference("ipw", ArmColumn("weighted", target.number), errors, target)

    def details(self, errors: Errors, target: Target) -> list[Finding]:
        """The checks of the metric's own options."""
        name_at = self.setting.contrast.layout.name_at
        outcome = target.outcome
        p_values = {
            name_at(at): _p_value(self.means.arms, errors.arms, ArmColumn("pre", at)) for at in outcome.pre
        }
        found = [*checks.winsorize(outcome), *checks.pre_period(outcome, p_values)]
        return [*found, *self._emptiness(errors, target), *self._unadjusted(target)]

    def _unadjusted(self, target: Target) -> Iterator[Unadjusted]:
        """Where users move between arms, or their chances change, the arms as they fell mean nothing."""
        if self.owns(target) and target.outcome.status == "ok":
            is_adjusted = target.outcome.slopes is not None
            control, treated = self.means.arms.mean(
                ArmColumn("unadjusted" if is_adjusted else "naive", target.number)
            )
            if control and np.isfinite(treated / control):
                yield Unadjusted(lift=float(treated / control - 1))

    def _emptiness(self, errors: Errors, target: Target) -> Iterator[Finding]:
        outcome = target.outcome
        cover = self.setting.cover(target)
        if cover is Cover.OWN_DAYS:
            yield from no_events_in_whole_arms(self.means, errors.arms, target)
        is_ever_empty = outcome.known < self.means.arms.units(FRIENDS).sum()
        if is_ever_empty and outcome.status == "ok" and cover is not Cover.STEADY_USERS:
            column = ArmColumn("known", target.number)
            p_value = _p_value(self.means.arms, errors.arms, column)
            yield known_shares(target, self.means.arms.mean(column), p_value)

    def _difference(
        self, name: EstimatorName, column: ArmColumn, errors: Errors, target: Target
    ) -> Iterator[Estimate]:
        maker = EstimateMaker(self.means, errors, target)
        arms = self.means.arms
        variances = np.nan_to_num(errors.arms.variances(column))
        comparison = maker.compare(arms.mean(column), lambda coefficients: float(coefficients**2 @ variances))
        effect = replace(comparison, freedom=partial(errors.arms.degrees_of_freedom, column)).effect()
        enough = errors.arms.groups(column).min() >= 2
        status = first_problem(target.outcome.status, "ok" if enough else "too_few_units")
        for estimand, numbers in effect.items():
            yield replace(
                maker.estimate(name, estimand, numbers, status),
                positivity_ok=True,
                units=int(arms.units(column)[sides_in(estimand)].sum()),
                variance_method="cluster" if self.setting.contrast.design.clustered else "welch",
            )


def covariate_p_values(arms: ArmMeans, errors: ArmErrors) -> dict[str, float]:
    """The same difference, taken in each covariate column."""
    names = arms.setting.covariates.names
    return {name: _p_value(arms, errors, ArmColumn("covariate", number)) for number, name in enumerate(names)}


def friends_difference(arms: ArmMeans, errors: ArmErrors) -> tuple[np.ndarray, float]:
    """Each side's mean number of friends, and a p-value on the log scale, which hubs cannot drown."""
    return arms.mean(FRIENDS), _p_value(arms, errors, LOG_FRIENDS)


def _p_value(arms: ArmMeans, errors: ArmErrors, column: ArmColumn) -> float:
    statistic = studentised(TAU @ arms.mean(column), errors.variances(column).sum(), 1.0)
    return two_sided(statistic, errors.degrees_of_freedom(column, TAU))
