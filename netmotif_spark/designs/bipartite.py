"""Blocks of an audience: some members, their ties to the randomized units, and their events with those.

A *randomization unit* is what is drawn into an arm as one: a unit, or a cluster of units. A block names only
the randomization units that its own members meet, so a unit with ten million followers is a row in each
block, and no block's burden.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.kernels.distinct import count_distinct

# In place of an arm, or of a randomization unit's place
OUTSIDE = -1  # A unit that is not in the experiment
UNNAMED = -2  # An event that names no unit


class Amount(NamedTuple):
    """A column of what passes between a member and a unit.

    `value` and `before` are an event metric's, in the window and in its pre-period. For a mean or a maximum
    they count its events, and `sum` adds up their values. The others count the rows of a table: in the
    window, in the days before it, and those that repeat another in all that is used.
    """

    kind: Literal["value", "before", "sum", "events", "earlier", "repeats"]
    name: str


@dataclass(frozen=True)
class BipartiteLayout:
    """What every block shares. `members` has the audience's size and columns, and the units' arms."""

    members: Layout
    amounts: tuple[Amount, ...]
    shares: tuple[float, ...]  # [arm]: the randomization units' mean propensities
    equal_propensities: bool = True

    @property
    def variants(self) -> int:
        return len(self.shares) - 1

    def place(self, amount: Amount) -> int | None:
        """Among the `amounts`, if it is one of them."""
        return self.amounts.index(amount) if amount in self.amounts else None


@dataclass(frozen=True)
class RandUnitArms(Record):
    key: Stacked  # [rand_unit]
    arm: Stacked  # [rand_unit]
    propensities: Stacked | None = None  # [rand_unit, arm], unless they are the layout's shares

    def propensities_in(self, layout: BipartiteLayout) -> np.ndarray:
        """Gives the `[rand_unit, arm]` propensities, which may be the layout's shares."""
        return np.tile(layout.shares, (len(self.key), 1)) if self.propensities is None else self.propensities

    def weights(self, layout: BipartiteLayout) -> np.ndarray:
        """`[rand_unit, arm]`: 1 over its propensity in the arm that it has, and 0 in the others."""
        propensities = self.propensities_in(layout)
        return ratio(self.arm[:, None] == np.arange(propensities.shape[1]), propensities, 0.0)

    def contrasts(self, layout: BipartiteLayout) -> np.ndarray:
        """`[rand_unit, variant]`: t, whose mean is zero. With two arms it is (z - p) / (p (1 - p))."""
        weights = self.weights(layout)
        return weights[:, 1:] - weights[:, :1]

    def contrast_variances(self, layout: BipartiteLayout) -> np.ndarray:
        """`[rand_unit, variant]`: the mean of t squared, by the design."""
        inverse = ratio(1.0, self.propensities_in(layout), 0.0)
        return inverse[:, 1:] + inverse[:, :1]


@dataclass(frozen=True)
class EnrolledUnits(Record):
    """Randomization units, whether or not anyone meets them. Each is in one block."""

    rand_units: RandUnitArms
    units: Stacked  # [rand_unit]: how many it holds


@dataclass(frozen=True)
class MemberRows(Record):
    key: Stacked  # [member]
    values: Stacked  # [member, column], as `Layout` describes


@dataclass(frozen=True)
class TieRows(Record):
    """As they were listed, with any repeats."""

    member: Stacked  # [row]: its key
    unit: Stacked  # [row]: its key, or a hash of an outsider's id
    rand_unit: RandUnitArms  # A row each
    weight: Stacked  # [row]


@dataclass(frozen=True)
class DyadRows(Record):
    """The events of one table that can name a unit."""

    member: Stacked  # [event]: its key
    rand_unit: RandUnitArms  # A row each
    moment: Stacked  # [event]: a hash of its unit, its time and all that the metrics use of it
    amounts: Stacked  # [event, some of the layout's amounts]


@dataclass(frozen=True)
class TableDyads(Record):
    rows: DyadRows
    places: np.ndarray  # [column of `rows.amounts`]: its place among the layout's


@dataclass(frozen=True)
class Links(Record):
    """Distinct pairs, by their places in the block."""

    member: np.ndarray  # [pair]
    rand_unit: np.ndarray  # [pair]


@dataclass(frozen=True)
class BipartiteBlock(Record):
    members: MemberRows
    rand_units: RandUnitArms  # Those that its members meet
    ties: Links
    tie_share: np.ndarray  # [tie]: its share of the weight of all its member's ties, those outside included
    outside_share: np.ndarray  # [member]
    dyads: Links  # Their `rand_unit` may be OUTSIDE or UNNAMED.
    is_tie: np.ndarray  # [dyad]
    amounts: np.ndarray  # [dyad, amount]
    enrolled: EnrolledUnits

    def tie_matrix(self, weighted: bool) -> sparse.csr_array:
        """`[member, rand_unit]`: each tie's share, or 1."""
        entries = self.tie_share if weighted else np.ones(len(self.tie_share))
        shape = len(self.members.key), len(self.rand_units.key)
        return sparse.csr_array((entries, (self.ties.member, self.ties.rand_unit)), shape)


Rows = TypeVar("Rows", bound=Record)


def no_rand_units(layout: BipartiteLayout) -> RandUnitArms:
    """Makes an empty list of randomization units, with the layout's columns."""
    propensities = None if layout.equal_propensities else np.zeros((0, len(layout.shares)))
    return RandUnitArms(np.zeros(0, np.int64), np.zeros(0, np.int8), propensities)


def gather_bipartite(layout: BipartiteLayout, messages: list[Record], bucket: int) -> BipartiteBlock:
    """Makes a block of one bucket's members, ties, events and part of the enrolled units."""
    nothing = np.zeros(0, np.int64)
    columns = len(layout.members.numbers) + len(layout.members.categories)
    members = _all_of(MemberRows(nothing, np.zeros((0, columns))), messages)
    members = members.take(np.argsort(members.key))
    listed = _all_of(TieRows(nothing, nothing, no_rand_units(layout), np.zeros(0)), messages)
    tables = _by_table([message for message in messages if isinstance(message, TableDyads)])
    rand_units = _distinct_rand_units([listed.rand_unit, *(table.rows.rand_unit for table in tables)])

    member_places = pd.Index(members.key)
    rand_unit_places = pd.Index(rand_units.key)
    width = len(rand_units.key) - UNNAMED

    def pair_codes(member: np.ndarray, rand_unit: RandUnitArms) -> np.ndarray:
        place = np.where(rand_unit.arm < 0, rand_unit.arm, rand_unit_places.get_indexer(rand_unit.key))
        return member_places.get_indexer(member) * width + place - UNNAMED

    def links(codes: np.ndarray) -> Links:
        return Links((codes // width).astype(np.int32), (codes % width + UNNAMED).astype(np.int32))

    tie_codes, weight = _tie_weights(pair_codes(listed.member, listed.rand_unit), listed)
    del listed
    ties = links(tie_codes)
    share = ratio(weight, np.bincount(ties.member, weight, len(members.key))[ties.member], 0.0)
    is_inside = ties.rand_unit >= 0
    codes = [pair_codes(table.rows.member, table.rows.rand_unit) for table in tables]
    dyad_codes, amounts = _dyad_amounts(layout, tables, codes)
    inside_codes = np.append(tie_codes[is_inside], -1)
    return BipartiteBlock(
        members=members,
        rand_units=rand_units,
        ties=ties.take(np.flatnonzero(is_inside)),
        tie_share=share[is_inside],
        outside_share=np.bincount(ties.member[~is_inside], share[~is_inside], len(members.key)),
        dyads=links(dyad_codes),
        is_tie=inside_codes[np.searchsorted(inside_codes[:-1], dyad_codes)] == dyad_codes,
        amounts=amounts,
        enrolled=_all_of(EnrolledUnits(no_rand_units(layout), nothing), messages),
    )


def _all_of(empty: Rows, messages: list[Record]) -> Rows:
    return drain([empty, *(message for message in messages if isinstance(message, type(empty)))])


def _by_table(messages: list[TableDyads]) -> list[TableDyads]:
    by_places: dict[tuple[int, ...], list[DyadRows]] = {}
    for message in messages:
        by_places.setdefault(tuple(message.places), []).append(message.rows)
    return [TableDyads(drain(rows), np.array(places)) for places, rows in sorted(by_places.items())]


def _distinct_rand_units(listings: list[RandUnitArms]) -> RandUnitArms:
    """Those in the experiment, in the order of their keys."""

    def once_each(rand_units: RandUnitArms) -> RandUnitArms:
        inside = np.flatnonzero(rand_units.arm >= 0)
        return rand_units.take(inside[~pd.Index(rand_units.key[inside]).duplicated()])

    rand_units = once_each(drain([once_each(listing) for listing in listings]))
    return rand_units.take(np.argsort(rand_units.key))


def _tie_weights(codes: np.ndarray, listed: TieRows) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes, ascending, and their weights. A repeated tie counts once, at its heaviest."""
    if not len(codes):
        return codes, np.zeros(0)
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    is_new_pair = np.diff(codes, prepend=-1) != 0
    # Only the rows that share a pair need sorting by their unit.
    shared = np.flatnonzero(~is_new_pair | ~np.append(is_new_pair[1:], True))
    order[shared] = order[shared][np.lexsort((listed.unit[order[shared]], codes[shared]))]
    unit = listed.unit[order]
    new_ties = np.flatnonzero(is_new_pair | (unit != np.roll(unit, 1)))
    weight = np.maximum.reduceat(listed.weight[order].astype(float), new_ties)
    return codes[is_new_pair], np.add.reduceat(weight, np.flatnonzero(is_new_pair[new_ties]))


def _dyad_amounts(
    layout: BipartiteLayout, tables: list[TableDyads], codes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes, ascending, and `[dyad, amount]`."""
    pair, distinct = pd.factorize(np.concatenate([np.zeros(0, np.int64), *codes]), sort=True)
    amounts = np.zeros((len(distinct), len(layout.amounts)))
    for table, own in zip(tables, np.split(pair, np.cumsum(list(map(len, codes)))), strict=False):
        for place, column in zip(table.places, table.rows.amounts.T, strict=True):
            amounts[:, place] = np.bincount(own, column, len(distinct))
            amount = layout.amounts[place]
            repeats = layout.place(Amount("repeats", amount.name))
            if amount.kind == "events" and repeats is not None:
                counted = column > 0
                moments = count_distinct(own[counted], table.rows.moment[counted], len(distinct))
                amounts[:, repeats] = amounts[:, place] - moments
    return distinct, amounts
