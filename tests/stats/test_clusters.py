"""Under clusters: the adjusted difference, its errors among few or unequal clusters, and what is assumed."""

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.inference.intervals import TAU, margin_of
from netmotif_spark.inference.regression import Equations, Regression
from netmotif_spark.metrics.surroundings import affordable_columns
from netmotif_spark.simulation import models
from netmotif_spark.simulation.graphs import communities
from netmotif_spark.simulation.scoring import is_false
from tests.helpers import QUICK_METHOD, Experiment, as_networkx, keys_of, one, simulated

USERS = 4000
CLUSTERED = Bernoulli((0.5, 0.5), clustered=True)
WITH_PRE = QUICK_METHOD | {"metrics": [{"name": "y", "pre": "before"}]}


@pytest.fixture(scope="module")
def graph():
    return communities(USERS, 8, 40, 0.25, 0)


def experiment(graph, lift=0.0, parts=1, size=40):
    """Each community has a level of its own, which a user's own pre-period shows only dimly."""
    random, cluster = np.random.default_rng(0), np.arange(USERS) // size
    rate, z = 2 * random.gamma(6, 1 / 6, USERS)[cluster], random.integers(2, size=USERS)[cluster]
    numbers = {"y": random.poisson(rate) * (1 + lift * z), "before": random.poisson(rate) * 1.0}
    members = {"rand_unit": keys_of(cluster)}
    return Experiment(as_networkx(graph), z, numbers, CLUSTERED, members, parts=parts), cluster


def tau(found, estimator):
    return one(found.estimates, estimator=estimator, estimand="tau", segment=None)


def test_the_clusters_past_narrows_every_interval_but_naives(graph):
    plain, _ = experiment(graph)
    without, found = plain.analyze(**WITH_PRE), plain.with_surroundings("before").analyze(**WITH_PRE)
    assert tau(found, "naive") == pytest.approx(tau(without, "naive"))
    # With the clusters' levels known, only the Poisson noise of both periods would be left.
    assert tau(found, "cluster_adjusted")["std_error"] == pytest.approx(2 * (4 / USERS) ** 0.5, rel=0.15)
    assert tau(found, "cluster_adjusted")["std_error"] < 0.6 * tau(found, "naive")["std_error"]
    assert tau(found, "debiased")["std_error"] < 0.8 * tau(without, "debiased")["std_error"]


def test_a_giant_cluster_is_no_sign_of_a_late_graph_and_new_friendships_still_are(graph):
    def friends_by_arm(friendships, cluster, z):
        y = np.random.default_rng(0).normal(10, 1, USERS)
        drawn = Experiment(friendships, z, {"y": y}, CLUSTERED, {"rand_unit": keys_of(cluster)})
        return one(drawn.analyze(**QUICK_METHOD).checks, check="friends_by_arm")["passed"]

    def with_friendships_among(users):
        friendships = as_networkx(graph)
        friendships.add_edges_from(zip(users, np.roll(users, 7), strict=True))
        return friendships

    cluster = np.arange(USERS) // 40
    z = cluster % 2 == 0
    assert not friends_by_arm(with_friendships_among(np.flatnonzero(z)), cluster, z.astype(int))
    one_is_half = np.where(cluster < 50, 0, cluster)  # Its users had more friends all along.
    z = one_is_half % 2 == 0
    assert friends_by_arm(with_friendships_among(np.arange(USERS // 2)), one_is_half, z.astype(int))


def test_it_does_not_depend_on_the_blocks(graph):
    whole, split = (experiment(graph, parts=parts)[0].with_surroundings("before") for parts in (1, 3))
    expected = tau(whole.analyze(**WITH_PRE), "cluster_adjusted")
    assert tau(split.analyze(buckets=4, **WITH_PRE), "cluster_adjusted") == pytest.approx(expected)


def test_the_decision_names_the_friends_in_other_clusters(graph):
    plain, cluster = experiment(graph, lift=0.11)
    found = plain.with_surroundings("before").analyze(**WITH_PRE)
    cut = np.mean(np.diff(cluster[graph.edges]) != 0)
    decision = one(found.decisions)
    assert decision["headline"] == "Ship, if treating users does not lower their friends' y"
    assert f"{cut:.0%}" in decision["reason"]
    stated = {"metrics": [{"name": "y", "pre": "before", "spillover": "none"}]}
    verdict = one(plain.with_surroundings("before").analyze(**WITH_PRE | stated).verdicts)
    assert verdict["estimator"] == "cluster_adjusted" and "rests on the statement" in verdict["reason"]


def fitted(sizes, z, y, x):
    totals = np.column_stack([sizes, 2 * np.column_stack([sizes, y, sizes, x])])
    equations = Equations.of(z, totals, 2)
    fit = Regression.fit(equations, affordable_columns(equations.effective_units))
    terms = fit.terms(z, totals)
    return fit, fit.errors(terms.T @ terms, fit.moments(z, totals, terms), 1)


def test_the_fit_is_weighted_least_squares_and_its_error_the_jackknife():
    random = np.random.default_rng(0)
    sizes, z = random.integers(20, 200, 60).astype(float), np.arange(60) % 2
    means, y = random.normal(size=(60, 2)), random.normal(size=60)
    fit, errors = fitted(sizes, z, sizes * y, sizes[:, None] * means)

    def by_least_squares(rows):
        design, root = np.column_stack([1 - z, z, means])[rows], np.sqrt(sizes[rows])
        return np.linalg.lstsq(design * root[:, None], y[rows] * root)[0][:2]

    whole = by_least_squares(np.arange(60))
    moves = np.array([by_least_squares(np.arange(60) != left_out) - whole for left_out in range(60)])
    assert fit.means == pytest.approx(whole)
    assert errors.candidates[0] == pytest.approx((1 - 4 / 60) * moves.T @ moves)


@pytest.mark.parametrize(
    "sizes",
    [np.full(20, 500.0), np.ceil(5000 / np.arange(1, 501)), np.r_[5000, np.full(100, 100.0)]],
    ids=["twenty", "a long tail", "a giant"],
)
def test_intervals_hold_among_few_or_unequal_clusters(sizes):
    random, covered = np.random.default_rng(1), []
    while len(covered) < 1000:
        z, x = random.integers(2, size=len(sizes)), random.normal(size=(len(sizes), 4))
        x = sizes[:, None] * (x - sizes @ x / sizes.sum())
        y = 0.1 * x[:, 0] + random.normal(0, np.sqrt(0.05 * sizes**2 + sizes))
        if 2 <= z.sum() <= len(z) - 2:
            fit, errors = fitted(sizes, z, y, x)
            error = np.sqrt(errors.variance(TAU))
            covered.append(abs(TAU @ fit.means) <= margin_of(error, 0.95, errors.degrees_of_freedom(TAU)))
    assert 0.93 <= np.mean(covered) <= 0.98


def test_one_cluster_in_an_arm_gives_no_estimate():
    cluster = np.arange(300) // 100
    y, members = np.random.default_rng(0).normal(size=300), {"rand_unit": keys_of(cluster)}
    found = Experiment(nx.cycle_graph(300), (cluster == 0) * 1, {"y": y}, CLUSTERED, members)
    assert (
        tau(found.with_surroundings().analyze(**QUICK_METHOD), "cluster_adjusted")["status"]
        == "too_few_units"
    )


def test_a_response_that_levels_off_near_the_launch_is_allowed_for(monkeypatch):
    """Most treated users sit on its steep part, so a straight line overshoots."""

    def needs_most_friends(world, model, random):
        noise = random.normal(size=world.graph.nodes)
        return models.Response(lambda z: z * (0.25 + 0.5 * (world.plain @ z > 0.7)) + noise)

    monkeypatch.setitem(models.MODELS, "most-friends", needs_most_friends)
    scenario = {"model": "most-friends", "design": "cluster", "clusters": 256}
    nights = simulated(communities(15_360, 12, 60, 0.35, 0), scenario, runs=8)
    overshoots = [it.findings.about("y", "1").pick("debiased").ci_lower > 0.75 for it in nights]
    assert sum(overshoots) >= 3
    assert sum(is_false(it.findings.verdicts[0], it.truths["y", "1", "tau"]) for it in nights) <= 1
