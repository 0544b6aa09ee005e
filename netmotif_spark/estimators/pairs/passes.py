"""Takes the blocks of partners through their passes. An experiment that is no ramp is one phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import UnitTerms, gather
from netmotif_spark.blocks.partners import PairColumn, Partners
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.pairs.effect import PairEffect
from netmotif_spark.estimators.pairs.launch import (
    LaunchCovariances,
    LaunchModel,
    LaunchSums,
    PairTarget,
    TargetEvents,
)
from netmotif_spark.estimators.pairs.phase_ties import PhaseTies
from netmotif_spark.estimators.pairs.third_parties import ThirdParties, Traffic, TrafficSums, square_scores
from netmotif_spark.estimators.pairs.ties import TieView
from netmotif_spark.exposure.contrast import Contrast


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
    # In a ramp, per target: [phase, part], as `PhaseTies` takes it
    stands_for: list[np.ndarray] | None = None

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
        """A ramp's first pass: how many events came before both their users were exposed."""
        phases = self._phases(block)
        return Waiting([np.array([view.waiting(paired) for view in phases]) for paired in self.targets])

    def sums(self, block: Partners) -> PairPassSums:
        """The pass for the estimates and their models."""
        sums = PairPassSums([], [])
        for paired, views in self._views(block):
            sums.launch.append([TargetEvents(view, paired).sums() for view in views])
            if paired.target.segment is None:
                sums.traffic.append(Traffic(views[self.named], paired).sums())
        return sums

    def covariances(self, models: list[list[LaunchModel]], block: Partners) -> PairCovariances:
        """The pass for their variances, once the models are fitted."""
        found = PairCovariances([], [])
        for (paired, views), own in zip(self._views(block), models, strict=True):
            by_phase = [
                TargetEvents(view, paired).covariances(it) for view, it in zip(views, own, strict=True)
            ]
            terms = np.stack([terms for _, terms in by_phase], axis=1)
            found.launch.append([covariances for covariances, _ in by_phase])
            found.products.append(np.tensordot(terms, terms, (0, 0)))
        return found

    def scores(self, traffic: list[TrafficSums], block: Partners) -> list[UnitTerms]:
        """The pass that tests for third parties. Each term belongs to a partner's randomization unit."""
        listed = zip(traffic, self._views(block), strict=False)
        return [Traffic(views[self.named], paired).scores(sums) for sums, (paired, views) in listed]


@dataclass(frozen=True)
class PairsFound:
    """What the passes found for one target."""

    by_phase: list[PairEffect]
    products: np.ndarray  # As `PairsOverPhases.products`
    third_parties: ThirdParties | None  # None for a segment, or if it cannot be tested


def run_passes(blocks: Blocks[Partners], passes: PairPasses) -> dict[int, PairsFound]:
    """Runs the passes of `pairs`, and gives what they find by the number of the target.

    The metrics that hold an infinite value are left out.
    """
    contrast = passes.contrast
    if contrast.design.ramp:
        waiting = blocks.reduce(passes.waiting).events
        passes = replace(passes, stands_for=[1 + ratio(it[..., 1], it[..., 0], 0.0) for it in waiting])
    sums = blocks.reduce(passes.sums)
    if infinite := _infinite_metrics(passes.targets, sums):
        finite = [target for target in passes.targets if target.target.metric not in infinite]
        return run_passes(blocks, replace(passes, targets=finite)) if finite else {}
    models = [[LaunchModel.fit(it) for it in by_phase] for by_phase in sums.launch]
    covariances = blocks.reduce(partial(passes.covariances, models))
    # At worst, every block has a score for every user.
    bytes_sent = 200.0 * contrast.layout.units * len(sums.traffic)
    tested = gather(blocks, partial(passes.scores, sums.traffic), bytes_sent).reduce(square_scores)
    found = {}
    for at, paired in enumerate(passes.targets):
        by_phase = zip(sums.launch[at], models[at], covariances.launch[at], strict=True)
        third_parties = None
        if paired.target.segment is None:
            third_parties = ThirdParties.of(sums.traffic[at], tested, at, contrast.design.clustered)
        effects = [PairEffect(contrast, paired, *own) for own in by_phase]
        found[paired.target.number] = PairsFound(effects, covariances.products[at], third_parties)
    return found


def _infinite_metrics(targets: list[PairTarget], sums: PairPassSums) -> set[int]:
    """Events that are no unit's own, such as an outsider's, are read here alone."""
    return {
        paired.target.metric
        for paired, by_phase in zip(targets, sums.launch, strict=True)
        if not all(np.isfinite(it.gram).all() and np.isfinite(it.products).all() for it in by_phase)
    }
