"""The arms that users have in a night's other experiments.

All the assignments are put in one table by user. Each experiment then joins that once, however many others
there are.
"""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.partitions import as_array, bucket_count, deliver, post, tables_in
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.inference.difference import SumsBySeries
from netmotif_spark.inference.overlap import NOT_IN_IT, OtherExperiment, OverlapRows, overlap_checks
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.propensities import DRAWN_COLUMNS, as_unit_terms, whole_arms_status
from netmotif_spark.inputs.units import Population
from netmotif_spark.results.records import Check
from netmotif_spark.spec.experiment import Spec

ARMS_PER_CODE = 32  # A code is an experiment's place and an arm.


@dataclass(frozen=True)
class NightArms:
    """`specs` are those that run on this day. An audience's units are no users, so it takes no part."""

    specs: Sequence[Spec] = ()
    by_user: DataFrame | None = None  # id, codes
    unread: Sequence[str] = ()

    @classmethod
    def of(cls, job: Job, specs: Sequence[Spec], populations: Sequence[Population | None]) -> "NightArms":
        """A population is None if it could not be read."""
        unread = [spec.experiment for spec, users in zip(specs, populations, strict=True) if users is None]
        codes = [_codes(users, place) for place, users in enumerate(populations) if users]
        by_user = by_place(job.root.spark, codes).groupBy("id").agg(F.collect_set("code").alias("codes"))
        return cls(specs, job.scratch.materialize(by_user), unread)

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
        if not (places and deciding) or spec.design.assignments or self.by_user is None:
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
        assert self.by_user is not None
        users = assigned.by_user.dropna(subset="own_propensity").join(job.adopted(self.by_user), "id", "left")
        users = users.withColumns({"group": F.col("rand_unit"), "weight": 1 / F.col("own_propensity")})
        users = users.withColumn("codes", F.coalesce("codes", F.array().cast("array<int>")))
        held = job.ledger.counts["units"] * (100 + 48 * len(judged) + len(others))
        buckets = bucket_count(job.root.spark, lambda buckets: held / buckets)
        workspace = job.scratch.at(uuid.uuid4().hex)
        send = partial(_send, judged, len(self.specs), places, buckets)
        sent = post(users.select("key", *DRAWN_COLUMNS, "values", "codes"), tables_in, send, workspace)
        received = deliver([sent], lambda parts, _: drain(parts).sums(others, arms), buckets, workspace)
        return received.reduce(unchanged)


def _codes(users: Population, place: int) -> DataFrame:
    """(id, code). A user who has had several arms counts as not in the experiment."""
    has_one_arm = ~F.coalesce("two_arms", F.lit(False))
    if "phase_arms" in users.frame.columns:
        has_one_arm &= (
            F.size(F.array_remove(F.array_distinct(F.col("phase_arms").cast("array<int>")), -1)) == 1
        )
    return users.frame.where(has_one_arm).select("id", (F.col("arm") + place * ARMS_PER_CODE).alias("code"))


def arms_by_experiment(codes: pa.ListArray, experiments: int) -> NDArray[np.int8]:
    """(users, experiments), from each user's codes."""
    place, arm = np.divmod(codes.flatten().to_numpy(), ARMS_PER_CODE)
    user = codes.value_parent_indices().to_numpy()
    arms = np.full((len(codes), experiments), NOT_IN_IT, np.int8)
    arms[user, place] = arm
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
