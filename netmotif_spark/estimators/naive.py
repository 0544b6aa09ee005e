"""`naive` and `ipw`: differences between whole arms, which are right if users do not affect each other."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.estimators.core.arms import FRIENDS, LOG_FRIENDS, ArmColumn, ArmErrors, ArmMeans
from netmotif_spark.estimators.core.emptiness import known_shares, no_events_in_whole_arms
from netmotif_spark.estimators.core.estimate_maker import EstimateMaker, sides_in
from netmotif_spark.estimators.core.interface import Errors, Estimator
from netmotif_spark.estimators.core.support import Supported
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference import checks
from netmotif_spark.inference.intervals import TAU, studentised, two_sided
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import TiedValues, Unadjusted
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
        if not self.setting.contrast.design.equal_propensities:
            yield from self._difference("ipw", ArmColumn("weighted", target.number), errors, target)

    def details(self, errors: Errors, target: Target) -> list[Finding]:
        """The checks of the metric's own options."""
        outcome = target.outcome
        found: list[Finding] = [*checks.winsorize(outcome), *checks.leaked_metric(outcome)]
        if outcome.quantiles and outcome.quantiles.are_tied:
            found.append(TiedValues(**outcome.quantiles.to_the_stored._asdict()))
        return [*found, *self._emptiness(errors, target), *self._unadjusted(target)]

    def _unadjusted(self, target: Target) -> Iterator[Unadjusted]:
        """Where users move between arms, or their propensities change, the arms as they fell mean nothing."""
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
        flaw: Status = "partly_adjusted" if name == "naive" and is_partly_adjusted(arms, target) else "ok"
        for estimand, numbers in effect.items():
            yield replace(
                maker.estimate(name, estimand, numbers, status).marked(flaw),
                positivity_ok=True,
                units=int(arms.units(column)[sides_in(estimand)].sum()),
                variance_method="cluster" if self.setting.contrast.design.clustered else "welch",
            )


def is_partly_adjusted(arms: ArmMeans, target: Target) -> bool:
    """Whether `naive` has a pre-period where propensities differ.

    It is then neither the gap between the arms as they fell, nor an effect.
    """
    if target.outcome.slopes is None or arms.setting.contrast.design.equal_propensities:
        return False
    unweighted, weighted = (arms.mean(ArmColumn(kind, target.number)) for kind in ("naive", "weighted"))
    return not np.allclose(unweighted, weighted, rtol=1e-6, atol=0)


def baseline_p_values(arms: ArmMeans, errors: ArmErrors) -> dict[BaselineColumn, float]:
    """The same difference, taken in each column of the baseline.

    A small arm that has missed the largest values has a low mean and a low variance together. So the test
    takes the larger of Welch's variance and the pooled one, (n_0^2 v_0 + n_1^2 v_1) / (n_0 n_1).
    """
    p_values = {}
    for at, name in enumerate(arms.setting.baseline.columns):
        column = ArmColumn("baseline", at)
        groups = errors.groups(column)
        if groups.min() < 2:
            continue
        variances = errors.variances(column)
        variance = max(variances.sum(), groups**2 @ variances / groups.prod())
        statistic = studentised(TAU @ arms.mean(column), variance, 1.0)
        p_values[name] = two_sided(statistic, errors.degrees_of_freedom(column, TAU))
    return p_values


def friends_difference(arms: ArmMeans, errors: ArmErrors) -> tuple[np.ndarray, float]:
    """Each side's mean number of friends, and a p-value on the log scale, which hubs cannot drown."""
    return arms.mean(FRIENDS), _p_value(arms, errors, LOG_FRIENDS)


def _p_value(arms: ArmMeans, errors: ArmErrors, column: ArmColumn) -> float:
    statistic = studentised(TAU @ arms.mean(column), errors.variances(column).sum(), 1.0)
    return two_sided(statistic, errors.degrees_of_freedom(column, TAU))
