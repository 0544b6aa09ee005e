"""The exposure tree: the paper's Algorithm 1, searched on histograms with one pass per level."""

from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import Feature
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.kernels.counts import scratch_for
from netmotif_spark.kernels.passes import Conditions, tree_level
from netmotif_spark.spec.method import Tree

BINS = 32
FALSE_SPLIT_RATE = 0.01


@dataclass(frozen=True)
class LevelSums(Record):
    """Histograms for every split of every open leaf.

    A unit's weight w is 1 over its replicates in the child.
    """

    blocked: Added  # [leaf, feature, edge, child]: units that can hardly reach the child
    moments: Added  # [leaf, feature, edge, child, (1, w, wy, wy^2, w^2, w^2 y, w^2 y^2)]
    units: Added  # []


@dataclass(frozen=True)
class Node:
    """Numbered as a heap: the root 1 splits on the ego's arm, into 2 (control) and 3 (treated)."""

    number: int
    side: int
    lower: np.ndarray  # [feature], exclusive
    upper: np.ndarray  # [feature], inclusive

    def children(self, feature: int, cutoff: float) -> list["Node"]:
        """The side at or under the cutoff, and then the side above it."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[feature] = upper[feature] = cutoff
        return [
            Node(2 * self.number, self.side, self.lower, upper),
            Node(2 * self.number + 1, self.side, lower, self.upper),
        ]

    def holds(self, side: int, point: np.ndarray) -> bool:
        """Whether a point of the feature space lies in it."""
        return side == self.side and bool(np.all((point > self.lower) & (point <= self.upper)))

    def rule(self, features: tuple[Feature, ...]) -> str:
        """Its limits in words."""
        parts = ["treated" if self.side else "in control"]
        for feature, low, high in zip(features, self.lower, self.upper, strict=True):
            limits = [f"over {low:.0%}"] * int(low >= 0) + [f"at most {high:.0%}"] * int(high < np.inf)
            if limits:
                parts.append(f"{' and '.join(limits)} of {feature.phrase}")
        return ", ".join(parts)


@dataclass(frozen=True)
class ExposureTree:
    metric: int
    nodes: list[Node]
    splits: dict[int, tuple[int, float]]  # node number: (feature, cutoff)

    @property
    def leaves(self) -> list[Node]:
        return [node for node in self.nodes if node.number not in self.splits]

    def ancestry(self, first: int) -> list[tuple[int, int]]:
        """Per node, its parent's position (counted from `first`) and the feature that the parent split on."""
        position = {node.number: first + at for at, node in enumerate(self.nodes)}
        parents = (node.number // 2 for node in self.nodes)
        return [(-1, 0) if parent == 1 else (position[parent], self.splits[parent][0]) for parent in parents]


def boxes(nodes: list[Node], features: int) -> Conditions:
    """Kernel conditions that hold these nodes and nothing else."""
    nothing = np.empty((0, features), np.float32)
    return Conditions(
        knn_side=np.empty(0, np.int64),
        knn_centre=nothing,
        knn_weights=np.empty((0, 2, features), np.float32),
        knn_radii=np.empty((0, 2, 0), np.float32),
        box_side=np.array([node.side for node in nodes], np.int64),
        box_lower=np.array([node.lower for node in nodes], np.float32).reshape(-1, features),
        box_upper=np.array([node.upper for node in nodes], np.float32).reshape(-1, features),
        box_split=np.zeros((len(nodes), 2), np.int64),
        q=-1.0,
        index_weights=nothing,
        knots=np.empty((0, 0), np.float32),
    )


def grow_tree(
    blocks: Blocks[Egos], contrast: Contrast, options: Tree, outcome: Outcome, metric: int
) -> ExposureTree:
    """Learned on fold 0 alone."""
    features = len(contrast.features)
    everywhere = np.full(features, -1, np.float32), np.full(features, np.inf, np.float32)
    frontier = [Node(2 + side, side, *everywhere) for side in SIDES]
    tree = ExposureTree(metric, list(frontier), {})
    for depth in range(1, options.max_depth):
        level = partial(_level_sums, contrast, options, outcome, frontier)
        sums = blocks.reduce(level, f"tree-{metric}-{depth}")
        parents = frontier
        frontier = []
        for leaf, node in enumerate(parents):
            if split := _best_split(contrast, options, sums, leaf):
                tree.splits[node.number] = split
                frontier += node.children(*split)
        tree.nodes.extend(frontier)
        if not frontier:
            break
    return tree


def _level_sums(
    contrast: Contrast, options: Tree, outcome: Outcome, leaves: list[Node], block: Egos
) -> LevelSums:
    units = contrast.units(block)
    features = len(contrast.features)
    both, known = outcome.read(units)
    rate = 2 * options.training_units / contrast.layout.units
    drawn = uniform(units.key, contrast.method.seed, Stream.TREE) < rate
    egos = np.flatnonzero(known & drawn & (units.fold == 0))
    y = outcome.linearised(both[egos])
    if options.estimator == "ht":  # Unlike Hajek, it depends on where zero is.
        y += outcome.typical[0] / outcome.typical[1]
    blocked = np.zeros((len(leaves), features, BINS - 1, 2), np.int64)
    sums = np.zeros((*blocked.shape, 7))
    network = contrast.network(block, egos)
    rare = contrast.method.positivity.epsilon * contrast.replicate_count
    tree_level(network, scratch_for(network), egos, y, boxes(leaves, features), rare, blocked, sums)
    return LevelSums(blocked, sums, np.array(len(egos)))


def _best_split(contrast: Contrast, options: Tree, sums: LevelSums, leaf: int) -> tuple[int, float] | None:
    blocked = sums.blocked[leaf]
    units = sums.units
    size, w, wy, wyy, ww, wwy, wwyy = np.moveaxis(sums.moments[leaf], -1, 0)
    if options.estimator == "hajek":
        mean = ratio(wy, w, 0.0)
        variance = ratio(wwyy - 2 * mean * wwy + mean**2 * ww, w**2, 0.0)
    else:
        scale = ratio(contrast.replicate_count, units, 0.0)
        mean = wy * scale
        variance = wwyy * scale**2
    gap = np.abs(mean[..., 0] - mean[..., 1])
    gap[gap < 1e-9 * np.abs(mean).sum(axis=-1)] = 0  # Rounding is no difference, however small the variance.
    t = ratio(gap, np.sqrt(np.maximum(variance.sum(axis=-1), 1e-300)))
    # The best of hundreds of candidates passes 1.96 by chance, so the default bar is Bonferroni's.
    bar = (
        NormalDist().inv_cdf(1 - FALSE_SPLIT_RATE / (2 * t.size)) if options.min_t is None else options.min_t
    )
    allowed = (t > bar) & np.all(
        (size >= options.min_leaf) & (blocked <= contrast.method.positivity.max_share * units), axis=-1
    )
    if not allowed.any():
        return None
    # The parent's WSSE is the same for every candidate, so the children's alone decides.
    score = t if options.score == "t" else -(size * (wyy - 2 * mean * wy + mean**2 * w)).sum(axis=-1)
    feature, edge = np.unravel_index(np.argmax(np.where(allowed, score, -np.inf)), score.shape)
    return int(feature), (int(edge) + 1) / BINS
