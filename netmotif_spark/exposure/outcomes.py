"""Metrics and covariates as the estimators see them: encoded, winsorized and partialled out."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.egos import Egos, UnitColumns
from netmotif_spark.blocks.layout import OTHER, SIDES, Layout
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Status
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.quantiles import ArmQuantiles
from netmotif_spark.exposure.survey import LARGEST, Columns, MetricSurvey, Survey, metric_values, places_of
from netmotif_spark.metrics.surroundings import CLUSTER_LOG_FRIENDS, averaged_for, cluster_mean, friends_mean
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

ROUNDING = 1e-10  # Differences this small beside a metric's values are not real.
SAME_COLUMN = 0.9999  # A correlation


@dataclass(frozen=True)
class Covariates:
    """Numbers are centred, scaled and mean-imputed; an indicator marks what was empty or is a level."""

    names: tuple[str, ...]
    numbers: tuple[int, ...]
    indicators: tuple[tuple[int, float], ...]  # (column, level), with NaN for "is empty"
    mean: np.ndarray  # [column of values]
    scale: np.ndarray

    def standardised(self, units: UnitColumns, columns: tuple[int, ...]) -> np.ndarray:
        """`[unit, column]`, with the mean in place of an empty value."""
        at = list(columns)
        scaled = (units.values[:, at] - self.mean[at]) / self.scale[at]
        return np.where(np.isfinite(scaled), scaled, 0.0)

    def users(self, units: UnitColumns) -> np.ndarray:
        """`[unit, covariate]`: those that the spec lists."""
        values = units.values
        flags = [np.isnan(values[:, c]) if np.isnan(at) else values[:, c] == at for c, at in self.indicators]
        return np.column_stack([self.standardised(units, self.numbers), *flags])

    def with_motifs(self, units: UnitColumns) -> np.ndarray:
        """`[unit, column]`: the covariates, and then the logarithms of the motif counts."""
        return np.column_stack([self.users(units), units.log_census])


@dataclass(frozen=True)
class Cap:
    """What winsorizing did, as shares of the units."""

    nonzero: float
    changed: float


@dataclass(frozen=True)
class AsinhScale:
    """Straight through the bulk of a column, and logarithmic in its tails."""

    centre: float
    scale: float

    @classmethod
    def of(cls, column: np.ndarray, least: float = 0.0) -> "AsinhScale":
        """Centred on the median, and scaled by the spread of the middle half."""
        low, centre, high = np.quantile(column, [0.25, 0.5, 0.75])
        typical = np.abs(column - centre).mean()  # For a column that is mostly one value
        return cls(centre, max(high - low if high - low > 1e-6 * typical else typical, least) or 1.0)

    def __call__(self, column: np.ndarray) -> np.ndarray:
        return np.arcsinh((column - self.centre) / self.scale)


@dataclass(frozen=True)
class Outcome:
    """A metric is sum(y) / sum(d), with d = 1 unless it is a ratio."""

    name: str
    covariates: Covariates
    numerator: int
    denominator: int | None
    fill: float | None = None
    pre: tuple[int, ...] = ()
    # Under clusters: the cluster's means of its pre-period and of log friends, and friends' of the pre-period
    cluster_means: tuple[int, ...] = ()
    friends_means: tuple[int, ...] = ()
    partial_out: bool = False
    status: Status = "ok"
    typical: tuple[float, float] = (0.0, 1.0)  # The means of y and d: sums about them do not cancel.
    magnitude: float = 1.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    cap: Cap | None = None
    quantiles: ArmQuantiles | None = None
    unweighted_quantiles: ArmQuantiles | None = None  # Those of the arms as they fell, if propensities differ
    known: int = 0  # The units of the two arms that have it
    is_zero: bool = False  # For all of them
    slopes: np.ndarray | None = None  # For [1, regressors]
    # By segment and level: what brings its users' mean back to where it was before the partialling
    shifts: dict[tuple[str, int], float] = field(default_factory=dict)
    std_dev: float = 1.0  # Of `linearised`
    skewness: float = 0.0  # Its largest in an arm, by size
    twin: str | None = None  # A pre-period column or covariate that is the metric over again
    asinh_scales: tuple[AsinhScale, ...] = ()  # For the metric, then each pre-period column
    scales_of_means: dict[int, AsinhScale] = field(default_factory=dict)  # By column

    def raw(self, units: UnitColumns) -> np.ndarray:
        """`[unit, (y, d)]`, before any cap or adjustment."""
        return metric_values(units.values, self.numerator, self.denominator, self.fill)

    def read(self, units: UnitColumns) -> tuple[np.ndarray, np.ndarray]:
        """`[unit, (y, d)]`, zero outside the metric's population, and who is in that population."""
        both = self.raw(units)
        if self.quantiles:
            both[:, 0] = self.quantiles.influence(both[:, 0], units.side)
        capped = np.clip(both[:, 0], *self.bounds)
        if self.denominator is not None:
            # A capped unit weighs less and keeps its own ratio, which capping y alone would lower.
            shrunk = ratio(capped, both[:, 0], 1.0)
            capped = np.where((shrunk >= 0) & (shrunk < 1), capped, both[:, 0])
            both[:, 1] *= np.where((shrunk > 0) & (shrunk < 1), shrunk, 1)
        both[:, 0] = capped
        known = ~(np.isnan(capped) | np.isnan(both[:, 1])) & (self.status == "ok")
        if self.slopes is not None:
            both[:, 0] -= self.regressors(units) @ self.slopes
        both[~known] = 0
        return both, known

    def linearised(self, both: np.ndarray) -> np.ndarray:
        """One number per unit, centred, that moves as the metric does."""
        y, d = self.typical
        return (both[:, 0] - y / d * both[:, 1]) / d

    def asinh(self, units: UnitColumns) -> np.ndarray:
        """`[unit]`: the metric with its tails pulled in, for tests that a few huge values must not drown."""
        return self.asinh_scales[0](self.unscaled(units)[:, 0]) if self.asinh_scales else np.zeros(len(units))

    def asinh_pre(self, units: UnitColumns) -> np.ndarray:
        """Gives the `[unit, pre-period column]` values, with their tails pulled in."""
        columns = self.covariates.standardised(units, self.pre)
        for at, asinh_scales in enumerate(self.asinh_scales[1:]):
            columns[:, at] = asinh_scales(columns[:, at])
        return columns

    def asinh_columns(self, units: UnitColumns, columns: tuple[int, ...]) -> np.ndarray:
        """`[unit, column]`, of `friends_means` or `cluster_means`.

        One huge user makes those huge for others, and a model of an arm without them would extrapolate.
        """
        values = self.covariates.standardised(units, columns)
        for at, column in enumerate(columns):
            values[:, at] = self.scales_of_means.get(column, np.asarray)(values[:, at])
        return values

    def unscaled(self, units: UnitColumns) -> np.ndarray:
        """`[unit, (the metric with nothing partialled out, each pre-period column)]`"""
        both, _ = replace(self, slopes=None).read(units)
        return np.column_stack([self.linearised(both), self.covariates.standardised(units, self.pre)])

    def regressors(self, units: UnitColumns) -> np.ndarray:
        """`[unit, column]`: what the metric is adjusted for."""
        columns = [np.ones(len(units)), self.covariates.standardised(units, self.pre)]
        return np.column_stack(columns + ([self.covariates.with_motifs(units)] if self.partial_out else []))


@dataclass(frozen=True)
class RegressionSums(Record):
    products: list[Added]  # Per metric, [regressor, (each regressor, the metric)]
    totals: list[Added]  # Per metric, [(everyone, each segment), regressor]


def prepare_outcomes(blocks: Blocks[Egos], contrast: Contrast, survey: Survey) -> list[Outcome]:
    """How to read each metric."""
    covariates = covariates_of(contrast.method, contrast.layout, survey.columns)
    outcomes = [
        _outcome(contrast, metric, covariates, found, survey)
        for metric, found in zip(contrast.method.metrics, survey.metrics, strict=True)
    ]
    if any(outcome.pre or outcome.partial_out for outcome in outcomes):
        sums = blocks.reduce(partial(_regression_sums, contrast, outcomes), "partial-out")
        listed = zip(outcomes, sums.products, sums.totals, strict=True)
        outcomes = [_partialled(contrast, *own) for own in listed]
    return [_with_shape(outcome, survey.sample.units, contrast.layout) for outcome in outcomes]


def _with_shape(outcome: Outcome, sample: UnitColumns, layout: Layout) -> Outcome:
    both, known = outcome.read(sample)
    if not known.any():
        return outcome
    values = outcome.linearised(both)
    std_dev = max(float(values[known].std()), ROUNDING * outcome.magnitude) or 1.0
    skewness = [0.0]
    for side in SIDES:
        arm = values[known & (sample.side == side)] / std_dev
        if len(arm) and arm.std() > 1e-9:
            skewness.append(abs(float((((arm - arm.mean()) / arm.std()) ** 3).mean())))
    own, *earlier = outcome.unscaled(sample)[known].T
    asinh_scales = (AsinhScale.of(own, ROUNDING * outcome.magnitude), *map(AsinhScale.of, earlier))
    twin = twin_of(outcome, sample.values[known])
    named = None if twin is None else layout.name_at(twin)
    means = (*outcome.friends_means, *outcome.cluster_means)
    of_means = map(AsinhScale.of, outcome.covariates.standardised(sample, means).T)
    outcome = replace(outcome, scales_of_means=dict(zip(means, of_means, strict=True)))
    return replace(outcome, std_dev=std_dev, skewness=max(skewness), asinh_scales=asinh_scales, twin=named)


def twin_of(outcome: Outcome, values: np.ndarray) -> int | None:
    """A column that is adjusted for, and is the metric over again.

    On the asinh scale, or one huge value that two columns share would make them look the same.
    """
    for column in (*outcome.pre, *outcome.covariates.numbers):
        pair = values[:, [outcome.numerator, column]]
        pair = pair[np.isfinite(pair).all(axis=1)].T
        comparable = pair.shape[1] > len(values) / 2 and np.ptp(pair, axis=1).all()
        if comparable and abs(np.corrcoef([AsinhScale.of(it)(it) for it in pair])[0, 1]) > SAME_COLUMN:
            return column
    return None


def covariates_of(method: Method, layout: Layout, columns: Columns) -> Covariates:
    """Encodes the covariates that the spec lists, scaled by the survey's `columns`."""
    numbers: dict[str, int] = {}
    indicators: dict[str, tuple[int, float]] = {}
    for name in method.covariates:
        if name in layout.numbers:
            column = numbers[name] = layout.place(name)
        else:
            column = layout.category_column(name)
            for level, label in list(enumerate(layout.categories[name]))[1:]:
                indicators[f"{name}={label}"] = (column, level)
        if columns.count[column] < layout.units:
            indicators[f"{name} is empty"] = (column, np.nan)
    span = columns.highest - columns.lowest
    return Covariates(
        names=(*numbers, *indicators),
        numbers=tuple(numbers.values()),
        indicators=tuple(indicators.values()),
        mean=ratio(columns.total, columns.count, 0.0),
        scale=np.where(span > 0, span, np.inf),  # A constant column becomes exactly zero.
    )


def _outcome(
    contrast: Contrast, metric: Metric, covariates: Covariates, found: MetricSurvey, survey: Survey
) -> Outcome:
    coverage = contrast.coverage(metric)
    sample = survey.sample.units
    outcome = Outcome(metric.name, covariates, *places_of(contrast, coverage.columns), metric.fill)
    if (status := coverage.status(contrast.layout)) != "ok":
        return replace(outcome, status=status)
    known = found.known
    finite = found.finite.count[0]
    sum_y, sum_d = found.finite.total
    is_zero = bool(finite) and found.finite.highest[0] == found.finite.lowest[0] == 0
    outcome = replace(outcome, known=int(known), is_zero=is_zero)
    pre = tuple(contrast.layout.place(name) for name in contrast.method.pre_columns(metric))
    # In any phase that it is read in, and not only the named one
    in_phases = [
        contrast.layout.place(column.name) for column in coverage.all_columns if column.phase is not None
    ]
    bounds, cap = capping(outcome.raw(sample)[:, 0], metric)
    highest, lowest = np.clip([found.finite.highest[0], found.finite.lowest[0]], *bounds)
    one_denominator = found.finite.highest[1] == found.finite.lowest[1]
    for status, applies in (
        ("empty_metric", known == 0),
        ("infinite_metric", finite < known or max(highest, -lowest) > LARGEST),
        ("infinite_metric", survey.infinite[in_phases].any()),
        ("infinite_pre_period", survey.infinite[list(pre)].any()),
        ("zero_denominator", sum_d == 0),
        (
            "capped_metric",
            highest == lowest
            and found.finite.highest[0] > found.finite.lowest[0]
            and (one_denominator or highest == 0),
        ),
        ("constant_metric", highest == lowest and (one_denominator or highest == 0)),
    ):
        if applies:
            return replace(outcome, status=status, bounds=bounds, cap=cap)
    typical = (float(np.clip(sum_y / known, *bounds)), sum_d / known)
    if metric.quantile:
        propensities = None if contrast.design.equal_propensities else survey.sampled_arms.propensities
        outcome = _with_quantiles(outcome, metric.quantile, sample, propensities)
        if outcome.quantiles is None:
            return outcome
        typical = (float(outcome.quantiles.value.mean()), 1.0)
    averaged = averaged_for(metric, contrast.method)
    return replace(
        outcome,
        pre=pre,
        cluster_means=contrast.layout.places([*map(cluster_mean, averaged), CLUSTER_LOG_FRIENDS]),
        friends_means=contrast.layout.places(map(friends_mean, averaged)),
        partial_out=contrast.method.partial_out,
        typical=typical,
        magnitude=max(abs(highest), abs(lowest)) / abs(typical[1]),
        bounds=bounds,
        cap=cap,
    )


def capping(column: np.ndarray, metric: Metric) -> tuple[tuple[float, float], Cap | None]:
    """The bounds that `winsorize` sets on a sample, and what they do to it."""
    column = column[np.isfinite(column)]
    if not (metric.winsorize and len(column)):
        return (-np.inf, np.inf), None
    low, high = np.quantile(column, metric.winsorize)
    bounds = (low if metric.winsorize[0] > 0 else -np.inf, high if metric.winsorize[1] < 1 else np.inf)
    # Sums that tie with the cap differ from it in their last digits, by the order of their rows.
    is_changed = ~np.isclose(column, np.clip(column, *bounds), rtol=1e-12, atol=0)
    return bounds, Cap(float(np.mean(column != 0)), float(np.mean(is_changed)))


def _with_quantiles(
    outcome: Outcome, level: float, sample: UnitColumns, propensities: np.ndarray | None = None
) -> Outcome:
    """Or with the status that says why it has none."""
    column = outcome.raw(sample)[:, 0]
    weighted = ArmQuantiles.of(column, sample.side, level, propensities)
    if isinstance(weighted, str):
        return replace(outcome, status=weighted)
    unweighted = None if propensities is None else ArmQuantiles.of(column, sample.side, level)
    if isinstance(unweighted, str):
        return replace(outcome, status=unweighted)
    return replace(outcome, quantiles=weighted, unweighted_quantiles=unweighted)


def outcomes_by_phase(contrast: Contrast, metric: Metric, whole: Outcome, survey: Survey) -> list[Outcome]:
    """How to read a metric in each phase of a ramp, with that phase's own cap or quantiles."""
    coverage = contrast.coverage(metric)
    phase_arms = survey.sampled_arms.phase_arms
    found = []
    for phase in coverage.ramp.phases if coverage.ramp and coverage.is_by_phase else ():
        places = places_of(contrast, coverage.in_phase(phase))
        status = coverage.status(contrast.layout, phase)
        outcome = Outcome(metric.name, whole.covariates, *places, metric.fill, status=status)
        if phase_arms is not None:
            sample = replace(survey.sample.units, side=contrast.side_of(phase_arms[:, phase]))
            sample = sample.take(phase_arms[:, phase] >= 0)
            outcome = replace(outcome, bounds=capping(outcome.raw(sample)[:, 0], metric)[0])
            if metric.quantile:
                outcome = _with_quantiles(outcome, metric.quantile, sample)
        found.append(outcome)
    return found


def _segments(contrast: Contrast) -> list[tuple[str, int]]:
    levels = contrast.layout.categories
    return [(name, level) for name in contrast.method.segments for level in range(len(levels[name]))]


def _regression_sums(contrast: Contrast, outcomes: list[Outcome], block: Egos) -> RegressionSums:
    units = contrast.units(block)
    sums = RegressionSums([], [])
    is_compared = units.side != OTHER
    everyone = contrast.could_have_either(block)  # Other variants' users too, so that contrasts keep one mean
    groups = [everyone]
    groups += [
        everyone & (units.values[:, contrast.layout.category_column(name)] == at)
        for name, at in _segments(contrast)
    ]
    for outcome in outcomes:
        both, known = outcome.read(units)
        regressors = outcome.regressors(units)
        x = regressors[known & is_compared]
        y = outcome.linearised(both[known & is_compared])
        sums.products.append(x.T @ np.column_stack([x, y * outcome.typical[1]]))
        sums.totals.append(np.array([(known & group) @ regressors for group in groups]))
    return sums


def _partialled(contrast: Contrast, outcome: Outcome, products: np.ndarray, totals: np.ndarray) -> Outcome:
    """The metric's mean stays where it was, and so does each segment's."""
    if len(products) == 1:
        return outcome
    slopes = solve_gram(products[:, :-1]) @ products[:, -1]
    means = ratio(totals, totals[:, :1], 0.0)
    slopes[0] = -means[0, 1:] @ slopes[1:]
    shifts = dict(zip(_segments(contrast), map(float, means[1:] @ slopes), strict=True))
    return replace(outcome, slopes=slopes, shifts=shifts)
