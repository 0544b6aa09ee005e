"""Work for the core that stands idle while a short local run plans its first queries."""

from collections.abc import Callable
from contextlib import suppress
from threading import Thread

from pyspark import SparkFiles
from pyspark.sql import SparkSession
from pyspark.sql import functions as F


def warm_up(new_session: Callable[[], SparkSession], delta: bool) -> None:
    """Starts the Python workers, and with `delta` has Java load what a commit needs. Each takes seconds."""

    def trivial_jobs() -> None:
        with suppress(Exception):  # Real work will meet the same fault, and report it.
            own = new_session()
            row = own.range(1, numPartitions=1).withColumn("part", F.lit("only"))
            row.select("id").mapInArrow(lambda batches: batches, "id long").collect()
            if delta:  # Spark removes this folder when it stops.
                folder = f"file:{SparkFiles.getRootDirectory()}/warm-up"
                row.write.format("delta").partitionBy("part").mode("ignore").save(folder)

    Thread(target=trivial_jobs, daemon=True).start()
