import numpy as np
import pytest

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.estimators.motif.variance import division
from netmotif_spark.exposure import survey
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.world import World
from tests.helpers import Experiment, as_networkx, assert_same_estimates, nodes_in, one

FULL = {"covariates": ["x"], "neighbor_attributes": ["x"]}


def test_the_base_model_gives_the_known_curve():
    world = World(watts_strogatz(50_000, 10, 0.5, 0), Scenario(), 0)
    arm = world.assign(np.random.default_rng(0))
    numbers = {"y": world.outcome(arm), "x": world.x}
    rows = (
        Experiment(as_networkx(world.graph), arm, numbers, categories={"x": world.x.astype(int)})
        .analyze(tree=True, **FULL)
        .estimates
    )
    assert (world.everyone_in(1) - world.everyone_in(0)).mean() == pytest.approx(4.2, abs=0.03)
    expected = [("naive", None, 1.5), ("tree", None, 3.55), ("adjusted", 0.05, 4.21)]
    expected += [
        ("hajek", k, tau) for k, tau in ((0.01, 3.85), (0.02, 3.7), (0.05, 3.42), (0.1, 3.1), (0.2, 2.65))
    ]
    for estimator, k, tau in expected:
        row = one(rows, estimator=estimator, estimand="tau", k_fraction=k)
        assert row["estimate"] == pytest.approx(tau, abs=3.5 * row["std_error"]), (estimator, k)
        assert row["std_error"] < 0.2


@pytest.mark.parametrize(
    "distance", ["identical", "regression", "regression_cov", "lasso_cv", "lasso_cv_cov"]
)
def test_blocks_and_buckets_do_not_change_results(base, distance):
    whole = Experiment(base.graph, base.members["arm"], base.numbers, categories=base.categories)
    options = FULL | {"distance": distance, "tree": True, "replicates": 200, "partial_out": True}
    found = base.analyze(buckets=4, **options)
    assert_same_estimates(whole.analyze(**options).estimates, found.estimates)
    weight = {row["feature"]: row["weight"] for row in found.motif_weights}
    closed = weight["3c-0"] + weight["3c-2"]
    assert closed == pytest.approx(2 / 9) if distance == "identical" else closed > 0.3


@pytest.mark.parametrize("variance", ["pairwise", "linear"])
def test_dividing_many_metrics_among_buckets_changes_no_error(base, variance, monkeypatch):
    many = base.changed(**{f"y{at}": base.numbers["y"] ** at for at in (1, 2, 3)})
    options = {"metrics": ["y1", "y2", "y3"], "replicates": 63, "variance": variance}
    whole, divide, made = many.analyze(**options), division.Division.of, []
    monkeypatch.setattr(division.Division, "of", lambda *given: made.append(divide(*given)) or made[-1])
    monkeypatch.setattr(division, "BYTES_WORTH_A_PAIR", 1)
    for buckets in (2, 9):
        assert_same_estimates(whole.estimates, many.analyze(buckets=buckets, **options).estimates)
    assert all(len(it.columns) > 1 for it in made) and [it.parts for it in made] == [1, 9]


@pytest.mark.parametrize("splitting", ["cross", "half"])
def test_a_condition_holds_exactly_k_units_even_beyond_the_sample(base, splitting, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_UNITS", 1000)
    contrast = base.contrast()
    folds = np.bincount(
        np.concatenate([contrast.units(block).fold for block in base.blocks(contrast.method)])
    )
    rows = base.analyze(splitting=splitting, replicates=63).estimates
    for k in (0.01, 0.1, 0.4):
        expected = sum(int(k * size + 1e-9) for size in folds[splitting == "half" :])
        assert [
            one(rows, estimator="hajek", estimand=mean, k_fraction=k)["units"] for mean in ("mu0", "mu1")
        ] == [expected] * 2


def test_the_estimation_half_never_shapes_its_own_metric(base):
    contrast = base.contrast()
    fold = np.empty(6000, int)
    for block in base.blocks(contrast.method):
        fold[nodes_in(block.topology, base.graph)[block.topology.own]] = contrast.units(block).fold
    scrambled = base.changed(
        y=np.where(fold == 1, np.random.default_rng(0).normal(size=6000), base.numbers["y"])
    )
    weights = [
        [row["weight"] for row in it.analyze(splitting="half", replicates=63).motif_weights]
        for it in (base, scrambled)
    ]
    np.testing.assert_allclose(*weights, rtol=1e-6)


def test_the_chosen_k_is_the_smallest_that_qualifies(base):
    rows = [
        row for row in base.analyze().estimates if (row["estimator"], row["estimand"]) == ("hajek", "tau")
    ]
    qualifying = [row for row in rows if row["positivity_ok"] and row["effective_units"] >= 100]
    assert one(rows, selected=True) is qualifying[0] and qualifying[0] is not rows[0]
    stricter = base.analyze(max_std_error=qualifying[1]["std_error"] * 1.001)
    assert (
        one(stricter.estimates, estimator="hajek", estimand="tau", selected=True)["k_fraction"]
        == qualifying[1]["k_fraction"]
    )
    assert one(stricter.interference_tests, arm="treated")["k_fraction"] == qualifying[1]["k_fraction"]


def test_when_no_k_qualifies_the_check_says_why(base):
    found = base.analyze(k_fractions=[0.002, 0.6], replicates=63)
    assert {row["estimator"] for row in found.estimates if row["selected"]} == {"naive", "debiased"}
    assert (
        one(found.estimates, estimator="hajek", estimand="tau", k_fraction=0.6)["status"] == "k_exceeds_arm"
    )
    assert one(found.estimates, estimator="hajek", estimand="tau", k_fraction=0.002)["positivity_ok"] is False
    assert "cannot reach" in one(found.checks, check="k_choice", passed=False)["detail"]


def test_the_mean_near_a_named_representation(base, world, arm):
    share = world.plain @ arm
    point = {"name": "half", "arm": "treated", "features": {"2-1": 0.5}}
    rows = base.changed(y=10 * share + 3 * arm).analyze(near=[point]).estimates
    row = one(rows, estimator="near", estimand="half", selected=True)
    assert (row["estimate"], row["exposure"]) == pytest.approx((8, 0.5), rel=0.02)


def test_the_interference_test_finds_the_arm_that_spills(base, world, arm, noise):
    y = (1 - arm) * (world.plain @ arm) + noise
    tests = base.changed(y=y).analyze().interference_tests
    assert one(tests, arm="control")["statistic"] < -5 and one(tests, arm="treated")["p_value"] > 0.01


@pytest.mark.parametrize(("score", "estimator"), [("t", "hajek"), ("wsse", "hajek"), ("t", "ht")])
def test_the_tree_finds_a_planted_threshold(base, world, arm, score, estimator):
    friends = world.graph.adjacency
    share = (friends @ (arm * world.x)) / np.maximum(friends @ world.x, 1)
    y = 4.0 * (share > 0.62) + np.random.default_rng(1).normal(0, 0.3, 6000)
    nodes = (
        base.changed(y=y)
        .analyze(tree={"score": score, "estimator": estimator, "max_depth": 2}, neighbor_attributes=["x"])
        .exposure_tree
    )
    tolerance = 0.13 if estimator == "ht" else 0.07  # Its variance grows with the mean.
    for number in (2, 3):
        node = one(nodes, node=number)
        assert node["split_feature"] == "2-1(x=1)" and node["split_cutoff"] == pytest.approx(
            0.62, abs=tolerance
        )
    top = one(nodes, holds="all_treated")
    assert top["rule"].startswith("treated, over") and top["rule"].endswith("of neighbours with x=1 treated")
    assert one(nodes, node=6)["units"] + top["units"] == one(nodes, node=3)["units"]
    assert one(nodes, node=2)["units"] + one(nodes, node=3)["units"] == one(nodes, node=1)["units"]


def test_with_no_interference_the_tree_splits_on_the_arm_alone(base, arm):
    nodes = base.changed(y=arm + np.random.default_rng(1).normal(size=6000)).analyze(tree=True).exposure_tree
    assert [node["rule"] for node in nodes] == ["everyone", "in control", "treated"]


def test_unequal_propensities_are_weighted_away(base, world, noise):
    propensity = 0.2 + 0.6 * world.x
    arm = (np.random.default_rng(5).random(6000) < propensity).astype(int)
    design = Bernoulli(equal_propensities=False)
    rows = (
        base.changed(design, {"arm": arm, "propensity": propensity}, y=arm + 3 * world.x + noise)
        .analyze()
        .estimates
    )
    assert one(rows, estimator="naive", estimand="tau")["estimate"] > 2.5
    for estimator in ("ipw", "hajek"):
        row = one(rows, estimator=estimator, estimand="tau", selected=True)
        assert row["estimate"] == pytest.approx(1, abs=3 * row["std_error"]) and row["std_error"] < 0.3
