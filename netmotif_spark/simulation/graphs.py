"""Generated graphs: the small world of Watts and Strogatz, and a graph of communities."""

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.planning.adjacency import Graph, check_size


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


def communities(units: int, degree: int, size: int, mixing: float, seed: int) -> Graph:
    """Communities of `size` users. Each friendship leads anywhere with chance `mixing`."""
    inside = degree * (1 - mixing)
    if not inside < size - 1 < units:
        raise InputError(
            f"Communities of {size:,} cannot give each of {units:,} users {inside:.0f} friends inside. "
            "Make `community_size` larger than that, and no larger than `units`."
        )
    random = np.random.default_rng([seed, 6])
    # More are drawn than are wanted, since some repeat.
    draws = round(-np.log1p(-inside / (size - 1)) * units * size / 2)
    first = random.integers(units, size=draws)
    second = np.minimum(first // size * size + random.integers(size, size=draws), units - 1)
    anywhere = random.integers(units, size=(round(units * degree * mixing / 2), 2))
    ends = np.unique(np.sort(np.vstack([np.column_stack([first, second]), anywhere]), axis=1), axis=0)
    return Graph(units, ends[ends[:, 0] != ends[:, 1]])
