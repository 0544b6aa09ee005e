"""All that differs between engines. What is written here uses Spark's public API, and is the default."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from netmotif_spark.engine.delta import DeltaPlace, DeltaTable
from netmotif_spark.engine.files import Files, literal
from netmotif_spark.engine.motif_joins import find_by_joins

JSON_OBJECT = "map<string,string>"  # A value that is itself an object stays JSON text.
Task = TypeVar("Task", bound=Callable[..., Any])
_HASHING_TO: dict[tuple[str, int], list[int]] = {}


class TaskCount(NamedTuple):
    """Of a stage's running jobs. How many more jobs it will start is not known."""

    done: int
    total: int


class RunningJobs(NamedTuple):
    """A handle on the jobs of one stage. Any thread may use it."""

    count_tasks: Callable[[], TaskCount]
    cancel: Callable[[], object]
    have_ended: Callable[[], bool]  # A cancelled task takes a moment to stop.


class RawRange(NamedTuple):
    """The values of a Parquet column of 64-bit integers that are wanted, beside its nulls."""

    column: str
    low: int
    after: int


class Engine(ABC):
    """One session's engine. It is cheap to make: see `engine_of`."""

    name: str
    is_local: bool  # Whether its tasks run on this machine
    task_bytes = float("inf")  # The memory that a Python task may take
    is_spark = True  # If not, a user's SQL is taken only as far as it is known to mean the same.
    reads_text = True  # Whether its own reader of text files is used. If not, Python tasks read them.

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    # Sessions and settings

    @abstractmethod
    def check(self) -> None:
        """Raises `SetupError` if a run would fail in this session, and says what it lacks."""

    @property
    @abstractmethod
    def cores(self) -> int:
        """How many tasks run at once."""

    @abstractmethod
    def described(self) -> str:
        """For `netmotif doctor`, after `check`. It may raise `SetupError` for what only may fail."""

    def versions(self) -> dict[str, str]:
        """For the record of a run."""
        return {"engine": self.name, "spark": self.spark.version}

    @abstractmethod
    def own_session(self) -> SparkSession:
        """The session for a run to work in, with the caller's views and functions."""

    def turn(self) -> AbstractContextManager[object]:
        """Held while a run depends on settings that it has changed, if other threads share the session."""
        return nullcontext()

    def adopted(self, frame: DataFrame) -> DataFrame:
        """A frame of the caller's session or of another run's, for use in this one."""
        return frame

    def keeps_meaning(self, time_zone: str) -> bool:
        """Whether an `adopted` frame means what it meant to the caller, once the session is in that zone."""
        return True

    def may_tune(self, setting: str) -> bool:
        """Whether to change a setting on which only speed depends."""
        return True

    def inheriting(self, task: Task) -> Task:
        """For another thread to call, with this thread's labels on its jobs."""
        return task

    @abstractmethod
    def labelled_jobs(self, description: str) -> AbstractContextManager[RunningJobs]:
        """Marks the jobs that this thread starts meanwhile."""

    def warm_up(self, delta: bool) -> None:  # noqa: B027
        """Uses an idle core on what a run will soon need. With `delta`, that includes a commit."""

    def give_back_memory(self) -> None:  # noqa: B027
        """Before a stage in which the Python tasks need it."""

    # Files and tables

    @abstractmethod
    def files(self) -> Files:
        """As the driver reaches them."""

    def url(self, path: str) -> str:
        """A qualified path, as the engine's writers take it."""
        return path

    def url_to_read(self, path: str) -> str:
        """The same, for its readers."""
        return literal(self.url(path))

    def reader_of(self, paths: Sequence[str]) -> tuple[DataFrameReader, list[str]]:
        """A reader that takes these qualified paths as they are, and the paths to give it."""
        reader = self.spark.read.options(__globPaths__=False, recursiveFileLookup=True)
        if any(":" in path.rsplit("/", 1)[-1] for path in paths):
            # Hadoop cannot name the checksum file of a local file with a colon, so it must not look for one.
            reader = reader.option("fs.file.impl", "org.apache.hadoop.fs.RawLocalFileSystem")
            reader = reader.option("fs.file.impl.disable.cache", True)
        return reader, [self.url(path) for path in paths]

    def reads_parquet(self, types: Sequence[pa.DataType]) -> bool:
        """Whether its own reader is used for a file with these columns. If not, Python tasks read it."""
        return True

    def skipping_options(self, wanted: RawRange) -> dict[str, str]:
        """Options under which its Parquet reader skips the row groups outside a range, if it has any."""
        return {}

    def delta_table(self, place: DeltaPlace) -> DeltaTable:
        """It need not exist yet."""
        return DeltaTable(self.spark, place, place.folder and self.url(place.folder))

    def require_delta(self) -> None:  # noqa: B027
        """Raises `SetupError` if it lacks Delta, unless `check` has seen to that."""

    def refuse_catalogs(self, name: str) -> None:  # noqa: B027
        """Raises `InputError` if a table or a schema cannot be given by name."""

    # Queries

    def frame_of(self, rows: pa.Table) -> DataFrame:
        """Rows that the driver holds, which may be none."""
        return self.spark.createDataFrame(rows, from_arrow_schema(rows.schema, prefer_timestamp_ntz=True))

    def validate(self, frame: DataFrame) -> None:
        """Raises if the query makes no sense, and runs nothing. A server looks only when it is asked."""
        frame.schema  # noqa: B018

    def observed(
        self, frame: DataFrame, *aggregates: Column
    ) -> tuple[DataFrame, Callable[[], dict[str, Any]]]:
        """The frame to run in place of this one, and a function that then gives its aggregates."""
        observation = Observation()
        return frame.observe(observation, *aggregates), lambda: observation.get

    def stored_and_observed(
        self, frame: DataFrame, aggregates: Sequence[Column], store: Callable[[DataFrame], DataFrame]
    ) -> tuple[DataFrame, dict[str, Any]]:
        """As `observed`, for a frame that is stored whole."""
        watched, totals = self.observed(frame, *aggregates)
        return store(watched), totals()

    def into_partitions(self, frame: DataFrame, count: int, number: Column) -> DataFrame:
        """Rows with one `number`, from 0 to `count`, meet in one task.

        Rows can only be shared out by hash, so this finds for each partition a value that hashes to it.
        """
        if (self.name, count) not in _HASHING_TO:
            candidates = self.spark.range(40 * count).repartition(count, "id")
            placed = candidates.select("id", F.spark_partition_id().alias("partition"))
            first = placed.groupBy("partition").agg(F.min("id")).collect()
            _HASHING_TO[self.name, count] = [value for _, value in sorted(first)]
        values = _HASHING_TO[self.name, count]
        listed = F.split(F.lit(",".join(map(str, values))), ",").cast("array<long>")
        return frame.repartition(count, F.get(listed, (number % len(values)).cast("int")))

    def planned_apart(self, frame: DataFrame) -> DataFrame:
        """The same rows, of columns with long expressions that later steps will mention many times."""
        return frame

    def spread(self, blocks: DataFrame) -> DataFrame:
        """Stored rows, each of them much work, so that every core gets some."""
        return blocks

    def find(self, motif: str, vertices: DataFrame, edges: DataFrame, read: Sequence[str] = ()) -> DataFrame:
        """A motif query, in GraphFrames' language. `read` are the vertices whose columns the caller uses."""
        return find_by_joins(motif, vertices, edges, read)

    def json_object(self, text: Column, strict: bool = False) -> Column:
        """A map from keys to text, or null. `strict` allows no single quotes and no repeated key."""
        parsed = F.from_json(text, JSON_OBJECT)
        return F.when(F.try_parse_json(text).isNotNull(), parsed) if strict else parsed

    @contextmanager
    def set_for_a_while(self, settings: Mapping[str, str]) -> Iterator[None]:
        """Puts each setting back as it was, set or unset."""
        conf = self.spark.conf
        earlier: dict[str, str | None] = {}
        with self.turn() if settings else nullcontext():
            try:
                for key, value in settings.items():
                    before = conf.get(key, None)
                    conf.set(key, value)
                    earlier[key] = before
                yield
            finally:
                for key, before in earlier.items():
                    conf.unset(key) if before is None else conf.set(key, before)
