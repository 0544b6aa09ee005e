"""A block after the replicate pass: all that the paper's estimators read."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from netmotif_spark.blocks.egos import UnitBlock
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Bulk, Bulky

OVER_ALL_REPLICATES = 2  # Beside the two sides, in `Shares.expected`.


@dataclass(frozen=True)
class Membership(Record):
    """Each unit's replicates in each exposure condition."""

    hits: np.ndarray  # [unit, condition]: how many replicates put it there
    inside: np.ndarray  # [unit, condition]: whether the real assignment does
    # [kept, word]: the replicates themselves, where it is inside, or everywhere if conservative
    bits: np.ndarray


@dataclass(frozen=True)
class Shares(Record):
    """The motif features without their noise."""

    observed: np.ndarray  # [unit, feature]
    present: np.ndarray  # [unit, feature]: it has such a motif
    # [unit, (control, treated, all), feature]: the mean over replicates with it on that side
    expected: np.ndarray
    # [unit, spline, knot, (observed, mean on the spline's side, mean over all replicates)]
    hinges: np.ndarray
    treated_neighbors: np.ndarray  # [unit]: NaN without neighbours


@dataclass(frozen=True)
class RandUnits(Record):
    """The randomization units that each unit's features depend on."""

    start: np.ndarray  # [unit + 1]
    keys: np.ndarray  # Ascending within each unit; its own is among them


@dataclass(frozen=True)
class Ties(Record):
    """How often friends share the treatment, in every replicate."""

    together: Added  # [replicate]: out-edges with both ends treated
    treated_ends: Added  # [replicate]: out-edges of treated egos
    out_edges: Added  # []


@dataclass(frozen=True)
class Exposed(UnitBlock, Bulky):
    membership: Membership
    shares: Shares
    rand_units: RandUnits
    ties: Ties
    hidden_share: np.ndarray  # [unit]: of its friends, those whom sampling keeps from the motif features

    def apart(self) -> tuple[Self, Bulk]:
        """The replicates are most of a block, and only the sum over dependent pairs reads them."""
        bits = self.membership.bits
        return self.joined(Bulk(bits[:, :0])), Bulk(bits)

    def joined(self, bulk: Bulk) -> Self:
        return replace(self, membership=replace(self.membership, bits=bulk.array))
