"""Numbers and reason codes in words."""

from collections.abc import Iterable

from netmotif_spark.common.result_names import Status
from netmotif_spark.results.records import Decision, Estimate, Interval, SaturationEstimate

NAMED_AT_MOST = 3
# Every reason code, as a clause that can follow "because".
REASONS: dict[Status, str] = {
    "no_positivity": "too many users could never have had that exposure",
    "partly_adjusted": "the arms hold different users, and the pre-period takes out only a part of that",
    "constant_metric": "the metric is the same for every unit",
    "capped_metric": "`winsorize` caps every value to the same one",
    "empty_metric": "the metric is empty for every unit",
    "infinite_metric": "the metric holds an infinite value",
    "zero_denominator": "the metric's denominator sums to zero",
    "zero_control_mean": "the control mean is zero",
    "too_few_units": "too few units or clusters have the metric",
    "empty_condition": "no unit had that exposure",
    "k_exceeds_arm": "K is larger than the arm",
    "no_k_qualifies": "no K qualifies",
    "negative_variance": "the conservative variance came out negative",
    "noisy_denominator": "the ratio's denominator under a launch is too uncertain",
    "skewed_metric": "the metric is too rare or too skewed for so few units",
    "sampled_friends": "sampling hides too many friends from it",
    "too_few_pairs": "too few users share their arm with a friend",
    "constrained_design": "the design leaves too many users, or their friends, no choice of arm",
    "dependent_design": "the supplied replicates tie friends' arms together",
    "no_reach": "no effect from beyond friends was found",
    "ratio_metric": "a ratio has no outcome per user to pass on",
    "quantile_metric": "a quantile has no outcome per user to pass on",
    "friends_outside": "it also travels through friends outside the experiment",
    "weak_instruments": "the data cannot tell how far it travels",
    "feedback_misfit": "it does not spread as outcomes that feed back would",
    "unknown_joint_chances": "the design does not give two users' joint chance of an arm",
    "capped_events": "`winsorize` caps users' totals, and not single events",
    "no_earlier_partners": "too few users had events with each other both before `start` and since",
    "tied_quantile": "too many users have the quantile's very value; compare the share above it instead",
    "infinite_pre_period": "the metric holds an infinite value before `start`",
    "users_moved": "users change arm during the days that the metric covers",
    "moved_quantile": "it is a quantile, and users change arm during the days that it covers",
    "too_few_steady": "too few users kept one arm through the days that the metric covers",
    "coarse_times": "its events are timed too coarsely to tell the phases apart",
    "several_phases": "the metric is summed over phases with different arms",
    "other_variants": "its motifs cannot tell friends in another variant from friends in control",
    "unequal_chances": "users' unequal chances would bias it",
    "quantile_segment": "a segment has a quantile of its own",
    "changed_segment": "the arms differ in that segment, so the treatment may have changed who is in it",
    "closed_arm": "some users had no chance of that variant",
    "paused_days": "the metric cannot leave out the days on which the experiment was paused",
    "quantile_events": "a quantile is of users' totals, and not of single events",
    "own_window": "the metric has a `window` of its own",
    "several_tables": "the metric's two parts are from different tables",
    "unknown_chances": "the design is known by its replicates alone",
    "no_own_arm": "it starts from a user's own arm, and an audience has none",
    "no_own_totals": "the metric is no sum of events that each name a unit of the experiment",
    "no_ties": "none of these events runs along the graph",
    "shared_audience": "a few units, or a few heavy members, make up too much of the audience",
    "audience_quantile": "a quantile of an audience does not add up over its ties",
    "no_plain_effect": "the plain test shows no clear effect to take a share of",
    "unclear_effect": "the effect is too uncertain to take a share of",
    "not_a_motif_metric": "`motif_metrics` leaves the metric out",
    "split_clusters": "its model needs each cluster to be in one arm",
    "unsupported": "the estimator has not been shown to work with this design and kind of metric",
    "earlier_release": "an earlier release made this run",
}
WITHIN_PHASES = (
    "Take it from an event table, with no `window`, so that each phase is read under its own arms."
)
# What to do, where a change to the spec or the data would give the number
REMEDIES: dict[Status, str] = {
    "infinite_metric": "Leave such rows out with a `where`.",
    "infinite_pre_period": "Leave such events out with a `where`, or remove the pre-period.",
    "users_moved": (
        "State `spillover: not_harmful` or `none` if you know it to be so, or take the metric from an event "
        "table with no `window`."
    ),
    "moved_quantile": WITHIN_PHASES,
    "too_few_steady": WITHIN_PHASES,
    "paused_days": WITHIN_PHASES,
    "closed_arm": "State `spillover: not_harmful` or `none` if you know it to be so, or use a sum or count.",
    "coarse_times": "Give the events' times of day.",
    "unknown_joint_chances": "Declare the design itself in place of its replicates.",
    "no_ties": "Check that the graph and the events write their ids alike, and that the graph is recent.",
    "audience_quantile": "Compare the share above a fixed value instead.",
    "unsupported": "Use a plain sum or count, or a simpler design.",
}


def p_text(p: float) -> str:
    """Such as "p = 0.032"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def number(value: float | None, digits: int = 3) -> str:
    """Writes a number to a few significant digits, and a large one in full."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:#.{digits}g}".removesuffix(".")


def percent(value: float, decimals: int = 1) -> str:
    """Writes a share in percent, with its sign."""
    return f"{value:+.{decimals}%}"


def explanation(decision: Decision) -> str:
    """What stands under the headline. The stored reason is that of `decision`, and not of the condition."""
    return (
        f"Without that, it cannot be decided. {decision.reason}"
        if decision.is_conditional
        else decision.reason
    )


def listed(names: Iterable[str], joint: str = "and") -> str:
    """Such as "a, b and c". A long list ends with how many more there are."""
    shown = list(names)
    if len(shown) > NAMED_AT_MOST + 1:
        shown[NAMED_AT_MOST:] = [f"{len(shown) - NAMED_AT_MOST} more"]
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} {joint} {shown[-1]}"


def leaving_out(phases: str, cause: str) -> list[str]:
    """A sentence on the phases of a ramp that a figure could not use, if there are any."""
    return [f"It leaves out {phases}, {cause}, and the other days stand for those."] if phases else []


def in_digits(found: Interval, as_percent: bool = False) -> list[str]:
    """The estimate and the ends, with as many digits as it takes to tell them apart."""
    for digits in range(3, 9):
        shown = [percent(value, digits - 2) if as_percent else number(value, digits) for value in found]
        if len(set(shown)) == len(set(found)):
            break
    return shown


def interval(found: Interval | None, as_percent: bool = False) -> str:
    """Such as "4.20 [4.19, 4.22]"."""
    return "n/a" if found is None else "{} [{}, {}]".format(*in_digits(found, as_percent))


def ends(found: Interval, as_percent: bool = False) -> str:
    """The bracket alone."""
    return interval(found, as_percent).partition(" ")[2]


def estimated(estimate: Estimate | SaturationEstimate | None) -> str:
    """A selected estimate, if there is one."""
    return interval(estimate.interval, estimate.estimand == "lift") if estimate else interval(None)
