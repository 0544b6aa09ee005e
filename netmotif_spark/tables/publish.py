"""Publishes a run so that a reader sees the old one or the new one whole, whenever the driver dies."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import partial
from typing import Literal

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.results.rows import TableRow
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.tables.compaction import runs_files_after_compacting
from netmotif_spark.tables.current import current_runs
from netmotif_spark.tables.schemas import FORMAT_VERSION, PARTITION, SCHEMAS, experiment_key
from netmotif_spark.tables.store import Store

RUN_ID = re.compile(r"[\w-]+")  # Any other is not ours, and could be SQL.
DETAILS = tuple(name for name in SCHEMAS if name not in ("runs", "estimates"))


class Superseded(RuntimeError):
    """Another run of the same experiment and date took its turn after this one, and stands in its place."""


@dataclass(frozen=True)
class Run:
    experiment: str
    as_of: date
    run_id: str

    @property
    def labels(self) -> TableRow:
        return {**vars(self), PARTITION: experiment_key(self.experiment)}

    @property
    def partition(self) -> str:
        return f"{PARTITION} = '{experiment_key(self.experiment)}'"

    @property
    def slot(self) -> str:
        """The rows of this experiment and date. It holds none of the user's text."""
        return f"{self.partition} AND as_of = DATE'{self.as_of.isoformat()}'"

    def table(self, name: str, rows: list[TableRow]) -> pa.Table:
        """The rows with this run's labels, in the table's own types."""
        if unknown := {column for row in rows for column in row} - set(SCHEMAS[name].names):
            raise KeyError(f"The table {name!r} has no column {sorted(unknown)}.")  # Arrow would drop them.
        return pa.Table.from_pylist([row | self.labels for row in rows], SCHEMAS[name])

    def labelled(self, name: str, frame: DataFrame) -> DataFrame:
        """The same, for a Spark frame."""
        return frame.withColumns({key: F.lit(value) for key, value in self.labels.items()}).select(
            *SCHEMAS[name].names
        )


def publish(
    store: Store, run: Run, tables: Mapping[str, pa.Table], census: DataFrame | None
) -> list[ListedRun]:
    """`runs` first, so that leftovers can be found; `estimates` last, since it makes a run current.

    A run's `turn` is above that of every run of its date that it has seen. So all runs agree on their order,
    by turn and then by id, with no clock and no lock, and the last in that order stands.
    Returns the experiment's runs, for `remove_replaced`. If it raises, this run is not current.
    """
    key = experiment_key(run.experiment)
    files = runs_files_after_compacting(store, key)  # First, so that `known` has the rows of them all
    known = store.runs(key) if files else []
    turn = 1 + max((row.turn or 0 for row in known if row.as_of == run.as_of), default=0)
    place = tables["runs"].column_names.index("turn")
    tables = {**tables, "runs": tables["runs"].set_column(place, "turn", pa.array([turn]))}
    frames = {name: store.frame_of(table) for name, table in tables.items()}
    # A commit takes a second. So two tables wait for their first rows, and no rows are no reason to append.
    for name in ("phases", "periods", "allowances"):
        if name in tables and not len(tables[name]) and (name != "allowances" or store.exists(name)):
            del frames[name]
    frames |= {} if census is None else {"census": run.labelled("census", census)}

    count_new_files = partial(store.count_other_files, "runs", key, files)
    new_at_first = count_new_files()

    def still_the_last() -> None:
        # A file is written before it is committed. So if this run's is the only new one, it has no new rival.
        if new_at_first == 0 and count_new_files() == 1:
            return
        known[:] = store.runs(key)
        rivals = ((row.turn or 0, row.run_id) for row in known if row.as_of == run.as_of)
        if max(rivals, default=None) != (turn, run.run_id):
            raise Superseded(
                f"Another run of {run.experiment!r} for {run.as_of} is publishing at the same time, so "
                "this one gave way. Rerun if the other did not finish."
            )

    try:
        store.write("runs", frames["runs"])
        store.for_each(DETAILS, lambda name: store.write(name, frames[name]) if name in frames else None)
        store.write("estimates", frames["estimates"], replacing=run.slot, before=still_the_last)
    except Exception:
        if not _is_current(store, run):  # A commit can land and still report a failure.
            with suppress(Exception):  # The next run of this date removes what is left.
                _remove(store, run, [run.run_id])
            raise
    return known


def remove_replaced(store: Store, run: Run, known: list[ListedRun]) -> None:
    """The rows of the runs that came before this one on its date."""
    replaced = [row.run_id for row in known if row.as_of == run.as_of and row.run_id != run.run_id]
    if replaced:
        _remove(store, run, replaced)


def _is_current(store: Store, run: Run) -> bool:
    return any(it.run_id == run.run_id for it in current_runs(store, experiment_key(run.experiment)))


def _remove(store: Store, run: Run, run_ids: list[str]) -> None:
    listed = ", ".join(f"'{run_id}'" for run_id in sorted(run_ids) if RUN_ID.fullmatch(run_id))
    if not listed:
        return
    rows = f"{run.slot} AND run_id IN ({listed})"
    store.for_each(DETAILS, lambda name: store.delete(name, rows) if store.exists(name) else None)
    store.delete("runs", rows)


def record_no_result(store: Store, run: Run, status: Literal["failed", "not_started"], why: str) -> None:
    """Earlier results stand. A later success for this date removes the row."""
    row = {
        "started_at": datetime.now(UTC),
        "format_version": FORMAT_VERSION,
        "status": status,
        "error": why,
    }
    store.write("runs", store.frame_of(run.table("runs", [row])))
