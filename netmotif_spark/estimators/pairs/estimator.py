"""`pairs`: takes the blocks of partners through their passes, and reports each target.

It has blocks of its own and needs no graph, so it stands outside the passes that the other estimators share.
An experiment that is no ramp is one phase.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.partners import PairColumn, PairData, Partners
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks, unchanged
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.estimators.core.estimate_maker import labelled, sides_in
from netmotif_spark.estimators.core.support import Supported
from netmotif_spark.estimators.core.targets import Setting
from netmotif_spark.estimators.pairs import checks
from netmotif_spark.estimators.pairs.effect import PairEffect, estimands_of
from netmotif_spark.estimators.pairs.launch import (
    LaunchCovariances,
    LaunchModel,
    LaunchSums,
    PairTarget,
    TargetEvents,
)
from netmotif_spark.estimators.pairs.over_phases import PairsOverPhases
from netmotif_spark.estimators.pairs.phase_ties import PhaseTies
from netmotif_spark.estimators.pairs.third_parties import (
    MetricPulls,
    ThirdParties,
    Traffic,
    TrafficSums,
    route_pulls,
    square_pulls,
)
from netmotif_spark.estimators.pairs.ties import TieView
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.results.findings import first_problem, for_metric
from netmotif_spark.results.records import Estimate, Finding, Numbers

SUPPORT = Supported(
    exceptions={
        ("unknown joint chances",): "unknown_joint_chances",
        ("a cap",): "capped_events",
        ("a quantile",): "quantile_events",
    }
)
# A ramp's named phase may have these faults, and its other phases not.
OF_ONE_PHASE = ("constant_metric", "zero_denominator", "coarse_times")


@dataclass(frozen=True)
class Waiting(Record):
    events: list[Added]  # Per target, [phase, part, (between exposed users, with one who is still to be)]


@dataclass(frozen=True)
class PairPassSums(Record):
    launch: list[list[LaunchSums]]  # Per target, then phase
    traffic: list[TrafficSums]  # Per target over everyone


@dataclass(frozen=True)
class PairCovariances(Record):
    launch: list[list[LaunchCovariances]]  # Per target, then phase
    products: list[Added]  # Per target, as `PairsOverPhases.products`


@dataclass(frozen=True)
class PairPasses:
    """It travels to the executors."""

    contrast: Contrast
    columns: tuple[PairColumn, ...]
    targets: list[PairTarget]  # Those over everyone come first.
    stands_for: list[np.ndarray] | None = (
        None  # In a ramp, per target: [phase, part], as `PhaseTies` takes it
    )

    @property
    def named(self) -> int:
        ramp = self.contrast.design.ramp
        return ramp.named if ramp else 0

    def _phases(self, block: Partners) -> list[PhaseTies]:
        ramp = self.contrast.design.ramp
        return [PhaseTies(self.contrast, self.columns, block, phase) for phase in ramp.phases] if ramp else []

    def _views(self, block: Partners) -> Iterator[tuple[PairTarget, list[TieView]]]:
        """Each target, with its view of each phase."""
        if self.stands_for is None:
            whole = TieView(self.contrast, self.columns, block)
            yield from ((paired, [whole]) for paired in self.targets)
            return
        phases = self._phases(block)
        for paired, stands_for in zip(self.targets, self.stands_for, strict=True):
            yield paired, [view.for_target(paired, stands_for[view.phase]) for view in phases]

    def waiting(self, block: Partners) -> Waiting:
        phases = self._phases(block)
        return Waiting([np.array([view.waiting(paired) for view in phases]) for paired in self.targets])

    def sums(self, block: Partners) -> PairPassSums:
        sums = PairPassSums([], [])
        for paired, views in self._views(block):
            sums.launch.append([TargetEvents(view, paired).sums() for view in views])
            if paired.target.segment is None:
                sums.traffic.append(Traffic(views[self.named], paired).sums())
        return sums

    def covariances(self, models: list[list[LaunchModel]], block: Partners) -> PairCovariances:
        found = PairCovariances([], [])
        for (paired, views), own in zip(self._views(block), models, strict=True):
            by_phase = [
                TargetEvents(view, paired).covariances(it) for view, it in zip(views, own, strict=True)
            ]
            terms = np.stack([terms for _, terms in by_phase], axis=1)
            found.launch.append([covariances for covariances, _ in by_phase])
            found.products.append(np.tensordot(terms, terms, (0, 0)))
        return found

    def pulls(
        self, traffic: list[TrafficSums], buckets: int, block: Partners
    ) -> Iterator[tuple[int, MetricPulls]]:
        listed = zip(traffic, self._views(block), strict=False)
        pulls = [Traffic(views[self.named], paired).pulls(sums) for sums, (paired, views) in listed]
        return route_pulls(pulls, buckets)


def estimate_pairs(data: PairData, setting: Setting, scales: Mapping[int, np.ndarray]) -> Iterator[Finding]:
    """`scales` are a ramp's shocks in each phase, by the number of the target."""
    usable = []
    for paired in _pair_targets(setting, data.columns):
        status = first_problem(_status_of_values(setting, paired), SUPPORT.status(setting, paired.target))
        if status == "ok":
            usable.append(paired)
        else:
            yield _labelled(setting, paired, "tau", Numbers(status=status))
    if usable and data.blocks is not None:
        yield from _through_the_passes(
            data.blocks, PairPasses(setting.contrast, data.columns, usable), setting, scales
        )


def _status_of_values(setting: Setting, paired: PairTarget) -> Status:
    status = paired.target.outcome.status
    return "ok" if setting.contrast.design.ramp and status in OF_ONE_PHASE else status


def _through_the_passes(
    blocks: Blocks[Partners], passes: PairPasses, setting: Setting, scales: Mapping[int, np.ndarray]
) -> Iterator[Finding]:
    contrast = passes.contrast
    ramp = passes.contrast.design.ramp
    if ramp:
        waiting = blocks.reduce(passes.waiting).events
        passes = replace(passes, stands_for=[1 + ratio(it[..., 1], it[..., 0], 0.0) for it in waiting])
    sums = blocks.reduce(passes.sums)
    # Events that are no unit's own, such as an outsider's, are read here alone.
    infinite = {
        paired.target.metric
        for paired, by_phase in zip(passes.targets, sums.launch, strict=True)
        if not all(np.isfinite(it.gram).all() and np.isfinite(it.products).all() for it in by_phase)
    }
    if infinite:
        for paired in passes.targets:
            if paired.target.metric in infinite:
                yield _labelled(setting, paired, "tau", Numbers(status="infinite_metric"))
        if finite := [it for it in passes.targets if it.target.metric not in infinite]:
            yield from _through_the_passes(blocks, replace(passes, targets=finite), setting, scales)
        return

    models = [[LaunchModel.fit(it) for it in by_phase] for by_phase in sums.launch]
    covariances = blocks.reduce(partial(passes.covariances, models))
    # At worst, every block has a pull on every user.
    buckets = blocks.buckets_for(lambda count: 200.0 * contrast.layout.units * len(sums.traffic) / count)
    pulled = blocks.exchange(partial(passes.pulls, sums.traffic, buckets), square_pulls, buckets)
    tested = pulled.reduce(unchanged)

    for at, paired in enumerate(passes.targets):
        by_phase = zip(sums.launch[at], models[at], covariances.launch[at], strict=True)
        effects = [PairEffect(contrast, paired, *own) for own in by_phase]
        status = _status(effects, passes.named)
        if status != "ok":
            withheld = _labelled(setting, paired, "tau", Numbers(status=status))
            yield replace(withheld, units=int(effects[-1].sums.on_side.sum()))
            continue
        joined = ramp and PairsOverPhases(
            ramp, effects, covariances.products[at], scales[paired.target.number]
        )
        estimands = estimands_of(joined.comparison if joined else effects[0].comparison)
        for estimand, numbers in estimands.items():
            units = int(effects[-1].sums.on_side[sides_in(estimand)].sum())
            yield replace(_labelled(setting, paired, estimand, numbers), units=units)
        if paired.target.segment is None:
            third_parties = ThirdParties.of(sums.traffic[at], tested, at, contrast.design.clustered)
            details = _details(setting, effects[passes.named], estimands["spillover"], third_parties)
            yield from for_metric(
                paired.target.outcome.name, [*details, *(joined.details() if joined else ())]
            )


def _status(effects: list[PairEffect], named: int) -> Status:
    """One usable phase is enough."""
    if not any(effect.sums.sizes.any() for effect in effects):
        return first_problem(effects[named].paired.target.outcome.status, "constant_metric")
    return "ok" if any(effect.status == "ok" for effect in effects) else effects[named].status


def _details(
    setting: Setting, effect: PairEffect, spillover: Numbers, third_parties: ThirdParties | None
) -> Iterator[Finding]:
    contrast = setting.contrast
    if spillover.p_value is not None:
        yield checks.pair_spillover(spillover.p_value)
    with_outsider = effect.sums.outside_events[1, 0]
    if with_outsider and contrast.design.enrolled != 1:
        share = float(with_outsider / effect.sums.events[0])
        yield checks.outside_partners(share, contrast.method.launch, effect.outside_weight > 0)
    if third_parties is None:
        yield _labelled(setting, effect.paired, "third_parties", Numbers(status="no_earlier_partners"))
        return
    yield _labelled(setting, effect.paired, "third_parties", effect.of_third_parties(third_parties))
    yield checks.third_parties(third_parties.p_value, third_parties.total)


def _pair_targets(setting: Setting, columns: tuple[PairColumn, ...]) -> Iterator[PairTarget]:
    """Those that are made of sums and counts of events between two users."""
    paired = {column.name for column in columns if column.kind == "value"}
    for target in setting.targets:
        coverage = setting.coverage(target)
        if paired.issuperset(coverage.metric.parts):
            numerator = coverage.event_parts[0]
            yield PairTarget(target, coverage.metric.parts, str(numerator.events), numerator.pre_days)


def _labelled(setting: Setting, paired: PairTarget, estimand: Estimand, numbers: Numbers) -> Estimate:
    return labelled(setting, paired.target, "pairs", estimand, numbers, "dyadic")
