"""The health of an audience's tables. Members have no arm, so a row has that of the unit that it names."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.health.account import by_metric, kinds_of
from netmotif_spark.health.mixed_units import mixed_in_events
from netmotif_spark.health.null_filters import null_filters
from netmotif_spark.health.own_events import (
    KindLoss,
    account_for_own_events,
    in_words,
    is_counted,
    uneven_loss,
    unusable_loss,
    with_leads,
)
from netmotif_spark.health.repeats import conflicting_rows
from netmotif_spark.health.row_table import RowsByUnit
from netmotif_spark.health.short_days import short_days
from netmotif_spark.health.strays import strays
from netmotif_spark.health.tallies import tallies_by_arm
from netmotif_spark.health.unmatched_events import WORDS, account_for_unmatched, losses_since_the_start
from netmotif_spark.inference.checks import check
from netmotif_spark.inputs.arms import NO_ARM
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.names import data_columns, plain
from netmotif_spark.inputs.files.times import midnight, time_of, utc_day_here
from netmotif_spark.inputs.id_forms import some_ids
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.left_out import EMPTY, NO_TIME
from netmotif_spark.metrics.volume import CONFLICT, OF_NON_PARTICIPANT, OF_UNIT, REPEAT, TIMELESS, UNMATCHED
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.spec.experiment import Spec

WHEN_IT_BEGAN = re.compile(
    "(created|followed|joined|subscribed|added|since)(at|on|ts|time|date)?|ts|time(stamp)?|date"
)
UNLISTED = "If they are only newcomers, add them to the audience's table."


def findings_without_arms(
    read: TableRead, spec: Spec, assigned: Assigned, ledger: Ledger
) -> Iterator[Finding]:
    """Checks a table whose events name no unit.

    Its losses can only be held before against after the start.
    """
    account_for_own_events(read, ledger)
    account_for_unmatched(read, ledger)
    kinds = kinds_of(read, spec)
    members = read.events.user.population.frame
    each_alone = F.col("key").alias("rand_unit"), F.lit(1.0).alias("own_propensity")
    as_one_arm = replace(assigned, by_user=members.select("key", "arm", *each_alone))
    mixed = mixed_in_events(read, kinds, as_one_arm)
    return by_metric(
        read, spec, [*losses_since_the_start(read, kinds), *conflicting_rows(read, kinds)], mixed
    )


def findings_by_unit(
    read: TableRead, spec: Spec, units: Population, assigned: Assigned, nouns: Nouns, ledger: Ledger
) -> Iterator[Finding]:
    """Checks a table whose events name a unit, and so have an arm."""
    events = read.events
    as_the_units = replace(
        events,
        user=replace(events.user, population=units),
        rows=events.rows.withColumn("key", F.col("other_key")),
    )
    by_unit = replace(read, events=as_the_units)
    kinds = kinds_of(read, spec)
    _account_by_arm(by_unit, kinds, assigned, nouns, ledger)
    assert events.other is not None
    losses = [
        *_losses(by_unit, kinds, assigned, nouns),
        *_by_day(by_unit, kinds, assigned, nouns),
        *null_filters(by_unit, kinds, events.other, assigned, ledger),
        *conflicting_rows(read, kinds),
    ]
    return by_metric(read, spec, losses, mixed_in_events(by_unit, kinds, assigned))


def _by_day(read: TableRead, kinds: list[EventKind], assigned: Assigned, nouns: Nouns) -> Iterator[KindLoss]:
    """An arm that falls short on some days, or whose units come to be logged under other ids."""
    events = read.events
    calendar = events.plan.calendar
    layout = events.user.population.layout
    outside = len(layout.arms)
    time = utc_day_here(F.col("time")) if read.grain.holds_utc_days else F.col("time")
    day = F.datediff(F.to_date(time), F.lit(calendar.date_of(calendar.first)))
    rows = events.rows.where((F.col("fate") == OF_UNIT) & F.col("other_id").isNotNull())
    rows = rows.join(lookup(assigned.by_user.select("key", "arm"), layout.units), "key", "left")
    by_cell = rows.where(day.between(0, calendar.days - 1)).groupBy(F.coalesce("arm", F.lit(outside)), day)
    counted = np.zeros((len(kinds), outside + 1, calendar.days))
    for arm, place, *counts in by_cell.agg(*(F.count_if(events.is_of(kind)) for kind in kinds)).collect():
        counted[:, arm, place] = counts
    for kind, own in zip(kinds, counted, strict=True):
        table = RowsByUnit(read, kind, own, nouns)
        yield from ((kind, loss) for loss in (*short_days(table), *strays(table, len(kinds))))


def _fault(fate: int, nouns: Nouns) -> str:
    return f"are of unlisted {nouns.members}" if fate == OF_NON_PARTICIPANT else WORDS[fate].fault


def _is_lost(read: TableRead, kind: EventKind, fate: int | None) -> Column:
    """With no fate, whether it is lost for an empty cell."""
    if fate is None:
        return read.events.is_of(kind, filled=False) & is_counted()
    return read.events.is_of(kind) & (F.col("fate") == fate)


def _has_empty_cells(read: TableRead, kind: EventKind) -> bool:
    return bool(read.counts.left_out.lost[read.events.plan.kinds.index(kind), EMPTY].any())


def _account_by_arm(
    read: TableRead, kinds: list[EventKind], assigned: Assigned, nouns: Nouns, ledger: Ledger
) -> None:
    fates = read.tally.fates
    whole = EventKind()
    lines = {
        WORDS[fate].name: (f"Events that {_fault(fate, nouns)}", _is_lost(read, whole, fate))
        for fate in UNMATCHED
        if fates[fate]
    }
    if fates[TIMELESS]:
        lines["no_time"] = "Events with no time", _is_lost(read, whole, TIMELESS)
    if fates[[REPEAT, CONFLICT]].any():
        lines["repeats"] = "Repeats of an earlier event", F.col("fate").isin(REPEAT, CONFLICT)
    for kind in kinds:
        if kind.cell and _has_empty_cells(read, kind):
            what = f"Events{in_words(kind)} with an empty {kind.cell.column!r}"
            lines[f"empty:{kind.cell.column}"] = what, _is_lost(read, kind, None)
    if not lines:
        return
    layout = read.events.user.population.layout
    rows = with_leads(read).join(lookup(assigned.by_user.select("key", "arm"), layout.units), "key", "left")
    found = rows.groupBy("arm").agg(*(F.count_if(is_lost) for _, is_lost in lines.values())).collect()
    labels: dict[int | None, str] = {**dict(enumerate(layout.arms)), None: NO_ARM}
    for at, (name, (what, _)) in enumerate(lines.items(), 1):
        by_arm = dict.fromkeys(layout.arms, 0) | {labels[row.arm]: row[at] for row in found if row[at]}
        ledger.by_arm(f"events:{read.events.name}:{name}", read.events.name, what, by_arm)


def _losses(read: TableRead, kinds: list[EventKind], assigned: Assigned, nouns: Nouns) -> Iterator[KindLoss]:
    fates: list[int | None] = [fate for fate in (*UNMATCHED, TIMELESS) if read.tally.fates[fate]]
    suspects = [(kind, fate) for kind in kinds for fate in [*fates, *[None] * _has_empty_cells(read, kind)]]
    if not suspects:
        return
    units = read.events.user.population
    variants = range(1, len(units.layout.arms))
    tests = len(suspects) * len(variants)
    conditions = [
        (_is_lost(read, kind, fate), read.events.is_of(kind) & is_counted()) for kind, fate in suspects
    ]
    tallied = tallies_by_arm(with_leads(read), conditions, units, assigned)
    for (kind, fate), tallies in zip(suspects, tallied, strict=True):
        for arm in variants:
            if fate is None or fate == TIMELESS:
                yield kind, unusable_loss(read, kind, EMPTY if fate is None else NO_TIME, tallies, arm, tests)
                continue
            advice = UNLISTED if fate == OF_NON_PARTICIPANT else WORDS[fate].advice
            loss = uneven_loss(read, kind, _fault(fate, nouns), advice, tallies, arm, tests)
            # A treatment may rightly draw non-participants.
            yield kind, replace(loss, is_stark=loss.is_stark and fate != OF_NON_PARTICIPANT)


def refuse_other_ids(events: EventTable, units: Population, nouns: Nouns) -> None:
    """Refuses a table in which no event names a unit of the experiment, as all would pass for outsiders."""
    named = events.rows.where("other_id IS NOT NULL")
    if named.where("other_key IS NOT NULL").isEmpty() and not named.isEmpty():
        written = some_ids(named.select(F.col("other_id").alias("id")))
        raise InputError(
            f"{events.table.label}: no {events.source.other!r} is one of the {nouns.units}. They look like "
            f"{examples(written)}, and the {nouns.units} like {examples(units.id_form.sample)}. "
            "Write them the "
            f"same way, or name the right column as `events.{events.name}.other`."
        )


def graph_age(edges: EdgeList, start: date | None) -> Iterator[Check]:
    """Fails if a column of times that the spec does not name shows ties from after the start."""
    table = edges.table
    options = edges.options
    used = {plain(str(name)) for name in (options.src, options.dst, options.weight)}
    names = [
        it
        for it in data_columns(table.columns)
        if WHEN_IT_BEGAN.fullmatch(plain(it)) and plain(it) not in used
    ]
    if options.time or start is None or not names:
        return
    try:
        is_new = time_of(table, names[0]) >= midnight(start)
    except InputError:  # It holds no times after all.
        return
    new, rows = table.frame.agg(F.count_if(is_new), F.count("*")).collect()[0]
    detail = f"Of the graph's {rows:,} ties, {new:,} have a {names[0]!r} from `start` on."
    advice = (
        "The treatment may have made some of them. If that is when a tie began, set `edges.time: "
        f"{names[0]}`. If it is not, export the graph without that column."
    )
    is_a_snapshot = new == rows  # The column is then the day of the export.
    yield check("graph_age", not new or is_a_snapshot, new, detail, advice, severity="blocks")
