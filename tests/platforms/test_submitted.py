"""The jobs under spark-submit on this machine, with a team's metastore and a supervisor's signal."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pyspark
import pytest

from netmotif_spark.engine.classic.jars import ensure_jars
from tests.helpers import SPEC, has_a_traceback, stop, wait_for, write_experiment

pytestmark = [pytest.mark.slow, pytest.mark.java]
ROOT = Path(__file__).parents[2]
FILL = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.enableHiveSupport().getOrCreate()
spark.sql("CREATE SCHEMA team")
spark.sql("CREATE SCHEMA results")
for name in ("edges", "units"):
    spark.read.csv(f"{name}.csv", header=True, inferSchema=True).write.saveAsTable(f"team.{name}")
"""
READ = """
from netmotif_spark.engine.classic.session import get_session
print(get_session("local[1]", small_job=True).table("results.verdicts").first().estimate)
"""


def environment(folder):
    quick_start = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
    return os.environ | {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_CONF_DIR": str(folder),
        "PYSPARK_PYTHON": sys.executable,
        "JAVA_TOOL_OPTIONS": quick_start,
    }


def submit(folder, *arguments):
    """As the first line of conf/spark-local.conf has it."""
    options = [
        "--properties-file",
        ROOT / "conf/spark-local.conf",
        "--jars",
        ",".join(map(str, ensure_jars())),
    ]
    command = [Path(pyspark.__file__).parent / "bin/spark-submit", *options, *arguments]
    with (folder / "log").open("w") as log:
        return psutil.Popen(command, env=environment(folder), cwd=folder, stdout=log, stderr=log)


def ended(process, folder):
    try:
        return process.wait(480), (folder / "log").read_text()
    finally:
        stop(process)


def test_a_hive_site_file_is_enough_to_read_and_write_the_teams_tables(sample, published, tmp_path):
    write_experiment(tmp_path, *sample)
    settings = {
        "javax.jdo.option.ConnectionURL": f"jdbc:derby:;databaseName={tmp_path}/metastore;create=true",
        "hive.metastore.warehouse.dir": tmp_path / "warehouse",
    }
    listed = "".join(
        f"<property><name>{key}</name><value>{it}</value></property>" for key, it in settings.items()
    )
    (tmp_path / "hive-site.xml").write_text(f"<configuration>{listed}</configuration>")
    (tmp_path / "fill.py").write_text(FILL)
    status, log = ended(submit(tmp_path, "fill.py"), tmp_path)
    assert status == 0, log[-3000:]

    tables = {"edges": {"table": "team.edges"}, "units": {"table": "team.units", "treatment": "z"}}
    output = {"output": {"schema": "results", "files": "files"}}
    (tmp_path / "spec.yaml").write_text(json.dumps(SPEC | tables | output))
    status, log = ended(submit(tmp_path, ROOT / "jobs/analyze.py", "spec.yaml"), tmp_path)
    assert status == 0 and "no lasting metastore" not in log, log[-3000:]
    assert (tmp_path / "files/reports/index.html").exists() and (
        tmp_path / "warehouse/results.db/runs"
    ).exists()
    printed = subprocess.check_output([sys.executable, "-c", READ], env=environment(tmp_path), cwd=tmp_path)
    assert float(printed) == pytest.approx(published[1].verdicts.estimate.item())


def test_sigterm_to_spark_submit_stops_a_night_as_it_does_the_command(sample, tmp_path):
    defaults = json.loads(write_experiment(tmp_path, *sample, tree=False).read_text())
    # Another output makes another group.
    experiments = [
        {"experiment": "first"},
        *({"experiment": it, "output": "more"} for it in ("second", "third")),
    ]
    (tmp_path / "nightly.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))
    process = submit(tmp_path, ROOT / "jobs/nightly.py", "nightly.yaml")
    try:
        wait_for(lambda: "[second] inputs" in (tmp_path / "log").read_text() or process.poll() is not None)
        process.send_signal(signal.SIGTERM)
    finally:
        status, log = ended(process, tmp_path)
    summary, _ = json.JSONDecoder().raw_decode(log[log.rindex("\n{\n") + 1 :])
    assert status == 143 and "Stopped by SIGTERM." in log and not has_a_traceback(log)
    assert [(run["experiment"], run["status"]) for run in summary["runs"]] == [("first", "ok")]
    assert summary["not_run"][-1]["experiment"] == "third"
    assert not list(tmp_path.glob("out/_netmotif/work/scratch/*"))
