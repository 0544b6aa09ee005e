"""The times of a log of exposures or assignments, where it holds only dates."""

from datetime import datetime, time
from itertools import pairwise

from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.files.times import midnight, on_the_clock, time_of, with_days_as_meant, with_times
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.metrics.calendar import DAY
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.fields import moment_text


def with_log_times_as_meant(table: Table, spec: Spec) -> Table:
    """A midnight in UTC is a date, and a row that is dated on the day of a step is of that step."""
    steps = [phase.start for phase in spec.design.phases or () if phase.start.time() != time()]
    steps_at_midnight_in_utc = any(
        session_zone(table.frame.sparkSession, step, step).instant_of(step) % DAY == 0 for step in steps
    )
    for name in dict.fromkeys(filter(None, (spec.units.exposed_at, spec.units.assigned_at))):
        if not steps_at_midnight_in_utc:
            table = with_days_as_meant(table, name)
        if steps and _holds_dates(table, name):
            _refuse_unknown_phases(table, name, spec)
            table = _moved_to_the_steps(table, name, steps)
    return table


def _holds_dates(table: Table, name: str) -> bool:
    logged = time_of(table, name)
    return table.frame.where(logged != F.date_trunc("day", logged)).isEmpty()


def _moved_to_the_steps(table: Table, name: str, steps: list[datetime]) -> Table:
    logged = time_of(table, name)
    moved = (F.when(logged == midnight(step.date()), on_the_clock(step)) for step in steps)
    return with_times(table, name, F.coalesce(*moved, logged))


def _refuse_unknown_phases(table: Table, name: str, spec: Spec) -> None:
    """A date does not say which chance a newcomer had, or which of one day's two steps moved a user."""
    for before, phase in pairwise(spec.design.phases or ()):
        day = phase.start.date()
        shares_a_day = before.start.date() == day
        sets_propensities = phase.sets_propensities and phase.start != spec.design.closes_at()
        splits_newcomers = sets_propensities and phase.start.time() != time() and not spec.units.assigned_at
        if shares_a_day or splits_newcomers:
            if table.frame.where(time_of(table, name) == midnight(day)).isEmpty():
                continue
            raise InputError(
                f"{table.label}: column {name!r} holds dates, and a phase begins at "
                f"{moment_text(phase.start)}, so that day's rows could be of either phase. Give the times "
                f"of day, or leave out the users who were first seen on {day} with `units.where`."
            )
