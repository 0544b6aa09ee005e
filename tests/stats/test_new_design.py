"""A design is one class. CONTRIBUTING.md points here for the example."""

from dataclasses import dataclass

import numpy as np
import pytest

from netmotif_spark.blocks.layout import replicate_bytes
from netmotif_spark.designs.interface import Randomization
from tests.helpers import QUICK_METHOD, is_false, one
from tests.stats.test_saved_rows import RECEIVED, messages, partners, unassigned


@dataclass(frozen=True)
class OneOfEachCouple(Randomization):
    """Users come in couples, `stratum`, and one coin says which of the two, by `rank`, is treated."""

    def propensities(self, members, comparing):
        return np.full((len(members.arm), 2), 0.5)

    def redraw(self, members, comparing, seed, wanted):
        width = replicate_bytes(comparing.replicate_count)
        bernoulli = np.array(
            [np.random.default_rng([seed, it]).integers(256, size=width) for it in members.stratum], np.uint8
        )
        treated = np.where(members.rank[:, None] == 0, bernoulli, ~bernoulli)
        return np.stack([~treated, treated], axis=1)


@pytest.fixture(scope="module")
def found():
    """Each couple are friends, so weights that took their arms for coins would be biased."""
    base, random = unassigned(), np.random.default_rng(0)
    couple, rank = np.divmod(np.arange(len(base.graph)), 2)
    arm = (random.integers(2, size=couple.max() + 1)[couple] + rank) % 2
    experiment = base.changed(OneOfEachCouple((0.5, 0.5)), {"arm": arm, "stratum": couple, "rank": rank})
    numbers, columns, ties = messages(experiment, list(experiment.method(metrics=[RECEIVED]).metrics))
    experiment = experiment.changed(y=random.normal(5 + 0.3 * arm), **numbers)
    metrics = ["y", {"name": "stated", "column": "y", "spillover": "none"}, RECEIVED]
    options = QUICK_METHOD | {"replicates": 127, "k_fractions": [0.2]}
    return experiment.analyze(pairs=partners(experiment, columns, *ties), metrics=metrics, **options)


def test_what_needs_only_propensities_and_redraws_works(found):
    for estimator in ("naive", "hajek"):
        row = one(found.estimates, metric="y", estimator=estimator, estimand="tau", selected=True)
        assert row["ci_lower"] < 0.3 < row["ci_upper"]
    assert one(found.checks, check="assignment_clustering")["passed"]
    stated = one(found.verdicts, metric="stated")
    assert stated["ci_lower"] > 0 and not is_false(stated, 0.3)


def test_what_needs_the_covariance_of_two_arms_is_withheld_by_name(found):
    rows = [it for it in found.estimates if it["estimator"] in ("debiased", "feedback", "pairs")]
    assert {it["estimator"] for it in rows} == {"debiased", "feedback", "pairs"}
    assert {(it["status"], it["estimate"]) for it in rows} == {("unknown_joint_chances", None)}
    assert "the design does not give two users' joint chance" in one(found.verdicts, metric="y")["reason"]
