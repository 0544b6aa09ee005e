"""`edges.from`: the graph of who had an event with whom before the start, weighted by their events."""

from dataclasses import replace
from datetime import date, timedelta

from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.inputs.edge_list import EdgeList, open_edges
from netmotif_spark.inputs.files.filters import filtered
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import is_unreadable, no_time, time_of, with_days_as_meant, within
from netmotif_spark.spec.data import Edges, Events


def edges_from_events(
    job: Job, options: Edges, source: Events, start: date, two_sided: bool = False
) -> EdgeList:
    """An edge runs from an event's `id` to its `other`, and weighs their events in both directions.

    If the graph is `two_sided`, the two columns' ids have nothing to do with each other.
    """
    assert source.id and source.other and options.days
    days = Days(start - timedelta(options.days), start)
    # A day more at each end, since a date at midnight in UTC may fall on another day here.
    around = Days(days.first - timedelta(1), days.after + timedelta(1))
    with blaming(source):
        table = open_table(job.root.spark, source, [source.id, source.other, source.time], days=around)
        table = filtered(table, options.where) if options.where else table
        frame = table.frame if table.near_window is None else table.near_window
        is_faulty = F.col("fault").isNotNull()
        table = replace(table, frame=frame.where(within(table, source.time, *around) | is_faulty))
        table = with_days_as_meant(table, source.time)
        is_integer = {table.is_integer(source.id), table.is_integer(source.other)} == {True}
        ends = (
            table.raw(name).cast("long") if is_integer else table.identifier(name)
            for name in (source.id, source.other)
        )
        rows = table.frame.where(within(table, source.time, *days) | is_faulty).select(
            *(end.alias(name) for end, name in zip(ends, ("user", "other"), strict=True)),
            time_of(table, source.time).alias("time"),
            F.when(is_unreadable(table, source.time), table.text(source.time)).alias("unreadable"),
            *table.faults(source.id, source.other),
        )
        user = F.col("user")
        other = F.col("other")
        is_timed = F.col("time").isNotNull()
        low = user if two_sided else F.least(user, other)
        high = other if two_sided else F.greatest(user, other)
        is_upward = user.isNotNull() & other.isNotNull() if two_sided else user < other
        pairs = rows.groupBy(low.alias("low"), high.alias("high")).agg(
            F.count_if(is_timed & is_upward).alias("up"),
            F.count_if(is_timed & ~is_upward & (user > other)).alias("down"),
            F.min("unreadable").alias("unreadable"),
            F.count("fault").alias("faults"),
        )
        weight = (F.col("up") + F.col("down")).alias("weight")
        pairs, found = job.scratch.materialize_counting(
            pairs, events=F.sum(weight), unreadable=F.min("unreadable"), faults=F.sum("faults")
        )
        if found["faults"]:
            report_faults(rows, table.label)
    if found["unreadable"] is not None:
        raise no_time(table, source.time, found["unreadable"])
    label = f"The graph of {options.events!r} from {days.first} to {start - timedelta(1)}"
    between = "" if two_sided else " between two users"
    job.ledger.record(
        "graph_events", found["events"] or 0, f"event(s){between} make the graph of {options.events!r}"
    )
    edges = pairs.where(weight > 0).select("low", "high", weight)
    if options.directed or options.mutual_only:
        upward = pairs.where("up > 0").select("low", "high", weight)
        edges = upward.union(pairs.where("down > 0").select("high", "low", weight))
    listed = {"path": label, "src": "low", "dst": "high", "weight": "weight", "where": None, "events": None}
    return open_edges(job.root.spark, options.model_copy(update=listed), edges)
