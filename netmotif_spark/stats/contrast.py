"""One variant against the control: its lanes, its folds and its observed features."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.kernels import counts
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.lanes import coin_lanes, fixed_count_lanes
from netmotif_spark.kernels.passes import observe
from netmotif_spark.spec.method import Method
from netmotif_spark.stats.blocks import Block, ratio
from netmotif_spark.stats.features import Feature, spoke_weights
from netmotif_spark.stats.layout import Layout, Randomization

CONTROL, TREATED, OTHER = 0, 1, -1
SIDE_NAMES = ("control", "treated")


def lane_bytes(lanes: int) -> int:
    return -(-lanes // 64) * 8


def draw_lanes(
    design: Randomization, members: Block, arm: int, lanes: int, state: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Fresh assignments as `[member, side, byte]`, for the `wanted` members only."""
    out = np.zeros((len(state), 2, lane_bytes(lanes)), np.uint8)
    if design.kind == "coin":
        chances = design_chances(design, members, arm, lanes)
        coin_lanes(wanted, state, chances[:, 1].copy(), chances[:, 0].copy(), out.view(np.uint64))
    elif design.kind == "fixed":
        sizes = members["arm_counts"].astype(np.int64)
        sizes = np.column_stack([sizes[:, 0], sizes[:, arm], sizes.sum(axis=1)])
        by_stratum = wanted[np.argsort(state[wanted])]
        fixed_count_lanes(by_stratum, state, members["rank"].astype(np.int64), sizes, out)
    else:
        out[:] = members["supplied"].reshape(len(state), -1, out.shape[2])[:, [0, arm]]
    return out


def design_chances(design: Randomization, members: Block, arm: int, lanes: int) -> np.ndarray:
    """Each member's chance of the control and of this arm."""
    if design.kind == "fixed":
        return members["arm_counts"][:, [0, arm]] / members["arm_counts"].sum(axis=1, keepdims=True)
    if design.kind == "supplied":
        planes = members["supplied"].reshape(len(members["arm"]), -1, lane_bytes(lanes))[:, [0, arm]]
        observed = members["arm"][:, None] == [0, arm]
        return (np.bitwise_count(planes).sum(axis=2) + observed) / lanes
    if design.shares is None:
        return np.column_stack([1 - members["chance"], members["chance"]])
    return np.tile([design.shares[0], design.shares[arm]], (len(members["source"]), 1))


def lane_key(design: Randomization, members: Block) -> np.ndarray:
    return members["stratum"] if design.kind == "fixed" else members["source"]


@dataclass(frozen=True)
class Contrast:
    method: Method
    layout: Layout
    design: Randomization
    features: tuple[Feature, ...]
    arm: int

    @property
    def lanes(self) -> int:
        return self.method.replicates + 1

    @property
    def variant(self) -> str:
        return self.layout.arms[self.arm]

    @property
    def centres(self) -> np.ndarray:
        """[side, feature]: the representation under all-control and all-treated."""
        return np.array(
            [[feature.under_full(side) for feature in self.features] for side in (0, 1)], np.float32
        )

    def side(self, block: Block) -> np.ndarray:
        arm = block["arm"][block["own"]]
        return np.where(arm == 0, CONTROL, np.where(arm == self.arm, TREATED, OTHER)).astype(np.int8)

    def fold(self, block: Block) -> np.ndarray:
        state = states(block["source"][block["own"]], self.method.seed, Stream.FOLD)
        return (state >> np.uint64(63)).astype(np.int8)

    def network(self, block: Block, egos: np.ndarray | None = None) -> counts.Network:
        """The block with all its lanes, or with those that `egos` need."""
        wanted = np.ones(len(block["arm"]), bool)
        if egos is not None:
            chosen = np.zeros(len(block["key"]), bool)
            chosen[egos] = True
            wanted[:] = False
            wanted[block["own"][egos]] = True
            for start, members in (("start", "neighbor"), ("far_start", "far")):
                wanted[block[members][np.repeat(chosen, np.diff(block[start]))]] = True
        state = states(lane_key(self.design, block), self.method.seed, Stream.LANES)
        indices = np.flatnonzero(wanted)
        _, first, copy_of = np.unique(block["source"][indices], return_index=True, return_inverse=True)
        lanes = draw_lanes(self.design, block, self.arm, self.lanes, state, indices[first])
        if self.design.clustered:
            lanes[indices] = lanes[indices[first]][copy_of]
        if self.lanes % 64:
            lanes &= np.packbits(np.arange(lanes.shape[2] * 8) < self.lanes, bitorder="little")
        return self._with_observed_lane(block, lanes)

    def observed(self, block: Block, egos: np.ndarray) -> np.ndarray:
        """`[(feature with noise, count, total), ego, feature]` as assigned."""
        network = self._with_observed_lane(block, np.zeros((len(block["arm"]), 2, 1), np.uint8))
        out = np.empty((3, len(egos), len(self.features)), np.float32)
        observe(network, counts.scratch_for(network), egos, out)
        return out

    def _with_observed_lane(self, block: Block, lanes: np.ndarray) -> counts.Network:
        lanes[:, :, 0] = (lanes[:, :, 0] & 0xFE) | (block["arm"][:, None] == [0, self.arm])
        weighted = [feature for feature in self.features if feature.kind == counts.WEIGHTED_DYAD]
        weights = np.empty((len(weighted), len(block["neighbor"])), np.float32)
        for row, feature in enumerate(weighted):
            weights[row] = spoke_weights(feature, block, self.layout)
        forms = [(f.kind, f.treated, weighted.index(f) if f in weighted else -1) for f in self.features]
        shape = ("own", "start", "neighbor", "link_start", "link", "component", "far_start", "far", "census")
        return counts.Network(
            **{name: block[name] for name in shape},
            spoke_weight=weights,
            lanes=lanes,
            noise_state=states(block["key"], self.method.seed, Stream.NOISE),
            forms=np.array(forms, np.int64),
        )


def gaps(share: np.ndarray, present: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The exact distance of each feature from full exposure; 0 where the ego has no such motif."""
    return np.abs(share.astype(float) - centre) * present


def observed_gaps(observed: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return gaps(ratio(observed[1], observed[2], 0.0), observed[2] > 0, centre)
