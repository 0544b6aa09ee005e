"""Checks, before any work, that a cluster's executors see the paths that the driver sees."""

import os
import uuid

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError
from netmotif_spark.runtime.files import Files, local_path
from netmotif_spark.runtime.settings import is_local

UNSEEN = (
    "is on the driver's own disk, which executors cannot see. "
    "Give a URI on shared storage, such as s3a://... or hdfs://..., or mount the folder on every machine."
)


def require_shared_folder(spark: SparkSession, files: Files, folder: str, role: str) -> None:
    """A folder of the same name on each machine would pass for shared, so this looks for a fresh file."""
    if is_local(spark) or local_path(folder) is None:
        return
    probe = f"{folder}/_probe-{uuid.uuid4().hex}"
    files.write(probe, b"")
    try:
        if _unseen(spark, str(local_path(probe))):
            raise InputError(f"The {role} {local_path(folder)} {UNSEEN}")
    finally:
        files.delete(probe)


def require_shared_file(spark: SparkSession, uri: str) -> None:
    """Refuses a local input that a cluster's executors cannot see."""
    path = local_path(uri)
    if path and not is_local(spark) and _unseen(spark, path):
        raise InputError(f"The input {path} {UNSEEN}")


def _unseen(spark: SparkSession, path: str) -> bool:
    context = spark.sparkContext
    tasks = context.parallelize(range(2 * context.defaultParallelism), 2 * context.defaultParallelism)
    return not all(tasks.map(lambda _: os.path.exists(path)).collect())
