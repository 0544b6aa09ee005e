"""An edge list from the members of an audience to the units. The two sides' ids are separate."""

from dataclasses import dataclass
from datetime import date

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.edges import LIST_OF_IDS, MOST_LISTS, checked_weights
from netmotif_spark.inputs.files.graph_files import AS_ADJACENCY
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.files.table import report_faults, some_values
from netmotif_spark.inputs.files.times import midnight, no_time
from netmotif_spark.inputs.matching import IdColumn
from netmotif_spark.inputs.units import Population
from netmotif_spark.spec.data import SideNouns


@dataclass(frozen=True)
class MemberTies:
    """Rows of member, unit, is_inside and weight, with any repeats.

    `unit` is its key if it is inside the experiment, and otherwise a hash of its id.
    """

    rows: DataFrame
    count: int


def read_ties(
    job: Job, edges: EdgeList, members: Population, units: Population, nouns: SideNouns, start: date | None
) -> MemberTies:
    """Ties with a time count if it is before `start`."""
    table = edges.table
    options = edges.options
    member = IdColumn(table, str(options.src), members)
    unit = IdColumn(table, str(options.dst), units)
    _refuse_reversed_names(edges, members, units, nouns)
    ends = edges.ends_as(member.cell, unit.cell)
    ends = unit.matched(member.matched(ends, "src", "member"), "dst", "key")

    is_empty = F.col("src").isNull() | F.col("dst").isNull()
    never = F.lit(False)
    is_timed = bool(options.time and start)
    is_too_new = (
        ~is_empty & (F.col("time") >= midnight(start)).eqNullSafe(True) if start and is_timed else never
    )
    is_usable = ~is_empty & ~is_too_new
    is_kept = is_usable & F.col("member").isNotNull()
    tallies = {
        "rows": F.lit(True),
        "empty": is_empty,
        "faults": F.col("fault").isNotNull(),
        "too_new": is_too_new,
        "timeless": F.col("time").isNull() if is_timed else never,
        "unreadable": F.col("unreadable").isNotNull() if is_timed else never,
        "lists": never if unit.is_integer else F.col("key").isNull() & matches(F.col("dst"), LIST_OF_IDS),
        "kept": is_kept,
        "inside": is_kept & F.col("key").isNotNull(),
    }
    flagged = ends.select(
        F.when(is_kept, F.col("member")).alias("member"),
        F.coalesce("key", F.xxhash64("dst")).alias("unit"),
        F.col("key").isNotNull().alias("is_inside"),
        *(name for name in ends.columns if name.startswith("w")),
        *(applies.alias(name) for name, applies in tallies.items()),
    )
    watched, totals = engine_of(job.root.spark).observed(
        flagged, *(F.count_if(name).alias(name) for name in tallies)
    )
    rows = job.scratch.materialize(watched.where(F.col("member").isNotNull()).drop(*tallies))
    tally = totals()

    job.ledger.notes += [*table.notes, *(report_faults(edges.ends, table.label) if tally["faults"] else [])]
    if tally["unreadable"]:
        raise no_time(table, str(options.time), edges.ends.agg(F.min("unreadable")).collect()[0][0])
    usable = tally["rows"] - tally["empty"] - tally["too_new"]
    if not usable:
        raise InputError(
            f"{table.label} has no tie from before `start`. Check the file and any `where` filter."
        )
    if tally["lists"] > MOST_LISTS * usable:
        shown = some_values(edges.ends.where(matches(F.col("dst"), LIST_OF_IDS)).limit(1000), F.col("dst"))
        raise InputError(
            f"{table.label}: column {options.dst!r} holds lists, such as {shown}. {AS_ADJACENCY}"
        )
    if tally["inside"] <= options.min_match * usable:
        _refuse_mismatch(edges, rows, members, units, nouns, tally["inside"], usable)
    _record(job.ledger, tally, usable, nouns, is_timed)
    weight = checked_weights(rows, edges.weight) if edges.weight else F.lit(1.0).alias("weight")
    return MemberTies(rows.select("member", "unit", "is_inside", weight), tally["kept"])


def _record(ledger: Ledger, tally: dict[str, int], usable: int, nouns: SideNouns, is_timed: bool) -> None:
    ledger.counts["edge_rows"] = tally["rows"]
    ledger.counts["edges"] = tally["inside"]
    ledger.record("empty_edge_rows", tally["empty"], "tie(s) with an empty end were dropped")
    if is_timed:
        ledger.record("edges_since_start", tally["too_new"], "tie(s) from `start` on were left out")
        ledger.record("edges_without_time", tally["timeless"], "tie(s) have no time, and count as old")
    non_participants = usable - tally["kept"]
    ledger.record("edges_of_strangers", non_participants, f"tie(s) of unlisted {nouns.members} were left out")
    outside = tally["kept"] - tally["inside"]
    ledger.record("outside_edge_rows", outside, f"tie(s) lead to {nouns.units} outside the experiment")


def _the_other_way(edges: EdgeList, nouns: SideNouns) -> InputError:
    return InputError(
        f"{edges.table.label}: the ties must run from {nouns.members} to {nouns.units}, "
        "and these seem to run "
        f"the other way. Set `edges.src: {edges.options.dst}` and `edges.dst: {edges.options.src}`."
    )


def _refuse_reversed_names(edges: EdgeList, members: Population, units: Population, nouns: SideNouns) -> None:
    """Where both sides count from 1, a reversed list would still match."""
    src, dst, member, unit = map(
        plain, (str(edges.options.src), str(edges.options.dst), members.id_name, units.id_name)
    )
    if member != unit and (src, dst) != (member, unit) and (src == unit != "id" or dst == member != "id"):
        raise _the_other_way(edges, nouns)


def _refuse_mismatch(
    edges: EdgeList,
    rows: DataFrame,
    members: Population,
    units: Population,
    nouns: SideNouns,
    inside: int,
    usable: int,
) -> None:
    """A small experiment on a large graph keeps few ties too, but most of its units appear in them."""
    options = edges.options
    table = edges.table
    reversed_ends = IdColumn(table, str(options.dst), members), IdColumn(table, str(options.src), units)
    other_way = edges.ends_as(reversed_ends[0].cell, reversed_ends[1].cell)
    other_way = reversed_ends[1].matched(reversed_ends[0].matched(other_way, "src", "member"), "dst", "key")
    if other_way.dropna(subset=["member", "key"]).count() > max(2 * inside, usable / 2):
        raise _the_other_way(edges, nouns)
    found = rows.where("is_inside").select("unit").distinct().count()
    if inside and found >= options.min_match * units.layout.units:
        return

    def looks(frame: DataFrame, column: str) -> str:
        return some_values(frame.limit(1000), F.col(column))

    raise InputError(
        f"{table.label}: only {inside:,} of {usable:,} ties join listed {nouns.members} to listed "
        f"{nouns.units}. "
        f"They run from ids like {looks(edges.ends, 'src')} to ids like {looks(edges.ends, 'dst')}. The "
        f"{nouns.members} look like {looks(members.frame, 'id')}, and the {nouns.units} like "
        f"{looks(units.frame, 'id')}. Write the ids the same way, or name the columns with `edges.src`, "
        "`edges.dst`, `audience.id` and `units.id`."
        + (" If the overlap really is this small, lower `edges.min_match`." if inside else "")
    )
