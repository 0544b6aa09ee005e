"""How long `census` is kept. It has a row per user and night, with the users' ids."""

from pyspark.sql import functions as F

from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


def keep_newest_census(store: Store, experiment: str, nights: int) -> None:
    """Deletes all but the experiment's newest nights. Their files stay until a vacuum."""
    if not (store.exists("census") and store.exists("estimates")):
        return
    own = f"{PARTITION} = '{experiment_key(experiment)}'"
    dates = store.read("estimates").where(own).select("as_of").distinct().orderBy(F.desc("as_of"))
    newest = dates.limit(nights + 1).collect()
    if len(newest) > nights:
        store.delete("census", f"{own} AND as_of <= DATE'{newest[-1].as_of.isoformat()}'")
