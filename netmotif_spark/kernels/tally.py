"""Counts in every replicate at once, with the counts kept as bit planes.

A term is a row of packed replicates. Plane k of `totals` holds bit k of each replicate's count, and terms
wait in pairs to be added to it (a carry-save adder). That takes a few operations per 256 replicates; plain
counts, dozens.
"""

from typing import NamedTuple

import numpy as np

from netmotif_spark.kernels.jit import view_kernel

PLANES = 32


class Tally(NamedTuple):
    totals: np.ndarray  # [plane, byte]: zero between uses
    waiting: np.ndarray  # [plane * 2, byte]: term n is written to row n % 2


def tally_for(width: int) -> Tally:
    """An empty one, for replicates of this many bytes."""
    return Tally(np.zeros((PLANES, width), np.uint8), np.empty((2 * PLANES + 2, width), np.uint8))


@view_kernel
def _add_pair(total: np.ndarray, first: np.ndarray, second: np.ndarray, carry: np.ndarray) -> None:
    for byte in range(len(total)):
        before = total[byte]
        odd = first[byte] ^ second[byte]
        carry[byte] = (first[byte] & second[byte]) | (odd & before)
        total[byte] = before ^ odd


@view_kernel
def carry_over(tally: Tally, terms: int, width: int) -> None:
    """Call it after each term is written. `terms` counts that one too, and `width` is the bytes in use."""
    plane = 0
    waiting = tally.waiting
    while terms % 2 == 0:
        terms //= 2
        carry = waiting[2 * plane + 2 + (terms - 1) % 2]
        _add_pair(tally.totals[plane, :width], waiting[2 * plane], waiting[2 * plane + 1], carry)
        plane += 1


@view_kernel
def _add_plane(out: np.ndarray, packed: np.ndarray, value: np.int32) -> None:
    for bit in range(8):
        replicates = out[bit * len(packed) :]
        mask = np.uint8(1 << bit)
        for byte in range(len(packed)):
            replicates[byte] += value if np.uint8(packed[byte] & mask) else np.int32(0)


@view_kernel
def read_out(tally: Tally, terms: int, first: int, out: np.ndarray) -> None:
    """Adds to `out[replicate]` the counts in the bytes from `first` on, and clears them."""
    plane = 0
    end = first + len(out) // 8
    while terms:
        if terms % 2:
            _add_plane(out, tally.waiting[2 * plane, first:end], np.int32(1 << plane))
        if terms > 1:
            _add_plane(out, tally.totals[plane, first:end], np.int32(1 << plane))
            for byte in range(first, end):
                tally.totals[plane, byte] = 0
        plane = plane + 1
        terms = terms // 2
