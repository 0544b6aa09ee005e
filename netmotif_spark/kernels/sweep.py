"""One sweep of label propagation over a block's nodes."""

import numpy as np

from netmotif_spark.kernels.bits import mix64
from netmotif_spark.kernels.jit import kernel


@kernel
def sweep(
    start: np.ndarray,
    neighbor: np.ndarray,
    tie: np.ndarray,
    weight: np.ndarray,
    movers: np.ndarray,
    state: np.ndarray,
    label: np.ndarray,
    room: np.ndarray,
) -> None:
    """Each of the `movers` in turn takes the label that its ties favour, of those with room for its weight.

    `label` is by member, with the block's own nodes first, and `room` by label. Both are updated. `state`
    is by node, and breaks ties.
    """
    score = np.zeros(len(room))
    for node in movers:
        for out_edge in range(start[node], start[node + 1]):
            score[label[neighbor[out_edge]]] += tie[out_edge]
        own = best = label[node]
        best_draw = mix64(state[node] + np.uint64(own))
        for out_edge in range(start[node], start[node + 1]):
            other = label[neighbor[out_edge]]
            if score[other] >= score[best] and room[other] >= weight[node]:
                other_draw = mix64(state[node] + np.uint64(other))
                if score[other] > score[best] or other_draw > best_draw:
                    best = other
                    best_draw = other_draw
        for out_edge in range(start[node], start[node + 1]):
            score[label[neighbor[out_edge]]] = 0
        room[own] += weight[node]
        room[best] -= weight[node]
        label[node] = best
