"""Every design beside every kind of metric, from files through `analyze`. See CONTRIBUTING.md."""

import ast
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import analyze
from netmotif_spark.results.wording import REASONS, REMEDIES
from tests.derivation import assert_derivable_from_disk
from tests.engines import running_on
from tests.grid import columns, files
from tests.grid.designs import ROWS, clock, design_of
from tests.grid.faults import FAULTS, ROOT
from tests.grid.holding import Holder
from tests.grid.world import CRASHES
from tests.helpers import assert_same_tables, delta, run_cli

TABLES = ("estimates", "verdicts", "decisions", "checks", "phases", "saturations")
QUICK = {("sticky ramp", False)}


RUNS = [
    pytest.param(
        row,
        is_dressed,
        id=f"{row}: {'dressed' if is_dressed else 'bare'}",
        marks=[pytest.mark.slow] * ((row, is_dressed) not in QUICK),
    )
    for row in ROWS
    for is_dressed in (True, False)
]
INFINITE = ("rating", "length")
OF_THE_PAPER = ["hajek", "ht", "adjusted", "tree", "fractional_q", "fractional_q_ht", "near"]
KEY = ["metric", "variant", "segment_value", "estimator", "estimand", "k_fraction"]


def analysed(folder, spec):
    path, as_of = files.save_spec(folder, spec)
    result = analyze(path, as_of=as_of)
    return {name: getattr(result, name) for name in TABLES} | {"output": folder / "out"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def tables_of(row, is_dressed):
        folder = tmp_path_factory.mktemp("grid")
        files.write(folder, design_of(row))
        with running_on("sail"):
            return analysed(folder, files.spec_of(design_of(row), is_dressed))

    return tables_of


@pytest.mark.parametrize(("row", "is_dressed"), RUNS)
def test_every_number_is_right(run, row, is_dressed):
    assert Holder(design_of(row), run(row, is_dressed)).faults() == []


@pytest.mark.parametrize(("row", "is_dressed"), RUNS)
def test_the_decision_is_right(run, row, is_dressed):
    tables = run(row, is_dressed)
    decisions = tables["decisions"].sort_values("variant")
    # With nothing stated, a closed arm's share of users who crashed has only its direct effect.
    is_closed = ~design_of(row).propensities[:, 1:].all(axis=0)
    is_unseen = decisions.variant.isin(
        tables["checks"].query("check == 'extrapolation' and not passed").variant
    )
    needs_more = (is_closed | is_unseen) & (not is_dressed)
    decided = np.where(needs_more, decisions.decision_if_assumed, decisions.decision)
    expected = "measured" if design_of(row).purpose == "holdout" else "ship" if is_dressed else "roll_back"
    assert set(decided) == {expected}
    assert not tables["verdicts"].reason.str.contains("No user in either arm").any()


@pytest.mark.parametrize(("row", "is_dressed"), RUNS)
def test_the_tables_alone_give_every_verdict_and_decision(run, row, is_dressed):
    assert_derivable_from_disk(run(row, is_dressed)["output"])


def on_spark(case):
    """CI has time for every design dressed."""
    marks = [pytest.mark.java, pytest.mark.slow, *[pytest.mark.exhaustive] * (not case.values[1])]
    return pytest.param(*case.values, id=case.id, marks=marks)


@pytest.mark.parametrize(("row", "is_dressed"), [on_spark(case) for case in RUNS])
def test_spark_writes_the_tables_that_sail_wrote(spark, run, row, is_dressed):
    by_sail = run(row, is_dressed)["output"]
    spec = files.spec_of(design_of(row), is_dressed) | {"output": "by spark"}
    path, as_of = files.save_spec(by_sail.parent, spec)
    analyze(path, as_of=as_of)
    assert json.loads(delta(by_sail.with_name("by spark"), "runs").versions[0])["engine"] == "spark"
    assert assert_same_tables(by_sail, by_sail.with_name("by spark")) > 5000


def expected_reason(truth, metric, variant, estimator, is_dressed):
    """Why a figure over everyone may be withheld. Nothing else may be."""
    parts, keys = columns.parts_of(metric), columns.METRICS[metric]
    if is_dressed and metric in INFINITE:
        return "infinite_pre_period"
    is_closed = not truth.design.propensities[:, 1 + truth.design.variants.index(variant)].all()
    if is_closed and (
        estimator == "pairs" or (estimator == "debiased" and truth.covers(metric) != "every phase")
    ):
        return "closed_arm"
    spans_a_pause = truth.design.paused and not all("window" in columns.METRICS.get(it, {}) for it in parts)
    if estimator == "naive" and truth.covers(metric) == "steady users" and spans_a_pause:
        return "too_few_steady"
    has_no_joint_chances = truth.design.replicates is not None or "saturations" in truth.design.declared
    if estimator == "pairs" and has_no_joint_chances:
        return "unknown_joint_chances"
    if estimator == "pairs" and "winsorize" in keys:
        return "capped_events"
    if estimator == "debiased" and truth.covers(metric) == "steady users":
        return "users_moved"
    if (
        truth.covers(metric) == "named phase"
        and "crashed" in parts
        and truth.phases[truth.named].after < CRASHES
    ):
        return "constant_metric"
    return "ok"


@pytest.mark.parametrize(("row", "is_dressed"), RUNS)
def test_only_what_is_declared_is_withheld_and_the_verdict_says_so(run, row, is_dressed):
    tables = run(row, is_dressed)
    truth, estimates = Holder(design_of(row), tables).truth, tables["estimates"]
    assert set(estimates.status) <= {"ok", *REASONS}
    assert estimates.estimate.notna().equals(
        estimates.status.isin(["ok", "no_positivity", "partly_adjusted"])
    )
    assert estimates.query("status == 'ok'").positivity_ok.all()
    is_clustered = truth.design.has_whole_clusters
    whole = estimates.query("estimand == 'tau' and segment.isna()")
    if is_dressed and np.ptp(truth.design.propensities, axis=0).any():
        whole = whole.replace({"status": {"partly_adjusted": "ok"}})
    statuses = whole.groupby(["metric", "variant", "estimator"]).status.agg(set)
    assert len(tables["verdicts"]) == len(columns.METRICS) * len(truth.design.variants)
    for verdict in tables["verdicts"].itertuples():
        others = ["pairs"] * columns.has_spillover(verdict.metric) + ["cluster_adjusted"] * is_clustered
        for estimator in ("naive", "debiased", *others):
            expected = expected_reason(truth, verdict.metric, verdict.variant, estimator, is_dressed)
            assert statuses[verdict.metric, verdict.variant, estimator] == {expected}, verdict.metric
        reason = expected_reason(truth, verdict.metric, verdict.variant, "naive", is_dressed)
        if reason == "ok" and not is_dressed:
            reason = expected_reason(truth, verdict.metric, verdict.variant, "debiased", is_dressed)
        if reason != "ok":
            assert REASONS[reason] in verdict.reason and REMEDIES.get(reason, "") in verdict.reason
        if truth.covers(verdict.metric) == "named phase":
            assert (
                f"phase {truth.named + 1} (from {clock([truth.phases[truth.named].first])[0].date()}"
                in verdict.reason
            )


@pytest.mark.parametrize(("row", "is_dressed"), [it for it in RUNS if it.values[1]])
def test_an_error_of_six_percent_would_show(run, row, is_dressed):
    tables = run(row, is_dressed)
    inflated = tables | {"estimates": tables["estimates"].assign(estimate=lambda it: 1.06 * it.estimate)}
    caught = {fault.split(" (")[0] for fault in Holder(design_of(row), inflated).faults()}
    assert {"revenue", "orders", "basket", "revenue/orders", "received", "mood/received"} <= caught


@pytest.mark.slow
def test_nearly_every_metric_gets_an_answer(run):
    """Withholding all would pass the other tests. Run it with `-n 0 -s` for the manual's figures."""
    runs = [run(*it.values) for it in RUNS]
    estimates, verdicts = (pd.concat(it[name] for it in runs) for name in ("estimates", "verdicts"))
    unanswered = verdicts.query("claim == 'none' and lift_if_additive.isna()").metric
    print(estimates.status.value_counts(), unanswered.value_counts(), f"of {len(verdicts)} verdicts")
    assert estimates.estimate.isna().mean() < 0.18
    assert (~unanswered.isin(INFINITE)).sum() < 0.07 * len(verdicts)


def assert_same(first, second, scaled=(), least=300, tolerance=1e-5):
    """`scaled` are metrics whose effects are four times as large in the second."""
    first, second = (it["estimates"].set_index(KEY).sort_index() for it in (first, second))
    first = first.query("estimator != 'tree'").loc[
        second.index.unique("metric")
    ]  # It is for the first metric.
    second = second.query("estimator != 'tree'")
    assert first.index.equals(second.index) and first.status.equals(second.status) and len(first) > least
    has_units = ~first.index.isin(["lift", "missed_share", "rho"], "estimand")
    factor = np.where(first.index.isin(scaled, "metric") & has_units, 4, 1)
    for column in ("estimate", "std_error"):
        pd.testing.assert_series_equal(
            first[column] * factor, second[column], rtol=tolerance, atol=tolerance / 10
        )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("row", ["newcomers", "sticky ramp"])
def test_no_metric_depends_on_the_others_that_are_listed(run, row, tmp_path):
    files.write(tmp_path, design_of(row))
    spec = files.spec_of(design_of(row), is_dressed=False)
    kept = [it for it in reversed(spec["metrics"]) if "from" in it and it["name"] != "length"]
    added = [
        {"name": "p90", "column": "received", "quantile": 0.9},
        {"name": "chats", "from": "messages", "pre_days": 3},
    ]
    other = analysed(tmp_path, spec | {"metrics": added + kept})
    other["estimates"] = other["estimates"].query("metric not in ('p90', 'chats')")
    assert_same(run(row, False), other)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [it if it == "sticky ramp" else pytest.param(it, marks=pytest.mark.exhaustive) for it in ROWS],
)
def test_choosing_the_motif_metrics_moves_no_estimate_and_no_decision(run, row, tmp_path):
    files.write(tmp_path, design_of(row))
    spec = files.spec_of(design_of(row), is_dressed=True) | {"motif_metrics": ["revenue"]}
    whole, chosen = run(row, True), analysed(tmp_path, spec)
    assert Holder(design_of(row), chosen).faults() == []
    assert_derivable_from_disk(chosen["output"])
    assert list(chosen["decisions"].decision) == list(whole["decisions"].decision)
    kept = f"metric == 'revenue' or estimator not in {OF_THE_PAPER}"
    assert_same(*({"estimates": it["estimates"].query(kept)} for it in (whole, chosen)))
    assert set(chosen["estimates"].query(f"not ({kept})").status) <= set(REASONS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [pytest.param("evening steps, then everyone", marks=pytest.mark.exhaustive), "newcomers, days in UTC"],
)
def test_files_weeks_and_units_of_measure_do_not_matter(run, row, tmp_path):
    files.write(tmp_path, design_of(row), weeks_later=1)
    spec = files.a_week_later(files.spec_of(design_of(row), is_dressed=True))
    orders, messages, units = (
        pd.read_parquet(tmp_path / f"{it}.parquet") for it in ("orders", "messages", "units")
    )
    (tmp_path / "orders").mkdir()
    for part in range(3):
        orders[part::3].to_parquet(tmp_path / f"orders/part-{part}.parquet")
    messages.assign(mood=4 * messages.mood).to_csv(tmp_path / "messages.csv", index=False)
    units[::-1].to_json(tmp_path / "units.jsonl", orient="records", lines=True, date_format="iso")
    spec["events"]["orders"]["path"] = "orders"
    spec["events"]["messages"]["path"] = "messages.csv"
    spec["units"]["path"] = "units.jsonl"
    assert_same(run(row, True), analysed(tmp_path, spec), scaled=("mood", "mood/received"))


OF_EACH_KIND = ("revenue", "orders", "revenue/orders", "p80", "spend", "received")


@pytest.mark.slow
@pytest.mark.parametrize(
    "metrics",
    [
        pytest.param(OF_EACH_KIND, id="six metrics"),
        pytest.param(columns.METRICS, id="all metrics", marks=pytest.mark.exhaustive),
    ],
)
def test_in_one_night_each_design_gets_the_numbers_that_it_gets_alone(run, metrics, tmp_path, capsys):
    listed = []
    for row in ROWS:
        spec = files.spec_of(design_of(row), is_dressed=True)
        spec["metrics"] = [it for it in spec["metrics"] if it["name"] in metrics]
        spec |= {"experiment": row, "output": str(tmp_path / "out")}
        spec["held_out"] = []  # The holdout among them is of another world.
        listed.append(run(row, True)["output"].with_name("in the night.yaml"))
        listed[-1].write_text(json.dumps(spec))
    (tmp_path / "nightly.yaml").write_text(json.dumps({"experiments": listed}, default=str))
    status, out, said = run_cli(capsys, "nightly", tmp_path / "nightly.yaml", "--as-of", spec["end"])
    assert (status, json.loads(out)["succeeded"]) == (0, len(ROWS)), said

    night = {name: delta(tmp_path / "out", name) for name in ("estimates", "checks", "decisions")}
    for row in ROWS:
        design, alone = design_of(row), run(row, True)
        own = {name: table[table.experiment == row] for name, table in night.items()}
        assert set(own["estimates"].metric) == set(metrics)
        assert_same(alone, own, least=100, tolerance=1e-7)  # Sail's sums are in no fixed order.
        assert list(own["decisions"].decision) == list(alone["decisions"].decision), row
        # The arms are independent, and each experiment has events of its own.
        overlaps = own["checks"].query("check == 'overlap'")
        assert overlaps.passed.all() and overlaps.empty == (design.replicates is not None), row


@pytest.mark.parametrize("name", FAULTS)
def test_each_known_fault_can_still_be_put_back(name):
    fault = FAULTS[name]
    assert (ROOT / "netmotif_spark" / fault.file).read_text().count(fault.right) == 1


def test_the_truth_shares_no_code_with_the_product():
    helpers = [it for it in Path(__file__).parent.glob("*.py") if not re.match("test_|faults", it.name)]
    nodes = [node for file in helpers for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert "pandas" in modules
    assert [
        it for it in modules if it.startswith(("netmotif", "tests")) and not it.startswith("tests.grid")
    ] == []
