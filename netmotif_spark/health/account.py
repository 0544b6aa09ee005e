"""The account of rows: all that the readers set aside, by arm, and the evidence that it was uneven.

`decision/judging.py` weighs that evidence against each metric's effect.
"""

from collections.abc import Container, Iterator
from dataclasses import replace

from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.health.mixed_units import mixed_in_events, mixed_in_units
from netmotif_spark.health.null_filters import null_filters
from netmotif_spark.health.own_events import KindLoss, account_for_own_events, own_losses
from netmotif_spark.health.repeats import conflicting_rows, repeated_rows
from netmotif_spark.health.row_table import RowTable
from netmotif_spark.health.short_days import short_days
from netmotif_spark.health.unmatched_events import account_for_unmatched, unmatched_losses
from netmotif_spark.health.users import dilutions, user_losses
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.plan import cell_of
from netmotif_spark.results.evidence import RowLoss
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import COUNTS_REPEATS, Metric


def findings_on_users(
    spec: Spec, population: Population, assigned: Assigned, ledger: Ledger
) -> Iterator[Finding]:
    """Checks the units table for users who were lost or left out."""
    yield from user_losses(population, assigned, ledger)
    yield from mixed_in_units(population, assigned)
    if ledger.counts.get("units_kept_in_first_arm"):
        yield from dilutions(spec, population)


def findings_on_events(read: TableRead, spec: Spec, assigned: Assigned, ledger: Ledger) -> Iterator[Finding]:
    """Checks one event table. Each is for the metrics that take the kind of event that it is about."""
    account_for_own_events(read, ledger)
    account_for_unmatched(read, ledger)
    kinds = kinds_of(read, spec)
    losses = [
        *own_losses(read, kinds, assigned),
        *unmatched_losses(read, kinds, assigned, ledger),
        *null_filters(read, kinds, read.events.user, assigned, ledger),
        *((kind, loss) for kind in kinds for loss in short_days(RowTable(read, kind))),
        *repeated_rows(read, kinds_of(read, spec, COUNTS_REPEATS), assigned),
        *conflicting_rows(read, kinds),
    ]
    yield from by_metric(read, spec, losses, mixed_in_events(read, kinds, assigned))


def _kind(metric: Metric) -> EventKind:
    return EventKind(metric.where, cell_of(metric))


def kinds_of(read: TableRead, spec: Spec, aggregations: Container[str] | None = None) -> list[EventKind]:
    """The kinds of event that the metrics take from a table, or only those that aggregate them so."""
    own = (metric for metric in spec.event_metrics if metric.events == read.events.name)
    return list(
        dict.fromkeys(_kind(it) for it in own if aggregations is None or it.aggregation in aggregations)
    )


def _as_it_bears(loss: RowLoss, metric: Metric, part: Metric) -> RowLoss:
    """More rows may move a mean, a maximum or a ratio either way."""
    grows_with_rows = not metric.denominator and part.aggregation not in ("mean", "max")
    return replace(loss, metric=metric.name, direction=loss.direction if grows_with_rows else None)


def by_metric(
    read: TableRead, spec: Spec, losses: list[KindLoss], mixed: dict[EventKind, Check]
) -> Iterator[Finding]:
    """Each finding, for each metric that takes its kind of event."""
    own = {metric.name: metric for metric in spec.event_metrics if metric.events == read.events.name}
    for metric in spec.metrics:
        parts = [own[part] for part in metric.parts if part in own]
        taken = [_kind(part) for part in parts]
        yield from dict.fromkeys(
            _as_it_bears(loss, metric, part)
            for part in parts
            for kind, loss in losses
            if kind == _kind(part) and (loss.check != "repeated_events" or part.aggregation in COUNTS_REPEATS)
        )
        if checks := [mixed[kind] for kind in taken if kind in mixed]:
            gravest = max(checks, key=lambda it: (it.severity == "invalidates", not it.passed))
            yield replace(gravest, metric=metric.name)
