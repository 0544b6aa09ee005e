"""Sums over dependent pairs of units. Each unit travels to the buckets that own its randomization units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import by_side, distinct, row_of, starts, values_of
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of, unchanged
from netmotif_spark.inference.terms import ArmSquares, Contributions, Domains
from netmotif_spark.kernels.pairs import PairSums, Terms, sum_pairs, sum_rand_units

Contribute = Callable[[Exposed], Contributions]


@dataclass(frozen=True)
class Diagonal(Record):
    """Each unit's terms times themselves."""

    squares: Added  # [domain, (Hajek, Horvitz-Thompson)]
    shrinkage: Added  # The same, times the unit's probability
    influence: Added  # [side, column]
    arm_squares: ArmSquares | None


@dataclass(frozen=True)
class Parcel(Record):
    """The units that one block sends to one bucket. The arrays are those of the kernel's `Terms`."""

    rand_unit_count: Stacked  # [unit]
    rand_units: Stacked  # [rand_unit of a unit]
    side: Stacked  # [unit]
    influence: Stacked  # [unit, column]
    entry_count: Stacked  # [unit]
    domain: Stacked  # [entry]
    probability: Stacked  # [entry]
    value: Stacked  # [entry, 2]
    bits: Stacked  # [entry, word]
    diagonal: Diagonal | None = None  # The whole block's, sent to bucket 0


@dataclass(frozen=True)
class Products(Record):
    """The arrays are those of the kernel's `PairSums`."""

    domains: Added  # [domain, slot, 2]
    never: Added  # [domain, slot, 2]
    influence: Added  # [side, side, column]
    diagonal: Diagonal | None


@dataclass(frozen=True)
class Volume:
    """How much the units have to send, for sizing the buckets."""

    units: int
    entries: float
    columns: int
    rand_units: float

    def bucket_bytes(self, lane_bytes: int, buckets: int) -> float:
        total = self.entries * (28 + lane_bytes) + 8 * (self.units * self.columns + self.rand_units)
        return total * (1 - (1 - 1 / buckets) ** (self.rand_units / self.units))


def sum_products(
    blocks: Blocks[Exposed],
    contribute: Contribute,
    domains: Domains,
    linear: bool,
    lanes: int,
    volume: Volume,
) -> Products:
    """A pair counts once, or with `linear` once per shared randomization unit."""
    buckets = blocks.buckets_for(partial(volume.bucket_bytes, 0 if linear else lanes // 8))
    send = partial(_send, contribute, domains, linear, buckets)
    return blocks.exchange(send, partial(_receive, domains, linear, lanes, buckets), buckets).reduce(
        unchanged
    )


def _diagonal(terms: Contributions, domains: Domains, block: Exposed) -> Diagonal:
    entries = terms.entries

    def by_domain(parts: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(entries.domain, part, len(domains.family)) for part in parts])

    squares = entries.value[:, :2].T ** 2
    influence = by_side(block.units.side) @ terms.influence**2
    return Diagonal(
        by_domain(squares), by_domain(squares * entries.probability), influence, terms.arm_squares
    )


def _send(
    contribute: Contribute, domains: Domains, linear: bool, buckets: int, block: Exposed
) -> Iterator[tuple[int, Parcel]]:
    terms, units, rand_units = contribute(block), len(block.units), block.rand_units
    paired = np.flatnonzero(domains.paired[terms.entries.domain])
    entry_count = np.bincount(terms.entries.unit[paired], minlength=units)
    entry_start = starts(entry_count)
    active = (entry_count > 0) | terms.influence.any(axis=1)
    owner, bucket = row_of(rand_units.start), bucket_of(rand_units.keys, buckets)
    routes = distinct((bucket * units + owner)[active[owner]])
    bounds = np.searchsorted(routes, np.arange(buckets + 1) * units)
    bits = block.membership.bits[:, :0] if linear else block.membership.bits
    for destination in range(buckets):
        going = routes[bounds[destination] : bounds[destination + 1]] - destination * units
        entries, listed = paired[values_of(entry_start, going)], values_of(rand_units.start, going)
        if linear:  # Only the pairwise form must know a unit's other randomization units.
            listed = listed[bucket[listed] == destination]
        parcel = Parcel(
            rand_unit_count=np.diff(np.searchsorted(listed, rand_units.start[going + 1]), prepend=0),
            rand_units=rand_units.keys[listed],
            side=np.maximum(block.units.side[going], 0),
            influence=terms.influence[going],
            entry_count=entry_count[going],
            domain=terms.entries.domain[entries].astype(np.int32),
            probability=terms.entries.probability[entries],
            value=np.ascontiguousarray(terms.entries.value[entries, :2]),
            bits=bits.take(terms.bit_row[entries], axis=0),
            diagonal=_diagonal(terms, domains, block) if destination == 0 else None,
        )
        if len(going) or destination == 0:
            yield destination, parcel


def _receive(
    domains: Domains, linear: bool, lanes: int, buckets: int, parcels: list[Parcel], bucket: int
) -> Products:
    got = drain(parcels)
    terms = Terms(
        rand_unit_start=starts(got.rand_unit_count),
        rand_units=got.rand_units,
        side=got.side,
        influence=got.influence,
        entry_start=starts(got.entry_count),
        domain=got.domain,
        probability=got.probability,
        value=got.value,
        bits=got.bits,
    )
    group_start, unit, place = _by_rand_unit(terms, bucket, buckets)
    shape = (len(domains.family), domains.slot.max(initial=0) + 1, 2)
    out = PairSums(np.zeros(shape), np.zeros(shape), np.zeros((2, 2, terms.influence.shape[1])))
    if linear:
        sum_rand_units(terms, group_start, unit, domains.family, domains.slot, out)
    else:
        sum_pairs(terms, group_start, unit, place, domains.family, domains.slot, lanes, out)
    return Products(out.domains, out.never, out.influence, got.diagonal)


def _by_rand_unit(terms: Terms, bucket: int, buckets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bucket's randomization units as groups of units, in the order that `sum_pairs` wants."""
    mine = np.flatnonzero(bucket_of(terms.rand_units, buckets) == bucket)
    mine = mine[np.argsort(terms.rand_units[mine])]
    ordered = terms.rand_units[mine]
    group_start = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [len(mine) > 0]]))
    del ordered  # These arrays are the peak of a run's memory.
    unit = np.repeat(np.arange(len(terms.side), dtype=np.int32), np.diff(terms.rand_unit_start))[mine]
    mine -= terms.rand_unit_start[unit]
    place = mine.astype(np.int32)
    del mine
    order = np.argsort((row_of(group_start) << 32) - place, kind="stable")
    return group_start, unit[order], place[order]
