"""Upgrades an older output in place. No row is rewritten, so nothing can be lost.

A table gains its new columns in one commit, and its new version in the next. Readers take a missing column
as null, so the output is whole after any of those commits, and the next run does those that are left.
"""

from netmotif_spark.tables.schemas import SCHEMAS, properties_of
from netmotif_spark.tables.store import Store


def prepare_output(store: Store) -> None:
    """Whatever can fail about the output fails here, before the work."""
    outdated = [
        table
        for table, properties in store.prepare().items()
        if not properties_of(table).items() <= properties.items() or store.lacking(table)
    ]
    if outdated:
        store.for_each(outdated, lambda name: _upgrade(store, name))


def _upgrade(store: Store, table: str) -> None:
    def add_columns() -> None:  # Another run may be upgrading it too, so each attempt looks afresh.
        if lacking := [SCHEMAS[table].field(name) for name in store.lacking(table)]:
            store.delta(table).add_columns(lacking)

    store.commit(table, add_columns)
    store.commit(table, lambda: store.delta(table).set_properties(properties_of(table)))
