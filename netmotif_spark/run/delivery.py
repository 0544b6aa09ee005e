"""From a finished analysis to its tables and its report."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import pyarrow as pa
from pyspark.sql import DataFrame

from netmotif_spark.common.errors import describe
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.stopping import finishing
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.policy import policy
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.site import (
    report_shows,
    rewrite_reports,
    write_first_index,
    write_index,
    write_report,
)
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.rows import facts_to_row, to_tables
from netmotif_spark.results.runs import ListedRun, RunFacts
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.compaction import compact_ended
from netmotif_spark.tables.current import keep_newest_census
from netmotif_spark.tables.publish import Run, publish, remove_replaced
from netmotif_spark.tables.schemas import FORMAT_VERSION, experiment_key
from netmotif_spark.tables.store import Store
from netmotif_spark.version import __version__


@dataclass(frozen=True)
class Analysis:
    findings: Findings
    census: DataFrame | None  # An audience has none.
    replicates: int
    checkpoints: Workspace | None  # Kept if the run dies, so that the next one resumes.


@dataclass(frozen=True)
class Published:
    tables: Mapping[str, pa.Table]  # This run's rows, of every table but `census`
    report: str | None  # None if it could not be written
    warnings: list[str]  # What went wrong after the results were in place


@dataclass(frozen=True)
class Unpublished:
    spec: Spec
    run: Run
    started: datetime
    analysis: Analysis
    store: Store
    job: Job
    cleanup: ExitStack  # Ends the job, whose scratch data `census` still needs

    def deliver(self, index: bool) -> Published:
        """Call it once, in any thread. If it raises, the earlier results stand."""
        spec = self.spec
        store = self.store
        run = self.run
        progress = self.job.progress
        report = None
        warnings = []

        @contextmanager
        def afterwards(failure: str) -> Iterator[None]:
            try:
                yield
            except Exception as error:
                warnings.append(f"The results were published, but {failure} ({describe(error)}).")
                progress.say(f"warning: {warnings[-1]}")

        with finishing(), self.cleanup:
            tables = self._tables()
            with progress.stage("publish"):
                known = publish(store, run, tables, None if spec.census_nights == 0 else self.analysis.census)
                with afterwards("older rows could not be deleted; the next run will do it"):
                    _remove_older_rows(store, spec, run, known)
            with afterwards("its intermediate data could not be removed"):
                if self.analysis.checkpoints:
                    self.analysis.checkpoints.discard_unless_shared()
            with progress.stage("report"):
                with afterwards("the report is out of date until you run `netmotif report`"):
                    other_nights = any(row.as_of != run.as_of for row in known)
                    report = write_report(store, spec.experiment, tables, other_nights)
                if index:
                    with afterwards("the index is out of date until you run `netmotif report`"):
                        refresh_index(store, tables)
        return Published(tables, report, warnings)

    def _tables(self) -> dict[str, pa.Table]:
        spec = self.spec
        job = self.job
        resolved = spec.model_dump(mode="json", by_alias=True, exclude_none=True)
        resolved["replicates"] = self.analysis.replicates
        if spec.tree is None:
            resolved["tree"] = False
        facts = RunFacts(
            **vars(self.run),
            started_at=self.started,
            spec=resolved,
            versions={"netmotif-spark": __version__} | engine_of(self.store.spark).versions() | _libraries(),
            input_counts=job.ledger.counts,
            stage_seconds=job.progress.seconds,
            reused_stages=job.root.reused,
            notes=job.ledger.notes,
            policy=vars(policy()),
            row_account=[vars(line) for line in job.ledger.account],
        )
        runs = [facts_to_row(facts) | {"format_version": FORMAT_VERSION, "status": "ok"}]
        rows = to_tables(self.analysis.findings) | {"runs": runs}
        return {name: self.run.table(name, content) for name, content in rows.items()}


def _remove_older_rows(store: Store, spec: Spec, run: Run, known: list[ListedRun]) -> None:
    remove_replaced(store, run, known)
    if spec.census_nights is not None:
        keep_newest_census(store, spec.experiment, spec.census_nights)


def complete_delivery(store: Store, spec: Spec, run: Run) -> None:
    """Does what an experiment's last run left undone, if it died once its results were current.

    The report is the last of those steps, and no later run will take them.
    """
    if report_shows(store, run.experiment, run.run_id):
        return
    known = [row for row in store.runs(experiment_key(run.experiment)) if row.as_of == run.as_of]
    turn = max(row.turn or 0 for row in known if row.run_id == run.run_id)
    # A later turn may be a rerun that is being published now.
    _remove_older_rows(store, spec, run, [row for row in known if (row.turn or 0) < turn])
    rewrite_reports(store, experiment_key(run.experiment))


def refresh_index(store: Store, published: Mapping[str, pa.Table] | None = None) -> str:
    """`published` spares reading the tables back when the output holds just that one run."""
    if published and store.has_one_commit("runs"):
        return write_first_index(store, RunResults.of(published))
    runs = store.runs()
    compact_ended(store, runs)
    return write_index(store, runs)


@cache
def _libraries() -> dict[str, str]:
    versions = {}
    for name in ("delta-spark", "graphframes-py", "numpy", "numba", "scikit-learn"):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:  # Shipped as a zip, or inside a jar.
            versions[name] = "unknown"
    return versions
