from typing import get_args

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from scipy import stats

from netmotif_spark.blocks.layout import ArmSizes
from netmotif_spark.common.result_names import Status
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.exposure.outcomes import capping
from netmotif_spark.inference.checks import outside_friends, sample_ratio
from netmotif_spark.results.wording import REASONS
from netmotif_spark.spec.metrics import Metric
from tests.helpers import Experiment, assert_same_estimates, keys_of, one

FULL = {"covariates": ["x"], "neighbor_attributes": ["x"]}


def headline(found, estimator, estimand="tau", **more):
    return one(
        found.estimates,
        **{"estimator": estimator, "estimand": estimand, "selected": True, "segment": None} | more,
    )


def test_naive_rows_agree_with_tea_tasting(base):
    random = np.random.default_rng(0)
    arm, before = random.choice(3, 6000, p=[0.5, 0.2, 0.3]), random.gamma(2, size=6000)
    numbers = {
        "spend": before + 0.1 * arm + random.gamma(2, size=6000),
        "before": before,
        "sessions": 1.0 + random.poisson(3, 6000),
    }
    numbers["bought"] = (random.random(6000) < 0.2 + 0.02 * arm).astype(float)
    metrics = [
        "bought",
        "sessions",
        {"name": "rate", "column": "spend", "denominator": "sessions"},
        {"name": "cuped", "column": "spend", "pre": "before"},
    ]
    found = base.changed(Bernoulli((0.5, 0.2, 0.3)), {"arm": arm}, **numbers).analyze(
        metrics=metrics, replicates=63
    )
    theirs = tt.Experiment(
        bought=tt.Mean("bought"),
        sessions=tt.Mean("sessions"),
        rate=tt.RatioOfMeans("spend", "sessions"),
        cuped=tt.Mean("recentred", "before"),
    )
    frame = pd.DataFrame(numbers | {"variant": arm})
    for variant in (1, 2):
        pair = frame[frame.variant.isin([0, variant])]
        # Their adjusted means are for the two arms' users, and ours for those of all three.
        slope = pair.spend.cov(pair.before) / pair.before.var()
        pair = pair.assign(recentred=pair.spend + slope * (frame.before.mean() - pair.before.mean()))
        for name, result in theirs.analyze(pair).items():
            tau, lift = (
                headline(found, "naive", estimand, metric=name, variant=str(variant))
                for estimand in ("tau", "lift")
            )
            ours = [
                tau["estimate"],
                tau["ci_lower"],
                tau["ci_upper"],
                tau["p_value"],
                lift["estimate"],
                lift["ci_lower"],
                lift["ci_upper"],
            ]
            fields = [
                "effect_size",
                "effect_size_ci_lower",
                "effect_size_ci_upper",
                "pvalue",
                "rel_effect_size",
                "rel_effect_size_ci_lower",
                "rel_effect_size_ci_upper",
            ]
            assert ours == pytest.approx([getattr(result, field) for field in fields], rel=1e-7), name
    family = [row for row in found.estimates if (row["estimator"], row["estimand"]) == ("naive", "tau")]
    p = np.array([row["p_value"] for row in family])
    assert [row["p_bh"] for row in family] == pytest.approx(stats.false_discovery_control(p))
    holm = [min(1, max(other * (p >= other).sum() for other in p if other <= value)) for value in p]
    assert len(family) == 8 and [row["p_holm"] for row in family] == pytest.approx(holm)


def test_naive_errors_under_clusters_are_those_of_cluster_means(base):
    random, cluster = np.random.default_rng(0), np.arange(6000) // 30
    arm, y = random.integers(2, size=200), random.normal(size=200)[cluster] + random.normal(size=6000)
    design = Bernoulli((0.5, 0.5), clustered=True)
    found = base.changed(design, {"arm": arm[cluster], "rand_unit": keys_of(cluster)}, y=y).analyze(
        buckets=3, replicates=63
    )
    means = y.reshape(200, 30).mean(axis=1)
    assert headline(found, "naive")["p_value"] == pytest.approx(
        stats.ttest_ind(means[arm == 1], means[arm == 0], equal_var=False).pvalue
    )


@pytest.mark.parametrize("form", ["linear", "spline"])
def test_the_adjusted_estimator_recovers_a_linear_effect_and_its_parts(base, world, arm, form, noise):
    y = 1 + world.x + 2 * arm + 3 * (world.plain @ arm) + noise
    found = base.changed(y=y, x=world.x).analyze(adjusted=form, **FULL)
    for estimand, truth in (
        ("tau", 5),
        ("direct", 2),
        ("spillover", 3),
        ("missed", 3),
        ("missed_share", 0.6),
        ("mu0", 1.5),
    ):
        row = headline(found, "adjusted", estimand)
        assert (
            row["estimate"] == pytest.approx(truth, abs=3.5 * row["std_error"]) and row["std_error"] < 0.15
        ), estimand
    assert headline(found, "hajek")["ci_upper"] < 5
    assert [row["check"] for row in found.checks if not row["passed"]] == ["spillover"]


def test_the_fit_check_catches_a_response_that_the_model_cannot_follow(base, world, arm, noise):
    found = base.changed(y=np.cos(4 * np.pi * (world.plain @ arm)) + noise / 5).analyze(
        motifs=["q-frac"], adjusted="linear"
    )
    assert "paper's bound" in one(found.checks, check="model_fit", passed=False)["detail"]


def test_a_ratio_with_a_constant_denominator_is_the_scaled_mean(base):
    y = base.numbers["y"]
    scaled = base.changed(y=y / 4).analyze(replicates=255).estimates
    divided = (
        base.changed(y=y, d=np.full(6000, 4.0))
        .analyze(replicates=255, metrics=[{"name": "y", "denominator": "d"}])
        .estimates
    )
    assert_same_estimates(*([row for row in rows if row["estimator"] != "ht"] for rows in (scaled, divided)))


def test_a_ratio_is_not_extrapolated_through_a_noisy_denominator(base):
    random = np.random.default_rng(0)
    arm, d = (random.random(6000) < 0.15).astype(int), 1.0 + random.poisson(2, 6000)
    rare = base.changed(Bernoulli((0.85, 0.15)), {"arm": arm}, y=random.normal(3, 1, 6000), d=d)
    found = rare.analyze(metrics=[{"name": "y", "denominator": "d"}], k_fractions=[0.1])
    assert {row["status"] for row in found.estimates if row["estimator"] == "adjusted"} == {
        "noisy_denominator"
    }
    assert headline(found, "hajek")["estimate"] == pytest.approx(0, abs=0.15)


def test_a_large_offset_costs_no_precision(base):
    plain, shifted = (
        base.changed(y=base.numbers["y"] + offset).analyze(replicates=255) for offset in (0, 1e8)
    )
    for estimator in ("naive", "hajek", "adjusted"):
        for column in ("estimate", "std_error"):
            assert headline(shifted, estimator)[column] == pytest.approx(
                headline(plain, estimator)[column], rel=1e-4
            )


def test_pre_period_data_and_partialling_out_narrow_every_interval(base):
    before = np.random.default_rng(0).normal(size=6000)
    noisy = base.changed(
        y=base.numbers["y"] + 8 * before, before=np.where(np.arange(6000) % 50, before, np.nan)
    )
    plain = noisy.analyze(k_fractions=[0.2])
    for options in (
        {"metrics": [{"name": "y", "pre": "before"}]},
        {"covariates": ["before"], "partial_out": True},
    ):
        found = noisy.analyze(k_fractions=[0.2], **options)
        for estimator in ("naive", "hajek", "adjusted"):
            assert headline(found, estimator)["std_error"] < 0.4 * headline(plain, estimator)["std_error"]


def test_winsorizing_caps_at_the_quantile(base, arm):
    y = np.random.default_rng(0).pareto(1, 6000)
    capped = np.minimum(y, np.quantile(y, 0.99))
    found = base.changed(y=y).analyze(metrics=[{"name": "y", "winsorize": 0.99}], replicates=63)
    assert headline(found, "naive")["estimate"] == pytest.approx(
        capped[arm == 1].mean() - capped[arm == 0].mean()
    )


@pytest.mark.parametrize("price", [20.0, 0.1])
def test_rounding_in_a_ratio_that_is_the_same_for_everyone_decides_nothing(base, arm, price):
    items = 1 + np.random.default_rng(3).poisson(2 + 2 * arm)
    ratio = {"column": "paid", "denominator": "items"}
    metrics = [ratio | {"name": "plain"}, ratio | {"name": "capped", "winsorize": 0.95}]
    found = base.changed(paid=price * items, items=items).analyze(metrics=metrics, replicates=63)
    assert all(abs(row["estimate"]) < 1e-6 and row["interference_p"] > 0.05 for row in found.verdicts)
    assert found.decisions[0]["decision"] == "keep_running"


def test_a_bad_metric_gets_a_reason_and_leaves_the_others_standing(base, arm):
    y, rows = base.numbers["y"], np.arange(6000)
    bad = {
        "constant_metric": np.full(6000, 0.1),
        "empty_metric": np.full(6000, np.nan),
        "infinite_metric": np.where(rows == 7, np.inf, y),
    }
    others = {"new": arm * y, "partial": np.where(rows % 3, y, np.nan)}
    found = base.changed(y=y, **bad, **others).analyze(
        metrics=["y", *bad, *others], tree={"metrics": ["y", "empty_metric"]}
    )
    for name in bad:
        assert {
            (r["status"], r["estimate"], r["selected"]) for r in found.estimates if r["metric"] == name
        } == {(name, None, False)}
    assert_same_estimates(
        [row for row in found.estimates if row["metric"] == "y"], base.analyze(tree=True).estimates
    )
    assert {r["status"] for r in found.estimates if (r["metric"], r["estimand"]) == ("new", "lift")} == {
        "zero_control_mean"
    }
    assert headline(found, "adjusted", metric="new")["status"] == "ok"
    assert headline(found, "naive", metric="partial")["units"] == 4000
    assert one(found.estimates, metric="partial", estimator="hajek", estimand="mu1", k_fraction=0.1)[
        "units"
    ] in (399, 400)


@pytest.mark.parametrize("variance", ["pairwise", "linear", "bootstrap"])
def test_a_run_whose_only_metric_is_constant_still_finishes(base, variance):
    found = base.changed(y=np.ones(6000)).analyze(buckets=2, replicates=63, variance=variance, tree=True)
    assert {row["status"] for row in found.estimates + found.interference_tests} == {"constant_metric"}


def test_segments_have_their_own_effects(base, world):
    found = base.analyze(segments=["x"], **FULL)
    effects = world.everyone_in(1) - world.everyone_in(0)
    for level in (0, 1):
        row = headline(found, "adjusted", segment="x", segment_value=str(level))
        assert row["estimate"] == pytest.approx(effects[world.x == level].mean(), abs=3.5 * row["std_error"])
        assert row["std_error"] < 0.2


def test_each_variant_is_taken_to_its_own_full_launch(base, world, noise):
    arm = np.random.default_rng(2).choice(3, 6000, p=[0.4, 0.35, 0.25])
    y = arm + (world.plain @ (arm == 1)) + noise
    found = base.changed(Bernoulli((0.4, 0.35, 0.25)), {"arm": arm}, y=y).analyze(motifs=["2-1", "2-0"])
    for variant, truth in (("1", 2), ("2", 2)):
        row = headline(found, "adjusted", variant=variant)
        assert row["estimate"] == pytest.approx(truth, abs=3.5 * row["std_error"]) and row["std_error"] < 0.15


def test_health_checks_fail_on_what_they_look_for(base, graph, world, arm, noise):
    clustered = np.random.default_rng(0).integers(2, size=600)[np.arange(6000) // 10]
    found = base.changed(members={"arm": clustered}, y=noise, x=clustered + 10 * noise).analyze(
        covariates=["x"]
    )
    assert not one(found.checks, check="assignment_clustering")["passed"]
    assert not one(found.checks, check="covariate_balance")["passed"]
    few = Experiment(graph, arm, {"y": noise}).analyze(
        k_fractions=[0.003], min_effective_units=0, positivity={"max_share": 1}
    )
    assert not one(few.checks, check="extreme_weights")["passed"]
    observed, expected = np.array([5200, 4800]), np.array([5000, 5000])
    assert sample_ratio(("a", "b"), ArmSizes("units", observed, expected)).value == pytest.approx(
        stats.chisquare(observed).pvalue
    )
    assert not sample_ratio(("a", "b"), ArmSizes("units", observed, expected, 2500.0)).passed
    assert outside_friends(100, 10, "everyone").passed and not outside_friends(100, 200, "everyone").passed
    assert outside_friends(100, 200, "enrolled").passed


def test_metric_options_never_distort_in_silence(base, arm, noise):
    random, rows = np.random.default_rng(3), np.arange(6000)
    items = 1.0 + random.poisson(2 + 2 * arm)
    numbers = {"paid": 20 * items, "items": items, "y": arm + noise, "cents": (100 * (arm + noise)).round(1)}
    numbers |= {
        "few": (rows < 54) * (30.0 + rows),
        "some": (rows < 90) * (30.0 + rows),
        "late": arm + random.normal(size=6000),
    }
    metrics = [
        {"name": "price", "column": "paid", "denominator": "items", "winsorize": [0.3, 0.95]},
        {"name": "few", "winsorize": 0.99},
        {"name": "some", "winsorize": 0.99},
        {"name": "copied", "column": "y", "pre": "cents"},
        {"name": "moved", "column": "y", "pre": "late"},
    ]
    found = base.changed(**numbers).analyze(metrics=metrics, replicates=63)
    verdict = {row["metric"]: row for row in found.verdicts}
    assert headline(found, "naive", metric="price")["estimate"] == pytest.approx(0, abs=1e-9)
    assert (
        verdict["price"]["estimate"] == pytest.approx(0, abs=1e-9)
        and verdict["price"]["interference_p"] > 0.5
    )
    assert "The cap is 0" in verdict["few"]["reason"] and "only 0.90% of units" in verdict["few"]["reason"]
    assert verdict["some"]["trust"] == "care" and "Raise `winsorize`" in verdict["some"]["reason"]
    assert (
        verdict["copied"]["trust"] == "no" and "'cents' is the metric itself" in verdict["copied"]["reason"]
    )
    assert verdict["moved"]["trust"] == "no" and "after the treatment began" in verdict["moved"]["reason"]


def test_every_reason_code_has_a_sentence(base, arm):
    assert set(get_args(Status)) == {"ok", *REASONS}
    found = base.changed(y=arm * 2.0, d=arm * 1.0).analyze(
        metrics=[{"name": "y", "denominator": "d"}], replicates=63
    )
    assert one(found.verdicts)["reason"] == "No result: the metric's denominator sums to zero."


def test_fill_gives_empty_cells_a_value(base):
    y = np.where(np.arange(6000) % 3, base.numbers["y"], np.nan)
    metrics = [{"name": "filled", "column": "y", "fill": 2}, "by hand"]
    found = base.changed(y=y, **{"by hand": np.nan_to_num(y, nan=2)}).analyze(metrics=metrics, replicates=63)
    filled, by_hand = (
        found.findings.about(name, "1").pick("debiased").estimate for name in ("filled", "by hand")
    )
    assert filled == pytest.approx(by_hand)


def test_the_last_digit_of_a_sum_that_ties_with_the_cap_is_not_counted_as_capped():
    values = np.array([0.1] * 90 + [0.3] * 5 + [0.1 + 0.2] * 3 + [7.0] * 2)
    _, cap = capping(values, Metric(name="y", winsorize=0.92))
    assert cap.changed == 0.02
