"""A line per stage on standard error, and the stages' times."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession


class Progress:
    def __init__(self, spark: SparkSession, label: str) -> None:
        self.context, self.label = spark.sparkContext, label
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        earlier = self.context.getLocalProperty("spark.job.description")
        self.context.setJobDescription(f"netmotif {name}")
        began = time.perf_counter()
        try:
            yield
        finally:
            self.context.setLocalProperty("spark.job.description", earlier)  # type: ignore[arg-type]
        took = time.perf_counter() - began
        self.seconds[name] = round(self.seconds.get(name, 0) + took, 2)
        self.say(f"{name:<10} {took:6.1f} s")

    def say(self, text: str) -> None:
        print(f"[{self.label}] {text}", file=sys.stderr, flush=True)
