"""Runs a nightly file, and prints the seconds that each group of experiments took and the driver's memory
then.

Usage: python -m benchmarks.long_night FILE
"""

import gc
import json
import sys
import time
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import Any

import psutil
from pyspark.sql import SparkSession

from netmotif_spark.engine.lookup import is_connected
from netmotif_spark.engine.sessions import open_session
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.run.batch import LEAST_METRICS, METRICS_IN_A_GROUP
from netmotif_spark.run.nightly_file import read_nightly
from netmotif_spark.run.outputs import Outputs

DAY = date(2026, 1, 1)
GROUP = METRICS_IN_A_GROUP // LEAST_METRICS  # Experiments, where each is small


def live_megabytes(spark: SparkSession) -> int:
    """A Java heap grows to its limit whatever it holds, so this counts what survives a collection."""
    gc.collect()
    held = psutil.Process().memory_info().rss
    if not is_connected(spark):
        jvm: Any = spark._jvm
        jvm.System.gc()
        heap = jvm.java.lang.Runtime.getRuntime()
        held += heap.totalMemory() - heap.freeMemory()
    return held // 10**6


def main(file: str) -> None:
    specs = [load_spec(entry.raw, DAY) for entry in read_nightly(Path(file))]
    ends = []
    began = time.perf_counter()
    with open_session() as spark, closing(Outputs(spark)) as outputs:
        for done, (_, outcome) in enumerate(outputs.run(specs, DAY, running=specs, recurs=True), 1):
            if isinstance(outcome, Exception):
                raise outcome
            if done % GROUP == 0:
                ends.append(
                    {"seconds": round(time.perf_counter() - began, 1), "megabytes": live_megabytes(spark)}
                )
                print(ends[-1], flush=True)
                began = time.perf_counter()
    print(json.dumps(ends))


if __name__ == "__main__":
    main(sys.argv[1])
