"""An estimator is one class and a line in a list. CONTRIBUTING.md points here for the example."""

import numpy as np
import pytest

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.layout import TREATED
from netmotif_spark.estimators import estimation
from netmotif_spark.estimators.core.interface import Estimator, labelled_effect
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from tests.helpers import one


class ShareAboveThree(Estimator):
    """The share of each arm whose metric is over 3. A target is a metric, over everyone or over a segment."""

    @staticmethod
    def sums(view):
        users = UnitTerms(view.block.rand_unit, arm=view.block.units.side)
        above = (
            np.column_stack([it.population & (it.both[:, 0] > 3), it.population]) for it in view.readings
        )
        return SumsBySeries(ArmSums.of(users, (it[:, None] * 1.0 for it in above), arms=2))

    def fit(self, sums):
        self.by_target = sums.series

    def estimates(self, target):
        effect = self.by_target[target.number].compare(TREATED, self.method.confidence).effect()
        return labelled_effect(self.setting, target, "above", effect, "welch")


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
            assert row["std_error"] == pytest.approx(np.sqrt(sum(it.var(ddof=1) / len(it) for it in arms)))
