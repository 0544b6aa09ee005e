"""The reports of an output, built from its tables."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.inference.findings import Row
from netmotif_spark.report.folder import index_name, write_page
from netmotif_spark.report.index import INDEXED, index_lines
from netmotif_spark.report.pages import render, report_page
from netmotif_spark.report.reading import Reading
from netmotif_spark.runtime.stopping import raise_if_requested
from netmotif_spark.tables.schemas import PARTITION, SCHEMAS, experiment_key
from netmotif_spark.tables.store import Store

REPORTED = tuple(name for name in SCHEMAS if name != "census")


def _rows(frame: DataFrame) -> list[Row]:
    return frame.toArrow().to_pylist()


def _of_runs(store: Store, table: str, run_ids: list[str]) -> list[Row]:
    """An output of an earlier release lacks the tables added since."""
    return _rows(store.read(table).where(F.col("run_id").isin(run_ids))) if store.exists(table) else []


def _latest(store: Store, key: str | None = None) -> list[Reading]:
    """Each experiment's run for its newest date. `estimates` says which run is current."""
    if not store.exists("estimates"):
        return []
    estimates = store.read("estimates")
    estimates = estimates.where(F.col(PARTITION) == key) if key else estimates
    newest = F.max("as_of").over(Window.partitionBy(PARTITION))
    rows = {"estimates": _rows(estimates.withColumn("newest", newest).where("as_of = newest").drop("newest"))}
    current = list(dict.fromkeys(row["run_id"] for row in rows["estimates"]))
    for name in REPORTED:
        if name not in rows:
            rows[name] = _of_runs(store, name, current)
    return [
        Reading({name: [row for row in found if row["run_id"] == run] for name, found in rows.items()})
        for run in current
    ]


def _history(store: Store, key: str) -> list[Row]:
    """The naive effects and the verdicts by date. Every night has naive rows, even one with no result."""
    columns = ("run_id", "as_of", "metric", "variant", "estimate", "ci_lower", "ci_upper")
    naive = store.read("estimates").where("estimator = 'naive' AND estimand = 'tau' AND segment IS NULL")
    series = naive.select(PARTITION, *columns, F.lit("about").alias("claim"), F.lit("naive").alias("series"))
    if store.exists("verdicts"):
        series = series.union(store.read("verdicts").select(PARTITION, *columns, "claim", F.lit("verdict")))
    rows = _rows(series.where(F.col(PARTITION) == key))
    current = {row["run_id"] for row in rows if row["series"] == "naive"}
    return [row for row in rows if row["run_id"] in current]


def _write_report(store: Store, reading: Reading, history: list[Row]) -> str:
    page = report_page(reading, history, index_name(store))
    return write_page(store, f"{reading.run[PARTITION]}.html", page)


def write_report(
    store: Store, experiment: str, published: Mapping[str, Any], other_nights: bool = True
) -> str:
    """The report shows the newest date, which after a backfill is not the one just published."""
    key, reading = experiment_key(experiment), Reading.of(published)
    history = _history(store, key) if other_nights else []
    if any(row["as_of"] > reading.run["as_of"] for row in history):
        (reading,) = _latest(store, key)
    return _write_report(store, reading, history)


def write_index(store: Store, runs: list[Row], published: Mapping[str, Any] | None = None) -> str:
    """`published` has the tables of the output's only run, if that is all it holds."""
    if published:
        nights, tables = (
            published["runs"].to_pylist(),
            {name: published[name].to_pylist() for name in INDEXED},
        )
    else:
        nights = _newest_nights(store)
        tables = {name: _of_runs(store, name, [night["run_id"] for night in nights]) for name in INDEXED}
    return write_page(store, index_name(store), render("index.html", lines=index_lines(nights, tables, runs)))


def _newest_nights(store: Store) -> list[Row]:
    """Each experiment's current runs on its two newest dates."""
    if not store.exists("estimates"):
        return []
    current = store.read("estimates").select(PARTITION, "experiment", "as_of", "run_id").distinct()
    place = F.row_number().over(Window.partitionBy(PARTITION).orderBy(F.desc("as_of")))
    return _rows(current.withColumn("place", place).where("place <= 2"))


def rebuild(store: Store) -> list[str]:
    store.require_results()
    pages = []
    for reading in _latest(store):
        raise_if_requested()
        pages.append(_write_report(store, reading, _history(store, reading.run[PARTITION])))
    return [write_index(store, store.runs()), *pages]
