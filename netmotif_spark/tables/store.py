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

import pyarrow as pa
from filelock import FileLock
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.engine.delta import SESSION_CATALOG, DeltaPlace, DeltaTable, Partition, quoted
from netmotif_spark.engine.errors import STORAGE_ERRORS
from netmotif_spark.engine.files import Entry, local_path
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import (
    has_only_a_catalog_in_memory,
)
from netmotif_spark.engine.shared_storage import require_shared_folder
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import as_uri
from netmotif_spark.tables.schemas import FORMAT_PROPERTY, FORMAT_VERSION, PARTITION, SCHEMAS, properties_of

ATTEMPTS = 8
LASTING_FIX = (
    "This session has no lasting metastore, so it forgets its schemas and tables when it ends. "
    "Use a folder or URI as the output, or connect Spark to a metastore."
)
FILES_FIX = "Name a folder or URI for them as `output.files`."
DATA_FOLDER = re.compile(rf"{PARTITION}=|[A-Za-z0-9]{{2}}$")  # Under column mapping, its name is random.
LOST_A_RACE = re.compile(
    r"Concurrent|CONCURRENT|ALREADY_EXISTS|ProtocolChanged|MetadataChanged|NON_EMPTY_LOCATION"
)


def _real(uri: str) -> str:
    path = local_path(uri)
    return os.path.realpath(path) if path else uri


def _lacking(table: str, stored: DataFrame) -> list[str]:
    return [name for name in SCHEMAS[table].names if name not in stored.columns]


def _partition(keys: tuple[str, ...]) -> Partition | None:
    return Partition(PARTITION, keys) if keys else None


class Store:
    def __init__(self, spark: SparkSession, output: Output) -> None:
        self.spark = spark
        self.engine = engine_of(spark)
        self.files = self.engine.files()
        self.label = output.path or output.catalog_schema
        self.output = output
        self.schema = (
            ".".join(map(quoted, output.catalog_schema.split("."))) if output.catalog_schema else None
        )
        try:
            # Of the tables. A schema may have none, and only Spark may be allowed to touch one that it has.
            self.root = self._schema_location(output) if self.schema else self._qualified(str(output.path))
            self._files_root = self._qualified(output.files) if output.files else self.root
        except STORAGE_ERRORS as error:
            fix = "Check the URI, and that its connector is installed."
            if self.schema:
                fix = (
                    LASTING_FIX
                    if has_only_a_catalog_in_memory(self.spark)
                    else "Create the schema first, with a location."
                )
            raise InputError(f"The output {self.label} cannot be opened ({describe(error)}). {fix}") from None

    def _qualified(self, path: str) -> str:
        return self.files.qualified(as_uri(path))

    def _schema_location(self, output: Output) -> str:
        self.engine.refuse_catalogs(f"The output {self.label}")
        self.database = self.spark.catalog.getDatabase(str(self.schema))
        location = self.database.locationUri or ""
        # A client that only connects may not have even the server's local folders.
        if output.files and not (local_path(location) and self.files.exists(self.files.from_url(location))):
            return ""
        return location and self.files.from_url(location)

    @property
    def files_root(self) -> str:
        """The folder of the reports, and by default of the work."""
        if not self._files_root:
            raise InputError(f"The schema {self.label} has no location, which reports need. {FILES_FIX}")
        return self._files_root

    @property
    def is_fleeting(self) -> bool:
        """Whether the catalog forgets these tables when Spark stops."""
        return (
            bool(self.schema)
            and has_only_a_catalog_in_memory(self.spark)
            and self.database.catalog == SESSION_CATALOG
        )

    def work_dir(self, chosen: str | None = None) -> str:
        """For intermediate data. Its `runs` folder must never be a `runs` table, ours or another output's."""
        try:
            folder = self.files_root if chosen is None else self._qualified(chosen)
            is_output = _real(folder) in map(_real, (self.root, self._files_root)) or self.files.exists(
                f"{folder}/runs/_delta_log"
            )
        except STORAGE_ERRORS as error:
            raise InputError(f"The work folder {chosen} cannot be opened ({describe(error)}).") from None
        for table, parent in (dict.fromkeys(SCHEMAS, self.root) | {"reports": self._files_root}).items():
            if parent and f"{_real(folder)}/".startswith(f"{_real(parent)}/{table}/"):
                raise InputError(
                    f"`work_dir` is inside the output's {table!r}. Remove it, or choose another."
                )
        return f"{folder}/_netmotif/work" if is_output else folder

    def delta(self, table: str) -> DeltaTable:
        """It need not exist yet. Change it only within `commit`."""
        return (
            self.engine.delta_table(DeltaPlace(name=f"{self.schema}.{table}"))
            if self.schema
            else self._by_path(table)
        )

    def _by_path(self, table: str) -> DeltaTable:
        return self.engine.delta_table(DeltaPlace(folder=f"{self.root}/{table}"))

    def exists(self, table: str) -> bool:
        """Whether it has been created, which is known without a query."""
        if self.schema:
            return self.spark.catalog.tableExists(self.delta(table).name)
        log = f"{self.root}/{table}/_delta_log"
        first_commit = self.files.exists(f"{log}/{0:020}.json")
        return first_commit or self.files.exists(f"{log}/_last_checkpoint")

    def may_hold(self, table: str, *keys: str) -> bool:
        """False if it certainly has no row of these experiments, which spares a new output a query."""
        if not self.exists(table):
            return False
        folders = (f"{self.root}/{table}/{PARTITION}={key}" for key in keys)
        if self.schema or not keys or any(map(self.files.exists, folders)):
            return True
        # Under column mapping, files lie in folders of other names.
        names = (it.name for it in self.files.children(f"{self.root}/{table}") if it.is_folder)
        return not all(name.startswith(("_", f"{PARTITION}=")) for name in names)

    def read(self, table: str, *keys: str) -> DataFrame:
        """With today's columns, whether or not it has been upgraded. `keys` keep some experiments' rows."""
        frame = self.delta(table).read(_partition(keys))
        kinds = {name: from_arrow_type(SCHEMAS[table].field(name).type) for name in _lacking(table, frame)}
        nulls = {name: F.lit(None).cast(kind) for name, kind in kinds.items()}
        return frame.withColumns(nulls) if nulls else frame

    def lacking(self, table: str) -> list[str]:
        """The columns that were added after it was written."""
        return _lacking(table, self.delta(table).read())

    def has_one_commit(self, table: str) -> bool:
        """Known from two files of its log, so a new output need not be read. False if it cannot be told."""
        return not self.schema and self._logs_one_commit(table)

    def _logs_one_commit(self, table: str) -> bool:
        first, second = (f"{self.root}/{table}/_delta_log/{version:020}.json" for version in (0, 1))
        return self.files.exists(first) and not self.files.exists(second)

    def count_other_files(self, table: str, keys: Collection[str], known: Collection[str]) -> int | None:
        """Some experiments' data files but the known ones, committed or not. None if it cannot be told."""
        if self.schema:
            return None
        names = {url.rpartition("/")[2] for url in known}
        listed = (it for key in keys for it in self.files.children(f"{self.root}/{table}/{PARTITION}={key}"))
        return sum(not it.name.startswith((".", "_")) and it.name not in names for it in listed)

    def data_files(self, table: str, *keys: str) -> list[str]:
        """The URLs of those in use, from the table's log."""
        return self.delta(table).data_files(_partition(keys))

    def runs(self, *keys: str) -> list[ListedRun]:
        """The short columns of `runs`, of some experiments or of all."""
        if not self.exists("runs"):
            return []
        listed = self.read("runs", *keys).select(*(field.name for field in fields(ListedRun)))
        return [ListedRun(**row) for row in listed.toArrow().to_pylist()]

    def check(self) -> dict[str, dict[str, str]]:
        """Each table's properties. Refuses tables that a newer release wrote, or that are not ours."""
        found: dict[str, dict[str, str]] = {table: {} for table in SCHEMAS if self.exists(table)}
        if found:
            self.for_each(found, lambda table: found[table].update(self.delta(table).properties()))
        for table in found:
            version = found[table].get(FORMAT_PROPERTY, "")
            if not version.isdigit():
                # One that was made over leftovers gets its properties in a second commit.
                if self.delta(table).read().columns != SCHEMAS[table].names:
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

    def require_results(self) -> None:
        """Refuses an output that holds no runs, or that a newer release wrote."""
        if not self.exists("runs"):
            raise InputError(
                f"{self.label} holds no results. Give the `output` of a run of `netmotif analyze`."
            )
        self.check()

    def prepare(self) -> dict[str, dict[str, str]]:
        """Checks that the output can be written, and returns the properties of the tables that it had."""
        self.engine.require_delta()
        self.delta("runs")  # An engine may refuse the very place.
        # Any other schema there was made in this very session, by a caller who can read it while it lasts.
        if self.is_fleeting and self.database.name == "default":
            raise InputError(f"The output {self.label} is a catalog schema. {LASTING_FIX}")
        try:
            for folder in ("_netmotif", "reports"):
                probe = f"{self.files_root}/{folder}/_probe-{uuid.uuid4().hex}"
                self.files.write(probe, b"")
                self.files.delete(probe)
        except STORAGE_ERRORS as error:
            fix = "Choose another."
            if self.schema and self.files_root == self.root:
                fix = f"Its location may not be meant for reports and work. {FILES_FIX}"
            raise InputError(f"Cannot write to the output {self.label} ({describe(error)}). {fix}") from None
        for folder in filter(None, {self.root, self.files_root}):
            require_shared_folder(self.spark, self.files, folder, "output")
        properties = self.check()
        for table in SCHEMAS:
            if table in properties:
                self.delta(table).require_writable()
            else:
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
                self.write(table, self.frame_of(SCHEMAS[table].empty_table()))
            except STORAGE_ERRORS as error:
                fix = (
                    LASTING_FIX if self.is_fleeting else "Check its permissions, and that it supports Delta."
                )
                raise InputError(
                    f"Cannot create the table {table!r} in {self.label} ({describe(error)}). {fix}"
                ) from None

    def frame_of(self, rows: pa.Table) -> DataFrame:
        """A few rows, or none, to be written as one file."""
        return self.engine.frame_of(rows).coalesce(1)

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
                self.delta(table).write(rows, replacing)
            else:
                self._create(table, rows)

        self.commit(table, attempt)

    def _leftovers(self, table: str) -> list[Entry]:
        """What lies in the folder of a table that does not exist."""
        return self.files.children(f"{self.root}/{table}") if self.root else []

    def _create(self, table: str, rows: DataFrame) -> None:
        """Whatever an interrupted try left. None of that is deleted; `prune` takes the data files."""
        stored = self.delta(table)
        if not self.schema and self._leftovers(table):
            stored.create_over_leftovers(rows, PARTITION, properties_of(table))
        elif self.schema and self._is_unregistered(table):
            self.spark.catalog.createTable(stored.name, f"{self.root}/{table}", "delta")
            stored.write(rows)
        else:
            stored.create(rows, PARTITION, properties_of(table))

    def _is_unregistered(self, table: str) -> bool:
        """Whether a try of ours died between a table's first commit and its entry in the catalog."""
        return (
            bool(self.root)
            and self._logs_one_commit(table)
            and FORMAT_PROPERTY in self._by_path(table).properties()
        )

    def delete(self, table: str, predicate: str) -> None:
        """One commit."""
        self.commit(table, lambda: self.delta(table).delete(predicate))

    def compact(self, table: str, keys: Collection[str]) -> None:
        """Rewrites these experiments' rows in fewer files."""
        self.commit(table, lambda: self.delta(table).compact(PARTITION, keys))

    def for_each(self, tables: Collection[str], commit: Callable[[str], None]) -> None:
        """All at once, since a small commit or query mostly waits."""
        with ThreadPoolExecutor(len(tables)) as pool:
            wrapped = [self.engine.inheriting(commit) for _ in tables]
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
        if self.root and (folder := local_path(self.root)):
            return FileLock(f"{folder}/_netmotif/{table}.lock")
        return nullcontext()
