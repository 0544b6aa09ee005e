"""The engine of a classic session."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark import inheritable_thread_target
from pyspark.sql import Column, DataFrame, SparkSession

from netmotif_spark.common.errors import SetupError
from netmotif_spark.engine.classic.capabilities import check_session, has_graphframes
from netmotif_spark.engine.classic.delta import ClassicDeltaTable
from netmotif_spark.engine.classic.hadoop import HadoopFileSystem
from netmotif_spark.engine.classic.jars import installed, spark_line
from netmotif_spark.engine.classic.java_options import RESIZE_ON_REQUEST
from netmotif_spark.engine.classic.warm_up import warm_up
from netmotif_spark.engine.delta import DeltaPlace, DeltaTable
from netmotif_spark.engine.files import Files
from netmotif_spark.engine.interface import Engine, RawRange, RunningJobs, Task, TaskCount

LARGE_HEAP_BYTES = 2 << 30
# Without it, Spark cannot read the timestamps that pandas writes, and Python tasks would have to.
NANOSECONDS = {"spark.sql.legacy.parquet.nanosAsLong": "true"}
# Tuning, applied unless the caller's session has its own value.
PREFERRED = {
    "spark.sql.icu.caseMappings.enabled": "false",  # Loading ICU takes seconds.
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.execution.arrow.maxBytesPerBatch": "64m",
    "spark.databricks.delta.allFilesInCrc.enabled": "false",  # Listing them can cost a commit a job.
}
PREFERRED_LOCALLY = {"spark.databricks.delta.snapshotPartitions": "1"}


class ClassicSpark(Engine):
    name = "spark"
    spark: Any

    def __init__(self, spark: SparkSession) -> None:
        super().__init__(spark)
        self.context: Any = spark.sparkContext
        self.is_local = str(self.context.master).startswith("local")

    def check(self) -> None:
        check_session(self.spark)

    def described(self) -> str:
        if spark_line(self.spark.version) != spark_line(installed("pyspark")):
            raise SetupError(
                f"Spark {self.spark.version} runs pyspark {installed('pyspark')}. Unset SPARK_HOME."
            )
        motifs = "GraphFrames" if has_graphframes() else "no GraphFrames, so motif queries run as joins"
        return f"{self.spark.version} starts on {self.context.master}, with Delta and {motifs}"

    @property
    def cores(self) -> int:
        return int(self.context.defaultParallelism)

    def own_session(self) -> SparkSession:
        """A clone, so the caller's code never sees a setting change."""
        clone = SparkSession(self.context, self.spark._jsparkSession.cloneSession())
        preferred = PREFERRED | (PREFERRED_LOCALLY if self.is_local else {})
        wanted = {key: value for key, value in preferred.items() if self.spark.conf.get(key, None) is None}
        for key, value in (wanted | NANOSECONDS).items():
            clone.conf.set(key, value)
        return clone

    def adopted(self, frame: DataFrame) -> DataFrame:
        """Its plan is resolved already, so it keeps the meaning that it had in its own session."""
        plan = frame._jdf.queryExecution().analyzed()
        datasets = self.spark._jvm.org.apache.spark.sql.classic.Dataset
        return DataFrame(datasets.ofRows(self.spark._jsparkSession, plan), self.spark)

    def inheriting(self, task: Task) -> Task:
        return inheritable_thread_target(self.spark)(task)

    @contextmanager
    def labelled_jobs(self, description: str) -> Iterator[RunningJobs]:
        """With a tag, since a job has only one group and that is the caller's."""
        earlier = self.context.getLocalProperty("spark.job.description")
        tag = f"netmotif-{uuid.uuid4().hex}"
        self.context.setJobDescription(description)
        self.context.addJobTag(tag)
        try:
            yield RunningJobs(
                partial(self._count_tasks, tag), partial(self.context.cancelJobsWithTag, tag), self._is_idle
            )
        finally:
            with suppress(Py4JError, OSError):  # A signal may have ended Java.
                self.context.removeJobTag(tag)
                self.context.setLocalProperty("spark.job.description", earlier)

    def _count_tasks(self, tag: str) -> TaskCount:
        tracker = self.context._jsc.sc().statusTracker()
        done = 0
        total = 0
        jobs = set(tracker.getActiveJobIds()) & set(tracker.getJobIdsForTag(tag))
        found = (tracker.getJobInfo(job) for job in jobs)
        stages = {stage for job in found if job.isDefined() for stage in job.get().stageIds()}
        for stage in stages & set(tracker.getActiveStageIds()):
            if (info := tracker.getStageInfo(stage)).isDefined():
                done = done + info.get().numCompletedTasks()
                total = total + info.get().numTasks()
        return TaskCount(min(done, total), total)

    def _is_idle(self) -> bool:
        executors = self.context._jsc.sc().statusTracker().getExecutorInfos()
        return not any(executor.numRunningTasks() for executor in executors)

    def warm_up(self, delta: bool) -> None:
        if self.is_local:
            warm_up(self.own_session, delta)

    def give_back_memory(self) -> None:
        """Embedded Java keeps all the memory that its queries once took."""
        java = self.spark._jvm
        is_ours = RESIZE_ON_REQUEST in (self.spark.conf.get("spark.driver.extraJavaOptions", None) or "")
        if not is_ours or java.Runtime.getRuntime().totalMemory() <= LARGE_HEAP_BYTES:
            return
        with suppress(Py4JJavaError):  # Only HotSpot has these options.
            kind = java.Class.forName("com.sun.management.HotSpotDiagnosticMXBean")
            options = java.java.lang.management.ManagementFactory.getPlatformMXBean(kind)
            options.setVMOption("MaxHeapFreeRatio", "30")
            java.System.gc()
            options.setVMOption("MaxHeapFreeRatio", "100")  # A tight heap would slow the next queries.

    def files(self) -> Files:
        return Files(HadoopFileSystem(self.spark))

    def skipping_options(self, wanted: RawRange) -> dict[str, str]:
        """The filter goes straight to the Parquet reader."""
        jvm = self.spark._jvm
        api = jvm.org.apache.parquet.filter2.predicate.FilterApi
        reader = jvm.org.apache.parquet.hadoop.ParquetInputFormat
        column = api.longColumn(wanted.column)
        inside = getattr(api, "and")(api.gtEq(column, wanted.low), api.lt(column, wanted.after))
        serialised = jvm.org.apache.hadoop.conf.Configuration(False)
        reader.setFilterPredicate(serialised, getattr(api, "or")(inside, api.eq(column, None)))
        return {reader.FILTER_PREDICATE: serialised.get(reader.FILTER_PREDICATE)}

    def delta_table(self, place: DeltaPlace) -> DeltaTable:
        return ClassicDeltaTable(self.spark, place, place.folder)

    def into_partitions(self, frame: DataFrame, count: int, number: Column) -> DataFrame:
        if hasattr(frame, "repartitionById"):  # From Spark 4.1 on
            return frame.repartitionById(count, number)
        return super().into_partitions(frame, count, number)

    def find(self, motif: str, vertices: DataFrame, edges: DataFrame, read: Sequence[str] = ()) -> DataFrame:
        if not has_graphframes():
            return super().find(motif, vertices, edges, read)
        from graphframes import GraphFrame

        return GraphFrame(vertices, edges).find(motif)
