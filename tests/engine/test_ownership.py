"""Only what the product wrote is ever deleted or overwritten."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from netmotif_spark import InputError, analyze
from netmotif_spark.engine import claims
from netmotif_spark.engine.classic import logs
from netmotif_spark.engine.files import Files
from netmotif_spark.engine.job import job_in
from netmotif_spark.run import delivery, pipeline
from tests.helpers import SPEC, delta, run_cli, write_experiment
from tests.tables.test_publish import store_at

KEY = "0123456789abcdef" * 2
OURS = claims.MARK.decode()


def plant(path, content="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content)
    os.utime(path, (0, 0))
    return path


@pytest.mark.slow
@pytest.mark.each_engine(on_spark=["exhaustive"])
def test_foreign_files_in_every_folder_outlast_every_command(spark, sample, tmp_path, capsys):
    spec = write_experiment(tmp_path, *sample, work_dir="work", keep_days=0, census_nights=1, tree=False)
    (tmp_path / "nightly.yaml").write_text('{"experiments": ["spec.yaml"]}')
    assert run_cli(capsys, "analyze", spec, "--as-of", "2026-03-01")[0] == 0
    folders = [it for top in ("out", "work") for it in (tmp_path / top).glob("**") if it.is_dir()]
    folders = [
        it for it in folders if not re.search("/work/.*[0-9a-f]{32}", str(it))
    ]  # Those are ours, whole.
    foreign = [plant(folder / "notes.txt") for folder in folders]
    foreign += [plant(tmp_path / name) for name in ("out/reports/index.html", "work/graphs/cars/used")]
    foreign += [plant(folder / "part-0.csv") for folder in folders if "experiment_key=" in folder.name]
    for command in (
        ("analyze", spec, "--as-of", "2026-03-01"),
        ("nightly", tmp_path / "nightly.yaml", "--as-of", "2026-03-02"),
        ("report", tmp_path / "out"),
        ("prune", spec, "--retain-hours", 0),
    ):
        status, _, said = run_cli(capsys, *command)
        assert status == 0 and "warning" not in said, said
        assert [path for path in foreign if not path.exists() or path.read_text() != "mine"] == []
        for marker in (tmp_path / "work").glob("*/*/used"):
            os.utime(marker, (0, 0))
    assert not list((tmp_path / "work").glob("**/*.parquet"))
    assert len(list((tmp_path / "out/census").glob("*/*.parquet"))) <= 2
    (report,) = (tmp_path / "out/reports").glob("sample-*.html")
    assert 'href="netmotif-index.html"' in report.read_text()
    assert report.name in report.with_name("netmotif-index.html").read_text()


def test_the_sweep_takes_our_old_folders_and_those_of_dead_runs(job, tmp_path):
    work = tmp_path / "work"
    kept = [plant(work / "graphs/cars/used", ""), plant(work / f"runs/{KEY}/used", "mileage")]
    kept += [plant(work / "graphs/notes.txt"), Path(job.scratch.holder.removeprefix("file:"))]
    unused = [plant(work / f"graphs/{KEY}/{name}", OURS) for name in ("used", f"{KEY}/_shelf/{KEY}")]
    says_who = "from netmotif_spark.engine.claims import *; print(this_process().decode())"
    dead = subprocess.run([sys.executable, "-c", says_who], capture_output=True, text=True).stdout
    killed = Path(job.root.claim("scratch", KEY).folder.removeprefix("file:"))
    (killed / f"{claims.HOLDER}{KEY}").write_text(dead)
    for name in ("_started_7", "_committed_7", "part-00000-tid-7-0b5f2c1e-1-1-c000.parquet"):  # Databricks'
        plant(killed / KEY / name)
    kept.append(plant(tmp_path / "linked/notes.txt"))
    (killed / "link").symlink_to(tmp_path / "linked")
    elsewhere = work / "scratch" / KEY[::-1]  # A run on another machine, in its third day
    kept += [plant(elsewhere / "used", OURS), plant(elsewhere / f"{claims.HOLDER}{KEY}", '["far", 1, 0]')]
    for path in kept[-2:]:
        os.utime(path, (time.time() - 2 * 86400,) * 2)
    claims.sweep(job.root.files, job.root.folder, keep_days=7)
    assert all(path.exists() for path in kept) and not any(it.exists() for it in (*unused, killed))


def test_the_next_run_finishes_a_removal_that_was_cut_short(job, monkeypatch):
    files = job.root.files
    monkeypatch.setattr(claims, "is_alive", lambda files, holder, grace: KEY not in holder.path)
    listed, delete = Files.children, Files.delete
    holders_first = lambda entry: not entry.name.startswith(claims.HOLDER)  # noqa: E731
    monkeypatch.setattr(Files, "children", lambda *asked: sorted(listed(*asked), key=holders_first))
    killed = job.root.hold("scratch", KEY)
    data = [plant(Path(killed.folder.removeprefix("file:"), name, "part.parquet")) for name in "ab"]

    def die_after_one(self, path):
        delete(self, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Files, "delete", die_after_one)
        killed.discard()
    claims.sweep(files, job.root.folder, float("inf"), ("scratch",))
    assert not any(path.exists() for path in data)


def test_twins_share_their_stages_until_the_last_has_finished(job, tmp_path):
    with job_in(job.root.spark, str(tmp_path / "work"), "twin") as twin:
        mine, theirs = job.hold_checkpoints(KEY), twin.hold_checkpoints(KEY)
        mine.checkpoint("egos", lambda _: job.root.spark.range(3))
        mine.discard_unless_shared()
        assert theirs.checkpoint("egos", lambda _: pytest.fail("it was removed")).count() == 3
        theirs.discard_unless_shared()
    assert not list((tmp_path / "work/runs").iterdir())


def test_a_failed_run_sweeps_too(spark, sample, tmp_path, monkeypatch):
    def disk_is_full(*_):
        raise OSError("No space left on device")

    old = plant(tmp_path / f"_netmotif/work/graphs/{KEY}/used", OURS)
    monkeypatch.setattr(pipeline, "_enrol", disk_is_full)
    with pytest.raises(OSError, match="No space"):
        analyze(SPEC | {"output": tmp_path}, edges=sample[0], units=sample[1])
    assert not old.parent.exists()


def test_the_work_folder_keeps_out_of_the_tables(spark, tmp_path):
    store = store_at(spark, tmp_path / "out")
    (tmp_path / "other/runs/_delta_log").mkdir(parents=True)
    assert store.work_dir(f"{tmp_path}/out/") == store.work_dir() == f"file:{tmp_path}/out/_netmotif/work"
    assert store.work_dir(f"{tmp_path}/other") == f"file:{tmp_path}/other/_netmotif/work"
    with pytest.raises(InputError, match="inside the output's 'runs'"):
        store.work_dir(f"{tmp_path}/out/runs")


def test_a_report_that_cannot_be_written_leaves_a_run_that_succeeded(
    spark, sample, tmp_path, capsys, monkeypatch
):
    def disk_is_full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(delivery, "write_report", disk_is_full)
    write_experiment(tmp_path, *sample, work_dir="out", tree=False)
    plant(tmp_path / "out/reports/index.html")
    (tmp_path / "nightly.yaml").write_text('{"experiments": ["spec.yaml"]}')
    status, out, _ = run_cli(capsys, "nightly", tmp_path / "nightly.yaml")
    (run,) = json.loads(out)["runs"]
    assert (status, run["status"], run["report"]) == (0, "ok", None)
    assert "results were published, but the report" in run["warnings"][0]
    assert list(delta(tmp_path / "out", "runs").status) == ["ok"]
    assert set(delta(tmp_path / "out", "estimates").run_id) == {run["run_id"]}
    assert (tmp_path / "out/reports/index.html").read_text() == "mine"


def test_only_our_own_old_logs_go(tmp_path, monkeypatch):
    monkeypatch.setenv("NETMOTIF_HOME", str(tmp_path))
    ours = Path(logs.new_log())
    os.utime(ours, (0, 0))
    foreign = {plant(tmp_path / "logs" / name) for name in ("spark-2025.log", "app.log", "sub/spark-1.log")}
    newest = Path(logs.new_log())
    assert set(tmp_path.glob("logs/**/*.log")) == foreign | {newest}


def test_a_simulation_replaces_only_its_own_unedited_files(tmp_path, capsys):
    def simulate(folder):
        return run_cli(capsys, "simulate", "--out", tmp_path / folder, "--units", 100)

    theirs = plant(tmp_path / "a/truth.json", '{"answer": 42}')
    assert simulate("a")[0] == 2 and theirs.read_text() == '{"answer": 42}'
    assert simulate("b")[0] == simulate("b")[0] == 0
    edited = plant(tmp_path / "b/spec.yaml")
    assert "has been edited" in simulate("b")[2] and edited.read_text() == "mine"
    assert (
        "not a study's table" in run_cli(capsys, "study", "--out", edited)[2] and edited.read_text() == "mine"
    )
