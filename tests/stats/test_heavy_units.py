"""Intervals hold where a few randomization units carry the variance. `-s` prints the manual's figures."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import merge
from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inference.intervals import TAU
from netmotif_spark.results.evidence import DominantUnits
from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
from netmotif_spark.simulation.bipartite.trials import AudienceTrial
from netmotif_spark.simulation.bipartite.worlds import SideEvents, TwoSidedLog
from tests.helpers import QUICK_METHOD, Experiment, keys_of

RUNS = 400
DIRECT = QUICK_METHOD | {"motif_metrics": []}


def misses(found, metric, truth, estimators):
    """For each estimator and for the verdict: whether its interval lies below the truth, or above."""
    about = found.about(metric, "1")
    (verdict,) = about.verdicts
    intervals = {name: row.interval for name in estimators if (row := about.pick(name))}
    for name, interval in (intervals | {"verdict": asserted(verdict.claim, verdict.effect)}).items():
        yield {"of": name, "below": interval.upper < truth, "above": interval.lower > truth}


def assert_covering(rows, title):
    by_name = pd.DataFrame(rows).groupby("of")
    rates = by_name.mean()
    print(f"\n{title}\n{(100 * rates).assign(runs=by_name.size()).round(1)}")
    assert by_name.size().max() == RUNS
    assert (rates <= 0.04).all(axis=None) and (rates.sum(axis=1) <= 0.07).all()


def stating(names, spillover="none"):
    return [{"name": name, "spillover": spillover} for name in names]


@pytest.fixture(scope="module")
def users():
    return Experiment(nx.gnm_random_graph(6000, 9000, seed=0), np.zeros(6000, int), {"y": np.zeros(6000)})


@pytest.mark.slow
@pytest.mark.parametrize(("p", "lift"), [(0.95, 0), (0.05, 0.5)])
def test_skewed_revenue_in_a_small_arm(users, p, lift):
    random, rows = np.random.default_rng(0), []
    for _ in range(RUNS // 20):
        z = (random.random(6000) < p) * 1
        spent = (random.random((20, 6000)) < 0.05) * random.lognormal(3, 1.3, (20, 6000))
        numbers = {f"r{at}": y * (1 + lift * z) for at, y in enumerate(spent)}
        experiment = users.changed(Bernoulli((1 - p, p)), {"arm": z}, **numbers)
        found = experiment.analyze(**DIRECT, metrics=stating(numbers)).findings
        for name, y in zip(numbers, spent, strict=True):
            rows += misses(found, name, lift * y.mean(), ["naive", "debiased"])
    assert_covering(rows, f"{p:.0%} treated, and a lift of {lift:.0%}")


def among_clusters(sizes):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    graph = nx.connected_watts_strogatz_graph(len(cluster), 6, 0.2, seed=0)
    design = Bernoulli((0.5, 0.5), clustered=True)
    members = {"rand_unit": keys_of(cluster)}
    return Experiment(graph, cluster % 2, {"y": np.zeros(len(cluster))}, design, members), cluster


@pytest.mark.slow
def test_one_giant_cluster_among_61():
    random, rows = np.random.default_rng(1), []
    base, cluster = among_clusters([2400] + [40] * 60)
    for _ in range(RUNS // 10):
        z = random.integers(2, size=61)[cluster]
        values = 10 + random.normal(0, 0.5, (10, 61))[:, cluster] + random.normal(0, 1.5, (10, len(z)))
        numbers = {f"m{at}": y - 0.2 * z for at, y in enumerate(values)}
        experiment = base.changed(members={"arm": z}, **numbers).with_surroundings()
        found = experiment.analyze(**DIRECT, metrics=stating(numbers)).findings
        for name in numbers:
            rows += misses(found, name, -0.2, ["naive", "cluster_adjusted", "debiased"])
    assert_covering(rows, "One giant cluster")


def test_a_giant_cluster_in_control_withholds_what_the_others_show():
    random = np.random.default_rng(2)
    base, cluster = among_clusters([1000] + [20] * 100)
    z = np.append(0, random.integers(2, size=100))[cluster]
    y = random.normal(10, 0.3, len(z)) * (1 + 0.1 * z)
    experiment = base.changed(members={"arm": z}, y=y).with_surroundings()
    found = experiment.analyze(**DIRECT, metrics=stating(["y"])).findings
    (decision,) = found.decisions
    without = y[z == 1].mean() / y[(z == 0) & (cluster > 0)].mean() - 1
    assert decision.decision == "keep_running"
    assert f"One of the clusters holds {y[cluster == 0].sum() / y.sum():.0%} of y" in decision.reason
    assert f"Without it, the difference between the arms is {without:+.1%}" in decision.reason
    at_end = experiment.analyze(**DIRECT, metrics=["y"], look=Look(14, 14)).findings
    assert at_end.decisions[0].decision == "inconclusive"


def with_a_star(seed, following):
    """Viewers follow three creators, and some the star too. It loses half, and the others gain a tenth."""
    random = np.random.default_rng(seed)
    fans = np.flatnonzero(random.random(2000) < following)
    usual = np.column_stack([np.repeat(np.arange(2000), 3), random.integers(1, 300, 6000)])
    ties = np.unique(np.vstack([usual, np.column_stack([fans, np.zeros_like(fans)])]), axis=0)

    def period():
        member, unit = np.repeat(ties, random.poisson(np.where(ties[:, 1] == 0, 4, 2)), axis=0).T
        return SideEvents(member, unit, np.ones(len(unit)))

    log = TwoSidedLog(2000, 300, ties, period(), period())
    world = PlantedWorld(log, AudienceScenario(), np.arange(300), seed)
    vars(world)["gains"] = np.where(log.window.unit == 0, -0.5, 0.1)
    return world, world.draw(random)


@pytest.mark.slow
@pytest.mark.parametrize("following", [0.03, 0.1, 0.5, 1])
def test_a_star_creator(following):
    rows = []
    for seed in range(RUNS):
        world, arm = with_a_star(seed, following)
        rows += misses(
            AudienceTrial(world).findings(arm), "amount", world.truth(1)["tau"], ["naive", "debiased"]
        )
    assert_covering(rows, f"A star whom {following:.0%} follow")


@pytest.mark.parametrize("star_arm", [0, 1])
def test_a_star_is_named_in_either_arm_with_the_result_without_it(star_arm):
    world, arm = with_a_star(0, 0.5)
    found = AudienceTrial(world).findings(np.append(star_arm, arm[1:]))
    (star,) = found.of_kind(DominantUnits)
    assert (star.count, star.share, star.lift_without) == pytest.approx((1, 0.25, 0.1), abs=0.04)
    assert (
        found.decisions[0].decision == "keep_running"
        and "One of the units holds 2" in found.decisions[0].reason
    )


def difference(arm, y, d, parts=1):
    units = UnitTerms(np.arange(len(y)), [np.column_stack([y, d])[:, None]], arm)
    blocks = (SumsBySeries.of(units.take(np.arange(part, len(y), parts)), 2) for part in range(parts))
    return merge(blocks).series[0].compare(1, 0.95).linear(TAU)


def test_with_no_heavy_unit_the_difference_is_welchs_test():
    random = np.random.default_rng(3)
    arm = (random.random(500) < 0.2) * 1
    y = random.normal(0, 1 + arm)
    welch = stats.ttest_ind(y[arm == 1], y[arm == 0], equal_var=False)
    found = difference(arm, y, np.ones(500))
    assert (found.p_value, found.freedom) == pytest.approx((welch.pvalue, welch.df))


@pytest.mark.parametrize("parts", [1, 7])
def test_a_heavy_units_term_is_what_leaving_it_out_does(parts):
    arm, d = np.arange(81) % 2, np.append(3000.0, np.full(80, 40.0))
    y = d * np.append(11, np.full(80, 10.0))
    moved = y[::2].sum() / d[::2].sum() - 10
    of_the_others = 40 * (40 * moved / d[::2].sum()) ** 2
    assert difference(arm, y, d, parts).std_error ** 2 == pytest.approx(
        40 / 41 * moved**2 + 41 / 40 * of_the_others
    )
