"""Re-randomizations as bits: lane k of a unit is bit k % 8 of its byte k // 8.

Each function fills `out[unit, side, :]` for the listed units; side 0 is control and side 1 is treated.
"""

import numpy as np

from netmotif_spark.kernels.bits import draw, mix32
from netmotif_spark.kernels.jit import kernel

SHUFFLE_ROUNDS = 24


@kernel
def _below(state: np.uint64, word: int, probability: float) -> np.uint64:
    """Compare 64 uniform numbers with a probability at once, one binary digit a step."""
    below, undecided = np.uint64(0), ~np.uint64(0)
    if probability >= 1.0:
        return undecided
    for digit in range(64):
        if probability == 0.0 or undecided == 0:
            break
        digits = draw(state, word * 64 + digit)
        probability *= 2.0
        if probability >= 1.0:
            probability -= 1.0
            below |= undecided & ~digits
            undecided &= digits
        else:
            undecided &= ~digits
    return below


@kernel
def coin_lanes(
    units: np.ndarray, state: np.ndarray, treated: np.ndarray, control: np.ndarray, out: np.ndarray
) -> None:
    """Independent draws. `out` is viewed as 64-bit words; what the two shares leave is other arms."""
    for unit in units:
        two_arms = treated[unit] + control[unit] > 1.0 - 1e-12
        for word in range(out.shape[2]):
            bits = _below(state[unit], word, treated[unit])
            out[unit, 1, word] = bits
            out[unit, 0, word] = ~(bits if two_arms else _below(state[unit], word, 1.0 - control[unit]))


@kernel
def _swap_or_not(places: np.ndarray, pivots: np.ndarray, salts: np.ndarray, size: np.int32) -> None:
    for lane in range(len(places)):
        place = places[lane]
        partner = np.int32(pivots[lane] - place)
        partner = np.int32(partner + size) if partner < 0 else partner
        coin = mix32(np.uint32(np.uint32(max(place, partner)) ^ salts[lane]))
        places[lane] = partner if np.int32(coin) < 0 else place


@kernel
def fixed_count_lanes(
    units: np.ndarray, state: np.ndarray, rank: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    """A swap-or-not shuffle per stratum and lane: each unit finds its own place without the others.

    `state` is the stratum's, `counts[unit]` is (control, treated, size), and `units` is sorted by stratum.
    """
    lanes = out.shape[2] * 8
    pivots = np.empty((SHUFFLE_ROUNDS, lanes), np.int32)
    salts = np.empty((SHUFFLE_ROUNDS, lanes), np.uint32)
    places = np.empty(lanes, np.int32)
    for position, unit in enumerate(units):
        size = counts[unit, 2]
        if position == 0 or state[unit] != state[units[position - 1]]:
            for step in range(SHUFFLE_ROUNDS):
                for lane in range(lanes):
                    word = draw(state[unit], lane * SHUFFLE_ROUNDS + step)
                    pivots[step, lane] = ((word >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)
                    salts[step, lane] = np.uint32(word)
        places[:] = rank[unit]
        for step in range(SHUFFLE_ROUNDS):
            _swap_or_not(places, pivots[step], salts[step], np.int32(size))
        first_control, last_treated = size - counts[unit, 0], counts[unit, 1] - 1
        for byte in range(out.shape[2]):
            control, treated = 0, 0
            for bit in range(8):
                control |= int(places[byte * 8 + bit] >= first_control) << bit
                treated |= int(places[byte * 8 + bit] <= last_treated) << bit
            out[unit, 0, byte], out[unit, 1, byte] = control, treated
