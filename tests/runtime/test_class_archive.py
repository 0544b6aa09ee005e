import os
import shutil
import subprocess
import sys

import pytest

from netmotif_spark.common.home import cache_home
from netmotif_spark.runtime import class_archive
from netmotif_spark.runtime.class_archive import archive_settings
from netmotif_spark.runtime.jars import ensure_jars, find_java

START = """
from netmotif_spark.runtime.class_archive import save_classes
from netmotif_spark.runtime.session import get_session
spark = get_session("local[1]", small_job=True, record_classes=True)
save_classes(spark)
print(spark._jvm.java.lang.Math.max(1, 2))
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    jars = ensure_jars()[0].parent
    copy = tmp_path / jars.relative_to(cache_home())
    copy.parent.mkdir(parents=True)
    copy.symlink_to(jars)
    monkeypatch.setenv("NETMOTIF_HOME", str(tmp_path))
    for name in class_archive.CLASS_PATH_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.slow
def test_classes_are_saved_once_then_used_and_a_damaged_archive_is_passed_over(home):
    def start():
        """What it said, and whether Spark's classes came from the archive."""
        logged = {"SPARK_SUBMIT_OPTS": f"-Xlog:class+load:file={home}/loaded::filecount=0"}
        done = subprocess.run(
            [sys.executable, "-c", START], capture_output=True, text=True, env=os.environ | logged
        )
        assert done.stdout == "2\n", done.stderr
        return done.stderr, "org.apache.spark.SparkContext source: shared" in (home / "loaded").read_text()

    earlier, foreign = home / "classes" / f"{'a' * 32}.jsa", home / "classes" / f"{'b' * 32}.jsa"
    earlier.parent.mkdir()
    for file, content in ((earlier, class_archive.MAGIC.to_bytes(4, sys.byteorder)), (foreign, b"mine")):
        file.write_bytes(content)
        os.utime(file, (0, 0))
    said, shared = start()
    assert "Saving" in said and not shared and foreign.exists() and not earlier.exists()
    assert start() == ("", True)
    (archive,) = set(foreign.parent.iterdir()) - {foreign}
    damaged = bytearray(archive.read_bytes())
    middle = len(damaged) // 2
    damaged[middle : middle + 2**20] = b"\xff" * 2**20
    archive.unlink()  # The last Java may still be ending, with this file mapped into its memory.
    archive.write_bytes(damaged)
    assert start() == ("", False)


def test_no_archive_is_tried_where_java_would_refuse_it(home, monkeypatch):
    java, jars = find_java()[0], [str(jar) for jar in ensure_jars()]
    assert archive_settings(java, jars, "1g", True)[0] == [class_archive.RECORD]
    assert archive_settings(java, jars, "1g", False) == ([], {})
    assert archive_settings(shutil.which("false"), jars, "1g", True) == ([], {})
    for name, value in (("HADOOP_CONF_DIR", home), ("NETMOTIF_HOME", home / "with space")):
        with monkeypatch.context() as changed:
            changed.setenv(name, str(value))
            assert archive_settings(java, jars, "1g", True) == ([], {})
