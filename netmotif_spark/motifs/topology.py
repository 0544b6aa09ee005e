"""The shape of the ego networks, in blocks. Every experiment on the same users shares it."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.records import Record, drain
from netmotif_spark.blocks.topology import (
    DIRECTION_BITS,
    EGO,
    FAR,
    LINK,
    OUT_EDGE,
    REST,
    MotifRows,
    Topology,
    build_topology,
)
from netmotif_spark.engine.partitions import deliver, post, tables_in
from netmotif_spark.engine.shelf import Shelf, as_batch
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.motifs.orientation import Oriented, all_out_edges, degree_of
from netmotif_spark.motifs.queries import triangles, two_hops


class BlockRange(NamedTuple):
    """The buckets that are one graph's blocks, in an exchange that may build several graphs'."""

    first: int
    size: int

    def routed(self, rows: MotifRows) -> Iterator[tuple[int, MotifRows]]:
        """Each bucket with its egos' rows."""
        for block, going in groups_of(rows.ego % self.size, self.size):
            if len(going):
                yield self.first + block, rows.take(going)


def topology_blocks(
    graph: Oriented, units: int, hops: int, blocks: int, scratch: Workspace, shelf: Shelf
) -> DataFrame:
    """(data, block, sampled). Rows are sorted into blocks in arrays: Spark's shuffle is slow on so many."""
    own = BlockRange(0, blocks)
    listed = _out_edge_rows(graph).union(_rows(graph.nodes, F.lit(EGO), "key", "degree", graph.is_weighted))
    if hops == 2:
        listed = listed.union(_rows(two_hops(graph, units), F.lit(FAR), "ego", "a", graph.is_weighted))
    posts = [
        _posted_links(graph, triangles(graph, units, scratch), own, scratch),
        _posted(listed, own, scratch),
    ]
    return built_blocks(posts, [own], scratch, shelf).drop("place")


def queried_posts(
    graph: Oriented, units: int, egos: DataFrame, own: BlockRange, scratch: Workspace
) -> list[DataFrame]:
    """The out-edges and the links of some egos alone, which are a column `src`."""
    links = _posted_links(graph, triangles(graph, units, scratch, egos), own, scratch)
    return [links, _posted(_out_edge_rows(graph, egos), own, scratch)]


def _posted(rows: DataFrame, own: BlockRange, scratch: Workspace) -> DataFrame:
    """The messages of a frame with the columns of `MotifRows`."""
    return post(rows, tables_in, lambda table: own.routed(_as_listed(table)), scratch)


def _posted_links(graph: Oriented, found: DataFrame, own: BlockRange, scratch: Workspace) -> DataFrame:
    is_weighted = graph.is_weighted
    return post(found, tables_in, lambda table: own.routed(_links(is_weighted, table)), scratch)


def built_blocks(
    posts: list[DataFrame], ranges: list[BlockRange], scratch: Workspace, shelf: Shelf
) -> DataFrame:
    """(data, block, sampled, place), from the messages of `MotifRows`. The place is that of its range."""
    received = deliver(posts, _build, sum(own.size for own in ranges), scratch)
    read = received.read
    firsts = [own.first for own in ranges]

    def store(batches: Batches) -> Batches:
        for built in read(batches):
            place = bisect_right(firsts, int(built.bucket)) - 1
            yield as_batch(
                shelf.put(built.topology),
                block=pa.array([int(built.bucket) - firsts[place]], pa.int32()),
                sampled=pa.array([built.topology.sampled.sum()]),
                place=pa.array([place], pa.int32()),
            )

    return in_python(received.frame, store, "data binary, block int, sampled long, place int")


def _out_edge_rows(graph: Oriented, egos: DataFrame | None = None) -> DataFrame:
    edges = all_out_edges(graph)
    edges = edges if egos is None else edges.join(egos, "src", "semi")
    kind = F.when(F.col("kept"), OUT_EDGE).otherwise(REST)
    about_friend = F.shiftleft(degree_of("dst_rank").cast("long"), DIRECTION_BITS) + F.col("direction")
    return _rows(edges, kind, "src", "dst", graph.is_weighted, about_friend)


def _rows(
    frame: DataFrame, kind: Column, ego: str, a: str, is_weighted: bool, b: Column | None = None
) -> DataFrame:
    """As `MotifRows`. Only an out-edge has a `b`, and a weight."""
    weight = F.lit(0.0) if b is None else F.col("weight")
    return frame.select(
        kind.cast("byte").alias("kind"),
        F.col(ego).alias("ego"),
        F.col(a).cast("long").alias("a"),
        (F.lit(0) if b is None else b).cast("long").alias("b"),
        *[weight.alias("weight")] * is_weighted,
    )


def _as_listed(table: pa.Table) -> MotifRows:
    return MotifRows(**{name: table[name].to_numpy() for name in table.column_names})


def _links(weighted: bool, found: pa.Table) -> MotifRows:
    """A triangle links two neighbours of each corner that counts it."""
    a, b, c, for_b, for_c = (found[name].to_numpy() for name in ("a", "b", "c", "for_b", "for_c"))
    ego, first, second = (
        np.concatenate([of_a, of_b[for_b], of_c[for_c]])
        for of_a, of_b, of_c in ((a, b, c), (b, a, a), (c, c, b))
    )
    return MotifRows(
        np.full(len(ego), LINK, np.int8), ego, first, second, np.zeros(len(ego)) if weighted else None
    )


@dataclass(frozen=True)
class BuiltBlock(Record):
    bucket: np.ndarray  # []
    topology: Topology


def _build(parts: list[MotifRows], bucket: int) -> BuiltBlock:
    return BuiltBlock(np.array(bucket), build_topology(drain(parts)))
