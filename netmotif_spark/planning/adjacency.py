"""A graph small enough for one process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from netmotif_spark.common.errors import InputError

MAX_EDGES = 20_000_000


@dataclass(frozen=True)
class Graph:
    nodes: int
    edges: np.ndarray  # [edge, 2], each once
    ties: np.ndarray | None = None  # [edge]: whole numbers, for METIS alone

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


def check_size(edges: int, most: int = MAX_EDGES) -> None:
    """Refuses a graph that is too large to hold in one process."""
    if edges > most:
        raise InputError(
            f"The graph has {edges:,} edges; this command takes at most {most:,}. Use a smaller one."
        )


def graph_of_keys(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Graph]:
    """The sorted keys, and the graph on their positions. A row with a == b only names a unit."""
    keys, ends = np.unique(np.column_stack([a, b]), return_inverse=True)
    ends = ends.reshape(-1, 2)[a != b]
    return keys, Graph(len(keys), ends[np.lexsort(ends.T)])
