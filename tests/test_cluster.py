"""A standalone master and two workers on loopback, running `jobs/` from a zip of the package."""

import json
import os
import shutil
import time
from pathlib import Path

import psutil
import pytest

import netmotif_spark
from benchmarks.standalone import ENVIRONMENT, SPARK_HOME, standalone
from netmotif_spark.engine.classic.jars import ensure_jars
from tests.helpers import assert_same_estimates, delta, stop, wait_for, write_experiment

pytestmark = [pytest.mark.slow, pytest.mark.java]
JOBS = Path(__file__).parents[1] / "jobs"
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", QUICK_JAVA)
        with standalone(2, pinned=False) as running:
            yield running


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    source = Path(netmotif_spark.__file__).parent
    return shutil.make_archive(
        str(tmp_path_factory.mktemp("zip") / "package"), "zip", source.parent, source.name
    )


@pytest.fixture
def submit(cluster, package, tmp_path):
    (tmp_path / "events").mkdir()
    settings = {
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.sql.ui.explainMode": "simple",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": tmp_path / "events",
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    options = ["--master", cluster.url, "--jars", ",".join(map(str, ensure_jars())), "--py-files", package]
    # As docs/how-to/spark-submit.md has it. The event log is set in the cluster's own defaults, which must be
    # read too.
    (tmp_path / "spark-defaults.conf").write_text(
        "".join(f"{key} {value}\n" for key, value in settings.items())
    )
    (tmp_path / "job.conf").write_text("spark.netmotif.bucketBytes 600m\n")
    options += ["--properties-file", tmp_path / "job.conf", "--load-spark-defaults"]
    environment = os.environ | ENVIRONMENT | {"SPARK_CONF_DIR": str(tmp_path), "TZ": "America/Los_Angeles"}
    started = []

    def run(job, file):
        with (tmp_path / "log").open("w") as log:
            command = [SPARK_HOME / "bin/spark-submit", *options, JOBS / job, file, "--as-of", "2026-03-01"]
            started.append(psutil.Popen(command, env=environment, stdout=log, stderr=log, cwd=tmp_path))
        return started[-1]

    yield run
    for process in started:
        stop(process)


def events(folder, kind):
    lines = [line for file in (folder / "events").glob("[!.]*") for line in file.open()]
    return [json.loads(line) for line in lines if line.startswith(f'{{"Event":"SparkListener{kind}"')]


def test_a_cluster_gives_the_estimates_of_local_mode(submit, sample, published, tmp_path):
    units = sample[1].assign(ts=[f"2026-03-01T{n % 24:02}:00:00Z" for n in range(1500)])
    dated = {"path": "units.csv", "treatment": "z", "where": "to_date(timestamp(ts)) = '{as_of}'"}
    spec = json.loads(write_experiment(tmp_path, sample[0], units, partitions=3).read_text()) | {
        "units": dated
    }
    # Each process has its own working folder, so the executors do not see what the driver has there.
    private = [
        {"experiment": "a", "output": "/proc/self/cwd/mine"},
        {"experiment": "b", "edges": "/proc/self/cwd/edges.csv"},
    ]
    nightly = {"defaults": spec, "experiments": [{}, private[0], private[1] | {"output": "other"}]}
    (tmp_path / "nightly.yaml").write_text(json.dumps(nightly))
    assert submit("nightly.py", tmp_path / "nightly.yaml").wait(480) == 2, (tmp_path / "log").read_text()[
        -3000:
    ]
    for role in ("The output /proc/self/cwd/mine", "The input /proc/self/cwd/edges.csv"):
        assert f"{role} is on the driver's own disk" in (tmp_path / "log").read_text()
    assert_same_estimates(delta(tmp_path / "out", "estimates"), published[1].estimates)
    assert len({event["Task Info"]["Executor ID"] for event in events(tmp_path, "TaskEnd")}) == 2


def test_losing_an_executor_mid_job_changes_nothing(cluster, submit, sample, published, tmp_path):
    job = submit("analyze.py", write_experiment(tmp_path, *sample, partitions=4))
    wait_for(lambda: "[sample] motifs" in (tmp_path / "log").read_text() or job.poll() is not None)
    time.sleep(1)
    (executor,) = [child for child in cluster.workers[0].children() if child.name() == "java"]
    stop(executor)
    assert job.wait(480) == 0, (tmp_path / "log").read_text()[-3000:]
    assert len(events(tmp_path, "ExecutorAdded")) == 3
    assert_same_estimates(delta(tmp_path / "out", "estimates"), published[1].estimates)
