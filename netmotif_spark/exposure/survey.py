"""The first pass over the egos: each column's range and mean, and a bounded sample to learn from."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.egos import Egos, Observed
from netmotif_spark.blocks.layout import OTHER
from netmotif_spark.blocks.records import Added, Largest, Record, Stacked
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.metrics.coverage import ValueColumn

SAMPLE_UNITS = 100_000
LARGEST = 1e150  # Beyond it a square is infinite.


@dataclass(frozen=True)
class Columns(Record):
    """Over each column's finite values."""

    count: Added  # [column]
    total: Added  # [column]
    highest: Largest  # [column]
    negated_lowest: Largest  # [column]

    @classmethod
    def of(cls, values: np.ndarray) -> "Columns":
        """Summarises the finite values of `[unit, column]`."""
        finite = np.isfinite(values)
        return cls(
            count=finite.sum(axis=0),
            total=values.sum(axis=0, where=finite),
            highest=values.max(axis=0, where=finite, initial=-np.inf),
            negated_lowest=(-values).max(axis=0, where=finite, initial=-np.inf),
        )

    @property
    def lowest(self) -> np.ndarray:
        return -self.negated_lowest


@dataclass(frozen=True)
class MetricSurvey(Record):
    """Over the two arms compared."""

    known: Added  # []: units whose metric is not empty
    finite: Columns  # y and d, over the units with both finite


@dataclass(frozen=True)
class SampledArms(Record):
    propensities: Stacked  # [unit, side]
    phase_arms: Stacked | None = None  # [unit, phase], if users move


@dataclass(frozen=True)
class Survey(Record):
    sample: Observed  # Chosen by hash, and in key order
    sampled_arms: SampledArms
    columns: Columns
    infinite: Added  # [column]: values
    metrics: list[MetricSurvey]


def survey_units(blocks: Blocks[Egos], contrast: Contrast) -> Survey:
    """One pass for each column's totals and a sample of the units, which is put in key order."""
    survey = blocks.reduce(partial(_survey, contrast))
    order = np.argsort(survey.sample.units.key)
    return replace(survey, sample=survey.sample.take(order), sampled_arms=survey.sampled_arms.take(order))


def places_of(contrast: Contrast, columns: list[ValueColumn]) -> tuple[int, int | None]:
    """Where a numerator and any denominator are among the values."""
    numerator, *denominator = (contrast.layout.place(column.name) for column in columns)
    return numerator, next(iter(denominator), None)


def metric_values(values: np.ndarray, top: int, bottom: int | None, fill: float | None) -> np.ndarray:
    """`[unit, (y, d)]`, with NaN where a cell is empty and there is no `fill`."""
    both = np.column_stack([values[:, top], np.ones(len(values)) if bottom is None else values[:, bottom]])
    return both if fill is None else np.where(np.isnan(both), fill, both)


def _survey(contrast: Contrast, block: Egos) -> Survey:
    values = block.values
    compared = contrast.own_sides(block) != OTHER
    metrics = []
    for metric in contrast.method.metrics:
        both = metric_values(values, *places_of(contrast, contrast.coverage(metric).columns), metric.fill)
        both = both[~np.isnan(both).any(axis=1) & compared]
        metrics.append(MetricSurvey(np.array(len(both)), Columns.of(both[np.isfinite(both).all(axis=1)])))
    draws = uniform(block.topology.key, contrast.method.seed, Stream.SAMPLE)
    sampled = np.flatnonzero(draws < SAMPLE_UNITS / contrast.layout.units)
    members = block.members.take(block.topology.own[sampled])
    propensities = contrast.propensities(members)
    return Survey(
        sample=contrast.observed(block, sampled),
        sampled_arms=SampledArms(propensities, members.phase_arms),
        columns=Columns.of(values),
        infinite=(np.abs(values) > LARGEST).sum(axis=0),
        metrics=metrics,
    )
