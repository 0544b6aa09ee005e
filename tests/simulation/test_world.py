import networkx as nx
import numpy as np
import pytest

from netmotif_spark.results.records import Estimate, Verdict
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.simulation.rivals import chin, snipe
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.scoring import Score, score_verdict, tabulate
from netmotif_spark.simulation.world import World
from tests.helpers import as_networkx, one

GRAPH = watts_strogatz(2000, 10, 0.5, 0)
FRIENDS = as_networkx(GRAPH)


def test_watts_strogatz_is_simple_and_as_clustered_as_networkx():
    assert FRIENDS.number_of_edges() == 10_000 and nx.number_of_selfloops(FRIENDS) == 0
    assert nx.transitivity(FRIENDS) == pytest.approx(
        nx.transitivity(nx.watts_strogatz_graph(2000, 10, 0.5, seed=0)), rel=0.1
    )


@pytest.mark.parametrize("model", ["base", "augmented", "dynamic", "non-monotone", "confounded", "none"])
def test_outcomes_follow_the_papers_formulas(model):
    world = World(GRAPH, Scenario.model_validate({"model": model, "kappa": 0.8, "lambda": 0.4}), 0)
    z, x = world.assign(np.random.default_rng(0)), world.x
    y = world.outcome(z)
    for i in range(0, 2000, 40):
        friends = list(FRIENDS[i])
        common = np.array([len(list(nx.common_neighbors(FRIENDS, i, j))) for j in friends])
        score = 0.2 + 1.6 * x[friends] if model == "augmented" else 1 + x[friends]
        w, noise = score * common / ((score * common).sum() or 1), world.responses["y"].noise[i]
        expected = {
            "base": (1 + x[i]) * (1 + z[i] + 2 * w @ z[friends]) + noise,
            "augmented": 1.5
            * (0.2 + 1.6 * x[i])
            * (1 + z[i] + 2 * (0.4 * w + 0.6 * score / score.sum()) @ z[friends])
            + noise,
            "dynamic": 0.5 + z[i] + 3 * w @ z[friends] + noise > 2.5,
            "non-monotone": 1 + z[i] + (np.where(x[friends] == x[i], 2, -1) * w) @ z[friends] + noise,
            "confounded": 1 + z[i] + 2 * w @ z[friends] + common.sum() * (1 + z[i]) / 5 + noise,
            "none": (1 + x[i]) * (1 + z[i]) + noise,
        }
        assert y[i] == pytest.approx(float(expected[model]))


def test_the_rival_estimators_are_right_where_their_models_hold():
    world, random = World(GRAPH, Scenario(), 0), np.random.default_rng(0)
    draws = [world.assign(random) for _ in range(400)]
    assert chin(GRAPH, draws[0], 2 * draws[0] + 3 * (world.plain @ draws[0])) == pytest.approx(5)
    estimates = [snipe(GRAPH, z, world.outcome(z), world.propensity) for z in draws]
    assert np.mean(estimates) == pytest.approx(
        (world.everyone_in(1) - world.everyone_in(0)).mean(), abs=3 * np.std(estimates) / 20
    )


def test_tabulate_by_hand():
    labels = {
        "metric": "y",
        "variant": "1",
        "estimator": "hajek",
        "estimand": "tau",
        "k_fraction": 0.1,
        "truth": 1.0,
    }
    rows = [
        labels
        | {
            "estimate": 1 + error,
            "ci_lower": error - 0.96,
            "ci_upper": error + 2.96,
            "selected": error > 0,
            "positivity_ok": error > 0,
        }
        for error in (-3, -1.8, 0.5, 2.3)
    ]
    table = tabulate([Score(**row) for row in rows], 0.95)
    row = one(table, k="0.1")
    assert [
        row[name] for name in ("bias", "cover_90", "cover_95", "cover_99", "positivity")
    ] == pytest.approx([-0.5, 0.25, 0.5, 0.75, 0.5])
    assert row["rmse"] == pytest.approx(np.sqrt(17.78 / 4)) and one(table, k="chosen")["runs"] == 2


def test_a_verdict_is_false_only_on_a_side_that_it_asserts():
    def run(claim, truth, trust="yes"):
        verdict = {"metric": "y", "variant": "1", "claim": claim, "trust": trust}
        interval = {"estimate": 2, "ci_lower": 1, "ci_upper": 3} if claim != "none" else {}
        naive = Estimate(
            estimator="naive", estimand="tau", estimate=0.25, std_error=0.1, ci_lower=0, ci_upper=0.5
        )
        return score_verdict(Verdict(**verdict, **interval, confidence=0.95, reason=""), naive, truth)

    claims = ("about", "at_least", "at_most", "none")
    for truth, expected in ((0, "about at_least"), (2, ""), (4, "about at_most")):
        assert [claim for claim in claims if run(claim, truth).false] == expected.split()
    runs = [run("about", 0), run("about", 4, "care"), run("at_least", 4), run("none", 4, "no")]
    row = one(tabulate(runs, 0.95), estimator="verdict")
    scores = ("definite", "about", "false", "false_trusted", "width_to_naive")
    assert [row[name] for name in scores] == [0.75, 0.5, 0.5, 0.25, 4]


@pytest.mark.parametrize("model", ["linear-in-means", "contagion"])
def test_outcomes_that_feed_back_are_at_their_fixed_point(model):
    world = World(GRAPH, Scenario.model_validate({"model": model}), 0)
    z = world.assign(np.random.default_rng(0))
    y, mean = world.outcome(z), nx.to_numpy_array(FRIENDS) / world.degree[:, None]
    urge = -1 + mean @ z + z + world.responses["y"].noise
    expected = urge + 0.8 * mean @ y if model == "linear-in-means" else urge + 1.5 * mean @ y > 0
    np.testing.assert_allclose(y, expected, atol=1e-4)


def test_the_awkward_metrics_are_as_awkward_as_they_say():
    names = ["rare", "heavy-tailed", "activity"]
    world = World(watts_strogatz(200_000, 4, 0.5, 0), Scenario.model_validate({"models": names}), 0)
    rare, heavy, activity = (world.everyone_in(0, name) for name in names)
    assert rare.mean() == pytest.approx(0.01, rel=0.1)
    assert np.sort(heavy)[-2000:].sum() / heavy.sum() == pytest.approx(0.5, abs=0.08)
    assert world.everyone_in(1, "activity").mean() / activity.mean() == pytest.approx(1.1, abs=0.005)
