"""Every threshold that turns a statistic into a finding, a claim or a decision, with its meaning.

Code reads them as `policy().name`. An analysis always uses the values below, and stores them with its run. A
study tries others under `applied`. The limits beyond which an estimator gives no number are its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Policy:
    # The p-values under which friends are taken to matter, to pass it on, and to do so along a curve
    spillover_level: float = 0.05
    reach_level: float = 0.02  # `feedback` is fitted only then.
    curvature_level: float = 0.01
    # The p-value under which the model of `feedback`, or its rival of two steps, is rejected
    misfit_level: float = 0.01

    # The standard errors from which a slope gives friends a direction, and so allows a bound
    clear_slope: float = 1.96
    # And from which another slope, the other way, takes that back
    contrary_slope: float = 2.58
    # The shares of the effect up to which a curve or a reach that was found is allowed for, and forces no
    # bound. One within the margin of error is always allowed for.
    slight_curvature: float = 0.05
    slight_reach: float = 0.1

    # A curve or a reach that was not found is ruled out this many standard errors beyond its estimate.
    ruled_out_errors: float = 2.0
    # The quadratic coefficient from which a curve is strong, as a multiple of the spillover. A response that
    # has levelled off by full exposure has 2.
    curve_that_matters: float = 1.5
    # The least effect from two steps away that matters, as a share of that from friends
    reach_that_matters: float = 0.4
    # Under clusters, the share of the spillover that a curve which levels off can take back
    levelled_share: float = 0.5
    # The most that those can add, as a multiple of the spillover. Feedback of 80% a step would add this.
    most_times_spillover: float = 4.0
    # Unless the spec states `additive`, a launch is estimated only if no more than this share of the way from
    # no friend treated to all went unseen, and no one randomization unit touches more than this of the users.
    longest_stretch: float = 1 / 3
    largest_hub: float = 0.4

    # The p-values under which a ramp's phases differ: in their whole slopes, and in any one effect
    slopes_level: float = 0.03
    phases_level: float = 0.01
    # Until they differ this clearly, a figure by days also takes in the pooled one.
    beyond_doubt: float = 1e-4
    # The p-value under which the direct effects rule out a kind of shock between the phases
    shock_level: float = 0.01

    # With an audience: the p-value under which the treatment works differently off the graph, and the margin
    # of error, as a share of the metric's level, from which an experiment cannot tell
    new_ties_level: float = 0.02
    hopeless_margin: float = 0.5

    # The p-value under which a lift changes with time. It has faded if it ends under this share of where it
    # began, and grown if it began under this share of where it ends.
    fading_level: float = 0.01
    faded_share: float = 0.8
    # The level for a metric's segments to differ, and that for any overlap between a night's experiments
    segments_level: float = 0.05
    overlap_level: float = 0.05

    # The level at which a spec's statements are dropped. They share it, since any one holds back a launch.
    refuting_level: float = 0.025
    # The weights of the tests of a statement, where the graph's test of `none` has 1: that of a harmful
    # slope over both arms, that on events between two users, and each of the others
    harm_test_weight: float = 0.8
    pairs_test_weight: float = 0.5
    side_test_weight: float = 0.1
    # Under `not_harmful` the better of two worse ends is taken. This share of the error rate is the launch's.
    launch_share: float = 0.05
    # The share of the error rate that is left once `none` is dropped. Spillover that is found by chance also
    # moves the estimate of a launch, so that must not decide as easily.
    after_dropping_share: float = 0.1

    # The share of the error rate that is spent before the last night
    early_nights_share: float = 0.2

    # The p-value under which a health check fails. Some six checks are read on each of many nights, and a
    # false alarm on any of them stops a sound experiment.
    alarm_level: float = 0.0005
    # The p-value under which the arms differ in a segment. It is looser, since a false alarm costs little.
    segment_balance_level: float = 0.01
    # The p-value under which a metric is empty more often in one arm
    empty_level: float = 0.01
    # Dominant users or clusters are in doubt from this share of a metric. With an audience, any such unit is.
    dominant_share: float = 0.2
    # They are mentioned once what they leave in doubt is this share of the margin of error.
    notable_dominance: float = 0.5
    # An uneven loss of rows calls for care, or invalidates the run, if it could move the lift by this share
    # of the lift itself, or of its margin of error if that is larger.
    loss_that_matters: float = 0.1
    loss_that_invalidates: float = 0.5
    # The shares above which there is a caution: of friends or partners outside the experiment; of events
    # with an outsider, where nothing shows what outsiders would do; of events that follow no edge; and of
    # the values other than 0 that a cap changes
    most_outside: float = 0.2
    most_unseen_outside: float = 0.05
    most_off_graph: float = 0.1
    most_capped: float = 0.25
    # And with an audience, of the traffic that follows no tie
    most_new_ties: float = 0.5

    # These choose words only. Spillover up to this share of the effect is called small.
    small_spillover: float = 0.1
    # From this share of friends, those outside the experiment are mentioned.
    notable_outside: float = 0.001
    # An interval is of use if it can tell a change of this share from none.
    useful_lift: float = 0.05
    # The users with a friend in their own arm that an estimate is said to need
    useful_pairs: float = 30.0


THRESHOLDS = tuple(field.name for field in fields(Policy))
# These are read while the inputs are checked or the estimates made. The others are read by `decision` alone,
# so that a study can change them without estimating again.
BEFORE_THE_VERDICT = (
    *("reach_level", "misfit_level", "slopes_level", "phases_level", "shock_level", "alarm_level"),
    *("most_outside", "most_unseen_outside", "most_off_graph", "most_capped", "useful_lift", "useful_pairs"),
    *("overlap_level", "segment_balance_level"),
)
STANDARD = Policy()
_in_force = ContextVar("policy", default=STANDARD)


def policy() -> Policy:
    """The thresholds in force. Read them on the driver, since a Spark task does not inherit them."""
    return _in_force.get()


@contextmanager
def applied(thresholds: Policy) -> Iterator[None]:
    """Puts other thresholds in force, in this thread alone."""
    earlier = _in_force.set(thresholds)
    try:
        yield
    finally:
        _in_force.reset(earlier)
