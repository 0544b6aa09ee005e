"""All that an analysis finds, and the look-ups that the verdict and the report make in it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast, get_args

import numpy as np

from netmotif_spark.common.result_names import CheckName, Estimand, EstimatorName, Status
from netmotif_spark.results.evidence import (
    AlongTheGraph,
    Evidence,
    FeedbackProfile,
    Holdout,
    KnownShares,
    NoEvents,
    Nouns,
    OffGraph,
    OtherClusters,
    PairPhases,
    RampEvidence,
    ResponseEvidence,
)
from netmotif_spark.results.records import (
    Allowance,
    Check,
    Decision,
    Estimate,
    Finding,
    InterferenceTest,
    MotifWeight,
    PeriodEstimate,
    PhaseEstimate,
    ResponsePoint,
    SaturationEstimate,
    TreeNode,
    Verdict,
)

Kind = TypeVar("Kind", bound=Finding)


# The comparisons of whole arms, with the best first
DIRECT_ESTIMATORS: tuple[EstimatorName, ...] = ("cluster_adjusted", "ipw", "naive")
CHECK_ORDER = {name: place for place, name in enumerate(get_args(CheckName))}


class Findings:
    """Records of any kinds, which can be listed by kind."""

    def __init__(self, records: Iterable[Finding] = ()) -> None:
        self._by_kind: dict[type[Finding], list[Finding]] = {}
        for record in records:
            self._by_kind.setdefault(type(record), []).append(record)

    def __iter__(self) -> Iterator[Finding]:
        for records in self._by_kind.values():
            yield from records

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """The records of exactly this class."""
        return list(self._by_kind.get(kind, ()))  # type: ignore[arg-type]

    @property
    def estimates(self) -> list[Estimate]:
        return self.of_kind(Estimate)

    @property
    def checks(self) -> list[Check]:
        """In an order that does not depend on that of a table's rows."""
        return sorted(self.of_kind(Check), key=_place_of_check)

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
    def saturations(self) -> list[SaturationEstimate]:
        return sorted(self.of_kind(SaturationEstimate), key=lambda it: it.saturation)

    @property
    def is_holdout(self) -> bool:
        return bool(self.of_kind(Holdout))

    @property
    def periods(self) -> list[PeriodEstimate]:
        return sorted(self.of_kind(PeriodEstimate), key=lambda it: (it.basis, it.period or 0))

    @property
    def verdicts(self) -> list[Verdict]:
        return self.of_kind(Verdict)

    @property
    def allowances(self) -> list[Allowance]:
        return sorted(self.of_kind(Allowance), key=lambda it: it.step)

    @property
    def evidence(self) -> list[Evidence]:
        return [record for record in self if isinstance(record, Evidence)]

    @property
    def decisions(self) -> list[Decision]:
        return self.of_kind(Decision)

    @property
    def nouns(self) -> Nouns | None:
        """None unless the experiment has an audience."""
        return _only(self.of_kind(Nouns))

    def about(self, metric: str | None, variant: str | None) -> "MetricFindings":
        """The records on one metric and variant."""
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

    def with_checks(self, checks: list[Check]) -> "MetricFindings":
        """Returns the findings with these checks, in place of any under their names."""
        names = {check.check for check in checks}
        kept = (it for it in self if not (isinstance(it, Check) and it.check in names))
        return MetricFindings([*kept, *checks])

    def check(self, name: CheckName) -> Check | None:
        """Finds a check by its name, or None if it does not apply to this run."""
        return _only(it for it in self.of_kind(Check) if it.check == name)

    @property
    def response_tests(self) -> ResponseEvidence | None:
        return _only(self.of_kind(ResponseEvidence))

    @property
    def feedback(self) -> FeedbackProfile | None:
        return _only(self.of_kind(FeedbackProfile))

    @property
    def off_graph(self) -> OffGraph | None:
        return _only(self.of_kind(OffGraph))

    @property
    def known_shares(self) -> KnownShares | None:
        return _only(self.of_kind(KnownShares))

    @property
    def no_events(self) -> NoEvents | None:
        return _only(self.of_kind(NoEvents))

    @property
    def other_clusters(self) -> OtherClusters | None:
        return _only(self.of_kind(OtherClusters))

    @property
    def has_clusters(self) -> bool:
        """Whether users were randomized in clusters, whole or in two stages."""
        return bool(self.other_clusters or self.saturations)

    @property
    def ramp(self) -> RampEvidence | None:
        return _only(self.of_kind(RampEvidence))

    @property
    def pair_phases(self) -> PairPhases | None:
        return _only(self.of_kind(PairPhases))

    @property
    def along_the_graph(self) -> AlongTheGraph | None:
        return _only(self.of_kind(AlongTheGraph))

    @property
    def has_result(self) -> bool:
        """Whether the metric could be read at all. An audience's need have no plain test."""
        return self.pick("naive") is not None or self.along_the_graph is not None

    @property
    def lacks_motif_estimates(self) -> bool:
        """Whether `motif_metrics` left the metric out."""
        return any(row.status == "not_a_motif_metric" for row in self.estimates)

    @property
    def direct_estimator(self) -> EstimatorName:
        """The comparison of whole arms that is right when users do not affect each other."""
        return next((name for name in DIRECT_ESTIMATORS if self.pick(name)), "naive")


def _place_of_check(check: Check) -> tuple[int, str]:
    return CHECK_ORDER.get(check.check, len(CHECK_ORDER)), check.detail


def _only(records: Iterable[Kind]) -> Kind | None:
    found = list(records)
    if len(found) > 1:
        raise ValueError(f"One record was expected, and {len(found)} match: {found[0]}")
    return found[0] if found else None


def for_metric(metric: str, records: Iterable[Kind]) -> list[Kind]:
    """The same records, labelled with the metric."""
    return [replace(record, metric=metric) for record in records]


def for_variant(variant: str, records: Iterable[Kind]) -> list[Kind]:
    """The same records, labelled with the variant."""
    return [replace(record, variant=variant) for record in records]


def first_problem(*statuses: Status) -> Status:
    """The first reason code among them, or `ok`."""
    # str() unwraps NumPy's strings.
    return next((cast(Status, str(status)) for status in statuses if status != "ok"), "ok")


def finite(value: float) -> float | None:
    """Gives None in place of an infinity or NaN, as a table stores it."""
    return float(value) if np.isfinite(value) else None
