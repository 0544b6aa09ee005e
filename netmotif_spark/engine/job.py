"""A job: the session, the folders and the bookkeeping that a command's checkpoints share."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import NullType

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.engine import claims
from netmotif_spark.engine.errors import STORAGE_ERRORS
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.progress import Progress
from netmotif_spark.engine.settings import own_session, reading_in
from netmotif_spark.engine.shared_storage import require_shared_folder
from netmotif_spark.engine.workspace import HeldWorkspace, Workspace
from netmotif_spark.spec.experiment import as_uri


@dataclass(frozen=True)
class Job:
    root: Workspace  # Outlives the job
    scratch: Workspace  # Removed when it ends
    progress: Progress
    ledger: Ledger
    ending: ExitStack

    def adopted(self, frame: DataFrame) -> DataFrame:
        """A frame of another job's, for use in this one's session."""
        return engine_of(self.root.spark).adopted(frame)

    def hold_checkpoints(self, key: str) -> Workspace:
        """A folder that outlives the job if it fails, so that the next one resumes."""
        checkpoints = self.root.hold("runs", key)
        self.ending.callback(_quietly, checkpoints.let_go)
        return checkpoints

    @contextmanager
    def reading(self, time_zone: str, *given: Any) -> Iterator[list[Any]]:
        """As `reading_in`, with the caller's frames, which keep the meaning that their own zone gave."""
        spark = self.root.spark
        with engine_of(spark).turn():
            frames = [self._callers(it, time_zone) if isinstance(it, DataFrame) else it for it in given]
            with reading_in(spark, time_zone):
                yield frames

    def _callers(self, frame: DataFrame, time_zone: str) -> DataFrame:
        engine = engine_of(self.root.spark)
        if engine.keeps_meaning(time_zone):
            return engine.adopted(frame)
        numbered = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        untyped = [field.name for field in numbered.schema if isinstance(field.dataType, NullType)]
        for name in untyped:  # Parquet has no such type.
            numbered = numbered.withColumn(name, F.col(name).cast("string"))
        return self.scratch.materialize(numbered).toDF(*frame.columns)


def _quietly(tidy: Callable[[], None]) -> None:
    """A failure here must not hide the job's own outcome, and a later sweep takes what is left."""
    with suppress(Exception):
        tidy()


@contextmanager
def job_in(spark: SparkSession, folder: str, label: str, is_first: bool = True) -> Iterator[Job]:
    """`spark` is an `own_session`. Of a night's jobs in one folder, only the first checks and sweeps it."""
    root = Workspace(spark, engine_of(spark).files(), as_uri(folder))
    try:
        if is_first:  # The scratch data of runs that were killed
            _quietly(lambda: claims.sweep(root.files, root.folder, float("inf"), ("scratch",)))
        scratch = root.hold("scratch", uuid.uuid4().hex)
    except STORAGE_ERRORS as error:
        raise InputError(
            f"Cannot write to the work folder {folder} ({describe(error)}). Choose another."
        ) from None
    with ExitStack() as ending:
        ending.callback(_quietly, scratch.discard)
        if is_first:
            require_shared_folder(spark, root.files, root.folder, "work folder")
        yield Job(root, scratch, Progress(spark, label), Ledger(), ending)


@contextmanager
def temporary_job(
    spark: SparkSession, label: str, folder: str | None, time_zone: str = "UTC"
) -> Iterator[Job]:
    """Opens a job for a command that keeps no intermediate data.

    On a cluster, `folder` must be shared storage.
    """
    if folder is None and not engine_of(spark).is_local:
        raise InputError(
            "On a cluster or a server, this command needs --work-dir: a folder that every executor can reach."
        )
    with (
        tempfile.TemporaryDirectory() as local,
        job_in(own_session(spark), folder or local, label) as job,
        reading_in(job.root.spark, time_zone),
    ):
        yield job
        for note in job.ledger.notes:
            job.progress.say(note)


def sampling_job(spark: SparkSession, label: str) -> Job:
    """A job that reads only samples, and writes nothing. `spark` is an `own_session`."""
    held = HeldWorkspace(spark, engine_of(spark).files(), "")
    return Job(held, held, Progress(spark, label), Ledger(), ExitStack())
