"""Each arm's mean at each saturation of a two-stage design, with no model of spillover.

Let Y_j(z) be cluster j's mean in arm z, times n_j J / N, so that each of the N users counts alike. Over the
J_a of J clusters that drew the saturation a,

    mean(z, a) = the mean of Y_j(z)
    direct(a) = mean(1, a) - mean(0, a)          spillover(z, a) = mean(z, a) - mean(z, the lowest a)

The errors come from the spread between clusters, so they also hold if the counts at either stage were fixed
(Hudgens and Halloran, 2008; Imai, Jiang and Malani, 2021).

A small cluster's coins may leave it with no user in one arm. Where that has happened at a saturation, Y_j(z)
is taken over the chance that the cluster has such a user.

Clusters of unequal size make those means noisy. So the report's chart and the test for a curve take
`adjusted_mean`, which is the mean over the users there, after CUPED.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.friends import WithFriends
from netmotif_spark.blocks.gathering import Gathered, Grouping, UnitTerms, gather
from netmotif_spark.blocks.layout import CONTROL, SIDE_NAMES, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.estimators.core.arms import unadjusted_values
from netmotif_spark.estimators.core.interface import Estimator, Sources
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS, Supported
from netmotif_spark.estimators.core.targets import FriendsView, Setting, Target, View
from netmotif_spark.inference.difference import ArmSums
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.inference.variance import Covariance, VariancePart
from netmotif_spark.results.evidence import SaturationCurve
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Finding, Numbers, SaturationEstimate

# What a cluster's users on one side add up to
USERS = 0
PLAIN = slice(1, 3)  # (y, d)
ADJUSTED = slice(3, 5)  # (y, d), after CUPED
QUADRATIC_TERMS = 3


@dataclass(frozen=True)
class FriendsByCluster(Record):
    everyone: Added  # []
    in_own_cluster: Added  # []


@dataclass(frozen=True)
class MetricSums(Record):
    """In each `ArmSums`, a saturation stands for an arm, and a side for a cell."""

    as_drawn: ArmSums
    over_chances: ArmSums
    adjusted: ArmSums
    clusters: Added  # [saturation]
    lacking: Added  # [saturation]: those with no user on a side that they could have had


@dataclass(frozen=True)
class SaturationSums(Record):
    metrics: list[MetricSums]


class Saturations(Estimator):
    """Fills the table `saturations`, and tests its means for a curve. It estimates no launch."""

    support = Supported()

    @staticmethod
    def applies(setting: Setting) -> bool:
        return isinstance(setting.contrast.design, TwoStage)

    @staticmethod
    def sums(view: FriendsView) -> FriendsByCluster:
        friends = view.block.friends
        own = np.repeat(friends.draw.rand_unit, np.diff(friends.out_edges.start))
        return FriendsByCluster(
            np.array(friends.draw.friends.sum()), np.array((friends.out_edges.rand_unit == own).sum())
        )

    def fit(self, sums: FriendsByCluster) -> None:
        self.own_cluster_share = float(ratio(sums.in_own_cluster, sums.everyone, 0.0))
        self.saturations = _saturations_of(self.setting)

    def visit(self, sources: Sources) -> None:
        setting = self.setting
        bytes_sent = 100.0 * setting.contrast.layout.units * len(setting.outcomes)
        with sources.stage("saturations"):
            clusters = gather(sources.with_friends, partial(_by_cluster, setting), bytes_sent)
            self.found = clusters.reduce(partial(_by_saturation, setting)).metrics

    def estimates(self, target: Target) -> Iterator[Estimate]:
        return iter(())

    def details(self, target: Target) -> Iterator[Finding]:
        sums = self.found[target.metric]
        is_a_mean = not self.method.metrics[target.metric].quantile
        status = first_problem(target.outcome.status, "ok" if is_a_mean else "unsupported")
        scale = float(ratio(sums.clusters.sum(), sums.adjusted.users.sum(), 0.0))
        is_ratio = target.outcome.denominator is not None
        by_level = [sums.over_chances if lacking else sums.as_drawn for lacking in sums.lacking]
        by_design = self._compared(by_level, target, 1.0 if is_ratio else scale)
        adjusted = self._compared([sums.adjusted] * len(by_level), target)
        rows = _Rows(self.saturations, sums, status)
        for side in SIDES:
            levels = np.flatnonzero(_chances(self.saturations)[:, side]).tolist()
            for level in levels:
                yield rows.of(by_design, "mean", side, level)
                yield rows.of(adjusted, "adjusted_mean", side, level)
            for level in levels[1:]:
                yield rows.of(by_design, "spillover", side, level, less=(levels[0], side))
        for level in np.flatnonzero(_chances(self.saturations).all(axis=1)).tolist():
            yield replace(rows.of(by_design, "direct", TREATED, level, less=(level, CONTROL)), arm=None)
        if target.outcome.status == "ok":
            yield from self._curve(adjusted, sums.adjusted.rand_units)

    def _compared(self, by_level: list[ArmSums], target: Target, scale: float = 1.0) -> Comparison:
        """The means are `[saturation x side]`. Different saturations have different clusters."""
        means = np.concatenate([sums.means(level) for level, sums in enumerate(by_level)])
        blocks = [scale**2 * sums.covariance(level) for level, sums in enumerate(by_level)]
        parts = tuple(
            VariancePart(np.kron(np.diag(only), blocks[level]), by_level[level].degrees_of_freedom(level))
            for level, only in enumerate(np.eye(len(by_level)))
        )
        errors = Covariance((block_diag(*blocks),), parts=parts)
        return Comparison(scale * means, errors, self.method.confidence, target.outcome.magnitude)

    def _curve(self, adjusted: Comparison, clusters: np.ndarray) -> Iterator[SaturationCurve]:
        """If friends' effects add up, each arm's mean is a straight line in the saturation."""
        bends = []
        for side in SIDES:
            levels = np.flatnonzero(clusters[:, side] >= LEAST_RAND_UNITS)
            if len(levels) < QUADRATIC_TERMS:
                continue
            weights = np.sqrt(clusters[levels, side])
            powers = np.vander(self.saturations[levels], QUADRATIC_TERMS) * weights[:, None]
            second_derivative = np.zeros(clusters.shape)
            second_derivative[levels, side] = 2 * np.linalg.pinv(powers)[0] * weights
            bends.append(adjusted.linear(second_derivative.ravel()))
        if p_values := [bend.p_value for bend in bends if bend.p_value is not None]:
            yield SaturationCurve(
                p_value=min(1.0, len(p_values) * min(p_values)),
                quadratic=max(abs(bend.estimate or 0.0) for bend in bends),
                own_cluster_share=self.own_cluster_share,
            )


@dataclass(frozen=True)
class _Rows:
    saturations: np.ndarray
    sums: MetricSums
    status: Status

    def of(
        self,
        means: Comparison,
        estimand: Estimand,
        side: int,
        level: int,
        less: tuple[int, int] | None = None,
    ) -> SaturationEstimate:
        """One side's mean at one saturation, perhaps less that of another (saturation, side)."""
        weights = np.zeros((len(self.saturations), len(SIDES)))
        weights[level, side] = 1
        if less:
            weights[less] = -1
        is_thin = self.sums.adjusted.rand_units[weights != 0].min() < 2
        status = first_problem(self.status, "too_few_units" if is_thin else "ok")
        return SaturationEstimate(
            **vars(means.linear(weights.ravel()) if status == "ok" else Numbers(status=status)),
            saturation=float(self.saturations[level]),
            arm=SIDE_NAMES[side],
            estimand=estimand,
            clusters=int(self.sums.clusters[level]),
            units=int(self.sums.adjusted.users[level][weights[level] != 0].sum()),
        )


def _saturations_of(setting: Setting) -> np.ndarray:
    assert isinstance(setting.contrast.design, TwoStage)
    return np.array(setting.contrast.design.saturations)


def _chances(saturations: np.ndarray) -> np.ndarray:
    """`[..., side]`"""
    return np.stack([1 - saturations, saturations], axis=-1)


def _by_cluster(setting: Setting, block: WithFriends) -> list[UnitTerms]:
    """Per metric, `[cluster, side, (USERS, PLAIN, ADJUSTED)]`. Its `arm` is the place of its saturation."""
    view = View(setting, block)
    draw = block.friends.draw
    assert draw.saturation is not None
    level = np.searchsorted(_saturations_of(setting), draw.saturation[:, 0])
    on_side = by_side(block.units.side).T

    def values(metric: int) -> np.ndarray:
        reading = view.readings[metric]
        columns = np.column_stack([reading.population, unadjusted_values(metric, view), reading.both])
        counted = (on_side * reading.population[:, None] > 0)[:, :, None]
        return np.where(counted, columns[:, None], 0.0)

    return [UnitTerms(block.rand_unit, arm=level).totalled(map(values, range(len(setting.outcomes))))]


def _by_saturation(setting: Setting, whole: Gathered) -> SaturationSums:
    (clusters,) = whole.series
    assert clusters.arm is not None
    saturations = _saturations_of(setting)
    chances = _chances(saturations[clusters.arm])  # [cluster, side]
    levels = Grouping(clusters.arm, len(saturations))
    found = []
    for outcome, totals in zip(setting.outcomes, clusters.sums, strict=True):
        users = totals[..., USERS]
        size = users.sum(axis=1, keepdims=True)
        counts = (size > 0) & (chances > 0)
        series = []
        for chance_of_any in (1.0, 1 - (1 - chances) ** size):
            y, d = np.moveaxis(totals[..., PLAIN], 2, 0) * ratio(size, users * chance_of_any, 0.0)
            series.append(np.stack([y, counts if outcome.denominator is None else d, counts], axis=2))
        series.append(np.concatenate([totals[..., ADJUSTED], users[..., None]], axis=2))
        as_drawn, over_chances, adjusted = ArmSums.of(clusters, series, len(saturations))
        lacking = levels.total((counts & (users == 0)).any(axis=1).astype(float))
        found.append(
            MetricSums(as_drawn, over_chances, adjusted, levels.total(1.0 * (size[:, 0] > 0)), lacking)
        )
    return SaturationSums(found)
