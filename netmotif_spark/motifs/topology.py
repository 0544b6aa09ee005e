"""The shape of the ego networks, in blocks. Every experiment on the same users shares it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import groups_of
from netmotif_spark.blocks.records import drain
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


def topology_blocks(
    graph: Oriented, units: int, hops: int, blocks: int, scratch: Workspace, shelf: Shelf
) -> DataFrame:
    """(data, block, sampled). Rows are sorted into blocks in arrays: Spark's shuffle is slow on so many."""

    def posted(frame: DataFrame, as_rows: Callable[[pa.Table], MotifRows]) -> DataFrame:
        return post(frame, tables_in, partial(_to_blocks, as_rows, blocks), scratch)

    posts = [
        posted(triangles(graph, units, scratch), partial(_links, graph.is_weighted)),
        posted(_out_edges_and_egos(graph, units, hops), _as_listed),
    ]
    read = (received := deliver(posts, _build, blocks, scratch)).read

    def store(batches: Batches) -> Batches:
        for block in read(batches):
            number = pa.array([block.key[0] % blocks], pa.int32())
            sampled = pa.array([block.sampled.sum()])
            yield as_batch(shelf.put(block), block=number, sampled=sampled)

    return in_python(received.frame, store, "data binary, block int, sampled long")


def _out_edges_and_egos(graph: Oriented, units: int, hops: int) -> DataFrame:
    """As `MotifRows`."""

    def rows(frame: DataFrame, kind: Column, ego: str, a: str, b: Column, weight: Column) -> DataFrame:
        columns = [kind.cast("byte").alias("kind"), F.col(ego).alias("ego"), F.col(a).cast("long").alias("a")]
        return frame.select(
            *columns, b.cast("long").alias("b"), *[weight.alias("weight")] * graph.is_weighted
        )

    kind = F.when(F.col("kept"), OUT_EDGE).otherwise(REST)
    unused = (F.lit(0), F.lit(0.0))
    about_friend = F.shiftleft(degree_of("dst_rank").cast("long"), DIRECTION_BITS) + F.col("direction")
    flat = rows(all_out_edges(graph), kind, "src", "dst", about_friend, F.col("weight"))
    flat = flat.union(rows(graph.nodes, F.lit(EGO), "key", "degree", *unused))
    return flat.union(rows(two_hops(graph, units), F.lit(FAR), "ego", "a", *unused)) if hops == 2 else flat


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


def _to_blocks(
    as_rows: Callable[[pa.Table], MotifRows], blocks: int, table: pa.Table
) -> Iterator[tuple[int, MotifRows]]:
    rows = as_rows(table)
    for block, going in groups_of(rows.ego % blocks, blocks):
        if len(going):
            yield block, rows.take(going)


def _build(parts: list[MotifRows], block: int) -> Topology:
    return build_topology(drain(parts))
