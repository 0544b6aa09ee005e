"""A motif query as plain joins, for an engine that has no GraphFrames."""

import re
from collections.abc import Sequence
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

EDGE = re.compile(r"\((\w+)\)-\[(\w*)\]->\((\w+)\)")


def find_by_joins(motif: str, vertices: DataFrame, edges: DataFrame, read: Sequence[str]) -> DataFrame:
    """Finds a motif by joins, with the result of `GraphFrame.find`.

    An edge's columns go by its name, as in `ab.src`, and so do those of `read`.

    Each edge of the motif must touch an earlier one, and every end of an edge must be among the vertices.
    """
    place_of: dict[str, Column] = {}  # The column that first holds each vertex's id
    found = None
    for at, (source, name, target) in enumerate(EDGE.findall(motif)):
        name = name or f"edge{at}"
        ends = {source: F.col(f"{name}.src"), target: F.col(f"{name}.dst")}
        meets = [place_of[vertex] == end for vertex, end in ends.items() if vertex in place_of]
        found = edges.alias(name) if found is None else found.join(edges.alias(name), reduce(and_, meets))
        for vertex in ends.keys() & read - place_of.keys():
            found = found.join(vertices.alias(vertex), ends[vertex] == F.col(f"{vertex}.id"))
        place_of = ends | place_of
    if found is None:
        raise ValueError(f"The motif {motif!r} has no edge.")
    return found
