"""A launch is claimed only where the experiment could test that friends' effects add up."""

import networkx as nx
import numpy as np
import pytest

from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.report.steps import lift_steps
from netmotif_spark.report.story import Story
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.spec.metrics import Metric
from tests.helpers import Experiment, as_networkx, is_false, one, simulated
from tests.report.test_story import reading_of
from tests.stats.test_verdict import CHEAP

USERS = 1500


def experiment_on(graph, shares, response, seed=0, first_arm=None, parts=1):
    """The metric is 10, plus 1 for a user's own arm, plus the response to the numbers of friends."""
    random = np.random.default_rng(seed)
    friends = nx.to_scipy_sparse_array(graph, range(len(graph)))
    arm = random.choice(len(shares), len(graph), p=shares)
    arm[0] = arm[0] if first_arm is None else first_arm
    treated = (arm > 0) * 1.0
    y = 10 + treated + response(friends @ treated, friends.sum(axis=1)) + random.normal(0, 1, len(graph))
    return Experiment(graph, arm, {"y": y}, Bernoulli(shares), parts=parts)


def analysed(experiment, spillover="any", **options):
    return experiment.analyze(metrics=[{"name": "y", "spillover": spillover}], **CHEAP | options)


def first_friend(treated, friends):
    return -2 * (1 - 0.5**treated)


def straight(slope):
    return lambda treated, friends: slope * treated / np.maximum(friends, 1)


@pytest.fixture(scope="module")
def dense():
    return as_networkx(watts_strogatz(USERS, 30, 1.0, 0))


@pytest.fixture(scope="module")
def sparse():
    return as_networkx(watts_strogatz(USERS, 6, 1.0, 0))


def test_a_harm_that_no_one_was_spared_is_not_shipped_and_the_page_gives_the_condition(dense):
    experiment = experiment_on(dense, (0.2, 0.8), first_friend)
    found, stated = analysed(experiment), analysed(experiment, "additive")
    verdict, line = one(found.verdicts), one(stated.verdicts)
    assert (verdict["claim"], verdict["assumes"], verdict["estimate"]) == ("none", None, None)
    assert (line["claim"], line["assumes"], line["spillover"]) == ("about", "additive", "additive")
    assert line["estimate"] == one(found.estimates, estimator="debiased", estimand="tau")["estimate"]
    for end in ("", "_lower", "_upper"):
        assert (
            verdict[f"lift_if_additive{end}"] == line[f"lift{end}"] and line[f"lift_if_additive{end}"] is None
        )
    assert "may be enough" not in verdict["interference"]
    decision = one(found.decisions)
    assert decision["decision"] == "keep_running" and "could settle it" in decision["reason"]

    reading = reading_of(found.findings, [Metric(name="y")], None)
    story = Story.of(reading, reading.answers[0])
    assert story.lead.startswith("If friends' effects add up") and f"{line['lift']:+.1%}" in story.lead
    measured = one(found.estimates, estimator="naive", estimand="lift")["estimate"]
    assert f"{measured:+.1%}" in story.body[0] and "could settle it" in story.body[1]


def test_the_straight_line_leads_as_a_condition_and_decides_once_it_is_stated(sparse):
    experiment = experiment_on(sparse, (0.85, 0.15), straight(-8))
    harmful = analysed(experiment)
    assert (one(harmful.verdicts)["claim"], one(harmful.verdicts)["assumes"]) == ("at_most", "monotone")
    assert not is_false(one(harmful.verdicts), -7)
    decision = one(harmful.decisions)
    assert decision["decision"] == "keep_running"
    assert decision["headline"] == "Roll back, if the effects of friends on y add up"
    assert one(harmful.verdicts)["spillover_if_assumed"] == "additive"
    assert one(analysed(experiment, "additive").decisions)["decision"] == "roll_back"


def test_a_bound_ships_only_if_its_direction_clears_the_bar_of_that_night(dense):
    experiment = experiment_on(dense, (0.5, 0.5), straight(0.85), seed=1)
    last, early = (analysed(experiment, look=Look(night, 14)) for night in (14, 2))
    assert 0.01 / 13 < one(last.checks, check="spillover")["value"] < 0.04
    assert (one(last.verdicts)["claim"], one(last.decisions)["decision"]) == ("at_least", "ship")
    assert (one(early.verdicts)["claim"], one(early.decisions)["decision"]) == ("none", "keep_running")


def test_a_few_users_with_few_friends_do_not_speak_for_the_rest(dense, sparse):
    mixed = nx.disjoint_union(dense, nx.cycle_graph(100))
    for graph, is_seen in ((mixed, False), (sparse, True)):
        found = analysed(experiment_on(graph, (0.5, 0.5), straight(0)))
        assert one(found.checks, check="extrapolation")["passed"] == is_seen
        assert (one(found.verdicts)["claim"] == "about") == is_seen


def test_friends_in_another_variant_keep_the_control_from_its_launch():
    graph = as_networkx(watts_strogatz(USERS, 8, 1.0, 0))
    found = analysed(experiment_on(graph, (0.1, 0.45, 0.45), straight(0)))
    assert not any(it["passed"] for it in found.checks if it["check"] == "extrapolation")


@pytest.mark.parametrize("hubs_arm", [0, 1])
@pytest.mark.parametrize(("followers", "is_seen"), [(1499, False), (900, False), (300, True)])
def test_a_hub_with_most_users_leaves_the_launch_unseen(sparse, hubs_arm, followers, is_seen):
    graph = nx.compose(sparse, nx.star_graph(followers))
    experiment = experiment_on(graph, (0.5, 0.5), straight(0), seed=2, first_arm=hubs_arm, parts=3)
    found = analysed(experiment, buckets=4)
    stored = one(found.evidence, source="largest_hub")["value"]
    assert stored == pytest.approx(graph.degree[0] / USERS)
    assert one(found.verdicts)["claim"] == ("about" if is_seen else "none")
    assert ("One user is a friend of" in one(found.verdicts)["reason"]) != is_seen
    assert not is_false(one(analysed(experiment, "additive").verdicts), 1)


def test_a_ramp_that_stops_short_gets_no_estimate_unless_it_is_stated():
    models = {stated: {"model": "share", "spillover": stated} for stated in ("any", "additive")}
    graph = watts_strogatz(4000, 10, 0.5, 0)
    for phases, claims in (([0.05, 0.2, 0.5], ["at_least", "about"]), ([0.05, 0.5, 0.9], ["about", "about"])):
        (night,) = simulated(graph, {"models": models, "phases": phases})
        assert [it.claim for it in night.findings.verdicts] == claims


def test_a_curve_drops_the_statement(base, world, arm, noise):
    y = arm + 1 - 0.5 ** (world.graph.adjacency @ arm) + noise / 2
    found = analysed(base.changed(y=y), "additive")
    verdict = one(found.verdicts)
    assert (verdict["spillover"], verdict["assumes"]) == ("any", "monotone") and "was dropped" in verdict[
        "reason"
    ]
    assert "contradict what your team stated" in one(found.decisions)["reason"]


def test_a_mild_curve_that_passes_its_test_is_allowed_for(base, world, arm):
    noise = np.random.default_rng(7).normal(size=len(arm))
    share = world.plain @ arm
    found = analysed(base.changed(y=arm + 3 * share + 0.15 * share**2 + noise / 4))
    assert one(found.checks, check="curvature")["passed"] and one(found.checks, check="power")["passed"]
    tests = found.findings.about("y", "1").response_tests
    allowance = one(found.allowances, cause="unseen_departure")
    assert allowance["above"] == pytest.approx(abs(tests.quadratic.value) * tests.spread / 4, rel=0.01)
    assert allowance["below"] == 0 and not is_false(one(found.verdicts), 4.15)


@pytest.mark.parametrize("seed", range(5))
def test_under_not_harmful_a_figure_is_that_of_the_estimator_and_the_label_beside_it(sparse, seed):
    found = analysed(experiment_on(sparse, (0.5, 0.5), straight(0), seed), "not_harmful")
    verdict = one(found.verdicts)
    effects = {
        it: one(found.estimates, estimator=it, estimand="tau")["estimate"] for it in ("naive", "debiased")
    }
    assert verdict["estimate"] == pytest.approx(effects[verdict["estimator"]])
    assert verdict["estimate"] == pytest.approx(max(effects.values()))
    lift = one(found.estimates, estimator=verdict["estimator"], estimand="lift")["estimate"]
    assert verdict["lift"] == pytest.approx(lift)
    (answer,) = reading_of(found.findings, [Metric(name="y", spillover="not_harmful")], None).answers
    steps = dict(lift_steps(answer))
    assert steps["Total effect, with what friends do to each other"] == answer.lift_by("debiased")
    assert steps["A full launch, with no harm to others assumed"] == answer.lift


@pytest.mark.parametrize("seed", range(6))
def test_no_sentence_sets_a_p_value_beside_another_tests_interval(sparse, seed):
    said = one(analysed(experiment_on(sparse, (0.5, 0.5), straight(0.2), seed)).verdicts)["interference"]
    assert ("(p " in said) != ("[" in said)
