"""A record per row of the result tables. A field is a column, unless it is marked `UNSTORED`."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import ClassVar, Literal, NamedTuple

from netmotif_spark.common.result_names import Cause, CheckName, Estimand, EstimatorName, Status
from netmotif_spark.spec.metrics import Assumption

UNSTORED = {"stored": False}
ClaimKind = Literal["about", "at_least", "at_most", "none"]
# What a claim rests on: a statement of the spec, or else the model that its figure takes for granted
Basis = Literal["none", "pairs", "not_harmful", "additive", "feedback", "monotone"]
Trust = Literal["yes", "care", "no"]
Action = Literal[
    "ship", "roll_back", "keep_running", "no_difference", "inconclusive", "unhealthy", "measured"
]
# What the rule makes of one metric. `changed` is for one that decides nothing.
Standing = Literal["better", "worse", "within_margin", "beyond_margin", "changed", "unclear"]
# What it means when a check fails: the data are faulty; they cannot settle the metric; a caution; another
# kind of claim; something that the interval already shows; or just a fact. See decision/doubts.py.
Severity = Literal["invalidates", "blocks", "caution", "shape", "remark", "finding"]
# What a check bears on: every result; the metric's own values; any estimate of a launch; or one estimator.
Subject = Literal["all", "values", "launch", "debiased", "feedback", "hajek", "adjusted", "pairs"]


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float

    @classmethod
    def of(cls, estimate: float | None, lower: float | None, upper: float | None) -> "Interval | None":
        """Makes an interval, or None unless all three numbers are known."""
        return None if estimate is None or lower is None or upper is None else cls(estimate, lower, upper)

    def widened(self, below: float, above: float) -> "Interval":
        """Returns the interval with each end moved outwards."""
        return Interval(self.estimate, self.lower - below, self.upper + above)

    def way_to(self, other: "Interval") -> tuple[float, float]:
        """How far it must be widened, below and above, to take in another."""
        return float(max(self.lower - other.lower, 0)), float(max(other.upper - self.upper, 0))

    def taking_in(self, other: "Interval") -> "Interval":
        """The least interval that holds both, with this one's estimate."""
        return self.widened(*self.way_to(other))

    def times(self, factor: float) -> "Interval":
        """Scaled. A negative factor swaps the ends."""
        lower, upper = sorted((self.lower * factor, self.upper * factor))
        return Interval(self.estimate * factor, lower, upper)

    def holds(self, value: float) -> bool:
        """Whether the value lies in it, ends included."""
        return self.lower <= value <= self.upper


@dataclass(frozen=True, kw_only=True)
class Numbers:
    """An estimate with its error, or the reason why there is none."""

    status: Status = "ok"
    estimate: float | None = None
    std_error: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    p_value: float | None = None
    freedom: float = float("inf")  # Degrees of freedom. A table has null for infinitely many.

    @property
    def interval(self) -> Interval:
        """Only where there are numbers."""
        found = Interval.of(self.estimate, self.ci_lower, self.ci_upper)
        if found is None:
            raise ValueError(f"An estimate whose status is {self.status} has no interval.")
        return found


@dataclass(frozen=True, kw_only=True)
class Finding:
    """With no metric or no variant, it holds for all of them."""

    TABLE: ClassVar[str]
    metric: str | None = None
    variant: str | None = None


@dataclass(frozen=True, kw_only=True)
class Estimate(Finding, Numbers):
    TABLE = "estimates"
    estimator: EstimatorName
    estimand: Estimand
    segment: str | None = None
    segment_value: str | None = None
    k_fraction: float | None = None
    selected: bool = True
    variance_method: str | None = None
    p_holm: float | None = None
    p_bh: float | None = None
    positivity_ok: bool | None = None
    units: int | None = None
    effective_units: float | None = None
    unreachable_share: float | None = None
    exposure: float | None = None

    def withheld(self, reason: Status) -> "Estimate":
        """Without its numbers, unless the reason is `ok`. A reason that it already has stands."""
        if reason == "ok" or (self.status != "ok" and self.estimate is None):
            return self
        return replace(self, **vars(Numbers(status=reason)), selected=False)

    def marked(self, flaw: Status) -> "Estimate":
        """With its numbers, under a status that says why no truth lies behind them."""
        return replace(self, status=flaw) if self.status == "ok" else self


@dataclass(frozen=True, kw_only=True)
class Check(Finding):
    TABLE = "checks"
    check: CheckName
    passed: bool
    value: float | None
    detail: str
    severity: Severity
    bears_on: tuple[Subject, ...]


@dataclass(frozen=True, kw_only=True)
class InterferenceTest(Finding):
    TABLE = "interference_tests"
    arm: str
    status: Status
    k_fraction: float | None = None
    difference: float | None = None
    statistic: float | None = None
    p_value: float | None = None


@dataclass(frozen=True, kw_only=True)
class TreeNode(Finding):
    TABLE = "exposure_tree"
    node: int
    depth: int
    rule: str
    is_leaf: bool
    units: int | None
    parent: int | None = None
    split_feature: str | None = None
    split_cutoff: float | None = None
    holds: str | None = None
    mean: float | None = None
    std_error: float | None = None
    exposure: float | None = None
    positivity_ok: bool | None = None
    status: Status | None = None


@dataclass(frozen=True, kw_only=True)
class MotifWeight(Finding):
    TABLE = "motif_weights"
    feature: str
    meaning: str
    weight: float


@dataclass(frozen=True, kw_only=True)
class ResponsePoint(Finding):
    TABLE = "response"
    arm: str
    point: Literal["bin", "lowest", "highest", "experiment", "launch"]
    share: float
    units: int | None = None
    mean: float | None = None
    std_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class PhaseEstimate(Finding, Numbers):
    """It is on the scale of the whole experiment, as if all of its days had been like this phase's."""

    TABLE = "phases"
    phase: int
    start: date
    days: int
    share_treated: float
    friends_treated: float
    units: int
    is_named: bool
    estimand: Estimand


@dataclass(frozen=True, kw_only=True)
class SaturationEstimate(Finding, Numbers):
    """At one saturation of a two-stage design. `direct` has no `arm`."""

    TABLE = "saturations"
    saturation: float
    arm: str | None
    estimand: Estimand
    clusters: int
    units: int


@dataclass(frozen=True, kw_only=True)
class PeriodEstimate(Finding, Numbers):
    """The difference between the arms in some days alone. With no `period`, the metric has none at all."""

    TABLE = "periods"
    basis: Literal["date", "exposure"]  # What the days are counted from: the start, or a user's exposure
    period: int | None = None
    start: date | None = None
    days: int | None = None
    control_mean: float | None = None
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None

    @property
    def relative_effect(self) -> Interval | None:
        """With the sign of the change."""
        lift = Interval.of(self.lift, self.lift_lower, self.lift_upper)
        return lift.times(-1) if lift and (self.control_mean or 0) < 0 else lift


@dataclass(frozen=True, kw_only=True)
class Verdict(Finding):
    TABLE = "verdicts"
    claim: ClaimKind
    confidence: float
    trust: Trust
    reason: str
    estimator: EstimatorName | None = None
    estimate: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None
    interference_p: float | None = None
    interference: str | None = None
    spillover: Assumption | None = None  # The spec's statement, or `any` if there is none that stands
    spillover_if_assumed: Assumption | None = None  # What `decision_if_assumed` needs of this metric
    tipping_point: float | None = None  # The spillover that would undo what the direct effect shows
    spillover_lower: float | None = None  # What the data allow, with nothing stated; None is unbounded
    spillover_upper: float | None = None
    role: Literal["goal", "guardrail", "neither"] | None = None
    margin: float | None = None  # The share by which a guardrail may worsen
    standing: Standing | None = None
    naive_lift: float | None = None  # Between the arms, after the pre-period
    plain_lift: float | None = None  # The same before it, as a dashboard has it
    assumes: Basis | None = None
    # The lift if friends' effects add up, where the experiment could not test that
    lift_if_additive: float | None = None
    lift_if_additive_lower: float | None = None
    lift_if_additive_upper: float | None = None

    @property
    def effect(self) -> Interval | None:
        return Interval.of(self.estimate, self.ci_lower, self.ci_upper)

    @property
    def relative_effect(self) -> Interval | None:
        """With the sign of the change.

        The stored lift has the other sign if the control's mean is negative.
        """
        lift = Interval.of(self.lift, self.lift_lower, self.lift_upper)
        return lift.times(-1) if lift and lift.estimate * (self.estimate or 0) < 0 else lift


@dataclass(frozen=True, kw_only=True)
class Allowance(Finding):
    """One step from an estimate's interval to its verdict's, in the metric's units. Outwards is positive."""

    TABLE = "allowances"

    step: int
    cause: Cause
    below: float  # How far it moved the lower end
    above: float
    # How far it would have moved them alone, which is further if a rival allowance was larger
    alone_below: float
    alone_above: float
    detail: str


@dataclass(frozen=True, kw_only=True)
class Decision(Finding):
    TABLE = "decisions"
    metric: str | None = field(default=None, metadata=UNSTORED)  # It is about all of them.
    decision: Action
    reason: str
    naive_decision: Action | None = None
    night: int | None = None
    nights: int | None = None
    decision_if_assumed: Action | None = None
    assumptions: str | None = None  # What that needs beyond the spec, as a clause that can follow "if"
    headline: str | None = None

    @property
    def is_conditional(self) -> bool:
        return self.decision_if_assumed not in (None, self.decision)
