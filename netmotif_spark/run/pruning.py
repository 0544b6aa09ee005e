"""Frees storage: the work folders' old data, and the files of deleted rows."""

from collections.abc import Iterator
from functools import partial

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import describe
from netmotif_spark.runtime import claims
from netmotif_spark.runtime.progress import Progress, say
from netmotif_spark.runtime.settings import own_session
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.retention import keep_newest_census
from netmotif_spark.tables.schemas import SCHEMAS
from netmotif_spark.tables.store import Store
from netmotif_spark.tables.vacuum import location, vacuum


class Sweeper:
    """The work folders that some runs use. Where they share one, the shortest `keep_days` holds."""

    def __init__(self) -> None:
        self.folders: dict[str, tuple[Store, float]] = {}

    def add(self, store: Store, spec: Spec) -> None:
        folder = store.work_dir(spec.work_dir)
        _, keep_days = self.folders.get(folder, (store, spec.keep_days))
        self.folders[folder] = store, min(keep_days, spec.keep_days)

    def sweep(self) -> None:
        for folder, (store, keep_days) in self.folders.items():
            try:
                claims.sweep(store.files, folder, keep_days)
            except Exception as error:  # No result depends on it.
                say(f"warning: old data in {folder} could not be removed: {describe(error)}")


def prune_outputs(spark: SparkSession, specs: list[Spec], retain_hours: float) -> Iterator[str]:
    """A line for each output. The sweep comes first, since a full disk allows no commit."""
    spark, sweeper = own_session(spark), Sweeper()
    stores = {spec.output: Store(spark, spec.output) for spec in specs}
    for spec in specs:
        sweeper.add(stores[spec.output], spec)
    sweeper.sweep()
    for output, store in stores.items():
        store.require_results()
        with Progress(spark, "prune").stage("vacuum"):
            for spec in specs:
                if spec.output == output and spec.census_nights is not None:
                    keep_newest_census(store, spec.experiment, spec.census_nights)
            tables = list(filter(store.exists, SCHEMAS))
            store.for_each(tables, partial(vacuum, store, retain_hours=retain_hours))
        rows, size = 0, 0
        if "census" in tables:
            rows, size = store.read("census").count(), store.files.size(location(store, "census"))
        yield f"{store.label}: census has {rows:,} rows, and takes {size / 1e6:,.1f} MB."
