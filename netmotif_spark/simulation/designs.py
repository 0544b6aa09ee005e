"""For each `design` of a scenario: the product's design, and the columns of `Members` that it reads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import starts
from netmotif_spark.blocks.layout import replicate_bytes
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.simulation.world import World


class SimulatedDesign(NamedTuple):
    randomization: type[Randomization]
    columns: Callable[[World, int, np.random.Generator], dict[str, np.ndarray]]  # Given the replicates


def _no_columns(world: World, replicates: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    return {}


def _strata(world: World, replicates: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    _, first, group = np.unique(world.cluster, return_index=True, return_inverse=True)
    # Those who are not enrolled are set apart, in a stratum that no block will read.
    strata = np.where(world.enrolled, world.stratum, world.stratum.max() + 1)
    stratum = strata[first]
    arm = world.assign(random)[first]
    counts = np.column_stack([np.bincount(stratum, arm == side) for side in (0, 1)]).astype(np.int64)
    rank = np.argsort(np.argsort(stratum, kind="stable")) - starts(counts.sum(axis=1))[stratum]
    return {"stratum": strata, "rank": rank[group], "arm_counts": counts[strata]}


def _replicates(world: World, replicates: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    planes = np.zeros((world.graph.nodes, 2, replicate_bytes(replicates) * 8), bool)
    for replicate in range(1, replicates):
        planes[np.arange(len(planes)), world.assign(random), replicate] = True
    return {"supplied": np.packbits(planes, axis=2, bitorder="little").reshape(len(planes), -1)}


DESIGNS = {
    **dict.fromkeys(("bernoulli", "unequal", "cluster"), SimulatedDesign(Bernoulli, _no_columns)),
    **dict.fromkeys(
        ("complete", "stratified", "complete-cluster"), SimulatedDesign(CompleteRandomization, _strata)
    ),
    "replicates": SimulatedDesign(SuppliedReplicates, _replicates),
}
