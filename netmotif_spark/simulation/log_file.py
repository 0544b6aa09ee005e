"""Reads a real log for `simulate` and `study`. Its first three columns are sender, recipient and time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.job import Job
from netmotif_spark.inputs.files.names import data_columns
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.simulation.logs import EventLog
from netmotif_spark.spec.data import Edges

MAX_EVENTS = 5_000_000  # The driver holds the log, and so does each task of a study.


@dataclass(frozen=True)
class LogFile:
    source: Edges
    cut: float  # The quantile of its times at which the window opens
    until: float  # And that at which it closes

    def __post_init__(self) -> None:
        if not 0 < self.cut < self.until <= 1:
            raise InputError("--cut and --until are quantiles of the log's times. Give, say, 0.5 and 1.")


def read_log(job: Job, file: LogFile) -> tuple[EventLog, np.ndarray]:
    """The log, and the id of each of its users."""
    with job.progress.stage("inputs"), blaming(file.source):
        table = open_table(job.root.spark, file.source, [])
        if len(names := data_columns(table.columns)) < 3:
            raise InputError(
                f"{table.label} has only {examples(names)}. Give a sender, a recipient and a time."
            )
        sender, recipient, time = names[:3]
        table.require(names[:3])
        # Only the order of the times matters, so any number will do.
        moment = F.coalesce(table.text(time).try_cast("double"), time_of(table, time).cast("double"))
        cells = table.identifier(sender), table.identifier(recipient), moment
        rows = job.scratch.materialize(
            table.frame.select(*cells, *table.faults(sender, recipient)).toDF(
                "sender", "recipient", "time", "fault", "faulty_line"
            )
        )
        job.ledger.notes += report_faults(rows, table.label)
        if (count := rows.count()) > MAX_EVENTS:
            raise InputError(
                f"{table.label} has {count:,} events; the limit is {MAX_EVENTS:,}. Use a part of it."
            )
        events = rows.select("sender", "recipient", "time").dropna().toArrow().to_pandas()
    job.ledger.notes.append(f"{table.label}: sender, recipient and time are the columns {names[:3]}.")
    job.ledger.record(
        "incomplete_events", count - len(events), "event(s) lack one of those, and were left out"
    )
    events = events.sort_values(["time", "sender", "recipient"])
    numbers, ids = pd.factorize(events[["sender", "recipient"]].to_numpy().ravel(), sort=True)
    opens, closes = (round(quantile * len(events)) for quantile in (file.cut, file.until))
    ends = numbers.reshape(-1, 2)
    log = EventLog(len(ids), ends[:opens], ends[opens:closes])
    if not (len(log.graph.edges) and log.is_between_two.any()):
        raise InputError(f"{table.label} needs events between two users, both before --cut and after it.")
    return log, ids
