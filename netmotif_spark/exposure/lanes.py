"""Re-randomizations of the design. Lane 0 is the real assignment, and each other lane is a fresh one."""

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import Randomization, lane_bytes
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.lanes import coin_lanes, fixed_count_lanes


def draw_lanes(
    design: Randomization, members: Members, arm: int, lanes: int, seed: int, wanted: np.ndarray
) -> np.ndarray:
    """Fresh assignments as `[member, side, byte]`, for the `wanted` members only."""
    out = np.zeros((len(members.arm), 2, lane_bytes(lanes)), np.uint8)
    if design.kind == "coin":
        control, treated = design_chances(design, members, arm, lanes).T.copy()
        coin_lanes(
            wanted, states(members.rand_unit, seed, Stream.LANES), treated, control, out.view(np.uint64)
        )
    elif design.kind == "fixed":
        assert members.stratum is not None and members.rank is not None and members.arm_counts is not None
        state = states(members.stratum, seed, Stream.LANES)
        sizes = members.arm_counts.astype(np.int64)
        sizes = np.column_stack([sizes[:, 0], sizes[:, arm], sizes.sum(axis=1)])
        by_stratum = wanted[np.argsort(state[wanted])]
        fixed_count_lanes(by_stratum, state, members.rank.astype(np.int64), sizes, out)
    else:
        out[:] = supplied_planes(members, arm, lanes)
    return out


def design_chances(design: Randomization, members: Members, arm: int, lanes: int) -> np.ndarray:
    """`[member, side]`: its chance of the control and of this arm."""
    if design.kind == "fixed":
        assert members.arm_counts is not None
        return members.arm_counts[:, [0, arm]] / members.arm_counts.sum(axis=1, keepdims=True)
    if design.kind == "supplied":
        observed = members.arm[:, None] == [0, arm]
        return (np.bitwise_count(supplied_planes(members, arm, lanes)).sum(axis=2) + observed) / lanes
    if design.ramp and not design.ramp.moves:
        return np.array(design.ramp.shares)[:, [0, arm]][members.entry]
    if design.shares is None:
        assert members.chance is not None
        return np.column_stack([1 - members.chance, members.chance])
    return np.tile([design.shares[0], design.shares[arm]], (len(members.arm), 1))


def supplied_planes(members: Members, arm: int, lanes: int) -> np.ndarray:
    """`[member, side, byte]`, with lane 0 empty."""
    assert members.supplied is not None
    count, length = members.supplied.shape
    width = lane_bytes(lanes)
    return members.supplied.reshape(count, length // width, width)[:, [0, arm]]
