import json
from itertools import product

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.estimators import estimation
from netmotif_spark.results.records import Numbers
from netmotif_spark.run import analysis
from tests.helpers import Experiment, enumerated, keys_of, nodes_in, one

pytestmark = pytest.mark.usefixtures("papers_estimators_only")
EXACT = {"fractional_q": 0.5, "adjusted": False, "motifs": ["q-frac"], "k_fractions": [0.3]}
ESTIMATORS = {"ht": "fractional_q_ht", "hajek": "fractional_q"}


@pytest.fixture
def papers_estimators_only(monkeypatch):
    """The others would only slow down the enumerations."""
    kept = [kind for kind in estimation.ESTIMATORS if kind.__name__ not in ("Debiased", "Feedback")]
    monkeypatch.setattr(estimation, "ESTIMATORS", kept)


def test_aronow_and_samii_are_reproduced(real_data):
    case = json.loads((real_data / "conformance" / "aronow_samii_14.json").read_text())
    experiment = enumerated(
        nx.Graph(map(tuple, case["edges"])), np.array(case["treatment"]), case["outcome"], parts=2
    )
    rows = experiment.analyze(buckets=3, replicates=2**14 - 1, variance="conservative", **EXACT).estimates
    for short, estimator in ESTIMATORS.items():
        wanted = {
            name: (it[f"{short}_mean"], it[f"{short}_variance"]) for name, it in case["conditions"].items()
        }
        wanted |= {
            f"{name}-control_high": (it[short], it[f"{short}_variance"])
            for name, it in case["versus_control_high"].items()
        }
        for estimand, expected in wanted.items():
            row = one(rows, estimator=estimator, estimand=estimand)
            assert (row["estimate"], row["std_error"] ** 2) == pytest.approx(expected, abs=1e-9), estimand


class Enumeration:
    """Every assignment of a 9-node graph, with probabilities and variances over all pairs by NumPy."""

    graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (6, 8)])
    every = np.array(list(product((0, 1), repeat=9)))
    adjacency = nx.to_numpy_array(graph, nodelist=range(9))
    inside = [
        (every == arm) & ((every == arm) @ adjacency > adjacency.sum(axis=0) / 2)
        for arm, every, adjacency in ((0, every, adjacency), (1, every, adjacency))
    ]
    potential = np.random.default_rng(0).uniform(1, 3, (2, 9)) + [[0], [2]]

    def outcome(self, row):
        return self.potential[self.every[row], range(9)]

    def rows(self, row, variance):
        experiment = enumerated(self.graph, self.every[row], self.outcome(row))
        return experiment.analyze(replicates=511, variance=variance, **EXACT).estimates

    def all_pairs(self, row):
        inside = np.hstack(self.inside).astype(float)
        p, joint = inside.mean(axis=0), inside.T @ inside / 512
        a = inside[row] * np.tile(self.outcome(row), 2) / (9 * p) * np.repeat([-1, 1], 9)
        factor = 1 - np.outer(p, p) / np.where(joint > 0, joint, 1)
        np.fill_diagonal(factor, 0)
        return a @ a + max(a @ factor @ a, 0)


def test_under_full_enumeration_ht_is_unbiased_and_variances_hold():
    world, totals, compared = Enumeration(), [], 0
    for row in range(512):
        means = [(inside[row] * world.outcome(row) / inside.mean(axis=0)).mean() for inside in world.inside]
        totals.append(means[1] - means[0])
        found = one(world.rows(row, "pairwise"), estimator="fractional_q_ht", estimand="tau")
        assert (found["status"] == "ok") == all(inside[row].sum() > 1 for inside in world.inside)
        if found["status"] == "ok":
            compared += 1
            assert found["estimate"] == pytest.approx(totals[-1], abs=1e-12)
            assert found["std_error"] ** 2 == pytest.approx(world.all_pairs(row), abs=1e-10)
    assert compared > 30
    assert np.mean(totals) == pytest.approx((world.potential[1] - world.potential[0]).mean(), abs=1e-12)


def test_the_conservative_variance_is_at_least_the_true_one_on_average(monkeypatch):
    from netmotif_spark.estimators.motif.domains import DomainMeans
    from netmotif_spark.inference.intervals import Comparison

    # Assignments that leave a condition empty count too, and so do negative estimates of the variance.
    monkeypatch.setattr(DomainMeans, "status", property(lambda self: np.full(len(self.units), "ok")))
    monkeypatch.setattr(
        Comparison,
        "linear",
        lambda self, c, estimate=None: Numbers(
            estimate=c @ self.means, std_error=self.errors.variance(c), status="raw"
        ),
    )
    monkeypatch.setattr(analysis, "conclude", lambda *_: analysis.Findings())
    world = Enumeration()
    with np.errstate(all="ignore"):
        found = [
            one(world.rows(row, "conservative"), estimator="fractional_q_ht", estimand="tau")
            for row in range(512)
        ]
    estimates, variances = np.array([(row["estimate"], row["std_error"]) for row in found]).T
    assert estimates.mean() == pytest.approx((world.potential[1] - world.potential[0]).mean(), abs=1e-12)
    assert estimates.var() <= variances.mean() < 3 * estimates.var()


@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.parametrize("how", ["pairwise", "linear"])
def test_pair_sums_equal_dense_algebra_under_clusters(how, hops):
    graph, random = nx.watts_strogatz_graph(240, 4, 0.1, seed=2), np.random.default_rng(2)
    cluster = np.arange(240) // 3
    arm, y = random.integers(2, size=80)[cluster], random.normal(5, 1, 240)
    design = Bernoulli((0.5, 0.5), clustered=True)
    whole, parts = (
        Experiment(graph, arm, {"y": y}, design, {"rand_unit": keys_of(cluster)}, parts=n, hops=hops)
        for n in (1, 4)
    )
    row = one(
        parts.analyze(buckets=5, variance=how, **EXACT).estimates, estimator="fractional_q_ht", estimand="tau"
    )

    contrast = whole.contrast()
    (block,) = whole.blocks(contrast.method)
    z = np.unpackbits(contrast.network(block).replicates[:, 1], axis=1, bitorder="little")[
        np.argsort(nodes_in(block.topology, graph))
    ]
    assert (z == z[cluster * 3]).all()
    adjacency = nx.to_numpy_array(graph)
    alike = np.where(z, adjacency @ z, adjacency @ (1 - z)) > adjacency.sum(axis=1)[:, None] / 2
    replicates = (alike & (z == arm[:, None])).astype(float)
    p = replicates.mean(axis=1)
    a = replicates[:, 0] * y / (240 * p) * (2 * arm - 1)
    rand_units = (np.linalg.matrix_power(adjacency + np.eye(240), hops) @ np.eye(80)[cluster] > 0).astype(
        float
    )
    shared = rand_units @ rand_units.T * (1 - np.eye(240))
    factor = (
        shared
        if how == "linear"
        else (shared > 0) * (1 - np.outer(p, p) / np.maximum(replicates @ replicates.T / 1024, 1e-9))
    )
    assert a @ factor @ a > 0
    assert row["std_error"] ** 2 == pytest.approx(a @ a + a @ factor @ a, rel=1e-10)
    assert row["variance_method"] == how


def test_auto_turns_to_the_linear_form_past_its_budget(base):
    pairs = sum((degree + 1) ** 2 for _, degree in base.graph.degree) / 2
    for budget, expected in ((1.1 * pairs, "pairwise"), (0.9 * pairs, "linear")):
        rows = base.analyze(pair_budget=int(budget), replicates=63).estimates
        assert {row["variance_method"] for row in rows if row["estimator"] == "hajek"} == {expected}


def test_the_bootstrap_agrees_with_the_formula_for_independent_outcomes(base):
    noise = base.changed(y=np.random.default_rng(0).normal(3, 1, 6000))
    formula, bootstrap = (noise.analyze(variance=how).estimates for how in ("pairwise", "bootstrap"))
    for estimator in ("hajek", "adjusted"):
        first, second = (
            one(rows, estimator=estimator, estimand="tau", k_fraction=0.1) for rows in (formula, bootstrap)
        )
        assert second["estimate"] == first["estimate"]
        assert second["std_error"] == pytest.approx(first["std_error"], rel=0.15)
