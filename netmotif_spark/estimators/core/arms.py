"""Means of whole arms, which ignore the graph, with errors at the level of the randomization unit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.layout import OTHER
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of, unchanged
from netmotif_spark.estimators.core.targets import Setting, View
from netmotif_spark.estimators.motif.variance.terms import ArmSquares

# Plain; by the inverse propensity of one's arm; and the same within the folds left for estimation.
Weighting = Literal["naive", "weighted", "honest"]


class ArmColumn(NamedTuple):
    """Something averaged in each arm: a target under a weighting, a column of the baseline, whether
    a metric is known, a metric with nothing taken out of it, or the number of friends, plain (0) or on the
    log scale (1).
    """

    kind: Weighting | Literal["baseline", "friends", "known", "unadjusted"]
    number: int


FROM_BEFORE = ("baseline", "friends")
FRIENDS = ArmColumn("friends", 0)
LOG_FRIENDS = ArmColumn("friends", 1)


@dataclass(frozen=True)
class ArmSums(Record):
    totals: Added  # [column, side, (y, d)]
    units: Added  # [column, side]


@dataclass(frozen=True)
class ArmTerms(Record):
    """A row per unit, or per cluster."""

    rand_unit: Stacked  # [row]
    side: Stacked  # [row]
    influence: Stacked  # [row, column]
    counted: Stacked  # [row, column]: units with a weight

    def by_cluster(self) -> "ArmTerms":
        """With each cluster's rows added up."""
        rand_units, first, cluster = np.unique(self.rand_unit, return_index=True, return_inverse=True)
        influence, counted = (
            np.column_stack([np.bincount(cluster, column, len(rand_units)) for column in array.T])
            for array in (self.influence, self.counted)
        )
        return ArmTerms(rand_units, self.side[first], influence, counted)

    def squares(self) -> ArmSquares:
        """Each arm's sum of squared terms, once a row is a whole randomization unit."""
        on_side = by_side(self.side).T
        return ArmSquares(self.influence.T**2 @ on_side, (self.counted.T > 0) @ on_side)


def list_columns(setting: Setting) -> list[ArmColumn]:
    """All that is averaged by arm, in the order of `ArmSums`."""
    targets = [ArmColumn(kind, target.number) for target in setting.targets for kind in get_args(Weighting)]
    baseline = [ArmColumn("baseline", at) for at in range(len(setting.baseline.columns))]
    known = [ArmColumn("known", target.number) for target in setting.whole_targets]
    adjusted = [it for it in setting.whole_targets if it.outcome.slopes is not None]
    unadjusted = [ArmColumn("unadjusted", target.number) for target in adjusted]
    return [*targets, *baseline, *known, *unadjusted, FRIENDS, LOG_FRIENDS]


def _plain_values(column: ArmColumn, view: View) -> np.ndarray:
    """`[unit]`, for a column that every unit has."""
    if column.kind == "baseline":
        return view.baseline[:, column.number]
    if column.kind == "known":
        return view.readings[column.number].population
    friends = view.block.friends.draw.friends
    return np.log1p(friends) if column == LOG_FRIENDS else friends


def _read(column: ArmColumn, view: View) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's weight, and its `[unit, (y, d)]`."""
    compared = view.block.units.side != OTHER
    propensity = view.block.rand_units.propensity
    if column.kind == "unadjusted":
        outcome = view.setting.outcomes[column.number]
        quantiles = outcome.unweighted_quantiles or outcome.quantiles
        both, known = replace(outcome, slopes=None, quantiles=quantiles).read(view.block.units)
        return (compared & known).astype(float), both
    if column.kind not in get_args(Weighting):
        return ratio(compared, propensity, 0.0), np.column_stack(
            [_plain_values(column, view), np.ones(len(compared))]
        )
    reading = view.readings[column.number]
    if column.kind == "naive":
        return (compared & reading.population).astype(float), reading.unweighted
    counted = reading.estimation if column.kind == "honest" else reading.population
    return ratio(compared & counted, propensity, 0.0), reading.both


def arm_sums(view: View) -> ArmSums:
    """One block's weighted totals of every column."""
    on_side = by_side(view.block.units.side)
    totals = []
    units = []
    for column in list_columns(view.setting):
        weight, both = _read(column, view)
        totals.append((on_side * weight) @ both)
        units.append(on_side @ (weight > 0))
    return ArmSums(np.array(totals), np.array(units))


@dataclass(frozen=True)
class ArmMeans:
    setting: Setting
    sums: ArmSums

    @cached_property
    def place(self) -> dict[ArmColumn, int]:
        return {column: at for at, column in enumerate(list_columns(self.setting))}

    def mean(self, column: ArmColumn) -> np.ndarray:
        """`[side]`"""
        return ratio(*self.sums.totals[self.place[column]].T)

    def units(self, column: ArmColumn) -> np.ndarray:
        """`[side]`: those that count in the column."""
        return self.sums.units[self.place[column]]

    def influence(self, column: ArmColumn, view: View) -> np.ndarray:
        """`[unit]`: its term in the mean of its own arm."""
        return self._influence(column, *_read(column, view), view)

    def terms(self, view: View) -> ArmTerms:
        """Each unit's influence on every column, for the variance."""
        influence = []
        counted = []
        for column in self.place:
            weight, both = _read(column, view)
            influence.append(self._influence(column, weight, both, view))
            counted.append(weight > 0)
        return ArmTerms(
            view.block.rand_units.own, view.block.units.side, np.array(influence).T, np.array(counted).T
        )

    def _influence(self, column: ArmColumn, weight: np.ndarray, both: np.ndarray, view: View) -> np.ndarray:
        y, d = self.sums.totals[self.place[column]].T
        side = np.maximum(view.block.units.side, 0)
        means = ratio(y, d, 0.0)
        if column.kind in FROM_BEFORE and self.setting.contrast.design.clustered:
            # These are tested for no difference. About its own arm's mean, a giant cluster has no residual.
            means = np.full(2, ratio(y.sum(), d.sum(), 0.0))
        return weight * (both[:, 0] - means[side] * both[:, 1]) * ratio(1.0, d, 0.0)[side]


@dataclass(frozen=True)
class ArmErrors:
    place: dict[ArmColumn, int]
    sums: ArmSquares

    def groups(self, column: ArmColumn) -> np.ndarray:
        """`[side]`: randomization units."""
        return self.sums.groups[self.place[column]]

    def variances(self, column: ArmColumn) -> np.ndarray:
        """`[side]`: Var = G / (G - 1) x sum over the G randomization units of (their summed influence)^2."""
        groups = self.groups(column)
        return ratio(self.sums.squares[self.place[column]] * groups, groups - 1)

    def degrees_of_freedom(self, column: ArmColumn, coefficients: np.ndarray) -> float:
        """Welch and Satterthwaite's."""
        parts = coefficients**2 * np.nan_to_num(self.variances(column))
        return float(ratio(parts.sum() ** 2, ratio(parts**2, self.groups(column) - 1, 0.0).sum(), np.inf))


def squares_by_cluster(blocks: Blocks[Exposed], means: ArmMeans) -> ArmSquares:
    """An exchange of its own, since a cluster's members lie in many blocks."""
    buckets = blocks.buckets_for(lambda count: 0.0)
    return blocks.exchange(partial(_send_clusters, means, buckets), _square_clusters, buckets).reduce(
        unchanged
    )


def _send_clusters(means: ArmMeans, buckets: int, block: Exposed) -> Iterator[tuple[int, ArmTerms]]:
    clusters = means.terms(View(means.setting, block)).by_cluster()
    bucket = bucket_of(clusters.rand_unit, buckets)
    for destination in range(buckets):
        yield destination, clusters.take(bucket == destination)


def _square_clusters(parts: list[ArmTerms], bucket: int) -> ArmSquares:
    return drain(parts).by_cluster().squares()
