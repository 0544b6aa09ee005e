"""Metrics and covariates as the estimators see them: encoded, winsorized and partialled out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.spec.method import Metric
from netmotif_spark.stats.blocks import Block, Blocks, ratio
from netmotif_spark.stats.contrast import OTHER, Contrast
from netmotif_spark.stats.topology import full_census

SAMPLE_UNITS = 100_000


@dataclass(frozen=True)
class Covariates:
    """Numbers are centred, scaled and mean-imputed; an indicator marks what was empty or is a level."""

    names: tuple[str, ...]
    numbers: tuple[int, ...]
    indicators: tuple[tuple[int, float], ...]  # (column, level), with NaN for "is empty"
    mean: np.ndarray  # [column of values]
    scale: np.ndarray

    def standardised(self, block: Block, columns: tuple[int, ...]) -> np.ndarray:
        at = list(columns)
        return np.nan_to_num((block["values"][:, at] - self.mean[at]) / self.scale[at], posinf=0, neginf=0)

    def users(self, block: Block) -> np.ndarray:
        values = block["values"]
        flags = [np.isnan(values[:, c]) if np.isnan(at) else values[:, c] == at for c, at in self.indicators]
        return np.column_stack([self.standardised(block, self.numbers), *flags])

    def with_motifs(self, block: Block) -> np.ndarray:
        return np.column_stack([self.users(block), block["log_census"]])


@dataclass(frozen=True)
class Outcome:
    """A metric is sum(y) / sum(d), with d = 1 unless it is a ratio."""

    name: str
    covariates: Covariates
    numerator: int
    denominator: int | None
    pre: tuple[int, ...] = ()
    partial_out: bool = False
    status: str = "ok"
    typical: tuple[float, float] = (0.0, 1.0)  # The means of y and d: sums about them do not cancel.
    magnitude: float = 1.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    slopes: np.ndarray | None = None  # For [1, regressors]

    def read(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """`[unit, (y, d)]`, zero outside the metric's population, and who is in that population."""
        values = block["values"]
        d = np.ones(len(values)) if self.denominator is None else values[:, self.denominator]
        both = np.column_stack([np.clip(values[:, self.numerator], *self.bounds), d])
        known = ~np.isnan(both[:, 0]) & ~np.isnan(d) & (self.status == "ok")
        if self.slopes is not None:
            both[:, 0] -= self.regressors(block) @ self.slopes
        both[~known] = 0
        return both, known

    def linearised(self, both: np.ndarray) -> np.ndarray:
        """One number per unit, centred, that moves as the metric does."""
        y, d = self.typical
        return (both[:, 0] - y / d * both[:, 1]) / d

    def regressors(self, block: Block) -> np.ndarray:
        columns = [np.ones(len(block["values"])), self.covariates.standardised(block, self.pre)]
        return np.column_stack(columns + ([self.covariates.with_motifs(block)] if self.partial_out else []))


def unit_columns(contrast: Contrast, block: Block) -> Block:
    """What every later pass knows about each ego."""
    return {
        "key": block["key"],
        "side": contrast.side(block),
        "fold": contrast.fold(block),
        "values": block["values"],
        "log_census": np.log1p(full_census(block)[0]),
    }


def solve_gram(gram: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that treats a column as redundant whatever its unit."""
    norms = np.sqrt(np.diag(gram))
    scale = np.where(norms > 1e-9 * norms.max(initial=0), ratio(1.0, norms, 0.0), 0.0)
    outer = np.outer(scale, scale)
    return np.linalg.pinv(gram * outer, rcond=1e-10, hermitian=True) * outer


def prepare_outcomes(blocks: Blocks, contrast: Contrast) -> tuple[Block, list[Outcome]]:
    """A bounded hash sample of the egos, in key order, and how to read each metric."""
    survey = blocks.reduce(partial(_survey, contrast))
    order = np.argsort(survey["rows.key"])
    sample = {name[5:]: rows[order] for name, rows in survey.items() if name.startswith("rows.")}
    covariates = _covariates(contrast, survey)
    outcomes = [
        _outcome(contrast, metric, covariates, survey["metrics"][index], survey["max.metrics"][index], sample)
        for index, metric in enumerate(contrast.method.metrics)
    ]
    if any(outcome.pre or outcome.partial_out for outcome in outcomes):
        sums = blocks.reduce(partial(_regression_sums, contrast, outcomes), "partial-out")
        outcomes = [_partialled(outcome, sums[f"{index}"]) for index, outcome in enumerate(outcomes)]
    return sample, outcomes


def _columns_of(contrast: Contrast, metric: Metric) -> tuple[int, int | None]:
    numbers = contrast.layout.numbers
    return numbers.index(metric.numerator), numbers.index(metric.denominator) if metric.denominator else None


def _survey(contrast: Contrast, block: Block) -> Block:
    units, values = unit_columns(contrast, block), block["values"]
    draws = uniform(block["key"], contrast.method.seed, Stream.SAMPLE)
    egos = np.flatnonzero(draws < SAMPLE_UNITS / contrast.layout.units)
    finite = np.isfinite(values)
    totals, extremes = [], []
    for metric in contrast.method.metrics:
        top, bottom = _columns_of(contrast, metric)
        both = np.column_stack(
            [values[:, top], np.ones(len(values)) if bottom is None else values[:, bottom]]
        )
        both = both[~np.isnan(both).any(axis=1) & (units["side"] != OTHER)]
        usable = both[np.isfinite(both).all(axis=1)]
        totals.append([len(both), len(usable), *usable.sum(axis=0)])
        extremes.append([usable.max(axis=0, initial=-np.inf), (-usable).max(axis=0, initial=-np.inf)])
    return {f"rows.{name}": column[egos] for name, column in units.items()} | {
        "rows.observed": contrast.observed(block, egos).transpose(1, 0, 2),
        "known": finite.sum(axis=0),
        "sum": values.sum(axis=0, where=finite),
        "max.values": values.max(axis=0, where=finite, initial=-np.inf),
        "max.negated": (-values).max(axis=0, where=finite, initial=-np.inf),
        "metrics": np.array(totals, float),
        "max.metrics": np.array(extremes),
    }


def _covariates(contrast: Contrast, survey: Block) -> Covariates:
    layout = contrast.layout
    numbers: dict[str, int] = {}
    indicators: dict[str, tuple[int, float]] = {}
    for name in contrast.method.covariates:
        if name in layout.numbers:
            column = numbers[name] = layout.numbers.index(name)
        else:
            column = layout.category_column(name)
            for level, label in list(enumerate(layout.categories[name]))[1:]:
                indicators[f"{name}={label}"] = (column, level)
        if survey["known"][column] < layout.units:
            indicators[f"{name} is empty"] = (column, np.nan)
    span = survey["max.values"] + survey["max.negated"]
    return Covariates(
        names=(*numbers, *indicators),
        numbers=tuple(numbers.values()),
        indicators=tuple(indicators.values()),
        mean=ratio(survey["sum"], survey["known"], 0.0),
        scale=np.where(span > 0, span, np.inf),  # A constant column becomes exactly zero.
    )


def _outcome(
    contrast: Contrast,
    metric: Metric,
    covariates: Covariates,
    totals: np.ndarray,
    extremes: np.ndarray,
    sample: Block,
) -> Outcome:
    outcome = Outcome(metric.name, covariates, *_columns_of(contrast, metric))
    known, finite, sum_y, sum_d = totals
    bounds = outcome.bounds
    if metric.winsorize and finite:
        column = sample["values"][:, outcome.numerator]
        column = column[np.isfinite(column)]
        low, high = np.quantile(column, metric.winsorize) if len(column) else bounds
        bounds = (low if metric.winsorize[0] > 0 else -np.inf, high if metric.winsorize[1] < 1 else np.inf)
    highest, lowest = np.clip([extremes[0, 0], -extremes[1, 0]], *bounds)
    for status, applies in (
        ("empty_metric", known == 0),
        ("infinite_metric", finite < known or max(highest, -lowest) > 1e150),
        ("zero_denominator", sum_d == 0),
        ("constant_metric", highest == lowest and (extremes[0, 1] == -extremes[1, 1] or highest == 0)),
    ):
        if applies:
            return replace(outcome, status=status)
    typical = (float(np.clip(sum_y / known, *bounds)), sum_d / known)
    return replace(
        outcome,
        pre=tuple(contrast.layout.numbers.index(name) for name in metric.pre),
        partial_out=contrast.method.partial_out,
        typical=typical,
        magnitude=max(abs(highest), abs(lowest)) / abs(typical[1]),
        bounds=bounds,
    )


def _regression_sums(contrast: Contrast, outcomes: list[Outcome], block: Block) -> Block:
    units, sums = unit_columns(contrast, block), {}
    for index, outcome in enumerate(outcomes):
        both, known = outcome.read(units)
        known &= units["side"] != OTHER
        x = outcome.regressors(units)[known]
        sums[f"{index}"] = x.T @ np.column_stack([x, outcome.linearised(both[known]) * outcome.typical[1]])
    return sums


def _partialled(outcome: Outcome, sums: np.ndarray) -> Outcome:
    if len(sums) == 1:
        return outcome
    slopes = solve_gram(sums[:, :-1]) @ sums[:, -1]
    slopes[0] = -(sums[0, 1:-1] / sums[0, 0]) @ slopes[1:]  # Keeps the metric's mean where it was.
    return replace(outcome, slopes=slopes)
