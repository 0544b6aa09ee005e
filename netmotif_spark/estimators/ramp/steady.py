"""Compares the users whom no phase moved during a metric's days, as for a `window` that spans phases.

A user's *span* is the first and the last phase that their value covers. It is fixed before any arm is drawn.
So among the users of one span, those who kept an arm throughout are a random sample, whether the hash is
sticky or drawn afresh. Each is weighted by its span's users over the steady ones on its side. With r a user's
residual from their side's mean, and D that side's weighted denominator,

    Cov(side s, side t) = sum over randomization units of (sum of w r on s) (sum of w r on t) / (D_s D_t)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import groups_of, ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import OTHER, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import bucket_of, unchanged
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.core.emptiness import has_no_events, known_shares
from netmotif_spark.estimators.core.estimate_maker import labelled_effect
from netmotif_spark.estimators.core.interface import Errors, Estimator, Sources
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.naive import Naive
from netmotif_spark.inference.intervals import TAU, Comparison, concentration, effective_terms
from netmotif_spark.metrics.calendar import A_SECOND
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import NoEvents
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Finding, Numbers

MOST_UNREPRESENTED = 0.02  # Of the users, in spans with no steady user on a side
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

    def read(self, block: Egos) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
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
            series[~target.includes(units.values, contrast.layout)] = 0
            yield (
                first * len(ramp.phases) + last,
                np.where(is_steady, contrast.side_of(first_arm), OTHER),
                series,
            )

    def sums(self, block: Egos) -> SpanSums:
        """One block's users and totals, by span."""
        shape = len(self.targets), len(self.ramp.phases) ** 2, len(SIDES)
        sums = SpanSums(np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(SERIES), 2)))
        for at, (span, side, series) in enumerate(self.read(block)):
            steady = side != OTHER
            np.add.at(sums.users[at], span, np.column_stack([np.ones(len(span)), series[:, KNOWN, 0]]))
            np.add.at(sums.steady[at], (span[steady], side[steady]), 1)
            np.add.at(sums.totals[at], (span[steady], side[steady]), series[steady])
        return sums

    def send(self, sums: SpanSums, buckets: int, block: Egos) -> Iterator[tuple[int, SteadyTerms]]:
        """Sends each steady user's terms to the bucket of their randomization unit."""
        weights = _weights(sums)
        top, bottom = _weighted_totals(sums)
        terms = np.zeros((len(block.values), len(self.targets), len(SIDES), len(SERIES) + 1))
        for at, (span, side, series) in enumerate(self.read(block)):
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


@dataclass(frozen=True)
class SteadyWeights:
    """Who is compared and with what weight, for another estimator of the same effect."""

    passes: SteadyPasses
    sums: SpanSums

    def of(self, block: Egos) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By target number: each ego's side if it is steady, and its weight."""
        each = zip(self.passes.targets, _weights(self.sums), self.passes.read(block), strict=True)
        return {target.number: (side, weights[span, side]) for target, weights, (span, side, _) in each}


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


class SteadyUsers(Estimator):
    """The direct effect, as `naive`. Friends move all the while, so their effect is not estimated."""

    support = Naive.support

    @staticmethod
    def applies(setting: Setting) -> bool:
        return any(setting.cover(target) is Cover.STEADY_USERS for target in setting.whole_targets)

    def owns(self, target: Target) -> bool:
        return self.setting.cover(target) is Cover.STEADY_USERS

    def visit(self, sources: Sources) -> None:
        contrast = self.setting.contrast
        assert contrast.design.ramp is not None
        targets = list(filter(self.owns, self.setting.targets))
        self.place = {target.number: at for at, target in enumerate(targets)}
        passes = SteadyPasses(self.setting, contrast.design.ramp, targets)
        egos = sources.egos
        with sources.stage("phases"):
            self.spans = egos.reduce(passes.sums)
            buckets = egos.buckets_for(lambda count: 150.0 * contrast.layout.units * len(targets) / count)
            sent = egos.exchange(partial(passes.send, self.spans, buckets), _square, buckets)
            self.squares = sent.reduce(unchanged)
        self.weights = SteadyWeights(passes, self.spans)

    def estimates(self, errors: Errors, target: Target) -> Iterator[Estimate]:
        status = self.status(target)
        withheld: dict[Estimand, Numbers] = {"tau": Numbers(status=status)}
        effect = self._compared(target, METRIC).effect() if status == "ok" else withheld
        on_side = self.spans.totals[self.place[target.number], :, :, KNOWN, 0].sum(axis=0)
        return labelled_effect(self.setting, target, "naive", effect, "steady", on_side)

    def details(self, errors: Errors, target: Target) -> Iterator[Finding]:
        if not self.owns(target):
            return
        at = self.place[target.number]
        units = self.setting.contrast.layout.units
        if has_no_events(self.setting, target):
            # Its users read as empty, since it has no result. So the steady are counted span by span.
            share_known = target.outcome.known / units
            if treated := float(self.spans.steady[at, :, TREATED].sum() * share_known):
                yield NoEvents(treated=treated)
        if self.status(target) == "ok" and self.spans.users[at, :, 1].sum() < units:
            known = self._compared(target, KNOWN)
            p_value = known.linear(TAU).p_value
            yield known_shares(target, known.means, 1.0 if p_value is None else p_value)

    def status(self, target: Target) -> Status:
        """Whether enough users kept an arm."""
        at = self.place[target.number]
        with_metric = self.spans.users[at, :, 1]
        unrepresented = with_metric @ (self.spans.steady[at] == 0).any(axis=1)
        are_enough = (
            self.squares.groups[at].min() >= LEAST_RAND_UNITS
            and unrepresented <= MOST_UNREPRESENTED * with_metric.sum()
        )
        return first_problem(
            self.support.status(self.setting, target),
            target.outcome.status,
            "ok" if are_enough else "too_few_steady",
        )

    def _compared(self, target: Target, series: int) -> Comparison:
        at = self.place[target.number]
        covariance = self.squares.covariance[at, series]
        freedom = max(
            min(self.squares.groups[at].min() - 1, effective_terms(self.squares.concentration[at])), 1
        )
        return Comparison(
            means=ratio(*_weighted_totals(self.spans))[at, :, series],
            variance=lambda weights: max(float(weights @ covariance @ weights), 0.0),
            confidence=self.method.confidence,
            magnitude=target.outcome.magnitude if series == METRIC else 1.0,
            freedom=lambda weights: freedom,
        )
