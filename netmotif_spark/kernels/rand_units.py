"""The group of units that have each randomization unit, and the sums over groups in linear time."""

import numpy as np

from netmotif_spark.kernels.jit import kernel, view_kernel
from netmotif_spark.kernels.terms import PairSums, Terms, prefetch_after


@view_kernel
def fill_groups(
    t: Terms,
    is_mine: np.ndarray,
    group: np.ndarray,
    next_free: np.ndarray,
    unit: np.ndarray,
    place: np.ndarray,
) -> None:
    """A counting sort into `unit` and `place`. `group` has a number for each of `t.rand_units[is_mine]`."""
    done = 0
    for i in range(len(t.side)):
        first = t.rand_unit_start[i]
        for listed in range(first, t.rand_unit_start[i + 1]):
            if is_mine[listed]:
                at = next_free[group[done]]
                unit[at] = i
                place[at] = listed - first
                next_free[group[done]] += 1
                done += 1


@kernel
def sum_rand_units(
    t: Terms, group_start: np.ndarray, unit: np.ndarray, family: np.ndarray, slot: np.ndarray, out: PairSums
) -> None:
    """The linear-time form: each unit meets the running totals of the randomization unit's earlier units."""
    slots = np.bincount(family)
    running = np.zeros((len(slots), out.domains.shape[1], 2))
    partners = np.zeros((2, t.influence.shape[1]))
    for group in range(len(group_start) - 1):
        members = unit[group_start[group] : group_start[group + 1]]
        for member, i in enumerate(members):
            prefetch_after(group_start[group] + member, t, unit)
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
