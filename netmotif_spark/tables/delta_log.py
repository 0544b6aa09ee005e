"""What a table's own log says of its files, by Delta's snapshot of it. No query's plan or cache is asked."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import describe
from netmotif_spark.runtime.files import literal
from netmotif_spark.tables.store import Store

# Under these, a data file is needed only while a version lists it. Another feature might keep it otherwise.
KNOWN_FEATURES = {
    *("appendOnly", "invariants", "checkConstraints", "generatedColumns", "identityColumns"),
    *("allowColumnDefaults", "changeDataFeed", "columnMapping", "deletionVectors", "rowTracking"),
    *("timestampNtz", "typeWidening", "variantType", "domainMetadata", "clustering", "v2Checkpoint"),
    *("inCommitTimestamp", "checkpointProtection", "vacuumProtocolCheck"),
}
OWN_RETENTION = "delta.deletedFileRetentionDuration"
REMOVALS = "remove struct<path: string, deletionTimestamp: long>"


class InDoubt(Exception):
    """Why nothing may be removed from a table, as a clause that can follow "because"."""


@dataclass(frozen=True)
class TableLog:
    """A file is known by its folder and name, as `place_of` gives them."""

    folder: str
    features: frozenset[str]
    retention_hours: float  # Zero, unless the table has its own
    live: frozenset[str]
    removed_at: dict[str, float]


def place_of(path: str) -> str:
    """A data file's folder and name, which are the same however its table's location is spelled."""
    return "/".join(unquote(path).split("/")[-2:])


def read_log(store: Store, table: str) -> TableLog:
    """Raises `InDoubt` unless this Delta could write the table, and its files are ours to remove."""
    try:
        detail = store.spark.sql(f"DESCRIBE DETAIL {store.name(table)}").collect()[0]
        if unknown := sorted(set(detail.tableFeatures) - KNOWN_FEATURES):
            raise InDoubt(f"it has the feature {unknown[0]}, under which other files may be needed")
        folder = store.files.from_url(detail.location)
        jvm: Any = store.spark._jvm
        logs = jvm.org.apache.spark.sql.delta.DeltaLog
        nothing = jvm.scala.Option.empty()
        log = logs.forTable(store.spark._jsparkSession, jvm.org.apache.hadoop.fs.Path(folder))
        snapshot = log.update(False, nothing, nothing)
        log.protocolWrite(snapshot.protocol())
        live = [
            row.path for row in DataFrame(snapshot.allFiles().toDF(), store.spark).select("path").collect()
        ]
        removed_at = _removals(store, folder, DataFrame(snapshot.tombstones().toDF(), store.spark))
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


def _removals(store: Store, folder: str, tombstones: DataFrame) -> dict[str, float]:
    """When each file last left the table. A snapshot forgets that after a week, and the commits later."""
    commits = store.spark.read.schema(REMOVALS).json(f"{literal(folder)}/_delta_log/{'[0-9]' * 20}.json")
    removals = commits.dropna().select("remove.*").union(tombstones.select("path", "deletionTimestamp"))
    last = removals.groupBy("path").agg(F.max("deletionTimestamp"))
    return {place_of(path): (at or float("inf")) / 1e3 for path, at in last.collect()}
