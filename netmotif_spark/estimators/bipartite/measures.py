"""What is estimated: each metric over the whole audience or over one segment, and how to read it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Status
from netmotif_spark.designs.bipartite import Amount, BipartiteBlock, BipartiteLayout, MemberRows
from netmotif_spark.exposure.outcomes import Covariates, Outcome, capping, covariates_of, twin_of
from netmotif_spark.exposure.survey import LARGEST, SAMPLE_UNITS, Columns, MetricSurvey, metric_values
from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import ADDING_UP, Metric

EVEN_PART = 0.25  # Of the working model's effect. The rest is in proportion to the member's pre-period.


@dataclass(frozen=True)
class Part:
    """A sum over the members: a metric's numerator, or its denominator. Its fields are places of amounts."""

    traffic: int | None = None  # What shows how much of it runs along the graph
    value: int | None = None  # Itself, if the units' own totals add up to it
    before: int | None = None
    earlier_traffic: int | None = None  # The rows of its table before the start


class Factor(NamedTuple):
    """An amount that a metric moves with: in proportion if the power is 1, and inversely if it is -1."""

    place: int
    power: int


@dataclass(frozen=True)
class Measure:
    """With one part, the denominator is the number of members, which no arm can move."""

    outcome: Outcome
    parts: tuple[Part, ...]
    segment: str | None = None
    level: int = 0
    is_placebo: bool = False  # A column from before the launch, on which no effect should show
    factors: tuple[Factor, ...] = ()  # Each must change off the graph as it does along it.

    @property
    def has_own_totals(self) -> bool:
        return all(part.value is not None for part in self.parts)

    def read(self, members: MemberRows, layout: BipartiteLayout) -> tuple[np.ndarray, np.ndarray]:
        """The places of its members, and their `[member, part]`, which is zero where the metric is empty."""
        own = np.arange(len(members.key))
        if self.segment:
            own = np.flatnonzero(
                members.values[:, layout.members.category_column(self.segment)] == self.level
            )
        both, _ = self.outcome.read(as_columns(members))
        return own, both[own, : len(self.parts)]

    def kept_by_the_cap(self, members: MemberRows) -> np.ndarray:
        """`[member, part]`: the share of each value that counts."""
        columns = as_columns(members)
        return ratio(self.outcome.read(columns)[0], np.nan_to_num(self.outcome.raw(columns)), 1.0)

    def regressors(self, members: MemberRows, ties: np.ndarray) -> np.ndarray:
        """Builds the `[member, column]` regressors, none of which depends on any arm.

        `ties` is `[member]`: the randomization units that each is tied to.
        """
        columns = [np.ones(len(ties)), np.log1p(ties)]
        if not self.is_placebo:
            covariates = self.outcome.covariates
            units = as_columns(members)
            columns += [covariates.standardised(units, self.outcome.pre), covariates.users(units)]
        return np.column_stack(columns)

    def sizes(self, members: MemberRows) -> np.ndarray:
        """`[member]`: g, to which the working model takes each one's effect to be proportional."""
        outcome = self.outcome
        if not outcome.pre:
            return np.ones(len(members.key))
        relative = ratio(members.values[:, outcome.pre[0]], outcome.covariates.mean[outcome.pre[0]], 1.0)
        return EVEN_PART + (1 - EVEN_PART) * np.where(np.isfinite(relative), np.abs(relative), 1.0)


def as_columns(members: MemberRows) -> UnitColumns:
    """Presents members as an `Outcome` reads users. They have no arm, no fold and no motifs."""
    none = np.zeros(len(members.key), np.int8)
    return UnitColumns(members.key, none, none, members.values, np.zeros((len(none), 0)))


@dataclass(frozen=True)
class AudienceSurvey(Record):
    sample: MemberRows
    columns: Columns
    infinite: Added  # [column]: values
    metrics: list[MetricSurvey]


def measures_of(blocks: Blocks[BipartiteBlock], method: Method, layout: BipartiteLayout) -> list[Measure]:
    """Each metric over everyone, in order; then the segments; then the placebos."""
    survey = blocks.reduce(partial(_survey, method, layout))
    covariates = covariates_of(method, layout.members, survey.columns)
    whole = [
        _measure(metric, found, survey, covariates, method, layout)
        for metric, found in zip(method.metrics, survey.metrics, strict=True)
    ]
    segments = [
        replace(measure, segment=segment, level=level)
        for measure in whole
        for segment in method.segments
        for level in range(len(layout.members.categories[segment]))
    ]
    return [*whole, *segments, *_placebos(survey, covariates, method, layout)]


def _places(metric: Metric, layout: BipartiteLayout) -> tuple[int, int | None]:
    numerator, *denominator = map(layout.members.place, metric.parts)
    return numerator, next(iter(denominator), None)


def _survey(method: Method, layout: BipartiteLayout, block: BipartiteBlock) -> AudienceSurvey:
    members = block.members
    metrics = []
    for metric in method.metrics:
        both = metric_values(members.values, *_places(metric, layout), metric.fill)
        both = both[~np.isnan(both).any(axis=1)]
        metrics.append(MetricSurvey(np.array(len(both)), Columns.of(both[np.isfinite(both).all(axis=1)])))
    is_sampled = uniform(members.key, method.seed, Stream.SAMPLE) < SAMPLE_UNITS / layout.members.units
    return AudienceSurvey(
        sample=members.take(np.flatnonzero(is_sampled)),
        columns=Columns.of(members.values),
        infinite=(np.abs(members.values) > LARGEST).sum(axis=0),
        metrics=metrics,
    )


def _measure(
    metric: Metric,
    found: MetricSurvey,
    survey: AudienceSurvey,
    covariates: Covariates,
    method: Method,
    layout: BipartiteLayout,
) -> Measure:
    outcome = Outcome(metric.name, covariates, *_places(metric, layout), metric.fill)
    bounds, cap = capping(outcome.raw(as_columns(survey.sample))[:, 0], metric)
    highest, lowest = np.clip([found.finite.highest[0], found.finite.lowest[0]], *bounds)
    outcome = replace(
        outcome,
        pre=tuple(map(layout.members.place, method.pre_columns(metric))),
        bounds=bounds,
        cap=cap,
        known=int(found.known),
        is_zero=bool(found.known) and found.finite.highest[0] == found.finite.lowest[0] == 0,
    )
    outcome = replace(outcome, status=_status(metric, outcome, found, survey, highest == lowest))
    if outcome.status == "ok":
        twin = twin_of(outcome, survey.sample.values)
        mean_denominator = found.finite.total[1] / found.known
        magnitude = max(abs(highest), abs(lowest)) / abs(mean_denominator)
        named = None if twin is None else layout.members.name_at(twin)
        outcome = replace(outcome, twin=named, magnitude=magnitude)
    parts = [_part(name, method, layout) for name in metric.parts]
    if (
        outcome.known < layout.members.units
    ):  # A launch may change who has it, and no unit's total shows that.
        parts = [Part(it.traffic, earlier_traffic=it.earlier_traffic) for it in (parts[0], parts[-1])]
    return Measure(outcome, tuple(parts), factors=_factors(metric, method, layout))


def _factors(metric: Metric, method: Method, layout: BipartiteLayout) -> tuple[Factor, ...]:
    """A mean is a sum over a count, and a maximum grows with the number and the size of the values."""
    powers: dict[int, int] = {}
    for name, power in zip(metric.parts, (1, -1), strict=False):
        traffic = _part(name, method, layout).traffic
        summed = layout.place(Amount("sum", name))
        own = {traffic if summed is None else summed: power}
        if summed is not None and any(
            metric.name == name and metric.aggregation == "mean" for metric in method.metrics
        ):
            own[traffic] = -power
        # Two parts that borrow one table's traffic would cancel, so the first stands.
        powers = {place: it for place, it in own.items() if place is not None} | powers
    return tuple(Factor(*it) for it in powers.items())


def _status(
    metric: Metric, outcome: Outcome, found: MetricSurvey, survey: AudienceSurvey, is_one_value: bool
) -> Status:
    finite = found.finite
    is_constant = is_one_value and (finite.highest[1] == finite.lowest[1] or outcome.is_zero)
    reasons: tuple[tuple[Status, bool], ...] = (
        ("audience_quantile", metric.quantile is not None),
        ("empty_metric", found.known == 0),
        ("infinite_metric", finite.count[0] < found.known or survey.infinite[outcome.numerator] > 0),
        ("infinite_pre_period", bool(survey.infinite[list(outcome.pre)].any())),
        ("zero_denominator", finite.total[1] == 0),
        ("capped_metric", is_constant and finite.highest[0] > finite.lowest[0]),
        ("constant_metric", is_constant),
    )
    return next((status for status, applies in reasons if applies), "ok")


def _part(name: str, method: Method, layout: BipartiteLayout) -> Part:
    """One whose own events name no unit borrows the traffic of the first table that does."""
    metric = next((metric for metric in method.event_metrics if metric.name == name), None)
    value = layout.place(Amount("value", name))
    if metric is None or value is None:
        return Part(next((at for at, amount in enumerate(layout.amounts) if amount.kind == "events"), None))
    earlier_traffic = layout.place(Amount("earlier", str(metric.events)))
    if metric.aggregation not in ADDING_UP:
        return Part(value, earlier_traffic=earlier_traffic)
    return Part(value, value, layout.place(Amount("before", name)), earlier_traffic)


def _placebos(
    survey: AudienceSurvey, covariates: Covariates, method: Method, layout: BipartiteLayout
) -> list[Measure]:
    """The audience table's own columns that are adjusted for. Those made from events end at the start."""
    name_at = layout.members.name_at
    listed = dict.fromkeys([*(name for metric in method.metrics for name in metric.pre), *method.covariates])
    columns = survey.columns
    return [
        Measure(Outcome(name_at(at), covariates, at, None, covariates.mean[at]), (Part(),), is_placebo=True)
        for at in layout.members.places(listed)
        if columns.highest[at] > columns.lowest[at] and not survey.infinite[at]
    ]
