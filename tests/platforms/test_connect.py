"""Over Spark Connect, within the limits of serverless compute, from a client with no Java."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
import psutil
import pytest
from pyspark.sql.connect.session import SparkSession

from netmotif_spark import SetupError, analyze
from netmotif_spark.engine import progress
from netmotif_spark.engine.job import job_in
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.sessions import columns_for, open_session
from netmotif_spark.engine.stopping import Stopped, stoppable
from tests.engines import running_on
from tests.grid import files
from tests.grid.designs import design_of
from tests.helpers import SPEC, assert_same_estimates, assert_same_tables, delta, run_cli
from tests.platforms.serverless import connect_server, gate_before
from tests.warehouse import Warehouse

pytestmark = [pytest.mark.slow, pytest.mark.java]
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("server")) as (process, port), gate_before(port) as gated:
        yield process, *gated


@pytest.fixture
def remote(server):
    """The server's address. Afterwards, nothing may have been refused, and no Python task have had 1 GB."""
    process, gate, address = server
    yield address
    statuses = (Path(f"/proc/{it.pid}/status") for it in process.children(recursive=True))
    peaks = [
        int(kb) for it in statuses if it.exists() for kb in re.findall(r"VmHWM:\s*(\d+)", it.read_text())
    ]
    assert gate.refused == [] and max(peaks) < 1e6


def test_the_callers_session_reads_and_writes_its_catalog_and_is_left_as_it_was(
    remote, server, sample, published, tmp_path
):
    edges, units = sample
    spark = SparkSession.builder.remote(remote).create()
    try:
        with pytest.raises(Exception, match="CONFIG_NOT_AVAILABLE"):
            spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
        server[1].refused.clear()
        spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
        spark.sql("CREATE SCHEMA team")
        spark.createDataFrame(edges).write.saveAsTable("team.friends")
        # In Tokyo this is before midnight in UTC, so the frame must keep its own zone.
        stamped = spark.createDataFrame(units).selectExpr("*", "to_timestamp('2026-03-01 08:00') AS ts")
        keys = {
            "edges": {"table": "team.friends"},
            "units": {"treatment": "z", "where": "to_date(ts) = '2026-02-28'"},
            "output": {"schema": "team", "files": str(tmp_path)},
        }
        before = spark.conf.getAll | dict(os.environ)
        result = analyze(SPEC | keys, units=stamped, as_of="2026-03-01")
        changed = (spark.conf.getAll | dict(os.environ)).items() ^ before.items()
        assert {key for key, _ in changed} == {
            "spark.databricks.delta.lastCommitVersionInSession"
        }  # By Delta
        assert not spark.getTags()
        assert_same_estimates(spark.table("team.estimates").toPandas(), published[1].estimates)
        assert spark.table("team.census").count() == len(units) and Path(result.report).is_file()
    finally:
        spark.stop()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Runs a command in a Python that has only `pyspark-client`: no Java, no Py4J and no GraphFrames."""
    folder, uv = tmp_path_factory.mktemp("client"), [sys.executable, "-m", "uv"]
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    needed = [it for it in needed if not it.startswith(("pyspark", "delta-spark", "graphframes"))]
    install = [*uv, "pip", "install", "--quiet", "--python", folder / "bin/python"]
    subprocess.run([*uv, "venv", "--quiet", "--python", sys.executable, folder], check=True)
    subprocess.run([*install, "pyspark-client==4.2.0", *needed], check=True)
    subprocess.run([*install, "--no-deps", ROOT], check=True)

    def run(*arguments, **variables):
        kept = {name: os.environ[name] for name in ("HOME", "NETMOTIF_HOME") if name in os.environ}
        command = [folder / "bin/netmotif", *map(str, arguments)]
        done = subprocess.run(command, env=kept | variables | {"PATH": ""}, capture_output=True, text=True)
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.download
def test_a_night_and_its_report_from_paths(remote, client, tmp_path, capsys):
    """The events are as pandas saves them, in nanoseconds, which Spark reads only under a setting."""
    folder = tmp_path / "é shop"
    folder.mkdir()
    shop = Warehouse(folder)
    shop.tables["orders"]["ts"] = shop.tables["orders"].ts.dt.as_unit("ns")
    spec = shop.raw_spec(time_zone="America/New_York")
    for name in ("served", "local"):
        listed = {"defaults": spec | {"output": str(folder / name)}, "experiments": [{}]}
        (folder / f"{name}.yaml").write_text(json.dumps(listed))
    client("nightly", folder / "served.yaml", "--as-of", "2026-03-07", SPARK_REMOTE=remote)
    with running_on("sail"):
        assert run_cli(capsys, "nightly", folder / "local.yaml", "--as-of", "2026-03-07")[0] == 0
    assert json.loads(delta(folder / "served", "runs").versions[0])["engine"] == "connect"
    assert assert_same_tables(folder / "served", folder / "local") > 200
    (page,) = folder.glob("served/reports/shop-*.html")
    page.unlink()
    assert str(page) in client("report", folder / "served", "--remote", remote) and page.exists()


@pytest.mark.download
@pytest.mark.exhaustive
@pytest.mark.parametrize("row", ["two stages", "holdout of clusters"])
def test_a_row_of_the_grid(remote, client, tmp_path, capsys, row):
    files.write(tmp_path, design_of(row))
    spec = files.spec_of(design_of(row), is_dressed=True)
    path, as_of = files.save_spec(tmp_path, spec | {"output": "served"})
    client("analyze", path, "--as-of", as_of, "--remote", remote)
    files.save_spec(tmp_path, spec | {"output": "local"})
    with running_on("sail"):
        assert run_cli(capsys, "analyze", path, "--as-of", as_of)[0] == 0
    assert assert_same_tables(tmp_path / "served", tmp_path / "local") > 5000


@pytest.mark.download
def test_a_plan_and_its_clusters(remote, client, sample, tmp_path, capsys):
    for name, rows in zip(("edges", "units"), sample, strict=True):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "spec.yaml").write_text("{edges: edges.csv, units: units.csv, metrics: [y]}")
    plan = ["plan", tmp_path / "spec.yaml", "--lift", 0.05, "--clusters", 30, "--redraws", 2]
    cluster = ["cluster", "--edges", tmp_path / "edges.csv", "--clusters", 30, "--seed", 0, "--out"]
    there = ["--remote", remote, "--work-dir", tmp_path / "work"]
    planned = client(*plan, *there)
    client(*cluster, tmp_path / "served", *there)
    with running_on("sail"):
        assert run_cli(capsys, *plan)[1] == planned and run_cli(capsys, *cluster, tmp_path / "local")[0] == 0
    served, local = (
        pd.read_parquet(tmp_path / it).sort_values("id", ignore_index=True) for it in ("served", "local")
    )
    assert served.equals(local) and served.cluster.nunique() == 30


def test_a_stage_shows_its_tasks_and_a_signal_cancels_them(remote, server, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.2)
    driver, started = os.getpid(), tmp_path / "started"

    def slow(batches):
        for batch in batches:
            if batch["id"][0].as_py() == 3:
                time.sleep(2)
                started.write_text(str(os.getpid()))
                os.kill(driver, signal.SIGINT)
                time.sleep(100)
            yield batch

    began = time.monotonic()
    with open_session(Launch(remote=remote)) as spark, job_in(spark, str(tmp_path), "test") as job:
        with pytest.raises(Stopped), stoppable(signal.SIGINT), job.progress.stage("motifs"):
            spark.range(4, numPartitions=4).mapInArrow(slow, "id long").collect()
        assert time.monotonic() - began < 40 and not psutil.pid_exists(int(started.read_text()))
    assert "with 3 of this step's 4 tasks done" in capsys.readouterr().err


def test_a_server_that_lacks_the_package_or_delta_is_told_what_to_install(tmp_path):
    (tmp_path / "netmotif_spark.py").write_text("raise ModuleNotFoundError('netmotif_spark')")
    with connect_server(tmp_path, has_delta=False, PYTHONPATH=str(tmp_path)) as (_, port):
        address = f"sc://127.0.0.1:{port}"
        with pytest.raises(SetupError, match="Install netmotif-spark==") as refused:
            open_session(Launch(remote=address)).__enter__()
        assert "\tat " not in str(refused.value) and "ModuleNotFoundError" in str(refused.value)
        spark = SparkSession(address)
        with pytest.raises(SetupError, match="lacks Delta"), columns_for(spark):
            engine_of(spark).require_delta()
        spark.stop()
