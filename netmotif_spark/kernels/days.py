"""Puts times into days, and counts them."""

import numpy as np

from netmotif_spark.kernels.jit import kernel


@kernel
def places_among(midnights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The last midnight at or before each time, or -1. Days are nearly even, so a guess beats a search."""
    last = len(midnights) - 1
    per_time = last / max(midnights[last] - midnights[0], 1)
    found = np.empty(len(times), np.int64)
    for row, time in enumerate(times):
        place = np.int64(min(max((np.float64(time) - midnights[0]) * per_time, 0.0), last))
        while place < last and midnights[place + 1] <= time:
            place += 1
        while place >= 0 and midnights[place] > time:
            place -= 1
        found[row] = place
    return found


@kernel
def count_where(labels: np.ndarray, is_counted: np.ndarray, size: int) -> np.ndarray:
    """Gives `np.bincount(labels[is_counted], minlength=size)`, with no copy. Every label is under `size`."""
    counts = np.zeros(size, np.int64)
    for row, label in enumerate(labels):
        counts[label] += is_counted[row]
    return counts
