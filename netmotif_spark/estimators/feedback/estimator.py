"""`feedback`: the effect of a launch when outcomes themselves spread from friend to friend.

With P the mean over friends, it fits y = a + b z + c Pz + rho Py, so that a launch gives (b + c) / (1 - rho).
The instruments are z, Pz, ..., P^4 z. It runs only where the reach test fires, since it invents a little
feedback when friends weigh unequally.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from netmotif_spark.blocks import walks
from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.friends import WithFriends, centred_treatment
from netmotif_spark.blocks.gathering import Grouping
from netmotif_spark.blocks.layout import SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.interface import DesignTrait
from netmotif_spark.estimators.core.interface import Estimator, Sources, labelled_effect
from netmotif_spark.estimators.core.support import WEIGHING_FRIENDS, MetricTrait, Supported
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.estimators.debiased.estimator import Debiased
from netmotif_spark.estimators.debiased.working_model import WorkingModel, Y, predict, read_metrics
from netmotif_spark.estimators.feedback.fit import INSTRUMENTS, fit_feedback, status_of
from netmotif_spark.inference.confidence_sets import feedback_intervals
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import FeedbackProfile
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Numbers

MOST_OUTSIDE = 0.05


@dataclass(frozen=True)
class FeedbackSums(Record):
    terms: list[TermSums]  # Per metric, by instrument and column
    units: Added  # [metric, (with the metric, and a friend, and a friend who has it, treated)]


class Feedback(Estimator):
    """The total effect of a launch, if outcomes follow a linear-in-means model (Manski, 1993).

    In y = a + b z + c Pz + rho Py, a launch gives (b + c) / (1 - rho). The arms of friends of friends are the
    instruments for Py (Bramoulle, Djebbari and Fortin, 2009). fit.py has the fit and its interval.
    """

    support = Supported(
        exceptions={
            **WEIGHING_FRIENDS.exceptions,
            (DesignTrait.TWO_STAGE,): "split_clusters",
            (Cover.EVERY_PHASE,): "several_phases",
            (MetricTrait.RATIO,): "ratio_metric",
            (MetricTrait.QUANTILE,): "quantile_metric",
        }
    )

    def visit(self, sources: Sources) -> None:
        debiased = sources.earlier[Debiased]
        assert isinstance(debiased, Debiased)
        self.statuses = [self._status(debiased, target) for target in self.setting.whole_targets]
        models = {
            metric: debiased.models[metric] for metric, status in enumerate(self.statuses) if status == "ok"
        }
        self.fits: dict[int, FeedbackProfile] = {}  # By metric
        if models:
            with sources.stage("walks"):
                sums = _walk(sources.with_friends, self.setting, models, float(debiased.totals.out_edges))
            for at, metric in enumerate(models):
                # The observed mean lies on the line between the two launches, if there is no third arm.
                has_two_arms = len(self.setting.contrast.layout.arms) == 2
                mean = self.setting.outcomes[metric].typical[0] if has_two_arms else None
                self.fits[metric] = fit_feedback(sums.terms[at], sums.units[at], mean)
                self.statuses[metric] = status_of(self.fits[metric], self.method.confidence)

    def _status(self, debiased: Debiased, target: Target) -> Status:
        has_reach = debiased.tests[target.metric].reach_p < policy().reach_level
        # The outcomes of friends outside carry it too, unseen.
        is_seen = debiased.outside_share <= MOST_OUTSIDE
        return first_problem(
            target.outcome.status,
            debiased.design_status,
            "ok" if has_reach else "no_reach",
            self.support.status(self.setting, target),
            "ok" if is_seen else "friends_outside",
        )

    def estimates(self, target: Target) -> Iterator[Estimate]:
        if target.segment:
            return
        status = self.statuses[target.metric]
        fit = self.fits.get(target.metric)
        withheld: dict[Estimand, Numbers] = {"tau": Numbers()}
        effect = _numbers(fit, 1 - self.method.confidence) if fit and status == "ok" else withheld
        yield from labelled_effect(self.setting, target, "feedback", effect, "walks", status=status)

    def details(self, target: Target) -> Iterator[FeedbackProfile]:
        if self.statuses[target.metric] == "ok":
            yield self.fits[target.metric]


def _numbers(fit: FeedbackProfile, error_rate: float) -> dict[Estimand, Numbers]:
    """The intervals need not be symmetric, so the errors and the p-value are read off their ends."""
    quantile = NormalDist().inv_cdf(1 - error_rate / 2)
    effect = {
        estimand: Numbers(
            estimate=estimate, ci_lower=low, ci_upper=high, std_error=(high - low) / (2 * quantile)
        )
        for estimand, (estimate, low, high) in feedback_intervals(fit, error_rate).items()
    }
    tau = effect["tau"].interval
    towards_zero = tau.estimate - (tau.lower if tau.estimate > 0 else tau.upper)
    p_value = two_sided(float(ratio(quantile * tau.estimate, towards_zero, np.inf)))
    return effect | {"tau": replace(effect["tau"], p_value=p_value)}


def _walk(
    blocks: Blocks[WithFriends], setting: Setting, models: dict[int, WorkingModel], out_edges: float
) -> FeedbackSums:
    """Two steps build the columns. The instrument P^k z meets a column by k steps back from it."""
    units = setting.contrast.layout.units
    metrics = len(models)
    buckets = blocks.buckets_for(
        lambda count: (units * 400 * metrics + (24 + 40 * metrics / count) * out_edges) / count
    )
    shards = walks.settle(blocks, partial(_start, setting, models), buckets)
    shards = walks.step(shards, lambda shard: shard.steps[0], buckets)
    shards = walks.step(shards, lambda shard: _per_friend(shard, shard.steps[1][:, :1]), buckets)
    shards = walks.step(shards, lambda shard: _per_friend(shard, _columns(shard)), buckets)
    for _ in range(INSTRUMENTS - 2):
        shards = walks.step(shards, lambda shard: _per_friend(shard, shard.steps[-1]), buckets)
    return shards.reduce(_sums)


def _per_friend(shard: walks.Shard, columns: np.ndarray) -> np.ndarray:
    return ratio(columns, shard.draw.inside[:, None], 0.0)


def _start(setting: Setting, models: dict[int, WorkingModel], block: WithFriends) -> np.ndarray:
    """`[unit, (z, each metric's y, whether it has each)]`. y is net of covariates, to cut noise."""
    draw = block.friends.draw
    outcomes = []
    knowns = []
    weights = ratio(draw.propensities, draw.propensities.sum(axis=1, keepdims=True), 0.5)
    for metric, (regressors, values, known) in enumerate(read_metrics(View(setting, block))):
        if metric in models:
            plain = models[metric].plain[:, :, : regressors.fixed[TREATED].shape[1]]
            usual = sum(
                weights[:, side] * predict(regressors.fixed[side], plain[side], regressors.fold)[:, Y]
                for side in SIDES
            )
            outcomes.append((values[:, Y] - usual) * known)
            knowns.append(known)
    return np.column_stack(
        [(draw.side == TREATED) - draw.propensities[:, TREATED].astype(float), *outcomes, *knowns]
    )


def _columns(shard: walks.Shard) -> np.ndarray:
    """`[unit, metric x column]`, zero for a unit without the metric. Such a unit passes no outcome on."""
    (y, known), (friends_y, friends_known) = (np.hsplit(step[:, 1:], 2) for step in shard.steps[:2])
    own = shard.steps[0][:, :1]
    friends = _per_friend(shard, shard.steps[1][:, :1])
    two_steps = _per_friend(shard, shard.steps[2][:, :1])
    columns = np.broadcast_arrays(y, own, friends, ratio(friends_y, friends_known, 0.0), two_steps)
    return (np.stack(columns, axis=2) * known[..., None]).reshape(len(y), -1)


def _sums(shard: walks.Shard) -> FeedbackSums:
    draw = shard.draw
    known, friends_known = (np.hsplit(step[:, 1:], 2)[1] for step in shard.steps[:2])
    units = Grouping.by(draw.rand_unit)
    centred, variance = centred_treatment(draw.side[units.example], draw.propensities[units.example])
    totals = units.total(np.stack([_columns(shard), *shard.steps[3:]], axis=1))
    # Per metric, [rand_unit, instrument x column]
    by_metric = (own.reshape(len(totals), -1) for own in np.split(totals, known.shape[1], axis=2))
    terms = [TermSums.of(centred[:, None] * own, np.sqrt(variance)[:, None] * own) for own in by_metric]
    counted = (1, draw.inside[:, None] > 0, friends_known > 0, draw.side[:, None] == TREATED)
    return FeedbackSums(terms, np.column_stack([(known * applies).sum(axis=0) for applies in counted]))
