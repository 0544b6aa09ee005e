import os
import subprocess
import sys
import time

import psutil
import pytest

from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.runtime import claims, jars
from tests.helpers import run_cli


def test_doctor_passes_a_working_machine(spark, capsys):
    status, out, _ = run_cli(capsys, "doctor")
    assert status == 0 and "FAILED" not in out and jars.coordinates()[0] in out


def test_doctor_says_how_to_mend_java_and_the_jars(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setenv("NETMOTIF_HOME", str(tmp_path))
    status, out, _ = run_cli(capsys, "doctor")
    assert status == 1 and "Install Java 17" in out and "netmotif doctor --fetch" in out
    jars.jar_folder().mkdir(parents=True)
    (jars.jar_folder() / "cut-short.jar").write_text("PK")
    assert "damaged" in run_cli(capsys, "doctor")[1]


def test_embedded_spark_listens_on_loopback_only(spark):
    children = psutil.Process().children(recursive=True)
    addresses = {c.laddr.ip for child in children for c in child.net_connections() if c.status == "LISTEN"}
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_only_long_unused_intermediate_data_is_swept(job, tmp_path):
    for key, days in (("stale", 8), ("recent", 6)):
        job.root.claim("graphs", key)
        os.utime(tmp_path / "work/graphs" / key / "used", (time.time() - days * 86400,) * 2)
    claims.sweep(job.root.files, job.root.folder, keep_days=7)
    assert [path.name for path in (tmp_path / "work/graphs").iterdir()] == ["recent"]


@pytest.mark.slow
def test_a_session_without_the_jars_gets_the_packages_line(tmp_path):
    code = (
        "from pyspark.sql import SparkSession; from netmotif_spark.runtime.session import get_session;"
        "SparkSession.builder.master('local[1]').config('spark.ui.enabled', False).getOrCreate(); "
        "get_session()"
    )
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment, cwd=tmp_path
    )
    assert f"--packages {','.join(jars.coordinates())}" in done.stderr


def test_kernels_run_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").write_text("")
    code = "from netmotif_spark.kernels.bits import *; print(uniform([1], 0, Stream.FOLD)[0])"
    environment = os.environ | {"NETMOTIF_HOME": str(tmp_path / "file")}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert float(printed) == uniform([1], 0, Stream.FOLD)[0]
