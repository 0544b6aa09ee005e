"""The loops over egos: the observed lane, the replicate pass, and a level of the tree."""

from typing import Any, NamedTuple

import numpy as np

from netmotif_spark.kernels.bits import popcount
from netmotif_spark.kernels.counts import Network, Scratch, fill, represent
from netmotif_spark.kernels.jit import inlined_kernel, kernel, summing_kernel, view_kernel


class Conditions(NamedTuple):
    """Exposure conditions, numbered: balls by radius, then boxes, then the four of fractional q."""

    ball_side: np.ndarray  # [ball]
    ball_centre: np.ndarray  # [ball, feature]
    ball_weights: np.ndarray  # [ball, fold, feature]
    ball_radii: np.ndarray  # [ball, fold, k]
    box_side: np.ndarray  # [box]
    box_lower: np.ndarray  # [box, feature], exclusive
    box_upper: np.ndarray  # [box, feature], inclusive
    box_split: np.ndarray  # [box, (parent box or -1, feature)]; a right child follows its left
    q: float  # negative for none
    index_weights: np.ndarray  # [spline, feature]: spline k belongs to ball k
    knots: np.ndarray  # [spline, knot]


class Exposure(NamedTuple):
    """What the replicate pass writes. Of three means, 0 and 1 are by own side and 2 is over all lanes."""

    hits: np.ndarray  # [ego, condition]: lanes in the condition
    inside: np.ndarray  # [ego, condition]: in it as observed
    bits: np.ndarray  # [kept, word]: lanes of the conditions that an ego is inside, or of all
    share: np.ndarray  # [ego, feature], without noise
    present: np.ndarray  # [ego, feature]: the ego has such a motif
    mean_share: np.ndarray  # [ego, 3, feature]
    hinge: np.ndarray  # [ego, spline, knot, (observed, own-side mean, overall mean)]
    treated_neighbors: np.ndarray  # [ego]
    ties: np.ndarray  # [(treated-treated spokes, treated egos' spokes), lane]


class Lanes(NamedTuple):
    """Working space for one ego's lanes. `planes` and `words` are other views of the same memory."""

    distance: np.ndarray  # [lane]
    distance_planes: np.ndarray  # [bit, byte]
    feature_planes: np.ndarray  # [feature, bit, byte], of the scratch's features
    hinge: np.ndarray  # [lane]
    packed: np.ndarray  # [condition, byte]
    words: np.ndarray  # [condition, word]
    on: np.ndarray  # [(ego in control, ego treated, any real lane), lane]


@view_kernel
def observe(net: Network, s: Scratch, egos: np.ndarray, out: np.ndarray) -> None:
    """Lane 0 as `out[(feature with noise, count, total), ego, feature]`."""
    for row, ego in enumerate(egos):
        represent(net, ego, s)
        for f in range(len(net.forms)):
            out[0, row, f] = s.features[f, 0]
            out[1, row, f] = s.counts[f, 0]
            out[2, row, f] = s.totals[f]


@view_kernel
def _add_gap(distance: np.ndarray, values: np.ndarray, centre: np.float32, weight: np.float32) -> None:
    for lane in range(len(distance)):
        distance[lane] += weight * abs(values[lane] - centre)


@inlined_kernel
def _distances(features: np.ndarray, centre: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Three features to a pass over the lanes. They add up in the order of `Ball.distances`."""
    fill(out, 0.0)
    odd = len(features) % 3
    for f in range(odd):
        _add_gap(out, features[f], centre[f], weights[f])
    for f in range(odd, len(features), 3):
        x = features[f]
        y = features[f + 1]
        z = features[f + 2]
        centre_x = centre[f]
        centre_y = centre[f + 1]
        centre_z = centre[f + 2]
        weight_x = weights[f]
        weight_y = weights[f + 1]
        weight_z = weights[f + 2]
        for lane in range(len(out)):
            total = out[lane] + weight_x * abs(x[lane] - centre_x)
            total += weight_y * abs(y[lane] - centre_y)
            out[lane] = total + weight_z * abs(z[lane] - centre_z)


@inlined_kernel
def _pack_within(planes: np.ndarray, radius: np.float32, own: np.ndarray, out: np.ndarray) -> None:
    for byte in range(len(out)):
        bits = np.int32(0)
        for bit in range(8):
            bits = np.int32(bits | (np.int32(1 << bit) if planes[bit, byte] <= radius else np.int32(0)))
        out[byte] = bits & own[byte]


@view_kernel
def _pack_rest(whole: np.ndarray, part: np.ndarray, out: np.ndarray) -> None:
    for byte in range(len(out)):
        out[byte] = whole[byte] & ~part[byte]


@view_kernel
def _mark_outside(outside: np.ndarray, features: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    fill(outside, 0.0)
    for f in range(len(features)):
        low = lower[f]
        high = upper[f]
        if low >= 0 or high < np.inf:
            for lane in range(len(outside)):
                outside[lane] += np.float32((features[f, lane] <= low) | (features[f, lane] > high))


@summing_kernel
def _means(values: np.ndarray, on: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    """`on[k]` is 1 in the lanes that mean k covers."""
    control = treated = overall = np.float32(0)
    for lane in range(len(values)):
        control += values[lane] * on[0, lane]
        treated += values[lane] * on[1, lane]
        overall += values[lane] * on[2, lane]
    return control, treated, overall


@view_kernel
def _pack_balls(c: Conditions, s: Scratch, fold: int, own: np.ndarray, work: Lanes) -> int:
    """Each `_pack` function fills its conditions' rows of `work.packed`, and returns the next row."""
    row = 0
    for ball in range(len(c.ball_side)):
        _distances(s.features, c.ball_centre[ball], c.ball_weights[ball, fold], work.distance)
        for radius in c.ball_radii[ball, fold]:
            _pack_within(work.distance_planes, radius, own[c.ball_side[ball]], work.packed[row])
            row += 1
    return row


@view_kernel
def _pack_boxes(c: Conditions, own: np.ndarray, work: Lanes, first: int) -> int:
    packed = work.packed
    for box in range(len(c.box_side)):
        parent = c.box_split[box, 0]
        f = c.box_split[box, 1]
        within = own[c.box_side[box]] if parent < 0 else packed[first + parent]
        if parent < 0 or box % 2 == 0:
            _pack_within(work.feature_planes[f], c.box_upper[box, f], within, packed[first + box])
        else:
            _pack_rest(within, packed[first + box - 1], packed[first + box])
    return first + len(c.box_side)


@view_kernel
def _pack_fractional(q: float, degree: int, s: Scratch, own: np.ndarray, work: Lanes, row: int) -> int:
    distance = work.distance
    packed = work.packed
    # An ego with no neighbours is already at its arm's full exposure.
    needed = np.floor(q * degree + 1e-9) + 1 if degree else 0.0
    for side in range(2):
        alike = s.size[side * len(distance) :]
        for lane in range(len(distance)):
            distance[lane] = -np.float32(alike[lane])
        _pack_within(work.distance_planes, np.float32(-needed), own[side], packed[row])
        _pack_rest(own[side], packed[row], packed[row + 1])
        row += 2
    return row


@view_kernel
def _record_lanes(work: Lanes, ego: int, keep_all: bool, kept: int, out: Exposure) -> int:
    """Counts each condition's lanes, and appends to `out.bits` after its `kept` rows."""
    words = work.words
    packed = work.packed
    for condition in range(len(words)):
        hits = np.uint64(0)
        for word in range(words.shape[1]):
            hits += popcount(words[condition, word])
        out.hits[ego, condition] = hits
        out.inside[ego, condition] = packed[condition, 0] & 1
        if keep_all or packed[condition, 0] & 1:
            for word in range(words.shape[1]):
                out.bits[kept, word] = words[condition, word]
            kept += 1
    return kept


@view_kernel
def _count_ties(s: Scratch, degree: int, ties: np.ndarray) -> None:
    n = ties.shape[1]
    is_treated = s.own[n:]
    treated_neighbors = s.size[n:]
    for lane in range(n):
        ties[0, lane] += is_treated[lane] * treated_neighbors[lane]
        ties[1, lane] += degree if is_treated[lane] else 0


@view_kernel
def _mark_own_side(s: Scratch, on: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    """Returns how many lanes each of the three means covers."""
    n = on.shape[1]
    is_control = s.own[:n]
    is_treated = s.own[n:]
    for lane in range(n):
        on[0, lane] = is_control[lane]
        on[1, lane] = is_treated[lane]
    return _means(on[2], on)


@view_kernel
def _mean_shares(s: Scratch, on: np.ndarray, covered: Any, ego: int, out: Exposure) -> None:
    for f in range(len(s.totals)):
        if s.totals[f] > 0:
            out.present[ego, f] = True
            out.share[ego, f] = s.counts[f, 0] / s.totals[f]
            sums = _means(s.counts[f], on)
            for k in range(3):
                over = k if covered[k] > 0 else 2
                out.mean_share[ego, k, f] = sums[over] / (covered[over] * s.totals[f])


@view_kernel
def _mean_hinges(c: Conditions, s: Scratch, work: Lanes, covered: Any, out: np.ndarray) -> None:
    distance = work.distance
    hinge = work.hinge
    for spline in range(len(c.knots)):
        fill(distance, 0.0)
        for f in range(len(s.totals)):
            if s.totals[f] > 0:
                centre = c.ball_centre[spline, f]
                weight = c.index_weights[spline, f]
                _add_gap(distance, s.counts[f], centre * s.totals[f], weight / s.totals[f])
        over = c.ball_side[spline] if covered[c.ball_side[spline]] > 0 else 2
        for k, knot in enumerate(c.knots[spline]):
            for lane in range(len(hinge)):
                hinge[lane] = max(knot - distance[lane], np.float32(0))
            sums = _means(hinge, work.on)
            out[spline, k, 0] = hinge[0]
            out[spline, k, 1] = sums[over] / covered[over]
            out[spline, k, 2] = sums[2] / covered[2]


def lanes_for(s: Scratch, conditions: int, real: np.ndarray) -> Lanes:
    """`real` is 0 in the lanes that only pad the last word."""
    distance = np.empty(len(real), np.float32)
    packed = np.empty((conditions, len(real) // 8), np.uint8)
    return Lanes(
        distance=distance,
        distance_planes=distance.reshape(8, -1),
        feature_planes=s.features.reshape(len(s.features), 8, -1),
        hinge=np.empty_like(distance),
        packed=packed,
        words=packed.view(np.uint64),
        on=np.tile(real.astype(np.float32), (3, 1)),
    )


@view_kernel
def expose(
    net: Network, s: Scratch, work: Lanes, c: Conditions, fold: np.ndarray, keep_all: bool, out: Exposure
) -> None:
    """The replicate pass."""
    kept = 0
    for ego in range(len(net.own)):
        represent(net, ego, s)
        own = net.lanes[net.own[ego]]
        degree = net.start[ego + 1] - net.start[ego]
        row = _pack_boxes(c, own, work, _pack_balls(c, s, fold[ego], own, work))
        if c.q >= 0:
            _pack_fractional(c.q, degree, s, own, work, row)
        kept = _record_lanes(work, ego, keep_all, kept, out)
        _count_ties(s, degree, out.ties)
        out.treated_neighbors[ego] = s.size[len(work.distance)]
        covered = _mark_own_side(s, work.on)
        _mean_shares(s, work.on, covered, ego, out)
        _mean_hinges(c, s, work, covered, out.hinge[ego])


@kernel
def tree_level(
    net: Network,
    s: Scratch,
    egos: np.ndarray,
    y: np.ndarray,
    leaves: Conditions,
    rare: float,
    blocked: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Histograms for every split of every open leaf, at the bin edges (edge + 1) / bins.

    `blocked[leaf, feature, edge, child]` counts egos with at most `rare` lanes in the child.
    `sums[..., :]` holds the sums of 1, w, wy, wy^2, w^2, w^2 y and w^2 y^2, with w = 1 / lanes in the child.
    """
    n = s.counts.shape[1]
    features = len(net.forms)
    bins = blocked.shape[2] + 1
    outside = np.empty(n, np.float32)
    chosen = np.empty(n + 1, np.uint32)
    histogram = np.empty(bins, np.int32)
    bin_of = np.empty((features, n), np.uint8)
    for row, ego in enumerate(egos):
        represent(net, ego, s)
        for f in range(features):
            values = s.features[f]
            for lane in range(n):
                scaled = int(np.int32(np.ceil(values[lane] * np.float32(bins))))
                bin_of[f, lane] = min(max(scaled - 1, 0), bins - 1)
        for leaf in range(len(leaves.box_side)):
            _mark_outside(outside, s.features, leaves.box_lower[leaf], leaves.box_upper[leaf])
            own = s.own[leaves.box_side[leaf] * n :]
            total = 0
            for lane in range(n):
                chosen[total] = lane
                total += (outside[lane] == 0) & (own[lane] == 1)
            observed = total > 0 and chosen[0] == 0
            for f in range(features):
                fill(histogram, 0)
                for k in range(total):
                    histogram[bin_of[f, chosen[k]]] += 1
                left = 0
                for edge in range(bins - 1):
                    left += histogram[edge]
                    blocked[leaf, f, edge, 0] += left <= rare
                    blocked[leaf, f, edge, 1] += total - left <= rare
                    if observed:
                        child = int(bin_of[f, 0] > edge)
                        w = 1.0 / (total - left if child else left)
                        value = y[row]
                        terms = (1.0, w, w * value, w * value**2, w * w, w * w * value, (w * value) ** 2)
                        for k in range(7):
                            sums[leaf, f, edge, child, k] += terms[k]
