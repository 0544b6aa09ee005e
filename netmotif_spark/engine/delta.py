"""One Delta table, through Spark's SQL. Each method that writes is one commit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

SESSION_CATALOG = "spark_catalog"  # Where Delta's paths resolve, whatever the default catalog is
OWN_RETENTION = "delta.deletedFileRetentionDuration"


class DeltaPlace(NamedTuple):
    """One of the two is given."""

    folder: str | None = None
    name: str | None = None  # In a catalog, as SQL spells it


class Partition(NamedTuple):
    """One or several, whose values need no escaping."""

    column: str
    values: tuple[str, ...]

    @property
    def predicate(self) -> str:
        listed = ", ".join(f"'{value}'" for value in self.values)
        return f"{self.column} IN ({listed})"


class InDoubt(Exception):
    """Why nothing may be removed from a table, as a clause that can follow "because"."""


@dataclass(frozen=True)
class TableLog:
    """What a table's own log says of its files. A file is known by its `place_of`."""

    folder: str
    features: frozenset[str]
    retention_hours: float  # Zero, unless the table has its own
    live: frozenset[str]
    removed_at: dict[str, float]


def place_of(path: str) -> str:
    """A data file's folder and name, which are the same however its table's location is spelled."""
    return "/".join(unquote(path).split("/")[-2:])


def quoted(name: str) -> str:
    """Quotes a name as an identifier in SQL."""
    return "`" + name.replace("`", "``") + "`"


class DeltaTable:
    def __init__(self, spark: SparkSession, place: DeltaPlace, url: str | None) -> None:
        self.spark = spark
        self.place = place
        self.url = url
        self.name = place.name or f"{SESSION_CATALOG}.delta.{quoted(str(url))}"

    def read(self, partition: Partition | None = None, version: int | None = None) -> DataFrame:
        """All of its rows, or one partition's, as they are now or were at a version."""
        reader = self.spark.read if version is None else self.spark.read.option("versionAsOf", version)
        rows = reader.format("delta").load(self.url) if self.url else reader.table(self.name)
        return rows.where(partition.predicate) if partition else rows

    def data_files(self, partition: Partition | None = None) -> list[str]:
        """Their URLs, from the log alone."""
        return self.read(partition).inputFiles()

    def properties(self) -> dict[str, str]:
        """Delta's own and any others."""
        return {row.key: row.value for row in self.spark.sql(f"SHOW TBLPROPERTIES {self.name}").collect()}

    def require_writable(self) -> None:
        """Raises `InputError` if it has a feature at which this engine's commit would fail."""

    def log(self) -> TableLog:
        """Raises `InDoubt` unless this engine could write the table, and can tell which files it needs."""
        raise InDoubt("its log cannot be read over Spark Connect as a writer must read it")

    def create(self, rows: DataFrame, partitioned_by: str, properties: Mapping[str, str]) -> None:
        """In a folder that holds nothing."""
        creating = rows.writeTo(self.name).using("delta").partitionedBy(F.col(partitioned_by))
        for key, value in properties.items():
            creating = creating.tableProperty(key, value)
        creating.create()

    def create_over_leftovers(
        self, rows: DataFrame, partitioned_by: str, properties: Mapping[str, str]
    ) -> None:
        """CREATE refuses a folder with files. An append does not, but takes only Delta's properties."""
        deltas_own = {key: value for key, value in properties.items() if key.startswith("delta.")}
        rows.write.format("delta").mode("append").partitionBy(partitioned_by).options(**deltas_own).save(
            self.url
        )
        self.set_properties(properties)

    def write(self, rows: DataFrame, replacing: str | None = None) -> None:
        """Appends the rows, or puts them in the place of those that match a predicate."""
        writer = rows.write.format("delta").mode("overwrite" if replacing else "append")
        if replacing:
            writer = writer.options(replaceWhere=replacing, partitionOverwriteMode="static")
        writer.save(self.url) if self.url else writer.saveAsTable(self.name)

    def delete(self, predicate: str) -> None:
        """The rows that match."""
        self.spark.sql(f"DELETE FROM {self.name} WHERE {predicate}").collect()

    def set_properties(self, properties: Mapping[str, str]) -> None:
        """Others stay as they are."""
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        self.spark.sql(f"ALTER TABLE {self.name} SET TBLPROPERTIES ({listed})")

    def add_columns(self, fields: Collection[pa.Field]) -> None:
        """After the others. No row is rewritten."""
        listed = ", ".join(f"{quoted(it.name)} {from_arrow_type(it.type).simpleString()}" for it in fields)
        self.spark.sql(f"ALTER TABLE {self.name} ADD COLUMNS ({listed})")

    def compact(self, column: str, values: Collection[str]) -> None:
        """Rewrites these partitions in fewer files."""
        listed = ", ".join(f"X'{value.encode().hex()}'" for value in values)
        self.spark.sql(f"OPTIMIZE {self.name} WHERE CAST({column} AS BINARY) IN ({listed})").collect()

    def purge(self) -> None:
        """Rewrites the files in which deletion vectors only mark rows as deleted."""
        self.spark.sql(f"REORG TABLE {self.name} APPLY (PURGE)").collect()
