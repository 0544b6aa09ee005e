"""The one policy: what reads it, the rule that joins allowances, and the study that varies it."""

import pytest

from netmotif_spark.decision.allowances import Widening, as_counted, in_all
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.policy import BEFORE_THE_VERDICT, STANDARD, THRESHOLDS, applied, policy
from netmotif_spark.run import analysis
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.thresholds import threshold_scores
from netmotif_spark.spec.method import Method
from tests.helpers import simulated
from tests.stats.test_saved_rows import analysed


class Watched:
    """Notes which thresholds are read."""

    def __init__(self):
        self.read = set()

    def __getattr__(self, name):
        self.read.add(name)
        return getattr(STANDARD, name)


def test_only_the_listed_thresholds_are_read_before_the_verdict(monkeypatch):
    before, after = Watched(), Watched()

    def watched(*arguments):
        with applied(after):
            return conclude(*arguments)

    monkeypatch.setattr(analysis, "conclude", watched)
    with applied(before):
        for case in ("shapes", "ramp", "unequal", "statements", "friends outside"):
            analysed.__wrapped__(case)
    assert len(before.read) > 6 and before.read <= set(BEFORE_THE_VERDICT)
    assert len(after.read) > 15 and after.read <= set(THRESHOLDS)
    assert policy() is STANDARD


def test_rival_allowances_count_once_on_each_side_and_the_others_add():
    widenings = [
        Widening("slight_departure", 1, 1),
        Widening("unseen_departure", 0, 5),
        Widening("off_graph", 2, 3),
    ]
    assert [it[1:] for it in as_counted(widenings)] == [(1, 0), (0, 5), (2, 3)]
    assert in_all(widenings) == (3, 8)


def test_a_study_scores_each_threshold_halved_and_doubled():
    scenario = {"models": ["share"], "thresholds": ["most_times_spillover", "reach_level", "beyond_doubt"]}
    (night,) = simulated(watts_strogatz(400, 6, 0.5, 0), scenario)
    method = Method.model_validate({"metrics": ["share"]})
    levels = []

    def again():
        levels.append(policy().reach_level)
        return night.analyse_again()

    scores = threshold_scores(
        Scenario.model_validate(scenario), method, night.findings, again, None, night.truths
    )
    changed = {
        it.estimator.removeprefix("policy: ") for it in scores if it.estimand == "changed" and it.flagged
    }
    assert changed == {"most_times_spillover halved", "most_times_spillover doubled"}
    assert levels == [0.01, 0.04]


def test_a_misspelt_threshold_is_refused():
    with pytest.raises(ValueError, match="no threshold 'reach_levl'.*reach_level"):
        Scenario.model_validate({"thresholds": ["reach_levl"]})
