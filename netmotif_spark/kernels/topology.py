"""The shape of ego networks, before any assignment is known.

An out-edge is an (ego, neighbour) pair. `link[link_start[s]:link_start[s + 1]]` lists, in order, the
positions among the ego's neighbours of those linked to out-edge s.
"""

import numpy as np

from netmotif_spark.kernels.jit import kernel


@kernel
def locate(start: np.ndarray, values: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted value within its row of a sorted ragged array, or -1."""
    out = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        low = start[rows[k]]
        high = start[rows[k] + 1]
        position = np.searchsorted(values[low:high], wanted[k])
        out[k] = position if low + position < high and values[low + position] == wanted[k] else -1
    return out


@kernel
def survey(start: np.ndarray, link_start: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per ego the counts of (2, 3o, 3c, 4o, 4c), and per out-edge its component among the neighbours."""
    census = np.zeros((len(start) - 1, 5), np.int64)
    component = np.full(start[-1], -1, np.int32)
    marked_by = np.full(start[-1], -1, np.int64)
    stack = np.empty(start[-1] + 1, np.int64)
    for ego in range(len(start) - 1):
        first = start[ego]
        size = start[ego + 1] - start[ego]
        links = (link_start[first + size] - link_start[first]) // 2
        paths = 0
        triangles = 0
        components = 0
        for a in range(first, first + size):
            inside = link_start[a + 1] - link_start[a]
            paths += inside * (inside - 1) // 2
            for k in range(link_start[a], link_start[a + 1]):
                marked_by[first + link[k]] = a
            for k in range(link_start[a], link_start[a + 1]):
                b = first + link[k]
                if b > a:
                    for m in range(link_start[b + 1] - 1, link_start[b] - 1, -1):
                        if first + link[m] < b:
                            break
                        triangles += marked_by[first + link[m]] == a
            if component[a] < 0:
                component[a] = components
                stack[0] = a
                height = 1
                while height:
                    height -= 1
                    membership = stack[height]
                    for k in range(link_start[membership], link_start[membership + 1]):
                        if component[first + link[k]] < 0:
                            component[first + link[k]] = components
                            stack[height] = first + link[k]
                            height += 1
                components += 1
        pairs = size * (size - 1) // 2
        census[ego, 0] = size
        census[ego, 1] = pairs - links
        census[ego, 2] = links
        census[ego, 3] = pairs * (size - 2) // 3 - links * (size - 2) + paths - triangles
        census[ego, 4] = triangles
    return census, component


@kernel
def common_neighbors(start: np.ndarray, neighbor: np.ndarray) -> np.ndarray:
    """Per entry of a symmetric, sorted adjacency list, the size of its two rows' overlap."""
    out = np.zeros(len(neighbor))
    marked_by = np.full(len(start), -1)
    for node in range(len(start) - 1):
        marked_by[neighbor[start[node] : start[node + 1]]] = node
        for k in range(start[node], start[node + 1]):
            other = neighbor[k]
            # Scanning only the shorter row keeps a hub from costing its degree squared.
            if (start[other + 1] - start[other], other) < (start[node + 1] - start[node], node):
                for m in range(start[other], start[other + 1]):
                    out[k] += marked_by[neighbor[m]] == node
                out[start[other] + np.searchsorted(neighbor[start[other] : start[other + 1]], node)] = out[k]
    return out


@kernel
def closed_walks(
    start: np.ndarray, link_start: np.ndarray, link: np.ndarray, weight: np.ndarray, rand_unit: np.ndarray
) -> np.ndarray:
    """Per out-edge, the sum of `weight` over the linked out-edges that have another `rand_unit`."""
    out = np.zeros(len(weight))
    for ego in range(len(start) - 1):
        first = start[ego]
        for out_edge in range(first, start[ego + 1]):
            for k in range(link_start[out_edge], link_start[out_edge + 1]):
                if rand_unit[first + link[k]] != rand_unit[out_edge]:
                    out[out_edge] += weight[first + link[k]]
    return out
