"""Sums over dependent pairs of units, streamed randomization unit by randomization unit and never stored."""

from typing import NamedTuple

import numpy as np

from netmotif_spark.kernels.bits import draw, popcount
from netmotif_spark.kernels.jit import kernel, view_kernel
from netmotif_spark.kernels.prefetch import prefetch, prefetch_rows

FILTER_MASK = (1 << 14) - 1
POISSON_CDF = np.cumsum(np.exp(-1.0) / np.cumprod([1.0, *range(1, 16)]))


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
    never: np.ndarray  # the same shape: the bound for pairs that no lane holds together
    influence: np.ndarray  # [side, side, column]


@view_kernel
def _prefetch_after(group: int, t: Terms, group_start: np.ndarray, unit: np.ndarray) -> None:
    """A group's units lie all over memory, and waiting for them would take a third of the time.

    So ask for the next group's terms, and for where the terms of the group after it start.
    """
    groups = len(group_start) - 1
    next_end, later_end = group_start[min(group + 2, groups)], group_start[min(group + 3, groups)]
    for i in unit[next_end:later_end]:
        prefetch(t.rand_unit_start, i)
        prefetch(t.entry_start, i)
        prefetch(t.side, i)
    for i in unit[group_start[group + 1] : next_end]:
        first, after = t.entry_start[i], t.entry_start[i + 1]
        prefetch(t.rand_units, t.rand_unit_start[i])
        prefetch(t.domain, first)
        prefetch(t.probability, first)
        prefetch_rows(t.influence, i, i + 1)
        prefetch_rows(t.value, first, after)
        prefetch_rows(t.bits, first, after)


@kernel
def sum_pairs(
    t: Terms,
    group_start: np.ndarray,
    unit: np.ndarray,
    place: np.ndarray,
    family: np.ndarray,
    slot: np.ndarray,
    lanes: int,
    out: PairSums,
) -> None:
    """A pair counts at its smallest shared randomization unit. Each group lists the units that have one
    randomization unit.

    `place` is that randomization unit's position in the unit's own list. Groups are sorted by it, descending,
    so that the shorter list of earlier randomization units is always the one scanned.
    """
    rand_units, rand_unit_start, entry_start, domain = (
        t.rand_units,
        t.rand_unit_start,
        t.entry_start,
        t.domain,
    )
    bits, value, probability, influence = t.bits, t.value, t.probability, t.influence
    seen = np.full(FILTER_MASK + 1, -1, np.int64)
    owner = np.full(len(family), -1, np.int64)
    first_entry = np.zeros(len(family), np.int64)
    partners = np.zeros((2, influence.shape[1]))
    domains, never, side = out.domains, out.never, t.side
    for group in range(len(group_start) - 1):
        _prefetch_after(group, t, group_start, unit)
        for a in range(group_start[group], group_start[group + 1] - 1):
            i = unit[a]
            low_i, end_i = rand_unit_start[i], entry_start[i + 1]
            for k in range(low_i, low_i + place[a]):
                seen[rand_units[k] & FILTER_MASK] = a
            for e in range(end_i - 1, entry_start[i] - 1, -1):
                owner[family[domain[e]]], first_entry[family[domain[e]]] = a, e
            for b in range(a + 1, group_start[group + 1]):
                j, met_earlier = unit[b], False
                for k in range(rand_unit_start[j], rand_unit_start[j] + place[b]):
                    if seen[rand_units[k] & FILTER_MASK] == a:
                        low, high = low_i, low_i + place[a] - 1
                        while low < high:
                            middle = (low + high) >> 1
                            low, high = (
                                (middle + 1, high) if rand_units[middle] < rand_units[k] else (low, middle)
                            )
                        if rand_units[low] == rand_units[k]:
                            met_earlier = True
                            break
                if met_earlier:
                    continue
                side_j = side[j]
                for column in range(influence.shape[1]):
                    partners[side_j, column] += influence[j, column]
                for f in range(entry_start[j], entry_start[j + 1]):
                    shared = family[domain[f]]
                    if owner[shared] != a:
                        continue
                    e = first_entry[shared]
                    while e < end_i and family[domain[e]] == shared:
                        together = np.uint64(0)
                        for word in range(bits.shape[1]):
                            together += popcount(bits[e, word] & bits[f, word])
                        if together:
                            factor = 1.0 - probability[e] * probability[f] * lanes / together
                            for v in range(2):
                                domains[domain[e], slot[domain[f]], v] += factor * value[e, v] * value[f, v]
                        else:
                            for v in range(2):
                                never[domain[e], slot[domain[f]], v] += probability[e] * value[e, v] ** 2
                                never[domain[f], slot[domain[e]], v] += probability[f] * value[f, v] ** 2
                        e += 1
            for other in range(2):
                for column in range(influence.shape[1]):
                    out.influence[side[i], other, column] += influence[i, column] * partners[other, column]
                    partners[other, column] = 0.0


@kernel
def sum_rand_units(
    t: Terms, group_start: np.ndarray, unit: np.ndarray, family: np.ndarray, slot: np.ndarray, out: PairSums
) -> None:
    """The linear-time form: each unit meets the running totals of the randomization unit's earlier units."""
    slots = np.bincount(family)
    running = np.zeros((len(slots), out.domains.shape[1], 2))
    partners = np.zeros((2, t.influence.shape[1]))
    for group in range(len(group_start) - 1):
        _prefetch_after(group, t, group_start, unit)
        members = unit[group_start[group] : group_start[group + 1]]
        for i in members:
            for column in range(t.influence.shape[1]):
                for other in range(2):
                    out.influence[t.side[i], other, column] += (
                        t.influence[i, column] * partners[other, column]
                    )
                partners[t.side[i], column] += t.influence[i, column]
            for e in range(t.entry_start[i], t.entry_start[i + 1]):
                domain = t.domain[e]
                for v in range(2):
                    for other in range(slots[family[domain]]):
                        out.domains[domain, other, v] += t.value[e, v] * running[family[domain], other, v]
                    running[family[domain], slot[domain], v] += t.value[e, v]
        partners[:] = 0.0
        for i in members:
            for e in range(t.entry_start[i], t.entry_start[i + 1]):
                for v in range(2):
                    running[family[t.domain[e]], slot[t.domain[e]], v] = 0.0


@kernel
def poisson_weights(state: np.ndarray, resamples: int) -> np.ndarray:
    out = np.empty((len(state), resamples))
    for unit in range(len(state)):
        for resample in range(resamples):
            u = (draw(state[unit], resample) >> np.uint64(11)) * 2.0**-53
            weight = 0
            for bound in POISSON_CDF:
                weight += u > bound
            out[unit, resample] = weight
    return out
