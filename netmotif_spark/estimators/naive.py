"""`naive` and `ipw`: differences between whole arms, which are right if users do not affect each other."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.common.result_names import EstimatorName, Status
from netmotif_spark.estimators.core.arms import FRIENDS, LOG_FRIENDS, ArmColumn, ArmMeans
from netmotif_spark.estimators.core.emptiness import known_shares, no_events_in_whole_arms
from netmotif_spark.estimators.core.interface import Estimator, labelled_effect
from netmotif_spark.estimators.core.support import MetricTrait, Supported
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.inference import checks
from netmotif_spark.inference.balance import balance_findings
from netmotif_spark.inference.checks import friends_by_arm
from netmotif_spark.inference.intervals import is_rounding
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import DominantUnits, TiedValues, Unadjusted
from netmotif_spark.results.findings import finite, first_problem
from netmotif_spark.results.records import Estimate, Finding


class Naive(Estimator):
    """The difference in means, as any A/B test takes it, after CUPED if the metric has a pre-period.

    It estimates the direct effect: that of a user's own arm, with friends' arms as the experiment had them.
    That is the total effect only if there is no interference (SUTVA). `ipw` weighs each user by 1 over their
    propensity (Hajek, 1971), and is given where propensities differ. inference/difference.py has the formula.
    """

    support = Supported(exceptions={(Cover.STEADY_USERS, MetricTrait.QUANTILE): "moved_quantile"})

    def owns(self, target: Target) -> bool:
        """The others need more than one arm per user, and are those of `WithinPhases` and `SteadyUsers`."""
        return self.setting.cover(target) in (Cover.OWN_DAYS, Cover.NAMED_PHASE)

    def estimates(self, target: Target) -> Iterator[Estimate]:
        flaw: Status = "partly_adjusted" if has_partial_adjustment(self.arms, target) else "ok"
        for row in self._difference("naive", ArmColumn("naive", target.number), target):
            yield row.marked(flaw)
        if not self.setting.contrast.design.equal_propensities:
            yield from self._difference("ipw", ArmColumn("weighted", target.number), target)

    def details(self, target: Target) -> list[Finding]:
        """The checks of the metric's own options."""
        outcome = target.outcome
        found: list[Finding] = [*checks.winsorize(outcome), *checks.leaked_metric(outcome)]
        if outcome.quantiles and outcome.quantiles.are_tied:
            found.append(TiedValues(**outcome.quantiles.to_the_stored._asdict()))
        return [*found, *self._emptiness(target), *self._unadjusted(target), *self._dominance(target)]

    def of_all_metrics(self) -> Iterator[Finding]:
        """The checks that the arms were alike before the treatment."""
        contrast = self.setting.contrast
        yield from balance_findings(self.arms.baseline_p_values(), self.method, len(contrast.layout.arms) - 1)
        # The test is on the log scale, which hubs cannot drown.
        yield friends_by_arm(self.arms.mean(FRIENDS), self.arms.p_alike(LOG_FRIENDS))

    def _unadjusted(self, target: Target) -> Iterator[Unadjusted]:
        """Where users move between arms, or their propensities change, the arms as they fell mean nothing."""
        if self.owns(target) and target.outcome.status == "ok":
            is_adjusted = target.outcome.slopes is not None
            control, treated = self.arms.mean(
                ArmColumn("unadjusted" if is_adjusted else "naive", target.number)
            )
            if control and np.isfinite(treated / control):
                yield Unadjusted(lift=float(treated / control - 1), control_mean=float(control))

    def _dominance(self, target: Target) -> Iterator[DominantUnits]:
        sums = self.arms.sums[ArmColumn("weighted", target.number)]
        largest = sums.largest
        if largest is None or not largest.dominant_share or target.outcome.status != "ok":
            return
        control, treated = sums.means_without(largest.dominant)
        level = largest.total / abs(sums.users.sum() * target.outcome.typical[1])
        has_lift = self.owns(target) and not is_rounding(control, target.outcome.magnitude)
        yield DominantUnits(
            count=len(largest.dominant.rand_unit),
            share=largest.dominant_share,
            size=float(largest.share_in_doubt * level),
            lift_without=finite((treated - control) / abs(control)) if has_lift else None,
        )

    def _emptiness(self, target: Target) -> Iterator[Finding]:
        outcome = target.outcome
        cover = self.setting.cover(target)
        if cover is Cover.OWN_DAYS:
            yield from no_events_in_whole_arms(self.arms, target)
        is_ever_empty = outcome.known < self.arms.users(FRIENDS).sum()
        if is_ever_empty and outcome.status == "ok" and cover is not Cover.STEADY_USERS:
            column = ArmColumn("known", target.number)
            yield known_shares(target, self.arms.mean(column), self.arms.p_alike(column))

    def _difference(self, name: EstimatorName, column: ArmColumn, target: Target) -> Iterator[Estimate]:
        are_enough = self.arms.rand_units(column).min() >= 2
        status = first_problem(target.outcome.status, "ok" if are_enough else "too_few_units")
        effect = self.arms.compare(column, target).effect()
        variance_method = "cluster" if self.setting.contrast.design.clustered else "welch"
        users = self.arms.users(column)
        return labelled_effect(self.setting, target, name, effect, variance_method, users, status)


def has_partial_adjustment(arms: ArmMeans, target: Target) -> bool:
    """Whether this target's `naive` is only partly adjusted."""
    if target.outcome.slopes is None or arms.setting.contrast.design.equal_propensities:
        return False
    return is_partly_adjusted(*(arms.mean(ArmColumn(kind, target.number)) for kind in ("naive", "weighted")))


def is_partly_adjusted(unweighted: np.ndarray, weighted: np.ndarray) -> bool:
    """Whether the arms' means after CUPED change when they are weighted by inverse propensity.

    The unweighted difference is then neither the gap between the arms as they fell, nor an effect.
    """
    return not np.allclose(unweighted, weighted, rtol=1e-6, atol=0)
