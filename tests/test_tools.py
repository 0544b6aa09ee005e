import json

import numpy as np
import pandas as pd
import pytest

from netmotif_spark.inputs.files import opening
from netmotif_spark.inputs.preflight import load_spec
from tests.helpers import DAY, one, run_cli, write_experiment


@pytest.fixture
def files(spark, sample, tmp_path):
    write_experiment(tmp_path, *sample)
    return tmp_path


@pytest.mark.parametrize(
    "design", ["bernoulli", "unequal", "cluster", "complete", "stratified", "complete-cluster", "replicates"]
)
def test_simulate_writes_a_ready_spec_for_every_design(design, tmp_path, capsys):
    status, out, _ = run_cli(
        capsys, "simulate", "--out", tmp_path, "--units", 600, "--design", design, "--clusters", 20
    )
    units = pd.read_parquet(load_spec(tmp_path / "spec.yaml", DAY).units.path)
    assert status == 0 and json.loads(out)["tau"] == pytest.approx(
        (units.y_if_all_1 - units.y_if_all_0).mean()
    )
    assert (
        "complete" not in design
        or units.drop_duplicates("cluster" if "cluster" in design else "id").z.mean() == 0.5
    )


def test_simulate_writes_the_enrolled_units_and_both_effects(tmp_path, capsys):
    status, out, _ = run_cli(
        capsys, "simulate", "--out", tmp_path, "--units", 5000, "--model", "per-friend", "--enrolled", 0.2
    )
    assert status == 0 and len(pd.read_parquet(tmp_path / "units.parquet")) == pytest.approx(1000, rel=0.1)
    assert [json.loads(out)[name] for name in ("tau", "tau_enrolled")] == pytest.approx([2, 1.2], abs=0.03)
    assert len(pd.read_parquet(tmp_path / "edges.parquet")) == 25_000


@pytest.mark.each_engine
def test_simulate_on_an_edge_list_keeps_its_ids_and_overwrites_no_ones_files(files, sample, capsys):
    ("u" + sample[0].astype(str)).to_csv(files / "named.csv", index=False)
    status, out, _ = run_cli(
        capsys, "simulate", "--edges", files / "named.csv", "--out", files / "sim", "--model", "none"
    )
    units = pd.read_parquet(files / "sim/units.parquet")
    assert (
        status == 0
        and set(units.id) == {f"u{n}" for n in range(1500)}
        and json.loads(out)["tau"] == pytest.approx(1 + units.x.mean())
    )
    assert len(pd.read_parquet(files / "sim/edges.parquet")) == 4500
    status, _, err = run_cli(capsys, "simulate", "--out", files, "--units", 600)
    assert status == 2 and "is not from a simulation" in err


@pytest.mark.parametrize(("method", "most_cut"), [("metis", 0.35), ("propagation", 0.5)])
@pytest.mark.each_engine
def test_clusters_are_balanced_and_cut_few_edges(files, sample, method, most_cut, capsys):
    command = [
        "cluster",
        "--edges",
        files / "edges.csv",
        "--clusters",
        30,
        "--method",
        method,
        "--out",
        files / "clusters",
    ]
    status, out, _ = run_cli(capsys, *command)
    rows = pd.read_parquet(files / "clusters")
    cluster = rows.set_index(rows.id.astype(int)).cluster
    cut = (cluster[sample[0].src].to_numpy() != cluster[sample[0].dst].to_numpy()).mean()
    assert status == 0 and json.loads(out)["edges_cut"] == pytest.approx(cut) and cut < most_cut
    assert (
        cluster.value_counts().between(47, 53).all()
        and rows.groupby("cluster").z.nunique().max() == 1 < rows.z.nunique()
    )
    assert run_cli(capsys, *command)[0] == 2


@pytest.mark.slow
def test_plan_reads_the_edges_once_and_recommends_a_design(files, sample, capsys, monkeypatch):
    random, opened, real = np.random.default_rng(0), [], opening._open
    before = random.normal(size=1500)
    sample[1].assign(before=before, y=before + random.normal(0, 0.5, 1500)).to_csv(
        files / "units.csv", index=False
    )

    def counted(spark, source, *rest, **options):
        opened.append(source)
        return real(spark, source, *rest, **options)

    monkeypatch.setattr(opening, "_open", counted)
    inputs = [
        "--edges",
        files / "edges.csv",
        "--units",
        files / "units.csv",
        "--metric",
        "y",
        "--covariate",
        "before",
    ]
    designs = ["--p", 0.5, "--clusters", 150, "--enrolled", 1, "--enrolled", 0.6, "--ramp", "0.01,0.1,0.5"]
    status, out, err = run_cli(capsys, "plan", *inputs, *designs, "--format", "json")
    assert status == 0, err
    bernoulli, fewer, clustered, _, short, held_back = json.loads(out)
    assert (
        short["unseen"] == pytest.approx(0.51) and held_back["recommended"] and "take 0.01,0.1,0.5,0.9" in err
    )
    assert clustered["exposure_treated"] > bernoulli["exposure_treated"] > 0.6
    naive = 2.8 * 2 * 1.25**0.5 / 1500**0.5
    assert bernoulli["detectable_naive"] == pytest.approx(naive, rel=0.05)
    # With 6 friends the error is sqrt(7) times the naive one, on what the covariate leaves.
    assert bernoulli["detectable_verdict"] == pytest.approx(naive * 0.5 / 1.25**0.5 * 7**0.5, rel=0.2)
    assert clustered["detectable_verdict"] < bernoulli["detectable_verdict"] < fewer["detectable_verdict"]
    assert clustered["recommended"] and "Randomize 150 clusters, enrol all of them and treat 50%" in err
    assert sum(source.label.endswith("edges.csv") for source in opened) == 1


@pytest.mark.each_engine
def test_a_study_scores_decisions_under_each_statement(spark, tmp_path, capsys):
    models = {"winner": {"model": "sized", "errors": 4.5}, "useless": {"model": "taking", "errors": 40}}
    alone = {name: name for name in models}
    scenario = {"models": models, "experiments": alone, "statements": ["none"], "history": 10}
    study = {"units": 1000, "runs": 10, "scenarios": {"sized": scenario}, "defaults": {"replicates": 15}}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    rows = json.loads(run_cli(capsys, "study", tmp_path / "study.yaml", "--format", "json")[1])

    def rate(rule, outcome):
        return one(rows, estimator=rule, estimand=outcome)["flagged"]

    assert rate("stated decision", "ships a winner") < 0.7 < rate("none decision", "ships a winner")
    assert (
        rate("naive decision", "ships a useless launch") == rate("none statement", "dropped in useless") == 1
    )
    assert (
        rate("none decision", "ships a useless launch") < 0.2 and one(rows, estimator="history")["runs"] == 2
    )


@pytest.mark.slow
def test_plan_takes_a_statement(files, capsys):
    inputs = ["--edges", files / "edges.csv", "--units", files / "units.csv", "--metric", "y", "--p", 0.5]
    _, out, err = run_cli(capsys, "plan", *inputs, "--spillover", "not_harmful", "--format", "json")
    (design,) = json.loads(out)
    assert 1 < design["detectable_verdict"] / design["detectable_naive"] < 1.02 and "not_harmful" in err


def test_a_study_that_could_not_be_saved_does_not_start(tmp_path, capsys):
    status, _, err = run_cli(capsys, "study", "--out", tmp_path)
    assert status == 2 and err.startswith(f"error: Cannot write to {tmp_path}")


def test_a_study_measures_bias_and_false_alarms(spark, tmp_path, capsys):
    scenarios = {"base": {}, "null": {"model": "none", "design": "stratified", "enrolled": 0.8}}
    (tmp_path / "study.yaml").write_text(
        json.dumps({"units": 2000, "runs": 30, "scenarios": scenarios, "defaults": {"replicates": 127}})
    )
    status, out, _ = run_cli(
        capsys, "study", tmp_path / "study.yaml", "--format", "json", "--out", tmp_path / "new/study.csv"
    )
    assert len(pd.read_csv(tmp_path / "new/study.csv")) == len(json.loads(out))
    rows = [row for row in json.loads(out) if row["k"] == "chosen"]
    bias = {
        name: one(rows, scenario="base", estimator=name, estimand="tau")["bias"]
        for name in ("naive", "hajek", "adjusted", "debiased")
    }
    assert abs(bias["debiased"]) < 0.05
    assert status == 0 and bias["naive"] < bias["hajek"] < -0.5 and abs(bias["adjusted"]) < 0.15
    verdict = one(rows, scenario="base", estimator="verdict")
    assert verdict["about"] > 0.8 and verdict["false"] < 0.2
    assert one(rows, scenario="base", estimand="control")["flagged"] == 1
    assert one(rows, scenario="null", estimand="control")["flagged"] < 0.2
    assert one(rows, scenario="null", estimator="hajek", estimand="tau")["cover_95"] > 0.8
