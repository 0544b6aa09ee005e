"""Starts an embedded Spark session, or checks and borrows the caller's."""

import logging
import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import psutil
from py4j.protocol import Py4JJavaError
from pyspark import SparkConf, SparkContext
from pyspark.logger import PySparkLogger
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.common.home import cache_home
from netmotif_spark.runtime.class_archive import archive_settings
from netmotif_spark.runtime.jars import coordinates, ensure_jars, find_java, spark_defaults, spark_line
from netmotif_spark.runtime.logs import children_write_to, new_log
from netmotif_spark.runtime.settings import BUCKET_SETTING
from netmotif_spark.runtime.stopping import keeping_our_handler

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_STARTING = Lock()
# Without this, a collection that we ask for leaves the heap at its size.
RESIZE_ON_REQUEST = "-XX:+UseAdaptiveSizePolicyWithSystemGC"
LARGE_HEAP_BYTES = 2 << 30


def get_session(
    master: str | None = None, verbose: bool = False, small_job: bool = False, record_classes: bool = False
) -> SparkSession:
    """The caller's session, or a new one. Work in an `own_session` of it.

    `record_classes` is for a command that ends with `save_classes`.
    """
    with _STARTING, keeping_our_handler():  # Threads that find no session must not each start one.
        spark = SparkSession.getActiveSession() or SparkSession._instantiatedSession
        if spark is None and "PYSPARK_GATEWAY_PORT" in os.environ:
            spark = _submitted()
        elif spark is None:
            spark = _embedded(master, verbose, small_job, record_classes)
    check_session(spark)
    return spark


def give_back_heap(spark: SparkSession) -> None:
    """Embedded Java keeps all the memory that its queries once took, and the Python workers need it next."""
    java: Any = spark._jvm
    is_ours = RESIZE_ON_REQUEST in (spark.conf.get("spark.driver.extraJavaOptions", None) or "")
    if not is_ours or java.Runtime.getRuntime().totalMemory() <= LARGE_HEAP_BYTES:
        return
    with suppress(Py4JJavaError):  # Only HotSpot has these options.
        kind = java.Class.forName("com.sun.management.HotSpotDiagnosticMXBean")
        options = java.java.lang.management.ManagementFactory.getPlatformMXBean(kind)
        options.setVMOption("MaxHeapFreeRatio", "30")
        java.System.gc()
        options.setVMOption("MaxHeapFreeRatio", "100")  # A tight heap would slow the next queries.


def check_session(spark: SparkSession) -> None:
    if not hasattr(spark, "_jsparkSession"):
        raise SetupError("Spark Connect sessions are not supported. Use a classic session or spark-submit.")
    spark_line(spark.version)
    missing = [
        name for name in ("io.delta.tables.DeltaTable", "org.graphframes.GraphFrame") if not _has(name)
    ]
    missing += [key for key in DELTA if "delta" not in (spark.conf.get(key, None) or "").lower()]
    if missing:
        settings = " ".join(f"--conf {key}={value}" for key, value in DELTA.items())
        raise SetupError(
            f"This Spark session lacks {', '.join(missing)}. Start it with:\n"
            f"  --packages {','.join(coordinates(spark.version))} {settings}"
        )


def _has(name: str) -> bool:
    jvm: Any = SparkContext._jvm
    try:
        jvm.java.lang.Thread.currentThread().getContextClassLoader().loadClass(name)
    except Py4JJavaError:
        return False
    return True


def _submitted() -> SparkSession:
    """Under spark-submit the command line decides everything, but for Delta's two settings."""
    SparkContext._ensure_initialized()
    conf = SparkConf()
    if _has(DELTA["spark.sql.extensions"]):
        for key, value in DELTA.items():
            conf.setIfMissing(key, value)
    for key, value in _warehouse(dict(conf.getAll())).items():
        conf.set(key, value)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _warehouse(given: dict[str, str]) -> dict[str, str]:
    """Without a metastore, Spark makes a `spark-warehouse` wherever it is started."""
    if "spark.sql.warehouse.dir" in given or given.get("spark.sql.catalogImplementation") == "hive":
        return {}
    return {"spark.sql.warehouse.dir": f"file:{cache_home().absolute()}/warehouse"}


def _machine() -> tuple[int, int]:
    """Cores and bytes of memory, within a container's limits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory = psutil.virtual_memory().total
    try:
        limit, (quota, period) = (
            Path("/sys/fs/cgroup", name).read_text().split() for name in ("memory.max", "cpu.max")
        )
    except (OSError, ValueError):
        return cores, memory
    return (
        min(cores, max(int(quota) // int(period), 1)) if quota.isdigit() else cores,
        min(memory, int(limit[0])) if limit[0].isdigit() else memory,
    )


def _embedded(master: str | None, verbose: bool, small_job: bool, record_classes: bool) -> SparkSession:
    java, _ = find_java()
    jars, own = [str(jar) for jar in ensure_jars()], spark_defaults()
    cores, memory = _machine()
    master = master or own.get("spark.master") or f"local[{cores}]"
    # The Python workers live outside the heap, and need about as much again.
    heap_mb = max(min(memory // 4, max(2 * cores, 4) << 30), 1 << 30) >> 20
    heap = os.environ.get("NETMOTIF_MEMORY", f"{heap_mb}m")
    settings = DELTA | {
        "spark.app.name": "netmotif",
        "spark.driver.memory": heap,
        "spark.driver.extraJavaOptions": _java_options(small_job),
        "spark.ui.enabled": "false",
        "spark.sql.ui.explainMode": "simple",  # Plans are rendered for the UI even when it is off.
        "spark.sql.maxPlanStringLength": "1000",
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.ui.showConsoleProgress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.session.timeZone": "UTC",
    }
    if master.startswith("local"):
        sharing, wanted = archive_settings(java, jars, heap, record_classes)
        settings["spark.driver.extraJavaOptions"] += "".join(f" {option}" for option in sharing)
        settings |= wanted
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        settings["spark.sql.shuffle.partitions"] = str(8 * cores)
        settings[BUCKET_SETTING] = str(min(memory // (8 * cores), 1_500_000_000))
        settings["spark.python.daemon.module"] = "netmotif_spark.run.daemon"
        settings["spark.shuffle.compress"] = "false"  # Hashed keys and random bits do not compress.
        shipped = {
            "spark.driver.extraClassPath": os.pathsep.join(
                [*jars, own.get("spark.driver.extraClassPath", "")]
            )
        }
    else:
        shipped = {"spark.jars": ",".join([*jars, own.get("spark.jars", "")])}
    settings = {key: value for key, value in settings.items() if key not in own}
    settings |= _warehouse(own)
    settings |= {key: value.rstrip(",;:") for key, value in shipped.items()}
    if "NETMOTIF_MEMORY" in os.environ:
        settings["spark.driver.memory"] = os.environ["NETMOTIF_MEMORY"]
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("LC_ALL", "C.UTF-8")  # Or Java cannot open a file with an accent in its name.
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        PySparkLogger.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with nullcontext() if verbose else children_write_to(new_log()):
            spark = SparkSession.builder.master(master).config(map=dict(settings)).getOrCreate()
    except Exception as error:
        raise SetupError(
            f"Spark did not start on {master} ({describe(error)}). Rerun with --verbose."
        ) from None
    # This server prints a trace if Java ends first, as when a signal goes to the whole process group.
    accumulators: Any = spark.sparkContext._accumulatorServer
    accumulators.handle_error = lambda request, address: None
    return spark


def _java_options(small_job: bool) -> str:
    options = [
        "-XX:+UseParallelGC",
        RESIZE_ON_REQUEST,
        "-XX:MetaspaceSize=400m",  # Or Java stops for a full collection whenever its classes outgrow it.
        "-XX:-DontCompileHugeMethods",  # Spark's code for parsing a text file can be one.
    ]
    if sys.platform == "linux":
        # Hadoop starts a chmod for every local file and folder that it makes.
        options += ["-XX:+UseTransparentHugePages", "-Djdk.lang.Process.launchMechanism=VFORK"]
    if small_job:  # The optimising compiler would cost more processor time than it saves.
        options += ["-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=256m"]
    return " ".join(options)
