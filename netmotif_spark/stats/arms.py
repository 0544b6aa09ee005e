"""Means of whole arms, which ignore the graph, with errors at the level of the randomization unit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.stats.blocks import Block, Blocks, by_side, ratio
from netmotif_spark.stats.outcomes import Covariates
from netmotif_spark.stats.targets import Reading
from netmotif_spark.stats.variance import bucket_of

# Three columns per target, then one per covariate.
NAIVE, WEIGHTED, WEIGHTED_HONEST = range(3)
Column = tuple[np.ndarray, np.ndarray]  # (weight per unit, [unit, (y, d)])


def column_of(target: int, kind: int) -> int:
    return 3 * target + kind


def arm_columns(readings: list[Reading], covariates: Covariates, block: Block) -> list[Column]:
    inverse = ratio(block["side"] >= 0, block["chance"], 0.0)
    columns = []
    for reading in readings:
        naive = (reading.population & (block["side"] >= 0)).astype(float)
        columns += [
            (w, reading.both) for w in (naive, inverse * reading.population, inverse * reading.estimation)
        ]
    return columns + [(inverse, np.column_stack([x, np.ones(len(x))])) for x in covariates.users(block).T]


def arm_sums(columns: list[Column], block: Block) -> Block:
    on_side = by_side(block)
    totals = [(on_side * weight) @ both for weight, both in columns]
    return {
        "arms": np.array(totals),
        "arm_units": np.array([on_side @ (weight > 0) for weight, _ in columns]),
    }


@dataclass(frozen=True)
class ArmMeans:
    totals: np.ndarray  # [column, side, (y, d)]
    units: np.ndarray  # [column, side]

    @property
    def mean(self) -> np.ndarray:
        return ratio(self.totals[..., 0], self.totals[..., 1])

    def influence(self, index: int, column: Column, block: Block) -> np.ndarray:
        (weight, both), side = column, np.maximum(block["side"], 0)
        totals = self.totals[index]
        mean, scale = ratio(totals[:, 0], totals[:, 1], 0.0), ratio(1.0, totals[:, 1], 0.0)
        return weight * (both[:, 0] - mean[side] * both[:, 1]) * scale[side]


@dataclass(frozen=True)
class ArmErrors:
    variance: np.ndarray  # [column, side]
    groups: np.ndarray  # [column, side]: randomization units

    def degrees_of_freedom(self, column: int, coefficients: np.ndarray) -> float:
        """Welch and Satterthwaite's."""
        parts = coefficients**2 * np.nan_to_num(self.variance[column])
        return float(ratio(parts.sum() ** 2, ratio(parts**2, self.groups[column] - 1, 0.0).sum(), np.inf))


def arm_errors(sums: Block) -> ArmErrors:
    groups = sums["arm_groups"]
    return ArmErrors(ratio(sums["arm_squares"] * groups, groups - 1), groups)


def squares_by_unit(columns: list[Column], means: ArmMeans, block: Block) -> Block:
    return _squares(_terms(columns, means, block))


def squares_by_cluster(blocks: Blocks, read: Callable[[Block], list[Column]], means: ArmMeans) -> Block:
    emit = partial(_emit_clusters, lambda block: _terms(read(block), means, block))
    return blocks.exchange(emit, _consume_clusters, lambda buckets: 0.0)


def _terms(columns: list[Column], means: ArmMeans, block: Block) -> Block:
    return {
        "source": block["own_source"],
        "side": block["side"],
        "influence": np.array([means.influence(at, column, block) for at, column in enumerate(columns)]),
        "counted": np.array([weight > 0 for weight, _ in columns]),
    }


def _by_cluster(terms: Block) -> Block:
    sources, first, cluster = np.unique(terms["source"], return_index=True, return_inverse=True)
    added = {
        name: np.array([np.bincount(cluster, row, len(sources)) for row in terms[name]])
        for name in ("influence", "counted")
    }
    return added | {"source": sources, "side": terms["side"][first]}


def _squares(terms: Block) -> Block:
    on_side = by_side(terms).T
    return {"arm_squares": terms["influence"] ** 2 @ on_side, "arm_groups": (terms["counted"] > 0) @ on_side}


def _emit_clusters(
    terms: Callable[[Block], Block], block: Block, buckets: int
) -> Iterator[tuple[int, Block]]:
    clusters = _by_cluster(terms(block))
    bucket = bucket_of(clusters["source"], buckets)
    for destination in range(buckets):
        yield destination, {name: array[..., bucket == destination] for name, array in clusters.items()}


def _consume_clusters(messages: list[Block], bucket: int, buckets: int) -> Block:
    joined = {name: np.concatenate([message[name] for message in messages], axis=-1) for name in messages[0]}
    return _squares(_by_cluster(joined))
