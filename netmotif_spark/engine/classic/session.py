"""Starts an embedded Spark session, or checks and borrows the caller's."""

import os
import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from threading import Lock
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.common.home import cache_home
from netmotif_spark.engine.classic.capabilities import (
    DELTA,
    class_loader,
    has_class,
)
from netmotif_spark.engine.classic.jars import conf_folder, ensure_jars, find_java, spark_defaults
from netmotif_spark.engine.classic.java_options import (
    java_options,
    launcher_collectors,
    users_heap,
    users_options,
)
from netmotif_spark.engine.classic.java_signals import forward_signals_to_python
from netmotif_spark.engine.classic.logs import children_write_to, new_log
from netmotif_spark.engine.machine import cores_and_memory
from netmotif_spark.engine.remote import silence_failed_queries
from netmotif_spark.engine.stopping import handles, keeping_our_handler

_STARTING = Lock()
CATALOG_SETTING = "spark.sql.catalogImplementation"
HIVE_SETTINGS = "hive-site.xml"


def get_session(master: str | None = None, verbose: bool = False, small_job: bool = False) -> SparkSession:
    """The caller's session, or a new one, which lasts as long as the process."""
    with _STARTING, keeping_our_handler():  # Threads that find no session must not each start one.
        spark = SparkSession.getActiveSession() or SparkSession._instantiatedSession
        if spark is None:
            _refuse_a_local_connect_server()
        if spark is None and "PYSPARK_GATEWAY_PORT" in os.environ:
            spark = _submitted()
        elif spark is None:
            spark = _embedded(master, verbose, small_job)
    return spark


def _refuse_a_local_connect_server() -> None:
    """PySpark would start one with no Delta, which listens on every address of the machine."""
    mode = spark_defaults().get("spark.api.mode") or os.environ.get("SPARK_API_MODE", "")
    if mode.lower() == "connect" or os.environ.get("SPARK_REMOTE"):
        raise SetupError(
            "Spark is set both to start here and to connect. Give a server with --remote sc://host:port, or "
            "unset SPARK_REMOTE and `spark.api.mode`."
        )


def _submitted() -> SparkSession:
    """Under spark-submit the command line decides everything, but for Delta and the catalog."""
    SparkContext._ensure_initialized()
    if handles(signal.SIGTERM):
        forward_signals_to_python()
    conf = SparkConf()
    if has_class(DELTA["spark.sql.extensions"]):
        for key, value in DELTA.items():
            conf.setIfMissing(key, value)
    has_metastore = class_loader().getResource(HIVE_SETTINGS) is not None and has_class(
        "org.apache.spark.sql.hive.HiveSessionStateBuilder"
    )
    for key, value in _catalog(dict(conf.getAll()), has_metastore).items():
        conf.set(key, value)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _catalog(given: dict[str, str], has_metastore: bool) -> dict[str, str]:
    """The team's metastore, as Spark's own shells would use it.

    Without one, Spark makes a `spark-warehouse` wherever it is started.
    """
    if given.get(CATALOG_SETTING, "hive" if has_metastore else None) == "hive":
        return {CATALOG_SETTING: "hive"}
    if "spark.sql.warehouse.dir" in given:
        return {}
    return {"spark.sql.warehouse.dir": f"file:{cache_home().absolute()}/warehouse"}


def _finds_hive_settings() -> bool:
    """In the folders that Spark will put on its class path."""
    folders = [conf_folder(), *map(os.environ.get, ("HADOOP_CONF_DIR", "YARN_CONF_DIR"))]
    return any(Path(folder, HIVE_SETTINGS).is_file() for folder in folders if folder)


def _embedded(master: str | None, verbose: bool, small_job: bool) -> SparkSession:
    find_java()
    jars = [str(jar) for jar in ensure_jars()]
    own = spark_defaults()
    cores, memory = cores_and_memory()
    master = master or own.get("spark.master") or f"local[{cores}]"
    # The Python workers live outside the heap, and need about as much again.
    heap_mb = max(min(memory // 4, max(2 * cores, 4) << 30), 1 << 30) >> 20
    users = [*users_options(own), *launcher_collectors(conf_folder())]
    settings = DELTA | {
        "spark.app.name": "netmotif",
        "spark.driver.memory": users_heap(users) or f"{heap_mb}m",
        "spark.driver.extraJavaOptions": java_options(small_job, users),
        "spark.ui.enabled": "false",
        "spark.sql.codegen.cache.maxEntries": "1000",  # A night's experiments run the same queries.
        "spark.ui.showConsoleProgress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.session.timeZone": "UTC",
    }
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        settings["spark.sql.shuffle.partitions"] = str(8 * cores)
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
    settings |= _catalog(own, _finds_hive_settings())
    settings |= {key: value.rstrip(",;:") for key, value in shipped.items()}
    if "NETMOTIF_MEMORY" in os.environ:
        settings["spark.driver.memory"] = os.environ["NETMOTIF_MEMORY"]
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("LC_ALL", "C.UTF-8")  # Or Java cannot open a file with an accent in its name.
    silence_failed_queries()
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
