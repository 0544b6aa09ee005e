"""`pairs`: takes the blocks of partners through their passes, and reports each target.

It has blocks of its own and needs no graph, so it stands outside the passes that the other estimators share.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.partners import PairColumn, PairData, Partners
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import unchanged
from netmotif_spark.estimators.core.estimate_maker import sides_in
from netmotif_spark.estimators.core.targets import Setting
from netmotif_spark.estimators.pairs import checks
from netmotif_spark.estimators.pairs.launch import (
    LAUNCH,
    OUTSIDERS,
    OWN_ARM,
    STREAMS,
    LaunchCovariances,
    LaunchModel,
    LaunchSums,
    PairTarget,
    TargetEvents,
)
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
from netmotif_spark.inference.intervals import Comparison, effective_terms
from netmotif_spark.results.findings import first_problem, for_metric
from netmotif_spark.results.records import Estimate, Finding, Numbers

NO_ONE, EVERYONE, CONTROL_AS_RUN, TREATED_AS_RUN = np.eye(4)  # The means that are compared
LEAST_GROUPS = 5
LEAST_LINKS_ALIKE = 5
NEGLIGIBLE_SHARE = 0.01
MOST_STUCK = 0.05
MOST_PER_OUTSIDE_EVENT = 5  # Events with an outsider that one event of an outsider may stand for
DENOMINATOR_NOISE = 0.5
LEVEL_ERRORS = 2


@dataclass(frozen=True)
class PairPassSums(Record):
    launch: list[LaunchSums]  # Per target
    traffic: list[TrafficSums]  # Per target over everyone


@dataclass(frozen=True)
class PairCovariances(Record):
    launch: list[LaunchCovariances]


@dataclass(frozen=True)
class PairPasses:
    """It travels to the executors."""

    contrast: Contrast
    columns: tuple[PairColumn, ...]
    targets: list[PairTarget]  # Those over everyone come first.

    @property
    def whole(self) -> list[PairTarget]:
        return [it for it in self.targets if it.target.segment is None]

    def sums(self, block: Partners) -> PairPassSums:
        view = TieView(self.contrast, self.columns, block)
        launch = [TargetEvents(view, it).sums() for it in self.targets]
        return PairPassSums(launch, [Traffic(view, it).sums() for it in self.whole])

    def covariances(self, models: list[LaunchModel], block: Partners) -> PairCovariances:
        view = TieView(self.contrast, self.columns, block)
        listed = zip(self.targets, models, strict=True)
        return PairCovariances([TargetEvents(view, it).covariances(model) for it, model in listed])

    def pulls(
        self, traffic: list[TrafficSums], buckets: int, block: Partners
    ) -> Iterator[tuple[int, MetricPulls]]:
        view = TieView(self.contrast, self.columns, block)
        listed = zip(self.whole, traffic, strict=True)
        return route_pulls([Traffic(view, it).pulls(sums) for it, sums in listed], buckets)


def estimate_pairs(data: PairData, setting: Setting) -> Iterator[Finding]:
    contrast, usable = setting.contrast, []
    for paired in _pair_targets(setting, data.columns):
        problems = {
            "unknown_joint_chances": data.blocks is None,
            "capped_events": contrast.method.metrics[paired.target.metric].winsorize,
        }
        status = first_problem(paired.target.outcome.status, *filter(problems.get, problems))
        if status == "ok":
            usable.append(paired)
        else:
            yield _labelled(contrast, paired, "tau", Numbers(status=status))
    if not usable or data.blocks is None:
        return

    passes = PairPasses(contrast, data.columns, usable)
    sums = data.blocks.reduce(passes.sums)
    models = [LaunchModel.fit(it) for it in sums.launch]
    covariances = data.blocks.reduce(partial(passes.covariances, models)).launch
    # At worst, every block has a pull on every user.
    buckets = data.blocks.buckets_for(lambda count: 200.0 * contrast.layout.units * len(passes.whole) / count)
    pulled = data.blocks.exchange(partial(passes.pulls, sums.traffic, buckets), square_pulls, buckets)
    tested = pulled.reduce(unchanged)

    for at, paired in enumerate(usable):
        effect = PairEffect(contrast, paired, sums.launch[at], models[at], covariances[at])
        yield from effect.estimates()
        if paired.target.segment is None and effect.status() == "ok":
            third_parties = ThirdParties.of(sums.traffic[at], tested, at, contrast.design.clustered)
            yield from for_metric(paired.target.outcome.name, effect.details(third_parties))


def _pair_targets(setting: Setting, columns: tuple[PairColumn, ...]) -> Iterator[PairTarget]:
    method = setting.contrast.method
    tables = {metric.name: str(metric.events) for metric in method.event_metrics}
    for target in setting.targets:
        metric = method.metrics[target.metric]
        parts = metric.parts
        if not metric.quantile and all(PairColumn("value", part) in columns for part in parts):
            yield PairTarget(target, parts, tables[parts[0]])


def _labelled(contrast: Contrast, paired: PairTarget, estimand: str, numbers: Numbers) -> Estimate:
    target = paired.target
    return Estimate(
        **vars(numbers),
        metric=target.outcome.name,
        estimator="pairs",
        estimand=estimand,
        segment=target.segment,
        segment_value=contrast.layout.categories[target.segment][target.level] if target.segment else None,
        selected=numbers.status == "ok",
        variance_method="dyadic",
        positivity_ok=True,
    )


@dataclass(frozen=True)
class PairEffect:
    """One target's four means, and their errors."""

    contrast: Contrast
    paired: PairTarget
    sums: LaunchSums
    model: LaunchModel
    covariances: LaunchCovariances

    @property
    def outside_weight(self) -> float:
        """A launch to everyone also treats the outsiders in our users' events. That is never seen, but what
        our users' arms do to outsiders' events is. This is how many of the first each of these stands for.
        """
        if self.contrast.method.launch == "enrolled":
            return 0.0
        in_control, in_all = self.sums.outside_events
        with_outsider, for_outsider = in_control if in_control.all() else in_all
        per_friend = self.contrast.design.outside_per_friend
        if per_friend is not None:  # Random enrolment says how many of the outsiders a launch would reach.
            with_outsider, for_outsider = per_friend * self.sums.events[1], in_all[1]
        weight = float(ratio(with_outsider, for_outsider, np.inf))
        return weight if weight <= MOST_PER_OUTSIDE_EVENT else 0.0

    def _loadings(self) -> np.ndarray:
        """`[mean, side, stream]`"""
        loadings = np.zeros((4, len(SIDES), len(STREAMS)))
        no_one, everyone, control_as_run, treated_as_run = loadings
        no_one[CONTROL, LAUNCH] = everyone[TREATED, LAUNCH] = 1
        everyone[:, OUTSIDERS] = -self.outside_weight, self.outside_weight
        control_as_run[CONTROL, OWN_ARM] = treated_as_run[TREATED, OWN_ARM] = 1
        return loadings / max(int(self.sums.units), 1)

    def _means(self) -> np.ndarray:
        """`[mean, part]`"""
        totals = self.model.totals(self.sums).reshape(len(SIDES), len(STREAMS), -1)
        return np.tensordot(self._loadings(), totals)

    def _variance(self, by_mean: np.ndarray) -> float:
        """Of a combination `[mean, part]`: the largest of the variances that `launch.py` describes.

        A side that is low by chance would shrink its own expected variance. So that is also taken at the
        highest level that its error allows, up to the observed one.
        """
        weights = np.tensordot(self._loadings(), by_mean, (0, 0)).reshape(len(SIDES), -1)
        drawn, expected, levels = self.covariances.drawn, self.covariances.expected, self.model.levels
        errors = ratio(np.sqrt(np.einsum("sksk->sk", expected)), np.abs(self.sums.observed), 0.0)
        raised = np.maximum(levels, np.minimum(levels + LEVEL_ERRORS * errors, 1))
        forms = ((drawn, weights), (expected, weights * levels), (expected, weights * raised))
        return float(max(0.0, *(np.einsum("sk,skSK,SK->", it, matrix, it) for matrix, it in forms)))

    def _comparison(self) -> Comparison:
        both = self._means()
        if len(self.paired.parts) == 1:
            means, gradient = both[:, 0], np.ones_like(both)
        else:  # The delta method
            means = ratio(both[:, 0], both[:, 1])
            gradient = ratio(np.column_stack([np.ones(len(both)), -np.nan_to_num(means)]), both[:, 1:], 0.0)
        return Comparison(
            means,
            lambda coefficients: self._variance(coefficients[:, None] * gradient),
            self.contrast.method.confidence,
            self.paired.target.outcome.magnitude,
            lambda coefficients: self._freedom,
        )

    @property
    def _freedom(self) -> float:
        """Clusters cut along the graph gather the heavy users, so a few may hold most of the variance."""
        freedom = max(float(self.sums.groups.min()) - 1, 1)
        if self.contrast.design.clustered:
            return min(freedom, effective_terms(self.covariances.concentration))
        return freedom

    def status(self) -> str:
        events, on_links, stuck = self.sums.events
        is_noisy = len(self.paired.parts) == 2 and any(
            self._variance(np.outer(mean, [0, 1])) > (DENOMINATOR_NOISE * mean @ self._means()[:, 1]) ** 2
            for mean in (NO_ONE, EVERYONE)
        )
        problems = {
            "too_few_units": self.sums.groups.min() < LEAST_GROUPS,
            "constrained_design": stuck > MOST_STUCK * events,
            "too_few_pairs": on_links > NEGLIGIBLE_SHARE * events
            and self.sums.links_alike.min() < LEAST_LINKS_ALIKE,
            "noisy_denominator": is_noisy,
        }
        return first_problem(*filter(problems.get, problems))

    def _effect(self) -> dict[str, Numbers]:
        comparison, direct = self._comparison(), TREATED_AS_RUN - CONTROL_AS_RUN
        return comparison.effect(NO_ONE, EVERYONE) | {
            "direct": comparison.linear(direct),
            "spillover": comparison.linear(EVERYONE - NO_ONE - direct),
        }

    def estimates(self) -> Iterator[Estimate]:
        status = self.status()
        effect = self._effect() if status == "ok" else {"tau": Numbers(status=status)}
        for estimand, numbers in effect.items():
            units = int(self.sums.on_side[sides_in(estimand)].sum())
            yield replace(_labelled(self.contrast, self.paired, estimand, numbers), units=units)

    def details(self, third_parties: ThirdParties | None) -> Iterator[Finding]:
        spillover_p = self._effect()["spillover"].p_value
        if spillover_p is not None:
            yield checks.pair_spillover(spillover_p)
        with_outsider = self.sums.outside_events[1, 0]
        if with_outsider and self.contrast.design.enrolled != 1:
            share = float(with_outsider / self.sums.events[0])
            yield checks.outside_partners(share, self.contrast.method.launch, self.outside_weight > 0)
        if third_parties is None:
            yield _labelled(
                self.contrast, self.paired, "third_parties", Numbers(status="no_earlier_partners")
            )
            return
        units = float(self.sums.units)
        missed = replace(
            self._comparison(),
            means=np.array([third_parties.total / units]),
            variance=lambda coefficients: third_parties.variance / units**2,
            freedom=lambda coefficients: min(self._freedom, third_parties.freedom),
        ).linear(np.ones(1))
        missed = replace(missed, p_value=third_parties.p_value)
        yield _labelled(self.contrast, self.paired, "third_parties", missed)
        yield checks.third_parties(third_parties.p_value, third_parties.total)
