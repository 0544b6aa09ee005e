"""Which runs are current: those that `estimates` names. Any other table may also hold rows of a dead run."""

from datetime import date
from typing import NamedTuple

from pyspark.sql import Window
from pyspark.sql import functions as F

from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store


class PublishedNight(NamedTuple):
    experiment: str
    experiment_key: str
    as_of: date
    run_id: str


def current_runs(store: Store, key: str | None = None, newest: int | None = None) -> list[PublishedNight]:
    """By date. `key` keeps one experiment's, and `newest` so many dates of each."""
    if not store.may_hold("estimates", key):
        return []
    runs = store.read("estimates", key).select(*PublishedNight._fields).distinct()
    if newest:
        place = F.row_number().over(Window.partitionBy(PARTITION).orderBy(F.desc("as_of")))
        runs = runs.withColumn("place", place).where(F.col("place") <= newest).drop("place")
    listed = [PublishedNight(**row) for row in runs.toArrow().to_pylist()]
    return sorted(listed, key=lambda run: (run.as_of, run.experiment))
