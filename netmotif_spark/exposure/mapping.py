"""Every exposure condition of a contrast, and its number in the replicate pass."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.egos import Observed
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.nearest import Ball, spline_knots
from netmotif_spark.exposure.tree import ExposureTree, boxes
from netmotif_spark.kernels.passes import Conditions

# A unit is `high` if more than q of its neighbours share its arm.
FRACTIONAL_Q = ("control_high", "control_low", "treated_high", "treated_low")


@dataclass(frozen=True)
class ExposureMapping:
    """Conditions are numbered: balls by K, then the trees' nodes, then the four of fractional q."""

    balls: list[Ball]
    trees: list[ExposureTree]
    conditions: Conditions

    def ball_at(self, metric: int, side: int, name: str | None = None) -> int:
        """The ball around this arm's full exposure, or around a named point."""
        return self._ball_numbers[metric, side, name]

    def of_ball(self, ball: int) -> range:
        """Its condition for each K."""
        ks = self.conditions.ball_radii.shape[2]
        return range(ball * ks, (ball + 1) * ks)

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
    def _ball_numbers(self) -> dict[tuple[int, int, str | None], int]:
        return {(ball.metric, ball.side, ball.name): at for at, ball in enumerate(self.balls)}

    def _after_trees(self, trees: int) -> int:
        return self.of_ball(len(self.balls)).start + sum(len(tree.nodes) for tree in self.trees[:trees])


def build_mapping(
    contrast: Contrast, balls: list[Ball], trees: list[ExposureTree], sample: Observed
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
    if not balls:
        return ExposureMapping(balls, trees, conditions)
    conditions = conditions._replace(
        ball_side=np.array([ball.side for ball in balls]),
        ball_centre=np.array([ball.centre for ball in balls]),
        ball_weights=np.array([ball.weights for ball in balls]),
        ball_radii=np.array([ball.radii for ball in balls]),
    )
    if method.adjusted == "spline":
        curved = [ball for ball in balls if ball.name is None]
        conditions = conditions._replace(
            index_weights=np.array([ball.weights.mean(axis=0) for ball in curved]),
            knots=np.array([spline_knots(ball, sample) for ball in curved], np.float32),
        )
    return ExposureMapping(balls, trees, conditions)
