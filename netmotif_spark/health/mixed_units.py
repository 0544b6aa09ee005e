"""Numbers that are added up across currencies, or other units."""

from collections.abc import Iterator
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import examples
from netmotif_spark.health.own_events import is_counted, with_leads
from netmotif_spark.health.tallies import tallies_by_arm
from netmotif_spark.inference.checks import check
from netmotif_spark.inputs.bipartite.side_columns import MONEY, unit_column
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.files.nested import with_fields
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check, Severity
from netmotif_spark.results.wording import p_text

MOST_COMPARED = 8  # The commonest units, whose shares are compared between the arms


def mixed_in_events(read: TableRead, kinds: list[EventKind], assigned: Assigned) -> dict[EventKind, Check]:
    """Checks for mixed units of measure, in each kind of event with a column that looks like its unit."""
    events = read.events
    cells = events.plan.cells
    measured = {
        kind: cells.index(kind.cell)
        for kind in kinds
        if kind.cell and cells.index(kind.cell) in events.units_of_cells
    }
    if not measured:
        return {}
    rows = with_leads(read).where(is_counted())
    units = [F.when(events.is_of(kind), F.col(f"unit{at}")) for kind, at in measured.items()]
    found = {}
    for (kind, at), unit, values in zip(measured.items(), units, _commonest(rows, units), strict=True):
        subject = (
            f"In {events.name!r}, {cells[at].column!r} is added up over the values of "
            f"{events.units_of_cells[at]!r}"
        )
        found[kind] = _mixed(
            rows, unit, values, subject, f"events.{events.name}", events.user.population, assigned
        )
    return found


def mixed_in_units(population: Population, assigned: Assigned) -> Iterator[Check]:
    """The same, for the metrics that are columns of the units table."""
    asked = population.asked
    made = {metric.name for metric in asked.metrics if metric.events}
    ids = [population.id_name, asked.groups["cluster"]]
    for metric in asked.metrics:
        column = None if metric.numerator in made else unit_column(population.table, metric.numerator, ids)
        # A user's row holds many kinds of metric, so only those with such a name are taken for money.
        if column is None or asked.source.assume_one_unit or not MONEY.fullmatch(metric.numerator):
            continue
        table = with_fields(population.table, [column])
        has_amount = ~table.text(metric.numerator).try_cast("double").eqNullSafe(0)
        listed = table.frame.where(has_amount).select(
            table.identifier(population.id_name).alias("id"), F.upper(table.text(column)).alias("unit")
        )
        rows = listed.distinct().join(population.frame.select("id", "key"), "id")
        (values,) = _commonest(rows, [F.col("unit")])
        subject = f"{metric.numerator!r} is averaged over the values of {column!r}"
        yield replace(
            _mixed(rows, F.col("unit"), values, subject, asked.section, population, assigned),
            metric=metric.name,
        )


def _commonest(rows: DataFrame, units: list[Column]) -> list[list[str]]:
    """For each of the columns, from one scan."""
    counted = (
        rows.select(F.posexplode(F.array(*units)).alias("at", "unit")).dropna().groupBy("at", "unit").count()
    )
    ranked = F.sort_array(F.collect_list(F.struct("count", "unit")), asc=False)
    commonest = counted.groupBy("at").agg(F.slice(ranked, 1, MOST_COMPARED)).collect()
    by_column = {at: [row.unit for row in rows] for at, rows in commonest}
    return [by_column.get(at, []) for at in range(len(units))]


def _mixed(
    rows: DataFrame,
    unit: Column,
    values: list[str],
    subject: str,
    key: str,
    population: Population,
    assigned: Assigned,
) -> Check:
    """Fails if amounts in several units are added up. A mix that differs by arm invalidates the run."""
    if len(values) < 2:
        return check("mixed_units", True, None, f"{subject}, of which there is one.", bears_on=("values",))
    arms = population.layout.arms
    compared = values[:1] if len(values) == 2 else values
    tallies = tallies_by_arm(rows, [(unit == it, unit != it) for it in compared], population, assigned)
    shares = [
        (own.share_lost(arm), it, arms[arm])
        for it, own in zip(compared, tallies, strict=True)
        for arm in range(1, len(arms))
    ]
    p_value = min([1.0, *(share.p_value * len(shares) for share, _, _ in shares)])
    detail = f"{subject} ({examples(values)}), as if they were one unit."
    differs = p_value < policy().alarm_level
    if differs:
        share, value, variant = min(shares, key=lambda it: it[0].p_value)
        detail += (
            f" Their mix differs by arm: {value!r} has {share.variant:.1%} of the rows in {variant!r}, and "
            f"{share.control:.1%} in {arms[0]!r} ({p_text(p_value)})."
        )
    advice = (
        f"Convert it, or keep one with a `where`. If it already is in one unit, set `{key}.assume_one_unit: "
        "true`."
    )
    severity: Severity = "invalidates" if differs else "blocks"
    return check("mixed_units", False, p_value, detail, advice, severity=severity, bears_on=("values",))
