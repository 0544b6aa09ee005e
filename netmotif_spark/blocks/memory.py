"""Joins many arrays into one without holding both at once."""

import ctypes
import sys

import numpy as np

RETURNED_BYTES = 1 << 26
# The GNU C library keeps what is freed, unless it is asked to give it back.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def stack_and_free(arrays: list[np.ndarray]) -> np.ndarray:
    """As np.concatenate, but it empties the list. The result's pages take memory only as they are filled."""
    end = sum(map(len, arrays))
    freed = 0
    out = np.empty((end, *arrays[0].shape[1:]), np.result_type(*{array.dtype for array in arrays}))
    while arrays:
        start = end - len(arrays[-1])
        freed = freed + arrays[-1].nbytes
        out[start:end] = arrays.pop()
        end = start
        if _TRIM and (freed > RETURNED_BYTES or (not arrays and out.nbytes > RETURNED_BYTES)):
            _TRIM(0)
            freed = 0
    return out
