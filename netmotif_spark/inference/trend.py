"""A metric's lift in each period, and the test of whether it changes with time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.common.result_names import Status
from netmotif_spark.inference.difference import ArmSums
from netmotif_spark.inference.intervals import TAU, studentised, two_sided
from netmotif_spark.metrics.periods import PeriodPlan, PeriodSeries
from netmotif_spark.results.evidence import Trend
from netmotif_spark.results.records import Finding, Interval, PeriodEstimate

LEAST_RAND_UNITS = 2  # In each arm, for a period to have an interval
LEAST_RAND_UNITS_TESTED = 10  # And for it to count in the test


@dataclass(frozen=True)
class OverTime:
    """One metric and variant, on one basis."""

    plan: PeriodPlan
    series: PeriodSeries
    sums: ArmSums
    arm: int
    confidence: float

    def findings(self, variant: str) -> Iterator[Finding]:
        """A row per period, and the evidence on a trend if two or more can be compared."""
        found: list[Finding] = [*map(self._estimate, range(self.plan.count)), *self._trend()]
        return (replace(it, metric=self.series.metric.name, variant=variant) for it in found)

    @property
    def _rand_units(self) -> np.ndarray:
        """`[period]`: in the smaller arm."""
        return self.sums.rand_units[[0, self.arm]].min(axis=0)

    def _status(self, period: int) -> Status:
        if not np.isfinite(self.sums.products[[0, self.arm]]).all():
            return "infinite_metric"
        return "ok" if self._rand_units[period] >= LEAST_RAND_UNITS else "too_few_units"

    def _estimate(self, period: int) -> PeriodEstimate:
        first, after = map(int, self.plan.bounds[period : period + 2])
        basis = self.series.basis
        row = PeriodEstimate(
            basis=basis,
            period=period + 1,
            start=self.plan.events.calendar.date_of(first) if basis == "date" else None,
            days=after - first,
            status=self._status(period),
        )
        if row.status != "ok":
            return row
        effect = self.sums.compare(self.arm, self.confidence, np.eye(self.plan.count)[period]).effect()
        lift = effect["lift"]
        return replace(
            row,
            **vars(effect["tau"]),
            control_mean=effect["mu0"].estimate,
            lift=lift.estimate,
            lift_lower=lift.ci_lower,
            lift_upper=lift.ci_upper,
        )

    def _trend(self) -> Iterator[Trend]:
        """If the lift is steady, the arms' means have one quotient Q, and this has mean zero:

            sum over periods of n (t - mean t) (m1 - Q m0)

        Here n is the period's denominator, and the mean of t is weighted by the metric's totals, so that an
        error in Q drops out. A metric that changes its sign has no lift, and is tested with Q = 1.
        """
        lengths = np.diff(self.plan.bounds)
        usable = np.flatnonzero((self._rand_units >= LEAST_RAND_UNITS_TESTED) & (lengths == lengths[0]))
        if len(usable) < 2 or self._status(0) == "infinite_metric":
            return
        sums = self.sums
        sides = [0, self.arm]
        totals, sizes = sums.totals[sides][:, usable].sum(axis=0).T
        control, treated = (sums.means(side)[usable] for side in sides)
        has_a_lift = ((totals >= 0).all() or (totals <= 0).all()) and sizes @ control != 0
        quotient = (sizes @ treated) / (sizes @ control) if has_a_lift else 1.0
        weights = np.zeros(self.plan.count)
        weights[usable] = (
            sizes / sizes.sum() * (usable - np.average(usable, weights=totals if has_a_lift else sizes))
        )
        slope = sums.compare(self.arm, self.confidence, weights)
        contrast = np.array([-quotient, 1.0])
        statistic = studentised(
            contrast @ slope.means, slope.errors.variance(contrast), float(np.abs(control).max())
        )
        ends = max(len(usable) // 4, 1)
        early, late = (self._lift_over(usable[it], sizes[it]) for it in (slice(ends), slice(-ends, None)))
        if early and late:
            yield Trend(
                basis=self.series.basis,
                p_value=two_sided(statistic, slope.errors.degrees_of_freedom(TAU)),
                days=int(ends * lengths[0]),
                early=early,
                late=late,
            )

    def _lift_over(self, periods: np.ndarray, sizes: np.ndarray) -> Interval | None:
        """With the sign of the change."""
        weights = np.zeros(self.plan.count)
        weights[periods] = sizes / sizes.sum()
        comparison = self.sums.compare(self.arm, self.confidence, weights)
        lift = comparison.effect()["lift"]
        return lift.interval.times(float(np.sign(comparison.means[0]))) if lift.status == "ok" else None
