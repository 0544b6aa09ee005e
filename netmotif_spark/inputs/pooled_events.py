"""One scan of an event table for several experiments, whatever their days, filters and metrics."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.sharing import CannotShare
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.event_scan import OpenedEvents, Scan, open_events, scan_events, with_fates
from netmotif_spark.inputs.files.filter_uses import mentions
from netmotif_spark.inputs.files.filters import with_fields_of
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.times import midnight
from netmotif_spark.inputs.pooled_users import pooled_users
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import Calendar
from netmotif_spark.metrics.scanned import EventReader

OWN_KEYS = {"where": None, "assume_complete": False, "assume_one_unit": False}  # In which sources may differ


class PartOfScan(NamedTuple):
    """What one experiment has of a scan."""

    scanned: EventTable
    reader: EventReader
    total: int  # Rows of the whole table, under its own `where`


def scan_key(opened: OpenedEvents) -> Hashable | None:
    """The same for the experiments that one scan can serve."""
    if not opened.user.population.has_common_keys:
        return None
    source = opened.source
    users = [column for column in (opened.user, opened.other) if column]
    # A filter on a list of users must see it whole, and a scan has a row for each.
    named = {plain(mention.name) for mention in mentions(source.where or "")}
    is_of_users = any(plain(column.name) in named for column in users)
    return (
        source.model_copy(update=OWN_KEYS),
        source.where if is_of_users else None,
        opened.second_id,
        *(column.reading for column in users),
    )


def scan_for(job: Job, asked: Sequence[OpenedEvents]) -> tuple[Scan, list[PartOfScan]]:
    """Scans the table once. They have one `scan_key`."""
    filters = list(dict.fromkeys(opened.source.where for opened in asked))
    wheres = list(filter(None, filters)) if len(filters) > 1 else []
    scan = scan_events(job, _pooled(job, asked, filters) if len(asked) > 1 else asked[0], wheres)
    plan = scan.events.plan
    places: dict[str | None, int] = {where: at for at, where in enumerate(wheres, len(plan.filters))}
    totals: dict[str | None, int] = dict(zip(wheres, scan.totals, strict=True))
    return scan, [
        PartOfScan(
            scan.events,
            EventReader.within(plan, opened.plan, places.get(opened.source.where)),
            totals.get(opened.source.where, scan.events.total),
        )
        for opened in asked
    ]


def _pooled(job: Job, asked: Sequence[OpenedEvents], filters: list[str | None]) -> OpenedEvents:
    """The table, opened for all their users, days and columns."""
    first = asked[0]
    # On lines of their own, since one may end in a comment
    any_filter = " OR ".join(f"(\n{where}\n)" for where in filters) if all(filters) else None
    source = first.source.model_copy(
        update=OWN_KEYS | {"where": any_filter if len(filters) > 1 else filters[0]}
    )
    metrics = [metric for opened in asked for metric in opened.metrics]
    population = first.user.population
    others = first.other.population if first.other else None
    pooled = open_events(job, first.name, source, metrics, _pooled_plan(asked), population, others)
    table = with_fields_of(pooled.table, filter(None, filters))
    if not all(_reads_alike(opened, pooled) for opened in asked):
        raise CannotShare
    listed = by_place(job.root.spark, [opened.user.population.frame.select("id", "key") for opened in asked])
    return replace(pooled, table=table, user=replace(pooled.user, pooled=pooled_users(job, listed)))


def _pooled_plan(asked: Sequence[OpenedEvents]) -> EventPlan:
    """Its aggregates only say which cells and filters there are, and how far back any is needed."""
    start = min(opened.plan.calendar.start for opened in asked)
    first = min(opened.days.first for opened in asked)
    after = max(opened.days.after for opened in asked)
    calendar = Calendar(asked[0].plan.calendar.zone, start, (first - start).days, (after - start).days)
    aggregates = dict.fromkeys(aggregate for opened in asked for aggregate in opened.plan.aggregates)
    return EventPlan(calendar, tuple(aggregates), arms=1)


def _reads_alike(own: OpenedEvents, pooled: OpenedEvents) -> bool:
    """What is asked of a file can change what is taken for its header, its types and its columns' roles."""

    def types(opened: OpenedEvents) -> dict[str, object]:
        table = opened.table
        columns = zip(table.columns, table.frame.schema, strict=False)
        return {name: field.dataType for name, field in columns if name not in table.unread}

    def units(opened: OpenedEvents) -> dict[object, str]:
        return {opened.plan.cells[at]: name for at, name in opened.units_of_cells.items()}

    pooled_types = types(pooled)
    return (
        all(pooled_types.get(name, kind) == kind for name, kind in types(own).items())
        and units(own).items() <= units(pooled).items()
        and (own.user.name, own.second_id) == (pooled.user.name, pooled.second_id)
    )


def own_events(job: Job, opened: OpenedEvents, part: PartOfScan) -> EventTable:
    """An experiment's rows, as a scan of its own would give them. Few checks need them, so they are lazy."""
    scanned, reader, total = part
    if scanned.user.pooled is None:
        return scanned
    time = F.col("time")
    is_taken = ((time >= midnight(opened.days.first)) & (time < midnight(opened.days.after))) | time.isNull()
    if reader.where is not None:
        is_taken &= F.col(f"match{reader.where}")
    common = ("id", "other_id", "time", "unreadable", "event", "second_id", "fault", "faulty_line")
    names = {name: name for name in common if name in scanned.rows.columns}
    for at, place in enumerate(reader.cells):
        names[f"cell{place}"] = f"cell{at}"
        names |= {f"unit{place}": f"unit{at}"} if at in opened.units_of_cells else {}
    for at, place in enumerate(reader.filters):
        names |= {f"{kind}{place}": f"{kind}{at}" for kind in ("match", "outcome")}
    written = job.adopted(scanned.rows).where(is_taken | F.col("fault").isNotNull())
    rows = with_fates(written.select(*names).toDF(*names.values()), opened)
    if not opened.other:
        return opened.with_rows(rows, total, scanned.size)
    rows, found = job.scratch.materialize_counting(rows, rows=F.count("*"))
    return opened.with_rows(rows, total, found["rows"])
