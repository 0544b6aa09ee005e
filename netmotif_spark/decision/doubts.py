"""The one rule for doubt: what a finding about the data does to a decision.

A finding is corrected for, or it is bounded and added to the interval, or it stops `ship` and `roll_back`.
A failed check that stops them has one of two severities:

    invalidates   The data are faulty, and the decision is `unhealthy`.
    blocks        The data cannot settle this metric. It shows nothing either way, and nothing ships.

What is left, a `caution`, tells the reader of a finding that the interval or the error rate allows for.
"""

from collections.abc import Iterable

import numpy as np

from netmotif_spark.decision.allowances import Widening
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import DominantUnits, KnownShares, RowLoss, TiedValues
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, Finding, Severity

MOST_LOST = 100.0  # Times the rows that were kept. It keeps an interval's ends finite.


def invalidating(checks: Iterable[Check]) -> list[str]:
    """What the failed checks that rule out any decision say, once each."""
    return _details(checks, "invalidates")


def blocking(checks: Iterable[Check]) -> list[str]:
    """What the failed checks that leave a metric unsettled say, once each."""
    return _details(checks, "blocks")


def _details(checks: Iterable[Check], severity: Severity) -> list[str]:
    return list(
        dict.fromkeys(check.detail for check in checks if check.severity == severity and not check.passed)
    )


def bounds_on_doubts(found: MetricFindings) -> tuple[Widening, ...]:
    """What any estimator's interval must allow for, because of how this metric's data are."""
    return (
        *_for_empty_values(found),
        *_for_uneven_losses(found),
        *_for_tied_values(found),
        *_for_dominant_units(found),
    )


def bounded_doubts(found: MetricFindings) -> list[str]:
    """What was seen and what to do, for the faults of the data that widen the interval."""
    said = [f"{loss.detail} {loss.advice}" for loss in _uneven_losses(found)]
    checks = (found.check("empty_by_arm"), found.check("dominant_units"))
    return [*said, *(check.detail for check in checks if check and not check.passed)]


def without_doubts(found: MetricFindings) -> MetricFindings:
    """Gives the findings as if no check had blocked the metric, and no fault had widened its interval."""

    def is_a_doubt(record: Finding) -> bool:
        is_a_block = isinstance(record, Check) and record.severity == "blocks"
        return is_a_block or isinstance(record, RowLoss | KnownShares | DominantUnits)

    return MetricFindings(record for record in found if not is_a_doubt(record))


def share_for_changed_rules(found: MetricFindings) -> float:
    """The share of the error rate that is left. Each set of rules that was tried takes an equal part."""
    changes = found.check("spec_changes")
    return 1 / (1 + (changes.value or 0)) if changes and changes.severity == "caution" else 1.0


def _for_empty_values(found: MetricFindings) -> tuple[Widening, ...]:
    """Leaving out a share q of any values moves their mean by at most sd x sqrt(q / (1 - q))."""
    known = found.known_shares
    if known is None or not known.p_value < policy().empty_level:
        return ()
    odds = abs(known.treated - known.control) / max(min(known.control, known.treated), 1e-9)
    bias = float(known.spread * np.sqrt(odds))
    return (Widening("empty_values", bias, bias),)


def _uneven_losses(found: MetricFindings) -> list[RowLoss]:
    """The largest of each fault. One fault, with one remedy, may be measured in several ways."""
    losses = [it for it in found.of_kind(RowLoss) if it.p_value < policy().alarm_level and it.size > 0]
    ascending = sorted(losses, key=lambda it: (it.size, it.detail))
    return list({loss.advice: loss for loss in ascending}.values())


def _for_uneven_losses(found: MetricFindings) -> tuple[Widening, ...]:
    """The rows that an arm lost are put back, as if they were like those that it kept."""
    losses = _uneven_losses(found)
    estimator = found.direct_estimator if found.pick(found.direct_estimator) else "debiased"
    treated = found.pick(estimator, "mu1")
    control = found.pick(estimator, "mu0")
    if not (losses and treated and control):
        return ()
    below = above = 0.0
    for loss in losses:
        level = treated.interval.estimate
        if not loss.direction:
            level = max(level, control.interval.estimate, key=abs)
        bias = min(loss.size, MOST_LOST) * abs(level)
        direction = (loss.direction or 0) * level
        below += bias if direction <= 0 else 0.0
        above += bias if direction >= 0 else 0.0
    return (Widening("rows_left_out", below, above),)


def _for_tied_values(found: MetricFindings) -> tuple[Widening, ...]:
    return tuple(Widening("tied_values", it.below, it.above) for it in found.of_kind(TiedValues))


def dominant_units(found: MetricFindings) -> list[DominantUnits]:
    """Lists the dominant units that are in doubt.

    A cluster averages many users' responses, so it must hold more than a creator must.
    """
    least_share = 0.0 if found.nouns else policy().dominant_share
    return [units for units in found.of_kind(DominantUnits) if units.share >= least_share]


def margin_of_error(found: MetricFindings) -> float:
    """Gives the margin of error of the direct effect or of a launch, whichever is smaller.

    Infinite with neither.
    """
    estimates = filter(None, (found.pick(found.direct_estimator), found.pick("debiased")))
    return min((row.interval.upper - row.interval.estimate for row in estimates), default=np.inf)


def _for_dominant_units(found: MetricFindings) -> tuple[Widening, ...]:
    """In its other arm, such a unit may have anything from none of its metric to twice as much."""
    sizes = (max(units.size - margin_of_error(found), 0.0) for units in dominant_units(found))
    return tuple(Widening("dominant_units", size, size) for size in sizes)
