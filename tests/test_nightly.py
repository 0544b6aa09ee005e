import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import analyze
from netmotif_spark.inputs import shared_tables
from netmotif_spark.run import delivery
from tests.helpers import QUICK_METHOD, SPEC, assert_same_estimates, delta, one, run_cli, write_experiment


@pytest.mark.slow
@pytest.mark.java
def test_a_backfill_from_catalog_tables_into_a_schema_survives_a_bad_experiment(
    spark, sample, tmp_path, capsys
):
    edges, units = sample
    spark.sql("CREATE SCHEMA night")
    spark.createDataFrame(edges).write.saveAsTable("night.friends")
    for day, scale in (("2026-03-01", 1), ("2026-03-02", 2)):
        spark.createDataFrame(units.assign(ds=day, y=scale * units.y)).write.mode("append").saveAsTable(
            "night.units"
        )
    inputs = {
        "edges": {"table": "night.friends"},
        "units": {"table": "night.units", "where": "ds = '{as_of}'", "treatment": "z"},
    }
    (tmp_path / "good.yaml").write_text("experiment: good\n")
    experiments = [{"experiment": "<bad>", "metrics": ["yy"]}, "good.yaml"]
    defaults = SPEC | inputs | {"output": {"schema": "night", "files": "files"}, "tree": False}
    (tmp_path / "nightly.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))

    status, out, _ = run_cli(
        capsys, "nightly", tmp_path / "nightly.yaml", "--since", "2026-03-01", "--as-of", "2026-03-02"
    )
    summary = json.loads(out)
    assert status == 2 and [run["status"] for run in summary["runs"]] == ["failed", "ok"] * 2
    assert "no column 'yy'" in summary["runs"][0]["error"]
    (verdict,) = summary["runs"][3]["verdicts"]
    stored = spark.table("night.verdicts").where("as_of = '2026-03-02'").first().asDict()
    assert verdict["claim"] == "about" and verdict.items() <= stored.items()
    assert [row["decision"] for row in summary["runs"][3]["decisions"]] == ["ship"]
    naive = (
        spark.table("night.estimates")
        .where("estimator = 'naive' AND estimand = 'tau'")
        .orderBy("as_of")
        .collect()
    )
    assert len(naive) == 2 and abs(naive[1].estimate - 2 * naive[0].estimate) < 1e-9
    runs = spark.table("night.runs").orderBy("as_of", "status").collect()
    assert [run.status for run in runs] == ["failed", "ok"] * 2 and json.loads(runs[3].reused_stages) == [
        "motifs"
    ]
    report = Path(summary["runs"][3]["report"])
    assert 'class="nights"' in report.read_text()
    index = (report.parent / "index.html").read_text()
    assert index.index("&lt;bad&gt;") < index.index("no column &#39;yy&#39;") < index.index("no change")
    assert report.parent == tmp_path / "files/reports" and (tmp_path / "files/_netmotif/work").is_dir()
    shutil.rmtree(report.parent)
    assert run_cli(capsys, "report", "--schema", "night")[0] == 0 and report.exists()


@pytest.mark.slow
@pytest.mark.java
def test_inputs_and_output_at_a_uri_that_is_no_local_path(
    spark, sample, published, tmp_path, capsys, monkeypatch
):
    mounted, elsewhere = tmp_path / "mounted", tmp_path / "elsewhere"
    for folder in (mounted, elsewhere):
        folder.mkdir()
    monkeypatch.chdir(elsewhere)
    write_experiment(mounted, *sample)
    spark.sparkContext._jsc.hadoopConfiguration().set(
        "fs.viewfs.mounttable.lake.link./data", mounted.as_uri()
    )
    root = "viewfs://lake/data"
    spec = SPEC | {
        "edges": f"{root}/edges.csv",
        "units": {"path": f"{root}/units.csv", "treatment": "z"},
        "output": f"{root}/out",
    }
    result = analyze(spec)
    assert_same_estimates(result.estimates, published[1].estimates)
    page = mounted / result.report.removeprefix(f"{root}/")
    written = page.read_text()
    shutil.rmtree(page.parent)
    assert run_cli(capsys, "report", f"{root}/out")[0] == 0
    assert page.read_text() == written and not list(elsewhere.iterdir())


@pytest.mark.slow
@pytest.mark.each_engine
def test_the_test_for_overlaps_reads_a_cluster_experiments_own_metric(spark, tmp_path, capsys):
    """A launch that is +30% alone and -10% beside another, among columns that neither of them moves."""
    random, count = np.random.default_rng(51), 4000
    users = pd.DataFrame({"id": range(count), "town": np.arange(count) // 40})
    users["z"], users["coin"] = random.integers(2, size=100)[users.town], random.integers(2, size=count)
    users[["y", "a", "b", "before"]] = random.normal(10, 1, (count, 4))
    users["y"] += users.z * np.where(users.coin, -1, 3)
    edges = pd.DataFrame({"src": users.id, "dst": users.id.shift(fill_value=count - 1)})
    defaults = json.loads(write_experiment(tmp_path, edges, users, **QUICK_METHOD, tree=False).read_text())
    experiments = [
        {
            "experiment": "by_town",
            "design": {"kind": "cluster", "cluster": "town", "p": 0.5},
            "metrics": [{"name": "y", "pre": "before"}, "a", "b"],
        },
        {"experiment": "by_coin", "units": {"treatment": "coin"}, "metrics": ["a"]},
    ]
    (tmp_path / "nightly.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))
    assert run_cli(capsys, "nightly", tmp_path / "nightly.yaml")[0] == 0
    overlaps = delta(tmp_path / "out", "checks").query("check == 'overlap'")
    found = one(overlaps, passed=False)
    assert (found["experiment"], found["metric"], len(overlaps)) == ("by_town", "y", 4)
    means = users.groupby(["coin", "z"]).y.mean().unstack()
    lifts = [float(it) for it in re.findall(r"([-+][\d.]+)%", found["detail"])]
    assert lifts == pytest.approx(100 * (means[1] / means[0] - 1), abs=0.2)


@pytest.mark.each_engine
def test_a_night_parses_its_text_once_and_survives_a_failed_commit(
    spark, sample, published, tmp_path, capsys, monkeypatch
):
    copied, real_copy, real_publish = [], shared_tables._copied, delivery.publish

    def publish(store, drafts):
        if [draft.run.experiment for draft in drafts] != ["third"]:
            raise OSError("the disk is full")
        return real_publish(store, drafts)

    monkeypatch.setattr(
        shared_tables, "_copied", lambda *given: copied.append(real_copy(*given)) or copied[-1]
    )
    monkeypatch.setattr(delivery, "publish", publish)
    defaults = json.loads(write_experiment(tmp_path, *sample).read_text())
    experiments = [{"experiment": "first", "design": {"p": 0.5, "kind": "cluster", "cluster": "x"}}]
    experiments += [{"experiment": name} for name in ("second", "third")]
    (tmp_path / "nightly.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))
    status, out, said = run_cli(capsys, "nightly", tmp_path / "nightly.yaml")
    first, second, third = json.loads(out)["runs"]
    assert status == 1 and first["bad_input"] and "disk is full" in second["error"] and second["recorded"]
    assert third["status"] == "ok" and len(copied) == 2 and "could not share" not in said
    assert_same_estimates(delta(tmp_path / "out", "estimates"), published[1].estimates)
    assert not list((tmp_path / "out/_netmotif/work").glob("scratch/*"))
