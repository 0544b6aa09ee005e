"""Runs a command, and measures its time, its process tree's memory, and Spark's shuffle and spill."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil


@dataclass
class Measurement:
    seconds: float = 0.0
    peak_gb: float = 0.0
    driver_python_gb: float = 0.0
    stolen: float = 0.0  # The share of processor time that a virtual machine's host gave to others
    output: str = field(default="", repr=False)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    jobs: int = 0
    plans: int = 0  # The queries that Spark planned and ran, less those inside another
    shuffle_mb: dict[str, float] = field(default_factory=dict)
    spill_mb: dict[str, float] = field(default_factory=dict)


def measure(
    command: list[str],
    environment: dict[str, str] | None = None,
    events: bool = True,
    workers: Sequence[psutil.Process] = (),
) -> Measurement:
    """`events` has Spark log its jobs and tasks. What a cluster's `workers` start counts in the memory."""
    result = Measurement()
    os.sync()  # Or this run would pay for writing out the last one's files.
    with tempfile.TemporaryDirectory() as folder:
        logs = Path(folder, "events")
        output = Path(folder, "output")
        logs.mkdir()
        settings = {"enabled": True, "dir": logs, "compress": False, "rolling.enabled": False}
        Path(folder, "spark-defaults.conf").write_text(
            "".join(f"spark.eventLog.{k} {v}\n" for k, v in settings.items())
        )
        began = time.perf_counter()
        stolen_before = _stolen_seconds()
        with output.open("w") as log:
            variables = os.environ | ({"SPARK_CONF_DIR": folder} if events else {}) | (environment or {})
            process = psutil.Popen(command, env=variables, stdout=log, stderr=subprocess.STDOUT)
            tree = _watch(process, workers, result)
        result.seconds = round(time.perf_counter() - began, 1)
        result.stolen = round((_stolen_seconds() - stolen_before) / result.seconds / (os.cpu_count() or 1), 2)
        psutil.wait_procs(tree, timeout=30)
        result.output = output.read_text()
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{result.output[-3000:]}")
        for stage, seconds in re.findall(r"(?m)^\[.*\] (\w+) +([\d.]+) s$", result.output):
            result.stage_seconds[stage] = result.stage_seconds.get(stage, 0) + float(seconds)
        for file in logs.glob("[!.]*"):
            _add_events(file, result)
    return result


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def _watch(
    process: psutil.Popen, workers: Sequence[psutil.Process], result: Measurement
) -> list[psutil.Process]:
    """Resident sizes are summed, which counts pages that forked workers share more than once."""
    tree: list[psutil.Process] = []
    while process.poll() is None:
        with suppress(psutil.Error):
            tree = process.children(recursive=True) or tree
            executors = [child for worker in workers for child in worker.children(recursive=True)]
            # A child that the JVM has forked but not yet replaced shows the whole heap again.
            sizes = {
                child.pid: child.memory_info().rss
                for child in (*tree, *executors)
                if child.parent() in workers or child.parent().name() != "java" or "python" in child.name()
            }
            own = process.memory_info().rss
            result.driver_python_gb = max(result.driver_python_gb, round(own / 1e9, 2))
            result.peak_gb = max(result.peak_gb, round((own + sum(sizes.values())) / 1e9, 1))
        time.sleep(0.25)
    return tree


def _add_events(file: Path, result: Measurement) -> None:
    names: dict[int, str] = {}
    shuffle: Counter[str] = Counter()
    spill: Counter[str] = Counter()
    for line in file.open():
        if line.startswith('{"Event":"SparkListenerStageSubmitted"'):
            event = json.loads(line)
            found = re.search(r"netmotif (\w+)", event["Properties"].get("spark.job.description", ""))
            names[event["Stage Info"]["Stage ID"]] = found[1] if found else "other"
        elif line.startswith('{"Event":"SparkListenerJobStart"'):
            result.jobs += 1
        elif "SparkListenerSQLExecutionStart" in line[:100]:
            event = json.loads(line)
            result.plans += event["executionId"] == event["rootExecutionId"]
        elif line.startswith('{"Event":"SparkListenerTaskEnd"'):
            event = json.loads(line)
            metrics = event["Task Metrics"]
            name = names[event["Stage ID"]]
            shuffle[name] += metrics["Shuffle Write Metrics"]["Shuffle Bytes Written"]
            spill[name] += metrics["Disk Bytes Spilled"]
    result.shuffle_mb = {name: round(size / 1e6) for name, size in shuffle.items()}
    result.spill_mb = {name: round(size / 1e6) for name, size in spill.items()}
