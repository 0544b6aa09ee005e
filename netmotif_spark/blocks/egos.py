"""A block of egos with their data, and the per-unit columns that every pass reads from it."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.records import Record, Stacked
from netmotif_spark.blocks.topology import Topology


@dataclass(frozen=True)
class Members(Record):
    """The assignment of everyone in a block's networks, and what it takes to draw it again."""

    arm: Stacked  # [member]: 0 is control
    rand_unit: Stacked  # [member]: the key of its randomization unit, which is itself or its cluster
    levels: Stacked  # [member, neighbour attribute]: -1 is empty
    propensity: Stacked | None = None  # [member], for a coin without shares
    saturation: Stacked | None = None  # [member], in two stages: the share that its cluster drew
    coin: Stacked | None = None  # [member], in two stages: its own key
    stratum: Stacked | None = None  # [member], for fixed counts
    rank: Stacked | None = None  # [member]: its randomization unit's place in the stratum
    arm_counts: Stacked | None = None  # [member, arm]: the stratum's randomization units in each arm
    supplied: Stacked | None = None  # [member, arm * byte]: one bit plane of replicates per arm
    entry: Stacked | None = None  # [member], in a ramp: the phase in which its randomization unit was drawn
    joined: Stacked | None = None  # [member], in a ramp: when it was first exposed, in days from the start
    phase_arms: Stacked | None = (
        None  # [member, phase], if users move: -1 before its randomization unit's entry
    )


@dataclass(frozen=True)
class Egos(Record):
    """All that its egos' features depend on, so that no replicate needs a shuffle."""

    topology: Topology
    members: Members
    values: np.ndarray  # [ego, column], as `Layout` describes
    outside: np.ndarray  # [ego]: its friends who are not in the experiment
    reachable: np.ndarray | None = None  # [ego]: those of them whom a launch would reach, if not all


@dataclass(frozen=True)
class UnitColumns(Record):
    """Egos without their networks, as one contrast sees them."""

    key: Stacked  # [unit]
    side: Stacked  # [unit]: CONTROL, TREATED or OTHER
    fold: Stacked  # [unit]: its half, for honest splitting
    values: Stacked  # [unit, column]
    log_census: Stacked  # [unit, 5]

    def __len__(self) -> int:
        return len(self.key)


@dataclass(frozen=True)
class Observed(Record):
    """Units with their motif features as assigned."""

    units: UnitColumns
    features: Stacked  # [unit, feature], with noise
    counts: Stacked  # [unit, feature]: labelled motifs
    totals: Stacked  # [unit, feature]: motifs of that shape, whatever their labels


@dataclass(frozen=True)
class UnitBlock(Record):
    """All that a comparison of whole arms reads of a block, under one contrast."""

    units: UnitColumns
    rand_unit: np.ndarray  # [unit]: its own
    propensity: np.ndarray  # [unit]: that of the arm that it got
