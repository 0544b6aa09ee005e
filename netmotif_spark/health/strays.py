"""Ids that stop matching: events of users outside the experiment that may be an arm's, under other ids."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.health.own_events import of_the_events
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.inference.daily_rows import Strays, p_share_fell, strays_at_the_start, strays_in_step
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.wording import p_text

OTHER_IDS = (
    "If one arm logs its users under other ids, it is short of those events, so map them to the ids of the "
    "assignment. If they are only new users, leave them out with the table's `where`."
)


def strays(table: RowTable, tests: int) -> Iterator[RowLoss]:
    """Tests each variant for events whose ids stopped matching the units'.

    `tests` is how many kinds of event the table has.
    """
    if table.read.events.source.assume_complete:
        return
    rows = table.of_units
    non_participants = table.non_participants
    since = slice(table.start, None)
    at_the_start = strays_at_the_start(non_participants, rows[0], table.start)
    if len(rows) == 1 and at_the_start:  # An audience
        yield _loss(table, None, at_the_start, tests, direction=None, is_stark=False)
    for arm, variant in enumerate(table.read.events.user.population.layout.arms[1:], 1):
        if at_the_start:
            # A change is the variant's doing, unless it is the control whose rows fell.
            fall = np.median(rows[0, : table.start]) * len(rows[0, since]) - rows[0, since].sum()
            is_the_control = fall > at_the_start.rows / 4 and _is_short_of(table, 0, arm, at_the_start)
            short = 0 if is_the_control else arm
            is_stark = _is_short_of(table, short, arm - short, at_the_start)
            yield _loss(table, variant, at_the_start, tests, 1.0 if short else -1.0, is_stark)
        for short in (arm, 0):
            in_step = strays_in_step(non_participants[since], rows[short, since], rows[arm - short, since])
            if in_step:
                # A gain that fades while newcomers arrive looks the same, but leaves no arm behind the other.
                is_stark = _is_short_of(table, short, arm - short, in_step)
                yield _loss(table, variant, in_step, 2 * tests, 1.0 if short else -1.0, is_stark)


def _is_short_of(table: RowTable, short: int, other: int, found: Strays) -> bool:
    """Whether an arm has clearly fallen beside the other, by about as many rows as went astray."""
    rows = table.of_units
    before, since = slice(0, table.start), slice(table.start, None)
    even = rows[short, before].sum() / max(rows[other, before].sum(), 1)
    deficit = even * rows[other, since].sum() - rows[short, since].sum()
    is_clear = p_share_fell(rows[short], rows[other], table.start, before, since) < policy().alarm_level
    return bool(is_clear and found.rows / 5 < deficit < 2 * found.rows)


def _loss(
    table: RowTable, variant: str | None, found: Strays, tests: int, direction: float | None, is_stark: bool
) -> RowLoss:
    p_value = min(found.p_value * tests * len(table.smaller_arms), 1.0)
    share = found.rows / max(np.sum(table.everyones[table.start :]), 1)
    return RowLoss(
        variant=variant,
        check="rows_left_out",
        p_value=p_value,
        size=found.rows / table.smaller_arms[variant],
        direction=direction,
        is_stark=is_stark,
        detail=(
            f"{of_the_events(table.read, table.kind)}, {share:.1%} more than before have ids that match "
            f"{table.whom} of the experiment ({p_text(p_value)})."
        ),
        advice=OTHER_IDS,
    )
