"""Events that are no unit's, so that their arm is unknown. They may be units' events that lost their id.

They are held before against after the start, and non-participants' events against each arm's too. If they
change, they are traced where that is possible, by another spelling of the id or by a second id, and are then
counted by arm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import examples
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.ledger import Ledger, SetAside
from netmotif_spark.health.own_events import (
    WORTH_A_LOOK,
    KindLoss,
    is_counted,
    of_the_events,
    uneven_loss,
    with_leads,
)
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.health.strays import OTHER_IDS, strays
from netmotif_spark.health.tallies import count_by_arm, tallies_by_arm
from netmotif_spark.inference.losses import change_at_start
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.nested import with_fields
from netmotif_spark.inputs.id_forms import bare, some_ids
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.volume import ODD_ID, OF_NO_ONE, OF_NON_PARTICIPANT, UNMATCHED
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.wording import p_text

MOSTLY_TRACED = 0.8
ID_BYTES = 64


class Words(NamedTuple):
    name: str
    fault: str  # After "events"
    advice: str


WORDS = {
    OF_NON_PARTICIPANT: Words(
        "outside_experiment",
        "are of users outside the experiment",
        OTHER_IDS,
    ),
    OF_NO_ONE: Words(
        "no_user",
        "have no user id",
        "They are left out, so an arm that makes more of them is short. Name an `id` that every event has, "
        "or fill it in. If no arm can be behind them, leave them out with the table's `where`.",
    ),
    ODD_ID: Words(
        "odd_id",
        "have an id of another form than the users'",
        "They are left out, so an arm that writes its ids so is short. Write all the ids one way. If they "
        "are no users of the experiment, leave them out with the table's `where`.",
    ),
}


def _is_since(read: TableRead) -> np.ndarray:
    """`[day]`"""
    calendar = read.events.plan.calendar
    return np.arange(calendar.first, calendar.after) >= 0


def account_for_unmatched(read: TableRead, ledger: Ledger) -> None:
    """Adds their lines to the account."""
    is_since = _is_since(read)
    for fate, by_day in zip(UNMATCHED, read.tally.volume.unmatched[0], strict=True):
        if by_day.any():
            name = f"events:{read.events.name}:{WORDS[fate].name}"
            counts = int(by_day[~is_since].sum()), int(by_day[is_since].sum()), int((~is_since).sum())
            ledger.account.append(
                SetAside(name, read.events.name, f"Events that {WORDS[fate].fault}", None, *counts)
            )


def unmatched_losses(
    read: TableRead, kinds: list[EventKind], assigned: Assigned, ledger: Ledger
) -> Iterator[KindLoss]:
    """The evidence on each kind of event, for each variant."""
    for fate in UNMATCHED:
        untraced = _untraced(read, kinds, fate)
        suspects = list(dict.fromkeys(kind for kind, it in untraced if it.p_value < WORTH_A_LOOK))
        rows = _traced(read, fate) if suspects else None
        traced = _account_for_traced(read, rows, fate, assigned, ledger) if rows is not None else 0
        shown = _some_odd_ids(read) if suspects and fate == ODD_ID else ""
        if rows is not None and traced:
            yield from _by_arm(read, rows, fate, suspects, shown, assigned)
        table = RowTable(read, EventKind())
        if traced < MOSTLY_TRACED * table.unmatched(fate)[table.start :].sum():
            yield from _untraced(read, kinds, fate, shown)


def losses_since_the_start(read: TableRead, kinds: list[EventKind]) -> Iterator[KindLoss]:
    """The same where no event can be traced to an arm."""
    for fate in UNMATCHED:
        yield from _untraced(read, kinds, fate)


def _untraced(read: TableRead, kinds: list[EventKind], fate: int, shown: str = "") -> list[KindLoss]:
    tables = [RowTable(read, kind) for kind in kinds]
    tables = [table for table in tables if table.unmatched(fate)[table.start :].any()]
    if fate == OF_NON_PARTICIPANT:
        return [(table.kind, loss) for table in tables for loss in strays(table, len(tables))]
    return [(table.kind, loss) for table in tables for loss in _by_period(table, fate, shown, len(tables))]


def _by_period(table: RowTable, fate: int, shown: str, tests: int) -> Iterator[RowLoss]:
    """All of the change may be one arm's, so it is set against the events of the smaller."""
    words = WORDS[fate]
    subject = of_the_events(table.read, table.kind)
    lost = table.unmatched(fate)
    change = change_at_start(lost, np.maximum(table.everyones - lost, 0), _is_since(table.read))
    if change is None:
        p_value = 0.0
        excess = float(lost[table.start :].sum())
        detail = (
            f"{subject}, {excess:,.0f} {words.fault}{shown}, and no earlier days show whether that is new."
        )
    else:
        p_value = min(change.p_value * tests, 1.0)
        excess = abs(change.excess)
        shares = (
            f"{change.since:.1%} {words.fault} since the start{shown}, and {change.before:.1%} did before"
        )
        detail = f"{subject}, {shares} ({p_text(p_value)})."
    for variant, smaller in table.smaller_arms.items():
        yield RowLoss(
            variant=variant,
            check="rows_left_out",
            p_value=p_value,
            size=excess / smaller,
            is_stark=change is not None and max(change[:2]) >= 2 * min(change[:2]),
            detail=detail,
            advice=words.advice,
        )


def _some_odd_ids(read: TableRead) -> str:
    odd = some_ids(with_leads(read).where(F.col("fate") == ODD_ID))
    return f" (such as {examples(odd, 2)})"


def _traced(read: TableRead, fate: int) -> DataFrame | None:
    """The window's rows, in which those of that fate have the key of the unit that they lead to, if any."""
    events = read.events
    population = events.user.population
    ways: list[tuple[Column, DataFrame]] = []
    if fate == ODD_ID:
        ways.append((bare(F.col("id")), population.frame.select(bare(F.col("id")).alias("clue"), "key")))
    if events.second_id:
        table = with_fields(population.table, [events.second_id])
        ids = (
            table.identifier(population.id_name).alias("id"),
            table.identifier(events.second_id).alias("clue"),
        )
        known = (
            table.frame.select(*ids).join(population.frame.select("id", "key"), "id").select("clue", "key")
        )
        ways.append((F.col("second_id"), known))
    if not ways:
        return None
    rows = with_leads(read)
    for clue, known in ways:
        # A clue that two users share, such as a family's device, leads to neither.
        owners = known.groupBy("clue").agg(F.min("key").alias("owner"), F.max("key").alias("last"))
        owners = lookup(owners.where("owner = last").drop("last"), population.layout.units, ID_BYTES)
        rows = rows.withColumn("clue", F.when(F.col("fate") == fate, clue)).join(owners, "clue", "left")
        rows = rows.withColumn("key", F.coalesce("key", "owner")).drop("clue", "owner")
    return rows


def _account_for_traced(
    read: TableRead, rows: DataFrame, fate: int, assigned: Assigned, ledger: Ledger
) -> int:
    """Returns how many rows were traced."""
    events = read.events
    by_arm = count_by_arm(rows.where(F.col("fate") == fate), events.user.population, assigned)
    what = f"Of the events that {WORDS[fate].fault}, those that were traced to a user"
    ledger.by_arm(f"events:{events.name}:{WORDS[fate].name}:traced", events.name, what, by_arm)
    return sum(by_arm.values())


def _by_arm(
    read: TableRead, rows: DataFrame, fate: int, kinds: list[EventKind], shown: str, assigned: Assigned
) -> Iterator[KindLoss]:
    events = read.events
    variants = range(1, len(events.user.population.layout.arms))
    conditions = [
        (events.is_of(kind) & (F.col("fate") == fate), events.is_of(kind) & is_counted()) for kind in kinds
    ]
    fault = WORDS[fate].fault + shown
    for kind, tallies in zip(
        kinds, tallies_by_arm(rows, conditions, events.user.population, assigned), strict=True
    ):
        for arm in variants:
            yield (
                kind,
                uneven_loss(read, kind, fault, WORDS[fate].advice, tallies, arm, len(kinds) * len(variants)),
            )
