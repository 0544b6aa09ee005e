"""The replicate pass: each ego's lanes in every condition."""

import hashlib
from dataclasses import dataclass

import numpy as np

from netmotif_spark.kernels.counts import scratch_for
from netmotif_spark.kernels.passes import Conditions, Exposure, expose
from netmotif_spark.stats.blocks import Block, ratio
from netmotif_spark.stats.contrast import Contrast, design_chances
from netmotif_spark.stats.distance import Ball, spline_knots
from netmotif_spark.stats.outcomes import unit_columns
from netmotif_spark.stats.topology import sources_of
from netmotif_spark.stats.tree import ExposureTree, boxes

FRACTIONAL_Q = ("control_high", "control_low", "treated_high", "treated_low")


@dataclass(frozen=True)
class ExposureMapping:
    """Every condition of a contrast, and its number in the kernel's output."""

    balls: list[Ball]
    trees: list[ExposureTree]
    conditions: Conditions

    def ball(self, ball: int, k: int) -> int:
        return ball * self.conditions.ball_radii.shape[2] + k

    def node(self, tree: int, position: int) -> int:
        return self.ball(len(self.balls), 0) + sum(len(t.nodes) for t in self.trees[:tree]) + position

    def fractional(self, position: int) -> int:
        return self.node(len(self.trees), 0) + position

    @property
    def count(self) -> int:
        return self.fractional(len(FRACTIONAL_Q) if self.conditions.q >= 0 else 0)

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in self.conditions)).hexdigest()[
            :16
        ]


def build_mapping(
    contrast: Contrast, balls: list[Ball], trees: list[ExposureTree], sample: Block
) -> ExposureMapping:
    method = contrast.method
    ancestry: list[tuple[int, int]] = []
    for tree in trees:
        ancestry += tree.ancestry(len(ancestry))
    conditions = boxes([node for tree in trees for node in tree.nodes], len(contrast.features))._replace(
        ball_side=np.array([ball.side for ball in balls]),
        ball_centre=np.array([ball.centre for ball in balls]),
        ball_weights=np.array([ball.weights for ball in balls]),
        ball_radii=np.array([ball.radii for ball in balls]),
        box_split=np.array(ancestry, np.int64).reshape(-1, 2),
        q=-1.0 if method.fractional_q is None else float(method.fractional_q),
    )
    if method.adjusted == "spline":
        curved = [ball for ball in balls if ball.name is None]
        conditions = conditions._replace(
            index_weights=np.array([ball.weights.mean(axis=0) for ball in curved]),
            knots=np.array([spline_knots(ball, sample) for ball in curved], np.float32),
        )
    return ExposureMapping(balls, trees, conditions)


def run_kernel(contrast: Contrast, mapping: ExposureMapping, block: Block) -> Exposure:
    network = contrast.network(block)
    egos, features, width = len(block["key"]), len(contrast.features), network.lanes.shape[2]
    keep_all = contrast.method.variance == "conservative"
    out = Exposure(
        hits=np.zeros((egos, mapping.count), np.uint16 if contrast.lanes < 2**16 else np.uint32),
        inside=np.zeros((egos, mapping.count), bool),
        bits=np.empty((egos * mapping.count, width // 8), np.uint64),  # Only the pages written take memory.
        share=np.zeros((egos, features), np.float32),
        present=np.zeros((egos, features), bool),
        mean_share=np.zeros((egos, 3, features), np.float32),
        hinge=np.zeros((egos, *mapping.conditions.knots.shape, 3), np.float32),
        treated_neighbors=np.zeros(egos, np.int32),
        ties=np.zeros((2, width * 8), np.int64),
    )
    real = (np.arange(width * 8) < contrast.lanes).reshape(width, 8).T.ravel()
    expose(network, scratch_for(network), mapping.conditions, contrast.fold(block), real, keep_all, out)
    return out._replace(bits=out.bits if keep_all else out.bits[: out.inside.sum()], ties=out.ties[:, real])


def replicate(contrast: Contrast, mapping: ExposureMapping, block: Block) -> Block:
    units, out = unit_columns(contrast, block), run_kernel(contrast, mapping, block)
    source_start, sources = sources_of(block)
    chances = design_chances(contrast.design, block, contrast.arm, contrast.lanes)[block["own"]]
    return (
        units
        | out._asdict()
        | {
            "treated_share": ratio(out.treated_neighbors, block["census"][:, 0]),
            "chance": chances[np.arange(len(chances)), np.maximum(units["side"], 0)],
            "own_source": block["source"][block["own"]],
            "source_start": source_start,
            "sources": sources,
            "spokes": np.array(len(block["neighbor"])),
        }
    )
