"""What a design would decide after any number of days, from its errors over the plan's window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import nct

from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.decision.judging import judged_checks
from netmotif_spark.decision.looks import Look, error_rate
from netmotif_spark.decision.rule import ErrorRates
from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.planning.planner.noise import Noise
from netmotif_spark.planning.planner.rehearsal import Planted
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import Findings

POWER = 0.8
WEEK = 7
MOST_DAYS = 13 * WEEK
SIDE_TESTS = 3  # Of `not_harmful`: the slope in each arm, and that two steps away


class Sensitivity(NamedTuple):
    """How one metric's estimates respond under one design, over the plan's window."""

    variance: float  # Of the direct lift
    freedom: float
    trap_shows: float  # The share of a trap's gain that is left in the direct lift
    trap_statistic: float  # How far a trap moves the test of `not_harmful`, in its standard errors
    total_variance: float = np.nan  # Of the total effect as a lift, if it is estimated with nothing stated

    @classmethod
    def of(cls, planted: Planted, draw: Findings, variant: str) -> "Sensitivity | None":
        """In one draw. A trap is held against the same draw with nothing planted."""
        nothing = draw.about(planted.name("nothing"), variant)
        trap = draw.about(planted.name("trap"), variant)
        lift, with_trap = (it.pick(it.direct_estimator, "lift") for it in (nothing, trap))
        if lift is None or with_trap is None or not lift.std_error:
            return None
        shows = (with_trap.interval.estimate - lift.interval.estimate) / (planted.lift or 1)
        moved = 0.0
        if nothing.response_tests and trap.response_tests:
            moved = abs(trap.response_tests.slope.statistic - nothing.response_tests.slope.statistic)
        judged = nothing.with_checks(list(judged_checks(planted.metric, nothing)))
        total = None if why_unseen(judged) else nothing.pick("debiased", "lift")
        total_variance = total.std_error**2 if total and total.std_error else np.nan
        return cls(lift.std_error**2, min(lift.freedom, 1e6), shows, moved, total_variance)

    @classmethod
    def mean(cls, draws: Sequence["Sensitivity"]) -> "Sensitivity":
        """A total effect counts as estimated only if it is so as often as a plan wants a winner to ship."""
        totals = [draw.total_variance for draw in draws if np.isfinite(draw.total_variance)]
        total = float(np.mean(totals)) if len(totals) >= POWER * len(draws) else np.nan
        return cls(*map(float, np.mean(draws, axis=0)))._replace(total_variance=total)


class ShipRates(NamedTuple):
    """Of `ship` on the last night."""

    winner: float
    trap: float
    by_metric: dict[str, float]  # That a goal shows its lift, or that a guardrail is cleared


@dataclass(frozen=True)
class Forecast:
    """One design's."""

    metrics: list[Planted]
    noise: Mapping[str, Noise]
    own: Mapping[str, Sensitivity]
    by_bernoulli: Mapping[str, Sensitivity]
    confidence: float
    variants: int
    is_stated: bool = True  # Whether every metric states `not_harmful`, which the data may then drop

    def ship_rates(self, days: int, times_the_lift: float = 1.0) -> ShipRates:
        """The metrics are taken to be independent. A winner lifts every goal, and so does a trap."""
        level = self.is_stated * policy().refuting_level / len(self.metrics)
        dropped_by_a_side_test = SIDE_TESTS * policy().side_test_weight * level
        harm_bar = ndtri(1 - level * policy().harm_test_weight)
        rates = self._error_rates(days)

        by_metric = {}
        winner_missed = trap_missed = cleared = 1.0
        for planted in self.metrics:
            name = planted.metric.name
            own = self.own[name]
            error = np.sqrt(self._variance(name, days))
            rate = (rates.improved if planted.lift else rates.within) * (
                1 - self.is_stated * policy().launch_share
            )
            bar = margin_of(1.0, 1 - rate, own.freedom)
            gain = abs(planted.lift) * times_the_lift or planted.metric.guardrail or 0.0
            kept = ndtr(harm_bar) * (1 - dropped_by_a_side_test) * (days >= self.noise[name].least_days)
            by_metric[name] = float(kept * _passes(bar, own.freedom, gain / error))
            if not planted.lift:
                cleared *= by_metric[name]
                continue
            harm_seen = own.trap_statistic * times_the_lift * np.sqrt(own.variance) / error
            trap_kept = kept * ndtr(harm_bar - harm_seen) / ndtr(harm_bar)
            winner_missed *= 1 - by_metric[name]
            trap_missed *= 1 - trap_kept * _passes(bar, own.freedom, own.trap_shows * gain / error)
        return ShipRates(float(cleared * (1 - winner_missed)), float(cleared * (1 - trap_missed)), by_metric)

    def minimum_detectable(self, days: int) -> float | None:
        """The least total effect, as a lift, that every goal would show with nothing stated.

        None if the design gives no estimate of one. Its variance falls with the days as the direct one's
        does.
        """
        lifts = []
        for name in (planted.metric.name for planted in self.metrics if planted.lift):
            own = self.own[name]
            error = np.sqrt(own.total_variance * self._variance(name, days) / own.variance)
            bar = margin_of(1.0, 1 - self._error_rates(days).improved, own.freedom)
            lifts.append((bar + ndtri(POWER)) * error if days >= self.noise[name].least_days else np.nan)
        return float(f"{max(lifts):.2g}") if np.isfinite(lifts).all() else None

    def _error_rates(self, days: int) -> ErrorRates:
        tonight = error_rate(self.confidence, Look(days, days))
        return ErrorRates.of(tonight, [metric.metric for metric in self.metrics], self.variants)

    @property
    def grows_with_days(self) -> bool:
        """Whether more days tell more of any metric."""
        return any(noise.fresh or noise.least_days > 1 for noise in self.noise.values())

    def _variance(self, name: str, days: int) -> float:
        own = self.own[name].variance
        by_bernoulli = min(self.by_bernoulli[name].variance, own)
        return by_bernoulli * self.noise[name].after(days, own / by_bernoulli - 1)

    def days_needed(self) -> tuple[int | None, dict[str, int | None]]:
        """For a winner to ship and every metric to tell, and for each metric alone. None if too many.

        The first is in whole weeks, since users behave otherwise at weekends.
        """
        by_days = {days: self.ship_rates(days) for days in range(1, MOST_DAYS + 1)}
        each = {
            name: next((days for days, it in by_days.items() if it.by_metric[name] >= POWER), None)
            for name in self.own
        }
        enough = (days for days, it in by_days.items() if min(it.winner, *it.by_metric.values()) >= POWER)
        return next((days for days in enough if days % WEEK == 0 or not self.grows_with_days), None), each

    def least_lift(self, days: int) -> float | None:
        """That every goal would show after so many days, to two digits."""
        goals = [metric for metric in self.metrics if metric.lift]
        for times in np.geomspace(1, 1000, 200):
            by_metric = self.ship_rates(days, times).by_metric
            if all(by_metric[goal.metric.name] >= POWER for goal in goals):
                return float(f"{abs(goals[0].lift) * times:.2g}")
        return None


def _passes(bar: float, freedom: float, errors: float) -> float:
    """The chance that a t statistic passes the bar, if the truth is so many standard errors."""
    return float(nct.sf(bar, freedom, np.clip(errors, -8, 30)))
