"""One target's effect by `pairs`, under one set of arms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_products
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS
from netmotif_spark.estimators.pairs.launch import (
    LAUNCH,
    OUTSIDERS,
    OWN_ARM,
    STREAMS,
    LaunchCovariances,
    LaunchModel,
    LaunchSums,
    PairTarget,
)
from netmotif_spark.estimators.pairs.third_parties import ThirdParties
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.inference.intervals import Comparison, Errors
from netmotif_spark.inference.variance import Covariance, effective_terms, quotients
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Numbers

NO_ONE, EVERYONE, CONTROL_AS_RUN, TREATED_AS_RUN = np.eye(4)  # The means that are compared
LEAST_LINKS_ALIKE = 5
NEGLIGIBLE_SHARE = 0.01
MOST_VIOLATIONS = 0.05
MOST_PER_OUTSIDE_EVENT = 5  # Events with an outsider that one event of an outsider may stand for
DENOMINATOR_NOISE = 0.5
LEVEL_ERRORS = 2


@dataclass(frozen=True)
class PairEffect:
    """One target's four means, and their errors."""

    contrast: Contrast
    paired: PairTarget
    sums: LaunchSums
    model: LaunchModel
    covariances: LaunchCovariances

    @property
    def outside_weight(self) -> float:
        """A launch to everyone also treats the outsiders in our users' events. That is never seen, but what
        our users' arms do to outsiders' events is. This is how many of the first each of these stands for.
        """
        if self.contrast.method.launch == "enrolled":
            return 0.0
        in_control, in_all = self.sums.outside_events
        with_outsider, for_outsider = in_control if in_control.all() else in_all
        per_friend = self.contrast.design.outside_per_friend
        if per_friend is not None:  # Random enrolment says how many of the outsiders a launch would reach.
            with_outsider = per_friend * self.sums.events[1]
            for_outsider = in_all[1]
        weight = float(ratio(with_outsider, for_outsider, np.inf))
        return weight if weight <= MOST_PER_OUTSIDE_EVENT else 0.0

    def _loadings(self) -> np.ndarray:
        """`[mean, side, stream]`"""
        loadings = np.zeros((4, len(SIDES), len(STREAMS)))
        no_one, everyone, control_as_run, treated_as_run = loadings
        no_one[CONTROL, LAUNCH] = everyone[TREATED, LAUNCH] = 1
        everyone[:, OUTSIDERS] = -self.outside_weight, self.outside_weight
        control_as_run[CONTROL, OWN_ARM] = treated_as_run[TREATED, OWN_ARM] = 1
        return loadings / max(float(self.sums.units), 1)

    @cached_property
    def totals(self) -> np.ndarray:
        """`[mean, part]`, per user."""
        totals = self.model.totals(self.sums).reshape(len(SIDES), len(STREAMS), -1)
        return np.tensordot(self._loadings(), totals)

    def weights(self, by_mean: np.ndarray) -> np.ndarray:
        """`[side, series]`: how the estimated totals move a combination `[mean, part]`."""
        return np.tensordot(self._loadings(), by_mean, (0, 0)).reshape(len(SIDES), -1)

    @cached_property
    def errors(self) -> Covariance:
        """Of `totals`, flattened, with the floors that `launch.py` describes.

        A side that is low by chance would shrink its own expected variance. So that is also taken at the
        highest level that its error allows, up to the observed one.
        """
        terms = self.covariances.terms
        levels = self.model.levels
        std_errors = np.sqrt(np.diag(terms.floor)).reshape(levels.shape)
        raised = levels + LEVEL_ERRORS * ratio(std_errors, np.abs(self.sums.observed), 0.0)
        raised = np.maximum(levels, np.minimum(raised, 1))
        floors = (terms.floor * np.outer(scale, scale) for scale in (levels, raised))
        of_series = Covariance((terms.observed, *floors), self.freedom)
        alone = np.eye(self.totals.size).reshape(-1, *self.totals.shape)
        return of_series.through(np.array([self.weights(total).ravel() for total in alone]))

    @cached_property
    def comparison(self) -> Comparison:
        """The four means."""
        means, gradient = quotients(self.totals)
        return self.compare(means, self.errors.through(row_products(np.eye(len(means)), gradient)))

    def compare(self, means: np.ndarray, errors: Errors) -> Comparison:
        """Compares some means at the spec's confidence, and on the metric's scale."""
        return Comparison(
            means, errors, self.contrast.method.confidence, self.paired.target.outcome.magnitude
        )

    @property
    def freedom(self) -> float:
        """Clusters cut along the graph gather the heavy users, so a few may hold most of the variance."""
        freedom = max(float(self.sums.rand_units.min()) - 1, 1)
        if self.contrast.design.clustered:
            return min(freedom, effective_terms(self.covariances.concentration))
        return freedom

    @cached_property
    def status(self) -> Status:
        events, on_links, positivity_violations = self.sums.events
        is_noisy = len(self.paired.parts) == 2 and any(
            self.errors.variance(np.kron(mean, [0, 1])) > (DENOMINATOR_NOISE * mean @ self.totals[:, 1]) ** 2
            for mean in (NO_ONE, EVERYONE)
        )
        problems: dict[Status, bool] = {
            "too_few_units": self.sums.rand_units.min() < LEAST_RAND_UNITS,
            "constrained_design": positivity_violations > MOST_VIOLATIONS * events,
            "too_few_pairs": on_links > NEGLIGIBLE_SHARE * events
            and self.sums.links_alike.min() < LEAST_LINKS_ALIKE,
            "noisy_denominator": is_noisy,
        }
        return first_problem(*filter(problems.get, problems))

    def of_third_parties(self, found: ThirdParties) -> Numbers:
        """What they would add to the effect."""
        is_ratio = len(self.paired.parts) == 2  # Its total is already over the mean denominator of all users.
        units = float(self.contrast.layout.units if is_ratio else self.sums.units)
        errors = Covariance((np.array([[found.variance / units**2]]),), min(self.freedom, found.freedom))
        missed = self.compare(np.array([found.total / units]), errors)
        return replace(missed.linear(np.ones(1)), p_value=found.p_value)


def estimands_of(comparison: Comparison) -> dict[Estimand, Numbers]:
    """Works out the total effect and its two parts from the four means."""
    direct = TREATED_AS_RUN - CONTROL_AS_RUN
    return comparison.effect(NO_ONE, EVERYONE) | {
        "direct": comparison.linear(direct),
        "spillover": comparison.linear(EVERYONE - NO_ONE - direct),
    }
