"""A Delta table whose log is read from Delta's snapshot of it, and from no query's plan or cache."""

from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import describe
from netmotif_spark.engine.classic.hadoop import HadoopFileSystem
from netmotif_spark.engine.delta import OWN_RETENTION, DeltaTable, InDoubt, TableLog, place_of
from netmotif_spark.engine.files import Files, literal

REMOVALS = "remove struct<path: string, deletionTimestamp: long>"


class ClassicDeltaTable(DeltaTable):
    def log(self) -> TableLog:
        spark: Any = self.spark
        try:
            detail = spark.sql(f"DESCRIBE DETAIL {self.name}").collect()[0]
            folder = Files(HadoopFileSystem(spark)).from_url(detail.location)
            logs = spark._jvm.org.apache.spark.sql.delta.DeltaLog
            nothing = spark._jvm.scala.Option.empty()
            log = logs.forTable(spark._jsparkSession, spark._jvm.org.apache.hadoop.fs.Path(folder))
            snapshot = log.update(False, nothing, nothing)
            log.protocolWrite(snapshot.protocol())
            live = [row.path for row in DataFrame(snapshot.allFiles().toDF(), spark).select("path").collect()]
            removed_at = self._removals(folder, DataFrame(snapshot.tombstones().toDF(), spark))
            retention = logs.tombstoneRetentionMillis(snapshot.metadata()) / 3.6e6
        # A platform with a Delta of its own lacks these classes, and Py4J then raises TypeError.
        except (PySparkException, Py4JError, TypeError) as error:
            raise InDoubt(f"its log cannot be read as a writer must ({describe(error)})") from None
        return TableLog(
            folder=folder,
            features=frozenset(detail.tableFeatures),
            retention_hours=retention if OWN_RETENTION in detail.properties else 0.0,
            live=frozenset(map(place_of, live)),
            removed_at=removed_at,
        )

    def _removals(self, folder: str, tombstones: DataFrame) -> dict[str, float]:
        """When each file last left the table. A snapshot forgets that after a week, and the commits later."""
        commits = self.spark.read.schema(REMOVALS).json(f"{literal(folder)}/_delta_log/{'[0-9]' * 20}.json")
        removals = commits.dropna().select("remove.*").union(tombstones.select("path", "deletionTimestamp"))
        last = removals.groupBy("path").agg(F.max("deletionTimestamp"))
        return {place_of(path): (at or float("inf")) / 1e3 for path, at in last.collect()}
