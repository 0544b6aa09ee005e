"""Every reason for which a verdict's interval is wider than its estimate's, and the rule that joins them.

The allowances in `ON_THE_SHAPE` are rival bounds on one bias, that of taking the response for a straight line
in friends' arms. So on each side only the largest of them counts. Each of the others is added.
"""

from collections.abc import Sequence
from typing import NamedTuple

from netmotif_spark.common.result_names import Cause
from netmotif_spark.results.records import Interval

ON_THE_SHAPE: tuple[Cause, ...] = (
    "slight_departure",
    "unseen_departure",
    "levelling_off",
    "phases_differ",
    "curve_within_phase",
)
IN_WORDS: dict[Cause, str] = {
    "nightly_looks": "The result is read every night, so each night takes only a part of the risk of error.",
    "slight_departure": "The effect of friends is slightly curved, or reaches slightly beyond them.",
    "unseen_departure": "The data cannot rule out a curve in the effect of friends, or a longer reach.",
    "levelling_off": "The effect may level off before everyone is treated.",
    "phases_differ": "The effect differs between the phases, with the share treated or with time.",
    "curve_within_phase": "Within one phase, the effect of friends is curved.",
    "unseen_reach": "The data cannot rule out an effect from beyond friends.",
    "slight_reach": "A slight effect from beyond friends was found.",
    "kind_of_shock": "The metric's level moved between the phases, which may have scaled the effect too.",
    "pooled_phases": "The phases may differ by chance alone, and would then be averaged in another way.",
    "off_graph": "Some events are between users who are not friends in the graph.",
    "third_parties": "Users may take these events from each other, or pass them on.",
    "new_ties": "The treatment seems to work differently on new ties than on those in the graph.",
    "empty_values": "The metric is empty more often in one arm, so the arms hold different users.",
    "rows_left_out": "One arm may have lost more rows than the other, or logged more of them twice.",
    "tied_values": "Many users have the quantile's very value, so it moves in steps.",
    "dominant_units": "One or a few hold much of the metric, and were each seen in one arm alone.",
    "unlike_outsiders": "Friends outside the experiment are unlike those inside, so a launch may miss them.",
    "hub": "A hub that so many users know can bend the estimate, so it takes in the gap between the arms.",
    "not_harmful": "Friends are stated to do no harm, so a launch is at least as good as a user's own arm.",
}

# Where an audience needs other words
FOR_AN_AUDIENCE: dict[Cause, str] = {
    "not_harmful": "Nothing is stated to be taken from others, so a launch is no worse than the plain test.",
}


class Widening(NamedTuple):
    """An allowance as it would be alone: how far it moves each end outwards, in the metric's units."""

    cause: Cause
    below: float
    above: float

    @classmethod
    def towards(cls, cause: Cause, direction: float, size: float) -> "Widening":
        """At the upper end if the direction is positive, and otherwise at the lower."""
        return cls(cause, 0.0, size) if direction > 0 else cls(cause, size, 0.0)

    @classmethod
    def adding(cls, cause: Cause, added: Interval) -> "Widening":
        """For a part of the effect that lies in this interval, and that the estimate leaves out."""
        return cls(cause, max(-added.lower, 0), max(added.upper, 0))


def as_counted(widenings: Sequence[Widening]) -> list[Widening]:
    """Each with what the rule leaves of it. Of equal rivals, the first counts."""
    rivals = [widening for widening in widenings if widening.cause in ON_THE_SHAPE]
    largest_below = max(rivals, key=lambda it: it.below, default=None)
    largest_above = max(rivals, key=lambda it: it.above, default=None)
    counted = []
    for widening in widenings:
        is_added = widening.cause not in ON_THE_SHAPE
        below = widening.below if is_added or widening is largest_below else 0.0
        above = widening.above if is_added or widening is largest_above else 0.0
        counted.append(Widening(widening.cause, below, above))
    return counted


def in_all(widenings: Sequence[Widening]) -> tuple[float, float]:
    """How far they move the lower end together, and the upper."""
    counted = as_counted(widenings)
    return float(sum(it.below for it in counted)), float(sum(it.above for it in counted))
