"""Checks, before any work, that the executors see the paths that the driver sees."""

import os
import uuid
from functools import partial

import pyarrow as pa
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.files import Files, local_path, on_disk
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.tasks import Batches, in_python

UNSEEN = (
    "is on the driver's own disk, which executors cannot see. "
    "Give a URI on shared storage, such as s3a://... or hdfs://..., or mount the folder on every machine."
)


def require_shared_folder(spark: SparkSession, files: Files, folder: str, role: str) -> None:
    """A folder of the same name on each machine would pass for shared, so this looks for a fresh file."""
    if engine_of(spark).is_local or local_path(folder) is None:
        return
    probe = f"{folder}/_probe-{uuid.uuid4().hex}"
    files.write(probe, b"")
    try:
        if _is_unseen(spark, probe):
            raise InputError(f"The {role} {local_path(folder)} {UNSEEN}")
    finally:
        files.delete(probe)


def require_shared_file(spark: SparkSession, uri: str) -> None:
    """Refuses a local input that the executors cannot see."""
    path = local_path(uri)
    if path and not engine_of(spark).is_local and _is_unseen(spark, path):
        raise InputError(f"The input {path} {UNSEEN}")


def _is_unseen(spark: SparkSession, path: str) -> bool:
    tasks = 2 * engine_of(spark).cores
    answers = in_python(spark.range(tasks, numPartitions=tasks), partial(_look_for, path), "seen boolean")
    return not all(row.seen for row in answers.collect())


def _look_for(path: str, batches: Batches) -> Batches:
    for _ in batches:
        yield pa.record_batch({"seen": [os.path.exists(on_disk(path))]})
