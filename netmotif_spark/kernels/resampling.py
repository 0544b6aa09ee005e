"""The bootstrap's weights."""

import numpy as np

from netmotif_spark.kernels.bits import draw
from netmotif_spark.kernels.jit import kernel

POISSON_CDF = np.cumsum(np.exp(-1.0) / np.cumprod([1.0, *range(1, 16)]))


@kernel
def poisson_weights(state: np.ndarray, resamples: int) -> np.ndarray:
    """`[unit, resample]`, with a mean of 1, from each unit's own stream."""
    out = np.empty((len(state), resamples))
    for unit in range(len(state)):
        for resample in range(resamples):
            u = (draw(state[unit], resample) >> np.uint64(11)) * 2.0**-53
            weight = 0
            for bound in POISSON_CDF:
                weight += u > bound
            out[unit, resample] = weight
    return out
