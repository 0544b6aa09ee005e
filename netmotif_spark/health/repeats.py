"""Events that are logged twice, and rows that share an `event_id` and yet differ."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
from pyspark.sql import Column, Window
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType

from netmotif_spark.health.own_events import WORTH_A_LOOK, KindLoss, uneven_loss
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.health.tallies import tallies_by_arm
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.losses import ArmTallies
from netmotif_spark.inputs.bipartite.side_columns import EVENT_ID, ITEM, MONEY, RECORD_ID, VERSION, named_like
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.names import data_columns, find_column
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.second_reading import rows_again
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.volume import CONFLICT
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.records import Check, Severity
from netmotif_spark.results.wording import listed

AN_AMOUNT = r"^\W*[0.,]*[1-9]"  # A number other than zero
MOST_CONFLICTS = 0.001  # Of the events, for a wider interval to be enough


def repeated_rows(read: TableRead, kinds: list[EventKind], assigned: Assigned) -> Iterator[KindLoss]:
    """Events at one user's same instant raise the question. Only then are the table's other columns read."""
    events = read.events
    if events.source.event_id or not kinds:
        return
    arms = events.user.population.layout.arms
    at_one_instant = ArmTallies.of_products(read.counts.repeats)
    p_value = min(at_one_instant.share_lost(arm).p_value for arm in range(1, len(arms))) * (len(arms) - 1)
    if p_value >= WORTH_A_LOOK:
        yield from ((kind, _no_repeats(events.name, min(p_value, 1.0))) for kind in kinds)
        return
    rows = rows_again(
        events, events.user, *(_identity(read, it).alias(f"event{at}") for at, it in enumerate(kinds))
    )
    conditions = []
    for at, kind in enumerate(kinds):
        passes = events.is_of(EventKind(kind.where))
        one_event = Window.partitionBy("key", f"event{at}", passes).orderBy("key")
        rows = rows.withColumn(f"is_repeat{at}", F.row_number().over(one_event) > 1)
        conditions.append((passes & F.col(f"is_repeat{at}"), passes & ~F.col(f"is_repeat{at}")))
    for kind, tallies in zip(
        kinds, tallies_by_arm(rows, conditions, events.user.population, assigned), strict=True
    ):
        for arm in range(1, len(arms)):
            yield kind, _uneven_repeats(read, kind, tallies, arm)


def _identity(read: TableRead, kind: EventKind) -> Column:
    """A hash of all in which two of a user's rows must agree to be one event.

    The same amount at the same instant is one event, unless the rows name different items. With no amount to
    go by, they must agree in an event's id, or else in all but what a later version of a row would change.
    """
    table = read.events.table
    source = read.events.source
    used = [name for name in (source.time, source.other, kind.cell and kind.cell.column) if name]
    versions = [] if read.grain.is_coarse else named_like(table, VERSION)

    def hashed(names: list[str]) -> Column:
        telling = [*used, *(name for name in names if name not in versions)]
        return F.xxhash64(*(table.cell_hash(find_column(name, table.columns)) for name in telling))

    otherwise = hashed(named_like(table, EVENT_ID)[:1] or data_columns(table.columns))
    measured = [kind.cell.column] if kind.cell and kind.cell.kind == "number" else []
    amounts = [
        it for it in named_like(table, MONEY) if isinstance(table.type_of(it), NumericType | StringType)
    ]
    if read.grain.is_coarse or not (measured or amounts):
        return otherwise
    has_amount = reduce(or_, (matches(table.text(it), AN_AMOUNT) for it in measured or amounts))
    return F.when(has_amount, hashed([*(measured or amounts), *named_like(table, ITEM)])).otherwise(otherwise)


def _no_repeats(table: str, p_value: float) -> RowLoss:
    detail = f"No arm repeats its events in {table!r} more than another."
    return RowLoss(
        check="repeated_events", p_value=p_value, size=0.0, is_stark=False, detail=detail, advice=""
    )


def _uneven_repeats(read: TableRead, kind: EventKind, tallies: ArmTallies, arm: int) -> RowLoss:
    events = read.events
    arms = events.user.population.layout.arms
    control, variant, _ = tallies.share_lost(arm)
    # In a table that is timed coarsely, equal rows are natural, and a busier arm has more of them.
    if control == variant or (read.grain.is_coarse and min(control, variant) > max(control, variant) / 10):
        return replace(_no_repeats(events.name, 1.0), variant=arms[arm])
    candidates = [*named_like(events.table, EVENT_ID), *named_like(events.table, RECORD_ID)]
    perhaps = f", perhaps {candidates[0]!r}," if candidates else ""
    advice = (
        f"One arm seems to log an event more often. Name the column that identifies an event{perhaps} as "
        f"`events.{events.name}.event_id`, and repeats are removed."
    )
    fault = "repeat another of their user's, at the same time"
    loss = uneven_loss(read, kind, fault, advice, tallies, arm, len(arms) - 1)
    change = (1 - variant) / (1 - control) - 1
    return replace(
        loss, check="repeated_events", size=abs(change), direction=float(np.sign(change)), is_stark=True
    )


def conflicts(read: TableRead) -> Check:
    """Fails if rows share an `event_id` and yet differ.

    Only the earliest counts, which suits repeats alone.
    """
    events = read.events
    count = int(read.tally.fates[CONFLICT])
    if not count:
        detail = f"In {events.name!r}, rows under one `event_id` agree in all that the metrics use."
        return check("conflicting_events", True, 0, detail, bears_on=("values",))
    differing = events.rows.where(F.col("fate") == CONFLICT).select("differs_in").distinct().collect()
    detail = f"{_conflicting(read)} in {listed(sorted(row.differs_in for row in differing))}."
    is_grave = count > MOST_CONFLICTS * read.tally.fates.sum()
    severity: Severity = "invalidates" if is_grave else "caution"
    advice = _tell_them_apart(events.name)
    return check("conflicting_events", False, count, detail, advice, severity=severity, bears_on=("values",))


def conflicting_rows(read: TableRead, kinds: list[EventKind]) -> Iterator[KindLoss]:
    """All of them may be other events, of the smallest arm."""
    count = int(read.tally.fates[CONFLICT])
    loss = RowLoss(
        check="rows_left_out",
        p_value=0.0,
        size=count / min(RowTable(read, EventKind()).smaller_arms.values()),
        is_stark=False,
        detail=f"{_conflicting(read)}.",
        advice=_tell_them_apart(read.events.name),
    )
    return ((kind, loss) for kind in kinds if count)


def _conflicting(read: TableRead) -> str:
    return (
        f"In {read.events.name!r}, {read.tally.fates[CONFLICT]:,} row(s) share an `event_id` with an earlier "
        "one, but differ from it"
    )


def _tell_them_apart(table: str) -> str:
    return (
        "They may be other events, as a refund is under its order's id, and they were left out. Add a column "
        f"that tells them apart to `events.{table}.event_id`. If they are corrections, keep one with a "
        "`where`."
    )
