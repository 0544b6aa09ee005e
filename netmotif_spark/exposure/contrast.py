"""One variant against the control: its sides, its folds, its replicates and its observed features."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.egos import Egos, Members, Observed, UnitBlock, UnitColumns
from netmotif_spark.blocks.layout import CONTROL, OTHER, SIDES, TREATED, Layout
from netmotif_spark.designs.interface import Comparing, DesignTrait, Randomization
from netmotif_spark.exposure.features import Feature, out_edge_weights
from netmotif_spark.kernels import counts
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.passes import observe
from netmotif_spark.metrics.coverage import Coverage
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric


@dataclass(frozen=True)
class Contrast:
    method: Method
    layout: Layout
    design: Randomization
    features: tuple[Feature, ...]
    arm: int

    @property
    def replicate_count(self) -> int:
        return self.method.replicates + 1

    @property
    def comparing(self) -> Comparing:
        return Comparing(self.arm, self.replicate_count)

    def propensities(self, members: Members) -> np.ndarray:
        """`[member, side]`: its propensity of the control, and of this variant."""
        return self.design.propensities(members, self.comparing)

    @property
    def variant(self) -> str:
        return self.layout.arms[self.arm]

    @property
    def centres(self) -> np.ndarray:
        """[side, feature]: the representation under all-control and all-treated."""
        return np.array(
            [[feature.under_full(side) for feature in self.features] for side in SIDES], np.float32
        )

    @property
    def first_estimation_fold(self) -> int:
        """Under `half`, fold 0 only learns."""
        return 0 if self.method.splitting == "cross" else 1

    def coverage(self, metric: Metric) -> Coverage:
        """Which days and arms a metric's values are from, under this design."""
        return Coverage(metric, self.method, self.design.ramp)

    def side_of(self, arms: np.ndarray) -> np.ndarray:
        """CONTROL, TREATED or OTHER, for each arm's number."""
        return np.where(arms == 0, CONTROL, np.where(arms == self.arm, TREATED, OTHER)).astype(np.int8)

    @property
    def traits(self) -> set[DesignTrait]:
        """Those of the design, as it is for this variant."""
        return {*self.design.traits, *[DesignTrait.CLOSED_ARM] * self.design.has_closed_arm(self.arm)}

    def could_have_either(self, block: Egos) -> np.ndarray:
        """`[ego]`: whether it could have had the control, and this variant. The estimates are for those."""
        could = self.design.could_have_either(block.members, self.arm)
        return np.broadcast_to(could, len(block.members.arm))[block.topology.own]

    def own_sides(self, block: Egos) -> np.ndarray:
        """Gives each ego's side. One who could not have had both arms is on neither."""
        arms = block.members.arm[block.topology.own]
        return self.side_of(np.where(self.could_have_either(block), arms, OTHER))

    def units(self, block: Egos) -> UnitColumns:
        """A block's egos, without their networks."""
        own = block.topology.own
        state = states(block.members.rand_unit[own], self.method.seed, Stream.FOLD)
        return UnitColumns(
            key=block.topology.key,
            side=self.own_sides(block),
            fold=(state >> np.uint64(63)).astype(np.int8),
            values=block.values,
            log_census=np.log1p(block.topology.full_census()),
        )

    def unit_block(self, block: Egos) -> UnitBlock:
        """A block's egos, with their randomization units and propensities."""
        units = self.units(block)
        own = block.topology.own
        propensity = self.propensities(block.members)[own, np.maximum(units.side, 0)]
        return UnitBlock(units, block.members.rand_unit[own], propensity)

    def network(self, block: Egos, egos: np.ndarray | None = None) -> counts.Network:
        """The kernels' view of the block, with the replicates that all its egos need, or just these."""
        topology = block.topology
        members = block.members
        chosen = np.full(len(topology.key), egos is None)
        if egos is not None:
            chosen[egos] = True
        wanted = np.zeros(len(members.arm), bool)
        wanted[topology.own[chosen]] = True
        for start, listed in ((topology.start, topology.neighbor), (topology.far_start, topology.far)):
            wanted[listed[np.repeat(chosen, np.diff(start))]] = True
        # Only these get replicates: a hub's other friends would take gigabytes with many replicates.
        members = members.take(np.flatnonzero(wanted))
        if self.design.has_whole_clusters:
            _, first, copy_of = np.unique(members.rand_unit, return_index=True, return_inverse=True)
            replicates = self.design.redraw(members, self.comparing, self.method.seed, first)
            replicates = replicates[first[copy_of]]
        else:
            everyone = np.arange(len(members.arm))
            replicates = self.design.redraw(members, self.comparing, self.method.seed, everyone)
        if self.replicate_count % 64:
            replicates &= np.packbits(
                np.arange(replicates.shape[2] * 8) < self.replicate_count, bitorder="little"
            )
        network = self._with_observed_replicate(block, members.arm, replicates)
        place = np.cumsum(wanted, dtype=np.int32) - 1
        return network._replace(
            own=place[network.own], neighbor=place[network.neighbor], far=place[network.far]
        )

    def observed(self, block: Egos, egos: np.ndarray) -> Observed:
        """Some egos' features under the real assignment."""
        arms = block.members.arm
        network = self._with_observed_replicate(block, arms, np.zeros((len(arms), 2, 1), np.uint8))
        out = np.empty((3, len(egos), len(self.features)), np.float32)
        observe(network, counts.scratch_for(network), egos, out)
        return Observed(self.units(block).take(egos), *out)

    def _with_observed_replicate(
        self, block: Egos, arms: np.ndarray, replicates: np.ndarray
    ) -> counts.Network:
        topology = block.topology
        for side, arm in zip(SIDES, (0, self.arm), strict=True):
            replicates[:, side, 0] = (replicates[:, side, 0] & 0xFE) | (arms == arm)
        weighted = [feature for feature in self.features if feature.kind == counts.WEIGHTED_DYAD]
        weights = np.empty((len(weighted), len(topology.neighbor)), np.float32)
        for row, feature in enumerate(weighted):
            weights[row] = out_edge_weights(feature, block, self.layout)
        forms = [(f.kind, f.treated, weighted.index(f) if f in weighted else -1) for f in self.features]
        return counts.Network(
            own=topology.own,
            start=topology.start,
            neighbor=topology.neighbor,
            link_start=topology.link_start,
            link=topology.link,
            component=topology.component,
            far_start=topology.far_start,
            far=topology.far,
            census=topology.census,
            out_edge_weight=weights,
            replicates=replicates,
            noise_state=states(topology.key, self.method.seed, Stream.NOISE),
            forms=np.array(forms, np.int64),
        )
