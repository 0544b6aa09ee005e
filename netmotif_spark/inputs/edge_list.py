"""An edge list as it was written: rows of two ids, before they are matched with any units."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.keys import clean_salt, key_of
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.columns import edge_columns
from netmotif_spark.inputs.ends import choose_ends
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import is_unreadable, time_of, with_days_as_meant
from netmotif_spark.spec.data import Edges


@dataclass(frozen=True)
class EdgeList:
    table: Table
    options: Edges  # With the ends named, whether or not the spec's were
    ends: DataFrame  # src, dst, fault, faulty_line, the weight's columns, and any time and unreadable
    weight: NumberColumn | None

    def as_integers(self) -> DataFrame | None:
        """`ends` with src and dst as they are stored, if that is as integers."""
        names = str(self.options.src), str(self.options.dst)
        if not all(map(self.table.is_integer, names)):
            return None
        return _ends(self.table, [self.table.raw(name).cast("long") for name in names], names, self.weight)

    def ends_as(self, src: Column, dst: Column) -> DataFrame:
        """`ends`, with these cells of the table as the two."""
        return _ends(self.table, [src, dst], (str(self.options.src), str(self.options.dst)), self.weight)


def _ends(table: Table, ids: list[Column], names: tuple[str, str], weight: NumberColumn | None) -> DataFrame:
    rest = [*table.faults(*names), *(weight.columns() if weight else [])]
    if time := table.source.time_column:
        rest.append(time_of(table, time).alias("time"))
        rest.append(F.when(is_unreadable(table, time), table.text(time)).alias("unreadable"))
    return table.frame.select(ids[0].alias("src"), ids[1].alias("dst"), *rest)


def open_edges(spark: SparkSession, options: Edges, given: Any = None) -> EdgeList:
    """`given` is a frame in place of the path."""
    return as_edge_list(open_table(spark, options, edge_columns(options), given), options)


def as_edge_list(table: Table, options: Edges) -> EdgeList:
    """Finds the ends in a table that was opened with its `edge_columns`."""
    if options.time:
        table = with_days_as_meant(table, options.time)
    chosen = choose_ends(table, options)
    table.require([chosen.src, chosen.dst])
    named = options.model_copy(update={"src": chosen.src, "dst": chosen.dst})
    table = replace(table, source=named, notes=(*table.notes, *filter(None, [chosen.note])))
    weight = NumberColumn(table, options.weight, "w") if options.weight else None
    names = chosen.src, chosen.dst
    return EdgeList(table, named, _ends(table, list(map(table.identifier, names)), names, weight), weight)


def require_known_header(edges: EdgeList) -> None:
    """Where there is no units table to match its first line against."""
    if edges.table.uncertain_header:
        raise InputError(
            f"{edges.table.label}: its first line could be a header or an edge. Pass --header or --no-header."
        )


def units_of_edges(edges: EdgeList, scratch: Workspace) -> tuple[DataFrame, int]:
    """(id, key) of everyone in an edge list, for commands that take no units table."""
    require_known_header(edges)
    ends = edges.ends.select(F.explode(F.array("src", "dst")).alias("id"))
    listed = scratch.materialize(ends.dropna().distinct())
    ids = composed(listed, ["id"])
    ids = listed if ids is listed else scratch.materialize(ids.distinct())
    return ids.withColumn("key", key_of(F.col("id"), clean_salt(ids, "id"))), ids.count()
