"""What the sums over dependent pairs read and write."""

from typing import NamedTuple

import numpy as np

from netmotif_spark.kernels.jit import inlined_kernel
from netmotif_spark.kernels.prefetch import prefetch, prefetch_rows

UNITS_AHEAD = 24


class Terms(NamedTuple):
    """Units' contributions. An entry places a unit in one domain: a condition of a disjoint family."""

    rand_unit_start: np.ndarray  # [unit + 1]
    rand_units: np.ndarray  # sorted within each unit
    side: np.ndarray  # [unit]
    influence: np.ndarray  # [unit, column]
    entry_start: np.ndarray  # [unit + 1]
    domain: np.ndarray  # [entry], ascending within each unit
    probability: np.ndarray  # [entry]
    value: np.ndarray  # [entry, (Hajek, Horvitz-Thompson)]
    bits: np.ndarray  # [entry, word]


class PairSums(NamedTuple):
    """Each unordered pair is added once, in either order."""

    domains: np.ndarray  # [domain, slot of the other unit's domain, 2]
    never: np.ndarray  # the same shape: the bound for pairs that no replicate holds together
    influence: np.ndarray  # [side, side, column]


@inlined_kernel
def prefetch_after(at: int, t: Terms, unit: np.ndarray) -> None:
    """The units of `unit` lie all over memory. So ask for a later one's terms, and for where those of a
    still later one start. Asked one unit at a time, the wait overlaps the work.
    """
    last = len(unit) - 1
    later = unit[min(at + 2 * UNITS_AHEAD, last)]
    prefetch(t.rand_unit_start, later)
    prefetch(t.entry_start, later)
    prefetch(t.side, later)
    i = unit[min(at + UNITS_AHEAD, last)]
    first = t.entry_start[i]
    after = t.entry_start[i + 1]
    prefetch(t.rand_units, t.rand_unit_start[i])  # A hub's whole list would be long, and is seldom read.
    prefetch_rows(t.influence, i, i + 1)
    prefetch_rows(t.domain, first, after)
    prefetch_rows(t.probability, first, after)
    prefetch_rows(t.value, first, after)
    prefetch_rows(t.bits, first, after)
