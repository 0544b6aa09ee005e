"""The baseline: every column in which the arms must be alike, because the treatment cannot have moved it.

Those are all that a model adjusts for, and each event metric over the days before the experiment.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import solve_gram
from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.blocks.layout import OTHER
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.outcomes import Covariates, Outcome


class BaselineColumn(NamedTuple):
    """`history` is an event metric before the experiment, and `pre` a column that a metric lists so.

    `prediction` is the part of a metric that all of its adjustments predict. The arms' difference in that is
    the gap between the plain and the adjusted figure.
    """

    kind: Literal["covariate", "segment", "pre", "history", "prediction"]
    name: str  # Of the column, the segment or the metric. A segment has a column for each of its levels.
    level: float | None = None  # NaN stands for the users who have none.


@dataclass(frozen=True)
class BaselineColumns:
    columns: tuple[BaselineColumn, ...]
    covariates: Covariates
    levels: tuple[tuple[int, float], ...]  # Of the segments: a place among the values, and a level
    earlier: tuple[int, ...]  # The places of `pre` and `history`
    slopes: np.ndarray  # [each of the other columns, prediction]

    @classmethod
    def of(cls, contrast: Contrast, outcomes: list[Outcome], sample: UnitColumns) -> "BaselineColumns":
        """The predictions are fitted on the sample."""
        method = contrast.method
        layout = contrast.layout
        covariates = outcomes[0].covariates
        columns = [BaselineColumn("covariate", name) for name in covariates.names]
        levels = []
        for name in (segment for segment in method.segments if segment not in method.covariates):
            place = layout.category_column(name)
            is_ever_empty = np.isnan(sample.values[:, place]).any()
            for level in (*range(len(layout.categories[name])), *[np.nan] * int(is_ever_empty)):
                columns.append(BaselineColumn("segment", name, level))
                levels.append((place, level))
        shared = list(range(len(columns)))

        history = {metric.before: metric.name for metric in method.event_metrics}
        listed = dict.fromkeys([*(name for metric in method.metrics for name in metric.pre), *history])
        earlier = tuple(at for at in layout.places(listed) if np.isfinite(covariates.scale[at]))
        for name in map(layout.name_at, earlier):
            columns.append(
                BaselineColumn("history", history[name]) if name in history else BaselineColumn("pre", name)
            )

        baseline = cls(tuple(columns), covariates, tuple(levels), earlier, np.zeros((len(columns), 0)))
        values = baseline.read(sample)
        slopes = {}
        for outcome in outcomes:
            used = shared + [len(shared) + earlier.index(at) for at in outcome.pre if at in earlier]
            if outcome.status == "ok" and len({columns[at].name for at in used}) > 1:
                slopes[BaselineColumn("prediction", outcome.name)] = _slopes(outcome, sample, values, used)
        if not slopes:
            return baseline
        return replace(baseline, columns=(*columns, *slopes), slopes=np.column_stack(list(slopes.values())))

    def read(self, units: UnitColumns) -> np.ndarray:
        """Gives the `[unit, column]` values of the baseline."""
        cells = ((units.values[:, place], level) for place, level in self.levels)
        flags = (np.isnan(cell) if np.isnan(level) else cell == level for cell, level in cells)
        values = np.column_stack(
            [self.covariates.users(units), *flags, self.covariates.standardised(units, self.earlier)]
        )
        return np.hstack([values, values @ self.slopes])


def _slopes(outcome: Outcome, sample: UnitColumns, values: np.ndarray, used: list[int]) -> np.ndarray:
    """By least squares. The arm is in the fit, so that the slopes do not pick up the treatment's effect."""
    rows = outcome.read(sample)[1] & (sample.side != OTHER)
    x = np.column_stack([np.ones(rows.sum()), sample.side[rows], values[np.ix_(rows, used)]])
    y = outcome.unscaled(sample)[rows, 0] / outcome.std_dev
    slopes = np.zeros(values.shape[1])
    slopes[used] = (solve_gram(x.T @ x) @ (x.T @ y))[2:]
    return slopes
