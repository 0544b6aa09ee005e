"""The loops over egos: the observed replicate, the replicate pass, and a level of the tree."""

from typing import Any, NamedTuple

import numpy as np

from netmotif_spark.kernels.bits import popcount
from netmotif_spark.kernels.counts import Network, Scratch, fill, represent
from netmotif_spark.kernels.jit import inlined_kernel, kernel, summing_kernel, view_kernel


class Conditions(NamedTuple):
    """Exposure conditions, numbered: nearest-neighbour conditions by radius, then boxes, then the four of
    fractional q.
    """

    knn_side: np.ndarray  # [knn]
    knn_centre: np.ndarray  # [knn, feature]
    knn_weights: np.ndarray  # [knn, fold, feature]
    knn_radii: np.ndarray  # [knn, fold, k]
    box_side: np.ndarray  # [box]
    box_lower: np.ndarray  # [box, feature], exclusive
    box_upper: np.ndarray  # [box, feature], inclusive
    box_split: np.ndarray  # [box, (parent box or -1, feature)]; a right child follows its left
    q: float  # negative for none
    index_weights: np.ndarray  # [spline, feature]: spline k belongs to nearest-neighbour condition k
    knots: np.ndarray  # [spline, knot]


class Exposure(NamedTuple):
    """What the replicate pass writes.

    Of three means, 0 and 1 are by own side and 2 is over all replicates.
    """

    hits: np.ndarray  # [ego, condition]: replicates in the condition
    inside: np.ndarray  # [ego, condition]: in it as observed
    bits: np.ndarray  # [kept, word]: replicates of the conditions that an ego is inside, or of all
    share: np.ndarray  # [ego, feature], without noise
    present: np.ndarray  # [ego, feature]: the ego has such a motif
    mean_share: np.ndarray  # [ego, 3, feature]
    hinge: np.ndarray  # [ego, spline, knot, (observed, own-side mean, overall mean)]
    treated_neighbors: np.ndarray  # [ego]
    ties: np.ndarray  # [(treated-treated out_edges, treated egos' out_edges), replicate]


class Replicates(NamedTuple):
    """Working space for one ego's replicates. `planes` and `words` are other views of the same memory."""

    distance: np.ndarray  # [replicate]
    distance_planes: np.ndarray  # [bit, byte]
    feature_planes: np.ndarray  # [feature, bit, byte], of the scratch's features
    hinge: np.ndarray  # [replicate]
    packed: np.ndarray  # [condition, byte]
    words: np.ndarray  # [condition, word]
    on: np.ndarray  # [(ego in control, ego treated, any real replicate), replicate]


@view_kernel
def observe(net: Network, s: Scratch, egos: np.ndarray, out: np.ndarray) -> None:
    """Replicate 0 as `out[(feature with noise, count, total), ego, feature]`."""
    for row, ego in enumerate(egos):
        represent(net, ego, s)
        for f in range(len(net.forms)):
            out[0, row, f] = s.features[f, 0]
            out[1, row, f] = s.counts[f, 0]
            out[2, row, f] = s.totals[f]


@view_kernel
def _add_gap(distance: np.ndarray, values: np.ndarray, centre: np.float32, weight: np.float32) -> None:
    for replicate in range(len(distance)):
        distance[replicate] += weight * abs(values[replicate] - centre)


@inlined_kernel
def _distances(features: np.ndarray, centre: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Three features to a pass over the replicates. They add up in the order of `KnnCondition.distances`."""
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
        for replicate in range(len(out)):
            total = out[replicate] + weight_x * abs(x[replicate] - centre_x)
            total += weight_y * abs(y[replicate] - centre_y)
            out[replicate] = total + weight_z * abs(z[replicate] - centre_z)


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
            for replicate in range(len(outside)):
                outside[replicate] += np.float32(
                    (features[f, replicate] <= low) | (features[f, replicate] > high)
                )


@summing_kernel
def _means(values: np.ndarray, on: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    """`on[k]` is 1 in the replicates that mean k covers."""
    control = treated = overall = np.float32(0)
    for replicate in range(len(values)):
        control += values[replicate] * on[0, replicate]
        treated += values[replicate] * on[1, replicate]
        overall += values[replicate] * on[2, replicate]
    return control, treated, overall


@view_kernel
def _pack_knn_conditions(c: Conditions, s: Scratch, fold: int, own: np.ndarray, work: Replicates) -> int:
    """Each `_pack` function fills its conditions' rows of `work.packed`, and returns the next row."""
    row = 0
    for knn in range(len(c.knn_side)):
        _distances(s.features, c.knn_centre[knn], c.knn_weights[knn, fold], work.distance)
        for radius in c.knn_radii[knn, fold]:
            _pack_within(work.distance_planes, radius, own[c.knn_side[knn]], work.packed[row])
            row += 1
    return row


@view_kernel
def _pack_boxes(c: Conditions, own: np.ndarray, work: Replicates, first: int) -> int:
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
def _pack_fractional(q: float, degree: int, s: Scratch, own: np.ndarray, work: Replicates, row: int) -> int:
    distance = work.distance
    packed = work.packed
    # An ego with no neighbours is already at its arm's full exposure.
    needed = np.floor(q * degree + 1e-9) + 1 if degree else 0.0
    for side in range(2):
        alike = s.size[side * len(distance) :]
        for replicate in range(len(distance)):
            distance[replicate] = -np.float32(alike[replicate])
        _pack_within(work.distance_planes, np.float32(-needed), own[side], packed[row])
        _pack_rest(own[side], packed[row], packed[row + 1])
        row += 2
    return row


@view_kernel
def _record_replicates(work: Replicates, ego: int, keep_all: bool, kept: int, out: Exposure) -> int:
    """Counts each condition's replicates, and appends to `out.bits` after its `kept` rows."""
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
    for replicate in range(n):
        ties[0, replicate] += is_treated[replicate] * treated_neighbors[replicate]
        ties[1, replicate] += degree if is_treated[replicate] else 0


@view_kernel
def _mark_own_side(s: Scratch, on: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    """Returns how many replicates each of the three means covers."""
    n = on.shape[1]
    is_control = s.own[:n]
    is_treated = s.own[n:]
    for replicate in range(n):
        on[0, replicate] = is_control[replicate]
        on[1, replicate] = is_treated[replicate]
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
def _mean_hinges(c: Conditions, s: Scratch, work: Replicates, covered: Any, out: np.ndarray) -> None:
    distance = work.distance
    hinge = work.hinge
    for spline in range(len(c.knots)):
        fill(distance, 0.0)
        for f in range(len(s.totals)):
            if s.totals[f] > 0:
                centre = c.knn_centre[spline, f]
                weight = c.index_weights[spline, f]
                _add_gap(distance, s.counts[f], centre * s.totals[f], weight / s.totals[f])
        over = c.knn_side[spline] if covered[c.knn_side[spline]] > 0 else 2
        for k, knot in enumerate(c.knots[spline]):
            for replicate in range(len(hinge)):
                hinge[replicate] = max(knot - distance[replicate], np.float32(0))
            sums = _means(hinge, work.on)
            out[spline, k, 0] = hinge[0]
            out[spline, k, 1] = sums[over] / covered[over]
            out[spline, k, 2] = sums[2] / covered[2]


def replicates_for(s: Scratch, conditions: int, real: np.ndarray) -> Replicates:
    """`real` is 0 in the replicates that only pad the last word."""
    distance = np.empty(len(real), np.float32)
    packed = np.empty((conditions, len(real) // 8), np.uint8)
    return Replicates(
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
    net: Network, s: Scratch, work: Replicates, c: Conditions, fold: np.ndarray, keep_all: bool, out: Exposure
) -> None:
    """The replicate pass."""
    kept = 0
    for ego in range(len(net.own)):
        represent(net, ego, s)
        own = net.replicates[net.own[ego]]
        degree = net.start[ego + 1] - net.start[ego]
        row = _pack_boxes(c, own, work, _pack_knn_conditions(c, s, fold[ego], own, work))
        if c.q >= 0:
            _pack_fractional(c.q, degree, s, own, work, row)
        kept = _record_replicates(work, ego, keep_all, kept, out)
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

    `blocked[leaf, feature, edge, child]` counts egos with at most `rare` replicates in the child.
    `sums[..., :]` holds the sums of 1, w, wy, wy^2, w^2, w^2 y and w^2 y^2, with w = 1 / replicates in the
    child.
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
            for replicate in range(n):
                scaled = int(np.int32(np.ceil(values[replicate] * np.float32(bins))))
                bin_of[f, replicate] = min(max(scaled - 1, 0), bins - 1)
        for leaf in range(len(leaves.box_side)):
            _mark_outside(outside, s.features, leaves.box_lower[leaf], leaves.box_upper[leaf])
            own = s.own[leaves.box_side[leaf] * n :]
            total = 0
            for replicate in range(n):
                chosen[total] = replicate
                total += (outside[replicate] == 0) & (own[replicate] == 1)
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
