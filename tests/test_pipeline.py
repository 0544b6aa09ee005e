import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError, analyze
from netmotif_spark.engine.settings import BUCKET_SETTING
from netmotif_spark.estimators.motif import passes
from netmotif_spark.motifs import sizing
from tests.engines import configured
from tests.helpers import SPEC, assert_same_estimates, computed, delta, one, run_cli, write_experiment


def test_a_run_finds_the_effect_and_publishes_what_it_returns(published):
    folder, result = published
    verdict = one(result.verdicts, claim="about", estimator="debiased")
    assert (
        verdict["estimate"] == pytest.approx(4, abs=0.12) and verdict["estimate"] - verdict["ci_lower"] < 0.1
    )
    adjusted = one(result.estimates, estimator="adjusted", estimand="tau", selected=True)
    assert (
        adjusted["estimate"] == pytest.approx(4, abs=3 * adjusted["std_error"])
        and adjusted["std_error"] < 0.2
    )
    assert one(result.estimates, estimator="naive", estimand="tau")["estimate"] == pytest.approx(1, abs=0.15)
    assert_same_estimates(delta(folder / "out", "estimates"), result.estimates)
    for table in (
        "census",
        "checks",
        "interference_tests",
        "exposure_tree",
        "motif_weights",
        "response",
        "verdicts",
        "runs",
    ):
        assert set(delta(folder / "out", table)["run_id"]) == {result.run_id}
    assert json.loads(delta(folder / "out", "runs")["input_counts"][0])["edges"] == 4500
    assert "A full launch would change y" in repr(result) and "<table" in result._repr_html_()
    assert not list((folder / "out/_netmotif/work").glob("[rs]*/*"))


@pytest.mark.each_engine(on_spark=[])
def test_partitions_row_order_and_repeats_do_not_change_the_estimates(
    job, spark, sample, published, monkeypatch
):
    monkeypatch.setattr(sizing, "SUMMARIES_AT_THE_DRIVER", 8)
    edges, units = sample
    noise = pd.DataFrame({"src": [3, 88888, None], "dst": [3, 99999, 4]})
    edges = pd.concat(
        [edges.rename(columns={"src": "dst", "dst": "src"})[["src", "dst"]], edges[:100], noise]
    )
    shuffled = [
        spark.createDataFrame(frame.sample(frac=1, random_state=0)).repartition(5)
        for frame in (edges, pd.concat([units, units[:3]]))
    ]
    with configured(job.root.spark, {BUCKET_SETTING: "500k"}):
        found = computed(job, *shuffled, partitions=9, tree=True)
    assert_same_estimates(found.findings.estimates, published[1].estimates)
    dropped = {
        "repeated_edge_rows": 100,
        "self_loops": 1,
        "outside_edge_rows": 1,
        "empty_edge_rows": 1,
        "duplicate_unit_rows": 3,
    }
    assert dropped.items() <= job.ledger.counts.items()


@pytest.mark.each_engine(on_spark=[])
def test_a_dead_run_resumes_and_the_motif_stage_follows_content(job, sample, monkeypatch):
    edges, units = sample

    def die(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(passes, "add_errors", die)
        computed(job, edges, units)
    resumed = computed(job, edges, units)
    assert job.root.reused == ["motifs", "egos", "friends", "replicates"]
    job.root.reused.clear()
    doubled = computed(job, edges, units.assign(y=2 * units.y))
    assert job.root.reused == ["motifs"]
    first, second = (
        one(it.findings.estimates, estimator="adjusted", estimand="tau", selected=True)
        for it in (resumed, doubled)
    )
    assert second["estimate"] == pytest.approx(2 * first["estimate"])
    job.root.reused.clear()
    computed(job, edges.assign(dst=edges.dst.where(edges.index != 0, 700)), units)
    assert job.root.reused == []


@pytest.mark.each_engine(on_spark=[])
def test_the_flag_form_prints_json_and_a_failed_rerun_changes_nothing(spark, sample, tmp_path, capsys):
    edges, units = sample
    write_experiment(tmp_path, edges[(edges.src != 0) & (edges.dst != 0)], units)
    flags = [
        "analyze",
        "--edges",
        tmp_path / "edges.csv",
        "--units",
        tmp_path / "units.csv",
        "--treatment",
        "z",
    ]
    flags += ["--metric", "y", "--p", 0.4, "--out", tmp_path / "out", "--as-of", "1 March 2026"]
    status, out, err = run_cli(capsys, *flags, "--format", "json")
    assert status == 0 and {row["as_of"] for row in json.loads(out)} == {"2026-03-01"}
    assert "1 unit(s) have no edge" in err and "sample_ratio" in err and "Do not decide" in err
    assert one(delta(tmp_path / "out", "census"), id="0")["n_2"] == 0
    write_experiment(tmp_path, edges, units.assign(z=1))
    status, _, err = run_cli(capsys, *flags)
    assert status == 2 and "the arm '0' of 'z' has 0" in err
    assert_same_estimates(delta(tmp_path / "out", "estimates"), json.loads(out))


@pytest.mark.each_engine
def test_edge_options_and_two_hops_reach_the_features(job, sample):
    edges, units = sample
    random = np.random.default_rng(0)
    edges = edges.assign(w=random.integers(1, 5, len(edges)))
    follows = nx.to_scipy_sparse_array(
        nx.DiGraph(list(zip(edges.src, edges.dst, strict=True))), nodelist=range(1500)
    )
    y = 5 * (follows @ units.z) / np.maximum(follows.sum(axis=1), 1) + random.normal(0, 0.1, 1500)
    options = {"directed": True, "weight": "w", "strong_tie": 2}
    found = computed(
        job, edges, units.assign(y=y), edges=options, motifs=["q-frac", "diversity"], hops=2
    ).findings
    weights = {row["feature"]: row["weight"] for row in found.motif_weights}
    assert set(weights) == {"2-1", "2-1(strong)", "2-1(in)", "2-1(out)", "diversity", "2-1(hop2)"}
    assert max(weights, key=weights.get) == "2-1(out)"


def test_mutual_only_keeps_edges_listed_both_ways(job, sample):
    edges, units = sample
    back = edges[:3000].rename(columns={"src": "dst", "dst": "src"})
    found = computed(job, pd.concat([edges, back]), units, edges={"mutual_only": True})
    assert (
        found.census.groupBy().sum("n_2").first()[0] == 6000
        and job.ledger.counts["one_way_edges_dropped"] == 1500
    )


def test_the_insurance_experiment_runs_as_stratified(spark, real_data, tmp_path):
    result = analyze(
        {
            "experiment": "insurance",
            "edges": real_data / "insurance/nominations.csv",
            "units": {
                "path": real_data / "insurance/households.csv",
                "treatment": "group",
                "treated": "early_intensive",
                "control": "other",
            },
            "design": {"kind": "complete", "strata": "village"},
            "metrics": ["takeup"],
            "covariates": ["age", "rice_area"],
            "output": tmp_path,
        }
    )
    assert one(result.estimates, estimator="naive", estimand="tau")["estimate"] == pytest.approx(
        0.07485, abs=5e-6
    )
    assert one(result.estimates, estimator="naive", estimand="mu1")["units"] == 1096
    census = delta(tmp_path, "census")
    assert (len(census), census.n_2.sum() / 2, census.n_3c.sum() / 3, (census.n_2 == 0).sum()) == (
        4902,
        14801,
        8534,
        70,
    )
    assert "were imputed" in repr(result)
    # Friends share a group far more often than shuffling within villages gives, and the run must say so.
    assert one(result.verdicts, claim="about", estimator="debiased")["trust"] == "no"
    assert "925 edges join two treated units" in one(result.decisions, decision="unhealthy")["reason"]


def test_frames_must_be_frames(spark, sample, tmp_path):
    with pytest.raises(InputError, match="Spark or pandas DataFrame"):
        analyze(SPEC | {"output": tmp_path}, edges=[(1, 2)], units=sample[1])


@pytest.mark.each_engine
def test_friends_outside_and_beyond_the_sample_all_count_and_feedback_runs_on_spark(job):
    graph, random = nx.watts_strogatz_graph(3000, 8, 0.3, seed=2), np.random.default_rng(2)
    friends, enrolled = nx.to_scipy_sparse_array(graph), np.arange(3000) % 30 > 0
    z, noise = random.integers(2, size=3000) * enrolled, random.normal(0, 0.02, 3000)
    mean = friends / friends.sum(axis=1)[:, None]
    fed = z + mean @ z + noise
    for _ in range(60):
        fed = z + mean @ z + noise + 0.5 * (mean @ fed)
    units = pd.DataFrame({"id": range(3000), "z": z, "x": 0, "y": z + friends @ z / 4 + noise, "fed": fed})
    options = {"metrics": ["y", "fed"], "sampling": {"max_degree": 4, "neighbors": 3}, "partitions": 3}
    found = computed(job, pd.DataFrame(graph.edges), units[enrolled], replicates=63, **options).findings
    for estimand, counted in (("tau", np.ones(3000)), ("tau_enrolled", enrolled)):
        row = one(found.estimates, metric="y", estimator="debiased", estimand=estimand)
        assert row["estimate"] == pytest.approx(1 + (friends @ counted)[enrolled].mean() / 4, abs=0.02)
    assert job.ledger.counts["boundary_edges"] == (friends @ ~enrolled)[enrolled].sum()
    assert {row["status"] for row in found.estimates if row["estimator"] == "adjusted"} == {"sampled_friends"}
    assert "matters as much as a friend inside" in one(found.verdicts, metric="y")["reason"]
    assert not one(found.checks, check="reach", metric="fed")["passed"]
    verdict = one(found.verdicts, metric="fed", trust="care")
    assert verdict["ci_lower"] < 4 and (verdict["claim"] == "at_least" or verdict["ci_upper"] > 3.7)
