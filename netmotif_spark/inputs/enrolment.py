"""Who is in the experiment on a given night, by when they were first exposed."""

from dataclasses import replace
from datetime import date, timedelta

from pyspark.sql import functions as F

from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import is_unreadable, midnight, no_time, time_of
from netmotif_spark.runtime.ledger import Ledger
from netmotif_spark.spec.data import Units


def exposed_by(table: Table, units: Units, as_of: date, ledger: Ledger) -> Table:
    """Without the rows from after that night, so that a backfill sees what the night itself saw."""
    if not units.exposed_at:
        return table
    id_name, time = id_column(units.id, table.columns), time_of(table, units.exposed_at)
    table.require([id_name])
    after = midnight(as_of + timedelta(1))
    unreadable = F.when(is_unreadable(table, units.exposed_at), table.text(units.exposed_at))
    users = table.frame.groupBy(table.identifier(id_name)).agg(
        F.min(time).alias("first"), F.min(unreadable).alias("bad")
    )
    first = F.col("first")
    bad, never, later = users.agg(
        F.min("bad"), F.count_if(first.isNull()), F.count_if(first >= after)
    ).collect()[0]
    if bad is not None:
        raise no_time(table, units.exposed_at, bad)
    ledger.record(
        "units_never_exposed", never, f"user(s) have no {units.exposed_at!r}, and are not in the experiment"
    )
    ledger.record(
        "units_exposed_later", later, f"user(s) were first exposed after {as_of}, and are not in it yet"
    )
    return replace(table, frame=table.frame.where((time < after) | F.col("fault").isNotNull()))
