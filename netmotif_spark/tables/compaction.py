"""Merges the small files that nights leave in the tables that every night reads."""

from collections import defaultdict
from collections.abc import Collection
from datetime import date, timedelta

from netmotif_spark.common.errors import describe
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.runtime.progress import say
from netmotif_spark.runtime.settings import configured
from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store, as_runs

READ_NIGHTLY = ("estimates", "verdicts", "decisions", "runs")
SPARE_FILES = 30
# The reader makes its buffers anew for each file, and these files hold a few rows.
SMALL_BATCHES = {"spark.sql.parquet.columnarReaderBatchSize": "128"}
ENDED_AFTER = timedelta(days=2)


def runs_after_compacting(store: Store, key: str) -> list[ListedRun]:
    """One experiment's runs. Its files are counted from the log, and merged before any of them is read."""
    if not store.may_hold("runs", key):
        return []
    own = f"{PARTITION} = '{key}'"
    listed = store.listed_runs(own)
    if len(listed.inputFiles()) <= SPARE_FILES:
        return as_runs(listed)
    _compact(store, [key])
    return store.runs(own)


def compact_ended(store: Store, runs: list[ListedRun]) -> None:
    """Experiments that no longer run, once there is enough to gain. The index reads them for ever."""
    files: dict[str, set[str]] = defaultdict(set)
    newest: dict[str, date] = {}
    for run in sorted(runs, key=lambda run: run.as_of):
        files[run.experiment_key].add(run.file)
        newest[run.experiment_key] = run.as_of
    today = max(newest.values(), default=date.max)
    ended = [key for key, day in newest.items() if today - day >= ENDED_AFTER and len(files[key]) > 1]
    if sum(len(files[key]) - 1 for key in ended) >= SPARE_FILES:
        _compact(store, ended)


def _compact(store: Store, keys: Collection[str]) -> None:
    try:
        with configured(store.spark, SMALL_BATCHES):
            store.for_each(
                READ_NIGHTLY, lambda name: store.compact(name, keys) if store.exists(name) else None
            )
    except Exception as error:  # No row depends on it.
        say(
            f"The small files in {store.label} could not be merged, so nights will slow down: "
            f"{describe(error)}"
        )
