"""Reads a spec, its users and their graph before anyone has an arm."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.keys import clean_salt, key_of
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.edge_list import EdgeList, open_edges
from netmotif_spark.inputs.edges import induce
from netmotif_spark.inputs.event_graph import edges_from_events
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.preflight import column_problems, load_spec
from netmotif_spark.inputs.user_column import columns_used, refuse_row_numbers_as_users
from netmotif_spark.inputs.whole import WholeGraph
from netmotif_spark.planning.clustering import Clustering, Clusters, make_clusters
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.experiment import Spec, anchored, dated
from netmotif_spark.spec.loading import read_yaml, validated

# Names that no user's column will have
ID = "(id)"
ARM = "(arm)"
USUAL_HOLDOUT = 0.05
HOLDOUT_LABELS = ("held_out", "launched")
KEPT_OF_UNITS = ("treated", "control", "decimal", "na_values", "repeats", "on_invalid", "noun")


@dataclass(frozen=True)
class Unlaunched:
    """`spec` takes its units from a frame with `ID` and `ARM`, and gives each a coin."""

    spec: Spec
    units: Source
    id_name: str | None
    has_labels: bool  # Whether the team's spec names its arms
    is_triggered: bool  # Whether it names a time of exposure
    path: str  # As the team would type it
    today: date
    notes: list[str]  # What of the team's spec is set aside
    experiment: str | None  # Its name, if the team's spec has one
    saturations: dict[float, float] | None = None  # If its design has two stages

    def working_in(self, folder: str) -> "Unlaunched":
        """With another `work_dir`."""
        return replace(self, spec=self.spec.model_copy(update={"work_dir": folder}))

    @property
    def columns(self) -> list[str]:
        """Those of the units table that it needs, beside the id."""
        return [name for name in UnitsAsked.of(self.spec).columns if name not in (ID, ARM)]

    @property
    def shares(self) -> dict[str, float]:
        """By label, with the control first."""
        arms = self.spec.units.arms
        shares = self.spec.design.arm_shares(arms)
        assert shares is not None
        usual = HOLDOUT_LABELS if self.is_holdout else ("control", "treated")
        return dict(zip(arms if self.has_labels else usual, shares, strict=True))

    def require_room_for_two_stages(self) -> None:
        """Refuses what a two-stage design cannot go with."""
        if self.spec.audience or self.is_holdout or len(self.shares) > 2:
            raise InputError(
                "Saturations need one variant, and cannot go with an `audience` or a holdout. Leave them out."
            )

    @property
    def is_holdout(self) -> bool:
        return self.spec.purpose == "holdout"


def load_unlaunched(given: str | os.PathLike[str] | Mapping[str, Any], today: date) -> Unlaunched:
    """The spec may lack `design`, `output`, `start` and `units.treatment`."""
    if isinstance(given, Mapping):
        raw = dated(anchored(given, Path.cwd()), today)
    else:
        raw = dated(anchored(read_yaml(Path(given)), Path(given).absolute().parent), today)
    units = raw.get("units")
    units = {"path": units} if isinstance(units, str) else units
    if not isinstance(units, Mapping) or not {"path", "table"} & set(units):
        raise InputError(
            "The spec needs `units`, with the `path` or `table` of the users who could take part."
        )
    source_keys = {key: value for key, value in units.items() if key in Source.model_fields}
    source_keys.pop("time_format", None)
    source = validated(Source, source_keys, "`units`")
    design = raw["design"] if isinstance(raw.get("design"), Mapping) else {}

    stand_ins = {"experiment": "plan", "start": today, "output": "unused"}
    stand_in_units = {key: units[key] for key in KEPT_OF_UNITS if key in units} | {"id": ID, "treatment": ARM}
    usual_p = 1 - USUAL_HOLDOUT if raw.get("purpose") == "holdout" else 0.5
    replaced = {"units": stand_in_units, "design": _bernoulli(design, units, usual_p), "end": None}
    spec = load_spec(stand_ins | raw | replaced, date.max, ["units"])
    spec = spec.model_copy(
        update={"units": spec.units.model_copy(update={"path": source.label})}
    )  # For errors
    notes = []
    is_triggered = bool(units.get("exposed_at") or units.get("assigned_at"))
    if is_triggered:
        notes.append("Every user of the units table is taken to be exposed from the first day.")
    if unused := [key for key in ("phases", "enrolled", "p_column", "strata") if design.get(key)]:
        notes.append(f"`design.{unused[0]}` is left aside: all the users take part, with the same chances.")
    if spec.held_out:
        notes.append("`held_out` is left aside: all the users take part.")
    saturations = checked_saturations(design["saturations"], "The spec") if "saturations" in design else None
    path = "spec.yaml" if isinstance(given, Mapping) else str(given)
    name = spec.experiment if "experiment" in raw else None
    return Unlaunched(
        spec, source, units.get("id"), "control" in units, is_triggered, path, today, notes, name, saturations
    )


def checked_saturations(given: Any, where: str) -> dict[float, float]:
    """Each saturation's probability, ascending, as a spec's `design` would take them."""
    keys = {"kind": "two_stage", "cluster": "-", "saturation": "-", "saturations": given}
    design = TwoStage.of(validated(Design, keys, where).saturations or {})
    return dict(zip(design.saturations, design.probabilities, strict=True))


def _bernoulli(design: Mapping[str, Any], units: Mapping[str, Any], usual_p: float) -> dict[str, Any]:
    """With the team's shares, or else with the usual ones."""
    split = {key: design[key] for key in ("p", "shares") if design.get(key)}
    treated = units.get("treated")
    if not split and isinstance(treated, list) and len(treated) > 1:
        split = {"shares": dict.fromkeys([units.get("control"), *treated], 1 / (len(treated) + 1))}
    return {"kind": "bernoulli"} | (split or {"p": usual_p})


def check_columns(source: Source, id_name: str | None, columns: Sequence[str], where: str) -> None:
    """Before Spark starts."""
    raise_all(column_problems(source, [*filter(None, [id_name]), *columns]), where)


def listed_users(job: Job, source: Source, id_name: str | None, columns: Sequence[str] = ()) -> DataFrame:
    """A row for each of the table's: id, key, and v0, v1, ... for the columns."""
    table = open_table(job.root.spark, source, [*filter(None, [id_name]), *columns])
    refuse_row_numbers_as_users(table, id_name)
    id_name = id_column(id_name, table.columns)
    values = (
        (table.text(name) if table.from_text else table.raw(name)).alias(f"v{at}")
        for at, name in enumerate(columns)
    )
    rows = job.scratch.materialize(
        table.frame.select(table.identifier(id_name).alias("id"), *values, *table.faults(id_name))
    )
    job.ledger.notes += [
        *table.notes,
        *report_faults(rows, table.label),
        columns_used(table, {"user is": id_name}),
    ]
    rows = composed(rows.drop("fault", "faulty_line"), ["id"])
    return rows.withColumn("key", key_of(F.col("id"), clean_salt(rows, "id")))


def distinct_users(job: Job, source: Source, id_name: str | None) -> DataFrame:
    """(id, key), once for each user of a table."""
    with job.progress.stage("inputs"), blaming(source):
        users = job.scratch.materialize(listed_users(job, source, id_name).distinct())
    if not users.where("id IS NULL").isEmpty():
        raise InputError(f"{source.label} has rows with no id. Fill it in, or leave those rows out.")
    return users


def edges_of(job: Job, spec: Spec) -> EdgeList:
    """The spec's own, from its table or from the events before `start`."""
    if spec.edges.events and spec.start:
        return edges_from_events(
            job, spec.edges, spec.events[spec.edges.events], spec.start, bool(spec.audience)
        )
    return open_edges(job.root.spark, spec.edges)


def graph_on(job: Job, edges: EdgeList, users: DataFrame, start: date | None = None) -> WholeGraph:
    """Among these users, who have an id and a key."""
    count = users.count()
    with job.progress.stage("inputs"), blaming(edges.options):
        return WholeGraph(users, count, induce(edges, users, count, job.scratch, job.ledger, start=start))


def cluster_those_with_friends(job: Job, graph: WholeGraph, wanted: Clustering) -> Clusters:
    """The others would only pad the clusters, and tell more when each is randomized alone."""
    ties = job.scratch.materialize(graph.ties)
    ends = ties.select(F.explode(F.array("a", "b")).alias("key")).distinct()
    keys, found = job.scratch.materialize_counting(ends, count=F.count("*"))
    return make_clusters(keys, found["count"], ties, wanted, job.scratch)
