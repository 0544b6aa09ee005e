"""The sentence that the reader sees, on responses of each kind."""

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.world import World
from tests.helpers import Experiment, is_false, one

CHEAP = {"replicates": 127, "adjusted": False, "motifs": ["q-frac"], "k_fractions": [0.05, 0.2]}


def fed_back(world, z, rho=0.6):
    y = z
    for _ in range(60):
        y = z + world.plain @ z + rho * (world.plain @ y)
    return y


# name: (response, claim, estimator, trust, words of the reason)
RESPONSES = {
    "straight": (lambda w, z: z + 2 * (w.plain @ z), "about", "debiased", "yes", "All health checks passed"),
    "levelling": (
        lambda w, z: z + (1 - 0.5 ** (w.graph.adjacency @ z)),
        "at_least",
        "hajek",
        "care",
        "is curved",
    ),
    "falling": (lambda w, z: z - 2 * (w.plain @ z > 0.5), "at_most", "hajek", "care", "only ever lowers"),
    "hump": (lambda w, z: z + 8 * (w.plain @ z) * (1 - w.plain @ z), "none", None, "no", "no bound holds"),
    "fed back": (fed_back, "about", "feedback", "care", "feed back"),
    "two steps": (
        lambda w, z: z + w.plain @ z + 2 * (w.plain @ (w.plain @ z)),
        "at_least",
        "debiased",
        "care",
        "beyond",
    ),
}


@pytest.fixture(scope="module")
def shapes(base, world, arm, noise):
    numbers = {name: response(world, arm) + noise / 2 for name, (response, *_) in RESPONSES.items()}
    return base.changed(**numbers).analyze(metrics=list(numbers), **CHEAP)


@pytest.mark.parametrize("name", RESPONSES)
def test_each_kind_of_response_gets_a_true_claim(shapes, world, name):
    response, claim, estimator, trust, words = RESPONSES[name]
    verdict = one(shapes.verdicts, metric=name)
    assert (verdict["claim"], verdict["estimator"], verdict["trust"]) == (claim, estimator, trust)
    assert words in verdict["reason"]
    assumes = {"about": {"debiased": "additive"}.get(estimator, estimator), "none": None}.get(
        claim, "monotone"
    )
    assert verdict["assumes"] == assumes
    named = {"additive": "add up", "feedback": "feed back", "monotone": "only ever", None: ""}
    assert named[assumes] in verdict["reason"]
    assert not is_false(verdict, (response(world, np.ones(6000)) - response(world, np.zeros(6000))).mean())


def test_the_stored_response_follows_the_true_line(shapes):
    rows = [row for row in shapes.response if (row["metric"], row["arm"]) == ("straight", "treated")]
    drawn = [row for row in rows if row.get("mean") is not None]
    assert len(drawn) > 10 and [row["mean"] for row in drawn] == pytest.approx(
        [1 + 2 * row["share"] for row in drawn], abs=0.08
    )
    assert 0.8 < one(rows, point="highest")["share"] < 1 == one(rows, point="launch")["share"]


def test_naive_may_be_enough_only_if_spillover_is_shown_to_be_small(base, arm, noise):
    found = base.changed(strong=arm + noise, weak=0.05 * arm + noise).analyze(
        metrics=["strong", "weak"], **CHEAP
    )
    assert "may be enough" in one(found.verdicts, metric="strong")["interference"]
    assert "cannot rule out spillover anywhere in [" in one(found.verdicts, metric="weak")["interference"]


def test_a_small_share_says_what_would_do_and_a_tiny_one_falls_back(base, world, noise):
    def verdict(share):
        arm = (np.random.default_rng(1).random(6000) < share) * 1
        design, y = (
            Bernoulli((1 - share, share)),
            5 + 0.2 * arm + 2 * (world.plain @ arm) + 4 * noise,
        )
        stated = [{"name": "y", "spillover": "additive"}]
        return one(base.changed(design, {"arm": arm}, y=y).analyze(metrics=stated, **CHEAP).verdicts)

    small, tiny = verdict(0.03), verdict(0.004)
    assert small["claim"] == "about" and not is_false(small, 2.2)
    for words in (
        "wide for this metric",
        "users would narrow it",
        "With 50% of these users in each arm",
        "never seen",
    ):
        assert words in small["reason"]
    assert tiny["claim"] == "at_least" and "too few users share their arm" in tiny["reason"]


def test_designs_that_tie_friends_together_fall_back_and_say_so(base, world, noise):
    cluster = np.arange(6000) // 4
    replicates = (np.random.default_rng(0).random((1500, 128)) < 0.5)[cluster]
    planes = np.stack([~replicates, replicates], axis=1) & (np.arange(128) > 0)
    members = {
        "arm": replicates[:, 0] * 1,
        "supplied": np.packbits(planes, axis=2, bitorder="little").reshape(6000, -1),
    }
    y = replicates[:, 0] + 2 * (world.plain @ replicates[:, 0]) + noise
    verdict = one(base.changed(SuppliedReplicates(), members, y=y).analyze(**CHEAP).verdicts)
    assert verdict["claim"] == "at_least" and "tie friends' arms together" in verdict["reason"]

    pairs = nx.Graph((n, n + 1) for n in range(0, 400, 2))  # Matched pairs of friends: never the same arm.
    members = {
        "stratum": np.arange(400) // 2,
        "rank": np.arange(400) % 2,
        "arm_counts": np.ones((400, 2), int),
    }
    arm = (np.random.default_rng(0).integers(2, size=200).repeat(2) + np.arange(400)) % 2
    verdict = one(
        Experiment(pairs, arm, {"y": noise[:400]}, CompleteRandomization(), members).analyze(**CHEAP).verdicts
    )
    assert verdict["claim"] == "none" and "no choice of arm" in verdict["reason"]


def test_the_checks_hold_their_level_on_awkward_metrics_and_the_papers_test_stands_down(base, world, arm):
    kinds = ["rare", "zero-inflated", "heavy-tailed"]
    models = {f"{kind} {copy}": {"model": kind} for kind in kinds for copy in range(33)}
    awkward = World(world.graph, Scenario.model_validate({"models": models}), 1)
    found = base.changed(**awkward.columns(arm)).analyze(
        metrics=list(models), **CHEAP | {"k_fractions": [0.05]}
    )
    for name, most in (("spillover", 11), ("reach", 6), ("curvature", 4)):
        p_values = np.array([row["value"] for row in found.checks if row["check"] == name])
        fired = sum(not row["passed"] for row in found.checks if row["check"] == name)
        assert len(p_values) == 99 and fired <= most and (p_values < 0.5).sum() > 15
    assert {row["status"] for row in found.interference_tests} == {"skewed_metric"}


def test_spillover_is_found_on_a_skewed_metric(base, world, arm):
    y = np.exp(np.random.default_rng(0).normal(0, 2.3, 6000) + world.plain @ arm)
    assert one(base.changed(y=y).analyze(**CHEAP).verdicts)["interference_p"] < 0.001


def test_a_star_raises_no_false_alarm():
    random = np.random.default_rng(0)
    numbers = {f"y{at}": random.poisson(0.3, 121) for at in range(40)}
    star = Experiment(nx.star_graph(120), random.integers(2, size=121), numbers)
    assert min(row["interference_p"] for row in star.analyze(metrics=list(numbers), **CHEAP).verdicts) > 0.001
