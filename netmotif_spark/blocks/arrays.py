"""Small array helpers. A ragged array keeps row r's values at `values[start[r]:start[r + 1]]`."""

import ctypes
import sys
from collections.abc import Iterator

import numpy as np


def starts(lengths: np.ndarray) -> np.ndarray:
    """The `start` of a ragged array whose rows have these lengths."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def row_of(start: np.ndarray) -> np.ndarray:
    """Gives the row of each value of a ragged array."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def values_of(start: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The positions of these rows' values in a ragged array."""
    lengths = start[rows + 1] - start[rows]
    return np.repeat(start[rows] - starts(lengths)[:-1], lengths) + np.arange(lengths.sum())


def groups_of(labels: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each label below `count`, with the positions that have it, ascending."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")  # Narrow, for a radix sort
    return enumerate(np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1]))


def distinct(codes: np.ndarray) -> np.ndarray:
    """Gives the distinct non-negative integers by sorting, which is quicker than np.unique's hash table."""
    ordered = np.sort(codes)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`[row, column of the first x column of the second]`: each row's outer product, flattened."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), first.shape[1] * second.shape[1])


def by_side(side: np.ndarray) -> np.ndarray:
    """`[side, unit]`: 1 where the unit is in that arm of the contrast."""
    return (side == np.array([[0], [1]])).astype(float)


def ratio(top: np.ndarray | float, bottom: np.ndarray | float, otherwise: float = np.nan) -> np.ndarray:
    """A quotient that is `otherwise` where the divisor is zero, with no warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.asarray(bottom) != 0, np.divide(top, bottom), otherwise)


def solve_gram(gram: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that treats a column as redundant whatever its unit."""
    norms = np.sqrt(np.diag(gram))
    scale = np.where(norms > 1e-9 * norms.max(initial=0), ratio(1.0, norms, 0.0), 0.0)
    outer = np.outer(scale, scale)
    return np.linalg.pinv(gram * outer, rcond=1e-10, hermitian=True) * outer


RETURNED_BYTES = 1 << 26
# The GNU C library keeps what is freed, unless it is asked to give it back.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def stack_and_free(arrays: list[np.ndarray]) -> np.ndarray:
    """Concatenates some arrays, and empties their list.

    The result's pages take memory only as they are filled.
    """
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
