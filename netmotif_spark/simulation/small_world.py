"""The Watts-Strogatz graph."""

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.design.adjacency import Graph, check_size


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
