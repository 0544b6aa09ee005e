"""From a group's finished analyses to their tables and their reports."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import pyarrow as pa

from netmotif_spark.common.errors import describe
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.progress import Progress, say
from netmotif_spark.policy import policy
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.site import (
    PastNights,
    past_nights,
    report_shows,
    rewrite_reports,
    write_first_index,
    write_index,
    write_report,
)
from netmotif_spark.results.rows import facts_to_row, to_tables
from netmotif_spark.results.runs import ListedRun, RunFacts
from netmotif_spark.run.batch import Member
from netmotif_spark.run.pipeline import Analysis
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.compaction import compact_ended
from netmotif_spark.tables.current import keep_newest_census
from netmotif_spark.tables.publish import Draft, Run, Superseded, publish, remove_replaced
from netmotif_spark.tables.schemas import FORMAT_VERSION, experiment_key
from netmotif_spark.tables.store import Store
from netmotif_spark.version import __version__

STALE_REPORT = "the report is out of date until you run `netmotif report`"


@dataclass
class Published:
    tables: Mapping[str, pa.Table]  # This run's rows, of every table but `census`
    report: str | None = None  # None if it could not be written
    warnings: list[str] = field(default_factory=list)  # What went wrong after the results were in place


def deliver_group(
    store: Store, as_of: date, started: datetime, analyses: Mapping[Member, Analysis]
) -> dict[Member, Published]:
    """Publishes them together. A member whose earlier results stand instead has its `failure`.

    If the commits fail, each half is tried by itself, so that one experiment's fault stays its own.
    """
    members = list(analyses)
    if not members:
        return {}
    label = members[0].spec.experiment if len(members) == 1 else f"{len(members)} experiments"
    progress = Progress(store.spark, label)
    try:
        with progress.stage("publish"):
            drafts = {member: _draft(member, as_of, started, analyses[member]) for member in members}
            known = publish(store, list(drafts.values()))
    except Exception as error:
        at_fault = [
            it
            for it in members
            if isinstance(error, Superseded) and it.spec.experiment == error.run.experiment
        ]
        for member in members if len(members) == 1 else at_fault:
            member.failure = error
        rest = [member for member in members if member.failure is None]
        published: dict[Member, Published] = {}
        for part in [rest] if at_fault else [rest[: len(rest) // 2], rest[len(rest) // 2 :]]:
            published |= deliver_group(store, as_of, started, {member: analyses[member] for member in part})
        return published
    with progress.stage("report"):
        return _after_publishing(store, drafts, analyses, known)


def _after_publishing(
    store: Store, drafts: Mapping[Member, Draft], analyses: Mapping[Member, Analysis], known: list[ListedRun]
) -> dict[Member, Published]:
    """Removes what the new runs replace, and writes their reports. A failure is now only a warning."""
    published = {member: Published(draft.tables) for member, draft in drafts.items()}
    by_name = {member.spec.experiment: own for member, own in published.items()}
    runs = [draft.run for draft in drafts.values()]
    with afterwards(by_name, "older rows could not be deleted; the next run will do it"):
        remove_replaced(store, runs, known)
        keep_newest_census(store, [member.spec for member in drafts])
    past = None
    with afterwards(by_name, STALE_REPORT):
        keys = {row.experiment_key for row in known if row.as_of != runs[0].as_of}
        past = past_nights(store, *keys) if keys else {}
    for member, own in published.items():
        with afterwards({member.spec.experiment: own}, "its intermediate data could not be removed"):
            if checkpoints := analyses[member].checkpoints:
                checkpoints.discard_unless_shared()
        with afterwards({member.spec.experiment: own}, STALE_REPORT):
            if past is not None:
                nights = past.get(experiment_key(member.spec.experiment), PastNights([]))
                own.report = write_report(store, own.tables, nights)
    return published


@contextmanager
def afterwards(published: Mapping[str, Published], failure: str) -> Iterator[None]:
    """A step that cannot undo the results. If it fails, each of these has a warning. They are by name."""
    try:
        yield
    except Exception as error:
        for name, own in published.items():
            own.warnings.append(f"The results were published, but {failure} ({describe(error)}).")
            say(f"[{name}] warning: {own.warnings[-1]}")


def _draft(member: Member, as_of: date, started: datetime, analysis: Analysis) -> Draft:
    """Each try has a new id, since one that failed may have left rows."""
    spec = member.spec
    job = member.job
    run = Run(spec.experiment, as_of, uuid.uuid4().hex)
    resolved = spec.model_dump(mode="json", by_alias=True, exclude_none=True)
    resolved["replicates"] = analysis.replicates
    if spec.tree is None:
        resolved["tree"] = False
    facts = RunFacts(
        **vars(run),
        started_at=started,
        spec=resolved,
        versions={"netmotif-spark": __version__} | engine_of(job.root.spark).versions() | _libraries(),
        input_counts=job.ledger.counts,
        stage_seconds=job.progress.seconds,
        reused_stages=job.root.reused,
        notes=job.ledger.notes,
        policy=vars(policy()),
        row_account=[vars(line) for line in job.ledger.account],
    )
    runs = [facts_to_row(facts) | {"format_version": FORMAT_VERSION, "status": "ok"}]
    rows = to_tables(analysis.findings) | {"runs": runs}
    tables = {name: run.table(name, content) for name, content in rows.items()}
    return Draft(run, tables, None if spec.census_nights == 0 else analysis.census)


def complete_delivery(store: Store, spec: Spec, run: Run) -> None:
    """Does what an experiment's last run left undone, if it died once its results were current.

    The report is the last of those steps, and no later run will take them.
    """
    if report_shows(store, run.experiment, run.run_id):
        return
    known = [row for row in store.runs(experiment_key(run.experiment)) if row.as_of == run.as_of]
    turn = max(row.turn or 0 for row in known if row.run_id == run.run_id)
    # A later turn may be a rerun that is being published now.
    remove_replaced(store, [run], [row for row in known if (row.turn or 0) < turn])
    keep_newest_census(store, [spec])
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
