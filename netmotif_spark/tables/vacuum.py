"""Removes the data files that a table no longer uses.

Delta's own VACUUM will not do: it rounds the period to hours, ignores it unless the table's properties
agree, and deletes every file in the folder that it does not know, whoever put it there.
"""

import re
import time
from urllib.parse import unquote

from pyspark.sql import functions as F

from netmotif_spark.runtime.files import literal
from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store

DATA_FILE = re.compile(r"part-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[.-]c\d+(\.\w+)?\.parquet")
REMOVALS = "remove struct<path: string, deletionTimestamp: long>"


def vacuum(store: Store, table: str, retain_hours: float) -> None:
    """Keeps the files that any version of the last `retain_hours` uses."""
    store.commit(table, lambda: _vacuum(store, table, time.time() - 3600 * retain_hours))


def location(store: Store, table: str) -> str:
    if not store.schema:
        return f"{store.root}/{table}"
    return store.files.from_url(store.spark.sql(f"DESCRIBE DETAIL {store.name(table)}").collect()[0].location)


def _vacuum(store: Store, table: str, cutoff: float) -> None:
    folder = literal(location(store, table))
    # In this order, so that a commit in between can only spare a file.
    stored = store.files.matching(f"{folder}/{PARTITION}=*/part-*.parquet")
    in_use = {_name(url) for url in store.read(table).inputFiles()}
    unused = [file for file in stored if DATA_FILE.fullmatch(file.name) and file.name not in in_use]
    removed_at = _removals(store, folder) if unused else {}
    for file in unused:
        # A file that the log does not mention is from a failed commit, or from history that has expired.
        if removed_at.get(file.name, file.modified) <= cutoff:
            store.files.delete(file.path)
            store.files.delete(f"{file.path.rpartition('/')[0]}/.{file.name}.crc")


def _removals(store: Store, folder: str) -> dict[str, float]:
    """When each file left the table, by its name."""
    actions = store.spark.read.schema(REMOVALS).json(f"{folder}/_delta_log/{'[0-9]' * 20}.json")
    last = actions.dropna().groupBy("remove.path").agg(F.max("remove.deletionTimestamp"))
    return {_name(path): (at or float("inf")) / 1e3 for path, at in last.collect()}


def _name(url: str) -> str:
    return unquote(url).rpartition("/")[2]
