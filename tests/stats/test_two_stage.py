"""Two-stage designs: weights by full enumeration, the table by pandas, and coverage by simulation."""

from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark.blocks.egos import Members
from netmotif_spark.designs.interface import Comparing
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.estimators.debiased.weights import read_friends
from netmotif_spark.health.design_checks import sample_ratio_by_stage
from netmotif_spark.simulation.graphs import communities
from tests.helpers import QUICK_METHOD, Experiment, as_networkx, is_false, keys_of, nodes_in, one
from tests.planning.plan_rates import read_graph

THREE_SHARES = {0.1: 0.25, 0.5: 0.5, 0.9: 0.25}
BESIDE_COINS = {0.0: 0.25, 0.5: 0.5, 1.0: 0.25}
UNEVEN = {0.2: 0.7, 0.6: 0.3}
NO_PAPER = QUICK_METHOD | {"motif_metrics": []}


def under(world, saturations, cluster, saturation, arm, **numbers):
    members = {"arm": arm, "rand_unit": keys_of(cluster), "saturation": saturation}
    members["coin"] = keys_of(range(len(arm)))
    return world.changed(TwoStage.of(saturations), members, **numbers)


def drawn(saturations, cluster, random):
    saturation = random.choice(list(saturations), cluster.max() + 1, p=list(saturations.values()))[cluster]
    return saturation, (random.random(len(cluster)) < saturation).astype(int)


@pytest.mark.parametrize("saturations", [THREE_SHARES, BESIDE_COINS, UNEVEN, {0.0: 0.5, 1.0: 0.5}])
def test_the_weights_are_unbiased_over_every_draw_and_have_the_variance_that_they_claim(saturations):
    graph = nx.Graph([(0, 1), (0, 2), (1, 2), (0, 3), (0, 4), (2, 3), (3, 4), (4, 5), (1, 5)])
    cluster = np.array([0, 0, 0, 1, 1, 2])
    random = np.random.default_rng(0)
    by_own_arm = random.normal(size=(2, 6, 6)) * nx.to_numpy_array(graph, range(6))
    base = random.normal(size=(2, 6))
    world = Experiment(graph, np.zeros(6, int), {"y": np.zeros(6)})
    design = TwoStage.of(saturations)
    means, squares, claimed = np.zeros((3, 2, 6))
    for arm in map(np.array, product((0, 1), repeat=6)):
        chance = np.prod(
            [
                sum(p * np.prod(np.where(arm[cluster == it], s, 1 - s)) for s, p in saturations.items())
                for it in range(3)
            ]
        )
        if not chance:
            continue
        experiment = under(world, saturations, cluster, np.full(6, min(saturations)), arm)
        contrast = experiment.contrast()
        (block,) = experiment.blocks(contrast.method)
        user = nodes_in(block.topology, graph)[block.topology.own]
        friends = read_friends(contrast, block)
        own = np.arange(6), arm[user]
        y = (base + by_own_arm @ arm)[arm[user], user]
        share = chance / np.array(design.shares)[arm[user]]
        means[arm[user], user] += share * (1 + friends.draw.centred_weight[own]) * y
        squares[arm[user], user] += share * friends.draw.centred_weight[own] ** 2
        claimed[arm[user], user] += share * friends.weight_variance[own]
    assert means == pytest.approx(np.array([base[0], base[1] + by_own_arm[1].sum(axis=1)]), abs=1e-5)
    assert squares == pytest.approx(claimed, rel=1e-5)


def test_the_replicates_have_the_designs_moments_whoever_shares_the_block():
    design = TwoStage.of(THREE_SHARES)
    # The second cluster's key is the first user's own.
    members = Members(np.zeros(3), keys_of([7, 7, 0]), np.zeros((3, 0)), coin=keys_of(range(3)))
    replicates = design.redraw(members, Comparing(1, 2**16), 0, np.arange(3))
    control, treated = np.unpackbits(replicates, axis=2).transpose(1, 0, 2)
    assert (control + treated == 1).all() and treated.mean(axis=1) == pytest.approx([0.5] * 3, abs=0.01)
    assert np.cov(treated)[0, 1:] == pytest.approx([0.08, 0], abs=0.004)
    alone = design.redraw(members.take(np.array([1])), Comparing(1, 2**16), 0, np.arange(1))
    assert (alone[0] == replicates[1]).all()


@pytest.fixture(scope="module")
def villages():
    """Fixed counts at both stages, in villages of unequal size, as a field experiment has."""
    random = np.random.default_rng(0)
    sizes = random.integers(2, 9, 60) * 5
    rows = pd.DataFrame({"village": np.repeat(range(60), sizes)})
    rows["saturation"] = np.where(rows.village < 42, 0.2, 0.6)
    rows["z"] = (rows.groupby("village").cumcount() < (rows.saturation * sizes[rows.village]).round()) * 1
    rows["y"] = random.normal(5 + rows.z + 2 * rows.saturation + 2 * random.normal(size=60)[rows.village])
    world = Experiment(nx.cycle_graph(len(rows)), rows.z, {}, parts=3)
    columns = (rows[name].to_numpy() for name in ("village", "saturation", "z"))
    return rows, under(world, UNEVEN, *columns, y=rows.y.to_numpy()).analyze(buckets=2, **QUICK_METHOD)


def test_the_table_is_that_of_the_clusters_means(villages):
    rows, found = villages
    scaled = rows.pivot_table("y", ["saturation", "village"], "z").mul(
        rows.groupby(["saturation", "village"]).size() * 60 / len(rows), axis=0
    )

    def stored(**keys):
        row = one(found.saturations, **keys)
        return row["estimate"], row["std_error"]

    for saturation, own in scaled.groupby("saturation"):
        direct = own[1] - own[0]
        assert stored(estimand="direct", saturation=saturation) == pytest.approx(
            (direct.mean(), direct.sem())
        )
    for z, arm in enumerate(("control", "treated")):
        low, high = scaled[z].loc[0.2], scaled[z].loc[0.6]
        assert stored(estimand="mean", arm=arm, saturation=0.2) == pytest.approx((low.mean(), low.sem()))
        expected = high.mean() - low.mean(), np.hypot(low.sem(), high.sem())
        assert stored(estimand="spillover", arm=arm) == pytest.approx(expected)


def test_the_difference_between_the_arms_has_the_cluster_robust_error(villages):
    rows, found = villages
    residuals = (rows.y - rows.groupby("z").y.transform("mean")) / rows.groupby("z").y.transform("size")
    terms = (residuals * (2 * rows.z - 1)).groupby(rows.village).sum()
    naive = one(found.estimates, estimator="naive", estimand="tau")
    assert naive["std_error"] == pytest.approx(np.sqrt(terms @ terms * 60 / 59), rel=0.01)
    assert one(found.estimates, estimator="hajek", estimand="tau", k_fraction=0.3)["estimate"] > 0


def test_users_who_are_clusters_alone_count_in_the_means():
    """Half of them have no user in an arm, and they differ from the rest."""
    cluster = np.r_[np.arange(4000) // 10, 400 + np.arange(4000)]
    saturation, arm = drawn(THREE_SHARES, cluster, np.random.default_rng(0))
    world = Experiment(nx.cycle_graph(8000), arm, {})
    found = under(world, THREE_SHARES, cluster, saturation, arm, y=1 + 10.0 * (cluster >= 400)).analyze(
        **NO_PAPER
    )
    for row in found.saturations:
        if row["estimand"] == "mean":
            assert abs(row["estimate"] - 6) < 3 * row["std_error"] < 3


@pytest.mark.parametrize(
    ("counts", "said"),
    [
        ([(30, 3000, 310), (66, 6600, 3290), (32, 3200, 2870)], None),
        ([(8, 800, 80), (66, 6600, 3290), (54, 5400, 4860)], "8 of 128 clusters"),
        ([(30, 3000, 310), (66, 6600, 3100), (32, 3200, 2870)], "3,100 of its 6,600 users"),
    ],
)
def test_either_stage_can_have_a_sample_ratio_mismatch(counts, said):
    found = sample_ratio_by_stage(TwoStage.of(THREE_SHARES), np.array(counts))
    assert found.passed if said is None else not found.passed and said in found.detail


RESPONSES = {
    "none": lambda z, share, count: z,
    "share": lambda z, share, count: z + share,
    "two-sided": lambda z, share, count: z + 2 * z * share,
    "diminishing": lambda z, share, count: z - 0.5**count,
    "threshold": lambda z, share, count: z + 2 * (share > 0.6),
}


def simulated_runs(graph, cluster, saturations, models, runs):
    """Each run's findings, with a metric for each model, and the true effects."""
    friends = nx.to_scipy_sparse_array(graph, range(len(graph)), weight=None)
    degree = np.maximum(friends.sum(axis=1), 1)
    world = Experiment(graph, np.zeros(len(graph), int), {}, keep=4)

    def response(model, z):
        return RESPONSES[model](z, friends @ z / degree, friends @ z)

    everyone = np.ones(len(graph))
    truths = {model: (response(model, everyone) - response(model, 0 * everyone)).mean() for model in models}
    found = []
    for run in range(runs):
        random = np.random.default_rng(run)
        saturation, arm = drawn(saturations, cluster, random)
        noise = 2 + 0.2 * random.normal(size=cluster.max() + 1)[cluster]
        metrics = {model: response(model, arm) + random.normal(noise) for model in models}
        experiment = under(world, saturations, cluster, saturation, arm, **metrics).with_surroundings()
        found.append(experiment.analyze(metrics=list(models), **NO_PAPER))
    return found, truths


def rates(found, truths):
    """By model: how often `debiased` covers, the verdict is false, and each check fires."""
    rows = []
    for run, (model, truth) in product(found, truths.items()):
        estimate = one(run.estimates, metric=model, estimator="debiased", estimand="tau")
        verdict = one(run.verdicts, metric=model)
        fired = {it["check"]: not it["passed"] for it in run.checks if it["metric"] in (model, None)}
        rows.append(
            {
                "model": model,
                "covers": estimate["ci_lower"] <= truth <= estimate["ci_upper"],
                "false": is_false(verdict, truth),
                "about": verdict["claim"] == "about",
                "error": estimate["std_error"],
                "missed by": abs(estimate["estimate"] - truth),
                "unhealthy": run.decisions[0]["decision"] == "unhealthy",
            }
            | {
                name: fired.get(name, False)
                for name in ("spillover", "reach", "curvature", "saturation_curve")
            }
        )
    return pd.DataFrame(rows).groupby("model").mean()


@pytest.mark.slow
def test_the_intervals_and_the_tests_hold_their_levels():
    graph = as_networkx(communities(3200, 8, 25, 0.3, 0))
    found = rates(*simulated_runs(graph, np.arange(3200) // 25, THREE_SHARES, RESPONSES, 100))
    assert found.covers[["none", "share", "two-sided"]].min() >= 0.9 and found.false.max() <= 0.1
    assert found.spillover["none"] <= 0.1 and found.spillover["share"] > 0.9 and not found.unhealthy.any()
    assert found.loc[["none", "share"], ["reach", "curvature", "saturation_curve"]].max(axis=None) <= 0.06


def test_a_curve_over_the_saturations_bears_on_the_verdict():
    graph = as_networkx(communities(12000, 8, 20, 0.05, 0))
    (found,), truths = simulated_runs(graph, np.arange(12000) // 20, THREE_SHARES, ["threshold", "share"], 1)
    assert one(found.checks, metric="share", check="saturation_curve")["passed"]
    assert not one(found.checks, metric="threshold", check="saturation_curve")["passed"]
    verdict = one(found.verdicts, metric="threshold")
    assert "no straight line" in verdict["reason"] and not is_false(verdict, truths["threshold"])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("saturations", [THREE_SHARES, BESIDE_COINS], ids=["three shares", "beside coins"])
@pytest.mark.parametrize("name", ["deezer_europe_edges.csv", "facebook_combined.txt.gz"])
def test_on_real_graphs(real_data, name, saturations):
    """Run it with `-n 0 -s` for the manual's figures."""
    pymetis = pytest.importorskip("pymetis")
    graph = read_graph(real_data / "graphs" / name)
    _, cluster = pymetis.part_graph(128, [list(graph[user]) for user in range(len(graph))], recursive=True)
    found = rates(*simulated_runs(graph, np.array(cluster), saturations, RESPONSES, 200))
    print(found.round(3).to_string())
    assert 0.93 <= found.covers[["none", "share", "two-sided"]].mean() <= 0.98
    assert found.false.max() <= 0.1
