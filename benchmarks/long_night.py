"""Runs a nightly file, and prints the seconds that each ten experiments took and the driver's memory then.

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

from netmotif_spark.engine.classic.session import get_session
from netmotif_spark.run.night import Night
from netmotif_spark.run.nightly_file import read_nightly

DAY = date(2026, 1, 1)


def live_megabytes(spark: SparkSession) -> dict[str, int]:
    """A Java heap grows to its limit whatever it holds, so this counts what survives a collection."""
    jvm: Any = spark._jvm
    gc.collect()
    jvm.System.gc()
    heap = jvm.java.lang.Runtime.getRuntime()
    held = {"java": heap.totalMemory() - heap.freeMemory(), "python": psutil.Process().memory_info().rss}
    return {name: size // 10**6 for name, size in held.items()}


def main(file: str) -> None:
    spark = get_session("local[2]")
    tens = []
    began = time.perf_counter()
    entries = read_nightly(Path(file))
    with closing(Night(spark, print, [entry.raw for entry in entries])) as night:
        for done, entry in enumerate(entries, 1):
            night.run(entry.name, entry.raw, DAY, entry.unreadable)
            if done % 10 == 0:
                tens.append({"seconds": round(time.perf_counter() - began, 1), **live_megabytes(spark)})
                print(tens[-1], flush=True)
                began = time.perf_counter()
        for outcome in night.finish(DAY):
            if outcome["status"] != "ok":
                sys.exit(outcome["error"])
    print(json.dumps(tens))


if __name__ == "__main__":
    main(sys.argv[1])
