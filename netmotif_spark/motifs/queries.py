"""The motif queries, in GraphFrames' language. Only closed motifs are ever listed."""

from collections.abc import Sequence
from math import ceil

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.motifs.orientation import Oriented, is_heavy, out_edges

TRIANGLE = "(a)-[ab]->(b); (a)-[ac]->(c); (b)-[bc]->(c)"
FOUR_CLIQUE = "(a)-[ab]->(b); (a)-[ac]->(c); (b)-[]->(c); (c)-[cd]->(d); (a)-[]->(d); (b)-[]->(d)"
PATH = "(ego)-[first]->(via); (via)-[second]->(far)"
BROADCAST_EDGES = 2_000_000
# A unit's sketch is a Bloom filter of the units that it points at. Each sets two bits of one word.
BITS_PER_EDGE = 10
MOST_WORDS = 32


def _every_vertex(graph: Oriented, units: int) -> DataFrame:
    # No query reads `degree`. But Spark only flattens a vertex that has a field to spare, and otherwise
    # shuffles it as a struct, which doubles the width of a row.
    return lookup(graph.nodes.withColumnRenamed("key", "id"), units)


def _find(
    graph: Oriented, motif: str, vertices: DataFrame, edges: DataFrame, read: Sequence[str] = ()
) -> DataFrame:
    hinted = edges.hint("broadcast" if _is_small(graph) else "shuffle_hash")
    return engine_of(edges.sparkSession).find(motif, vertices, hinted, read)


def _is_small(graph: Oriented) -> bool:
    return graph.counts["edges"] <= BROADCAST_EDGES


def _ascending(first: str, second: str) -> Column:
    """Of two edges out of one unit, whether the first ends lower. Half the wedges then need no lookup."""
    rank_a = F.col(f"{first}.dst_rank")
    rank_b = F.col(f"{second}.dst_rank")
    return (rank_a < rank_b) | ((rank_a == rank_b) & (F.col(f"{first}.dst") < F.col(f"{second}.dst")))


def _word_of(key: str, words: int) -> Column:
    """Keys are hashes, so their own bits serve."""
    return F.pmod(F.shiftright(key, 44).cast("int"), F.lit(words))


def _bits_of(key: str) -> Column:
    one = F.lit(1).cast("long")
    places = (F.shiftright(key, at).bitwiseAND(63).cast("int") for at in (26, 32))
    first, second = (F.call_function("shiftleft", one, place) for place in places)
    return first.bitwiseOR(second)


def _sketches(graph: Oriented, words: int) -> DataFrame:
    """(id, sketch) of every unit."""
    marks = graph.edges.select(
        F.col("src").alias("id"), _word_of("dst", words).alias("word"), _bits_of("dst").alias("bits")
    )
    marks = marks.union(graph.nodes.select("key", F.lit(0), F.lit(0).cast("long")))
    each = (F.bit_or(F.when(F.col("word") == word, F.col("bits")).otherwise(0)) for word in range(words))
    return marks.groupBy("id").agg(F.array(*each).alias("sketch"))


def triangles(graph: Oriented, units: int, scratch: Workspace, egos: DataFrame | None = None) -> DataFrame:
    """(a, b, c, for_b, for_c): b and c are linked, and a keeps both. The flags say if they count it too.

    Heavy egos rank highest, so a triangle with any ordinary ego is found from an ordinary one. A heavy ego
    looks only among its own sample, and the triangles within a large clique are never listed.
    If some `egos` are given, as a column `src`, only theirs are found, each as a heavy ego's are.
    """
    ends = ["src", "dst", "src_rank", "dst_rank"]
    is_ordinary = ~is_heavy("src_rank") if egos is None else F.lit(False)
    edges = graph.edges.select(*ends, is_ordinary.alias("out_edge"), F.lit(True).alias("upward"))
    if graph.counts["heavy_units"] or egos is not None:
        own = out_edges(graph)
        own = own.where(is_heavy("src_rank")) if egos is None else own.join(egos, "src", "semi")
        edges = edges.union(own.select(*ends, F.lit(True), F.lit(False)))
    wanted = F.col("ab.out_edge") & F.col("ac.out_edge") & F.col("bc.upward") & _ascending("ab", "ac")

    if _is_small(graph) or not graph.is_dense:
        found = _find(graph, TRIANGLE, _every_vertex(graph, units), edges)
    else:
        # Each pair of a's neighbours is shuffled to meet the edge that would close it, and few have one.
        # So first ask b's sketch, which never denies a real edge.
        words = min(ceil(BITS_PER_EDGE * graph.counts["edges"] / units / 64), MOST_WORDS)
        vertices = lookup(scratch.materialize(_sketches(graph, words)), units, 8 * words)
        edges = edges.withColumns({"word": _word_of("dst", words), "bits": _bits_of("dst")})
        found = _find(graph, TRIANGLE, vertices, edges, read=["b"])
        bits = F.col("ac.bits")
        wanted &= F.get("b.sketch", "ac.word").bitwiseAND(bits) == bits
    shared = ~is_heavy("ab.src_rank") if egos is None else F.lit(False)
    return found.where(wanted).select(
        *(F.col(end).alias(corner) for corner, end in (("a", "ab.src"), ("b", "ab.dst"), ("c", "ac.dst"))),
        (shared & ~is_heavy("ab.dst_rank")).alias("for_b"),
        (shared & ~is_heavy("ac.dst_rank")).alias("for_c"),
    )


def four_cliques(graph: Oriented, units: int) -> DataFrame:
    """(ego), once for each 4-clique that it is in."""
    edges = graph.edges.select("src", "dst", "dst_rank")
    found = _find(graph, FOUR_CLIQUE, _every_vertex(graph, units), edges).where(_ascending("ab", "ac"))
    return found.select(F.explode(F.array("ab.src", "ab.dst", "ac.dst", "cd.dst")).alias("ego"))


def two_hops(graph: Oriented, units: int) -> DataFrame:
    """(ego, a): a is a neighbour of a neighbour, and not the ego."""
    found = _find(graph, PATH, _every_vertex(graph, units), out_edges(graph).select("src", "dst"))
    reached = found.select(F.col("first.src").alias("ego"), F.col("second.dst").alias("a"))
    return reached.where(F.col("ego") != F.col("a")).distinct()
