"""Merges the small files that nights leave in the tables that every night reads."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import date, timedelta
from urllib.parse import unquote

from netmotif_spark.common.errors import describe
from netmotif_spark.engine.progress import say
from netmotif_spark.engine.settings import tiny_files
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store

READ_NIGHTLY = ("estimates", "verdicts", "decisions", "runs")
SPARE_FILES = 30
ENDED_AFTER = timedelta(days=2)


def runs_files_after_compacting(store: Store, keys: Sequence[str]) -> list[str]:
    """Some experiments' files of `runs`. They are counted from the log, and merged before any is read."""
    if not store.may_hold("runs", *keys):
        return []
    files = store.data_files("runs", *keys)
    counts = _files_by_key(files)
    # Under column mapping a file's folder does not name its experiment.
    crowded = (
        keys if len(files) > SPARE_FILES * len(keys) else [key for key in keys if counts[key] > SPARE_FILES]
    )
    if not crowded:
        return files
    _compact(store, crowded)
    return store.data_files("runs", *keys)


def _files_by_key(urls: list[str]) -> Counter[str]:
    return Counter(unquote(url).split("/")[-2].removeprefix(f"{PARTITION}=") for url in urls)


def compact_ended(store: Store, runs: list[ListedRun]) -> None:
    """Experiments that no longer run, once there is enough to gain. The index reads them for ever."""
    newest = {run.experiment_key: run.as_of for run in sorted(runs, key=lambda run: run.as_of)}
    today = max(newest.values(), default=date.max)
    ended = [key for key, day in newest.items() if today - day >= ENDED_AFTER]
    if not ended:
        return
    files = _files_by_key(store.data_files("runs"))
    scattered = [key for key in ended if files[key] > 1]
    if sum(files[key] - 1 for key in scattered) >= SPARE_FILES:
        _compact(store, scattered)


def _compact(store: Store, keys: Collection[str]) -> None:
    try:
        with tiny_files(store.spark):
            store.for_each(
                READ_NIGHTLY, lambda name: store.compact(name, keys) if store.exists(name) else None
            )
    except Exception as error:  # No row depends on it.
        say(
            f"The small files in {store.label} could not be merged, so nights will slow down: "
            f"{describe(error)}"
        )
