"""`motif_metrics` spares work, and costs the other metrics nothing but the paper's estimators."""

import numpy as np
import pandas as pd
import pytest

from netmotif_spark.designs.supplied import SuppliedReplicates
from tests.derivation import assert_derivable, through_arrow
from tests.helpers import is_false, one

OPTIONS = {
    "replicates": 127,
    "motifs": ["triad"],
    "k_fractions": [0.05, 0.2],
    "segments": ["x"],
    "fractional_q": 0.6,
    "near": [{"name": "half", "arm": "treated", "features": {"2-1": 0.5}}],
}
METRICS = [
    "straight",
    "levelling",
    "hump",
    {"name": "stated", "column": "levelling", "spillover": "not_harmful"},
]
OF_THE_PAPER = ["hajek", "ht", "adjusted", "tree", "fractional_q", "fractional_q_ht", "near"]
CHECKS_OF_THE_PAPER = ["k_choice", "extreme_weights", "model_fit"]
LOST = "might have given a tighter bound"


@pytest.fixture(scope="module")
def shapes(base, world, arm, noise):
    share = world.plain @ arm
    responses = {
        "straight": 2 * share,
        "levelling": 1 - 0.5 ** (world.graph.adjacency @ arm),
        "hump": 8 * share * (1 - share),
    }
    return base.changed(**{name: arm + it + noise / 2 for name, it in responses.items()})


def rows_where(rows, condition):
    """Less the p-values that are adjusted for the number of metrics."""
    kept = pd.DataFrame(rows).query(condition).reset_index(drop=True)
    return kept.drop(columns=["p_holm", "p_bh"], errors="ignore").dropna(axis=1, how="all")


@pytest.mark.parametrize(
    "options",
    [{"variance": "pairwise"}, {"variance": "linear", "adjusted": "spline"}]
    + [{"variance": "conservative"}, {"variance": "bootstrap"}],
    ids=lambda it: it["variance"],
)
def test_every_other_number_and_check_is_as_with_all_metrics(shapes, options):
    options = OPTIONS | options | {"metrics": METRICS[:2], "buckets": 2}
    whole = shapes.analyze(**options, tree={"metrics": ["levelling"]})
    for named in (["levelling"], []):
        chosen = shapes.analyze(**options, tree=True, motif_metrics=named)
        for table, others in (
            ("estimates", f"estimator not in {OF_THE_PAPER}"),
            ("checks", f"check not in {CHECKS_OF_THE_PAPER}"),
        ):
            pair = (
                rows_where(getattr(it, table), f"metric in {named} or {others}") for it in (whole, chosen)
            )
            pd.testing.assert_frame_equal(*pair, rtol=1e-9, check_like=True, check_dtype=False)
        left_out = rows_where(chosen.estimates, f"metric == 'straight' and estimator in {OF_THE_PAPER}")
        assert sorted(left_out.estimator) == ["adjusted", "fractional_q", "fractional_q_ht", "hajek", "ht"]
        assert set(left_out.status) == {"not_a_motif_metric"} and "estimate" not in left_out
        assert {row["metric"] for row in chosen.exposure_tree} == set(named)


def test_a_verdict_says_so_only_where_it_may_have_lost_a_tighter_bound(shapes, world):
    whole, chosen = (shapes.analyze(metrics=METRICS, motif_metrics=named, **OPTIONS) for named in (None, []))
    assert not any(LOST in it["reason"] for it in whole.verdicts)
    assert {it["metric"] for it in chosen.verdicts if LOST in it["reason"]} == {"levelling", "hump", "stated"}
    assert one(chosen.verdicts, metric="straight") == pytest.approx(one(whole.verdicts, metric="straight"))
    tight, loose = (one(it.verdicts, metric="levelling") for it in (whole, chosen))
    assert (tight["estimator"], loose["estimator"], loose["claim"]) == ("hajek", "naive", "at_least")
    assert loose["ci_lower"] < tight["ci_lower"]
    assert not is_false(loose, np.mean(2 - 0.5 ** (world.graph.adjacency @ np.ones(6000))))
    assert_derivable(through_arrow(chosen), shapes.method(metrics=METRICS).metrics, 0.95)


def test_a_metric_keeps_the_papers_test_where_the_design_allows_no_other(base, world, noise):
    replicates = (np.random.default_rng(0).random((60, 128)) < 0.5).repeat(100, axis=0)  # Undeclared clusters
    planes = np.stack([~replicates, replicates], axis=1) & (np.arange(128) > 0)
    members = {"arm": replicates[:, 0] * 1, "supplied": np.packbits(planes, 2, "little").reshape(6000, -1)}
    harmed = 10 + replicates[:, 0] - 8 * (world.plain @ replicates[:, 0]) + noise
    experiment = base.changed(SuppliedReplicates(), members, y=noise, harmed=harmed)
    metrics = ["y", {"name": "harmed", "spillover": "none"}]
    found = experiment.analyze(metrics=metrics, motif_metrics=["y"], **OPTIONS)
    assert one(found.estimates, metric="harmed", estimator="debiased", estimand="tau", segment=None)[
        "status"
    ] == ("dependent_design")
    assert "`spillover: none` was dropped" in one(found.verdicts, metric="harmed")["reason"]
