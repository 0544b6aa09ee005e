"""The reports of an output, built from its tables."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.decision.history import LEAST_EXPERIMENTS, PastEffect, UsualSpillover, usual_spillover
from netmotif_spark.engine.stopping import raise_if_requested
from netmotif_spark.report.folder import index_name, page_names, write_page
from netmotif_spark.report.index import index_lines
from netmotif_spark.report.nights import CurrentRun, NightlyEffect
from netmotif_spark.report.pages import render, report_page
from netmotif_spark.report.reading import RunResults, main_metric
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Decision, Estimate, Interval
from netmotif_spark.results.rows import TableRow, from_row
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.tables.current import current_runs
from netmotif_spark.tables.older_rows import read_findings
from netmotif_spark.tables.schemas import SCHEMAS, experiment_key
from netmotif_spark.tables.store import Store

INDEXED = ("decisions", "verdicts", "runs")
REPORTED = tuple(name for name in SCHEMAS if name != "census")


def _rows(frame: DataFrame) -> list[TableRow]:
    return frame.toArrow().to_pylist()


def _of_runs(store: Store, table: str, run_ids: list[str], *keys: str) -> list[TableRow]:
    """A table that does not exist has no rows."""
    if not store.exists(table):
        return []
    return _rows(store.read(table, *keys).where(F.col("run_id").isin(run_ids)))


def _latest(store: Store, *keys: str) -> list[RunResults]:
    """Each experiment's run for its newest date."""
    current = [run.run_id for run in current_runs(store, *keys, newest=1)]
    rows = {name: _of_runs(store, name, current, *keys) for name in REPORTED if current}
    return [
        RunResults.from_rows(
            {name: [row for row in found if row["run_id"] == run] for name, found in rows.items()}
        )
        for run in current
    ]


class PastNights(NamedTuple):
    """What an experiment's report shows of its other dates."""

    effects: list[NightlyEffect]
    newest: date = date.min


def past_nights(store: Store, *keys: str) -> dict[str, PastNights]:
    """By the key of each experiment that has results."""
    labels = ("run_id", "as_of", "metric", "variant")
    naive = store.read("estimates", *keys).where("estimator = 'naive' AND segment IS NULL")

    def of(estimand: str, column: str) -> Column:
        return F.max(F.when(F.col("estimand") == estimand, F.col(column)))

    series = naive.groupBy(*labels).agg(
        of("tau", "estimate").alias("estimate"),
        of("lift", "estimate").alias("lift"),
        of("lift", "ci_lower").alias("lift_lower"),
        of("lift", "ci_upper").alias("lift_upper"),
    )
    series = series.withColumns({"claim": F.lit("about"), "series": F.lit("naive")})
    if store.exists("verdicts"):
        series = series.union(store.read("verdicts", *keys).select(*series.columns[:-1], F.lit("verdict")))
    current = {run.run_id: run for run in current_runs(store, *keys)}
    past = {run.experiment_key: PastNights([], run.as_of) for run in current.values()}  # The newest is last.
    for row in _rows(series):
        lift = Interval.of(row["lift"], row["lift_lower"], row["lift_upper"])
        if row["run_id"] in current and lift:
            lift = lift.times(-1) if lift.estimate * row["estimate"] < 0 else lift
            past[current[row["run_id"]].experiment_key].effects.append(
                NightlyEffect(row["series"], row["as_of"], row["metric"], row["variant"], row["claim"], lift)
            )
    return past


def _page_of(experiment: str) -> str:
    return f"{experiment_key(experiment)}.html"


def report_shows(store: Store, experiment: str, run_id: str) -> bool:
    """Whether its page is of this run. It is not if the run died between publishing and writing it."""
    return page_names(store, _page_of(experiment), run_id)


def _write_report(store: Store, reading: RunResults, history: list[NightlyEffect]) -> str:
    page = report_page(reading, history, index_name(store))
    return write_page(store, _page_of(reading.run.experiment), page)


def write_report(store: Store, published: Mapping[str, Any], past: PastNights) -> str:
    """The report shows the newest date, which after a backfill is not the one just published."""
    reading = RunResults.of(published)
    if past.newest > reading.run.as_of:
        (reading,) = _latest(store, experiment_key(reading.run.experiment))
    return _write_report(store, reading, past.effects)


def write_index(store: Store, runs: list[ListedRun]) -> str:
    """The page of all the experiments. Returns its path."""
    nights = _newest_nights(store)
    has_history = len({night.experiment for night in nights}) >= LEAST_EXPERIMENTS
    return _write_index(store, nights, runs, _usual_spillovers(store, nights) if has_history else [])


def read_history(store: Store) -> list[UsualSpillover]:
    """Each metric's usual spillover, over an output's experiments."""
    store.require_results()
    return _usual_spillovers(store, _newest_nights(store))


def _usual_spillovers(store: Store, nights: list[CurrentRun]) -> list[UsualSpillover]:
    """By metric, from each experiment's newest night."""
    newest = {night.experiment: night for night in sorted(nights, key=lambda night: night.as_of)}
    if not newest:
        return []
    own = F.col("run_id").isin([night.run_id for night in newest.values()])
    wanted = F.col("estimator").isin("naive", "debiased") & F.col("segment").isNull()
    estimates: dict[str, list[Estimate]] = defaultdict(list)
    for row in _rows(store.read("estimates").where(own).where(wanted)):
        estimates[row["experiment"]].append(from_row(Estimate, row))
    effects: dict[str, list[PastEffect]] = defaultdict(list)
    for name, night in newest.items():
        findings = Findings([*estimates[name], *night.findings])
        for metric, variant in {(it.metric, it.variant) for it in estimates[name]}:
            effect = PastEffect.of(name, findings.about(metric, variant))
            effects[str(metric)] += [effect] if effect else []
    return [usual_spillover(metric, effects[metric]) for metric in sorted(effects)]


def write_first_index(store: Store, only: RunResults) -> str:
    """Writes the index of an output that holds just this run, which need not be read back."""
    run = only.run
    key = experiment_key(run.experiment)
    night = CurrentRun(run.experiment, key, run.as_of, only.findings, run.run_id, main_metric(run.spec))
    return _write_index(store, [night], [], [])


def _write_index(
    store: Store, nights: list[CurrentRun], runs: list[ListedRun], history: list[UsualSpillover]
) -> str:
    shown = [it for it in history if it.experiments >= LEAST_EXPERIMENTS]
    return write_page(
        store, index_name(store), render("index.html", lines=index_lines(nights, runs), history=shown)
    )


def _newest_nights(store: Store) -> list[CurrentRun]:
    """Each experiment's current runs on its two newest dates."""
    nights = current_runs(store, newest=2)
    if not nights:
        return []
    tables: dict[str, dict[str, list[TableRow]]] = {night.run_id: {} for night in nights}
    run_ids = list(tables)

    def read(name: str) -> None:
        for row in _of_runs(store, name, run_ids):
            tables[row["run_id"]].setdefault(name, []).append(row)

    store.for_each(INDEXED, read)
    specs = {
        run_id: json.loads(own.pop("runs", [{}])[0].get("spec") or "{}") for run_id, own in tables.items()
    }
    return [
        CurrentRun(
            night.experiment,
            night.experiment_key,
            night.as_of,
            read_findings(tables[night.run_id]),
            night.run_id,
            main_metric(specs[night.run_id]) if specs[night.run_id].get("metrics") else None,
        )
        for night in nights
    ]


def decisions_before(store: Store, experiments: Sequence[str], day: date) -> dict[str, list[Decision]]:
    """Each experiment's decisions on its last night before that day, if it has had one."""
    keys = list(map(experiment_key, experiments))
    last = {run.experiment: run.run_id for run in current_runs(store, *keys) if run.as_of < day}
    rows = _of_runs(store, "decisions", list(last.values()), *keys) if last else []
    return {
        name: read_findings({"decisions": [row for row in rows if row["run_id"] == run_id]}).decisions
        for name, run_id in last.items()
    }


def rewrite_reports(store: Store, *keys: str) -> list[str]:
    """Writes some experiments' reports again from the tables, or all of them."""
    pages = []
    latest = _latest(store, *keys)
    past = past_nights(store, *keys) if latest else {}
    for reading in latest:
        raise_if_requested()
        pages.append(_write_report(store, reading, past[experiment_key(reading.run.experiment)].effects))
    return pages


def _with_its_files(store: Store) -> Store:
    """The same tables, with the `output.files` that their newest run was given."""
    store.require_results()
    for newest in current_runs(store, newest=1)[-1:]:
        (row,) = _of_runs(store, "runs", [newest.run_id], newest.experiment_key)
        if files := json.loads(row["spec"] or "{}").get("output", {}).get("files"):
            return Store(store.spark, store.output.model_copy(update={"files": files}))
    return store


def rebuild(store: Store) -> list[str]:
    """Writes the index and every report again from the tables, and returns their paths."""
    store = _with_its_files(store)
    pages = rewrite_reports(store)
    return [write_index(store, store.runs()), *pages]
