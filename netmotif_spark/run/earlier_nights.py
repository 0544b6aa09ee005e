"""What an output's earlier nights say of an experiment: its specs, and whether it is finished."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import NamedTuple

from pydantic import ValidationError
from pyspark.sql import functions as F

from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.current import current_runs
from netmotif_spark.tables.older_rows import last_day_counted
from netmotif_spark.tables.schemas import PARTITION, experiment_key
from netmotif_spark.tables.store import Store


class EarlierNight(NamedTuple):
    as_of: date
    spec: Spec
    run_id: str
    last_day: date  # Whose events it counted


def earlier_nights(store: Store, experiments: Sequence[str], before: date) -> dict[str, list[EarlierNight]]:
    """Lists each experiment's nights before a date that have results, in order."""
    names = {experiment_key(name): name for name in experiments}
    nights: dict[str, list[EarlierNight]] = {name: [] for name in experiments}
    current = [run.run_id for run in current_runs(store, *names) if run.as_of < before]
    if not current:
        return nights
    rows = store.read("runs", *names).where(F.col("run_id").isin(current))
    listed = rows.select(PARTITION, "as_of", "run_id", "spec", "versions").toArrow().to_pylist()
    for row in sorted(listed, key=lambda row: row["as_of"]):
        with suppress(ValidationError):  # A spec that is refused today cannot be compared.
            spec = Spec.model_validate(json.loads(row["spec"]))
            night = EarlierNight(row["as_of"], spec, row["run_id"], last_day_counted(row, spec))
            nights[names[row[PARTITION]]].append(night)
    return nights


def final_night(store: Store, spec: Spec, as_of: date) -> EarlierNight | None:
    """The run whose decision stands, if the experiment is over and one saw all of its data."""
    end = spec.final_day
    if end is None or as_of <= end:
        return None
    for last in earlier_nights(store, [spec.experiment], as_of)[spec.experiment][-1:]:
        if last.last_day == last.spec.final_day == end and not _was_late(store, last):
            return last
    return None


def _was_late(store: Store, night: EarlierNight) -> bool:
    checks = store.read("checks", experiment_key(night.spec.experiment)).where(
        F.col("run_id") == night.run_id
    )
    return not checks.where((F.col("check") == "late_events") & ~F.col("passed")).isEmpty()
