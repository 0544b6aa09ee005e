"""The arms that users have in a night's other experiments.

Every units table is read once beforehand, into one table by user. Each experiment then joins that once,
however many others there are.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial, reduce

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.blocks.records import drain
from netmotif_spark.blocks.visiting import routed, unchanged
from netmotif_spark.common.errors import examples
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.partitions import as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import (
    flat_rows,
    reading_in,
)
from netmotif_spark.engine.stopping import raise_if_requested
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.inference.overlap import NOT_IN_IT, OtherExperiment, OverlapRows, overlap_checks
from netmotif_spark.inputs.arms import arm_of
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.files.accents import beyond_ascii, normalised
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import NA_SPELLINGS
from netmotif_spark.inputs.files.times import midnight, time_of
from netmotif_spark.inputs.propensities import DRAWN_COLUMNS, as_unit_terms, whole_arms_status
from netmotif_spark.results.records import Check
from netmotif_spark.spec.experiment import Spec

ARMS_PER_CODE = 32  # A code is an experiment's place and an arm.


@dataclass
class NightArms:
    """`specs` are those that run on this day. An audience's units are no users, so it takes no part."""

    day: date
    specs: Sequence[Spec]
    folder: Workspace | None = None
    by_user: DataFrame | None = None  # id, codes
    unread: list[str] = field(default_factory=list)

    def checks(self, job: Job, spec: Spec, assigned: Assigned, outcomes: Sequence[Outcome]) -> list[Check]:
        """For one experiment's goals and guardrails, as its own analysis reads them."""
        places = [
            at
            for at, it in enumerate(self.specs)
            if (it.experiment, it.output) != (spec.experiment, spec.output)
        ]
        deciding = [metric for metric in spec.metrics if metric.role != "neither"]
        judged = [
            own
            for own, it in zip(outcomes, spec.metrics, strict=True)
            if it in deciding and own.status == "ok" and not it.quantile and not spec.design.phases
        ]
        if not (places and deciding) or spec.design.assignments:
            return []
        by_user = self._read(job)
        if by_user is None:
            return []
        if self.unread:
            job.ledger.notes.append(
                f"No overlap was tested with {examples(self.unread)}, whose users could not be read."
            )
        others = [_seen_from(spec, self.specs[at]) for at in places]
        spark = job.root.spark
        users = assigned.by_user.dropna(subset="own_propensity").join(
            engine_of(spark).adopted(by_user), "id", "left"
        )
        users = users.withColumns({"group": F.col("rand_unit"), "weight": 1 / F.col("own_propensity")})
        users = users.withColumn("codes", F.coalesce("codes", F.array().cast("array<int>")))
        held = job.ledger.counts["units"] * (100 + 48 * len(judged) + len(others))
        buckets = bucket_count(spark, lambda buckets: held / buckets)
        workspace = job.scratch.at(uuid.uuid4().hex)
        send = partial(_send, judged, len(self.specs), places, buckets)
        sent = post(users.select("key", *DRAWN_COLUMNS, "values", "codes"), tables_in, send, workspace)
        arms = spec.units.arms
        received = deliver([sent], lambda parts, _: drain(parts).sums(others, len(arms)), buckets, workspace)
        with flat_rows(spark):
            found = received.reduce(unchanged)
        return list(
            overlap_checks(found, others, deciding, [it.name for it in judged], arms, len(self.specs))
        )

    def _read(self, job: Job) -> DataFrame | None:
        """The first experiment that asks has it built."""
        if self.folder is None:
            self.folder = job.root.hold("scratch", uuid.uuid4().hex)
            listed = []
            for at, spec in enumerate(self.specs):
                self.unread.append(spec.experiment)
                # Its own run will say what is wrong.
                with suppress(Exception), reading_in(job.root.spark, spec.time_zone):
                    listed.append(_arms_of(self.folder, spec, at, self.day))
                    self.unread.pop()
                raise_if_requested()
            if listed:
                users = reduce(DataFrame.union, listed).groupBy("id")
                self.by_user = self.folder.materialize(users.agg(F.collect_set("code").alias("codes")))
        return self.by_user

    def discard(self) -> None:
        """Removes its files."""
        if self.folder:
            self.folder.discard()


def _arms_of(folder: Workspace, spec: Spec, place: int, day: date) -> DataFrame:
    """(id, code) of each row up to that night. A label that is no arm's has a null code."""
    units = spec.units
    table = open_table(folder.spark, units, [*filter(None, (units.id, units.treatment, units.time_column))])
    rows = table.frame
    if units.time_column:
        rows = rows.where(time_of(table, units.time_column) < midnight(spec.last_day(day) + timedelta(1)))
    id_name = id_column(units.id, table.columns)
    labels = rows.select(
        table.identifier(id_name).alias("id"), table.text(units.treatment, keep=NA_SPELLINGS).alias("label")
    )
    labels, found = folder.materialize_counting(labels.dropna(), accented=F.count_if(beyond_ascii(["id"])))
    arm = arm_of(labels, F.col("label"), units)
    labels = normalised(labels, ["id"]) if found["accented"] else labels
    return labels.select("id", (arm + place * ARMS_PER_CODE).alias("code"))


def arms_by_experiment(codes: pa.ListArray, experiments: int) -> NDArray[np.int8]:
    """(users, experiments), from each user's distinct codes. One with several arms counts as not in it."""
    place, arm = np.divmod(codes.flatten().to_numpy(), ARMS_PER_CODE)
    user = codes.value_parent_indices().to_numpy()
    arms = np.full((len(codes), experiments), NOT_IN_IT, np.int8)
    arms[user, place] = arm
    overwritten = arms[user, place] != arm
    arms[user[overwritten], place[overwritten]] = NOT_IN_IT
    return arms


def _is_the_same_draw(spec: Spec, other: Spec) -> bool:
    """Two specs that read one column of one table, from one day on, are two views of one experiment."""
    keys = ("path", "table", "where", "treatment")
    is_one_column = all(getattr(spec.units, key) == getattr(other.units, key) for key in keys)
    return is_one_column and spec.start == other.start


def _is_even(spec: Spec) -> bool:
    design = spec.design
    return whole_arms_status(design) == "ok" and not (design.p_column or design.strata)


def _seen_from(spec: Spec, other: Spec) -> OtherExperiment:
    are_simple = all(
        _is_even(it) and not it.design.cluster and len(it.units.arms) == 2 for it in (spec, other)
    )
    mirrors: set[str | None] = {None} if are_simple else set()
    # A column of each one's own units table need not hold the same values.
    has_the_same_events = (spec.start, spec.events) == (other.start, other.events) and not any(
        it.units.time_column for it in (spec, other)
    )
    if are_simple and has_the_same_events:
        mirrors |= {metric.name for metric in spec.event_metrics if metric in other.metrics}
    return OtherExperiment(
        other.experiment,
        other.units.arms,
        _is_even(other),
        frozenset(mirrors),
        _is_the_same_draw(spec, other),
    )


def _send(
    outcomes: Sequence[Outcome], experiments: int, places: list[int], buckets: int, rows: pa.Table
) -> Iterator[tuple[int, OverlapRows]]:
    arms = arms_by_experiment(rows["codes"].combine_chunks(), experiments)
    none = np.zeros(len(rows), np.int8)
    units = UnitColumns(as_array(rows["key"]), none, none, as_array(rows["values"]), np.zeros((len(rows), 0)))
    # What `partial_out` takes away needs the motifs, which are not at hand.
    plain = [
        replace(outcome, slopes=None, partial_out=False) if outcome.partial_out else outcome
        for outcome in outcomes
    ]
    values = np.empty((len(rows), len(plain), 2))
    for at, outcome in enumerate(plain):
        values[:, at] = outcome.read(units)[0]
    found = OverlapRows(as_unit_terms(rows), values, arms[:, places])
    return routed(found, found.rows.rand_unit, buckets)
