"""Re-randomizations as bits: replicate k of a unit is bit k % 8 of its byte k // 8.

Each function fills `out[unit, side, :]` for the listed units; side 0 is control and side 1 is treated.
"""

import numpy as np

from netmotif_spark.kernels.bits import draw, mix32
from netmotif_spark.kernels.jit import kernel

SHUFFLE_ROUNDS = 24


@kernel
def _below(state: np.uint64, word: int, probability: float) -> np.uint64:
    """Compare 64 uniform numbers with a probability at once, one binary digit a step."""
    below = np.uint64(0)
    undecided = ~np.uint64(0)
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
def bernoulli_replicates(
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
def _swap_or_not(
    places: np.ndarray, pivots: np.ndarray, salts: np.ndarray, size: np.int32, out: np.ndarray
) -> None:
    """In place, this would compile to masked stores, which are slow on AMD processors without AVX-512."""
    for replicate in range(len(places)):
        place = places[replicate]
        partner = np.int32(pivots[replicate] - place)
        partner = np.int32(partner + size) if partner < 0 else partner
        coin = mix32(np.uint32(np.uint32(max(place, partner)) ^ salts[replicate]))
        out[replicate] = partner if np.int32(coin) < 0 else place


@kernel
def _draw_rounds(state: np.uint64, size: int, pivots: np.ndarray, salts: np.ndarray) -> None:
    """Replicates are stored bit plane by bit plane, so that packing them is a vector loop."""
    width = pivots.shape[1] // 8
    for step in range(SHUFFLE_ROUNDS):
        for bit in range(8):
            for byte in range(width):
                word = draw(state, (byte * 8 + bit) * SHUFFLE_ROUNDS + step)
                at = bit * width + byte
                pivots[step, at] = ((word >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)
                salts[step, at] = np.uint32(word)


@kernel
def _pack_between(planes: np.ndarray, first: np.int32, stop: np.int32, out: np.ndarray) -> None:
    for byte in range(len(out)):
        bits = np.int32(0)
        for bit in range(8):
            between = (planes[bit, byte] >= first) & (planes[bit, byte] < stop)
            bits = np.int32(bits | (np.int32(1 << bit) if between else np.int32(0)))
        out[byte] = bits


@kernel
def complete_replicates(
    units: np.ndarray, state: np.ndarray, rank: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    """A swap-or-not shuffle per stratum and replicate: each unit finds its own place without the others.

    `state` is the stratum's, `counts[unit]` is (control, treated, size), and `units` is sorted by stratum.
    The first places are treated, and the last are the control.
    """
    replicates = out.shape[2] * 8
    pivots = np.empty((SHUFFLE_ROUNDS, replicates), np.int32)
    salts = np.empty((SHUFFLE_ROUNDS, replicates), np.uint32)
    places = np.empty(replicates, np.int32)
    next_places = np.empty(replicates, np.int32)
    for position, unit in enumerate(units):
        size = np.int32(counts[unit, 2])
        if position == 0 or state[unit] != state[units[position - 1]]:
            _draw_rounds(state[unit], size, pivots, salts)
        places[:] = rank[unit]
        for step in range(SHUFFLE_ROUNDS):
            _swap_or_not(places, pivots[step], salts[step], size, next_places)
            places, next_places = next_places, places
        planes = places.reshape(8, -1)
        _pack_between(planes, np.int32(size - counts[unit, 0]), size, out[unit, 0])
        _pack_between(planes, np.int32(0), np.int32(counts[unit, 1]), out[unit, 1])
