"""Counter-based random numbers and bit counting."""

from enum import IntEnum
from typing import Any

import numpy as np
from numba.extending import intrinsic

from netmotif_spark.kernels.jit import kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Each use of randomness has its own stream, so none is correlated with another."""

    REPLICATES = 1
    NOISE = 2
    FOLD = 3
    SAMPLE = 4
    BOOTSTRAP = 5
    TREE = 6
    DRAW = 7
    WORKING = 8
    PROBE = 9
    SWEEP = 10
    SATURATION = 11


def _count_bits(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


popcount: Any = intrinsic(_count_bits)


@kernel
def mix64(word: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def mix32(word: np.uint32) -> np.uint32:
    """A 32-bit finaliser (Wellons's lowbias32 constants): eight replicates fit one vector instruction."""
    word = np.uint32((word ^ (word >> np.uint32(16))) * np.uint32(0x7FEB352D))
    word = np.uint32((word ^ (word >> np.uint32(15))) * np.uint32(0x846CA68B))
    return np.uint32(word ^ (word >> np.uint32(16)))


@kernel
def draw(state: np.uint64, counter: int) -> np.uint64:
    """The random word at one place in a stream."""
    return mix64(np.uint64(state) + (np.uint64(counter) + np.uint64(1)) * GOLDEN)


@kernel
def _states(keys: np.ndarray, seed: int, stream: int) -> np.ndarray:
    salt = draw(draw(np.uint64(seed), 0), stream)
    out = np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        out[i] = mix64(mix64(np.uint64(keys[i])) ^ salt)
    return out


def states(keys: np.ndarray, seed: int, stream: Stream) -> np.ndarray:
    """One generator state per key."""
    return _states(np.array(keys, np.int64), seed, int(stream))


def uniform(keys: np.ndarray, seed: int, stream: Stream) -> np.ndarray:
    """A number from 0 to 1 for each key, which depends on the key, the seed and the stream alone."""
    return (states(keys, seed, stream) >> np.uint64(11)) * 2.0**-53
