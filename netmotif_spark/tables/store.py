"""The tables of one output, in a folder, at a URI or in a catalog schema."""

import random
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from urllib.parse import unquote

from filelock import FileLock
from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.errors import InputError, describe
from netmotif_spark.runtime.files import Files
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import as_uri
from netmotif_spark.tables.schemas import FORMAT_PROPERTY, FORMAT_VERSION, PARTITION, SCHEMAS

ATTEMPTS = 8
LOST_A_RACE = re.compile(
    r"Concurrent|CONCURRENT|ALREADY_EXISTS|ProtocolChanged|MetadataChanged|NON_EMPTY_LOCATION"
)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


class Store:
    def __init__(self, spark: SparkSession, output: Output) -> None:
        self.spark, self.files, self.label = spark, Files(spark), output.path or output.catalog_schema
        self.schema = (
            ".".join(map(_quoted, output.catalog_schema.split("."))) if output.catalog_schema else None
        )
        try:
            if self.schema:
                location = unquote(spark.catalog.getDatabase(self.schema).locationUri)
            else:
                location = as_uri(str(output.path))
            self.root = self.files.qualified(location)
        except (AnalysisException, Py4JJavaError) as error:
            fix = (
                "Create the schema first."
                if self.schema
                else "Check the URI, and that its connector is installed."
            )
            raise InputError(f"The output {self.label} cannot be opened ({describe(error)}). {fix}") from None

    def name(self, table: str) -> str:
        return f"{self.schema}.{table}" if self.schema else f"delta.{_quoted(f'{self.root}/{table}')}"

    def exists(self, table: str) -> bool:
        if self.schema:
            return self.spark.catalog.tableExists(self.name(table))
        log = f"{self.root}/{table}/_delta_log"
        first_commit = self.files.exists(f"{log}/{0:020}.json")
        return first_commit or self.files.exists(f"{log}/_last_checkpoint")

    def read(self, table: str) -> DataFrame:
        return self.spark.read.table(self.name(table))

    def check(self) -> None:
        """Refuse tables that a newer release wrote, or that are not ours."""
        for table in filter(self.exists, SCHEMAS):
            properties = self.spark.sql(f"SHOW TBLPROPERTIES {self.name(table)}").collect()
            found = next((row.value for row in properties if row.key == FORMAT_PROPERTY), "")
            if not found.isdigit():
                raise InputError(
                    f"{self.label} has a table {table!r} that netmotif did not write. Choose another output."
                )
            if int(found) > FORMAT_VERSION:
                raise InputError(
                    f"The table {table!r} in {self.label} has format version {found}; "
                    "this release knows up to "
                    f"{FORMAT_VERSION}. Upgrade netmotif-spark, or choose another output."
                )

    def prepare(self) -> None:
        try:
            self.files.write(f"{self.root}/_netmotif/writable", b"")
        except (Py4JJavaError, OSError) as error:
            raise InputError(
                f"Cannot write to the output {self.label} ({describe(error)}). Choose another."
            ) from None
        self.check()

    def write(
        self,
        table: str,
        rows: DataFrame,
        replacing: str | None = None,
        before: Callable[[], None] = lambda: None,
    ) -> None:
        """One commit: create the table, append to it, or replace the rows that match a predicate."""

        def attempt() -> None:
            before()
            if not self.exists(table):
                creating = rows.writeTo(self.name(table)).using("delta").partitionedBy(F.col(PARTITION))
                creating.tableProperty(FORMAT_PROPERTY, str(FORMAT_VERSION)).create()
                return
            writer = rows.write.format("delta").mode("overwrite" if replacing else "append")
            writer = writer.option("replaceWhere", replacing) if replacing else writer
            writer.saveAsTable(self.name(table)) if self.schema else writer.save(f"{self.root}/{table}")

        self._commit(table, attempt)

    def delete(self, table: str, predicate: str) -> None:
        self._commit(
            table, lambda: self.spark.sql(f"DELETE FROM {self.name(table)} WHERE {predicate}").collect()
        )

    def _commit(self, table: str, attempt: Callable[[], object]) -> None:
        for tries in range(1, ATTEMPTS + 1):
            try:
                with self._lock(table):
                    attempt()
                return
            except Exception as error:
                if tries == ATTEMPTS or not LOST_A_RACE.search(f"{type(error).__name__} {error}"):
                    raise
                time.sleep(random.uniform(0, tries))

    def _lock(self, table: str) -> AbstractContextManager[object]:
        # Hadoop's local file system cannot rename atomically, so two processes could both win a commit.
        if self.root.startswith("file:"):
            return FileLock(f"{self.root.removeprefix('file:')}/_netmotif/{table}.lock")
        return nullcontext()
