"""Compares the users whom no phase moved during a metric's days, as for a `window` that spans phases.

A user's *span* is the first and the last phase that their value covers. It is fixed before any arm is drawn.
So among the users of one span, those who kept an arm throughout are a random sample, whether the hash is
sticky or drawn afresh. Each is weighted by its span's users over the steady ones on its side, which is
post-stratification. The rest is the usual difference between arms.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.gathering import Gathered, UnitTerms, gather, keyed_by_arm
from netmotif_spark.blocks.layout import OTHER, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.core.emptiness import has_no_events, known_shares
from netmotif_spark.estimators.core.interface import Estimator, Sources, labelled_effect
from netmotif_spark.estimators.core.support import LEAST_RAND_UNITS
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.naive import Naive
from netmotif_spark.inference.difference import ArmSums
from netmotif_spark.inference.intervals import TAU, Comparison
from netmotif_spark.metrics.calendar import A_SECOND
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import NoEvents
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Finding, Numbers

MOST_UNREPRESENTED = 0.02  # Of the users, in spans with no steady user on a side
# Each series is a ratio of two totals.
METRIC = 0
KNOWN = 1  # The share of users who have the metric


@dataclass(frozen=True)
class SpanSums(Record):
    """Each starts with `[target]`."""

    users: Added  # [span, (all, those with the metric)]
    steady: Added  # [span, side]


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
        sums = SpanSums(np.zeros(shape), np.zeros(shape))
        for at, (span, side, series) in enumerate(self.read(block)):
            steady = side != OTHER
            np.add.at(sums.users[at], span, np.column_stack([np.ones(len(span)), series[:, KNOWN, 0]]))
            np.add.at(sums.steady[at], (span[steady], side[steady]), 1)
        return sums


@dataclass(frozen=True)
class SteadyWeights:
    """Who is compared and with what weight, for another estimator of the same effect."""

    passes: SteadyPasses
    sums: SpanSums

    def of(self, block: Egos) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By target number: each ego's side if it is steady, and its weight."""
        each = zip(self.passes.targets, _weights(self.sums), self.passes.read(block), strict=True)
        return {target.number: (side, weights[span, side]) for target, weights, (span, side, _) in each}

    def terms(self, block: Egos) -> Iterator[UnitTerms]:
        """Per target, the steady users' weighted values in each series."""
        rand_unit = block.members.rand_unit[block.topology.own]
        for weights, (span, side, series) in zip(_weights(self.sums), self.passes.read(block), strict=True):
            weighted = series * weights[span, side, None, None]
            counted = [series[:, KNOWN, 0], series[:, KNOWN, 1]]
            sums = [np.column_stack([weighted[:, at], counted[at]])[:, None] for at in (METRIC, KNOWN)]
            yield UnitTerms(keyed_by_arm(rand_unit, side), sums, side).take(np.flatnonzero(side != OTHER))

    def by_arm(self, whole: Gathered) -> "SteadySums":
        """One bucket's part of each difference."""
        found = []
        for target, units in zip(self.passes.targets, whole.series, strict=True):
            y, d = target.outcome.typical
            found.append(ArmSums.of(units, units.sums, len(SIDES), [y / d]))
        return SteadySums(found)


@dataclass(frozen=True)
class SteadySums(Record):
    targets: list[list[ArmSums]]  # Each by series


def _weights(sums: SpanSums) -> np.ndarray:
    """`[target, span, side]`"""
    return ratio(sums.users[..., :1], sums.steady, 0.0)


class SteadyUsers(Estimator):
    """The direct effect among the users who kept one arm, under the name `naive`.

    It is the post-stratified difference in means (Miratrix, Sekhon and Yu, 2013), with spans as strata.
    Friends move all the while, so their effect is not estimated.
    """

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
            self.weights = SteadyWeights(passes, self.spans)
            gathered = gather(egos, self.weights.terms, 150.0 * contrast.layout.units * len(targets))
            self.by_arm = gathered.reduce(self.weights.by_arm).targets

    def estimates(self, target: Target) -> Iterator[Estimate]:
        status = self.status(target)
        withheld: dict[Estimand, Numbers] = {"tau": Numbers(status=status)}
        effect = self._compared(target, METRIC).effect() if status == "ok" else withheld
        on_side = self.by_arm[self.place[target.number]][METRIC].users[:, 0]
        return labelled_effect(self.setting, target, "naive", effect, "steady", on_side)

    def details(self, target: Target) -> Iterator[Finding]:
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
            self.by_arm[at][METRIC].rand_units.min() >= LEAST_RAND_UNITS
            and unrepresented <= MOST_UNREPRESENTED * with_metric.sum()
        )
        return first_problem(
            self.support.status(self.setting, target),
            target.outcome.status,
            "ok" if are_enough else "too_few_steady",
        )

    def _compared(self, target: Target, series: int) -> Comparison:
        sums = self.by_arm[self.place[target.number]][series]
        magnitude = target.outcome.magnitude if series == METRIC else 1.0
        return sums.compare(TREATED, self.method.confidence, magnitude=magnitude)
