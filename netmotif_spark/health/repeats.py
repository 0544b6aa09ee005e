"""Events that are logged twice, and rows that share an `event_id` and yet differ."""

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.inputs.event_rows import EventTable
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.names import data_columns, plain
from netmotif_spark.inputs.files.times import midnight, time_of
from netmotif_spark.metrics.volume import CONFLICT
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check, Severity
from netmotif_spark.results.wording import listed

EVENT_ID_NAMES = ("eventid", "insertid", "messageid", "uuid")
LEAST_REPEATS = 0.001  # The arms' difference, as a share of the events
MOST_CONFLICTS = 0.001  # Of the events, for a caution to be enough


def repeats(read: TableRead, arms: tuple[str, ...]) -> Check:
    """Events at one user's same instant raise the question. Only then are the table's other columns read."""
    name = read.events.name
    p, _ = repeats_differ(read.counts.repeats)
    if p >= policy().alarm_level:
        return _repeated_events(name, arms, p, None)
    p, shares = repeats_differ(_exact_repeats(read.events, len(arms)))
    # In a table that is timed coarsely, equal rows are natural, and a busier arm has more of them.
    if read.grain.is_coarse and shares.min() > shares.max() / 10:
        return _repeated_events(name, arms, 1.0, None)
    return _repeated_events(name, arms, p, shares)


def _exact_repeats(events: EventTable, arms: int) -> np.ndarray:
    """As `EventCounts.repeats`, for rows that agree in an event's id and all that is used, or throughout."""
    table = events.table
    calendar = events.plan.calendar
    names = data_columns(table.columns)
    whole_row = F.xxhash64(*(table.cell_hash(at) for at, name in enumerate(table.columns) if name in names))
    ids = [
        F.when(table.text(name).isNotNull(), F.xxhash64(table.text(name)))
        for name in names
        if plain(name) in EVENT_ID_NAMES
    ]
    used = [
        table.text(name) for name in (events.source.other, *(it.column for it in events.plan.cells)) if name
    ]
    time = time_of(table, events.source.time)
    in_window = (time >= midnight(calendar.start)) & (time < midnight(calendar.date_of(calendar.after)))
    rows = table.frame.where(in_window).select(
        events.user.cell.alias("id"), F.xxhash64(F.coalesce(*ids[:1], whole_row), *used).alias("row")
    )
    by_user = (
        events.user.matched(rows, "id", "key")
        .dropna()
        .groupBy("key")
        .agg(F.count("*").alias("events"), (F.count("*") - F.count_distinct("row")).alias("repeats"))
    )
    users = events.user.population.frame.select("key", "arm").join(by_user, "key", "left").fillna(0)
    columns = [F.lit(1.0), F.col("events").cast("double"), F.col("repeats").cast("double")]
    products = np.zeros((arms, 3, 3))
    for arm, *sums in users.groupBy("arm").agg(*(F.sum(a * b) for a in columns for b in columns)).collect():
        products[arm] = np.reshape(sums, (3, 3))
    return products


def repeats_differ(products: np.ndarray) -> tuple[float, np.ndarray]:
    """A p-value, and each arm's share of repeats. `products` is as `EventCounts.repeats`.

    Under no difference, Var(an arm's share) = sum over all users of (repeats - share x events)^2
    / (users x its users x (events per user)^2).
    """
    users, events, repeats = products[:, 0].T
    shares = ratio(repeats, events, 0.0)
    p_values = [1.0]
    for arm in range(1, len(products)):
        both = products[0] + products[arm]
        if min(events[0], events[arm]) and abs(shares[arm] - shares[0]) > LEAST_REPEATS:
            residual = np.array([0, -both[0, 2] / both[0, 1], 1])
            spread = residual @ both @ residual * both[0, 0] / both[0, 1] ** 2
            error = np.sqrt(max(spread, 0) * (1 / users[0] + 1 / users[arm]))
            p_values.append(two_sided(float(ratio(shares[arm] - shares[0], error, np.inf))))
    return min(1.0, min(p_values) * (len(products) - 1)), shares


def _repeated_events(table: str, arms: tuple[str, ...], p: float, shares: np.ndarray | None) -> Check:
    detail = f"No arm repeats its events in {table!r} more than another."
    if shares is not None:
        each = ", ".join(f"{share:.1%} in {arm!r}" for arm, share in zip(arms, shares, strict=True))
        detail = f"Of the events in {table!r}, those that repeat another are {each}; p = {p:.2g}."
    advice = (
        "The treatment seems to change how events are logged. "
        f"Name the column that identifies an event as `events.{table}.event_id`, and repeats are removed."
    )
    return check(
        "repeated_events",
        p >= policy().alarm_level,
        p,
        detail,
        advice,
        severity="invalidates",
        bears_on=("values",),
    )


def conflicts(read: TableRead) -> Check:
    """For a table with an `event_id`. Only the earliest row under one counts, which suits repeats alone."""
    events = read.events
    count = int(read.tally.fates[CONFLICT])
    if not count:
        detail = f"In {events.name!r}, rows under one `event_id` agree in all that the metrics use."
        return check("conflicting_events", True, 0, detail, bears_on=("values",))
    differing = events.rows.where(F.col("fate") == CONFLICT).select("differs_in").distinct().collect()
    detail = (
        f"In {events.name!r}, {count:,} row(s) share an `event_id` with an earlier one, but differ from it "
        f"in {listed(sorted(row.differs_in for row in differing))}."
    )
    advice = (
        "They may be other events, as a refund is under its order's id, and they were left out. Add a column "
        "that "
        f"tells them apart to `events.{events.name}.event_id`. If they are corrections, keep one with a "
        "`where`."
    )
    is_grave = count > MOST_CONFLICTS * read.tally.fates.sum()
    severity: Severity = "invalidates" if is_grave else "caution"
    return check("conflicting_events", False, count, detail, advice, severity=severity, bears_on=("values",))
