"""Sums over dependent pairs of units, streamed randomization unit by randomization unit and never stored.

A *group* is the units that have one randomization unit. Each member in turn meets the members after it.
Indices in the inner loops are unsigned, which spares the test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from netmotif_spark.kernels.bits import popcount
from netmotif_spark.kernels.jit import inlined_kernel, view_kernel
from netmotif_spark.kernels.terms import PairSums, Terms, prefetch_after

FILTER_MASK = (1 << 14) - 1
ENTRY = np.dtype(
    [
        ("row", np.uint64),  # In `Terms`
        ("probability", float),
        ("hajek", float),
        ("ht", float),
        ("domain", np.uint32),
        ("slot", np.uint32),
        ("rank", np.uint32),  # Among its unit's entries in one family
    ],
    align=True,
)


class GroupScratch(NamedTuple):
    """Working space. The members' entries are listed end to end."""

    first_listed: np.ndarray  # [member + 1]
    entries: np.ndarray  # [listed], of ENTRY
    member: np.ndarray  # [listed]
    family: np.ndarray  # [listed]
    # The rest is about the member whose turn it is.
    seen: np.ndarray  # A filter of its earlier randomization units, which spares most searches
    meets: np.ndarray  # [member]: whether their pair counts in this group
    partners: np.ndarray  # [side, column]: the summed influence of those that it meets
    own_entry: np.ndarray  # [family]: where its entry is listed, or -1
    matched: np.ndarray  # Where the entries that meet one of its own are listed
    together: np.ndarray  # [matched]: the replicates that hold both


def group_scratch_for(t: Terms, group_start: np.ndarray, families: int) -> GroupScratch:
    """Working arrays that are large enough for any of the groups."""
    members = int(np.diff(group_start).max(initial=0))
    listed = min(members * int(np.diff(t.entry_start).max(initial=0)), len(t.domain))
    return GroupScratch(
        first_listed=np.zeros(members + 1, np.uint64),
        entries=np.empty(listed, ENTRY),
        member=np.empty(listed, np.uint32),
        family=np.empty(listed, np.uint32),
        seen=np.full(FILTER_MASK + 1, -1, np.int64),
        meets=np.empty(members, bool),
        partners=np.zeros((2, t.influence.shape[1])),
        own_entry=np.full(families, -1, np.int64),
        matched=np.empty(listed, np.uint64),
        together=np.empty(listed, np.int32),
    )


@inlined_kernel
def _sort_by_place(units: np.ndarray, places: np.ndarray) -> None:
    """Descending, so that the shorter list of earlier randomization units is always the one scanned."""
    for member in range(1, len(units)):
        unit = units[member]
        place = places[member]
        at = member
        while at > 0 and places[at - 1] < place:
            units[at] = units[at - 1]
            places[at] = places[at - 1]
            at -= 1
        units[at] = unit
        places[at] = place


@inlined_kernel
def _list_entries(t: Terms, units: np.ndarray, family: np.ndarray, slot: np.ndarray, g: GroupScratch) -> None:
    at = np.uint64(0)
    for member, i in enumerate(units):
        rank = 0
        last_family = -1
        for row in range(np.uint64(t.entry_start[i]), np.uint64(t.entry_start[i + 1])):
            entry = g.entries[at]
            domain = np.uint32(t.domain[row])
            rank = rank + 1 if family[domain] == last_family else 0
            last_family = family[domain]
            entry.row = row
            entry.domain = domain
            entry.slot = slot[domain]
            entry.rank = rank
            entry.probability = t.probability[row]
            entry.hajek = t.value[row, 0]
            entry.ht = t.value[row, 1]
            g.member[at] = member
            g.family[at] = last_family
            at += np.uint64(1)
        g.first_listed[member + 1] = at


@inlined_kernel
def _is_among(ascending: np.ndarray, wanted: int) -> bool:
    low = 0
    high = len(ascending) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < wanted else (low, middle)
    return ascending[low] == wanted


@inlined_kernel
def _mark_meetings(
    t: Terms, units: np.ndarray, places: np.ndarray, turn: int, stamp: int, g: GroupScratch
) -> None:
    """`stamp` is new for every turn, so the filter is never cleared."""
    first = t.rand_unit_start[units[turn]]
    earlier = t.rand_units[first : first + places[turn]]
    for rand_unit in earlier:
        g.seen[rand_unit & FILTER_MASK] = stamp
    for other in range(turn + 1, len(units)):
        g.meets[other] = True
        first = t.rand_unit_start[units[other]]
        for rand_unit in t.rand_units[first : first + places[other]]:
            if g.seen[rand_unit & FILTER_MASK] == stamp and _is_among(earlier, rand_unit):
                g.meets[other] = False
                break


@inlined_kernel
def _add_influence(t: Terms, units: np.ndarray, turn: int, g: GroupScratch, out: PairSums) -> None:
    for other in range(turn + 1, len(units)):
        if g.meets[other]:
            partners = g.partners[t.side[units[other]]]
            theirs = t.influence[units[other]]
            for column in range(len(partners)):
                partners[column] += theirs[column]
    own = t.influence[units[turn]]
    for side in range(2):
        total = out.influence[t.side[units[turn]], side]
        partners = g.partners[side]
        for column in range(len(total)):
            total[column] += own[column] * partners[column]
            partners[column] = 0.0


@inlined_kernel
def _match_entries(g: GroupScratch, first: np.uint64, after: np.uint64) -> np.uint64:
    """Whether two units share a family is a toss-up, so a branch on it would cost more than their sums."""
    found = np.uint64(0)
    for at in range(first, after):
        g.matched[found] = at
        found += np.uint64(g.meets[g.member[at]] & (g.own_entry[g.family[at]] >= 0))
    return found


@inlined_kernel
def _add_matches(bits: np.ndarray, g: GroupScratch, found: np.uint64, replicates: int, out: PairSums) -> None:
    """Two short loops, since the processor overlaps their rounds better than those of a long one."""
    for match in range(found):
        at = g.matched[match]
        together = np.uint64(0)
        own = bits[g.entries[np.uint64(g.own_entry[g.family[at]])].row]
        theirs = bits[g.entries[at].row]
        for word in range(len(own)):
            together += popcount(own[word] & theirs[word])
        g.together[match] = together
    for match in range(found):
        at = g.matched[match]
        e = g.entries[np.uint64(g.own_entry[g.family[at]])]
        f = g.entries[at]
        if g.together[match]:
            factor = 1.0 - e.probability * f.probability * replicates / g.together[match]
            hajek = factor * e.hajek * f.hajek
            ht = factor * e.ht * f.ht
            total = out.domains[e.domain, f.slot]
            total[0] += hajek
            total[1] += ht
        else:
            out.never[e.domain, f.slot, 0] += e.probability * e.hajek**2
            out.never[e.domain, f.slot, 1] += e.probability * e.ht**2
            out.never[f.domain, e.slot, 0] += f.probability * f.hajek**2
            out.never[f.domain, e.slot, 1] += f.probability * f.ht**2


@inlined_kernel
def _add_entries(
    bits: np.ndarray, g: GroupScratch, turn: int, members: int, replicates: int, out: PairSums
) -> None:
    """A round takes one of the member's entries in each family. Only the conservative bound has several."""
    first = g.first_listed[turn]
    after = g.first_listed[turn + 1]
    left = np.int64(after - first)
    rank = 0
    while left:
        for own in range(first, after):
            if g.entries[own].rank == rank:
                g.own_entry[g.family[own]] = own
                left -= 1
        _add_matches(bits, g, _match_entries(g, after, g.first_listed[members]), replicates, out)
        for own in range(first, after):
            g.own_entry[g.family[own]] = -1
        rank += 1


@view_kernel
def sum_pairs(
    t: Terms,
    group_start: np.ndarray,
    unit: np.ndarray,
    place: np.ndarray,
    family: np.ndarray,
    slot: np.ndarray,
    replicates: int,
    g: GroupScratch,
    out: PairSums,
) -> None:
    """A pair counts at its smallest shared randomization unit.

    `place` is the position of the group's randomization unit in the unit's own list.
    """
    for group in range(len(group_start) - 1):
        first = group_start[group]
        after = group_start[group + 1]
        units = unit[first:after]
        places = place[first:after]
        _sort_by_place(units, places)
        _list_entries(t, units, family, slot, g)
        for turn in range(len(units)):
            prefetch_after(first + turn, t, unit)
            _mark_meetings(t, units, places, turn, first + turn, g)
            _add_influence(t, units, turn, g, out)
            _add_entries(t.bits, g, turn, len(units), replicates, out)
