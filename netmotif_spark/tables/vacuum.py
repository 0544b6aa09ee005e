"""Removes the data files that a table no longer uses.

Delta's own VACUUM will not do: it rounds the period to hours, ignores it unless the table's properties
agree, and deletes every file in the folder that it does not know, whoever put it there.
"""

import re
import time
from collections.abc import Iterator

from netmotif_spark.engine.delta import OWN_RETENTION, InDoubt, TableLog, place_of
from netmotif_spark.engine.files import Entry
from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store

# Under these, a data file is needed only while a version lists it. Another feature might keep it otherwise.
KNOWN_FEATURES = {
    *("appendOnly", "invariants", "checkConstraints", "generatedColumns", "identityColumns"),
    *("allowColumnDefaults", "changeDataFeed", "columnMapping", "deletionVectors", "rowTracking"),
    *("timestampNtz", "typeWidening", "variantType", "domainMetadata", "clustering", "v2Checkpoint"),
    *("inCommitTimestamp", "checkpointProtection", "vacuumProtocolCheck"),
}
FILE_NAME = re.compile(r"(part|cdc)-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[.-]c\d+(\.\w+)?\.parquet")
CHANGE_FEED = "_change_data"
# Under column mapping, Delta writes into folders with random names.
PATTERNS = ("*/part-*.parquet", f"{CHANGE_FEED}/*/cdc-*.parquet", f"*/{CHANGE_FEED}/cdc-*.parquet")


def read_log(store: Store, table: str) -> TableLog:
    """Raises `InDoubt` unless the table's files are ours to remove."""
    log = store.delta(table).log()
    if unknown := sorted(log.features - KNOWN_FEATURES):
        raise InDoubt(f"it has the feature {unknown[0]}, under which other files may be needed")
    return log


def vacuum(store: Store, table: str, retain_hours: float) -> list[str]:
    """Keeps the files that any version of the last `retain_hours` uses. Returns what the user should know.

    It raises `InDoubt`, with nothing removed, unless the table's log settles which files those are.
    """
    before = read_log(store, table)
    if "deletionVectors" in before.features:  # They only mark rows as deleted, in files that stay in use.
        store.commit(table, store.delta(table).purge)
    notes: list[str] = []
    store.commit(table, lambda: notes.extend(_vacuum(store, table, before.folder, retain_hours)))
    return notes


def _vacuum(store: Store, table: str, folder: str, retain_hours: float) -> Iterator[str]:
    # In this order, so that a commit in between can only spare a file.
    stored = [file for pattern in PATTERNS for file in store.files.matching(folder, pattern)]
    log = read_log(store, table)
    cutoff = time.time() - 3600 * max(retain_hours, log.retention_hours)
    in_use = {place.rpartition("/")[2] for place in log.live}
    unknown = []
    for file in stored:
        if not FILE_NAME.fullmatch(file.name) or file.name in in_use:
            continue
        unused_since = _unused_since(file, log)
        if unused_since is None:
            unknown.append(file)
        elif unused_since <= cutoff:
            store.files.delete(file.path)
            store.files.delete(f"{file.path.rpartition('/')[0]}/.{file.name}.crc")
    if log.retention_hours > retain_hours:
        yield (
            f"{table} keeps its deleted rows for {log.retention_hours:g} hours, by its own "
            f"`{OWN_RETENTION}`. Lower that to remove them sooner."
        )
    if unknown and "columnMapping" in log.features:
        yield (
            f"{table} has {len(unknown):,} data file(s) that its log no longer names, such as "
            f"{place_of(unknown[0].path)}. They may hold deleted rows, and Delta's own VACUUM removes them."
        )


def _unused_since(file: Entry, log: TableLog) -> float | None:
    """None if nothing shows that the file is the table's."""
    place = place_of(file.path)
    if place in log.removed_at:
        return log.removed_at[place]
    # One that the log does not mention is a change feed's, a failed commit's, or from expired history.
    is_ours = place.startswith(f"{PARTITION}=") or f"/{CHANGE_FEED}/" in file.path.removeprefix(log.folder)
    return file.modified if is_ours else None
