"""Every exposure condition of a contrast, and its number in the replicate pass."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.egos import Observed
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.nearest import KnnCondition, spline_knots
from netmotif_spark.exposure.tree import ExposureTree, boxes
from netmotif_spark.kernels.passes import Conditions

# A unit is `high` if more than q of its neighbours share its arm.
FRACTIONAL_Q = ("control_high", "control_low", "treated_high", "treated_low")


@dataclass(frozen=True)
class ExposureMapping:
    """Conditions are numbered: nearest-neighbour conditions by K, then the trees' nodes, then the four of
    fractional q.
    """

    knn_conditions: list[KnnCondition]
    trees: list[ExposureTree]
    conditions: Conditions

    def knn_at(self, metric: int, side: int, name: str | None = None) -> int:
        """The nearest-neighbour condition around this arm's full exposure, or around a named point."""
        return self._knn_numbers[metric, side, name]

    def of_knn(self, knn: int) -> range:
        """Finds the number of a nearest-neighbour condition at each K."""
        ks = self.conditions.knn_radii.shape[2]
        return range(knn * ks, (knn + 1) * ks)

    def of_tree(self, tree: int) -> dict[int, int]:
        """Each node's condition, by the node's number."""
        first = self._after_trees(tree)
        return {node.number: first + at for at, node in enumerate(self.trees[tree].nodes)}

    @property
    def fractional(self) -> range:
        first = self._after_trees(len(self.trees))
        return range(first, first + (len(FRACTIONAL_Q) if self.conditions.q >= 0 else 0))

    @property
    def count(self) -> int:
        return self.fractional.stop

    @property
    def digest(self) -> str:
        content = b"".join(np.asarray(part).tobytes() for part in self.conditions)
        return hashlib.sha256(content).hexdigest()[:16]

    @cached_property
    def _knn_numbers(self) -> dict[tuple[int, int, str | None], int]:
        return {(knn.metric, knn.side, knn.name): at for at, knn in enumerate(self.knn_conditions)}

    def _after_trees(self, trees: int) -> int:
        return self.of_knn(len(self.knn_conditions)).start + sum(
            len(tree.nodes) for tree in self.trees[:trees]
        )


def build_mapping(
    contrast: Contrast, knn_conditions: list[KnnCondition], trees: list[ExposureTree], sample: Observed
) -> ExposureMapping:
    """Numbers all the exposure conditions, in the form that the kernel takes."""
    method = contrast.method
    ancestry: list[tuple[int, int]] = []
    for tree in trees:
        ancestry += tree.ancestry(len(ancestry))
    conditions = boxes([node for tree in trees for node in tree.nodes], len(contrast.features))._replace(
        box_split=np.array(ancestry, np.int64).reshape(-1, 2),
        q=-1.0 if method.fractional_q is None else float(method.fractional_q),
    )
    if not knn_conditions:
        return ExposureMapping(knn_conditions, trees, conditions)
    conditions = conditions._replace(
        knn_side=np.array([knn.side for knn in knn_conditions]),
        knn_centre=np.array([knn.centre for knn in knn_conditions]),
        knn_weights=np.array([knn.weights for knn in knn_conditions]),
        knn_radii=np.array([knn.radii for knn in knn_conditions]),
    )
    if method.adjusted == "spline":
        curved = [knn for knn in knn_conditions if knn.name is None]
        conditions = conditions._replace(
            index_weights=np.array([knn.weights.mean(axis=0) for knn in curved]),
            knots=np.array([spline_knots(knn, sample) for knn in curved], np.float32),
        )
    return ExposureMapping(knn_conditions, trees, conditions)
