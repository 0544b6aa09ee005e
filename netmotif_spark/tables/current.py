"""Which runs are current, and how many nights of `census` are kept.

A run is current if `estimates` names it. Any other table may also hold rows of a run that died.
"""

from datetime import date
from typing import NamedTuple

from pyspark.sql import Window
from pyspark.sql import functions as F

from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


class PublishedNight(NamedTuple):
    experiment: str
    experiment_key: str
    as_of: date
    run_id: str


def current_runs(store: Store, key: str | None = None, newest: int | None = None) -> list[PublishedNight]:
    """Lists the current runs by date. `key` keeps one experiment's, and `newest` so many dates of each."""
    if not store.may_hold("estimates", key):
        return []
    runs = store.read("estimates", key).select(*PublishedNight._fields).distinct()
    if newest:
        place = F.row_number().over(Window.partitionBy(PARTITION).orderBy(F.desc("as_of")))
        runs = runs.withColumn("place", place).where(F.col("place") <= newest).drop("place")
    listed = [PublishedNight(**row) for row in runs.toArrow().to_pylist()]
    return sorted(listed, key=lambda run: (run.as_of, run.experiment))


def keep_newest_census(store: Store, experiment: str, nights: int) -> None:
    """Deletes all but the experiment's newest nights. Their files stay until a vacuum."""
    if not store.exists("census"):
        return
    key = experiment_key(experiment)
    newest = current_runs(store, key, max(nights, 1))
    if len(newest) < max(nights, 1):
        return
    # By date, and not by run, so that the rows of a night that died go too
    is_older = f"as_of {'<' if nights else '<='} DATE'{newest[0].as_of.isoformat()}'"
    store.delete("census", f"{PARTITION} = '{key}' AND {is_older}")
