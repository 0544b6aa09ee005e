"""How long `census` is kept. It has a row per user and night, with the users' ids."""

from netmotif_spark.tables.current import current_runs
from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


def keep_newest_census(store: Store, experiment: str, nights: int) -> None:
    """Deletes all but the experiment's newest nights. Their files stay until a vacuum."""
    if not store.exists("census"):
        return
    key = experiment_key(experiment)
    newest = current_runs(store, key, nights + 1)
    if len(newest) > nights:
        store.delete("census", f"{PARTITION} = '{key}' AND as_of <= DATE'{newest[0].as_of.isoformat()}'")
