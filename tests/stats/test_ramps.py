"""Ramps, against the simulation's own truth."""

import numpy as np
import pytest

from netmotif_spark.planning.ramps import compare_ramps, ramp_outlook, with_holdback
from netmotif_spark.simulation.graphs import watts_strogatz
from tests.helpers import simulated

RAMP = [0.05, 0.2, 0.5, 0.9]
SPARSE = watts_strogatz(4000, 8, 0.5, 0)


@pytest.mark.parametrize(
    "scenario",
    [
        {"form": "sticky", "shock": 10},
        {"form": "fresh", "shock": 4, "shock_kind": "multiplicative", "design": "cluster", "clusters": 500},
        {"form": "newcomers", "shock": 10, "variants": 2},
        {"form": "enrolment", "shock": 4, "shock_kind": "multiplicative", "phases": [0.1, 0.3, 0.6]},
    ],
)
def test_no_shock_passes_for_an_effect_in_any_form(scenario):
    nights = simulated(SPARSE, {"models": ["share"], "phases": RAMP} | scenario, 12)
    for estimand in ("tau", "lift"):
        found = [
            (it.findings.about("share", "1").pick("debiased", estimand), it.truths["share", "1", estimand])
            for it in nights
        ]
        errors = [(estimate.estimate - truth) / estimate.std_error for estimate, truth in found]
        assert abs(np.mean(errors)) < 0.9 and 0.4 < np.std(errors) < 1.7, estimand


def test_the_phases_show_a_curve_that_one_share_hides():
    dense = watts_strogatz(5000, 40, 0.5, 0)
    (flat,), (ramp,) = (
        simulated(dense, {"models": ["diminishing"], "phases": it})
        for it in ([0.5] * 4, [0.01, 0.1, 0.5, 0.9])
    )
    truth, (verdict,) = ramp.truths["diminishing", "1", "tau"], ramp.findings.verdicts
    assert flat.findings.verdicts[0].claim == "none" and "100% of the way" in flat.findings.verdicts[0].reason
    assert verdict.effect.holds(truth) and "novelty" in verdict.reason and "11% of the way" in verdict.reason
    # The slope of 1 - (1 - p / 2)^40, and 1 for the user's own arm
    for row in (it for it in ramp.findings.phases if it.estimand == "slope"):
        assert row.estimate == pytest.approx(
            1 + 20 * (1 - row.share_treated / 2) ** 39, abs=3 * row.std_error + 0.2
        )


def test_novelty_widens_the_interval_and_is_named():
    models = {stated: {"model": "none", "spillover": stated} for stated in ("any", "none")}
    (night,) = simulated(SPARSE, {"models": models, "phases": RAMP, "novelty": 2})
    for verdict in night.findings.verdicts:
        assert verdict.effect.holds(night.truths[verdict.metric, "1", "tau"]) and "novelty" in verdict.reason
        assert verdict.spillover == verdict.metric


def test_a_statement_rests_on_all_the_phases_and_one_row_stands_for_each_key():
    (night,) = simulated(
        SPARSE,
        {"models": {"none": {"spillover": "none"}}, "phases": RAMP, "shock": 5, "persistence": 0},
        segments=["x"],
    )
    (verdict,), estimates = night.findings.verdicts, night.findings.estimates
    assert verdict.spillover == "none" and verdict.effect.holds(night.truths["none", "1", "tau"])
    assert verdict.ci_upper - verdict.ci_lower < min(
        it.ci_upper - it.ci_lower for it in night.findings.phases if it.estimand == "direct"
    )
    keys = [(it.estimator, it.estimand, it.segment_value, it.k_fraction) for it in estimates]
    assert len(keys) == len(set(keys))
    by_x = [night.findings.about("none", "1").pick("debiased", segment=("x", level)) for level in "01"]
    assert by_x[0].interval.holds(1) and by_x[1].interval.holds(2)


def test_the_plan_of_a_ramp_foretells_its_error():
    def error(phases, persistence):
        nights = simulated(SPARSE, {"models": ["share"], "phases": phases, "persistence": persistence}, 2)
        return np.mean([it.findings.about("share", "1").pick("debiased").std_error for it in nights])

    outlook = ramp_outlook(RAMP, 1.0)
    assert error(RAMP, 1) / error([0.5], 1) == pytest.approx(outlook.detectable_if_steady, rel=0.12)
    assert error(RAMP, 0) / error([0.5], 0) == pytest.approx(outlook.detectable_if_fresh, rel=0.12)
    compared = compare_ramps(with_holdback([[0.01, 0.1, 0.5]]), 1.0)
    assert [it.ramp for it in compared if it.recommended] == ["0.01,0.1,0.5,0.9"]
