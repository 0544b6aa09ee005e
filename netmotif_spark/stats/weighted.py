"""Horvitz-Thompson and Hajek means of exposure conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.stats.blocks import Block, ratio
from netmotif_spark.stats.contrast import Contrast
from netmotif_spark.stats.replicates import FRACTIONAL_Q, ExposureMapping
from netmotif_spark.stats.targets import Reading, Target
from netmotif_spark.stats.variance import Cells

FamilyKey = tuple[str, int, int, int]  # (kind, target, which one, k)


@dataclass(frozen=True)
class Families:
    """Groups of disjoint conditions whose means are compared. A cell is one condition for one target."""

    cells_of: dict[FamilyKey, range]
    target: np.ndarray  # [cell]
    metric: np.ndarray
    condition: np.ndarray
    held_out: np.ndarray  # A tree is estimated on fold 1 whatever the splitting.
    cells: Cells


def list_families(mapping: ExposureMapping, targets: list[Target], ks: int) -> Families:
    groups: dict[FamilyKey, list[int]] = {}
    for index, target in enumerate(targets):
        for k in range(ks):
            groups["nearest", index, 0, k] = [mapping.ball(2 * target.metric + side, k) for side in (0, 1)]
        if target.segment is None and mapping.conditions.q >= 0:
            groups["fractional", index, 0, 0] = [mapping.fractional(at) for at in range(len(FRACTIONAL_Q))]
    for index, ball in enumerate(mapping.balls):
        if ball.name:
            groups |= {("near", ball.metric, index, k): [mapping.ball(index, k)] for k in range(ks)}
    for index, tree in enumerate(mapping.trees):
        numbered = {node.number: mapping.node(index, position) for position, node in enumerate(tree.nodes)}
        groups["leaves", tree.metric, 0, 0] = [
            at for number, at in numbered.items() if number not in tree.splits
        ]
        groups |= {("branch", tree.metric, number, 0): [numbered[number]] for number in tree.splits}
    sizes = [len(group) for group in groups.values()]
    kinds = np.repeat([key[0] for key in groups], sizes)
    ends = np.cumsum(sizes)
    return Families(
        cells_of={key: range(end - size, end) for key, size, end in zip(groups, sizes, ends, strict=True)},
        target=np.repeat([key[1] for key in groups], sizes),
        metric=np.repeat([targets[key[1]].metric for key in groups], sizes),
        condition=np.concatenate(list(groups.values())),
        held_out=np.isin(kinds, ["leaves", "branch"]),
        cells=Cells(
            family=np.repeat(np.arange(len(groups)), sizes),
            slot=np.concatenate([np.arange(size) for size in sizes]),
            paired=kinds != "branch",
        ),
    )


def _populations(families: Families, readings: list[Reading], block: Block) -> np.ndarray:
    """[cell, unit]"""
    held_out = block["fold"] == 1
    choices = np.array([[reading.estimation, reading.population & held_out] for reading in readings])
    return choices[families.target, families.held_out.astype(int)]


def cell_sums(contrast: Contrast, families: Families, readings: list[Reading], block: Block) -> Block:
    rare = contrast.method.positivity.epsilon * contrast.lanes
    inside, hits = block["inside"].T.copy(), block["hits"].T.copy()
    sums, largest = [], []
    for cell, population in enumerate(_populations(families, readings, block)):
        condition = families.condition[cell]
        units = np.flatnonzero(inside[condition] & population)
        weight, share = contrast.lanes / hits[condition, units].astype(float), block["treated_share"][units]
        sums.append(
            [
                np.count_nonzero(population),
                np.count_nonzero(population & (hits[condition] <= rare)),
                len(units),
                weight.sum(),
                weight @ weight,
                *(weight @ readings[families.target[cell]].both[units]),
                weight @ np.nan_to_num(share),
                weight @ ~np.isnan(share),
            ]
        )
        largest.append(weight.max(initial=0))
    return {"cells": np.array(sums, float), "max.weight": np.array(largest, float)}


class CellMeans:
    """Per cell, from the summed `cell_sums`."""

    def __init__(self, contrast: Contrast, families: Families, targets: list[Target], sums: Block) -> None:
        self.population, unreachable, self.units, self.weight, squares, y, self.d, share, friends = sums[
            "cells"
        ].T
        self.is_ratio = np.array([target.outcome.denominator is not None for target in targets])[
            families.target
        ]
        self.hajek = ratio(y, self.d)
        # A ratio of two Horvitz-Thompson totals is the Hajek ratio.
        self.ht = np.where(self.is_ratio, self.hajek, ratio(y, self.population))
        self.effective = ratio(self.weight**2, squares, 0.0)
        self.unreachable = ratio(unreachable, self.population, 1.0)
        self.positive = self.unreachable <= contrast.method.positivity.max_share
        self.exposure = ratio(share, friends)
        self.largest_share = ratio(sums["max.weight"], self.weight, 0.0)

    @cached_property
    def status(self) -> np.ndarray:
        reasons = [self.units == 0, self.d == 0, self.units == 1]
        return np.select(reasons, ["empty_condition", "zero_denominator", "too_few_units"], "ok")


def cell_entries(
    contrast: Contrast, families: Families, means: CellMeans, readings: list[Reading], block: Block
) -> dict[str, np.ndarray]:
    """The entry fields of `Contributions`."""
    inside, conservative = block["inside"], contrast.method.variance == "conservative"
    # The conservative bound needs a unit's lanes even in conditions that it was not observed in.
    stored = np.ones_like(inside) if conservative else inside
    usable = _populations(families, readings, block).T & (means.status == "ok")
    unit, cell = np.nonzero(stored[:, families.condition] & usable)
    condition = families.condition[cell]
    probability = block["hits"][unit, condition] / float(contrast.lanes)
    weight = ratio(inside[unit, condition], probability, 0.0)
    metrics = np.array([reading.both for reading in readings[: len(contrast.method.metrics)]])
    y, d = metrics[families.metric[cell], unit].T
    hajek = weight * (y - means.hajek[cell] * d) / means.d[cell]
    ht = np.where(means.is_ratio[cell], hajek, weight * y / means.population[cell])
    if conservative:
        hajek *= means.weight[cell] / means.population[cell]
    return {
        "unit": unit,
        "cell": cell,
        "probability": probability,
        "value": np.column_stack([hajek, ht, weight * d / means.d[cell]]),
        "bit_row": np.cumsum(stored.ravel())[unit * stored.shape[1] + condition] - 1,
    }
