"""All that an analysis finds, and the look-ups that the verdict and the report make in it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from netmotif_spark.common.result_names import CheckName, Estimand, EstimatorName, Status
from netmotif_spark.results.records import (
    Check,
    Decision,
    Estimate,
    Finding,
    InterferenceTest,
    MotifWeight,
    PhaseEstimate,
    ResponsePoint,
    TreeNode,
    Verdict,
)

Kind = TypeVar("Kind", bound=Finding)


@dataclass(frozen=True, kw_only=True)
class ResponseEvidence(Finding):
    """What the verdict needs of the response tests, beyond their p-values. No table holds it."""

    # Over both arms, in each, and two steps away
    slope_statistics: tuple[float, ...]  # Standard normal, and positive if treating others raises the metric
    curvature_bias: float  # How far the measured curvature could move the effect of a launch
    reach_bias: float  # What the measured reach beyond friends would add to it
    # With the sign of the spillover: what a curve or a reach that the tests were too weak to see could add
    unseen_bias: float = 0.0
    unseen_remark: str | None = None
    may_be_curved: bool = False
    unseen_reach: float = 0.0  # What a reach that cannot be ruled out could add, per unit of spillover


@dataclass(frozen=True, kw_only=True)
class OffGraph(Finding):
    """For a metric whose events name two users. No table holds it."""

    share: float  # Of the events between two users of the experiment, those that follow no edge


@dataclass(frozen=True, kw_only=True)
class Selection(Finding):
    """For a metric that is empty more often in one arm. No table holds it."""

    bias: float  # The most that this alone could move the arms' difference


@dataclass(frozen=True, kw_only=True)
class NoEvents(Finding):
    """For an event metric that is zero for everyone. No table holds it."""

    treated: float  # The randomization units that could have had an event


@dataclass(frozen=True, kw_only=True)
class RampEvidence(Finding):
    """What the verdict on a ramp allows for beyond its error. No table holds it."""

    below: float
    above: float
    remarks: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    direct_by_days: bool = False  # Whether the direct effect differs between the phases
    for_direct: tuple[float, float] = (0.0, 0.0)  # Below and above it, where that is in doubt


@dataclass(frozen=True, kw_only=True)
class PhaseEffect(Finding):
    """One phase's own evidence, against which a verdict on a ramp is held. No table holds it."""

    phase: int
    label: str  # The phase and its dates
    estimate: Estimate  # By `naive` of a user's own arm, by `debiased` with friends, or by `pairs`
    control_mean: float
    is_counted: bool  # Whether the metric's own figure takes this phase in


@dataclass(frozen=True, kw_only=True)
class PairPhases(Finding):
    """How `pairs` put a ramp's phases together. No table holds it."""

    counted: tuple[int, ...]
    remarks: tuple[str, ...]
    allowance: tuple[float, float]  # Below and above, where it is in doubt that the phases differ


class Findings:
    def __init__(self, records: Iterable[Finding] = ()) -> None:
        self._by_kind: dict[type[Finding], list[Finding]] = {}
        for record in records:
            self._by_kind.setdefault(type(record), []).append(record)

    def __iter__(self) -> Iterator[Finding]:
        for records in self._by_kind.values():
            yield from records

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return list(self._by_kind.get(kind, ()))  # type: ignore[arg-type]

    @property
    def estimates(self) -> list[Estimate]:
        return self.of_kind(Estimate)

    @property
    def checks(self) -> list[Check]:
        return self.of_kind(Check)

    @property
    def interference_tests(self) -> list[InterferenceTest]:
        return self.of_kind(InterferenceTest)

    @property
    def exposure_tree(self) -> list[TreeNode]:
        return self.of_kind(TreeNode)

    @property
    def motif_weights(self) -> list[MotifWeight]:
        return self.of_kind(MotifWeight)

    @property
    def response(self) -> list[ResponsePoint]:
        return self.of_kind(ResponsePoint)

    @property
    def phases(self) -> list[PhaseEstimate]:
        return self.of_kind(PhaseEstimate)

    @property
    def verdicts(self) -> list[Verdict]:
        return self.of_kind(Verdict)

    @property
    def decisions(self) -> list[Decision]:
        return self.of_kind(Decision)

    def about(self, metric: str | None, variant: str | None) -> "MetricFindings":
        return MetricFindings(
            it for it in self if it.metric in (None, metric) and it.variant in (None, variant)
        )


class MetricFindings(Findings):
    """The records on one metric and variant, with those that hold for all."""

    def pick(
        self,
        estimator: EstimatorName | None,
        estimand: Estimand = "tau",
        segment: tuple[str, str] | None = None,
    ) -> Estimate | None:
        """The selected estimate. A selected one always has an interval."""
        return _only(self._selected.get((estimator, estimand, *(segment or (None, None))), ()))

    @cached_property
    def _selected(self) -> dict[tuple[str | None, ...], list[Estimate]]:
        by_key: dict[tuple[str | None, ...], list[Estimate]] = {}
        for it in self.estimates:
            if it.selected:
                by_key.setdefault((it.estimator, it.estimand, it.segment, it.segment_value), []).append(it)
        return by_key

    def check(self, name: CheckName) -> Check | None:
        return _only(it for it in self.checks if it.check == name)

    @property
    def evidence(self) -> ResponseEvidence | None:
        return _only(self.of_kind(ResponseEvidence))

    @property
    def off_graph(self) -> OffGraph | None:
        return _only(self.of_kind(OffGraph))

    @property
    def selection(self) -> Selection | None:
        return _only(self.of_kind(Selection))

    @property
    def no_events(self) -> NoEvents | None:
        return _only(self.of_kind(NoEvents))

    @property
    def ramp(self) -> RampEvidence | None:
        return _only(self.of_kind(RampEvidence))

    @property
    def pair_phases(self) -> PairPhases | None:
        return _only(self.of_kind(PairPhases))

    @property
    def direct_estimator(self) -> EstimatorName:
        """The comparison of whole arms that is right when users do not affect each other."""
        return "ipw" if self.pick("ipw") else "naive"


def _only(records: Iterable[Kind]) -> Kind | None:
    found = list(records)
    if len(found) > 1:
        raise ValueError(f"One record was expected, and {len(found)} match: {found[0]}")
    return found[0] if found else None


def for_metric(metric: str, records: Iterable[Kind]) -> list[Kind]:
    return [replace(record, metric=metric) for record in records]


def for_variant(variant: str, records: Iterable[Kind]) -> list[Kind]:
    return [replace(record, variant=variant) for record in records]


def first_problem(*statuses: Status) -> Status:
    """The first reason code among them, or `ok`."""
    # str() unwraps NumPy's strings.
    return next((cast(Status, str(status)) for status in statuses if status != "ok"), "ok")


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
