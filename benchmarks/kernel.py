"""The replicate kernel alone, against plain NumPy and SciPy, on one core.

Both count nine features, add noise, take the distance to each arm's full exposure, and pack the replicates
inside 14 radii. The kernel also draws the replicates and sums the adjusted estimator's means.
"""

import json
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from netmotif_spark.blocks.arrays import row_of
from netmotif_spark.blocks.egos import Egos, Members
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.topology import EGO, LINK, OUT_EDGE, MotifRows, build_topology
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.estimators.estimation import Variant
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.mapping import ExposureMapping
from netmotif_spark.exposure.replicates import run_kernel
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.spec.method import Method

UNITS = 30_000
REPLICATES = 1024
CHUNK = 32


def example_block() -> Egos:
    graph = watts_strogatz(UNITS, 10, 0.5, 0)
    adjacency = graph.adjacency
    random = np.random.default_rng(0)
    ego, friend = adjacency.nonzero()
    out_edge, other = adjacency[ego].multiply(adjacency[friend]).nonzero()
    out_edge, other = out_edge[friend[out_edge] < other], other[friend[out_edge] < other]
    nodes = np.arange(UNITS)
    parts = [
        (EGO, nodes, np.diff(adjacency.indptr), 0),
        (OUT_EDGE, ego, friend, 0),
        (LINK, ego[out_edge], friend[out_edge], other),
    ]
    rows = np.concatenate([np.broadcast_arrays(*part) for part in parts], axis=1).astype(np.int64)
    x = random.integers(2, size=UNITS)
    members = Members(arm=random.integers(2, size=UNITS), rand_unit=nodes, levels=x[:, None])
    return Egos(
        build_topology(MotifRows(*rows)),
        members,
        np.column_stack([x, random.normal(size=UNITS)]),
        np.zeros(UNITS, int),
    )


def numpy_pass(block: Egos, mapping: ExposureMapping, fold: np.ndarray) -> np.ndarray:
    """Returns the replicates that each unit has in each condition."""
    topology = block.topology
    start = topology.start
    neighbor = topology.neighbor
    ego = row_of(topology.start)
    out_edges = len(neighbor)
    random = np.random.default_rng(0)

    def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=shape)

    linked = row_of(topology.link_start)
    links = incidence(linked, start[ego[linked]] + topology.link, (out_edges, out_edges))
    upper = sparse.triu(links, format="csr")
    a, b = upper.nonzero()
    edge, c = upper[a].multiply(upper[b]).nonzero()
    active = np.unique(linked)
    inner = incidence(linked, neighbor[start[ego[linked]] + topology.link], (out_edges, UNITS))[active]
    of_active = incidence(ego[active], np.arange(len(active)), (UNITS, len(active)))
    of_triangle = incidence(ego[c], np.arange(len(c)), (UNITS, len(c)))
    by_level = [
        incidence(ego[on], neighbor[on], (UNITS, UNITS))
        for on in (block.members.levels[neighbor, 0] == v for v in (0, 1))
    ]
    level_totals = [matrix.sum(axis=1) for matrix in by_level]
    degree, open_triads, closed_triads, open_tetrads = topology.census[:, :4].T.astype(np.float32)
    totals = [
        degree,
        open_triads,
        open_triads,
        closed_triads,
        closed_triads,
        open_tetrads,
        open_tetrads,
        *level_totals,
    ]
    hits = np.zeros((UNITS, mapping.count), np.int64)
    for _ in range(REPLICATES // CHUNK):
        z = random.integers(2, size=(UNITS, CHUNK), dtype=np.uint8).astype(np.float32)
        levels = [matrix @ z for matrix in by_level]
        sides = []
        for on, t in ((1 - z, degree[:, None] - sum(levels)), (z, sum(levels))):
            inside = (inner @ on) * on[neighbor[active]]
            e = (of_active @ inside) / 2
            w = of_active @ (inside * (inside - 1) / 2)
            q = of_triangle @ (on[neighbor[a[edge]]] * on[neighbor[b[edge]]] * on[neighbor[c]])
            pairs = t * (t - 1) / 2
            sides.append((pairs - e, e, (pairs / 3 - e) * (t - 2) + w - q))
        counts = [sum(levels), *(side[motif] for motif in range(3) for side in sides), *levels]
        features = [
            (n + random.random(z.shape, np.float32)) / (total[:, None] + 1)
            for n, total in zip(counts, totals, strict=True)
        ]
        for index, knn in enumerate(mapping.knn_conditions):
            distance = sum(
                w * np.abs(f - centre)
                for f, w, centre in zip(features, knn.weights[0], knn.centre, strict=True)
            )
            on_side = z == knn.side
            for k, radius in enumerate(mapping.conditions.knn_radii[index, fold].T):
                bits = np.packbits((distance <= radius[:, None]) & on_side).view(np.uint32)
                hits[:, mapping.of_knn(index)[k]] += np.bitwise_count(bits)
    return hits


def best_of(times: int, work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(times):
        began = time.perf_counter()
        hits = work()
        seconds.append(time.perf_counter() - began)
    return UNITS * REPLICATES / min(seconds) / 1e6, hits


def main() -> None:
    method = Method.model_validate(
        {"metrics": ["y"], "neighbor_attributes": ["x"], "distance": "identical", "tree": False}
    )
    layout = Layout(UNITS, ("0", "1"), ("y",), {"x": ("0", "1")})
    block = example_block()
    contrast = Contrast(method, layout, Bernoulli((0.5, 0.5)), resolve_features(method, layout), 1)
    variant = Variant.learn(LocalBlocks([block]), contrast)
    mapping = MotifSetting.learn(variant.blocks, variant.setting, variant.sample).mapping
    fold = contrast.units(block).fold
    with threadpool_limits(1):
        kernel, hits = best_of(4, lambda: run_kernel(contrast, mapping, block, fold).hits)
        plain, plain_hits = best_of(2, lambda: numpy_pass(block, mapping, fold))
    np.testing.assert_allclose(
        hits.mean(axis=0), plain_hits.mean(axis=0), rtol=0.02
    )  # They did the same job.
    print(json.dumps({"kernel": round(kernel, 1), "numpy": round(plain, 1)}))


if __name__ == "__main__":
    main()
