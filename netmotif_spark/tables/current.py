"""Which runs are current, and how many nights of `census` are kept.

A run is current if `estimates` names it. Any other table may also hold rows of a run that died.
"""

from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

from pyspark.sql import Window
from pyspark.sql import functions as F

from netmotif_spark.engine.delta import Partition
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


class PublishedNight(NamedTuple):
    experiment: str
    experiment_key: str
    as_of: date
    run_id: str


def current_runs(store: Store, *keys: str, newest: int | None = None) -> list[PublishedNight]:
    """Lists the current runs by date. `keys` keep some experiments', and `newest` so many dates of each."""
    if not store.may_hold("estimates", *keys):
        return []
    runs = store.read("estimates", *keys).select(*PublishedNight._fields).distinct()
    if newest:
        place = F.row_number().over(Window.partitionBy(PARTITION).orderBy(F.desc("as_of")))
        runs = runs.withColumn("place", place).where(F.col("place") <= newest).drop("place")
    listed = [PublishedNight(**row) for row in runs.toArrow().to_pylist()]
    return sorted(listed, key=lambda run: (run.as_of, run.experiment))


def keep_newest_census(store: Store, specs: Iterable[Spec]) -> None:
    """Deletes all but each one's newest `census_nights`, in one commit. The files stay until a vacuum."""
    kept = {experiment_key(it.experiment): it.census_nights for it in specs if it.census_nights is not None}
    if not (kept and store.exists("census")):
        return
    current = current_runs(store, *kept, newest=max(1, *kept.values()))
    older = []
    for key, nights in kept.items():
        dates = [run.as_of for run in current if run.experiment_key == key]
        if len(dates) >= max(nights, 1):
            # By date, and not by run, so that the rows of a night that died go too
            is_older = f"as_of < DATE'{dates[-nights]}'" if nights else f"as_of <= DATE'{dates[-1]}'"
            older.append(f"({PARTITION} = '{key}' AND {is_older})")
    if older:
        store.delete("census", f"{Partition(PARTITION, tuple(kept)).predicate} AND ({' OR '.join(older)})")
