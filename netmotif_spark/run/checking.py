"""Tries a spec on the first rows of its tables. It refuses only what an analysis of them all would."""

from dataclasses import replace
from datetime import date

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.job import Job
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.inputs.columns import SectionName, UnitsAsked
from netmotif_spark.inputs.design import apply_design
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.enrolment import exposed_by
from netmotif_spark.inputs.event_scan import open_events
from netmotif_spark.inputs.files.filters import with_matches
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import Table, report_faults
from netmotif_spark.inputs.files.times import is_unreadable, no_time, time_of
from netmotif_spark.inputs.id_forms import unlike
from netmotif_spark.inputs.log_times import with_log_times_as_meant
from netmotif_spark.inputs.phases import ramp_of, with_settled_phases
from netmotif_spark.inputs.units import Population, read_units
from netmotif_spark.inputs.user_column import columns_used, refuse_row_numbers_as_users
from netmotif_spark.metrics.aggregates import EventPlan
from netmotif_spark.metrics.calendar import Calendar
from netmotif_spark.metrics.plan import Period, aggregate_of
from netmotif_spark.metrics.zone import Zone
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric

SAMPLED_ROWS = 20_000
SAMPLED_IDS = 2_000


def check_spec(job: Job, spec: Spec, as_of: date) -> list[str]:
    """Raises `InputError`, or returns notes on how the tables were read."""
    with job.reading(spec.time_zone), blaming(*spec.sources):
        spec = with_settled_phases(job.root.spark, spec).with_the_arms_begun(as_of)
        last_day = spec.last_day(as_of)
        units = _check_users(job, spec, last_day, "units")
        measured = _check_users(job, spec, last_day, "audience") if spec.audience else units
        if spec.held_out:
            _check_holdouts(job, spec)
        if not spec.audience:
            resolve_features(spec, units.layout)
        if not spec.edges.events:
            _check_edges(job, spec, measured, units)
        for name, source in spec.events.items():
            metrics = [metric for metric in spec.event_metrics if metric.events == name]
            if metrics or name == spec.edges.events:
                _check_events(job, name, source, metrics, measured, units)
    # A count from a sample would mislead.
    return [note for note in dict.fromkeys(job.ledger.notes) if not note[0].isdigit()]


def _check_holdouts(job: Job, spec: Spec) -> None:
    for units in spec.held_out:
        with blaming(units):
            open_table(job.root.spark, units, [*filter(None, [units.id]), units.treatment])


def _sampled(table: Table) -> Table:
    return replace(table, frame=table.frame.limit(SAMPLED_ROWS), near_window=None)


def _check_users(job: Job, spec: Spec, last_day: date, section: SectionName) -> Population:
    asked = UnitsAsked.of(spec, section)
    table = _sampled(open_table(job.root.spark, asked.source, asked.columns))
    refuse_row_numbers_as_users(table, asked.source.id, section)
    is_whole = table.frame.count() < SAMPLED_ROWS
    ramp = ramp_of(spec, last_day) if section == "units" else None
    if is_whole and section == "units":
        table = with_log_times_as_meant(table, spec)
        table = exposed_by(
            table, spec.units, last_day, job.ledger, spec.start, spec.design.closes_at(last_day)
        )
    elif asked.source.time_column:
        # A log's first rows are not each user's first, so neither their arms nor their phases can be judged.
        _refuse_unreadable_times(table, asked.source.time_column)
        first_arms = spec.units.model_copy(
            update={"two_arms": "first", "assigned_at": None, "exposed_at": asked.source.time_column}
        )
        spec = spec.model_copy(update={"units": first_arms})
        table = replace(table, frame=table.frame.where(time_of(table, asked.source.time_column).isNotNull()))
        ramp = None
    population = read_units(table, spec, job.scratch, job.ledger, ramp, section)
    if is_whole and section == "units":
        apply_design(population, spec, job.scratch)
    return population


def _refuse_unreadable_times(table: Table, name: str) -> None:
    unreadable = table.frame.agg(F.min(F.when(is_unreadable(table, name), table.text(name)))).collect()[0][0]
    if unreadable is not None:
        raise no_time(table, name, unreadable)


def _check_edges(job: Job, spec: Spec, members: Population, units: Population) -> None:
    edges = open_edges(job.root.spark, spec.edges)
    job.ledger.notes += edges.table.notes
    ends = job.scratch.materialize(edges.ends.limit(SAMPLED_ROWS))
    report_faults(ends, edges.table.label)
    if spec.edges.time:
        _refuse_unreadable_times(_sampled(edges.table), spec.edges.time)
    if ends.isEmpty():
        raise InputError(f"{edges.table.label} has no edge. Check the file and any `where` filter.")
    if spec.edges.min_match:
        for end, name, users in (("src", edges.options.src, members), ("dst", edges.options.dst, units)):
            _refuse_other_ids(edges.table, str(name), ends.select(F.col(end).alias("id")), users)


def _check_events(
    job: Job, name: str, source: Events, metrics: list[Metric], users: Population, others: Population
) -> None:
    aggregates = tuple(aggregate_of(metric, metric.name, Period(0, 1)) for metric in metrics)
    plan = EventPlan(Calendar(Zone(offsets=(0,)), date.today(), 0, 1), aggregates, 1)
    opened = open_events(job, name, source, metrics, plan, users, others)
    table = _sampled(opened.table)
    job.ledger.notes += [
        *table.notes,
        columns_used(table, {"user is": opened.user.name, "time is": source.time}),
    ]
    _refuse_unreadable_times(table, source.time)
    frame = with_matches(table, table.frame, plan.match_columns)
    numbers = opened.numbers.values()
    rows, profile = job.scratch.materialize_totalling(
        frame.select(
            table.identifier(opened.user.name).alias("id"),
            *plan.match_columns,
            *(column for number in numbers for column in number.columns()),
            *table.faults(opened.user.name),
        ),
        [F.count("*").alias("rows"), *(part for number in numbers for part in number.profile())],
    )
    report_faults(rows, table.label)
    for number in numbers:
        if number.is_category(profile):  # A stray cell may be of a user or a day that does not count.
            number.parsed(profile)
    _refuse_other_ids(table, opened.user.name, rows.select("id"), users)
    if not profile["rows"]:
        job.ledger.notes.append(f"{table.label} has no rows.")
    for at, where in enumerate(plan.filters):
        if profile["rows"] and rows.where(f"match{at}").isEmpty():
            job.ledger.notes.append(f"{table.label}: none of its first {profile['rows']:,} rows has {where}.")


def _refuse_other_ids(table: Table, name: str, listed: DataFrame, users: Population) -> None:
    """Two samples may share no user. But their ids must at least be written alike."""
    found = [row.id for row in listed.dropna().distinct().limit(SAMPLED_IDS).collect()]
    known = users.id_form.sample
    is_case_free = users.ignores_case or table.ignores_case(name)
    if not found or is_case_free or len(unlike(found, known)) < len(found):
        return
    if listed.join(users.frame, "id", "semi").isEmpty():
        raise InputError(
            f"{table.label}: the ids in {name!r} look like {examples(sorted(found))}, and those of "
            f"{users.table.label} like {examples(sorted(known))}. Write them the same way in both, or name "
            "other columns."
        )
