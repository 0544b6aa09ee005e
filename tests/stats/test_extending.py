"""An estimator is one class and a line in a list. CONTRIBUTING.md points here for the example."""

from dataclasses import dataclass

import numpy as np
import pytest

from netmotif_spark.blocks.arrays import by_side, ratio
from netmotif_spark.blocks.layout import OTHER
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators import estimation
from netmotif_spark.estimators.core.estimate_maker import EstimateMaker
from netmotif_spark.estimators.core.interface import Estimator, Quantity
from tests.helpers import one


@dataclass(frozen=True)
class ShareSums(Record):
    units: Added  # [target, side]
    above: Added  # [target, side]


class ShareAboveThree(Estimator):
    """The share of each arm whose metric is over 3. A target is a metric, over everyone or over a segment."""

    @staticmethod
    def sums(view):
        counted = np.array([by_side(view.block.units.side) * it.population for it in view.readings])
        above = np.array([it.both[:, 0] > 3 for it in view.readings])
        return ShareSums(counted.sum(axis=2), (counted * above[:, None]).sum(axis=2))

    def fit(self, sums):
        self.units, self.shares = sums.units, ratio(sums.above, sums.units)

    def quantities(self):
        return [Quantity("above", target.number, "share") for target in self.setting.targets]

    def influence(self, view, out):
        side = view.block.units.side
        for quantity, reading in zip(self.quantities(), view.readings, strict=True):
            shares, units = self.shares[quantity.target], self.units[quantity.target]
            terms = ratio((reading.both[:, 0] > 3) - shares[side], units[side], 0.0)
            out[quantity][:] = terms * (reading.population & (side != OTHER))

    def estimates(self, errors, target):
        maker = EstimateMaker(self.means, errors, target)
        spread = errors.spread(Quantity("above", target.number, "share"))
        effect = maker.compare(self.shares[target.number], spread.variance).effect()
        return [maker.estimate("above", estimand, numbers) for estimand, numbers in effect.items()]


def test_a_new_estimator_gets_its_passes_and_its_variance_for_every_target(base, world, arm, monkeypatch):
    monkeypatch.setattr(estimation, "ESTIMATORS", (*estimation.ESTIMATORS, ShareAboveThree))
    random = np.random.default_rng(0)
    metrics = {"up": random.normal(3 + arm * (1 + world.x)), "down": random.normal(3 - arm / 2)}
    rows = base.changed(**metrics).analyze(metrics=list(metrics), segments=["x"], replicates=63).estimates
    for name, y in metrics.items():
        for level, counted in ((None, True), ("0", world.x == 0), ("1", world.x == 1)):
            row = one(rows, estimator="above", estimand="tau", metric=name, segment_value=level)
            arms = [y[(arm == side) & counted] > 3 for side in (0, 1)]
            assert row["estimate"] == pytest.approx(arms[1].mean() - arms[0].mean())
            assert row["std_error"] == pytest.approx(
                np.sqrt(sum(it.var() / len(it) for it in arms)), rel=0.15
            )
