"""Targets: a metric over everyone, or over one segment."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.stats.blocks import Block
from netmotif_spark.stats.contrast import Contrast
from netmotif_spark.stats.distance import estimation_folds
from netmotif_spark.stats.outcomes import Outcome


@dataclass(frozen=True)
class Target:
    metric: int
    outcome: Outcome
    segment: str | None = None
    level: int = 0


@dataclass(frozen=True)
class Reading:
    """A target's values in one block."""

    both: np.ndarray  # [unit, (y, d)]
    population: np.ndarray  # [unit]
    estimation: np.ndarray  # [unit]: the part of it that honest splitting leaves for estimates


def list_targets(contrast: Contrast, outcomes: list[Outcome]) -> list[Target]:
    """Target m is metric m over everyone. Segments follow."""
    return [Target(metric, outcome) for metric, outcome in enumerate(outcomes)] + [
        Target(metric, outcome, segment, level)
        for metric, outcome in enumerate(outcomes)
        for segment in contrast.method.segments
        for level in range(len(contrast.layout.categories[segment]))
    ]


def read_targets(contrast: Contrast, targets: list[Target], block: Block) -> list[Reading]:
    metrics = [target.outcome.read(block) for target in targets if target.segment is None]
    honest, readings = block["fold"] >= estimation_folds(contrast)[0], []
    for target in targets:
        both, known = metrics[target.metric]
        if target.segment:
            known = known & (
                block["values"][:, contrast.layout.category_column(target.segment)] == target.level
            )
        readings.append(Reading(both, known, known & honest))
    return readings
