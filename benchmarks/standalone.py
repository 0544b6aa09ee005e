"""A standalone master and single-core workers on loopback, to time the path that a cluster takes."""

import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyspark

from netmotif_spark.engine.classic.jars import ensure_jars

# Far above the defaults. Loops over rows reach these at once, and the code that plans queries seldom does.
LATE_OPTIMISING = [
    "-XX:Tier4InvocationThreshold=200000",
    "-XX:Tier4MinInvocationThreshold=30000",
    "-XX:Tier4CompileThreshold=400000",
    "-XX:Tier4BackEdgeThreshold=500000",
]
ROOT = Path(__file__).parents[1]
SPARK_HOME = Path(pyspark.__file__).parent
ENVIRONMENT = {
    "SPARK_HOME": str(SPARK_HOME),
    "SPARK_LOCAL_IP": "127.0.0.1",
    "SPARK_SCALA_VERSION": "2.13",
    "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    "PYSPARK_PYTHON": sys.executable,
}
# conf/spark-cluster.conf leaves Java's options to the cluster, and these are this one's.
JAVA_OPTIONS = " ".join(
    ["-XX:+UseParallelGC", "-XX:+UseTransparentHugePages", "-XX:MetaspaceSize=400m", *LATE_OPTIMISING]
)
# What differs from conf/spark-cluster.conf, on a machine this small
SMALL_CLUSTER = {
    "spark.driver.memory": "4g",
    "spark.driver.defaultJavaOptions": JAVA_OPTIONS,
    "spark.executor.defaultJavaOptions": JAVA_OPTIONS,
    "spark.executor.memory": "3g",
    "spark.executor.cores": "1",
    "spark.sql.shuffle.partitions": "16",
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.ui.enabled": "false",
    "spark.log.level": "ERROR",
}
START_SECONDS = 120


@dataclass(frozen=True)
class Standalone:
    url: str
    workers: list[psutil.Process]

    def submit(self, spec: Path) -> list[str]:
        """The command that analyses a spec there. It waits for every executor, as blocks go by the cores."""
        settings = SMALL_CLUSTER | {
            "spark.cores.max": str(len(self.workers)),
            "spark.scheduler.minRegisteredResourcesRatio": "1",
        }
        return [
            str(SPARK_HOME / "bin/spark-submit"),
            *("--master", self.url, "--jars", ",".join(map(str, ensure_jars()))),
            *("--properties-file", str(ROOT / "conf/spark-cluster.conf"), "--load-spark-defaults"),
            *(word for key, value in settings.items() for word in ("--conf", f"{key}={value}")),
            *(str(ROOT / "jobs/analyze.py"), str(spec)),
        ]


@contextmanager
def standalone(executors: int, pinned: bool = True) -> Iterator[Standalone]:
    """`pinned` holds each worker to its own core, or a lone executor would compile and collect on another."""
    cores = sorted(os.sched_getaffinity(0)) if pinned else [None] * executors
    if len(cores) < executors:
        raise RuntimeError(f"{executors} executors need as many cores, and this machine has {len(cores)}.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"spark://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
        log = Path(folder, "log")

        def start(role: str, *arguments: str, core: int | None = None) -> psutil.Process:
            command = [
                *(("taskset", "-c", str(core)) if core is not None else ()),
                *(str(SPARK_HOME / "bin/spark-class"), f"org.apache.spark.deploy.{role}"),
                *("--host", "127.0.0.1", "--webui-port", "0", *arguments),
            ]
            with log.open("a") as file:
                process = psutil.Popen(
                    command, env=os.environ | ENVIRONMENT, stdout=file, stderr=file, cwd=folder
                )
            running.callback(_end, process)
            return process

        start("master.Master", "--port", str(port))
        _wait_for(log, "ALIVE", 1)
        workers = [
            start("worker.Worker", "-c", "1", "-m", "4g", "-d", f"{folder}/{at}", url, core=cores[at])
            for at in range(executors)
        ]
        _wait_for(log, "Successfully registered", executors)
        yield Standalone(url, workers)


def _wait_for(log: Path, words: str, times: int) -> None:
    deadline = time.monotonic() + START_SECONDS
    while log.read_text().count(words) < times:
        if time.monotonic() > deadline:
            raise RuntimeError(f"The cluster did not start:\n{log.read_text()[-3000:]}")
        time.sleep(0.2)


def _end(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        tree = [*process.children(recursive=True), process]
        for member in tree:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        psutil.wait_procs(tree, timeout=10)
