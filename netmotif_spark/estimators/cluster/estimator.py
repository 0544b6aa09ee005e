"""`cluster_adjusted`: the difference between the arms, less what the clusters' past explains.

It estimates what `ipw` does: the effect of treating a user's whole cluster. Two regressions take out the
noise. That over users has many columns, and costs nothing. That over clusters has few, since each takes a
degree of freedom.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import Gathered, UnitTerms, gather
from netmotif_spark.blocks.layout import SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.common.result_names import Estimand
from netmotif_spark.estimators.cluster.totals import ClusterPasses, UserFit
from netmotif_spark.estimators.core.interface import Estimator, Sources, labelled_effect
from netmotif_spark.estimators.core.targets import FriendsView, Setting, Target
from netmotif_spark.estimators.naive import Naive
from netmotif_spark.estimators.ramp.steady import SteadyUsers
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.inference.regression import Equations, Regression
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.metrics.surroundings import affordable_columns
from netmotif_spark.results.evidence import OtherClusters
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Finding, Numbers

LEAST_CLUSTERS = 2  # In each arm


@dataclass(frozen=True)
class FriendCounts(Record):
    """Of the friends whom a launch would reach."""

    everyone: Added  # []
    in_other_clusters: Added  # []


@dataclass(frozen=True)
class ClusterEquations(Record):
    targets: list[Equations]


@dataclass(frozen=True)
class ClusterTerms(Record):
    """Each list is by target."""

    terms: list[TermSums]
    moments: list[Added]  # As `Regression.moments`


class ClusterAdjusted(Estimator):
    """The effect of treating a user's whole cluster, after regression adjustment (Lin, 2013).

    That is the total effect only if friends in other clusters do not matter. The estimate is the difference
    of the arms' mu_s in Y_c = mu_s D_c + b'X_c + e_c, over clusters c. inference/regression.py fits it.
    """

    support = Naive.support

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.contrast.design.has_whole_clusters

    @staticmethod
    def sums(view: FriendsView) -> FriendCounts:
        friends = view.block.friends
        reaches_outside = view.setting.contrast.method.launch == "everyone"
        outside = friends.draw.reachable.sum(dtype=float) * reaches_outside
        return FriendCounts(
            np.array(friends.draw.inside.sum() + outside), np.array(friends.free.sum() + outside)
        )

    def fit(self, sums: FriendCounts) -> None:
        self.friends = sums

    def owns(self, target: Target) -> bool:
        """A sum over a ramp's phases is that of `WithinPhases`."""
        return self.setting.cover(target) is not Cover.EVERY_PHASE

    def visit(self, sources: Sources) -> None:
        targets = [
            target for target in self.setting.targets if self.owns(target) and target.outcome.status == "ok"
        ]
        self.place = {target.number: at for at, target in enumerate(targets)}
        steady = sources.earlier.get(SteadyUsers)
        self.steady = steady if isinstance(steady, SteadyUsers) else None
        if not targets:
            return
        passes = ClusterPasses(self.setting, targets, self.steady.weights if self.steady else None)
        contrast = self.setting.contrast
        egos = sources.egos
        with sources.stage("clusters"):
            over_users = [UserFit.of(target) for target in egos.reduce(passes.user_sums).targets]
            gathered = gather(
                egos, partial(passes.totals, over_users), 250.0 * contrast.layout.units * len(targets)
            )
            clusters = gathered.checkpoint(f"clusters-{contrast.arm}", unchanged)
            self.fits = [
                Regression.fit(equations, affordable_columns(equations.effective_units))
                for equations in clusters.reduce(_equations).targets
            ]
            self.errors = clusters.reduce(partial(_terms, self.fits))

    def estimates(self, target: Target) -> Iterator[Estimate]:
        status = target.outcome.status
        if self.steady and self.steady.owns(target):
            status = self.steady.status(target)
        on_side = None
        if status == "ok":
            fit = self.fits[self.place[target.number]]
            on_side = fit.equations.users
            status = first_problem(
                "too_few_units" if fit.equations.rand_units.min() < LEAST_CLUSTERS else "ok",
                "ok" if np.isfinite(fit.means).all() else "zero_denominator",
            )
        withheld: dict[Estimand, Numbers] = {"tau": Numbers(status=status)}
        effect = self._compared(target).effect() if status == "ok" else withheld
        return labelled_effect(self.setting, target, "cluster_adjusted", effect, "cluster", on_side)

    def of_all_metrics(self) -> Iterator[Finding]:
        yield OtherClusters(share=float(ratio(self.friends.in_other_clusters, self.friends.everyone, 0.0)))

    def _compared(self, target: Target) -> Comparison:
        at = self.place[target.number]
        fit = self.fits[at]
        errors = fit.errors(self.errors.terms[at].observed, self.errors.moments[at], TREATED)
        return Comparison(fit.means, errors, self.method.confidence, target.outcome.magnitude)


def _sides_and_totals(clusters: UnitTerms) -> tuple[np.ndarray, np.ndarray]:
    assert clusters.arm is not None
    return clusters.arm, clusters.sums[0]


def _equations(whole: Gathered) -> ClusterEquations:
    return ClusterEquations(
        [Equations.of(*_sides_and_totals(clusters), len(SIDES)) for clusters in whole.series]
    )


def _terms(fits: list[Regression], whole: Gathered) -> ClusterTerms:
    found = ClusterTerms([], [])
    for fit, (side, totals) in zip(fits, map(_sides_and_totals, whole.series), strict=True):
        terms = fit.terms(side, totals)
        found.terms.append(TermSums.of(terms))
        found.moments.append(fit.moments(side, totals, terms))
    return found
