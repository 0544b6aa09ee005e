"""A job: the session, the folders and the bookkeeping that a command's checkpoints share."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.runtime import claims
from netmotif_spark.runtime.files import Files
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.runtime.progress import Progress
from netmotif_spark.runtime.settings import is_local, own_session
from netmotif_spark.runtime.shared_storage import require_shared_folder
from netmotif_spark.runtime.workspace import Workspace
from netmotif_spark.spec.experiment import as_uri


@dataclass(frozen=True)
class Job:
    root: Workspace  # Outlives the job
    scratch: Workspace  # Removed when it ends
    progress: Progress
    ledger: Ledger
    ending: ExitStack

    def hold_checkpoints(self, key: str) -> Workspace:
        """A folder that outlives the job if it fails, so that the next one resumes."""
        checkpoints = self.root.hold("runs", key)
        self.ending.callback(_quietly, checkpoints.let_go)
        return checkpoints


def _quietly(tidy: Callable[[], None]) -> None:
    """A failure here must not hide the job's own outcome, and a later sweep takes what is left."""
    with suppress(Exception):
        tidy()


@contextmanager
def job_in(spark: SparkSession, folder: str, label: str) -> Iterator[Job]:
    """`spark` is an `own_session`."""
    root = Workspace(spark, Files(spark), as_uri(folder))
    try:
        _quietly(
            lambda: claims.sweep(root.files, root.folder, float("inf"), ("scratch",))
        )  # Of runs that were killed
        scratch = root.hold("scratch", uuid.uuid4().hex)
    except (Py4JJavaError, OSError) as error:
        raise InputError(
            f"Cannot write to the work folder {folder} ({describe(error)}). Choose another."
        ) from None
    with ExitStack() as ending:
        ending.callback(_quietly, scratch.discard)
        require_shared_folder(spark, root.files, root.folder, "work folder")
        yield Job(root, scratch, Progress(spark, label), Ledger(), ending)


@contextmanager
def temporary_job(
    spark: SparkSession, label: str, folder: str | None, time_zone: str = "UTC"
) -> Iterator[Job]:
    """For commands that keep no intermediate data. On a cluster, `folder` must be shared storage."""
    if folder is None and not is_local(spark):
        raise InputError(
            "On a cluster this command needs --work-dir: a folder that every executor can reach."
        )
    with (
        tempfile.TemporaryDirectory() as local,
        job_in(own_session(spark, time_zone), folder or local, label) as job,
    ):
        yield job
        for note in job.ledger.notes:
            job.progress.say(note)
