"""The estimators for an audience, on arrays: against SciPy, and the truth of simulated worlds."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.visiting import LocalBlocks, routed_if_any
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.designs.bipartite import (
    BipartiteLayout,
    EnrolledUnits,
    MemberRows,
    RandUnitArms,
    TieRows,
    gather_bipartite,
)
from netmotif_spark.estimators.bipartite.estimation import estimate_bipartite
from netmotif_spark.estimators.bipartite.rows import taken_share
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.inference.variance import Covariance
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.findings import Findings
from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
from netmotif_spark.simulation.bipartite.trials import METHOD, SCATTER, AudienceTrial
from netmotif_spark.simulation.bipartite.worlds import generate_world, on_a_graph
from netmotif_spark.spec.method import Method

NOUNS = Nouns(members="viewers", units="creators")
OF_A_COLUMN = Method.model_validate({"metrics": ["y"]})


def analysed(ties, weights, arm, y, p=0.5, buckets=1):
    """A column of the audience's table, with `[tie, (member, unit)]`."""
    layout = BipartiteLayout(Layout(len(y), ("0", "1"), ("y",)), (), (1 - p, p))

    def rand_units(unit):
        return RandUnitArms(unit * SCATTER, arm[unit].astype(np.int8))

    members = MemberRows(np.arange(len(y)) * SCATTER, y[:, None])
    listed = TieRows(ties[:, 0] * SCATTER, ties[:, 1], rand_units(ties[:, 1]), weights)
    enrolled = EnrolledUnits(rand_units(np.arange(len(arm))), np.ones(len(arm), int))
    inbox = {bucket: [] for bucket in range(buckets)}
    for rows, keys in ((members, members.key), (listed, listed.member), (enrolled, enrolled.rand_units.key)):
        for bucket, message in routed_if_any(rows, keys, buckets):
            inbox[bucket].append(message)
    blocks = LocalBlocks([gather_bipartite(layout, it, bucket) for bucket, it in inbox.items()], buckets)
    return estimate_bipartite(blocks, OF_A_COLUMN, layout, NOUNS).about("y", "1")


def random_ties(members, units, each, seed, skew=1):
    random = np.random.default_rng(seed)
    unit = (random.random(members * each) ** skew * units).astype(int)
    return np.unique(np.column_stack([np.repeat(np.arange(members), each), unit]), axis=0)


def trial_of(log, **keys):
    return AudienceTrial(PlantedWorld(log, AudienceScenario(**keys), np.arange(log.units), 0))


def drawn(trial, number):
    return trial.findings(trial.world.draw(np.random.default_rng(number)))


@pytest.fixture(scope="module")
def groups():
    return generate_world("groups", 8000, 0)


def test_an_effect_in_proportion_to_the_weights_is_found_exactly_in_every_draw():
    ties = random_ties(300, 60, 3, 0)
    weights = np.random.default_rng(0).uniform(1, 9, len(ties))
    for seed in range(5):
        arm = np.random.default_rng(seed).integers(2, size=60)
        share = np.bincount(ties[:, 0], weights * arm[ties[:, 1]]) / np.bincount(ties[:, 0], weights)
        found = analysed(ties, weights, arm, 10 + 3 * share)
        assert [found.pick("debiased", it).estimate for it in ("mu0", "tau")] == pytest.approx([10, 3])


@pytest.mark.parametrize("p", [0.5, 0.2])
def test_weights_that_are_wrong_bias_nothing_and_intervals_hold_where_audiences_overlap(p):
    """A tie's effect has nothing to do with its weight. All the noise is the units', and some are huge."""
    ties = random_ties(3000, 400, 4, 1, skew=2)
    random = np.random.default_rng(1)
    weights = random.lognormal(0, 1, len(ties))
    effects = random.exponential(1, 400)[ties[:, 1]] * random.uniform(0, 2, len(ties))
    base = 20 + np.bincount(ties[:, 0], random.normal(0, 1, 400)[ties[:, 1]])
    truth = effects.sum() / 3000
    found = []
    for _ in range(250):
        arm = (random.random(400) < p).astype(int)
        effect = analysed(
            ties, weights, arm, base + np.bincount(ties[:, 0], effects * arm[ties[:, 1]]), p
        ).pick("debiased")
        found.append(effect.interval)
    estimates = np.array(found)[:, 0]
    assert abs(estimates.mean() - truth) < 0.2 * estimates.std() < 0.05 * truth
    assert np.mean([it.holds(truth) for it in found]) >= 0.93


def test_blocks_order_and_repeated_ties_change_nothing():
    ties = random_ties(500, 80, 3, 2)
    random = np.random.default_rng(2)
    weights, arm, y = random.uniform(1, 2, len(ties)), random.integers(2, size=80), random.normal(5, 1, 500)
    again = random.permutation(np.tile(np.arange(len(ties)), 2))
    first = analysed(ties, weights, arm, y).pick("debiased")
    second = analysed(ties[again], weights[again], arm, y, buckets=7).pick("debiased")
    assert second.interval == pytest.approx(first.interval, rel=1e-9)


def test_with_no_pre_period_the_plain_test_is_welchs_on_the_units_totals(groups):
    trial = trial_of(groups)
    arm = trial.world.draw(np.random.default_rng(0))
    method = Method.model_validate({"metrics": [{"name": "amount", "from": "events", "column": "amount"}]})
    layout = replace(
        trial.layout, amounts=(*trial.layout.amounts[:3], trial.layout.amounts[3]._replace(name="-"))
    )
    found = estimate_bipartite(LocalBlocks([trial.block(arm)]), method, layout, NOUNS).about("amount", "1")
    totals = (
        pd.Series(trial.world.amounts(arm))
        .groupby(groups.window.unit)
        .sum()
        .reindex(range(groups.units), fill_value=0)
    )
    welch = stats.ttest_ind(totals[arm == 1], totals[arm == 0], equal_var=False)
    plain = found.pick("naive")
    assert plain.estimate == pytest.approx(
        (totals[arm == 1].mean() - totals[arm == 0].mean()) * groups.units / groups.members
    )
    assert plain.estimate / plain.std_error == pytest.approx(welch.statistic)


def test_a_gain_that_is_all_taken_fools_the_plain_test_and_not_the_verdict(groups):
    trial = trial_of(groups, taken=1, effect=0.6)
    runs = [drawn(trial, number) for number in range(30)]
    decisions = [it.decisions[0] for it in runs]
    assert sum(it.naive_decision == "ship" for it in decisions) >= 27
    assert sum("ship" in (it.decision, it.decision_if_assumed) for it in decisions) <= 3
    taken = [it.about("amount", "1").pick("debiased", "taken_share") for it in runs]
    assert sum(it is not None and it.interval.holds(1) for it in taken) >= 25
    assert "take from each other" in next(it.reason for it in decisions if it.decision != "ship")


def stating(findings, statement):
    metric = METHOD.metrics[0].model_copy(update={"spillover": statement})
    return conclude(findings, [metric], ["1"], 0.95, None)


@pytest.mark.parametrize("statement", ["none", "not_harmful"])
def test_a_statement_is_used_while_the_data_allow_it(groups, statement):
    (kept,) = stating(drawn(trial_of(groups), 0), statement).verdicts
    (dropped,) = stating(drawn(trial_of(groups, taken=1, effect=0.6), 0), statement).verdicts
    assert (kept.spillover, dropped.spillover) == (statement, "any")
    assert "other units" in kept.reason and "was dropped" in dropped.reason
    assert "friend" not in kept.reason + dropped.reason


def test_where_everyone_buys_everything_it_cannot_tell_and_says_what_the_plain_test_assumes():
    ties = np.array(list(product(range(60), range(300))))
    log = on_a_graph(ties, 60, 300, 0)
    heavy = replace(
        log,
        **{
            name: type(log.window)(*(np.tile(it, 5) for it in getattr(log, name)))
            for name in ("earlier", "window")
        },
    )
    found = drawn(trial_of(heavy, effect=3), 0)
    (verdict,), (decision,) = found.verdicts, found.decisions
    assert (verdict.claim, verdict.estimate, verdict.trust) == ("none", None, "no")
    assert "cannot tell" in verdict.reason and "cannot tell" in decision.reason
    assert decision.headline == "Ship, if treated units gain nothing in amount at the cost of other units"
    assert drawn(trial_of(heavy, effect=0), 0).decisions[0].headline == "Cannot tell"


def test_one_unit_that_is_most_of_the_audience_leaves_no_interval():
    ties = np.vstack(
        [np.column_stack([np.arange(2000), np.zeros(2000, int)]), [[2000 + it, it] for it in range(100)]]
    )
    random = np.random.default_rng(3)
    found = analysed(ties, np.ones(len(ties)), random.integers(2, size=100), random.normal(5, 1, 2100))
    assert {it.status for it in found.estimates if it.estimator == "debiased"} == {"shared_audience"}
    (verdict,) = conclude(Findings(found), OF_A_COLUMN.metrics, ["1"], 0.95, None).verdicts
    assert "cannot tell" in verdict.reason


@pytest.mark.parametrize("on_new_ties", [0, 3])
def test_a_treatment_that_works_otherwise_on_new_ties_is_noticed_and_allowed_for(on_new_ties):
    trial = trial_of(generate_world("creators", 8000, 0), effect=1, on_new_ties=on_new_ties)
    found = drawn(trial, 0).about("amount", "1")
    (verdict,) = found.verdicts
    assert not found.check("new_ties").passed and verdict.trust == "care"
    assert verdict.effect.holds(trial.world.truth(1)["tau"])


def test_the_taken_shares_interval_is_where_a_t_test_keeps_the_quotient():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    both = Comparison(np.array([5.0, 2.0]), Covariance((covariance,)), 0.95, 1.0)
    shares = np.linspace(-3, 3, 60_001)
    weights = np.column_stack([shares - 1, np.ones(len(shares))])
    kept = shares[(weights @ both.means) ** 2 <= 1.959964**2 * ((weights @ covariance) * weights).sum(axis=1)]
    assert taken_share(both).interval == pytest.approx((0.6, kept.min(), kept.max()), abs=2e-4)
