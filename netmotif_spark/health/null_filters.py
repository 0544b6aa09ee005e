"""Rows that a `where` drops because it is null for them, as `NOT is_test` is where that column is empty."""

from collections.abc import Iterator
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.health.own_events import MOSTLY_EMPTY, KindLoss, is_counted, uneven_loss, with_leads
from netmotif_spark.health.tallies import count_by_arm, tallies_by_arm
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.matching import IdColumn
from netmotif_spark.inputs.second_reading import rows_again, undecided_table
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.scanned import UNDECIDED

NEARLY_ALL = 0.8  # A filter that is null for this share of a table picks out one kind of event.
OFTEN_NULL = 0.1  # From this share in both arms, null is one of the values, and a treatment may shift it.


def null_filters(
    read: TableRead, kinds: list[EventKind], users: IdColumn, assigned: Assigned, ledger: Ledger
) -> Iterator[KindLoss]:
    """The evidence on each kind of event, for each variant. `users` names those who have an arm."""
    events = read.events
    shares = read.tally.undecided / max(read.tally.fates.sum(), 1)
    for at, where in enumerate(events.plan.filters):
        if 0 < shares[at] < NEARLY_ALL:
            rows = (
                with_leads(read).where(is_counted()).withColumn("is_null", F.col(f"outcome{at}") == UNDECIDED)
            )
            own = {kind: F.lit(True) for kind in kinds if kind.where == where}
            yield from _losses(read, where, rows, own, assigned, ledger)
    if events.source.where:
        dropped = rows_again(
            events, replace(users, table=undecided_table(events)), F.lit(True).alias("is_null")
        )
        if not dropped.isEmpty():
            rows = dropped.unionByName(rows_again(events, users, F.lit(False).alias("is_null")))
            own = {kind: events.is_of(EventKind(kind.where)) for kind in kinds}
            yield from _losses(read, events.source.where, rows, own, assigned, ledger)


def _losses(
    read: TableRead,
    where: str,
    rows: DataFrame,
    kinds: dict[EventKind, Column],
    assigned: Assigned,
    ledger: Ledger,
) -> Iterator[KindLoss]:
    """`kinds` gives the rows that each is judged among."""
    events = read.events
    population = events.user.population
    arms = population.layout.arms
    is_null = F.col("is_null")
    by_arm = count_by_arm(rows.where(is_null), population, assigned)
    what = f"Events for which `{where}` is null"
    ledger.by_arm(f"events:{events.name}:null_filter:{where}", events.name, what, by_arm)
    if not (any(by_arm.values()) and kinds):
        return
    fault = f"are dropped because `{where}` is null for them"
    advice = f"Fill in the empty cells, or say whether those rows count, as in `coalesce({where}, true)`."
    conditions = [(among & is_null, among & ~is_null) for among in kinds.values()]
    for kind, tallies in zip(kinds, tallies_by_arm(rows, conditions, population, assigned), strict=True):
        for arm in range(1, len(arms)):
            among = EventKind(None if kind.where == where else kind.where)
            loss = uneven_loss(read, among, fault, advice, tallies, arm, len(arms) - 1)
            least = min(tallies.share_lost(arm)[:2])
            if least < (MOSTLY_EMPTY if loss.is_stark else OFTEN_NULL):
                yield kind, loss
