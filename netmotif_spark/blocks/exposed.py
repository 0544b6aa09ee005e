"""A block after the replicate pass: all that the estimators read."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.blocks.friends import Friends
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Bulk, Bulky

OVER_ALL_LANES = 2  # Beside the two sides, in `Shares.expected`.


@dataclass(frozen=True)
class Membership(Record):
    """Each unit's lanes in each exposure condition."""

    hits: np.ndarray  # [unit, condition]: how many lanes put it there
    inside: np.ndarray  # [unit, condition]: whether the real assignment does
    bits: np.ndarray  # [kept, word]: the lanes themselves, where it is inside, or everywhere if conservative


@dataclass(frozen=True)
class Shares(Record):
    """The motif features without their noise."""

    observed: np.ndarray  # [unit, feature]
    present: np.ndarray  # [unit, feature]: it has such a motif
    expected: np.ndarray  # [unit, (control, treated, all), feature]: the mean over lanes with it on that side
    hinges: np.ndarray  # [unit, spline, knot, (observed, mean on the spline's side, mean over all lanes)]
    treated_neighbors: np.ndarray  # [unit]: NaN without neighbours


@dataclass(frozen=True)
class RandUnits(Record):
    """The randomization units that each unit's features depend on."""

    own: np.ndarray  # [unit]
    chance: np.ndarray  # [unit]: that of the arm that it got
    start: np.ndarray  # [unit + 1]
    keys: np.ndarray  # Ascending within each unit; its own is among them


@dataclass(frozen=True)
class Ties(Record):
    """How often friends share the treatment, in every lane."""

    together: Added  # [lane]: spokes with both ends treated
    treated_ends: Added  # [lane]: spokes of treated egos
    spokes: Added  # []


@dataclass(frozen=True)
class Exposed(Bulky):
    units: UnitColumns
    membership: Membership
    shares: Shares
    rand_units: RandUnits
    ties: Ties
    friends: Friends

    def apart(self) -> tuple[Self, Bulk]:
        """The lanes are most of a block, and only the sum over dependent pairs reads them."""
        bits = self.membership.bits
        return self.joined(Bulk(bits[:, :0])), Bulk(bits)

    def joined(self, bulk: Bulk) -> Self:
        return replace(self, membership=replace(self.membership, bits=bulk.array))
