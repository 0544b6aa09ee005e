"""Which columns are averaged in each arm, for the plain test and for the checks that the arms are alike."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import UnitBlock
from netmotif_spark.blocks.gathering import UnitTerms, gather
from netmotif_spark.blocks.layout import OTHER, SIDES, TREATED
from netmotif_spark.blocks.visiting import Block, Blocks
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from netmotif_spark.inference.intervals import Comparison

# Plain; by 1 over the propensity of one's arm; and the same within the folds left for estimation.
Weighting = Literal["naive", "weighted", "honest"]


class ArmColumn(NamedTuple):
    """Something that is averaged in each arm.

    It is a target under a weighting, a column of the baseline, whether a metric is known, a metric with
    nothing taken out of it, or the number of friends, plain (0) or on the log scale (1).
    """

    kind: Weighting | Literal["baseline", "friends", "known", "unadjusted"]
    number: int


FRIENDS = ArmColumn("friends", 0)
LOG_FRIENDS = ArmColumn("friends", 1)


def baseline_columns(setting: Setting) -> list[ArmColumn]:
    """Lists the columns in which the arms must be alike."""
    return [ArmColumn("baseline", at) for at in range(len(setting.baseline.columns))]


def all_columns(setting: Setting) -> list[ArmColumn]:
    """All that any estimator or check reads."""
    whole = setting.whole_targets
    return [
        *(ArmColumn(kind, target.number) for target in setting.targets for kind in ("naive", "weighted")),
        *(ArmColumn(kind, target.number) for target in whole for kind in ("honest", "known")),
        *(ArmColumn("unadjusted", target.number) for target in whole if target.outcome.slopes is not None),
        *baseline_columns(setting),
        FRIENDS,
        LOG_FRIENDS,
    ]


def _read(column: ArmColumn, view: View) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's weight, and its `[unit, (y, d)]`."""
    block = view.block
    compared = block.units.side != OTHER
    if column.kind == "unadjusted":
        return (compared & view.readings[column.number].population).astype(float), unadjusted_values(
            column.number, view
        )
    if column.kind not in get_args(Weighting):
        both = np.column_stack([_plain_values(column, view), np.ones(len(compared))])
        return ratio(compared, block.propensity, 0.0), both
    reading = view.readings[column.number]
    if column.kind == "naive":
        return (compared & reading.population).astype(float), reading.unweighted
    counted = reading.estimation if column.kind == "honest" else reading.population
    return ratio(compared & counted, block.propensity, 0.0), reading.both


def unadjusted_values(metric: int, view: View) -> np.ndarray:
    """`[unit, (y, d)]`, with no pre-period taken out."""
    outcome = view.setting.outcomes[metric]
    if outcome.slopes is None:
        return view.readings[metric].unweighted
    quantiles = outcome.unweighted_quantiles or outcome.quantiles
    return replace(outcome, slopes=None, quantiles=quantiles).read(view.block.units)[0]


def _plain_values(column: ArmColumn, view: View) -> np.ndarray:
    """`[unit]`, for a column that every unit has."""
    if column.kind == "baseline":
        return view.baseline[:, column.number]
    if column.kind == "known":
        return view.readings[column.number].population
    friends = view.block.friends.draw.friends
    return np.log1p(friends) if column == LOG_FRIENDS else friends


@dataclass(frozen=True)
class ArmPass:
    """Adds up some columns by arm. It travels to the executors."""

    setting: Setting
    columns: list[ArmColumn]

    def of_users(self, view: View) -> SumsBySeries:
        """One block's sums, where each user was randomized alone."""
        return self._sums(self._rows(view), self._series(view))

    def run(self, blocks: Blocks[Block], read: Callable[[Block], UnitBlock]) -> "ArmMeans":
        """A pass of its own. Clusters need one, since their members lie in many blocks."""
        setting = self.setting
        if not setting.contrast.design.clustered:
            return self.means(blocks.reduce(lambda block: self.of_users(View(setting, read(block)))))
        # At worst, no two users of a block share a cluster.
        bytes_sent = 24.0 * len(self.columns) * setting.contrast.layout.units
        clusters = gather(blocks, lambda block: [self._by_cluster(View(setting, read(block)))], bytes_sent)
        return self.means(clusters.reduce(lambda whole: self._sums(whole.series[0], whole.series[0].sums)))

    def means(self, sums: SumsBySeries) -> "ArmMeans":
        """Labels the sums over all the blocks with their columns."""
        return ArmMeans(self.setting, dict(zip(self.columns, sums.series, strict=True)))

    def _rows(self, view: View) -> UnitTerms:
        return UnitTerms(view.block.rand_unit, arm=view.block.units.side)

    def _by_cluster(self, view: View) -> UnitTerms:
        return self._rows(view).totalled(self._series(view))

    def _series(self, view: View) -> Iterator[np.ndarray]:
        for column in self.columns:
            weight, both = _read(column, view)
            values = [weight * both[:, 0], weight * both[:, 1], weight > 0]
            if column.kind == "weighted" and column.number < len(self.setting.outcomes):
                values.append(np.abs(unadjusted_values(column.number, view)[:, 0]) * (weight > 0))
            yield np.column_stack(values)[:, None]

    def _sums(self, units: UnitTerms, series: Iterable[np.ndarray]) -> SumsBySeries:
        return SumsBySeries(ArmSums.of(units, series, len(SIDES), map(self._centre, self.columns)))

    def _centre(self, column: ArmColumn) -> float:
        if column.kind in ("baseline", "known", "friends"):
            return 0.0
        y, d = self.setting.targets[column.number].outcome.typical
        return y / d


@dataclass(frozen=True)
class ArmMeans:
    """The control's and a variant's mean of each column."""

    setting: Setting
    sums: dict[ArmColumn, ArmSums]

    def mean(self, column: ArmColumn) -> np.ndarray:
        """Gives the column's mean on each side."""
        return ratio(*self.sums[column].totals[:, 0].T)

    def users(self, column: ArmColumn) -> np.ndarray:
        """Counts the users on each side who are in the column."""
        return self.sums[column].users[:, 0]

    def rand_units(self, column: ArmColumn) -> np.ndarray:
        """Counts the randomization units on each side that have any such user."""
        return self.sums[column].rand_units[:, 0]

    def compare(self, column: ArmColumn, target: Target) -> Comparison:
        """The two means, at the spec's confidence and on the target's scale."""
        confidence = self.setting.contrast.method.confidence
        return self.sums[column].compare(TREATED, confidence, magnitude=target.outcome.magnitude)

    def p_alike(self, column: ArmColumn) -> float:
        """The p-value of the two means being the same."""
        return self.sums[column].p_alike(TREATED, about_one_mean=self.setting.contrast.design.clustered)

    def baseline_p_values(self) -> dict[BaselineColumn, float]:
        """Of each column of the baseline that both arms have enough randomization units for."""
        named = zip(self.setting.baseline.columns, baseline_columns(self.setting), strict=True)
        return {name: self.p_alike(column) for name, column in named if self.rand_units(column).min() >= 2}

    def influence(self, column: ArmColumn, view: View) -> np.ndarray:
        """Gives each unit's term in the mean of its own arm."""
        weight, both = _read(column, view)
        y, d = self.sums[column].totals[:, 0].T
        side = np.maximum(view.block.units.side, 0)
        return weight * (both[:, 0] - ratio(y, d, 0.0)[side] * both[:, 1]) * ratio(1.0, d, 0.0)[side]
