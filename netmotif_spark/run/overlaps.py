"""The arms that users have in a night's other experiments.

All the assignments are sorted into buckets by user, once. Each experiment then sends its own users there.
"""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.egos import UnitColumns
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.visiting import routed
from netmotif_spark.common.errors import examples
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.keys import key_of
from netmotif_spark.engine.partitions import as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.engine.settings import flat_rows
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inference.overlap import NOT_IN_IT, OtherExperiment, OverlapRows, overlap_checks
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.propensities import as_unit_terms, whole_arms_status
from netmotif_spark.inputs.units import Population
from netmotif_spark.results.records import Check
from netmotif_spark.spec.experiment import Spec

ASSIGNMENT_BYTES = 40  # With the work on it


@dataclass(frozen=True)
class Assignments(Record):
    key: Stacked  # [row]: the user's
    experiment: Stacked  # [row]: its place
    arm: Stacked  # [row]


@dataclass(frozen=True)
class UsersJudged(Record):
    key: Stacked  # [user]
    rows: UnitTerms
    values: Stacked  # [user, metric, (numerator, denominator)]


@dataclass(frozen=True)
class NightArms:
    """`specs` are those that run on this day. An audience's units are no users, so it takes no part."""

    specs: Sequence[Spec] = ()
    unread: Sequence[str] = ()
    posted: DataFrame | None = None  # Messages of `Assignments`
    buckets: int = 0

    @classmethod
    def of(cls, job: Job, specs: Sequence[Spec], populations: Sequence[Population | None]) -> "NightArms":
        """A population is None if it could not be read."""
        unread = [spec.experiment for spec, users in zip(specs, populations, strict=True) if users is None]
        read = [(place, users) for place, users in enumerate(populations) if users]
        spark = job.root.spark
        held = ASSIGNMENT_BYTES * sum(users.layout.units for _, users in read)
        held += max(it.layout.units * (100 + 48 * len(specs[at].metrics) + len(specs)) for at, it in read)
        buckets = bucket_count(spark, lambda buckets: held / buckets)
        listed = by_place(spark, [_assignments(users, place) for place, users in read]).drop("place")
        workspace = job.scratch.at(uuid.uuid4().hex)
        with flat_rows(spark):
            posted = workspace.materialize(
                post(listed, tables_in, partial(_send_assignments, buckets), workspace)
            )
        return cls(specs, unread, posted, buckets)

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
        if not (places and deciding) or spec.design.assignments or self.posted is None:
            return []
        if self.unread:
            job.ledger.notes.append(
                f"No overlap was tested with {examples(self.unread)}, whose users could not be read."
            )
        others = [_seen_from(spec, self.specs[at]) for at in places]
        with job.progress.stage("overlap"):
            found = self._sums(job, assigned, judged, places, others, len(spec.units.arms))
        names = [outcome.name for outcome in judged]
        return list(overlap_checks(found, others, deciding, names, spec.units.arms, len(self.specs)))

    def _sums(
        self,
        job: Job,
        assigned: Assigned,
        judged: list[Outcome],
        places: list[int],
        others: list[OtherExperiment],
        arms: int,
    ) -> SumsBySeries:
        assert self.posted is not None
        buckets = self.buckets
        users = assigned.by_user.dropna(subset="own_propensity").select(
            "key",
            _common_key().alias("common_key"),
            F.col("rand_unit").alias("group"),
            "arm",
            (1 / F.col("own_propensity")).alias("weight"),
            "values",
        )
        workspace = job.scratch.at(uuid.uuid4().hex)
        sent = post(users, tables_in, partial(_send_users, judged, buckets), workspace)
        meet = partial(_with_their_arms, len(self.specs), places)
        met = deliver([sent, job.adopted(self.posted)], meet, buckets, workspace)
        if assigned.randomization.clustered:
            met = met.exchange(
                lambda it: routed(it, it.rows.rand_unit, buckets), lambda parts, _: drain(parts), buckets
            )
        return met.reduce(lambda rows: rows.sums(others, arms))


def _common_key() -> Column:
    """An experiment's own keys may be salted. Two users who shared this one would hardly move a test."""
    return key_of(F.col("id"), 0)


def _assignments(users: Population, place: int) -> DataFrame:
    """A user who has had several arms counts as not in the experiment."""
    has_one_arm = ~F.coalesce("two_arms", F.lit(False))
    if "phase_arms" in users.frame.columns:
        arms = F.array_distinct(F.col("phase_arms").cast("array<int>"))
        has_one_arm &= F.size(F.array_remove(arms, -1)) == 1
    return users.frame.where(has_one_arm).select(
        _common_key().alias("key"), F.lit(place).cast("short").alias("experiment"), F.col("arm").cast("byte")
    )


def _send_assignments(buckets: int, rows: pa.Table) -> Iterator[tuple[int, Assignments]]:
    listed = Assignments(*(as_array(column) for column in rows.columns))
    return routed(listed, listed.key, buckets)


def _with_their_arms(
    experiments: int, places: list[int], messages: list[Assignments | UsersJudged], bucket: int
) -> OverlapRows:
    listed = drain([message for message in messages if isinstance(message, Assignments)])
    users = drain([message for message in messages if isinstance(message, UsersJudged)])
    return OverlapRows(
        users.rows, users.values, arms_by_experiment(users.key, listed, experiments)[:, places]
    )


def arms_by_experiment(keys: np.ndarray, listed: Assignments, experiments: int) -> NDArray[np.int8]:
    """`[user, experiment]`: each of these users' arms."""
    user, distinct = pd.factorize(keys)
    row_user = pd.Index(distinct).get_indexer(listed.key)
    is_known = row_user >= 0
    arms = np.full((len(distinct), experiments), NOT_IN_IT, np.int8)
    arms[row_user[is_known], listed.experiment[is_known]] = listed.arm[is_known]
    return arms[user]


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


def _send_users(
    outcomes: Sequence[Outcome], buckets: int, rows: pa.Table
) -> Iterator[tuple[int, UsersJudged]]:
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
    users = UsersJudged(as_array(rows["common_key"]), as_unit_terms(rows), values)
    return routed(users, users.key, buckets)
