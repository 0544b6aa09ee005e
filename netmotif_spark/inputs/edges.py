"""The edge list as a simple undirected graph on the experiment's units."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.topology import INCOMING, OUTGOING
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.engine.keys import fingerprint, key_of
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.bipartite.side_names import spec_for_an_audience
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.files.accents import composed, folded_ids
from netmotif_spark.inputs.files.graph_files import AS_ADJACENCY
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.files.table import report_faults, some_values
from netmotif_spark.inputs.files.times import midnight, no_time
from netmotif_spark.spec.data import Edges

LIST_OF_IDS = r"^(\[.*\]|\{(|.*[,:].*)\}|\w*\d([ ,;|]+\w*\d)+)$"
OUTSIDE_ROWS = "edge row(s) have an end outside the experiment, and count only as friends outside"
SAMPLED_EDGE_ENDS = 2_000_000
MOST_LISTS = 0.05  # Of the rows


@dataclass(frozen=True)
class Outside:
    """Friends who are not in the experiment. Only their number is kept."""

    counts: DataFrame  # key, outside, reachable: for the units that have any
    total: int
    reachable: int  # Those whom a launch would reach
    content_key: str
    # key, b: to each friend whom it would, by the key that their id would have. An edge may have several
    # rows.
    edges: DataFrame | None = None
    known: np.ndarray | None = None  # What `friends_inside` makes of those, if it is at hand instead

    @classmethod
    def of(cls, counts: DataFrame, scratch: Workspace) -> "Outside":
        """Adds up the counts by unit, and stores them."""
        sums = (F.sum(name).alias(name) for name in ("outside", "reachable"))
        stored, found = scratch.materialize_counting(
            counts.groupBy("key").agg(*sums),
            total=F.sum("outside"),
            reachable=F.sum("reachable"),
            content=fingerprint("key", "outside", "reachable"),
        )
        return cls(stored, found["total"] or 0, found["reachable"] or 0, found["content"])


@dataclass(frozen=True)
class Induced:
    """Rows (a < b, direction, weight) between two units, with repeats."""

    rows: DataFrame
    count: int
    content_key: str
    options: Edges
    outside: Outside | None = None
    listed: int = 0  # The rows of the whole list that join two users, in the experiment or not

    def simple(self) -> DataFrame:
        """One row per edge, with whether it `counts` under the options."""
        weight = [F.max("weight").alias("weight"), (F.min("weight") != F.max("weight")).alias("disputed")]
        edges = self.rows.groupBy("a", "b").agg(
            F.bit_or("direction").alias("direction"), *(weight if self.options.weight else [])
        )
        mutual = F.col("direction") == OUTGOING + INCOMING
        return edges.withColumn("counts", mutual if self.options.mutual_only else F.lit(True))


def friends_per_sampled(rows: int, reachable: int) -> int:
    """`Outside.known` is taken on one friend in so many, given the rows inside and the friends outside."""
    return max(1, (2 * rows + reachable) // SAMPLED_EDGE_ENDS)


def induce(
    edges: EdgeList,
    units: DataFrame,
    unit_count: int,
    scratch: Workspace,
    ledger: Ledger,
    ignore_case: bool = False,
    plain_ids: bool = False,
    start: date | None = None,
    unreached: DataFrame | None = None,
) -> Induced:
    """Ids match in any case if either side's collation says so. `plain_ids` says that all are ASCII.

    Edges with a time count if it is before `start`. `unreached` has the `id`s that a launch would not reach.
    """
    table = edges.table
    options = edges.options
    weight = edges.weight
    ends = edges.ends if plain_ids else composed(edges.ends, ["src", "dst"], like=units)
    ignore_case = ignore_case or table.ignores_case(str(options.src))
    if ignore_case:
        ends = ends.withColumns({end: F.lower(end) for end in ("src", "dst")})
        units = folded_ids(units)
    integers = edges.as_integers()
    joined = _matched(ends if integers is None else integers, units, unit_count)
    s = F.col("s")
    d = F.col("d")
    empty = F.col("src").isNull() | F.col("dst").isNull()
    loop = ~empty & (F.col("src") == F.col("dst"))
    too_new = timeless = unreadable = F.lit(False)
    if options.time and start:
        timeless = F.col("time").isNull()
        unreadable = F.col("unreadable").isNotNull()
        too_new = ~empty & ~loop & ~timeless & (F.col("time") >= midnight(start))
    tallies = {"rows": F.lit(True), "empty": empty, "loops": loop, "faults": F.col("fault").isNotNull()}
    tallies |= {"too_new": too_new, "timeless": timeless, "unreadable": unreadable}
    looks_like_a_list = matches(F.col("dst"), LIST_OF_IDS) if integers is None else F.lit(False)
    tallies["lists"] = s.isNotNull() & d.isNull() & looks_like_a_list
    inside = s.isNotNull() & d.isNotNull() & ~loop & ~too_new
    non_participant = key_of(F.when(s.isNull(), F.col("src")).otherwise(F.col("dst")).cast("string"), 0)
    direction = F.when(s.isNotNull() & (d.isNull() | (s < d)), OUTGOING).otherwise(INCOMING)
    keyed = joined.select(
        F.when(~empty & ~loop & ~too_new, F.least(s, d)).alias("a"),
        F.when(inside, F.greatest(s, d)).when(F.least(s, d).isNotNull(), non_participant).alias("b"),
        direction.cast("byte").alias("direction"),
        inside.alias("inside"),
        *(name for name in ends.columns if name.startswith("w")),
        *(applies.alias(name) for name, applies in tallies.items()),
    )
    watched, totals = engine_of(scratch.spark).observed(
        keyed,
        *(F.count_if(name).alias(name) for name in (*tallies, "inside")),
        fingerprint("a", "b", "direction", where=F.col("inside")).alias("content"),
    )
    touching = scratch.materialize(watched.where(F.col("a").isNotNull()).drop(*tallies))
    tally = totals()
    ledger.notes += [*table.notes, *(report_faults(ends, table.label) if tally["faults"] else [])]
    if tally["unreadable"]:
        raise no_time(table, str(options.time), ends.agg(F.min("unreadable")).collect()[0][0])
    if options.time:
        ledger.record("edges_since_start", tally["too_new"], "edge row(s) from `start` on were left out")
        ledger.record("edges_without_time", tally["timeless"], "edge row(s) have no time, and count as old")
    rows = touching.where("inside")
    count = tally["inside"]
    rows = rows.select("a", "b", "direction", *([checked_weights(rows, weight)] if weight else []))
    content = rows.agg(fingerprint(*rows.columns)).collect()[0][0] if weight else tally["content"]
    usable = tally["rows"] - tally["empty"] - tally["loops"] - tally["too_new"]
    if tally["lists"] > MOST_LISTS * usable:
        shown = some_values(ends.where(matches(F.col("dst"), LIST_OF_IDS)).limit(1000), F.col("dst"))
        raise InputError(
            f"{table.label}: column {options.dst!r} holds lists, such as {shown}, so it is no edge list. "
            f"{AS_ADJACENCY}"
        )
    ledger.counts["edge_rows"] = tally["rows"]
    ledger.record("empty_edge_rows", tally["empty"], "edge row(s) with an empty end were dropped")
    ledger.record("self_loops", tally["loops"], "self-loop(s) were dropped")
    ledger.record("outside_edge_rows", usable - count, OUTSIDE_ROWS)
    if not usable:
        raise InputError(
            f"{table.label} has no edge between two different ids. Check the file and any `where` filter."
        )
    if count <= options.min_match * usable:
        _refuse_mismatch(table.label, options, ends, units, unit_count, touching, count, usable)
    outside = None
    if usable > count:
        boundary = _boundary(touching, options)
        if unreached is not None:
            name = F.lower("id") if ignore_case else F.col("id")
            out_of_reach = unreached.select(
                key_of(name, 0).alias("b"), F.lit(0).alias("reachable")
            ).distinct()
            boundary = boundary.drop("reachable").join(out_of_reach, "b", "left").fillna(1, ["reachable"])
        # One shuffle serves the sum by unit too.
        once_each = boundary.repartition("key").dropDuplicates(["key", "b"])
        outside = replace(Outside.of(once_each, scratch), edges=boundary.where("reachable = 1"))
    return Induced(rows, count, content, options, outside, usable)


def _matched(ends: DataFrame, units: DataFrame, unit_count: int) -> DataFrame:
    """With the ends' keys, `s` and `d`. It joins on the ids, so that no non-participant passes for a unit."""
    if dict(ends.dtypes)["src"] == "bigint":  # Numbers match several times faster than text.
        number = F.col("id").try_cast("long")
        # The unit 007 is not the number 7.
        ids = units.where(number.cast("string") == F.col("id")).select(number, "key")
        width = 8.0
    else:
        ids = units.select("id", "key")
        width = id_width(units, unit_count)
    for end, key in (("src", "s"), ("dst", "d")):
        ends = ends.join(lookup(ids.toDF(end, key), unit_count, width), end, "left")
    return ends


def restrict(induced: Induced, kept: DataFrame, unit_count: int, scratch: Workspace) -> Induced:
    """The graph among the units whose `key` is `kept`. The others become friends outside."""

    def marked(rows: DataFrame) -> DataFrame:
        for end in "ab":
            marks = kept.select(F.col("key").alias(end), F.lit(True).alias(f"has_{end}"))
            rows = rows.join(lookup(marks, unit_count), end, "left")
        return rows

    rows = scratch.materialize(marked(induced.rows).where("has_a AND has_b").select(*induced.rows.columns))
    count, content = rows.agg(F.count("*"), fingerprint(*rows.columns)).collect()[0]
    crossing = marked(induced.simple().where("counts")).where(
        F.col("has_a").isNull() != F.col("has_b").isNull()
    )
    counts = crossing.select(
        F.when(F.col("has_a"), F.col("a")).otherwise(F.col("b")).alias("key"), *_one_friend()
    )
    if induced.outside:
        counts = counts.union(induced.outside.counts.join(kept, "key", "semi"))
    return Induced(rows, count, content, induced.options, Outside.of(counts, scratch))


def checked_weights(rows: DataFrame, weight: NumberColumn) -> Column:
    """The rows' weights as numbers. An empty, negative or infinite one is refused."""
    profile: dict[str, Any] = rows.agg(*weight.profile()).collect()[0].asDict()
    value = weight.parsed(profile)
    bad = rows.where(value.isNull() | (value < 0) | (value == float("inf")))
    if count := bad.count():
        raise InputError(
            f"{weight.table.label}: column {weight.name!r} has {count:,} "
            "empty, negative or infinite weight(s) "
            f"({some_values(bad, value)}). Give every edge a weight of 0 or more."
        )
    return value.alias("weight")


def _boundary(touching: DataFrame, options: Edges) -> DataFrame:
    """The edges from a unit to someone outside. One may have several rows."""
    edges = touching.where(~F.col("inside"))
    if options.mutual_only:
        edges = edges.groupBy("a", "b").agg(F.bit_or("direction").alias("direction"))
        edges = edges.where(F.col("direction") == OUTGOING + INCOMING)
    return edges.select(F.col("a").alias("key"), "b", *_one_friend())


def _one_friend() -> list[Column]:
    return [F.lit(1).alias("outside"), F.lit(1).alias("reachable")]


def _refuse_mismatch(
    label: str,
    options: Edges,
    ends: DataFrame,
    units: DataFrame,
    unit_count: int,
    touching: DataFrame,
    inside: int,
    usable: int,
) -> None:
    """A small experiment on a large graph keeps few edges too, but most of its units appear in them."""
    listed = touching.select(F.explode(F.array("a", F.when(F.col("inside"), F.col("b")))).alias("key"))
    found = listed.dropna().distinct().count()
    if inside and found >= options.min_match * unit_count:
        return
    otherwise = "If the overlap really is this small, lower `edges.min_match`." if inside else ""
    if found >= options.min_match * unit_count and (found or inside):
        sides = touching.agg(F.count_if(F.col("direction") == OUTGOING), F.count("*")).collect()[0]
        if sides[0] in (0, sides[1]):  # The units are all at one end.
            otherwise = spec_for_an_audience(str(options.src), str(options.dst), units_first=sides[0] > 0)
    raise InputError(
        f"{label}: only {inside:,} of {usable:,} edges join two units, and "
        f"{found:,} of {unit_count:,} units are in "
        f"any edge. Edge ids look like {some_values(ends.limit(1000), F.col('src'))} and "
        f"{some_values(ends.limit(1000), F.col('dst'))}; "
        f"unit ids look like {some_values(units.limit(1000), F.col('id'))}. "
        "Write the ids the same way in both, or name the columns with "
        f"`edges.src`, `edges.dst` and `units.id`. {otherwise}"
    )
