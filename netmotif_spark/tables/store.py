"""The tables of one output, in a folder, at a URI or in a catalog schema."""

import os
import random
import re
import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields

from filelock import FileLock
from py4j.protocol import Py4JJavaError
from pyspark import inheritable_thread_target
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.runtime.entries import Entry
from netmotif_spark.runtime.files import Files, local_path
from netmotif_spark.runtime.shared_storage import require_shared_folder
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import as_uri
from netmotif_spark.tables.schemas import FORMAT_PROPERTY, FORMAT_VERSION, PARTITION, SCHEMAS, properties_of

ATTEMPTS = 8
SESSION_CATALOG = "spark_catalog"  # Where Delta's paths resolve, whatever the default catalog is
LASTING_FIX = (
    "This session has no lasting metastore, so it forgets its schemas and tables when it ends. "
    "Use a folder or URI as the output, or connect Spark to a metastore."
)
FILES_FIX = "Name a folder or URI for them as `output.files`."
DATA_FOLDER = re.compile(rf"{PARTITION}=|[A-Za-z0-9]{{2}}$")  # Under column mapping, its name is random.
LOST_A_RACE = re.compile(
    r"Concurrent|CONCURRENT|ALREADY_EXISTS|ProtocolChanged|MetadataChanged|NON_EMPTY_LOCATION"
)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _real(uri: str) -> str:
    path = local_path(uri)
    return os.path.realpath(path) if path else uri


def _lacking(table: str, stored: DataFrame) -> list[str]:
    return [name for name in SCHEMAS[table].names if name not in stored.columns]


def as_runs(listed: DataFrame) -> list[ListedRun]:
    """Collects the rows of `listed_runs`."""
    return [ListedRun(**row) for row in listed.toArrow().to_pylist()]


class Store:
    def __init__(self, spark: SparkSession, output: Output) -> None:
        self.spark = spark
        self.files = Files(spark)
        self.label = output.path or output.catalog_schema
        self.output = output
        self.schema = (
            ".".join(map(_quoted, output.catalog_schema.split("."))) if output.catalog_schema else None
        )
        try:
            # Of the tables. A schema may have none, and only Spark may be allowed to touch one that it has.
            self.root = self._schema_location(output) if self.schema else self._qualified(str(output.path))
            self._files_root = self._qualified(output.files) if output.files else self.root
        except (PySparkException, Py4JJavaError) as error:
            fix = "Check the URI, and that its connector is installed."
            if self.schema:
                fix = LASTING_FIX if self._in_memory_catalog else "Create the schema first, with a location."
            raise InputError(f"The output {self.label} cannot be opened ({describe(error)}). {fix}") from None

    def _qualified(self, path: str) -> str:
        return self.files.qualified(as_uri(path))

    def _schema_location(self, output: Output) -> str:
        self.database = self.spark.catalog.getDatabase(str(self.schema))
        location = self.database.locationUri or ""
        if output.files and not local_path(location):
            return ""
        return location and self.files.from_url(location)

    @property
    def files_root(self) -> str:
        """The folder of the reports, and by default of the work."""
        if not self._files_root:
            raise InputError(f"The schema {self.label} has no location, which reports need. {FILES_FIX}")
        return self._files_root

    @property
    def _in_memory_catalog(self) -> bool:
        return self.spark.conf.get("spark.sql.catalogImplementation") == "in-memory"

    @property
    def is_fleeting(self) -> bool:
        """Whether the catalog forgets these tables when Spark stops."""
        return bool(self.schema) and self._in_memory_catalog and self.database.catalog == SESSION_CATALOG

    def work_dir(self, chosen: str | None = None) -> str:
        """For intermediate data. Its `runs` folder must never be a `runs` table, ours or another output's."""
        try:
            folder = self.files_root if chosen is None else self._qualified(chosen)
            is_output = _real(folder) in map(_real, (self.root, self._files_root)) or self.files.exists(
                f"{folder}/runs/_delta_log"
            )
        except (PySparkException, Py4JJavaError) as error:
            raise InputError(f"The work folder {chosen} cannot be opened ({describe(error)}).") from None
        for table, parent in (dict.fromkeys(SCHEMAS, self.root) | {"reports": self._files_root}).items():
            if parent and f"{_real(folder)}/".startswith(f"{_real(parent)}/{table}/"):
                raise InputError(
                    f"`work_dir` is inside the output's {table!r}. Remove it, or choose another."
                )
        return f"{folder}/_netmotif/work" if is_output else folder

    def name(self, table: str) -> str:
        """As SQL names the table."""
        return f"{self.schema}.{table}" if self.schema else self._name_by_path(table)

    def _name_by_path(self, table: str) -> str:
        return f"{SESSION_CATALOG}.delta.{_quoted(f'{self.root}/{table}')}"

    def exists(self, table: str) -> bool:
        """Whether it has been created, which is known without a query."""
        if self.schema:
            return self.spark.catalog.tableExists(self.name(table))
        log = f"{self.root}/{table}/_delta_log"
        first_commit = self.files.exists(f"{log}/{0:020}.json")
        return first_commit or self.files.exists(f"{log}/_last_checkpoint")

    def may_hold(self, table: str, key: str | None) -> bool:
        """False if it certainly has no row of the experiment, which spares a new output a query."""
        if not self.exists(table):
            return False
        if self.schema or key is None or self.files.exists(f"{self.root}/{table}/{PARTITION}={key}"):
            return True
        # Under column mapping, files lie in folders of other names.
        folders = (it.name for it in self.files.children(f"{self.root}/{table}") if it.is_folder)
        return not all(name.startswith(("_", f"{PARTITION}=")) for name in folders)

    def read(self, table: str) -> DataFrame:
        """With today's columns, whether or not it has been upgraded."""
        frame = self.spark.read.table(self.name(table))
        kinds = {name: from_arrow_type(SCHEMAS[table].field(name).type) for name in _lacking(table, frame)}
        nulls = {name: F.lit(None).cast(kind) for name, kind in kinds.items()}
        return frame.withColumns(nulls) if nulls else frame

    def lacking(self, table: str) -> list[str]:
        """The columns that were added after it was written."""
        return _lacking(table, self.spark.read.table(self.name(table)))

    def has_one_commit(self, table: str) -> bool:
        """Known from two files of its log, so a new output need not be read. False if it cannot be told."""
        return not self.schema and self._logs_one_commit(table)

    def _logs_one_commit(self, table: str) -> bool:
        first, second = (f"{self.root}/{table}/_delta_log/{version:020}.json" for version in (0, 1))
        return self.files.exists(first) and not self.files.exists(second)

    def count_other_files(self, table: str, key: str, known: Collection[str]) -> int | None:
        """An experiment's data files but the known ones, committed or not. None if it cannot be told."""
        if self.schema:
            return None
        names = {url.rpartition("/")[2] for url in known}
        listed = self.files.children(f"{self.root}/{table}/{PARTITION}={key}")
        return sum(not it.name.startswith((".", "_")) and it.name not in names for it in listed)

    def runs(self, predicate: str = "true") -> list[ListedRun]:
        """The short rows of `runs` that match."""
        return as_runs(self.listed_runs(predicate)) if self.exists("runs") else []

    def listed_runs(self, predicate: str) -> DataFrame:
        """The short columns of `runs`, and the `file` that each row is in."""
        columns = [field.name for field in fields(ListedRun) if field.name != "file"]
        return self.read("runs").where(predicate).select(*columns, F.col("_metadata.file_path").alias("file"))

    def check(self) -> dict[str, dict[str, str]]:
        """Each table's properties. Refuses tables that a newer release wrote, or that are not ours."""
        found = {}
        for table in filter(self.exists, SCHEMAS):
            found[table] = self._properties(self.name(table))
            version = found[table].get(FORMAT_PROPERTY, "")
            if not version.isdigit():
                # One that was made over leftovers gets its properties in a second commit.
                if self.spark.read.table(self.name(table)).columns != SCHEMAS[table].names:
                    raise InputError(
                        f"{self.label} has a table {table!r} that netmotif did not write. "
                        "Choose another output."
                    )
            elif int(version) > FORMAT_VERSION:
                raise InputError(
                    f"The table {table!r} in {self.label} has format version {version}; this release knows "
                    f"up to {FORMAT_VERSION}. Upgrade netmotif-spark, or choose another output."
                )
        return found

    def _properties(self, name: str) -> dict[str, str]:
        return {row.key: row.value for row in self.spark.sql(f"SHOW TBLPROPERTIES {name}").collect()}

    def set_properties(self, table: str) -> None:
        """Today's, in one commit. Call it within `commit`."""
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in properties_of(table).items())
        self.spark.sql(f"ALTER TABLE {self.name(table)} SET TBLPROPERTIES ({listed})")

    def require_results(self) -> None:
        """Refuses an output that holds no runs, or that a newer release wrote."""
        if not self.exists("runs"):
            raise InputError(
                f"{self.label} holds no results. Give the `output` of a run of `netmotif analyze`."
            )
        self.check()

    def prepare(self) -> dict[str, dict[str, str]]:
        """Checks that the output can be written, and returns the properties of the tables that it had."""
        # Any other schema there was made in this very session, by a caller who can read it while it lasts.
        if self.is_fleeting and self.database.name == "default":
            raise InputError(f"The output {self.label} is a catalog schema. {LASTING_FIX}")
        try:
            for folder in ("_netmotif", "reports"):
                probe = f"{self.files_root}/{folder}/_probe-{uuid.uuid4().hex}"
                self.files.write(probe, b"")
                self.files.delete(probe)
        except (Py4JJavaError, OSError) as error:
            fix = "Choose another."
            if self.schema and self.files_root == self.root:
                fix = f"Its location may not be meant for reports and work. {FILES_FIX}"
            raise InputError(f"Cannot write to the output {self.label} ({describe(error)}). {fix}") from None
        for folder in filter(None, {self.root, self.files_root}):
            require_shared_folder(self.spark, self.files, folder, "output")
        properties = self.check()
        for table in SCHEMAS:
            if not self.exists(table):
                self._prepare_new(table)
        return properties

    def _prepare_new(self, table: str) -> None:
        for entry in self._leftovers(table):
            if not (entry.name.startswith(("_", ".")) or (entry.is_folder and DATA_FOLDER.match(entry.name))):
                raise InputError(
                    f"{entry.path} is in the way of the table {table!r}. Move it, or choose another output."
                )
        if self.schema or not local_path(
            self.root
        ):  # Only a commit shows that the catalog or store allows one.
            try:
                self.write(table, self.spark.createDataFrame(SCHEMAS[table].empty_table()))
            except (PySparkException, Py4JJavaError) as error:
                fix = (
                    LASTING_FIX if self.is_fleeting else "Check its permissions, and that it supports Delta."
                )
                raise InputError(
                    f"Cannot create the table {table!r} in {self.label} ({describe(error)}). {fix}"
                ) from None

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
            if self.exists(table):
                self._save(table, rows, replacing)
            else:
                self._create(table, rows)

        self.commit(table, attempt)

    def _save(self, table: str, rows: DataFrame, replacing: str | None) -> None:
        writer = rows.write.format("delta").mode("overwrite" if replacing else "append")
        writer = writer.option("replaceWhere", replacing) if replacing else writer
        writer.saveAsTable(self.name(table)) if self.schema else writer.save(f"{self.root}/{table}")

    def _leftovers(self, table: str) -> list[Entry]:
        """What lies in the folder of a table that does not exist."""
        return self.files.children(f"{self.root}/{table}") if self.root else []

    def _create(self, table: str, rows: DataFrame) -> None:
        """Whatever an interrupted try left. None of that is deleted; `prune` takes the data files."""
        folder = f"{self.root}/{table}"
        if not self.schema and self._leftovers(table):  # CREATE refuses a folder that holds anything.
            settings = {key: it for key, it in properties_of(table).items() if key.startswith("delta.")}
            rows.write.format("delta").mode("append").partitionBy(PARTITION).options(**settings).save(folder)
            self.set_properties(table)
        elif self.schema and self._is_unregistered(table):
            self.spark.catalog.createTable(self.name(table), folder, "delta")
            self._save(table, rows, None)
        else:
            creating = rows.writeTo(self.name(table)).using("delta").partitionedBy(F.col(PARTITION))
            for key, value in properties_of(table).items():
                creating = creating.tableProperty(key, value)
            creating.create()

    def _is_unregistered(self, table: str) -> bool:
        """Whether a try of ours died between a table's first commit and its entry in the catalog."""
        return (
            bool(self.root)
            and self._logs_one_commit(table)
            and FORMAT_PROPERTY in self._properties(self._name_by_path(table))
        )

    def delete(self, table: str, predicate: str) -> None:
        """One commit."""
        self.commit(
            table, lambda: self.spark.sql(f"DELETE FROM {self.name(table)} WHERE {predicate}").collect()
        )

    def compact(self, table: str, keys: Collection[str]) -> None:
        """Rewrites these experiments' rows in fewer files."""
        listed = ", ".join(f"X'{key.encode().hex()}'" for key in keys)
        statement = f"OPTIMIZE {self.name(table)} WHERE CAST({PARTITION} AS BINARY) IN ({listed})"
        self.commit(table, lambda: self.spark.sql(statement).collect())

    def for_each(self, tables: Collection[str], commit: Callable[[str], None]) -> None:
        """All at once, since a small commit mostly waits."""
        with ThreadPoolExecutor(len(tables)) as pool:
            wrapped = [inheritable_thread_target(self.spark)(commit) for _ in tables]
            for outcome in [pool.submit(task, name) for task, name in zip(wrapped, tables, strict=True)]:
                outcome.result()

    def commit(self, table: str, attempt: Callable[[], object]) -> None:
        """Under the table's lock, and again if it loses a race."""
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
        if folder := local_path(self.root):
            return FileLock(f"{folder}/_netmotif/{table}.lock")
        return nullcontext()
