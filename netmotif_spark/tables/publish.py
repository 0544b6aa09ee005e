"""Publishes runs so that a reader sees the old one or the new one whole, whenever the driver dies."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import partial, reduce
from typing import Literal

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.delta import Partition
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

    def __init__(self, run: "Run") -> None:
        super().__init__(
            f"Another run of {run.experiment!r} for {run.as_of} is publishing at the same time, so "
            "this one gave way. Rerun if the other did not finish."
        )
        self.run = run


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


@dataclass(frozen=True)
class Draft:
    """A run with its rows."""

    run: Run
    tables: Mapping[str, pa.Table]
    census: DataFrame | None


def publish(store: Store, drafts: Sequence[Draft]) -> list[ListedRun]:
    """Publishes runs of one date and of different experiments, with one commit to each table.

    `runs` comes first, so that leftovers can be found, and `estimates` last, since it makes a run current.
    A run's `turn` is above that of every run of its experiment and date that it has seen. So all agree on
    their order, by turn and then by id, with no clock and no lock, and the last in that order stands.
    Returns the experiments' runs, for `remove_replaced`. If it raises, none of these is current.
    """
    runs = [draft.run for draft in drafts]
    keys = _keys(runs)
    files = runs_files_after_compacting(store, keys)  # First, so that `known` has the rows of them all
    known = store.runs(*keys) if files else []
    turns = [1 + max((row.turn or 0 for row in _of_its_date(run, known)), default=0) for run in runs]
    frames = _frames(store, drafts, turns)
    count_new_files = partial(store.count_other_files, "runs", keys, files)
    new_at_first = count_new_files()

    def still_the_last() -> None:
        # A file is written before it is committed. So if theirs are the only new ones, they have no new
        # rival.
        if new_at_first == 0 and count_new_files() == len(runs):
            return
        known[:] = store.runs(*keys)
        for run, turn in zip(runs, turns, strict=True):
            rivals = ((row.turn or 0, row.run_id) for row in _of_its_date(run, known))
            if max(rivals, default=None) != (turn, run.run_id):
                raise Superseded(run)

    try:
        store.write("runs", frames["runs"])
        store.for_each(DETAILS, lambda name: store.write(name, frames[name]) if name in frames else None)
        store.write("estimates", frames["estimates"], replacing=_slots(runs), before=still_the_last)
    except Exception:
        if not _is_any_current(store, runs):  # A commit can land and still report a failure.
            with suppress(Exception):  # The next run of this date removes what is left.
                _remove(store, runs, [run.run_id for run in runs])
            raise
    return known


def _frames(store: Store, drafts: Sequence[Draft], turns: list[int]) -> dict[str, DataFrame]:
    """What each table is to gain."""
    tables = {name: pa.concat_tables(draft.tables[name] for draft in drafts) for name in drafts[0].tables}
    place = tables["runs"].column_names.index("turn")
    tables["runs"] = tables["runs"].set_column(place, "turn", pa.array(turns))
    frames = {name: store.frame_of(table) for name, table in tables.items()}
    # A commit takes a second. So some tables wait for their first rows, and no rows are no reason to append.
    for name in ("phases", "periods", "saturations", "allowances"):
        if name in tables and not len(tables[name]) and (name != "allowances" or store.exists(name)):
            del frames[name]
    if censuses := [it.run.labelled("census", it.census) for it in drafts if it.census is not None]:
        frames["census"] = reduce(DataFrame.union, map(store.engine.adopted, censuses))
    return frames


def _keys(runs: Sequence[Run]) -> tuple[str, ...]:
    return tuple(experiment_key(run.experiment) for run in runs)


def _slots(runs: Sequence[Run]) -> str:
    """The rows of these experiments on their date. It holds none of the user's text."""
    return f"{Partition(PARTITION, _keys(runs)).predicate} AND as_of = DATE'{runs[0].as_of.isoformat()}'"


def _of_its_date(run: Run, known: list[ListedRun]) -> list[ListedRun]:
    key = experiment_key(run.experiment)
    return [row for row in known if (row.experiment_key, row.as_of) == (key, run.as_of)]


def remove_replaced(store: Store, runs: Sequence[Run], known: list[ListedRun]) -> None:
    """The rows of the runs that came before these on their date."""
    replaced = [row.run_id for run in runs for row in _of_its_date(run, known) if row.run_id != run.run_id]
    _remove(store, runs, replaced)


def _is_any_current(store: Store, runs: Sequence[Run]) -> bool:
    current = {night.run_id for night in current_runs(store, *_keys(runs))}
    return any(run.run_id in current for run in runs)


def _remove(store: Store, runs: Sequence[Run], run_ids: list[str]) -> None:
    listed = ", ".join(f"'{run_id}'" for run_id in sorted(run_ids) if RUN_ID.fullmatch(run_id))
    if not listed:
        return
    rows = f"{_slots(runs)} AND run_id IN ({listed})"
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
