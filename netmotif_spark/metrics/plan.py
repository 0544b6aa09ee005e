"""The columns that a table's events are made into, and which events each one takes."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.metrics.calendar import rounded_down, rounded_up
from netmotif_spark.metrics.coverage import Coverage, ValueColumn
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric, Span

DAYS_COMPARED = 7  # Before the start: for the A/A test, and to tell whether the first nights are complete


class Cell(NamedTuple):
    """What is read of an event's column: its number, whether it is filled, or a hash of its value."""

    kind: Literal["number", "filled", "hash"]
    column: str


class Period(NamedTuple):
    """Days from the start, and for each user from their exposure too."""

    first: float
    after: float
    from_exposure: bool = True
    window: tuple[Span, Span] | None = None
    is_phase: bool = False
    until_exposure: bool = False  # Whether it ends sooner for a user who was exposed before its end
    pauses: tuple[tuple[float, float], ...] = ()  # Stretches that do not count

    def in_steps(self, step: float) -> tuple[float, float]:
        """Its ends, for events that are timed in steps. A phase leaves out one that it has only in part."""
        first = float(rounded_up(self.first, step) if self.is_phase else rounded_down(self.first, step))
        return first, max(float(rounded_down(self.after, step)), first)


@dataclass(frozen=True)
class Aggregate:
    name: str
    how: str
    period: Period
    cell: Cell | None = None
    where: str | None = None
    stands_for: float | None = None  # The days that a sum is scaled up to
    is_only_compared: bool = False  # Whether it serves the A/A test, and no estimate

    def scale(self, step: float) -> float:
        """What takes a sum from the days that were counted to those that it stands for."""
        if self.stands_for is None:
            return 1.0
        first, after = self.period.in_steps(step)
        return self.stands_for / (after - first) if after > first else 0.0


def cell_of(metric: Metric) -> Cell | None:
    """What a metric reads of its column, if it names one."""
    if not metric.column:
        return None
    if metric.aggregation == "distinct":
        return Cell("hash", metric.column)
    return Cell("filled" if metric.aggregation in ("count", "active_days") else "number", metric.column)


def aggregate_of(metric: Metric, name: str, period: Period, stands_for: float | None = None) -> Aggregate:
    """A metric's own aggregate, over some period."""
    return Aggregate(name, metric.aggregation, period, cell_of(metric), metric.where, stands_for)


def pre_period(days: int) -> Period:
    """Gives a pre-period of so many days.

    It ends at the start, after which friends may be treated, or at the user's own exposure if sooner.
    """
    return Period(-days, 0, from_exposure=False, until_exposure=True)


def phase_period(ramp: Ramp, phase: int, from_exposure: bool = True) -> Period:
    """The days of one phase."""
    return Period(ramp.bounds[phase], ramp.bounds[phase + 1], from_exposure, is_phase=True)


def aggregates_of(table: str, method: Method, days: int, ramp: Ramp | None) -> list[Aggregate]:
    """All that the metrics' coverage asks of one table, and the pre-periods. `days` are the window's."""
    parts = {metric.name: metric for metric in method.event_metrics if metric.events == table}
    asked = (column for metric in method.metrics for column in Coverage(metric, method, ramp).all_columns)
    listed = [_made(it, parts[it.part], days, ramp) for it in dict.fromkeys(asked) if it.part in parts]
    before = [aggregate_of(it, it.before, pre_period(it.pre_days)) for it in parts.values() if it.pre_days]
    return listed + before


def histories_of(table: str, method: Method) -> list[Aggregate]:
    """Lists for the A/A test a table's metrics that have no pre-period, over the days before the start."""
    parts = (metric for metric in method.event_metrics if metric.events == table and not metric.pre_days)
    return [
        replace(aggregate_of(part, part.before, pre_period(DAYS_COMPARED)), is_only_compared=True)
        for part in parts
    ]


def _made(column: ValueColumn, part: Metric, days: int, ramp: Ramp | None) -> Aggregate:
    if ramp is None or column.phase is None:
        first, after = (ramp.bounds[0], ramp.bounds[-1]) if ramp else (0, days)
        window = part.window.spans if part.window else None
        return aggregate_of(
            part, column.name, Period(first, after, window=window, pauses=ramp.pauses if ramp else ())
        )
    if column.stands_for == "its phase":  # Where enrolment grows, users were in control before they joined.
        period = phase_period(ramp, column.phase, from_exposure=not ramp.grows)
        return aggregate_of(part, column.name, period, ramp.days[column.phase])
    stands_for = ramp.days.sum() if column.stands_for else None
    return aggregate_of(part, column.name, phase_period(ramp, column.phase), stands_for)
