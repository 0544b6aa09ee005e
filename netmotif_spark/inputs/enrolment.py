"""Who is in the experiment on a given night, by when they were first exposed."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.special import bdtrc

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.ledger import USERS, Ledger
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.arms import MAX_LABELS, by_arm
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table
from netmotif_spark.inputs.files.times import is_unreadable, midnight, no_time, on_the_clock, time_of
from netmotif_spark.spec.data import Units

MOST_REDRAWN = 0.05  # Of the users seen both before the start and since
ONE_SIDED = 1e-4


@dataclass(frozen=True)
class Unreached:
    """Users who are listed, and have not met the feature. A launch would not have reached them either."""

    ids: DataFrame
    count: int


def exposed_by(
    table: Table,
    units: Units,
    last_day: date,
    ledger: Ledger,
    start: date | None = None,
    closes_at: datetime | None = None,
) -> Table:
    """Without the rows from after that night, so that a backfill sees what the night itself saw."""
    if not units.time_column:
        return table
    id_name = id_column(units.id, table.columns)
    time = time_of(table, units.time_column)
    table.require([id_name])
    after = midnight(last_day + timedelta(1))
    if closes_at:
        after = F.least(after, on_the_clock(closes_at))
    times = list(filter(None, (units.exposed_at, units.assigned_at)))
    unreadable = F.coalesce(*(F.when(is_unreadable(table, name), table.text(name)) for name in times))
    is_early = time < midnight(start) if start else F.lit(False)
    label = table.text(units.treatment, keep=NA_SPELLINGS)
    users = table.frame.groupBy(table.identifier(id_name)).agg(
        F.min(time).alias("first"),
        F.min(unreadable).alias("bad"),
        F.count_if(is_early).alias("early"),
        F.min(label).alias("label"),
    )
    first = F.col("first")
    totals = users.groupBy("label").agg(
        F.min("bad").alias("bad"),
        F.count_if(first.isNull()).alias("never"),
        F.count_if(first >= after).alias("later"),
        F.sum("early").alias("early"),
    )
    by_label = totals.limit(MAX_LABELS + 2).collect()  # With more, the table is refused when it is read.
    never, later, early = (sum(row[name] for row in by_label) for name in ("never", "later", "early"))

    def account_for(name: str, column: str, what: str) -> None:
        ledger.by_arm(name, USERS, what, by_arm(((row.label, row[column]) for row in by_label), units))

    bad = min((row.bad for row in by_label if row.bad is not None), default=None)
    if bad is not None:
        raise no_time(table, units.time_column, bad)
    ledger.record(
        "units_never_exposed", never, f"user(s) have no {units.time_column!r}, and are not in the experiment"
    )
    ledger.record(
        "units_exposed_later", later, f"user(s) were first exposed after {last_day}, and are not in it"
    )
    account_for("units_never_exposed", "never", "Users who were never exposed")
    account_for("units_exposed_later", "later", "Users who were first exposed after this night")
    is_kept = time < after
    if units.assigned_at:
        is_kept &= time_of(table, units.assigned_at) < after
    elif (
        early and start and (cause := _from_before_the_draw(table, units, start, table.frame.where(is_kept)))
    ):
        said = f"exposure(s) are from before `start` ({start}), and {cause}"
        if units.on_invalid == "error":
            raise InputError(
                f"{table.label}: {early:,} {said}. They seem to be from before the users were randomized. "
                f"Leave them out with a `units.where` such as \"{units.time_column} >= '{start}'\", or "
                "correct "
                "`start`."
            )
        ledger.record("exposures_before_start", early, f"{said}, so they were left out")
        account_for("exposures_before_start", "early", "Exposures from before the users were randomized")
        is_kept &= ~is_early
    elif early and not units.assigned_at:
        said = f"exposure(s) are from before `start` ({start}), so any pre-period ends sooner for their users"
        ledger.record("earlier_exposures", early, said)
    return replace(table, frame=table.frame.where(is_kept | F.col("fault").isNotNull()))


def _from_before_the_draw(table: Table, units: Units, start: date, rows: DataFrame) -> str | None:
    """What shows that the exposures before the start are of another draw, such as a dark launch or an A/A
    test.
    """
    time = time_of(table, str(units.time_column))
    label = F.lower(table.text(units.treatment, keep=NA_SPELLINGS))
    has_label = table.text(
        units.treatment, keep=[spelling for spelling in NA_SPELLINGS if spelling in units.arms]
    ).isNotNull()
    early = F.when((time < midnight(start)) & has_label, time)
    late = F.when((time >= midnight(start)) & has_label, time)
    users = rows.groupBy(table.identifier(id_column(units.id, table.columns))).agg(
        F.max_by(label, early).alias("before"), F.min_by(label, late).alias("since")
    )
    found = users.groupBy("before", "since").count().orderBy(F.desc("count")).limit(10_000).collect()
    in_both = sum(count for before, since, count in found if None not in (before, since))
    redrawn = sum(count for before, since, count in found if None not in (before, since) and before != since)
    if redrawn > MOST_REDRAWN * in_both and redrawn >= 5:
        return f"{redrawn:,} of the {in_both:,} users seen both then and since are in another arm now"
    labels = {before for before, _, _ in found if before is not None}
    seen_before = sum(count for before, _, count in found if before is not None)
    seen_since = sum(count for _, since, count in found if since is not None)
    if len(labels) == 1 and seen_since:
        share = sum(count for _, since, count in found if since in labels) / seen_since
        if bdtrc(seen_before - 1, seen_before, share) < ONE_SIDED:
            return f"all of them are in {labels.pop()!r}"
    return None


def unreached(listed: Table, exposed: Table, id_name: str, scratch: Workspace) -> Unreached:
    """The users of `listed` who are not in `exposed`."""
    everyone, inside = (
        it.frame.select(it.identifier(id_name).alias("id")).dropna() for it in (listed, exposed)
    )
    ids, found = scratch.materialize_counting(everyone.subtract(inside), count=F.count("*"))
    return Unreached(composed(ids, ["id"]), found["count"])
