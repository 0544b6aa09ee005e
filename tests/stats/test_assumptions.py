"""Statements about spillover: what they decide, what refutes them, and what is offered without them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from netmotif_spark import InputError
from netmotif_spark.decision.history import PastEffect, usual_spillover
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.run.nightly_file import read_nightly
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.spec.loading import validated
from netmotif_spark.spec.metrics import Metric
from tests.helpers import Experiment, as_networkx, is_false, keys_of, one
from tests.stats.test_decision import LAST, concluded, measured
from tests.stats.test_verdict import CHEAP, fed_back


def wide(name="goal", direct=3.0, slope=0.0, **keys):
    """A launch that is known five times less well than the direct effect, and a test of spillover."""
    return measured(Metric(name=name, **keys), direct + 4.9 * slope, direct, push=slope, wider=5)


def crashes(**keys):
    return wide("crashes", **{"direct": 0.0, "better": "lower", "guardrail": 0.05} | keys)


NO_HARM = (
    "treating users does not lower their friends' revenue, and "
    "treating users does not raise their friends' crashes"
)


def outcome(*each):
    tables = concluded(*each, look=LAST)
    return one(tables["decisions"]), {row["metric"]: row for row in tables["verdicts"]}


def test_with_nothing_stated_the_headline_gives_the_weakest_condition():
    decision, verdicts = outcome(wide("revenue"), wide("spare", 0), crashes())
    assert (decision["decision"], decision["decision_if_assumed"]) == ("inconclusive", "ship")
    assert decision["headline"] == f"Ship, if {NO_HARM}"
    assert [it["spillover_if_assumed"] for it in verdicts.values()] == ["not_harmful", None, "not_harmful"]
    assert verdicts["revenue"]["tipping_point"] == pytest.approx(norm.isf(0.01) - 3)  # Two goals share 4%.
    assert verdicts["crashes"]["tipping_point"] == pytest.approx(5 - norm.isf(0.02), abs=0.03)
    assert verdicts["revenue"]["spillover_lower"] == pytest.approx(-5 * norm.isf(0.02))

    stated = wide("revenue", spillover="not_harmful"), wide("spare", 0), crashes(spillover="not_harmful")
    decision, _ = outcome(*stated)
    assert (decision["headline"], decision["assumptions"]) == ("Ship", None)
    assert f"as your team stated, that {NO_HARM}" in decision["reason"]


@pytest.mark.parametrize(
    ("each", "headline"),
    [
        ([wide(direct=0.5)], "No difference"),
        ([wide(direct=-3)], "Roll back, if treating users does not change their friends' goal"),
        ([wide(), wide("other", -4)], "Roll back, if treating users does not change their friends' other"),
        ([wide(direct=6, slope=-2.5)], "Undecided"),
        ([wide(direct=30), crashes(direct=5)], "Undecided"),
        ([wide(direct=30), crashes()], "Ship, if treating users does not raise their friends' crashes"),
    ],
)
def test_headlines(each, headline):
    assert outcome(*each)[0]["headline"] == headline


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_each_statement_gives_its_interval(better):
    sign = 1 if better == "higher" else -1

    def ends(spillover, slope=0.0):
        verdict = outcome(wide(direct=3 * sign, slope=slope * sign, better=better, spillover=spillover))[1][
            "goal"
        ]
        assert verdict["spillover"] == spillover
        assert [verdict["lift_lower"], verdict["lift_upper"]] == pytest.approx(
            [verdict["ci_lower"] / 100, verdict["ci_upper"] / 100], abs=0.03
        )
        return sorted(sign * verdict[end] for end in ("ci_lower", "ci_upper"))

    z = norm.isf(0.02)
    assert ends("none") == pytest.approx([3 - z, 3 + z])
    assert ends("not_harmful") == pytest.approx([3 - norm.isf(0.019), 3 + 5 * z])
    assert ends("not_harmful", slope=6) == pytest.approx([32.4 - 5 * norm.isf(0.001), 32.4 + 5 * z])


@pytest.mark.parametrize(("spillover", "slope"), [("none", 4), ("none", -4), ("not_harmful", -4)])
def test_a_refuted_statement_leaves_the_verdict_of_any(spillover, slope):
    (decision, stated), (_, plain) = (outcome(wide(slope=slope, spillover=it)) for it in (spillover, "any"))
    differing = {name for name, value in stated["goal"].items() if value != plain["goal"][name]}
    assert (
        differing == {"reason"}
        and f"`spillover: {spillover}` was dropped, because" in stated["goal"]["reason"]
    )
    assert "contradict what your team stated about goal" in decision["reason"]


def test_the_tests_of_none_together_drop_a_true_statement_no_more_often_than_promised():
    """The worst case: the four tests never fire together, so that their rates add up."""
    metric, (evidence, *estimates) = wide(spillover="none")
    in_pairs = replace(estimates[0], estimator="pairs", estimand="spillover")
    p_values = (np.arange(300) + 0.5) / 10_000  # Uniform up to 3%
    cases = [
        [replace(evidence, **{name: p})]
        for name in ("spillover_p", "reach_p", "curvature_p")
        for p in p_values
    ]
    cases = [[*case, replace(in_pairs, p_value=0.5)] for case in cases]
    cases += [[evidence, replace(in_pairs, p_value=p)] for p in p_values]
    dropped = sum(outcome((metric, [*case, *estimates]))[1]["goal"]["spillover"] == "any" for case in cases)
    assert dropped / 10_000 == pytest.approx(0.025, abs=0.0003)


def test_weak_signs_against_a_statement_call_for_care():
    verdict = outcome(wide(slope=2.1, spillover="none"))[1]["goal"]
    assert (verdict["spillover"], verdict["trust"]) == ("none", "care") and "signs against" in verdict[
        "reason"
    ]


@pytest.mark.parametrize("design", ["unequal", "cluster", "variants"])
def test_statements_on_other_designs_and_on_a_ratio(base, world, noise, design):
    draw, cluster, propensity = (
        np.random.default_rng(6).random(6000),
        np.arange(6000) // 10,
        0.3 + 0.4 * world.x,
    )
    randomization, members = {
        "unequal": (
            Bernoulli(equal_propensities=False),
            {"arm": (draw < propensity) * 1, "propensity": propensity},
        ),
        "cluster": (
            Bernoulli((0.5, 0.5), clustered=True),
            {"arm": (draw[cluster] < 0.5) * 1, "rand_unit": keys_of(cluster)},
        ),
        "variants": (Bernoulli((0.4, 0.3, 0.3)), {"arm": np.searchsorted([0.4, 0.7], draw)}),
    }[design]
    z = (members["arm"] > 0) * 1
    y = 5 + world.x + 0.2 * z + noise
    metrics = [
        {"name": "y", "spillover": "none"},
        {"name": "rate", "column": "y", "denominator": "d", "spillover": "not_harmful"},
        {"name": "harmed", "spillover": "not_harmful"},
    ]
    numbers = {"y": y, "d": np.full(6000, 2.0), "harmed": y - 2 * (world.plain @ (members["arm"] == 1))}
    found = base.changed(randomization, members, **numbers).analyze(metrics=metrics, **CHEAP)
    plain, rate, harmed = (one(found.verdicts, metric=it["name"], variant="1") for it in metrics)
    assert (plain["spillover"], rate["spillover"], harmed["spillover"]) == ("none", "not_harmful", "any")
    assert plain["estimator"] == {"unequal": "ipw", "cluster": "cluster_adjusted"}.get(design, "naive")
    assert (
        not is_false(plain, 0.2) and not is_false(rate, 0.1) and min(plain["ci_lower"], rate["ci_lower"]) > 0
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_reach_that_cannot_be_ruled_out_widens_its_own_side_only(base, world, arm, noise, sign):
    found = base.changed(y=sign * (20 + fed_back(world, arm, 0.5) + 16 * noise)).analyze(**CHEAP)
    verdict, estimate = one(found.verdicts), one(found.estimates, estimator="debiased", estimand="tau")
    near, far = ("lower", "upper")[::sign]
    assert one(found.checks, check="reach")["passed"] and sign * estimate[f"ci_{far}"] < 4
    assert verdict[f"ci_{near}"] == estimate[f"ci_{near}"] and not is_false(verdict, 4 * sign)
    assert verdict["trust"] == "yes" and f"{far} end allows for that" in verdict["reason"]
    lift = one(found.estimates, estimator="debiased", estimand="lift")
    assert (
        verdict["lift_lower"] == pytest.approx(lift["ci_lower"]) and verdict["lift_upper"] > lift["ci_upper"]
    )


def test_feedback_from_a_small_share_reaches_back_to_friends_alone(base, world, noise):
    arm = (np.random.default_rng(2).random(6000) < 0.1) * 1
    experiment = base.changed(Bernoulli((0.9, 0.1)), {"arm": arm}, y=fed_back(world, arm) + noise / 2)
    found = experiment.analyze(metrics=[{"name": "y", "spillover": "additive"}], **CHEAP)
    verdict = one(found.verdicts, estimator="feedback", assumes="feedback")
    friends_alone, fed = (
        one(found.estimates, estimator=it, estimand="tau") for it in ("debiased", "feedback")
    )
    assert (
        verdict["ci_lower"] == pytest.approx(friends_alone["ci_lower"])
        and verdict["ci_lower"] < fed["ci_lower"]
    )
    assert verdict["ci_upper"] >= fed["ci_upper"] and "may level off" in verdict["reason"]


def test_the_reach_that_cannot_be_ruled_out_does_not_depend_on_the_seed():
    """On a dense graph, two-step walks lead nearly everywhere."""
    graph, random = watts_strogatz(600, 40, 1.0, 0), np.random.default_rng(0)
    arm = random.integers(2, size=600)
    y = graph.adjacency @ arm / 4 + random.normal(size=600)
    experiment = Experiment(as_networkx(graph), arm, {"y": y})
    found = [experiment.analyze(**CHEAP | {"replicates": 15, "seed": seed}) for seed in range(6)]
    errors = [one(it.evidence, statistic="second_step.error")["value"] for it in found]
    assert max(errors) < 1.6 * min(errors)


def test_a_nightly_file_states_it_once_for_all_its_experiments(tmp_path):
    content = {
        "defaults": {"metrics": [{"name": "crashes", "spillover": "none"}]},
        "spillover": {"revenue": "not_harmful"},
        "experiments": [
            {"experiment": "a", "metrics": ["revenue", "crashes", "other"]},
            {"experiment": "b", "metrics": {"name": "revenue", "spillover": "any"}},
            {"experiment": "c", "metrics": [{"name": "revenue", "better": "neither"}]},
        ],
    }
    (tmp_path / "nightly.yaml").write_text(json.dumps(content))
    stated = [
        [it.get("spillover") for it in entry.raw["metrics"]]
        for entry in read_nightly(tmp_path / "nightly.yaml")
    ]
    assert stated == [["not_harmful", "none", None], ["any"], [None]]
    with pytest.raises(InputError, match="harm needs a direction"):
        validated(Metric, {"name": "y", "better": "neither", "spillover": "not_harmful"}, "spec")


def past(random, count, true_errors, ratio, name="e"):
    direct = true_errors + random.normal(size=count)
    spillover = true_errors * random.normal(ratio, 0.5, count) + 4 * random.normal(size=count)
    return [
        PastEffect(f"{name}{at}", d, 1.0, s, 4.0, d)
        for at, (d, s) in enumerate(zip(direct, spillover, strict=True))
    ]


def test_the_history_covers_the_usual_ratio_among_many_aa_tests():
    random = np.random.default_rng(0)
    found = [
        usual_spillover("y", past(random, 50, 3, 0.6) + past(random, 100, 0, 0, "aa")) for _ in range(500)
    ]
    assert 0.92 <= np.mean([it.ci_lower <= 0.6 <= it.ci_upper for it in found]) <= 0.98
    assert np.mean([it.ratio for it in found]) == pytest.approx(0.6, abs=0.03)


def test_the_history_counts_a_copy_once_and_says_what_it_supports():
    random = np.random.default_rng(1)
    effects = past(random, 200, 6, 0.6)
    copies = [PastEffect(**vars(it) | {"experiment": f"{it.experiment} again"}) for it in effects]
    assert usual_spillover("y", effects + copies).ci_lower == pytest.approx(
        usual_spillover("y", effects).ci_lower
    )
    supported = [usual_spillover("y", past(random, 200, 6, ratio)).supports for ratio in (0, 0.6, -0.6)]
    assert supported == ["none", "not_harmful", "any"]
    assert (
        usual_spillover("y", past(random, 50, 0, 0)).ratio is None is usual_spillover("y", effects[:4]).ratio
    )
