"""The statistics, other than estimates, that a verdict rests on. They hold no threshold and no widening.

All of them are stored in the table `evidence`, under their `SOURCE`. A field may be a number, a text, a tuple
of numbers, or a record of those.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from netmotif_spark.common.result_names import CheckName, Estimand, EstimatorName
from netmotif_spark.results.records import Finding, Interval, Numbers


@dataclass(frozen=True, kw_only=True)
class Evidence(Finding):
    TABLE = "evidence"
    SOURCE: ClassVar[str]


class Coefficient(NamedTuple):
    """One term of the response, such as its slope in the treated share of friends."""

    statistic: float = 0.0  # Standard normal if the term is zero
    value: float = 0.0
    error: float = float("inf")  # Infinite if the graph has nothing to measure it on


@dataclass(frozen=True, kw_only=True)
class ResponseEvidence(Evidence):
    """The tests of the response to friends, by `debiased`."""

    SOURCE = "response"

    spillover_p: float = 1.0
    reach_p: float = 1.0
    curvature_p: float = 1.0
    # On the asinh scale, and positive if treating others raises the metric
    slope: Coefficient = Coefficient()
    slope_in_control: Coefficient = Coefficient()
    slope_in_treated: Coefficient = Coefficient()
    second_step: Coefficient = Coefficient()  # The effect of treating everyone two steps away
    # In the metric's standard deviations
    quadratic: Coefficient = Coefficient()
    quadratic_in_control: Coefficient = Coefficient()
    quadratic_in_treated: Coefficient = Coefficient()
    quadratic_difference: Coefficient = Coefficient()
    cubic: Coefficient = Coefficient()
    spread: float = 1.0  # The metric's standard deviation
    spillover: float = 0.0  # Its estimate, in the metric's units
    # The share of friends treated: its mean, and how near each arm comes to its launch
    mean_share: float = 0.5
    lowest_share: float = 0.0
    highest_share: float = 1.0
    enrolled: float = 1.0  # The share of the friends whom a launch would treat that is in the experiment
    is_of_one_phase: bool = False  # Of a ramp, where the metric's estimate is of them all


@dataclass(frozen=True, kw_only=True)
class SaturationCurve(Evidence):
    """In a two-stage design, the test of whether each arm's mean is a straight line in the saturation."""

    SOURCE = "saturation_curve"

    p_value: float
    quadratic: float  # The size of the second derivative, in the arm where it is larger
    own_cluster_share: float  # Of the friends. A saturation moves only those.


@dataclass(frozen=True, kw_only=True)
class Holdout(Evidence):
    """The run measures what has shipped, and decides nothing."""

    SOURCE = "holdout"

    held_out: str  # The label of the users who were kept from the launches


@dataclass(frozen=True, kw_only=True)
class LargestHub(Evidence):
    """The randomization unit that the most users have a friend in, other than its own members."""

    SOURCE = "largest_hub"

    share: float  # Of the experiment's users


@dataclass(frozen=True, kw_only=True)
class DominantUnits(Evidence):
    """The one or few randomization units that hold far more of a metric than any other."""

    SOURCE = "dominant_units"
    count: int
    share: float  # Of the metric, together
    size: float  # By how much their other arms could move it, in its own units
    lift_without: float | None  # Between the arms of all the other units, with the sign of the change


@dataclass(frozen=True, kw_only=True)
class FeedbackProfile(Evidence):
    """The fit of `feedback` at each strength `rho`, from which its interval follows at any error rate."""

    SOURCE = "feedback"

    rhos: tuple[float, ...]
    taus: tuple[float, ...]
    errors: tuple[float, ...]
    misfits: tuple[float, ...]  # Chi-squared
    instruments: int
    # The effect and its variance if it stops at friends of friends, unless the data reject that
    two_steps_tau: float | None
    two_steps_variance: float | None
    mean: float | None  # Of the metric. Without it there is no lift.
    treated_share: float


class PhaseTests(NamedTuple):
    """Do a ramp's phases show spillover, and do they differ?"""

    spillover_p: float
    pooled: float  # The effect on friends, in standard errors
    by_phase: tuple[float, ...]
    # That these are the same in every phase: the whole slope, and its two parts
    slopes_p: float
    direct_p: float
    on_friends_p: float


class PooledOrByDays(NamedTuple):
    """An effect over a ramp: pooled by precision, and with each phase counting for its days."""

    p_same: float
    pooled: Interval
    by_days: Interval


@dataclass(frozen=True, kw_only=True)
class RampEvidence(Evidence):
    """The curve through a ramp's phases, for a metric that adds up over them."""

    SOURCE = "ramp"

    tests: PhaseTests
    # A launch if the effect follows the share treated, and its two parts
    by_share: Interval
    own_part: Interval
    friends_part: Interval
    by_time: Interval  # A launch if the effect follows the time instead
    any_shock: Interval  # `by_share`, under all the kinds of shock that the data allow
    direct: PooledOrByDays
    # The distinct shares of friends treated, ascending, and the two parts of the slope at each
    shares: tuple[float, ...]
    direct_slopes: tuple[float, ...]
    friends_slopes: tuple[float, ...]
    lowest_share: float  # Of any one phase
    highest_share: float
    named_to_whole: float  # What brings an effect in the named phase to the level of all the days


@dataclass(frozen=True, kw_only=True)
class TwoReadings(Evidence):
    """A ramp's estimate, where the data cannot tell whether the effect changes with the share or the time."""

    SOURCE = "readings"

    estimand: Estimand
    by_share: Numbers
    by_time: Numbers


@dataclass(frozen=True, kw_only=True)
class PhaseEffect(Evidence):
    """One phase's own effect, against which a verdict on a ramp is held."""

    SOURCE = "phase"

    phase: int  # From 0
    label: str  # The phase and its dates
    estimator: EstimatorName  # `naive` for a user's own arm, and `debiased` or `pairs` for a launch
    change: Numbers
    control_mean: float
    is_counted: bool  # Whether the metric's own figure takes this phase in


@dataclass(frozen=True, kw_only=True)
class PairPhases(Evidence):
    """How `pairs` put a ramp's phases together."""

    SOURCE = "pair_phases"

    launch: PooledOrByDays
    counted: tuple[int, ...]
    left_out: str  # The other phases, with their dates
    named: str  # The one in which third parties were looked for


@dataclass(frozen=True, kw_only=True)
class OffGraph(Evidence):
    """For a metric whose events name two users."""

    SOURCE = "off_graph"

    share: float  # Of the events between two users of the experiment, those that follow no edge


@dataclass(frozen=True, kw_only=True)
class KnownShares(Evidence):
    """For a metric that is empty for some users: the share of each arm that has it."""

    SOURCE = "known"

    control: float
    treated: float
    p_value: float
    spread: float  # The metric's standard deviation


@dataclass(frozen=True, kw_only=True)
class RowLoss(Evidence):
    """Rows that no metric takes, and whether one arm may have lost more of them than the other."""

    SOURCE = "row_loss"

    check: CheckName  # The one that reports it
    p_value: float  # That the loss is even. Zero if there is no way to tell.
    size: float  # How far it could move the arms' ratio, as a share of that
    # Which way mending it would move the variant's mean, beside the control's: 1 away from zero, -1 towards
    # it. Zero or None if it could be either.
    direction: float | None = None
    is_stark: bool  # Whether it at least doubles from one arm or period to the other, which no drift would do
    detail: str
    advice: str


@dataclass(frozen=True, kw_only=True)
class SegmentBalance(Evidence):
    """Whether the arms are alike in a segment. If not, the treatment may have changed who is in it."""

    SOURCE = "segment_balance"

    segment: str
    p_value: float


@dataclass(frozen=True, kw_only=True)
class TiedValues(Evidence):
    """For a quantile that many users share. The estimate spreads them over their step, and this is how far
    the change in the stored values' own quantile may lie from that.
    """

    SOURCE = "tied_values"

    below: float
    above: float


@dataclass(frozen=True, kw_only=True)
class Dilution(Evidence):
    """For a metric, where users who were in two arms count in their first."""

    SOURCE = "dilution"

    share: float  # The most of the effect that they can hide


@dataclass(frozen=True, kw_only=True)
class NoEvents(Evidence):
    """For an event metric that is zero for everyone."""

    SOURCE = "no_events"

    treated: float  # The randomization units that could have had an event


@dataclass(frozen=True, kw_only=True)
class OtherClusters(Evidence):
    """Under clusters, a difference between the arms leaves out these friends alone."""

    SOURCE = "other_clusters"

    share: float  # Of all the friends whom a launch would reach


@dataclass(frozen=True, kw_only=True)
class Nouns(Evidence):
    """Only an experiment with an audience has them: the team's words for its two sides, in the plural."""

    SOURCE = "audience"

    members: str
    units: str
    is_clustered: bool = False


@dataclass(frozen=True, kw_only=True)
class AlongTheGraph(Evidence):
    """For a metric of an audience: how much of it the ties cover."""

    SOURCE = "along_the_graph"

    along: float  # The share of the traffic with the experiment's units that follows a tie
    outside: float  # The share of the traffic, or else of the ties, that is with other units
    own_share: float  # The share of a member's traffic that the usual tie has
    is_for_everyone: bool  # Whether a launch reaches those
    is_measured: bool  # Whether any events name their unit
    borrowed_from: str | None  # The table whose events stand in, if the metric's own name none
    level: float  # The mean size of the members' values
    # What treated units gain off the graph, beyond what their gain along it implies, as a share of the level
    off_graph: Coefficient


@dataclass(frozen=True, kw_only=True)
class Trend(Evidence):
    """For a metric of events: whether the lift between the arms changes with time."""

    SOURCE = "trend"

    basis: str  # As in `periods`
    p_value: float
    # The lift in so many days at each end, with the sign of the change
    days: int
    early: Interval
    late: Interval


@dataclass(frozen=True, kw_only=True)
class Unadjusted(Evidence):
    """The lift between the arms with no pre-period or covariate taken out."""

    SOURCE = "unadjusted"

    lift: float
    control_mean: float | None = None
