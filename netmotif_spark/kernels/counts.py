"""Labelled motif counts of one ego in every replicate at once.

Open motifs are never listed: they follow from links, two-paths and triangles among the neighbours.
Unpacked replicates are stored bit plane by bit plane, which keeps replicate 0 first and every loop a vector
loop.
"""

from typing import Any, NamedTuple

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.kernels.bits import draw, mix32
from netmotif_spark.kernels.jit import view_kernel
from netmotif_spark.kernels.tally import Tally, carry_over, read_out, tally_for

DYAD, OPEN_TRIAD, CLOSED_TRIAD, OPEN_TETRAD, CLOSED_TETRAD, WEIGHTED_DYAD, FAR, DIVERSITY = range(8)
SINGLE_PRECISION_DEGREE = 200


class Network(NamedTuple):
    """A block's ego networks. Egos and their neighbours are indices into `replicates`."""

    own: np.ndarray  # [ego]
    start: np.ndarray  # [ego + 1], into out-edges
    neighbor: np.ndarray  # [out_edge]
    link_start: np.ndarray  # [out_edge + 1]
    link: np.ndarray
    component: np.ndarray  # [out_edge]
    far_start: np.ndarray  # [ego + 1]
    far: np.ndarray  # units at distance two
    census: np.ndarray  # [ego, 5], of the neighbours kept
    out_edge_weight: np.ndarray  # [weighted dyad, out_edge]
    replicates: np.ndarray  # [member, side, byte]
    noise_state: np.ndarray  # [ego]
    forms: np.ndarray  # [feature, (kind, treated neighbours, row of spoke_weight)]


class Scratch(NamedTuple):
    z: np.ndarray  # [neighbour, side * replicate]; the last row is spare
    packed: np.ndarray  # [neighbour, side * byte]
    tally: Tally  # Of triangles with 0, 3, 1 and 2 treated members
    own: np.ndarray  # [side * replicate]
    size: np.ndarray  # [side * replicate]: neighbours on each side
    inside: np.ndarray  # [side * replicate]
    links: np.ndarray  # [treated ends, replicate]
    paths: np.ndarray  # [treated members, replicate]
    triangles: np.ndarray  # [treated members, replicate]
    marked_by: np.ndarray
    replicate_salt: np.ndarray
    counts: np.ndarray  # [feature, replicate]
    totals: np.ndarray  # [feature]
    features: np.ndarray  # [feature, replicate], with noise


def scratch_for(network: Network) -> Scratch:
    """Working arrays that are large enough for any ego of the network."""
    degree, _, links, open_tetrads, triangles = network.census.T
    paths = open_tetrads - degree * (degree - 1) * (degree - 2) // 6 + links * (degree - 2) + triangles
    if paths.max(initial=0) >= 2**31:
        raise InputError("A unit has too many motifs to count exactly. Lower the limits under `sampling`.")
    width = network.replicates.shape[2]
    features = len(network.forms)
    replicates = width * 8
    most = int(np.diff(network.start).max(initial=0))
    replicate_at = np.arange(replicates, dtype=np.uint64).reshape(width, 8).T.ravel()
    salt = (replicate_at + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    salt = (salt ^ (salt >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return Scratch(
        z=np.empty((most + 1, 2 * replicates), np.uint8),
        packed=np.empty((most, 2 * width), np.uint8),
        tally=tally_for(4 * width),
        own=np.empty(2 * replicates, np.uint8),
        size=np.empty(2 * replicates, np.uint16),
        inside=np.empty(2 * replicates, np.uint16),
        links=np.empty((3, replicates), np.int32),
        paths=np.empty((4, replicates), np.int32),
        triangles=np.empty((4, replicates), np.int32),
        marked_by=np.full(most, -1, np.int64),
        replicate_salt=(salt >> np.uint64(32)).astype(np.uint32),
        counts=np.empty((features, replicates), np.float32),
        totals=np.empty(features, np.float32),
        features=np.empty((features, replicates), np.float32),
    )


@view_kernel
def _unpack(replicates: np.ndarray, member: int, out: np.ndarray) -> None:
    width = np.uint64(replicates.shape[2])
    for side in range(2):
        for bit in range(8):
            offset = np.uint64(side * 8 + bit) * width
            mask = np.uint8(1 << bit)
            for byte in range(replicates.shape[2]):
                out[offset + np.uint64(byte)] = np.uint8(replicates[member, side, byte] & mask) != 0


@view_kernel
def fill(out: np.ndarray, value: float) -> None:
    """Sets every replicate."""
    for replicate in range(len(out)):
        out[replicate] = value


@view_kernel
def _copy(out: np.ndarray, z: np.ndarray, row: int) -> None:
    for replicate in range(len(out)):
        out[replicate] = z[row, replicate]


@view_kernel
def _add(out: np.ndarray, z: np.ndarray, row: int) -> None:
    for replicate in range(len(out)):
        out[replicate] += z[row, replicate]


@view_kernel
def _add_four(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    for replicate in range(len(out)):
        out[replicate] += np.uint8(a[replicate] + b[replicate] + c[replicate] + d[replicate])


@view_kernel
def _add_weighted(out: np.ndarray, z: np.ndarray, weight: np.float32) -> None:
    for replicate in range(len(out)):
        out[replicate] += weight * np.float32(z[replicate])


@view_kernel
def _add_pure(out: np.ndarray, a: np.ndarray, b: np.ndarray, inside: np.ndarray) -> None:
    for replicate in range(len(out)):
        out[replicate] += np.uint16(np.uint16(a[replicate] & b[replicate]) * inside[replicate])


@view_kernel
def _add_paths(out: np.ndarray, centre: np.ndarray, inside: np.ndarray) -> None:
    for replicate in range(len(out)):
        ends = np.uint16(centre[replicate] * inside[replicate])
        out[replicate] += np.uint32(ends * np.uint16(ends - 1)) >> np.uint32(1)


@view_kernel
def _closed_motifs(net: Network, ego: int, s: Scratch, tetrads: bool, mixed: bool) -> None:
    """Links (counted from both ends), two-paths and triangles among the neighbours, by label."""
    first = net.start[ego]
    n = s.counts.shape[1]
    z = s.z
    inside = s.inside
    link = net.link
    link_start = net.link_start
    control_in = inside[:n]
    treated_in = inside[n:]
    for label in range(4):
        if mixed or label == 0 or label == 3:
            fill(s.links[min(label, 2)], 0)
            fill(s.paths[label], 0)
            fill(s.triangles[label], 0)
    for a in range(net.start[ego + 1] - first):
        low = link_start[first + a]
        high = link_start[first + a + 1]
        if low == high:
            continue
        control_a = z[a, :n]
        treated_a = z[a, n:]
        _copy(inside, z, link[low])
        fours = low + 1 + (high - low - 1) // 4 * 4
        for k in range(low + 1, fours, 4):
            _add_four(inside, z[link[k]], z[link[k + 1]], z[link[k + 2]], z[link[k + 3]])
        for k in range(fours, high):
            _add(inside, z, link[k])
        _add_pure(s.links[0], control_a, control_a, control_in)
        _add_pure(s.links[2], treated_a, treated_a, treated_in)
        if mixed:
            _add_pure(s.links[1], treated_a, treated_a, control_in)
            _add_pure(s.links[1], control_a, control_a, treated_in)
        if not tetrads or high - low < 2:
            continue
        _add_paths(s.paths[0], control_a, control_in)
        _add_paths(s.paths[3], treated_a, treated_in)
        if mixed:
            _add_paths(s.paths[1], treated_a, control_in)
            _add_paths(s.paths[2], control_a, treated_in)
            for replicate in range(n):
                unlike_ends = np.int32(control_in[replicate]) * treated_in[replicate]
                s.paths[1, replicate] += control_a[replicate] * unlike_ends
                s.paths[2, replicate] += treated_a[replicate] * unlike_ends
    if tetrads and net.census[ego, CLOSED_TETRAD]:
        _triangles(net, ego, s, mixed)


@view_kernel
def _all_three(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for byte in range(len(a)):
        out[byte] = a[byte] & b[byte] & c[byte]


@view_kernel
def _two_of_three(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """For each side, the replicates with two of them on it and the third on the other."""
    width = len(a) // 2
    for side in range(2):
        for byte in range(width):
            same = side * width + byte
            other = (1 - side) * width + byte
            either = (a[same] & b[other]) | (a[other] & b[same])
            out[same] = (either & c[same]) | (a[same] & b[same] & c[other])


@view_kernel
def _triangles(net: Network, ego: int, s: Scratch, mixed: bool) -> None:
    """A dense network has many times more of these than links, so they are counted on packed replicates."""
    first = net.start[ego]
    link = net.link
    link_start = net.link_start
    marked_by = s.marked_by
    packed = s.packed
    width = net.replicates.shape[2]
    found = 0
    for a in range(net.start[ego + 1] - first):
        for side in range(2):
            _copy(packed[a, side * width : (side + 1) * width], net.replicates[net.neighbor[first + a]], side)
    for a in range(net.start[ego + 1] - first):
        for k in range(link_start[first + a], link_start[first + a + 1]):
            marked_by[link[k]] = first + a
        for k in range(link_start[first + a], link_start[first + a + 1]):
            b = link[k]
            if b < a:
                continue
            for m in range(link_start[first + b + 1] - 1, link_start[first + b] - 1, -1):
                c = link[m]
                if c < b:
                    break
                if marked_by[c] == first + a:
                    term = s.tally.waiting[found % 2]
                    _all_three(term, packed[a], packed[b], packed[c])
                    if mixed:
                        _two_of_three(term[2 * width :], packed[a], packed[b], packed[c])
                    found += 1
                    carry_over(s.tally, found, (4 if mixed else 2) * width)
    for part, treated in enumerate((0, 3, 1, 2)):
        if mixed or part < 2:
            read_out(s.tally, found, part * width, s.triangles[treated])


@view_kernel
def _motif_count(kind: int, treated: int, s: Scratch, out: np.ndarray, real: Any) -> None:
    """`real` is a float type in which the cube of the ego's degree is exact."""
    n = len(out)
    side = int(treated > 0) if kind < OPEN_TETRAD else int(treated > 1)
    same = s.size[side * n :]
    other = s.size[(1 - side) * n :]
    alike = s.links[2 * side]
    unlike = s.links[1]
    paths = s.paths[treated]
    triangles = s.triangles[treated]
    half = real(0.5)
    one = real(1)
    two = real(2)
    if kind == DYAD:
        for replicate in range(n):
            out[replicate] = real(same[replicate])
    elif kind == CLOSED_TRIAD:
        links = s.links[treated]
        for replicate in range(n):
            out[replicate] = half * real(links[replicate])
    elif kind == CLOSED_TETRAD:
        for replicate in range(n):
            out[replicate] = real(triangles[replicate])
    elif kind == OPEN_TRIAD and treated == 1:
        for replicate in range(n):
            out[replicate] = real(same[replicate]) * real(other[replicate]) - half * real(unlike[replicate])
    elif kind == OPEN_TRIAD:
        for replicate in range(n):
            t = real(same[replicate])
            out[replicate] = half * (t * (t - one) - real(alike[replicate]))
    elif treated == 0 or treated == 3:
        for replicate in range(n):
            t = real(same[replicate])
            sixfold = (t * (t - one) - real(3) * real(alike[replicate])) * (t - two)
            out[replicate] = sixfold / real(6) + real(np.int32(paths[replicate] - triangles[replicate]))
    else:
        for replicate in range(n):
            t = real(same[replicate])
            twofold = (t * (t - one) - real(alike[replicate])) * real(other[replicate]) - real(
                unlike[replicate]
            ) * (t - one)
            out[replicate] = half * twofold + real(np.int32(paths[replicate] - triangles[replicate]))


@view_kernel
def _extension_count(net: Network, ego: int, feature: int, s: Scratch) -> float:
    """Features beyond the five motifs. Returns the unlabelled total."""
    kind = net.forms[feature, 0]
    side = net.forms[feature, 1]
    row = net.forms[feature, 2]
    first = net.start[ego]
    degree = net.start[ego + 1] - net.start[ego]
    out = s.counts[feature]
    z = s.z
    total = 0.0
    n = len(out)
    spare = z[len(z) - 1]
    fill(out, 0.0)
    if kind == WEIGHTED_DYAD:
        for a in range(degree):
            weight = net.out_edge_weight[row, first + a]
            if weight > 0:
                _add_weighted(out, z[a, side * n :], weight)
                total += weight
    elif kind == FAR:
        for k in range(net.far_start[ego], net.far_start[ego + 1]):
            _unpack(net.replicates, net.far[k], spare)
            _add_weighted(out, spare[side * n :], np.float32(1))
            total += 1
    else:
        for a in range(degree):
            if net.component[first + a] == total:  # Components are numbered by their first member.
                fill(spare, 0)
                for b in range(a, degree):
                    if net.component[first + b] == total:
                        for replicate in range(2 * n):
                            spare[replicate] |= z[b, replicate]
                _add_weighted(out, spare[n:], np.float32(1))
                total += 1
    return total


@view_kernel
def _add_noise(out: np.ndarray, counts: np.ndarray, total: float, key: np.uint32, salts: np.ndarray) -> None:
    scale = np.float32(1.0 / (total + 1.0))
    for replicate in range(len(out)):
        noise = np.float32(np.int32(mix32(np.uint32(key ^ salts[replicate])) >> np.uint32(8)))
        out[replicate] = (counts[replicate] + noise * np.float32(2.0**-24)) * scale


@view_kernel
def represent(net: Network, ego: int, s: Scratch) -> None:
    """Fill the scratch with this ego's own replicates, counts, totals and noisy features."""
    first = net.start[ego]
    forms = net.forms
    _unpack(net.replicates, net.own[ego], s.own)
    fill(s.size, 0)
    for a in range(net.start[ego + 1] - first):
        _unpack(net.replicates, net.neighbor[first + a], s.z[a])
        _add(s.size, s.z, a)
    triads = tetrads = mixed = False
    for f in range(len(forms)):
        if OPEN_TRIAD <= forms[f, 0] <= CLOSED_TETRAD:
            triads = True
            tetrads |= forms[f, 0] >= OPEN_TETRAD
            mixed |= 0 < forms[f, 1] < (3 if forms[f, 0] >= OPEN_TETRAD else 2)
    if triads:
        _closed_motifs(net, ego, s, tetrads, mixed)
    for f in range(len(forms)):
        if forms[f, 0] <= CLOSED_TETRAD:
            if net.census[ego, 0] <= SINGLE_PRECISION_DEGREE:
                _motif_count(forms[f, 0], forms[f, 1], s, s.counts[f], np.float32)
            else:
                _motif_count(forms[f, 0], forms[f, 1], s, s.counts[f], np.float64)
            total = np.float64(net.census[ego, forms[f, 0]])
        else:
            total = _extension_count(net, ego, f, s)
        s.totals[f] = total
        _add_noise(
            s.features[f], s.counts[f], total, np.uint32(draw(net.noise_state[ego], f)), s.replicate_salt
        )
