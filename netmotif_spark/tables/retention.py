"""How long `census` is kept. It has a row per user and night, with the users' ids."""

from netmotif_spark.tables.current import current_runs
from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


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
