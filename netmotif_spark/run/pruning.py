"""Frees storage: the work folders' old data, and the files of deleted rows."""

from collections.abc import Iterator
from functools import partial

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.engine import claims
from netmotif_spark.engine.delta import InDoubt
from netmotif_spark.engine.progress import Progress, say
from netmotif_spark.engine.settings import own_session
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.current import keep_newest_census
from netmotif_spark.tables.schemas import SCHEMAS
from netmotif_spark.tables.store import Store
from netmotif_spark.tables.vacuum import read_log, vacuum

LEFT_AS_IT_IS = (
    "Deleted rows remain there, and in census they hold users' ids. Remove them with the VACUUM of the "
    "platform that manages the table."
)


class Sweeper:
    """The work folders that some runs use. Where they share one, the shortest `keep_days` holds."""

    def __init__(self) -> None:
        self.folders: dict[str, tuple[Store, float]] = {}

    def add(self, store: Store, spec: Spec) -> None:
        """Notes a spec's work folder. Of specs that share one, the shortest `keep_days` holds."""
        folder = store.work_dir(spec.work_dir)
        _, keep_days = self.folders.get(folder, (store, spec.keep_days))
        self.folders[folder] = store, min(keep_days, spec.keep_days)

    def sweep(self) -> None:
        """Removes the old work in them all. A failure is only a warning."""
        for folder, (store, keep_days) in self.folders.items():
            try:
                claims.sweep(store.files, folder, keep_days)
            except Exception as error:  # No result depends on it.
                say(f"warning: old data in {folder} could not be removed: {describe(error)}")


def prune_outputs(spark: SparkSession, specs: list[Spec], retain_hours: float) -> Iterator[str]:
    """Lines on each output. The sweep comes first, since a full disk allows no commit."""
    spark = own_session(spark)
    sweeper = Sweeper()
    stores = {spec.output: Store(spark, spec.output) for spec in specs}
    for spec in specs:
        sweeper.add(stores[spec.output], spec)
    sweeper.sweep()
    doubts: list[str] = []
    for output, store in stores.items():
        store.require_results()
        own = [spec for spec in specs if spec.output == output]
        tables = list(filter(store.exists, SCHEMAS))
        notes: dict[str, list[str]] = {}
        with Progress(spark, "prune").stage("vacuum"):
            store.for_each(tables, partial(_prune_table, store, own, retain_hours, notes, doubts))
        yield from (f"{store.label}: {note}" for table in tables for note in notes.get(table, ()))
    if doubts:
        raise SetupError(" ".join([*sorted(doubts), LEFT_AS_IT_IS]))


def _prune_table(
    store: Store,
    specs: list[Spec],
    retain_hours: float,
    notes: dict[str, list[str]],
    doubts: list[str],
    table: str,
) -> None:
    """Adds to `notes` and `doubts`, since the tables are pruned in threads."""
    try:
        if table != "census":
            notes[table] = vacuum(store, table, retain_hours)
            return
        folder = read_log(store, table).folder
        keep_newest_census(store, specs)
        notes[table] = vacuum(store, table, retain_hours)
        rows = store.read(table).count()
        size = store.files.size(folder)
        notes[table].append(f"census has {rows:,} rows, and takes {size / 1e6:,.1f} MB.")
    except InDoubt as doubt:
        doubts.append(f"Nothing was removed from {table} in {store.label}, because {doubt}.")
