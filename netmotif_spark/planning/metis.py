"""Balanced clusters of a graph that fits in one process."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse

from netmotif_spark.common.errors import InputError, SetupError
from netmotif_spark.planning.adjacency import Graph


def has_metis() -> bool:
    """Tells whether METIS is installed.

    It has no wheel for Linux on arm64, so it is not installed there unless asked for.
    """
    return find_spec("pymetis") is not None


def require_metis() -> None:
    """Says how to install it, if it is missing."""
    if not has_metis():
        raise SetupError(
            "This needs METIS. Run: pip install pymetis (on Linux arm64, with a C++ compiler at hand)."
        )


def check_clusters(clusters: int, units: int) -> None:
    """Refuses a number of clusters that these units cannot make."""
    if not 2 <= clusters <= units:
        raise InputError(f"Cannot make {clusters:,} clusters of {units:,} units. Ask for 2 to {units:,}.")


def metis_clusters(
    graph: Graph,
    clusters: int,
    seed: int,
    weights: np.ndarray | None = None,
    shares: np.ndarray | None = None,
) -> np.ndarray:
    """Clusters a graph with METIS, by recursive bisection.

    Each cluster gets its share of the nodes' `weights`.
    """
    require_metis()
    import pymetis

    check_clusters(clusters, graph.nodes)
    adjacency = graph.adjacency
    if graph.ties is not None:
        one_way = sparse.csr_array((graph.ties, tuple(graph.edges.T)), shape=adjacency.shape)
        adjacency = one_way + one_way.T
    adjacency = adjacency.sorted_indices()
    found = pymetis.part_graph(
        clusters,
        pymetis.CSRAdjacency(adjacency.indptr, adjacency.indices),
        vweights=weights,
        eweights=None if graph.ties is None or not len(graph.ties) else adjacency.data,
        tpwgts=None if shares is None or np.ptp(shares) == 0 else list(shares),
        recursive=True,
        options=pymetis.Options(seed=seed % 2**31),
    )
    return np.asarray(found.vertex_part)
