"""A graph of communities, in which most friendships stay inside one."""

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.design.adjacency import Graph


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
