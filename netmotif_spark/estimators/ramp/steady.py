"""Compares the users whom no phase moved during a metric's days, as for a `window` that spans phases.

A user's *span* is the first and the last phase that their value covers. It is fixed before any arm is drawn.
So among the users of one span, those who kept an arm throughout are a random sample, whether the hash is
sticky or drawn afresh. Each is weighted by its span's users over the steady ones on its side. With r a user's
residual from their side's mean, and D that side's weighted denominator,

    Cov(side s, side t) = sum over randomization units of (sum of w r on s) (sum of w r on t) / (D_s D_t)
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import groups_of, ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import OTHER, SIDES, TREATED, Ramp
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, bucket_of, unchanged
from netmotif_spark.common.result_names import Estimand
from netmotif_spark.estimators.core.estimate_maker import labelled, sides_in
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.naive import Naive, emptiness
from netmotif_spark.inference.intervals import TAU, Comparison, concentration, effective_terms
from netmotif_spark.results.findings import NoEvents, first_problem, for_metric
from netmotif_spark.results.records import Finding, Numbers

LEAST_GROUPS = 5
MOST_UNREPRESENTED = 0.02  # Of the users, in spans with no steady user on a side
A_SECOND = 1 / 86400
# Each series is a ratio of two totals.
METRIC = 0
KNOWN = 1  # The share of users who have the metric
SERIES = (METRIC, KNOWN)


@dataclass(frozen=True)
class SpanSums(Record):
    """Each starts with `[target]`."""

    users: Added  # [span, (all, those with the metric)]
    steady: Added  # [span, side]
    totals: Added  # [span, side, series, (top, bottom)]


@dataclass(frozen=True)
class SteadyTerms(Record):
    rand_unit: Stacked  # [row]
    terms: Stacked  # [row, target, side, (each series' influence, the users with the metric)]


@dataclass(frozen=True)
class SteadySquares(Record):
    """Each starts with `[target]`."""

    covariance: Added  # [series, side, side]
    groups: Added  # [side]
    concentration: Added  # [2]: of the terms of the metric's difference


@dataclass(frozen=True)
class SteadyPasses:
    """It travels to the executors."""

    setting: Setting
    ramp: Ramp
    targets: list[Target]

    def _read(self, block: Egos) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Per target: each ego's span, its side if it is steady, and its `[series, (top, bottom)]`."""
        contrast = self.setting.contrast
        ramp = self.ramp
        own = block.topology.own
        assert block.members.phase_arms is not None and block.members.joined is not None
        units = contrast.units(block)
        arms = block.members.phase_arms[own]
        steps = ramp.bounds[1:-1]
        joined = np.maximum(block.members.joined[own].astype(float), ramp.bounds[0])
        first = np.maximum(np.searchsorted(steps, joined + A_SECOND / 2), (arms < 0).sum(axis=1))
        first_arm = arms[np.arange(len(arms)), first]
        for target in self.targets:
            ends = joined + self.setting.coverage(target).days_from_exposure
            last = np.maximum(np.searchsorted(steps, ends - A_SECOND / 2), first)
            is_spanned = (first[:, None] <= ramp.phases) & (ramp.phases <= last[:, None])
            is_steady = ((arms == first_arm[:, None]) | ~is_spanned).all(axis=1)
            both, known = target.outcome.read(units)
            both[:, 0] += target.shift * known
            series = np.stack([both, np.column_stack([known, np.ones(len(known))])], axis=1)
            if target.segment:
                series[units.values[:, contrast.layout.category_column(target.segment)] != target.level] = 0
            yield (
                first * len(ramp.phases) + last,
                np.where(is_steady, contrast.side_of(first_arm), OTHER),
                series,
            )

    def sums(self, block: Egos) -> SpanSums:
        shape = len(self.targets), len(self.ramp.phases) ** 2, len(SIDES)
        sums = SpanSums(np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(SERIES), 2)))
        for at, (span, side, series) in enumerate(self._read(block)):
            steady = side != OTHER
            np.add.at(sums.users[at], span, np.column_stack([np.ones(len(span)), series[:, KNOWN, 0]]))
            np.add.at(sums.steady[at], (span[steady], side[steady]), 1)
            np.add.at(sums.totals[at], (span[steady], side[steady]), series[steady])
        return sums

    def send(self, sums: SpanSums, buckets: int, block: Egos) -> Iterator[tuple[int, SteadyTerms]]:
        weights = _weights(sums)
        top, bottom = _weighted_totals(sums)
        terms = np.zeros((len(block.values), len(self.targets), len(SIDES), len(SERIES) + 1))
        for at, (span, side, series) in enumerate(self._read(block)):
            rows = np.flatnonzero(side != OTHER)
            span = span[rows]
            side = side[rows]
            series = series[rows]
            residuals = series[..., 0] - ratio(top, bottom, 0.0)[at, side] * series[..., 1]
            influence = ratio(weights[at, span, side, None] * residuals, bottom[at, side], 0.0)
            terms[rows, at, side] = np.column_stack([influence, series[:, KNOWN, 0]])
        found = SteadyTerms(block.members.rand_unit[block.topology.own], terms)
        for bucket, rows in groups_of(bucket_of(found.rand_unit, buckets), buckets):
            yield bucket, found.take(rows)


def _weights(sums: SpanSums) -> np.ndarray:
    """`[target, span, side]`"""
    return ratio(sums.users[..., :1], sums.steady, 0.0)


def _weighted_totals(sums: SpanSums) -> np.ndarray:
    """`[(top, bottom), target, side, series]`"""
    return np.einsum("tps,tpskb->btsk", _weights(sums), sums.totals)


def _square(parts: list[SteadyTerms], bucket: int) -> SteadySquares:
    got = drain(parts)
    rand_units, place = np.unique(got.rand_unit, return_inverse=True)
    totals = np.zeros((len(rand_units), *got.terms.shape[1:]))
    np.add.at(totals, place, got.terms)
    influence = totals[..., :-1]
    counted = totals[..., -1]
    return SteadySquares(
        covariance=np.einsum("rtsk,rtuk->tksu", influence, influence),
        groups=(counted > 0).sum(axis=0),
        concentration=concentration(influence[..., METRIC] @ TAU).T,
    )


def compare_steady_users(
    blocks: Blocks[Egos], setting: Setting, ramp: Ramp, targets: list[Target]
) -> Iterator[Finding]:
    """The direct effect, as `naive`. Friends move all the while, so their effect is not estimated."""
    passes = SteadyPasses(setting, ramp, targets)
    sums = blocks.reduce(passes.sums)
    buckets = blocks.buckets_for(lambda count: 150.0 * setting.contrast.layout.units * len(targets) / count)
    squares = blocks.exchange(partial(passes.send, sums, buckets), _square, buckets).reduce(unchanged)
    for at, target in enumerate(targets):
        yield from for_metric(target.outcome.name, _findings(setting, target, sums, squares, at))


def _findings(
    setting: Setting, target: Target, sums: SpanSums, squares: SteadySquares, at: int
) -> Iterator[Finding]:
    outcome = target.outcome
    groups = squares.groups[at]
    with_metric = sums.users[at, :, 1]
    means = ratio(*_weighted_totals(sums))[at]
    freedom = max(min(groups.min() - 1, effective_terms(squares.concentration[at])), 1)

    def compared(series: int) -> Comparison:
        return Comparison(
            means[:, series],
            lambda weights: max(float(weights @ squares.covariance[at, series] @ weights), 0.0),
            setting.contrast.method.confidence,
            outcome.magnitude if series == METRIC else 1.0,
            lambda weights: freedom,
        )

    unrepresented = with_metric @ (sums.steady[at] == 0).any(axis=1)
    are_enough = groups.min() >= LEAST_GROUPS and unrepresented <= MOST_UNREPRESENTED * with_metric.sum()
    status = first_problem(
        Naive.support.status(setting, target), outcome.status, "ok" if are_enough else "too_few_steady"
    )
    withheld: dict[Estimand, Numbers] = {"tau": Numbers(status=status)}
    effect = compared(METRIC).effect() if status == "ok" else withheld
    for estimand, numbers in effect.items():
        units = sums.totals[at, :, :, KNOWN, 0].sum(axis=0)[sides_in(estimand)].sum()
        yield replace(labelled(setting, target, "naive", estimand, numbers, "steady"), units=int(units))
    if target.segment:
        return
    metric = setting.coverage(target).metric
    if outcome.is_zero and metric.events and not metric.denominator:
        # Its users read as empty, since it has no result. So the steady are counted span by span.
        share_known = outcome.known / setting.contrast.layout.units
        if treated := float(sums.steady[at, :, TREATED].sum() * share_known):
            yield NoEvents(treated=treated)
    if status == "ok" and with_metric.sum() < setting.contrast.layout.units:
        p = compared(KNOWN).linear(TAU).p_value
        yield from emptiness(means[:, KNOWN], 1.0 if p is None else p, outcome.spread)
