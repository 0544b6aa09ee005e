"""Days on which a table, or one arm of it, has too few rows. `lateness` judges the table's last days."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.health.own_events import in_words
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.inference.daily_rows import MISSING, ShortStretch, short_stretches
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.wording import listed, p_text

MOST_DATES = 5  # In a message


def missing_days(table: RowTable) -> str | None:
    """How the table falls short on days in the middle of the window, if it does."""
    shares = table.share_of_usual
    days = np.flatnonzero(shares < MISSING)
    if not len(days):
        return None
    dates = _dates([table.date_at(day) for day in days])
    if not shares[days].any():
        return f"is empty on {dates}"
    return f"has only {shares[days].mean():.0%} of its usual events on {dates}"


def short_days(table: RowTable) -> Iterator[RowLoss]:
    """The evidence for each variant."""
    if table.read.events.source.assume_complete:
        return
    for arm in range(1, len(table.kept)):
        short = list(_short_arms(table, arm))
        yield from (_short_arm(table, arm, *it) for it in short)
        yield from _thin_in_both(table, arm, [stretch.days for _, stretch in short])


def _thin_in_both(table: RowTable, arm: int, of_one_arm: list[slice]) -> Iterator[RowLoss]:
    """Thin days count for too little, which matters as far as the effect differs on them."""
    shares = table.share_of_usual
    for days in of_one_arm:
        shares[days] = 1
    thin = np.flatnonzero((shares >= MISSING) & (shares < 1))
    kept = table.kept[[0, arm]]
    if not (len(thin) and kept.any(axis=1).all()):
        return
    growth = 1 + kept[:, thin] @ (1 / shares[thin] - 1) / kept.sum(axis=1)
    change = growth[1] / growth[0] - 1
    events = table.read.events
    yield RowLoss(
        variant=events.user.population.layout.arms[arm],
        check="rows_left_out",
        p_value=0.0,
        size=float(abs(change)),
        direction=float(np.sign(change)),
        is_stark=False,
        detail=(
            f"The table {events.name!r} has {shares[thin].mean():.0%} of its usual events"
            f"{in_words(table.kind)} on {_dates([table.date_at(day) for day in thin])}."
        ),
        advice=f"Load the rest of those days. {if_complete(events.name)}",
    )


def _short_arms(table: RowTable, arm: int) -> Iterator[tuple[int, ShortStretch]]:
    """Those that chance cannot explain, each with its arm: the variant, or the control."""
    rows = table.of_units
    population = table.read.events.user.population
    before = rows[:, : table.start].sum(axis=1)
    alike = before if before[[0, arm]].all() else table.users
    for short, other in ((arm, 0), (0, arm)):
        even = float(ratio(alike[short], alike[other], 0.0))
        # An effect that grows raises the variant's rows, and so does a ramp.
        must_fall = short == 0 or population.ramp is not None
        for stretch in short_stretches(rows[short], rows[other], table.start, even, table.phases):
            is_clear = stretch.p_value < policy().alarm_level and (stretch.has_fallen or not must_fall)
            if is_clear and table.is_compared[stretch.days].all():
                yield short, stretch


def _short_arm(table: RowTable, arm: int, short: int, stretch: ShortStretch) -> RowLoss:
    events = table.read.events
    arms = events.user.population.layout.arms
    lost = (stretch.expected - stretch.seen) / max(table.kept[short].sum(), 1)
    dates = _dates([table.date_at(day) for day in range(stretch.days.start, stretch.days.stop)])
    is_last = stretch.days.stop == table.kept.shape[1]
    advice = (
        "That arm's events seem to be late, so run again once they have arrived."
        if is_last
        else "That arm's events seem to have been lost, so load them."
    )
    return RowLoss(
        variant=arms[arm],
        check="rows_left_out",
        p_value=stretch.p_value,
        size=lost if short else lost / (1 + lost),
        direction=1.0 if short else -1.0,
        is_stark=stretch.is_stark,
        detail=(
            f"In {events.name!r}, {arms[short]!r} has {stretch.seen:,.0f} events{in_words(table.kind)} on "
            f"{dates}, where the other arm's imply {stretch.expected:,.0f} ({p_text(stretch.p_value)})."
        ),
        advice=f"{advice} {if_complete(events.name)}",
    )


def if_complete(table: str) -> str:
    """The last sentence of any advice on rows that seem to be missing."""
    return f"If the table is complete, set `events.{table}.assume_complete: true`."


def _dates(days: Sequence[date]) -> str:
    more = [f"{len(days) - MOST_DATES} more days"] if len(days) > MOST_DATES else []
    return listed([*map(str, days[:MOST_DATES]), *more])
