import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import javaproperties
import psutil
import pytest

from netmotif_spark import SetupError
from netmotif_spark.engine import claims
from netmotif_spark.engine.classic import jars
from netmotif_spark.engine.classic.capabilities import check_session
from netmotif_spark.engine.classic.java_options import java_options
from netmotif_spark.engine.settings import own_session
from netmotif_spark.kernels.bits import Stream, uniform
from tests.helpers import run_cli


@pytest.mark.java
def test_doctor_passes_a_working_machine(spark, capsys):
    status, out, _ = run_cli(capsys, "doctor")
    assert status == 0 and "FAILED" not in out and jars.coordinates()[0] in out


@pytest.mark.java
def test_doctor_says_how_to_mend_java_and_the_jars(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setenv("NETMOTIF_HOME", str(tmp_path))
    status, out, _ = run_cli(capsys, "doctor")
    assert status == 1 and "Install Java 17" in out and "netmotif doctor --fetch" in out
    jars.jar_folder().mkdir(parents=True)
    (jars.jar_folder() / "cut-short.jar").write_text("PK")
    assert "damaged" in run_cli(capsys, "doctor")[1]


@pytest.mark.java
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
@pytest.mark.java
def test_a_session_without_the_jars_gets_the_packages_line(tmp_path):
    code = (
        "from pyspark.sql import SparkSession; from netmotif_spark.engine.sessions import open_session;"
        "SparkSession.builder.master('local[1]').config('spark.ui.enabled', False).getOrCreate(); "
        "open_session().__enter__()"
    )
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment, cwd=tmp_path
    )
    assert f"--packages {','.join(jars.coordinates())}" in done.stderr


DRAW = "from netmotif_spark.kernels.bits import *; print(uniform([1], 0, Stream.FOLD)[0])"


def drawn(**variables):
    """What a kernel gave in a new process, and whether it came from the cache."""
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"} | {key: str(it) for key, it in variables.items()}
    printed = subprocess.check_output([sys.executable, "-c", DRAW], env=environment, text=True)
    return float(printed.splitlines()[-1]), "data loaded" in printed


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_damaged_kernels_are_compiled_and_cached_again(tmp_path, damaged):
    value, _ = drawn(NETMOTIF_HOME=tmp_path)
    files = list(tmp_path.rglob(damaged))
    for file in files:
        file.write_bytes(b"" if damaged == "*.nbi" else file.read_bytes()[:100])
    assert files and drawn(NETMOTIF_HOME=tmp_path)[0] == value
    assert drawn(NETMOTIF_HOME=tmp_path) == (value, True)


def test_kernels_are_cached_in_a_private_folder_if_home_cannot_be_written(tmp_path):
    (tmp_path / "file").write_text("")
    variables = {"NETMOTIF_HOME": tmp_path / "file", "TMPDIR": tmp_path}
    value = uniform([1], 0, Stream.FOLD)[0]
    assert (drawn(**variables), drawn(**variables)) == ((value, False), (value, True))
    (spare,) = tmp_path.glob("netmotif-spark-*")
    spare.chmod(0o777)  # Anyone could now have put code there.
    assert drawn(**variables) == (value, False)


@pytest.mark.download
@pytest.mark.java
def test_a_jar_that_was_cut_short_is_fetched_again(tmp_path, monkeypatch):
    sound = jars.ensure_jars()
    monkeypatch.setenv("NETMOTIF_HOME", str(tmp_path))
    shutil.copytree(sound[0].parent, jars.jar_folder())
    jars.cached_jars()[0].write_bytes(b"PK")
    assert jars.ensure_jars()[0].read_bytes() == sound[0].read_bytes()


@pytest.mark.parametrize("name", ["spark-cluster.conf", "spark-local.conf"])
def test_our_settings_leave_javas_options_to_the_platform(name):
    settings = javaproperties.loads((Path(__file__).parents[2] / "conf" / name).read_text())
    assert "spark.driver.memory" in settings and [key for key in settings if "JavaOptions" in key] == []


@pytest.mark.java
def test_spark_defaults_are_read_as_spark_reads_them(spark, tmp_path, monkeypatch):
    file = tmp_path / "spark-defaults.conf"
    file.write_text(
        "spark.a:1\nspark.b = 2 \n  spark.c\tC:\\\\dir é\n# spark.d 4\n! spark.e 5\nspark.f-g x\r\n"
        "spark.driver.defaultJavaOptions -Da=b \\\n    -XX:+UseG1GC\n",
        "utf-8",
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    java = spark._jvm
    expected = java.org.apache.spark.util.Utils.getPropertiesFromFile(str(file))
    assert jars.spark_defaults() == dict(java.scala.jdk.javaapi.CollectionConverters.asJava(expected))
    assert len(jars.spark_defaults()) == 5


@pytest.mark.java
@pytest.mark.parametrize("small_job", [True, False])
def test_java_starts_with_our_options_and_prints_nothing_among_the_results(small_job):
    command = ["java", *shlex.split(java_options(small_job, [])), "-version"]
    started = subprocess.run(command, capture_output=True, text=True)
    assert (started.returncode, started.stdout) == (0, ""), started.stderr


def test_the_users_java_options_win():
    ours = java_options(True, [])
    theirs = java_options(True, ["-XX:+UseG1GC", "-XX:-UseTransparentHugePages", "-XX:TieredStopAtLevel=4"])
    assert "ParallelGC" in ours and "Tiered" in ours and "Metaspace" in theirs
    assert not any(it in theirs for it in ("ParallelGC", "HugePages", "Tiered"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "files",
    [
        {},
        {"spark-defaults.conf": "spark.driver.defaultJavaOptions:-Da=b \\\n  -XX:+UseG1GC\n"},
        {"spark-env.sh": 'export SPARK_SUBMIT_OPTS="-XX:+UseG1GC"\n'},
    ],
    ids=["in the environment", "in spark-defaults.conf", "in spark-env.sh"],
)
@pytest.mark.java
def test_spark_starts_with_the_users_collector_and_heap(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    code = (
        "from netmotif_spark.engine.classic.session import get_session;"
        "print(get_session('local[1]')._jvm.java.lang.Runtime.getRuntime().maxMemory() >> 20)"
    )
    options = "-Xmx1200m" if files else "-XX:+UseG1GC -Xmx1200m"
    environment = os.environ | {"JAVA_TOOL_OPTIONS": options, "SPARK_CONF_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed == "1200\n"  # The other collectors hold a part back.


@pytest.mark.java
def test_delta_is_found_by_using_it_whatever_the_settings_are_called(spark):
    own = own_session(spark)
    own.range(1).collect()
    own.catalog.tableExists("none")  # The catalog is loaded now, so its setting no longer matters.
    own.conf.set("spark.sql.catalog.spark_catalog", "a.platforms.OwnCatalog")
    check_session(own)
    own.conf.unset("spark.sql.catalog.spark_catalog")
    with pytest.raises(SetupError, match="lacks Delta's catalog"):
        check_session(own)


@pytest.mark.java
def test_a_newer_spark_is_accepted_if_it_has_delta(spark, monkeypatch):
    monkeypatch.setattr(type(spark), "version", "4.3.0")
    own = own_session(spark)
    check_session(own)
    own.conf.unset("spark.sql.catalog.spark_catalog")
    with pytest.raises(SetupError, match="for Spark 4.3.0.*a platform that brings its own Delta"):
        check_session(own)
