"""`pairs`, against full enumeration and effects planted in a generated log."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import ALONE, AS_OWNER, Users, gather_partners, pair_columns, route_events
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.pairs.launch import LaunchModel, PairTarget, TargetEvents
from netmotif_spark.estimators.pairs.ties import TieView
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.outcomes import Covariates, Outcome
from netmotif_spark.simulation.logs import generate_log
from netmotif_spark.spec.method import Method
from tests.helpers import simulated

USERS = 6
METHOD = Method.model_validate(
    {"metrics": [{"name": "y", "from": "log", "column": "n", "pre_days": 1}], "segments": "s"}
)
SEGMENT = np.array([0, 1, 1, 0, 1, 0])


def bernoulli(propensities, groups=range(USERS)):
    groups, propensities = np.array(groups), np.array(propensities)
    for arms in product(range(propensities.shape[1]), repeat=len(propensities)):
        yield np.array(arms)[groups], propensities[range(len(propensities)), arms].prod()


def fixed_counts():
    """Two of the first four, and one of the last two."""
    for treated in product(combinations(range(4), 2), (4, 5)):
        yield np.isin(range(USERS), [*treated[0], treated[1]]).astype(int), 1 / 12


UNEQUAL = np.linspace(0.2, 0.7, USERS)
CLUSTERS = np.array([0, 0, 1, 1, 2, 3])
STRATA = np.array([0, 0, 0, 0, 1, 1])
DESIGNS = {
    "a fifth": (Bernoulli((0.8, 0.2)), {}, bernoulli([[0.8, 0.2]] * USERS)),
    "unequal": (Bernoulli(), {"propensity": UNEQUAL}, bernoulli(np.column_stack([1 - UNEQUAL, UNEQUAL]))),
    "variants by cluster": (
        Bernoulli((0.5, 0.2, 0.3), clustered=True),
        {"rand_unit": CLUSTERS},
        bernoulli([[0.5, 0.2, 0.3]] * 4, CLUSTERS),
    ),
    "strata": (
        CompleteRandomization(),
        {"stratum": STRATA, "arm_counts": np.array([[2, 2], [1, 1]])[STRATA]},
        fixed_counts(),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_totals_are_exactly_unbiased_over_every_assignment_whatever_the_model(name):
    design, fields, assignments = DESIGNS[name]
    random = np.random.default_rng(0)
    # The last two can never share an arm in their stratum.
    owner, other = np.array([pair for pair in product(range(USERS), repeat=2) if set(pair) != {4, 5}]).T
    potential, before = random.gamma(1, 5, (len(owner), 3, 3)), random.gamma(1, 5, len(owner))
    columns = pair_columns(list(METHOD.metrics))
    contrast = Contrast(METHOD, Layout(USERS, ("0", "1"), ()), design, (), 1)
    outcome = Outcome("y", Covariates((), (), (), np.zeros(0), np.zeros(0)), 0, None)
    targets = [PairTarget(Target(0, 0, outcome, *segment), ("y",), "log") for segment in ((), ("s", 1))]

    mean, model = np.zeros((len(targets), 2)), None
    for arm, propensity in assignments:
        members = Members(**{"arm": arm, "rand_unit": np.arange(USERS), "levels": SEGMENT[:, None]} | fields)
        users = Users(np.arange(USERS), members)
        amounts = [potential[range(len(owner)), arm[owner], arm[other]], before, before > 0, before > 0]
        role = np.where(owner == other, ALONE, AS_OWNER)
        ((_, first), (_, second)) = route_events(1, users.take(owner), users.take(other), role, amounts)
        block = gather_partners(4, [replace(users, values=np.zeros((USERS, 0))), first, second], 0)
        for at, target in enumerate(targets):
            sums = TargetEvents(TieView(contrast, columns, block), target).sums()
            model = model or LaunchModel(
                random.normal(size=sums.products.shape), np.array([0.7]), random.random((2, 3)), None
            )
            mean[at] += propensity * model.totals(sums)[:, 0]
    launched = potential[:, [0, 1], [0, 1]]
    assert mean == pytest.approx(np.array([launched.sum(axis=0), launched[SEGMENT[owner] == 1].sum(axis=0)]))


@pytest.fixture(scope="module")
def log():
    return generate_log(1500, 0)


def planted(log, models, runs=1, **scenario):
    return simulated(log.graph, {"models": models} | scenario, runs, log)


@pytest.mark.parametrize(
    "scenario", [{}, {"p": 0.1}, {"design": "cluster", "clusters": 100}, {"enrolled": 0.5}]
)
def test_intervals_cover_an_effect_on_both_users(log, scenario):
    nights = planted(log, {"both": {"effect": 0.4, "spillover": "pairs"}}, 25, **scenario)
    effects = [
        (it.findings.about("both", "1").pick("pairs").interval, it.truths["both", "1", "tau"])
        for it in nights
    ]
    assert sum(effect.holds(truth) for effect, truth in effects) >= 21
    assert np.mean([effect.estimate / truth for effect, truth in effects]) == pytest.approx(1, abs=0.2)


def test_the_reader_is_told_what_the_graph_misses(log):
    non_participants = replace(log, window=generate_log(log.users, 5).window)
    (night,) = planted(non_participants, {"sender": {"effect": 0.8}})
    (verdict,), (decision,) = night.findings.verdicts, night.findings.decisions
    assert (
        verdict.trust == "care" and "may miss 9" in verdict.reason and "`spillover: pairs`" in verdict.reason
    )
    assert (
        verdict.effect.holds(night.truths["sender", "1", "tau"])
        and "events off the graph add" in verdict.reason
    )
    assert "that the graph's own test missed" in verdict.interference
    assert decision.headline == "Ship, if only the two users of each event affect sender"


def test_pairs_refute_the_other_statements(log):
    stating = {
        "none": {"effect": 0.4, "spillover": "none"},
        "not_harmful": {"effect": -0.4, "spillover": "not_harmful"},
    }
    (night,) = planted(log, {name: {"model": "sender"} | keys for name, keys in stating.items()})
    assert all(it.spillover == "any" and "was dropped" in it.reason for it in night.findings.verdicts)


def test_third_parties_drop_the_statement_and_are_otherwise_bounded():
    models = {name: {"effect": 3, "spillover": "pairs"} for name in ("sender", "displacement", "cascade")}
    (night,) = planted(generate_log(8000, 1), models)
    sender, displacement, cascade = night.findings.verdicts
    assert (sender.spillover, sender.estimator, sender.trust) == ("pairs", "pairs", "yes")
    assert "cannot rule out that third parties add" in sender.reason
    assert displacement.spillover == "any" and "as in displacement" in displacement.reason
    assert cascade.spillover == "any" and "as in a cascade" in cascade.reason


def test_with_nothing_stated_a_gain_that_is_taken_from_third_parties_is_not_claimed(log):
    models = {it: {"model": "displacement", "effect": 0.8, "spillover": it} for it in ("any", "additive")}
    verdicts = [night.findings.verdicts for night in planted(log, models, runs=4)]
    assert all(
        unstated.effect.holds(0) and "Third parties may add" in unstated.reason for unstated, _ in verdicts
    )
    assert any(stated.ci_lower > 0 for _, stated in verdicts)


def test_supplied_replicates_say_why_there_is_no_estimate(log):
    (night,) = planted(log, {"sender": {"effect": 0.4, "spillover": "pairs"}}, design="replicates")
    assert "cannot be used, because the design does not give" in night.findings.verdicts[0].reason


def test_each_variant_has_its_own_effect():
    (night,) = planted(generate_log(6000, 2), {"sender": {"effect": 0.5}}, variants=2, p=0.7)
    for variant in "12":
        found, truth = night.findings.about("sender", variant), night.truths["sender", variant, "tau"]
        assert found.pick("pairs").interval.holds(truth) and found.pick("pairs", "spillover").interval.holds(
            truth
        )
        assert found.pick("pairs").ci_lower > 0 and found.pick("pairs", "direct").interval.holds(0)
