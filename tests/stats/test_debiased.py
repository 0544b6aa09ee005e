"""The debiased estimate and its tests, against enumeration and dense algebra."""

from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.estimators.debiased import working_model
from netmotif_spark.estimators.debiased.estimator import Debiased
from netmotif_spark.estimators.debiased.variance import own_terms
from netmotif_spark.estimators.debiased.weights import read_friends
from tests.helpers import Experiment, assert_same_estimates, keys_of, nodes_in, one

SMALL = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (1, 7), (0, 4)])
CHEAP = {"replicates": 63, "adjusted": False, "motifs": ["q-frac"], "k_fractions": [0.2]}


def debiased(found, estimand="tau", **more):
    return one(found.estimates, **{"estimator": "debiased", "estimand": estimand, "segment": None} | more)


def every_assignment(kind):
    """The design, its columns, and each assignment of the 8 nodes with its propensity."""
    if kind == "fixed":
        stratum = np.zeros(8, int)
        counts = np.tile([5, 3], (8, 1))
        arms = [np.isin(range(8), chosen) * 1 for chosen in combinations(range(8), 3)]
        members = {"stratum": stratum, "rank": np.arange(8), "arm_counts": counts}
        return CompleteRandomization(), members, [(arm, 1 / len(arms)) for arm in arms]
    cluster = np.arange(8) // 2 if kind in ("clusters", "variants") else np.arange(8)
    shares, rand_units = np.array([0.5, 0.2, 0.3]), cluster.max() + 1
    if kind == "variants":
        drawn = [(np.array(arms), shares[list(arms)].prod()) for arms in product(range(3), repeat=rand_units)]
        design, members = Bernoulli(tuple(shares), clustered=True), {}
    else:
        propensity = np.linspace(0.2, 0.7, rand_units)
        every = map(np.array, product((0, 1), repeat=rand_units))
        drawn = [(arms, np.where(arms, propensity, 1 - propensity).prod()) for arms in every]
        design, members = Bernoulli(clustered=kind == "clusters"), {"propensity": propensity[cluster]}
    return (
        design,
        members | {"rand_unit": keys_of(cluster)},
        [(arms[cluster], propensity) for arms, propensity in drawn],
    )


@pytest.mark.parametrize("kind", ["coins", "clusters", "variants", "fixed"])
def test_the_weights_are_unbiased_for_any_response_that_adds_up_over_friends(kind):
    design, members, assignments = every_assignment(kind)
    random, adjacency = np.random.default_rng(0), nx.to_numpy_array(SMALL, range(8))
    level, score = (
        random.normal(size=(3, 8)),
        random.normal(size=(3, 3, 8, 8)) * adjacency,
    )  # By own and friend's arm
    experiment, mean = (
        Experiment(SMALL, np.zeros(8, int), {"y": level[0]}, design, members, keep=2),
        np.zeros(2),
    )

    def outcome(arm):
        return level[arm, range(8)] + np.array([score[arm[i], arm, i, range(8)].sum() for i in range(8)])

    for arm, propensity in assignments:
        drawn = experiment.changed(members={"arm": arm})
        contrast = drawn.contrast()
        (block,) = drawn.blocks(contrast.method)
        draw, y = read_friends(contrast, block).draw, outcome(arm)[nodes_in(block.topology, SMALL)]
        parts = own_terms(draw, np.zeros(8))
        mean += propensity * y @ ((parts[:, :2] + parts[:, 2:4]) / draw.propensities) / 8
    assert mean == pytest.approx([outcome(np.full(8, arm)).mean() for arm in (0, 1)], abs=1e-5)


@pytest.fixture
def unmodelled(monkeypatch):
    """With no working model, residuals are the metric less its mean. Gives each finished estimator."""
    finished, visit = [], Debiased.visit
    monkeypatch.setattr(working_model, "_forward_selection", lambda *_: ())
    monkeypatch.setattr(Debiased, "visit", lambda self, *rest: (visit(self, *rest), finished.append(self)))
    return finished


@pytest.mark.parametrize("size", [1, 3])
def test_the_estimate_its_variance_and_the_tests_equal_dense_algebra(unmodelled, size):
    graph, random = nx.watts_strogatz_graph(300, 6, 0.3, seed=1), np.random.default_rng(1)
    cluster, p, friends = np.arange(300) // size, 0.4, nx.to_numpy_array(graph)
    drawn = (random.random(300 // size) < p) * 1
    arm, y = drawn[cluster], np.sin(np.arange(300) / 9) + random.normal(0, 0.2, 300)
    design = Bernoulli((1 - p, p), clustered=size > 1)
    experiment = Experiment(graph, arm, {"y": y}, design, {"rand_unit": keys_of(cluster)}, parts=3)
    row = debiased(experiment.analyze(buckets=4, **CHEAP))
    (estimator,) = unmodelled

    own = np.eye(300 // size)[cluster]
    counts = friends @ own * (1 - own)  # [ego, rand_unit]: friends in each free randomization unit
    signed = (y - y.mean()) * np.where(arm, 1 / p, -1 / (1 - p)) / 300
    centred_weight = np.where(arm[:, None], drawn / p, (1 - drawn) / (1 - p)) - 1
    pairs = own.T @ (signed[:, None] * centred_weight * (counts > 0))  # [ego's rand_unit, friend's rand_unit]
    as_ego, as_friend, degree = own.T @ signed + pairs.sum(axis=1), pairs.sum(axis=0), friends.sum(axis=1)
    friend_overlap = (
        np.minimum(((friends @ friends) ** 2 * friends / np.outer(degree, degree)).sum(axis=1), 1)
        if size == 1
        else 1
    )
    alone = (pairs**2).sum(axis=0)
    assert row["estimate"] == pytest.approx(as_ego.sum(), abs=1e-6)
    assert row["std_error"] ** 2 == pytest.approx(
        ((as_ego + as_friend) ** 2 - alone + friend_overlap * (as_friend**2 - alone)).sum(), rel=1e-5
    )

    outcome, tests, centred = estimator.setting.outcomes[0], estimator.tests[0], drawn - p
    asinh, moved = outcome.asinh_scales[0](y - y.mean()), counts * centred / degree[:, None]
    information = ((counts / degree[:, None]) ** 2).sum() * p * (1 - p)
    assert tests.linear.pooled.value == pytest.approx(asinh @ moved.sum(axis=1) / information, rel=1e-4)
    for order, term in ((2, tests.quadratic), (3, tests.cubic)):
        sums = [sum(np.prod(group) for group in combinations(ego[ego != 0], order)) for ego in moved]
        found = term.pooled.value * estimator.found.tests.information[order - 1].sum()
        assert found == pytest.approx((y - y.mean()) / y.std() @ sums, rel=1e-4)

    # Two steps from the ego, ending neither at a friend nor in its own randomization unit nor in that of the
    # one between.
    apart, mean = cluster[:, None] != cluster, friends / degree[:, None]
    walks = asinh @ ((mean @ (mean * apart)) * apart * (1 - friends)) @ own
    variance = max(centred**2 @ walks**2, p * (1 - p) * walks @ walks)
    assert tests.reach.statistic == pytest.approx(centred @ walks / variance**0.5, rel=1e-4)


def test_it_finds_a_per_friend_effect_in_every_part_segment_and_ratio(base, world, arm, noise):
    y, d = (
        1 + world.x + 2 * arm + (1 + world.x) * (world.graph.adjacency @ arm) / 10 + noise,
        2 + world.x + arm,
    )
    spill = (1 + world.x) * world.degree / 10
    metrics = ["y", {"name": "rate", "column": "y", "denominator": "d"}]
    found = base.changed(y=y, d=d).analyze(metrics=metrics, segments=["x"], **CHEAP)
    mu0 = 1 + world.x.mean()
    truths = [
        (debiased(found, metric="y"), 2 + spill.mean()),
        (debiased(found, "direct", metric="y"), 2),
        (debiased(found, "spillover", metric="y"), spill.mean()),
        (debiased(found, "lift", metric="y"), (2 + spill.mean()) / mu0),
        (debiased(found, metric="y", segment="x", segment_value="1"), 2 + spill[world.x == 1].mean()),
        (debiased(found, metric="rate"), (mu0 + 2 + spill.mean()) / (mu0 + 2) - mu0 / (mu0 + 1)),
    ]
    for row, truth in truths:
        assert row["estimate"] == pytest.approx(truth, abs=3.5 * row["std_error"]) and row["std_error"] < 0.05


def test_sampling_changes_nothing_but_the_noise_and_withholds_adjusted(graph, world, arm, noise):
    y = arm + 3 * (world.plain @ arm) + noise
    found = Experiment(graph, arm, {"y": y}, keep=3).analyze(**CHEAP | {"adjusted": True})
    assert debiased(found)["estimate"] == pytest.approx(4, abs=0.08)
    assert {row["status"] for row in found.estimates if row["estimator"] == "adjusted"} == {"sampled_friends"}


def test_friends_outside_count_even_for_users_with_none_inside():
    graph, random = nx.barabasi_albert_graph(20_000, 3, seed=0), np.random.default_rng(0)
    inside = nx.convert_node_labels_to_integers(graph.subgraph(range(0, 20_000, 4)), ordering="sorted")
    total, arm = np.array([graph.degree[node] for node in range(0, 20_000, 4)]), random.integers(2, size=5000)
    friends = nx.to_scipy_sparse_array(inside, range(5000))
    experiment = Experiment(
        inside, arm, {"y": arm + 2 * (friends @ arm) / total + random.normal(0, 0.05, 5000)}
    )
    experiment.outside = total - friends.sum(axis=1)
    assert (friends.sum(axis=1) == 0).mean() > 0.25
    truths = {"everyone": 3, "enrolled": 1 + 2 * (friends.sum(axis=1) / total).mean()}
    for launch, truth in truths.items():
        found = experiment.analyze(launch=launch, metrics=[{"name": "y", "spillover": "additive"}], **CHEAP)
        assert one(found.verdicts, claim="about")["estimate"] == pytest.approx(truth, abs=0.04)
        assert [debiased(found, f"tau_{name}")["estimate"] for name in truths] == pytest.approx(
            list(truths.values()), abs=0.04
        )


def test_walks_do_not_depend_on_blocks_or_buckets_under_clusters(graph, world):
    cluster, random = np.arange(6000) // 3, np.random.default_rng(0)
    arm, noise = random.integers(2, size=2000)[cluster], random.normal(0, 0.2, 6000)
    y = noise
    for _ in range(50):
        y = arm + noise + 0.6 * (world.plain @ y)
    columns = {"y": y, "partly": np.where(np.arange(6000) % 9, y, np.nan)}
    design, members = Bernoulli((0.5, 0.5), clustered=True), {"rand_unit": keys_of(cluster)}
    whole, parts = (
        Experiment(graph, arm, columns, design, members, parts=n).analyze(
            buckets=n, metrics=list(columns), **CHEAP
        )
        for n in (1, 4)
    )
    assert_same_estimates(whole.estimates, parts.estimates)
    assert [row["value"] or 0 for row in whole.checks] == pytest.approx(
        [row["value"] or 0 for row in parts.checks], rel=1e-6
    )
    for metric in columns:
        row = one(parts.estimates, metric=metric, estimator="feedback", estimand="tau", status="ok")
        assert row["ci_lower"] < 2.5 < row["ci_upper"] < row["ci_lower"] + 1
