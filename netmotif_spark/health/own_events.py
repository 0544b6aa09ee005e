"""The units' own events that no metric takes, whose arm is known.

Reading the table counts them by arm. Only where those counts differ is it read again, for a test that follows
the design, so a sound table costs nothing more.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.health.tallies import tallies_by_arm
from netmotif_spark.inference.losses import KEPT, ArmTallies, p_uneven_loss
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.times import midnight, utc_day_here
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.calendar import MINUTE, SECOND
from netmotif_spark.metrics.left_out import EMPTY, LEAD_TIMES, LOSSES, NO_TIME, REPEATED, TOO_EARLY
from netmotif_spark.metrics.volume import OF_UNIT, TIMELESS
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.wording import p_text

WORTH_A_LOOK = 0.01  # The p-value from the plain counts
MOSTLY_EMPTY = 0.5  # A column that is empty this often in both arms belongs to some kinds of event only.
LEAD_OF = dict(zip(TOO_EARLY, LEAD_TIMES, strict=True))
SINCE_THE_START = TOO_EARLY[-1]
MOST_LIFT_BEFORE = 2  # As a multiple of that after the exposure, which leaves room for noise
# Under clusters, a user's friends may be treated hours before the user is exposed, and rightly matter.
LONGEST_LEAD_IN_CLUSTERS = 5 * MINUTE
LATE_EXPOSURE = (
    "The arms cannot differ before the exposure, so one of them logs it later, and loses the events in "
    "between. "
    "Log it at the same point in every arm, or give an earlier time that they share as `units.exposed_at`."
)
KindLoss = tuple[EventKind, RowLoss]


class Suspect(NamedTuple):
    kind: EventKind
    loss: int


def account_for_own_events(read: TableRead, ledger: Ledger) -> None:
    """Adds their lines to the account."""
    events = read.events
    arms = events.user.population.layout.arms
    counts = read.counts.left_out.lost[..., 0]

    def add(name: str, what: str, kind: EventKind, loss: int) -> None:
        by_arm = dict(zip(arms, counts[events.plan.kinds.index(kind), loss], strict=True))
        ledger.by_arm(f"events:{events.name}:{name}", events.name, what, by_arm)

    add("no_time", "Events with no time", EventKind(), NO_TIME)
    add("repeats", "Repeats of an earlier event", EventKind(), REPEATED)
    add("before_exposure", "Events before their user's exposure", EventKind(), TOO_EARLY[-1])
    for kind in events.plan.kinds:
        if kind.cell:
            add(
                f"empty:{kind.cell.column}",
                f"Events{in_words(kind)} with an empty {kind.cell.column!r}",
                kind,
                EMPTY,
            )


def in_words(kind: EventKind) -> str:
    """What follows "events", if anything."""
    return f" where {kind.where}" if kind.where else ""


def of_the_events(read: TableRead, kind: EventKind) -> str:
    """How a sentence on them begins."""
    return f"Of the events in {read.events.name!r}{in_words(kind)}"


def own_losses(read: TableRead, kinds: list[EventKind], assigned: Assigned) -> Iterator[KindLoss]:
    """The evidence on each kind of event, for each variant."""
    sums = read.counts.left_out
    population = read.events.user.population
    variants = range(1, len(population.layout.arms))
    too_long = [
        it
        for it, lead in LEAD_OF.items()
        if assigned.randomization.clustered and lead > LONGEST_LEAD_IN_CLUSTERS
    ]
    tallies = {}
    for kind in kinds:
        for loss in set(LOSSES) - {REPEATED, *too_long}:  # A true repeat is rightly removed, from any arm.
            lost, squares = sums.lost[read.events.plan.kinds.index(kind), loss].T
            if lost.any():
                tallies[Suspect(kind, loss)] = ArmTallies.per_user(sums.users, lost, squares)
    tests = len(tallies) * len(variants)
    suspects = [
        suspect
        for suspect, plain in tallies.items()
        if min(plain.lost_per_user(arm).p_value for arm in variants) * tests < WORTH_A_LOOK
    ]
    if suspects:
        conditions = [_conditions(read, *suspect) for suspect in suspects]
        tallies |= dict(
            zip(suspects, tallies_by_arm(with_leads(read), conditions, population, assigned), strict=True)
        )
    for (kind, loss), own in tallies.items():
        for arm in variants:
            if loss not in LEAD_OF:
                yield kind, unusable_loss(read, kind, loss, own, arm, tests)
            elif not (loss == SINCE_THE_START and _acts_before_exposure(read, kind, own, arm)):
                yield kind, _too_early(read, kind, LEAD_OF[loss], own, arm, tests)


def with_leads(read: TableRead) -> DataFrame:
    """The rows of the window, and those with no time. `lead` is how long before the exposure each one is."""
    events = read.events
    population = events.user.population
    time = utc_day_here(F.col("time")) if read.grain.holds_utc_days else F.col("time")
    rows = events.rows.where(time.isNull() | (time >= midnight(events.plan.calendar.start)))
    users = lookup(population.frame.select("key", "exposed"), population.layout.units, 16)
    # An event that is timed coarsely may have come as late as the end of its step.
    latest = F.unix_micros(time) + max(read.grain.length, SECOND) - 1
    lead = F.coalesce(F.unix_micros("exposed") - latest, F.lit(0))
    return rows.join(users, "key", "left").withColumn("lead", lead)


def is_counted() -> Column:
    """Tells whether a row of `with_leads` is counted."""
    return (F.col("fate") == OF_UNIT) & (F.col("lead") <= 0)


def _conditions(read: TableRead, kind: EventKind, loss: int) -> tuple[Column, Column]:
    is_of_kind = read.events.is_of(kind)
    if loss == NO_TIME:
        is_lost = is_of_kind & (F.col("fate") == TIMELESS)
    elif loss == EMPTY:
        is_lost = read.events.is_of(kind, filled=False) & is_counted()
    else:
        is_lost = is_of_kind & (F.col("fate") == OF_UNIT) & F.col("lead").between(1, LEAD_OF[loss])
    return is_lost, is_of_kind & is_counted()


def _acts_before_exposure(read: TableRead, kind: EventKind, tallies: ArmTallies, arm: int) -> bool:
    """Whether the arms differ before the exposure much as they do after it, which biases nothing.

    An exposure that is logged late moves events across it, so the arms then differ the opposite way.
    """
    sums = read.counts.left_out
    kept = sums.kept[read.events.plan.kinds.index(kind)] / np.maximum(sums.users, 1)
    before = tallies.lost_per_user(arm)
    lift_before = ratio(before.gap, before.control)
    lift_after = ratio(kept[arm] - kept[0], kept[0])
    return bool(0 < ratio(lift_before, lift_after) <= MOST_LIFT_BEFORE)


def _too_early(
    read: TableRead, kind: EventKind, lead: int, tallies: ArmTallies, arm: int, tests: int
) -> RowLoss:
    arms = read.events.user.population.layout.arms
    per_user = tallies.lost_per_user(arm)
    p_value = min(per_user.p_value * tests, 1.0)
    sums = read.counts.left_out
    kept = sums.kept[read.events.plan.kinds.index(kind), 0] / max(sums.users[0], 1)
    detail = (
        f"Of the events in {read.events.name!r}{in_words(kind)}, {per_user.variant:.3g} a user in "
        f"{arms[arm]!r} and "
        f"{per_user.control:.3g} in {arms[0]!r} fall {LEAD_TIMES[lead]} ({p_text(p_value)})."
    )
    return RowLoss(
        variant=arms[arm],
        check="exposure_timing",
        p_value=p_value,
        size=abs(per_user.gap) / kept if kept else float("inf"),
        direction=float(np.sign(per_user.gap)),
        is_stark=True,  # Nothing but a fault makes the arms differ before the exposure.
        detail=detail,
        advice=LATE_EXPOSURE,
    )


def unusable_loss(
    read: TableRead, kind: EventKind, loss: int, tallies: ArmTallies, arm: int, tests: int
) -> RowLoss:
    """Compares the arms in their events that have no time, or an empty number."""
    if loss == EMPTY and kind.cell:
        fault = f"have an empty {kind.cell.column!r}"
        advice = (
            "They add nothing, so one arm may be short. Fill them in, or leave them out with the metric's "
            "`where`."
        )
    else:
        fault = "have no time"
        advice = "They are left out, so one arm is short. Give them their times."
    found = uneven_loss(read, kind, fault, advice, tallies, arm, tests)
    if loss == EMPTY:  # An empty cell may be the truth, as for a free order.
        is_usual = min(tallies.share_lost(arm)[:2]) > MOSTLY_EMPTY
        return replace(found, is_stark=False, p_value=1.0 if is_usual else found.p_value)
    return found


def uneven_loss(
    read: TableRead, kind: EventKind, fault: str, advice: str, tallies: ArmTallies, arm: int, tests: int
) -> RowLoss:
    """`fault` says what the lost events have, and `tests` is how many such tests the table gets."""
    arms = read.events.user.population.layout.arms
    per_user = tallies.lost_per_user(arm)
    share = tallies.share_lost(arm)
    has_kept = (tallies.sums @ KEPT).any()  # The plain counts have none.
    p_value = min((p_uneven_loss(tallies, arm) if has_kept else per_user.p_value) * tests, 1.0)
    amounts = f"{per_user.variant:.3g} a user in {arms[arm]!r} and {per_user.control:.3g} in {arms[0]!r}"
    if has_kept:
        amounts = f"{share.variant:.1%} in {arms[arm]!r} and {share.control:.1%} in {arms[0]!r}"
    least, most = sorted(share[:2]) if has_kept else (0.0, 0.0)
    change = float(ratio(share.gap, 1 - share.variant, np.inf)) if most > least else 0.0
    return RowLoss(
        variant=arms[arm],
        check="rows_left_out",
        p_value=p_value,
        size=abs(change),
        direction=float(np.sign(change)),
        is_stark=most >= 2 * least,
        detail=f"{of_the_events(read, kind)}, {amounts} {fault} ({p_text(p_value)}).",
        advice=advice,
    )
