"""Sums over dependent pairs of units. Each unit travels to the buckets that own its randomization units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import by_side, distinct, row_of, starts, values_of
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of, unchanged
from netmotif_spark.estimators.motif.variance.division import Division, Volume
from netmotif_spark.estimators.motif.variance.terms import Contributions, Domains
from netmotif_spark.kernels.pairs import group_scratch_for, sum_pairs
from netmotif_spark.kernels.rand_units import fill_groups, sum_rand_units
from netmotif_spark.kernels.terms import PairSums, Terms

Contribute = Callable[[Exposed], Contributions]


@dataclass(frozen=True)
class Diagonal(Record):
    """Each unit's terms times themselves."""

    squares: Added  # [domain, (Hajek, Horvitz-Thompson)]
    shrinkage: Added  # The same, times the unit's probability
    influence: Added  # [side, column]


@dataclass(frozen=True)
class Message(Record):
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


def sum_products(
    blocks: Blocks[Exposed],
    contribute: Contribute,
    domains: Domains,
    linear: bool,
    replicates: int,
    volume: Volume,
) -> Products:
    """A pair counts once, or with `linear` once per shared randomization unit."""
    division = Division.of(volume, domains, 0 if linear else replicates // 8, blocks.buckets_for)
    send = partial(_send, contribute, domains, linear, division)
    receive = partial(_receive, domains, linear, replicates, division)
    blocks = blocks if linear else blocks.with_bulk()
    return blocks.exchange(send, receive, division.buckets).reduce(unchanged)


def _diagonal(terms: Contributions, domains: Domains, block: Exposed) -> Diagonal:
    entries = terms.entries

    def by_domain(parts: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(entries.domain, part, len(domains.family)) for part in parts])

    squares = entries.value[:, :2].T ** 2
    influence = by_side(block.units.side) @ terms.influence**2
    return Diagonal(by_domain(squares), by_domain(squares * entries.probability), influence)


def _send(
    contribute: Contribute, domains: Domains, linear: bool, division: Division, block: Exposed
) -> Iterator[tuple[int, Message]]:
    terms = contribute(block)
    units = len(block.units)
    rand_units = block.rand_units
    owner = row_of(rand_units.start)
    part_of = bucket_of(rand_units.keys, division.parts)
    bits = block.membership.bits[:, :0] if linear else block.membership.bits
    assert linear or bits.shape[1], "The block came without its replicates."
    panel_of = np.where(domains.paired, division.panel_of, -1)[terms.entries.domain]
    route_part, route_unit = np.divmod(distinct(part_of * units + owner), max(units, 1))
    going_to = np.split(route_unit, np.searchsorted(route_part, np.arange(1, division.parts)))
    for panel, columns in enumerate(division.columns):
        paired = np.flatnonzero(panel_of == panel)
        influence = terms.influence[:, columns]
        entry_count = np.bincount(terms.entries.unit[paired], minlength=units)
        entry_start = starts(entry_count)
        active = (entry_count > 0) | influence.any(axis=1)
        for part, routed in enumerate(going_to):
            bucket = panel * division.parts + part
            going = routed[active[routed]]
            entries = paired[values_of(entry_start, going)]
            listed = values_of(rand_units.start, going)
            if linear:  # Only the pairwise form must know a unit's other randomization units.
                listed = listed[part_of[listed] == part]
            message = Message(
                rand_unit_count=np.diff(np.searchsorted(listed, rand_units.start[going + 1]), prepend=0),
                rand_units=rand_units.keys[listed],
                side=np.maximum(block.units.side[going], 0),
                influence=influence[going],
                entry_count=entry_count[going],
                domain=terms.entries.domain[entries].astype(np.int32),
                probability=terms.entries.probability[entries],
                value=np.ascontiguousarray(terms.entries.value.take(entries, axis=0)[:, :2]),
                bits=bits.take(terms.bit_row[entries], axis=0),
                diagonal=_diagonal(terms, domains, block) if bucket == 0 else None,
            )
            if len(going) or bucket == 0:
                yield bucket, message


def _receive(
    domains: Domains, linear: bool, replicates: int, division: Division, messages: list[Message], bucket: int
) -> Products:
    got = drain(messages)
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
    panel, part = divmod(bucket, division.parts)
    group_start, unit, place = _by_rand_unit(terms, part, division.parts)
    shape = (len(domains.family), domains.slot.max(initial=0) + 1, 2)
    out = PairSums(np.zeros(shape), np.zeros(shape), np.zeros((2, 2, terms.influence.shape[1])))
    if linear:
        sum_rand_units(terms, group_start, unit, domains.family, domains.slot, out)
    else:
        scratch = group_scratch_for(terms, group_start, len(domains.family))
        sum_pairs(terms, group_start, unit, place, domains.family, domains.slot, replicates, scratch, out)
    influence = np.zeros((2, 2, division.columns[-1].stop))
    influence[:, :, division.columns[panel]] = out.influence
    return Products(out.domains, out.never, influence, got.diagonal)


def _by_rand_unit(terms: Terms, part: int, parts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One part's randomization units as groups of units: (start, unit, place), as `sum_pairs` reads them."""
    is_mine = bucket_of(terms.rand_units, parts) == part
    group = pd.factorize(terms.rand_units[is_mine])[0]
    group_start = starts(np.bincount(group))
    unit, place = np.empty((2, len(group)), np.int32)
    fill_groups(terms, is_mine, group, group_start.copy(), unit, place)
    return group_start, unit, place
