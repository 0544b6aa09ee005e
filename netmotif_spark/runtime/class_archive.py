"""Java's classes, saved ready to use (its "class data sharing"). Loading them is much of a short run.

The first small analysis saves them. Java passes over an archive that is damaged or does not fit its jars.
"""

import hashlib
import os
import re
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

from netmotif_spark.common.home import cache_home

WANTED_SETTING = "spark.netmotif.wantedClassArchive"
RECORD = "-XX:+RecordDynamicDumpInfo"
KEPT_SECONDS = 7 * 86400
MAGIC = 0xF00BABA8  # An archive's first four bytes
# Each of these puts a folder on the class path, and Java archives only jars.
CLASS_PATH_VARIABLES = (
    "SPARK_HOME",
    "SPARK_CONF_DIR",
    "SPARK_DIST_CLASSPATH",
    "HADOOP_CONF_DIR",
    "YARN_CONF_DIR",
)


def archive_settings(
    java: str, jars: list[str], heap: str, may_record: bool
) -> tuple[list[str], dict[str, str]]:
    """Java's options and Spark's settings, to use the archive or else to prepare for saving it."""
    archive = _archive_for(java, jars)
    if archive is None:
        return [], {}
    if archive.exists():
        usable = archive.stat().st_size > 0
        return [f"-XX:SharedArchiveFile={archive}", "-XX:+VerifySharedSpaces"] if usable else [], {}
    if may_record and _can_record(java, heap):
        return [RECORD], {WANTED_SETTING: str(archive)}
    return [], {}


def save_classes(spark: SparkSession) -> None:
    """Call it last, once the work is safe. A failure leaves an empty file, so that no run tries again."""
    wanted = spark.conf.get(WANTED_SETTING, None)
    if not wanted or os.path.exists(wanted):
        return
    archive = Path(wanted)
    draft = archive.with_name(f"{uuid.uuid4().hex}.jsa")
    with suppress(OSError):
        archive.parent.mkdir(parents=True, exist_ok=True)
        _remove_old(archive.parent)
        archive.touch()
        sys.stdout.flush()
        print("Saving Java's classes, so that later runs start sooner (once)...", file=sys.stderr)
        try:
            with suppress(Py4JError):
                _dump(spark, draft)
                draft.replace(archive)
        finally:
            draft.unlink(missing_ok=True)


def _archive_for(java: str, jars: list[str]) -> Path | None:
    folder = cache_home().absolute() / "classes"
    needs_quoting = re.search(r"[^\w/.@+-]", str(folder), re.ASCII)
    if needs_quoting or any(name in os.environ for name in CLASS_PATH_VARIABLES):
        return None
    try:
        parts = [os.path.realpath(java), os.path.join(_find_spark_home(), "jars"), *jars]
        versions = [(part, os.stat(part).st_mtime_ns) for part in parts]
    except OSError:
        return None
    return folder / f"{hashlib.sha256(repr(versions).encode()).hexdigest()[:32]}.jsa"


def _can_record(java: str, heap: str) -> bool:
    """A Java that cannot refuses to start at all."""
    probe = [java, f"-Xmx{heap}", "-Xshare:on", RECORD, "-version"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def _dump(spark: SparkSession, path: Path) -> None:
    """As `jcmd PID VM.cds dynamic_dump PATH` would, which a plain runtime lacks."""
    java: Any = spark._jvm
    gateway: Any = spark.sparkContext._gateway

    def array(kind: Any, *items: Any) -> Any:
        made = gateway.new_array(kind, len(items))
        for place, item in enumerate(items):
            made[place] = item
        return made

    lang, management = java.java.lang, java.javax.management
    commands = management.ObjectName("com.sun.management:type=DiagnosticCommand")
    words = array(lang.Object, array(lang.String, "dynamic_dump", str(path)))
    arguments = array(lang.Object, commands, "vmCds", words, array(lang.String, "[Ljava.lang.String;"))
    # The server's own class is hidden from Py4J, so the call goes through its interface.
    methods = lang.Class.forName("javax.management.MBeanServer").getMethods()
    invoke = next(method for method in methods if method.getName() == "invoke")
    invoke.invoke(lang.management.ManagementFactory.getPlatformMBeanServer(), arguments)


def _remove_old(folder: Path) -> None:
    """Those of earlier installs. One that is still wanted is saved again."""
    for old in folder.glob("*.jsa"):
        if re.fullmatch(r"[0-9a-f]{32}", old.stem) and old.stat().st_mtime < time.time() - KEPT_SECONDS:
            with old.open("rb") as file:
                is_ours = int.from_bytes(file.read(4), sys.byteorder) == MAGIC
            if is_ours:
                old.unlink()
