"""The pass that takes the working model's residuals around the graph, for `debiased` and its tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio, row_products
from netmotif_spark.blocks.friends import Friends, WithFriends
from netmotif_spark.blocks.gathering import UnitTerms, share_routed_to_each
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Largest, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, routed_if_any, unchanged
from netmotif_spark.estimators.core.targets import FriendsView, Setting, View
from netmotif_spark.estimators.debiased.model_error import ModelError
from netmotif_spark.estimators.debiased.neighbourhoods import Neighbourhoods, RoutedEgos, route
from netmotif_spark.estimators.debiased.outside import OutsideFriends
from netmotif_spark.estimators.debiased.regressors import Regressors
from netmotif_spark.estimators.debiased.response_curve import CurveSums
from netmotif_spark.estimators.debiased.response_tests import (
    EgoSums,
    RandUnitSums,
    ReachSums,
    TestResiduals,
    arrivals_of,
)
from netmotif_spark.estimators.debiased.variance import LaunchTerms, expected_products, own_terms
from netmotif_spark.estimators.debiased.working_model import (
    ASINH,
    WorkingModel,
    predict,
    read_metrics,
)
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.kernels.bits import Stream, uniform


@dataclass(frozen=True)
class TargetSums(Record):
    parts: Added  # [part, output]: predictions plus weighted residuals, about typical values
    # [part x output, the same]: the egos' squared terms, with their friends' draws averaged out
    expected: Added
    units: Added  # []
    reliant: Added  # []: units with a friend whose launch arm must be inferred
    on_side: Added  # [side]
    paired: Added  # [side]: units with a free randomization unit on their own side, who show what that does


@dataclass(frozen=True)
class BlockSums(Record):
    targets: list[TargetSums]
    model_errors: list[ModelError]  # Per metric
    tests: EgoSums
    curves: CurveSums


@dataclass(frozen=True)
class ResidualMessage(Record):
    routed: RoutedEgos
    outside_weight: Stacked  # [ego]
    segments: Stacked  # [ego, segment column]: 0 is empty, and level l is l + 1
    residuals: list[Stacked]  # Per metric, [ego, output], over its propensity of its arm
    tests: TestResiduals
    block: BlockSums | None  # The whole block's, sent to bucket 0


@dataclass(frozen=True)
class ResidualSums(Record):
    """All that the pass finds. Until the last step, a bucket holds only some of it."""

    block: BlockSums | None = None
    terms: list[TermSums] | None = None  # Per target
    rand_units: RandUnitSums | None = None
    arrivals: UnitTerms | None = None
    reach: ReachSums | None = None
    most_touched: Largest | None = None  # []: the egos with a friend in one and the same free unit


@dataclass(frozen=True)
class ResidualPass:
    setting: Setting
    models: list[WorkingModel]  # Per metric
    outside: OutsideFriends

    def run(self, blocks: Blocks[WithFriends], out_edges: float) -> ResidualSums:
        """One exchange brings egos to their friends' randomization units.

        A second takes the walks one step further.
        """
        units = self.setting.contrast.layout.units
        metrics = len(self.models)

        def bucket_bytes(buckets: int) -> float:  # Twice what arrives: the work on it takes as much again.
            copies = share_routed_to_each(buckets, out_edges / units)
            return 2 * (units * copies * (70 + 28 * metrics) + 24 * out_edges / buckets)

        buckets = blocks.buckets_for(bucket_bytes)
        gathered = blocks.exchange(partial(self._send, buckets), partial(self._gather, buckets), buckets)
        return gathered.exchange(partial(_send_onward, buckets), _finish, buckets).reduce(unchanged)

    def _send(self, buckets: int, block: WithFriends) -> Iterator[tuple[int, ResidualMessage]]:
        contrast = self.setting.contrast
        outside_weight = self.outside.outside_weight(block.friends)
        residuals, tests, sums = self._read(View(self.setting, block), outside_weight)
        columns = [contrast.layout.category_column(name) for name in contrast.method.segments]
        segments = np.nan_to_num(block.units.values[:, columns] + 1).astype(np.uint8)
        for bucket, egos, routed in route(block, buckets):
            if len(egos) or bucket == 0:
                each = [of_metric[egos] for of_metric in residuals]
                whole = sums if bucket == 0 else None
                yield (
                    bucket,
                    ResidualMessage(
                        routed, outside_weight[egos], segments[egos], each, tests.take(egos), whole
                    ),
                )

    def _read(
        self, view: FriendsView, outside_weight: np.ndarray
    ) -> tuple[list[np.ndarray], TestResiduals, BlockSums]:
        setting = self.setting
        block = view.block
        friends = view.block.friends
        weights = own_terms(friends.draw, outside_weight)
        inverse = ratio(1.0, block.propensity, 0.0)
        products = expected_products(friends, outside_weight)
        residuals = []
        targets = {}
        model_errors = []
        columns = []
        for metric, (regressors, values, known) in enumerate(read_metrics(view)):
            outcome = setting.outcomes[metric]
            model = self.models[metric]
            full, plain = model.residuals(regressors, values, known)
            outputs = 1 if outcome.denominator is None else 2
            residuals.append(full[:, :outputs] * inverse[:, None])
            terms = (
                _predictions(model, regressors, outside_weight)[..., :outputs]
                + weights[..., None] * residuals[-1][:, None]
            )
            own = [target.number for target in setting.targets_of(metric)]
            populations = np.array([view.readings[number].population for number in own], float)
            for number, population in zip(own, populations, strict=True):
                targets[number] = _target_sums(
                    friends, np.flatnonzero(population), terms, products, residuals[-1]
                )
            model_errors.append(
                ModelError.of(
                    model,
                    regressors,
                    full[:, :outputs],
                    weights * inverse[:, None],
                    outside_weight,
                    populations,
                )
            )
            columns.append(
                (plain[:, ASINH], full[:, ASINH], outcome.linearised(full), outcome.linearised(plain), known)
            )
        spillover, reach, curvature, curve, known = (
            np.column_stack(column) for column in zip(*columns, strict=True)
        )
        compared = block.units.side >= 0
        signs = np.sign(uniform(block.units.key, setting.contrast.method.seed, Stream.PROBE) - 0.5) * compared
        reach = np.column_stack([reach, compared, signs])
        # Scaled, so that single precision holds any metric.
        curvature /= [outcome.std_dev for outcome in setting.outcomes]
        tests = TestResiduals(*(it.astype(np.float32) for it in (spillover, reach, curvature)))
        curves = CurveSums.of(friends, curve, known, setting.contrast.method.launch == "everyone")
        return (
            residuals,
            tests,
            BlockSums(
                [targets[at] for at in sorted(targets)],
                model_errors,
                EgoSums.of(tests, known, friends),
                curves,
            ),
        )

    def _gather(self, buckets: int, messages: list[ResidualMessage], bucket: int) -> ResidualSums:
        got = drain(messages)
        if not len(got.outside_weight):
            return ResidualSums(got.block)
        near = Neighbourhoods(got.routed, bucket, buckets)
        by_target = {}
        segments = self.setting.contrast.method.segments
        for segment, level in dict.fromkeys(
            (target.segment, target.level) for target in self.setting.targets
        ):
            rows = np.flatnonzero(got.segments[:, segments.index(segment)] == level + 1) if segment else None
            terms = LaunchTerms(near, got.outside_weight, rows)
            for target in self.setting.targets:
                if (target.segment, target.level) == (segment, level):
                    by_target[target.number] = terms.sums(got.residuals[target.metric])
        return ResidualSums(
            block=got.block,
            terms=[by_target[at] for at in sorted(by_target)],
            rand_units=RandUnitSums.of(got.tests, near),
            arrivals=arrivals_of(got.tests, near),
            most_touched=np.array(near.touches.sum(axis=0).max(initial=0.0)),
        )


def _predictions(model: WorkingModel, regressors: Regressors, outside_weight: np.ndarray) -> np.ndarray:
    """`[unit, part, (y, d)]`"""
    fold = regressors.fold
    fixed = regressors.fixed[CONTROL].shape[1]
    as_run = [predict(regressors.fixed[side], model.full[side, :, :fixed], fold) for side in SIDES]
    steps = [predict(regressors.to_full[side], model.full[side, :, fixed:], fold) for side in SIDES]
    outside = np.zeros_like(steps[0])
    if outside_weight.any():
        outside = outside_weight[:, None] * predict(
            regressors.per_free_share, model.full[TREATED, :, fixed:], fold
        )
    return np.stack([*as_run, *steps, outside], axis=1)


def _target_sums(
    friends: Friends, rows: np.ndarray, terms: np.ndarray, products: np.ndarray, residuals: np.ndarray
) -> TargetSums:
    counted = np.zeros(len(terms))
    outputs = residuals.shape[1]
    counted[rows] = 1
    squares = row_products(residuals, residuals) * counted[:, None]
    expected = np.tensordot(products, squares, (0, 0)).reshape(*products.shape[1:], outputs, outputs)
    on_side = by_side(friends.draw.side) * counted
    return TargetSums(
        parts=np.tensordot(counted, terms, 1),
        expected=np.block([list(row) for row in expected]),
        units=np.array(len(rows)),
        reliant=counted @ (friends.free + friends.draw.reachable > 0),
        on_side=on_side.sum(axis=1),
        paired=on_side @ (friends.alike > 0),
    )


def _send_onward(buckets: int, gathered: ResidualSums) -> Iterator[tuple[int, ResidualSums]]:
    yield 0, replace(gathered, arrivals=None)
    if gathered.arrivals:
        for bucket, arrivals in routed_if_any(gathered.arrivals, gathered.arrivals.rand_unit, buckets):
            yield bucket, ResidualSums(arrivals=arrivals)


def _finish(parts: list[ResidualSums], bucket: int) -> ResidualSums:
    got = drain(parts)
    return replace(got, arrivals=None, reach=ReachSums.of(got.arrivals) if got.arrivals else None)
