"""The columns that a table's events are made into, and which events each one takes."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric, Span


class Cell(NamedTuple):
    """What is read of an event's column: its number, whether it is filled, or a hash of its value."""

    kind: Literal["number", "filled", "hash"]
    column: str


class Period(NamedTuple):
    """Days from the start, and for each user from their exposure too."""

    first: int
    after: int
    from_exposure: bool = True
    window: tuple[Span, Span] | None = None


@dataclass(frozen=True)
class Aggregate:
    name: str
    how: str
    period: Period
    cell: Cell | None = None
    where: str | None = None
    scale: float = 1.0


def cell_of(metric: Metric) -> Cell | None:
    if not metric.column:
        return None
    if metric.aggregation == "distinct":
        return Cell("hash", metric.column)
    return Cell("filled" if metric.aggregation in ("count", "active_days") else "number", metric.column)


def aggregates_of(metric: Metric, method: Method, days: int, ramp: Ramp | None) -> list[Aggregate]:
    """The metric's own column, then its pre-period's and its phases'. `days` are those of the window."""

    def aggregate(name: str, period: Period, scale: float = 1.0) -> Aggregate:
        return Aggregate(name, metric.aggregation, period, cell_of(metric), metric.where, scale)

    first, after = 0, days
    users = [it for it in method.metrics if metric.name in it.parts]
    if ramp and (ramp.moves or all(map(method.splits_by_day, users))):
        first, after = ramp.bounds[ramp.named : ramp.named + 2]
    period = Period(first, after, window=metric.window.spans if metric.window else None)
    # One phase stands for all the days.
    listed = [aggregate(metric.name, period, days / (after - first) if metric.adds_by_day else 1.0)]
    if metric.pre_days:  # It ends at the start for everyone: after that, friends may already be treated.
        listed.append(aggregate(metric.before, Period(-metric.pre_days, 0, from_exposure=False)))
    if ramp and metric.adds_by_day:
        for phase in ramp.phases:
            period = Period(ramp.bounds[phase], ramp.bounds[phase + 1], from_exposure=not ramp.grows)
            listed.append(aggregate(metric.in_phase(phase), period))
    return listed
