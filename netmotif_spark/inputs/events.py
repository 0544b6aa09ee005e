"""Metrics from event tables: each table is read once, and aggregated per user for all of its metrics."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

from pyspark.sql import Column, DataFrame, Observation
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Arrival
from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.columns import event_columns
from netmotif_spark.inputs.files.accents import folded_ids, normalised
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.table import Table, report_faults, some_values
from netmotif_spark.inputs.files.times import is_unreadable, midnight, no_time, time_of, within
from netmotif_spark.inputs.units import Population
from netmotif_spark.runtime.job import Job
from netmotif_spark.runtime.joins import id_width, lookup
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric

DAYS_COMPARED = 7  # With the last, to see whether it ends early
LEAST_EVIDENCE = 1000  # So many events with no unit among them mean that the ids do not match.


@dataclass(frozen=True)
class Window:
    """Events count from `start`, or a user's own exposure if that is later, through `as_of`."""

    start: date
    as_of: date

    def before(self, days: int) -> date:
        """The pre-period ends at the start for everyone: after it, friends may already be treated."""
        return self.start - timedelta(days)


def add_event_metrics(
    job: Job, population: Population, spec: Spec, as_of: date
) -> tuple[Population, list[Arrival]]:
    """The population with a value for each event metric and pre-period, and how recent each table is."""
    units, layout = population.frame, population.layout
    arrivals: list[Arrival] = []
    if not spec.event_metrics:
        return population, arrivals
    window = Window(spec.start or units.agg(F.min(F.to_date("exposed"))).collect()[0][0], as_of)
    names, cells = [], []
    for number, name in enumerate(dict.fromkeys(str(metric.events) for metric in spec.event_metrics)):
        metrics = [metric for metric in spec.event_metrics if metric.events == name]
        with blaming(spec.events[name]):
            reader = EventReader(job, name, spec.events[name], metrics, window)
            totals = reader.totals(population)
        arrivals.append(reader.arrival())
        prefixed = totals.toDF("key", *(f"e{number}_{at}" for at in range(len(totals.columns) - 1)))
        units = units.join(lookup(prefixed, layout.units, 8 * len(prefixed.columns)), "key", "left")
        for (label, metric, _), cell in zip(reader.outputs, prefixed.columns[1:], strict=True):
            names.append(label)
            cells.append(
                F.coalesce(cell, F.lit(float("nan") if metric.aggregation in ("mean", "max") else 0.0))
            )
    units = units.withColumn("values", F.concat(F.array(*cells), "values")).select(*population.frame.columns)
    layout = replace(layout, numbers=(*names, *layout.numbers))
    return replace(population, frame=job.scratch.cut(units), layout=layout), arrivals


class EventReader:
    def __init__(self, job: Job, name: str, source: Events, metrics: list[Metric], window: Window) -> None:
        self.job, self.name, self.source, self.metrics, self.window = job, name, source, metrics, window
        first_day = window.before(max(metric.pre_days or 0 for metric in metrics))
        self.days = Days(first_day, window.as_of + timedelta(1))
        self.table: Table = open_table(job.root.spark, source, event_columns(source, metrics), days=self.days)
        self.id_name = id_column(source.id, self.table.columns)
        self.table.require([self.id_name])
        valued = dict.fromkeys(
            metric.column for metric in metrics if metric.column and metric.aggregation != "count"
        )
        self.numbers = {
            column: NumberColumn(self.table, column, f"n{at}") for at, column in enumerate(valued)
        }
        self.counted = list(dict.fromkeys(m.column for m in metrics if m.column and m.aggregation == "count"))

    @property
    def outputs(self) -> list[tuple[str, Metric, Column]]:
        """Each column to make: its name, its metric, and which events it takes."""
        time, start = F.col("time"), midnight(self.window.start)
        during = [(metric.name, metric, F.col("during")) for metric in self.metrics]
        return during + [
            (metric.before, metric, (time < start) & (time >= midnight(self.window.before(metric.pre_days))))
            for metric in self.metrics
            if metric.pre_days
        ]

    def totals(self, population: Population) -> DataFrame:
        """`key`, and then the `outputs`, for the users who have any event."""
        events, values = self._read(population), {}
        if self.numbers:
            parts = (part for number in self.numbers.values() for part in number.profile())
            profile = events.agg(F.count("*").alias("rows"), *parts).collect()[0].asDict()
            for column, number in self.numbers.items():
                values[column], empty = (
                    number.parsed(profile),
                    profile["rows"] - profile[f"{number.cell}_known"],
                )
                self._record(
                    f"empty:{column}", empty, f"have an empty {column!r}, and add nothing to its metrics"
                )
        aggregates = []
        for _, metric, taken in self.outputs:
            if metric.column and metric.aggregation == "count":
                value = F.col(f"has{self.counted.index(metric.column)}")
            else:
                value = values[metric.column] if metric.column else F.lit(1.0)
            aggregates.append(_aggregate(metric.aggregation, F.when(taken, value)).cast("double"))
        return events.groupBy("key").agg(*aggregates)

    def arrival(self) -> Arrival:
        minutes = tuple(self.tally[f"last{back}"] for back in range(DAYS_COMPARED + 1))
        return Arrival(
            self.name,
            tuple(metric.name for metric in self.metrics),
            self.window.as_of,
            self.tally["latest"],
            minutes,
        )

    def _read(self, population: Population) -> DataFrame:
        """The units' events that some metric takes. The others are counted."""
        table, source, window, everything = self.table, self.source, self.window, Observation()
        # Counting before the filter would keep it from the scan. Text is scanned whole anyway.
        frame = table.frame if table.near_window is None else table.near_window
        frame = frame.observe(everything, F.count("*").alias("rows")) if table.from_text else frame
        in_range = within(table, source.time, *self.days)
        rows = frame.where(in_range | F.col("fault").isNotNull()).select(
            table.identifier(self.id_name).alias("id"),
            time_of(table, source.time).alias("time"),
            F.when(is_unreadable(table, source.time), table.text(source.time)).alias("unreadable"),
            *(column for number in self.numbers.values() for column in number.columns()),
            *(
                F.when(table.text(name).isNotNull(), 1.0).alias(f"has{at}")
                for at, name in enumerate(self.counted)
            ),
            *table.faults(self.id_name),
        )
        units, count = population.frame.select("id", "key", "exposed"), population.layout.units
        rows = rows if population.plain_ids else normalised(rows, ["id"])
        if population.ignores_case or table.ignores_case(self.id_name):
            rows, units = rows.withColumn("id", F.lower("id")), folded_ids(units)
        time, start, is_unit = F.col("time"), midnight(window.start), F.col("key").isNotNull()
        joined = rows.join(lookup(units, count, 8 + id_width(units, count)), "id", "left")
        joined = joined.withColumn("during", time >= F.greatest(start, "exposed"))
        taken, seen = is_unit & (F.col("during") | (time < start)), Observation()
        tallies = {
            "rows": F.count("*"),
            "faults": F.count("fault"),
            "unreadable": F.min("unreadable"),
            "timeless": F.count_if(time.isNull()),
            "strangers": F.count_if(time.isNotNull() & ~is_unit),
            "stranger": F.min(F.when(~is_unit, F.col("id"))),
            "taken": F.count_if(taken),
            "latest": F.date_format(F.max(time), "yyyy-MM-dd HH:mm"),
        } | {
            f"last{back}": F.max(
                F.when(
                    F.to_date(time) == F.lit(window.as_of - timedelta(back)),
                    F.hour(time) * 60 + F.minute(time),
                )
            )
            for back in range(DAYS_COMPARED + 1)
        }
        watched = joined.observe(seen, *(value.alias(name) for name, value in tallies.items()))
        events = self.job.scratch.cut(
            watched.where(taken).drop("id", "exposed", "unreadable", "fault", "faulty_line")
        )
        self.tally = seen.get
        self.job.ledger.notes += [
            *table.notes,
            *(report_faults(rows, table.label) if self.tally["faults"] else []),
        ]
        self._account(everything.get["rows"] if table.from_text else table.frame.count(), units)
        return events

    def _account(self, rows: int, units: DataFrame) -> None:
        tally, label = self.tally, self.table.label
        if tally["unreadable"] is not None:
            raise no_time(self.table, self.source.time, tally["unreadable"])
        if tally["strangers"] >= LEAST_EVIDENCE and tally["strangers"] + tally["timeless"] == tally["rows"]:
            raise InputError(
                f"{label}: none of its {tally['strangers']:,} events in the window is a unit's. Its ids "
                "look like "
                f"{tally['stranger']!r}, and the units' like {some_values(units.limit(1000), F.col('id'))}. "
                f"Write them the same way, or name the column with `events.{self.name}.id`."
            )
        self.job.ledger.counts[f"events:{self.name}"] = tally["taken"]
        self._record("no_time", tally["timeless"], "have no time, and were left out")
        self._record(
            "outside_experiment", tally["strangers"], "in the window are of users outside the experiment"
        )
        self._record(
            "outside_window",
            rows - tally["timeless"] - tally["strangers"] - tally["taken"],
            "are outside the window",
        )

    def _record(self, kind: str, count: int, fate: str) -> None:
        self.job.ledger.record(f"events:{self.name}:{kind}", count, f"event(s) of {self.name!r} {fate}")


def _aggregate(how: str, value: Column) -> Column:
    """Empty values are passed over."""
    if how == "any":
        return F.max(value != 0)
    return {"sum": F.sum, "count": F.count, "mean": F.avg, "max": F.max}[how](value)
