"""A graph small enough for one process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from netmotif_spark.errors import InputError

MAX_EDGES = 20_000_000


@dataclass(frozen=True)
class Graph:
    nodes: int
    edges: np.ndarray  # [edge, 2], each once

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        a, b = self.edges.T
        ends = np.concatenate([a, b]), np.concatenate([b, a])
        return sparse.csr_array((np.ones(2 * len(a)), ends), shape=(self.nodes, self.nodes))

    @cached_property
    def common_friends(self) -> sparse.csr_array:
        """For each edge, how many friends its ends share."""
        from netmotif_spark.kernels.topology import common_neighbors

        out = self.adjacency.sorted_indices()
        out.data = common_neighbors(out.indptr.astype(np.int64), out.indices.astype(np.int64))
        return out


def watts_strogatz(nodes: int, degree: int, rewiring: float, seed: int) -> Graph:
    """A ring where each node links to its nearest, and each link then moves its far end with some chance."""
    if degree % 2 or not 2 <= degree < nodes / 2 or not 0 <= rewiring <= 1:
        raise InputError(
            "Watts-Strogatz needs an even degree below half the units, and rewiring from 0 to 1."
        )
    check_size(nodes * degree // 2)
    random = np.random.default_rng([seed, 0])
    near = np.repeat(np.arange(nodes), degree // 2)
    far = (near + np.tile(np.arange(1, degree // 2 + 1), nodes)) % nodes
    moved = pending = random.random(len(near)) < rewiring
    while pending.any():
        far[pending] = random.integers(nodes, size=pending.sum())
        _, edge, copies = np.unique(
            np.minimum(near, far) * nodes + np.maximum(near, far), return_inverse=True, return_counts=True
        )
        pending = moved & ((near == far) | (copies[edge] > 1))
    return Graph(nodes, np.column_stack([near, far]))


def check_size(edges: int, most: int = MAX_EDGES) -> None:
    if edges > most:
        raise InputError(
            f"The graph has {edges:,} edges; this command takes at most {most:,}. Use a smaller one."
        )


def check_clusters(clusters: int, units: int) -> None:
    if not 2 <= clusters <= units:
        raise InputError(f"Cannot make {clusters:,} clusters of {units:,} units. Ask for 2 to {units:,}.")


def metis_clusters(graph: Graph, clusters: int, seed: int) -> np.ndarray:
    """Balanced clusters by recursive bisection."""
    import pymetis

    check_clusters(clusters, graph.nodes)
    adjacency = graph.adjacency.sorted_indices()
    lists = pymetis.CSRAdjacency(adjacency.indptr, adjacency.indices)
    options = pymetis.Options(seed=seed % 2**31)
    return np.asarray(pymetis.part_graph(clusters, lists, recursive=True, options=options).vertex_part)


def graph_of_keys(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Graph]:
    """The sorted keys, and the graph on their positions. A row with a == b only names a unit."""
    keys, ends = np.unique(np.column_stack([a, b]), return_inverse=True)
    ends = ends.reshape(-1, 2)[a != b]
    return keys, Graph(len(keys), ends[np.lexsort(ends.T)])
