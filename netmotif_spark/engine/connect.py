"""The engine of a Spark Connect session, within what the strictest platforms allow."""

import socket
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from threading import RLock
from typing import Any

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.engine.arrow_files import ArrowFileSystem
from netmotif_spark.engine.errors import QUERY_ERRORS
from netmotif_spark.engine.files import Files
from netmotif_spark.engine.interface import Engine, RunningJobs, Task, TaskCount
from netmotif_spark.version import __version__

TUNABLE = ("spark.sql.shuffle.partitions",)  # Of the five settings that serverless compute allows
VOLUMES = "file:/Volumes/"  # Databricks' executors know these only by their plain paths.


@dataclass
class Server:
    """What has been learnt of a session's server."""

    version: str
    is_sail: bool
    cores: int | None = None
    held_rows: list[pa.Table] | None = None  # Of a server that we started in this process, which reads them
    turn: AbstractContextManager[object] = field(default_factory=RLock)

    @classmethod
    def behind(cls, spark: SparkSession) -> "Server":
        """Sail gives its own version where Spark gives one like the session's."""
        version = spark.range(1).selectExpr("version()").collect()[0][0].split()[0]
        return cls(version, is_sail=version.startswith("0."))


class SparkConnect(Engine):
    """Not every server clones a session. So a run works in the caller's, and puts its settings back."""

    name = "connect"
    is_local = False
    task_bytes = 1e9

    def __init__(self, spark: SparkSession, server: Server) -> None:
        super().__init__(spark)
        self.server = server

    def check(self) -> None:
        if int(self.server.version.split(".")[0]) < 4:
            raise SetupError(f"The server runs Spark {self.server.version}. Use Spark 4.0 or later.")
        self.host_of_tasks()

    def described(self) -> str:
        self.require_delta()
        return (
            f"{self.server.version} answers over Spark Connect, with Delta and netmotif-spark {__version__}"
        )

    def require_delta(self) -> None:
        try:
            self.spark.read.format("delta").load(f"file:/netmotif-probe-{uuid.uuid4().hex}").schema  # noqa: B018
        except QUERY_ERRORS as error:  # There is no such table, so some error is due.
            if any(code in str(error) for code in ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK_SESSION")):
                raise SetupError(
                    "The Spark Connect server lacks Delta, in which the results are kept. Start it with the "
                    "Delta package for its Spark, and with Delta's extension and catalog."
                ) from None

    def host_of_tasks(self) -> str:
        """Raises `SetupError` unless the server's Python has this very release."""

        def introduce(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            # It is sent by value, so it may name nothing of ours before it has tried the import.
            import numba  # noqa: F401

            from netmotif_spark.version import __version__ as installed

            for _ in batches:
                yield pa.record_batch({"release": [installed], "host": [socket.gethostname()]})

        fix = (
            f"Install netmotif-spark=={__version__} with its dependencies in the Python of the server's "
            "executors, which must be of this Python's minor version. On Databricks, add it to the "
            "environment of the notebook or the job."
        )
        try:
            task = self.spark.range(1, numPartitions=1).mapInArrow(introduce, "release string, host string")
            release, host = task.collect()[0]
        except QUERY_ERRORS as error:
            raise SetupError(
                f"The server cannot run netmotif's Python tasks ({describe(error)}). {fix}"
            ) from None
        if release != __version__:
            raise SetupError(f"The server has netmotif-spark {release}. {fix}")
        return host

    @property
    def cores(self) -> int:
        """A range has a partition for each."""
        if self.server.cores is None:
            partitions = self.spark.range(100_000).select(F.spark_partition_id()).distinct()
            self.server.cores = partitions.count()
        return self.server.cores

    def own_session(self) -> SparkSession:
        return self.spark

    def turn(self) -> AbstractContextManager[object]:
        return self.server.turn

    def keeps_meaning(self, time_zone: str) -> bool:
        """A plan is resolved anew whenever it runs, in the zone that the session then has."""
        return self.spark.conf.get("spark.sql.session.timeZone") in (time_zone, f"Etc/{time_zone}")

    def may_tune(self, setting: str) -> bool:
        return setting in TUNABLE

    def inheriting(self, task: Task) -> Any:
        tags = set(self.spark.getTags())

        def tagged(*arguments: Any) -> Any:
            for tag in tags:
                self.spark.addTag(tag)
            return task(*arguments)

        return tagged

    @contextmanager
    def labelled_jobs(self, description: str) -> Iterator[RunningJobs]:
        tag = f"netmotif-{uuid.uuid4().hex}"
        latest = [TaskCount(0, 0)]

        def note(stages: Any, inflight_tasks: int, operation_id: str | None, done: bool) -> None:
            """The client calls it in the thread that waits for the query, and for every thread's queries."""
            if tag in self.spark.getTags():
                running = [stage for stage in stages or () if not (done or stage.done)]
                completed = sum(stage.num_completed_tasks for stage in running)
                latest[0] = TaskCount(completed, sum(stage.num_tasks for stage in running))

        self.spark.addTag(tag)
        self.spark.registerProgressHandler(note)  # type: ignore[arg-type]
        try:
            yield RunningJobs(lambda: latest[0], partial(self.spark.interruptTag, tag), self.tasks_have_ended)
        finally:
            self.spark.removeProgressHandler(note)  # type: ignore[arg-type]
            self.spark.removeTag(tag)

    def tasks_have_ended(self) -> bool:
        """A server does not say, so a run that is stopped waits as long as it ever would."""
        return False

    def files(self) -> Files:
        return Files(ArrowFileSystem())

    def url(self, path: str) -> str:
        return path.removeprefix("file:") if path.startswith(VOLUMES) else path

    def reads_parquet(self, types: Sequence[pa.DataType]) -> bool:
        """Nanoseconds need a setting that a platform may refuse."""
        return not any(map(_holds_nanoseconds, types))


def _holds_nanoseconds(kind: pa.DataType) -> bool:
    if pa.types.is_timestamp(kind):
        return kind.unit == "ns"
    return any(_holds_nanoseconds(kind.field(at).type) for at in range(kind.num_fields))
