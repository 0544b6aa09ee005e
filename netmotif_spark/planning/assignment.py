"""An assignment that a platform can serve: each user's cluster, arm and bucket, from hashes.

docs/how-to/plan.md gives the hashes for other languages, so they must never change.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.keys import uniform_by_hash
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import report_faults, some_values
from netmotif_spark.planning.parts_folder import PartsFolder
from netmotif_spark.spec.data import Source

BUCKETS = 10_000


@dataclass(frozen=True)
class Lottery:
    """How clusters are drawn into arms."""

    shares: Mapping[str, float]  # By label, with the control first
    seed: int
    # Each saturation's probability, if clusters draw one and their users then draw an arm
    saturations: Mapping[float, float] | None = None
    is_holdout: bool = False

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Lottery":
        """The one that wrote this `record`."""
        saturations = dict(record.get("saturations", ())) or None
        return cls(record["shares"], record["seed"], saturations, record.get("purpose") == "holdout")

    @property
    def variants(self) -> list[str]:
        return list(self.shares)[1:]

    @property
    def record(self) -> dict[str, Any]:
        """What a service needs to draw the same arms."""
        record = {"seed": self.seed, "shares": dict(self.shares), "buckets": BUCKETS}
        record |= {"purpose": "holdout"} if self.is_holdout else {}
        return record | ({"saturations": sorted(self.saturations.items())} if self.saturations else {})

    def assigned(self, clusters: DataFrame) -> DataFrame:
        """From (id, cluster), with z, arm and bucket. The variants take the lowest draws, in their order."""
        draw = _draw("assignment", self.seed, "cluster")
        of_two_stages = []
        if self.saturations:
            *lower, highest = sorted(self.saturations)
            saturation = _picked(draw, {it: self.saturations[it] for it in lower}, highest).cast("double")
            of_two_stages.append(saturation.alias("saturation"))
            z = (_draw("coin", self.seed, "id") < saturation).cast("int")
        else:
            z = _picked(draw, {at: self.shares[label] for at, label in enumerate(self.variants, 1)}, 0)
        return clusters.select(
            "id",
            "cluster",
            z.alias("z"),
            F.get(F.array(*map(F.lit, self.shares)), z.cast("int")).alias("arm"),
            F.floor(_draw("bucket", self.seed, "cluster") * BUCKETS).cast("int").alias("bucket"),
            *of_two_stages,
        )

    def spec_lines(self, out: str, clustered: bool = True) -> list[str]:
        """The `units` of a spec that analyses the assignment, and then its other lines."""
        control, *variants = self.shares
        labels = f"control: {json.dumps(control)}, treated: {json.dumps(variants)}"
        rounded = {label: float(f"{share:.6g}") for label, share in self.shares.items()}
        split = f"p: {rounded[variants[0]]}" if len(variants) == 1 else f"shares: {json.dumps(rounded)}"
        kind = "cluster, cluster: cluster" if clustered else "bernoulli"
        if self.saturations:
            listed = ", ".join(
                f"{share:g}: {chance:.6g}" for share, chance in sorted(self.saturations.items())
            )
            kind = "two_stage, cluster: cluster, saturation: saturation"
            split = f"saturations: {{{listed}}}"
        units = f"units: {{path: {json.dumps(out)}, id: id, treatment: arm, {labels}}}"
        return [units, f"design: {{kind: {kind}, {split}}}", *["purpose: holdout"] * self.is_holdout]


def _picked(draw: Column, probabilities: Mapping[Any, float], otherwise: float) -> Column:
    """The first value whose cumulative probability is above the draw."""
    bounds = zip(probabilities, accumulate(probabilities.values()), strict=True)
    return F.coalesce(*(F.when(draw < bound, value) for value, bound in bounds), F.lit(otherwise))


def _draw(purpose: str, seed: int, unit: str) -> Column:
    return uniform_by_hash(F.lit(purpose), F.lit(seed), unit)


def bernoulli_arm(unit: str, p: float, seed: int) -> Column:
    """1 with chance p, from a hash of the unit and the seed alone."""
    return (_draw("assignment", seed, unit) < p).cast("int")


def own_cluster() -> Column:
    """Gives a cluster to a user who is in none of the graph's.

    It is negative, and follows from the `id` alone.
    """
    return -1 - F.pmod(F.xxhash64("id"), F.lit(2**62))


def for_everyone(users: DataFrame, clustered: DataFrame) -> DataFrame:
    """(id, cluster) for each of the `users`. Those who are not among the `clustered` stand alone."""
    joined = users.select("id").join(clustered, "id", "left")
    return joined.select("id", F.coalesce("cluster", own_cluster()).alias("cluster"))


def stored_clusters(job: Job, stored: Source) -> DataFrame:
    """(id, cluster), as an earlier assignment has them."""
    with job.progress.stage("inputs"), blaming(stored):
        table = open_table(job.root.spark, stored, ["id", "cluster"])
        columns = table.identifier("id").alias("id"), table.identifier("cluster").alias("written")
        rows = job.scratch.materialize(table.frame.select(*columns, *table.faults("id", "cluster")))
        job.ledger.notes += report_faults(rows, table.label)
    rows = composed(rows, ["id"]).withColumn("cluster", F.col("written").try_cast("long"))
    unusable = rows.where("id IS NULL OR cluster IS NULL")
    if count := unusable.count():
        raise InputError(
            f"{table.label}: {count:,} row(s) have no id, or a cluster that is no whole number "
            f"({some_values(unusable, F.col('written'))}). Give a folder that `netmotif cluster` wrote."
        )
    clusters = job.scratch.materialize(rows.select("id", "cluster").distinct())
    repeated = clusters.groupBy("id").count().where("count > 1")
    if count := repeated.count():
        raise InputError(
            f"{table.label}: {count:,} user(s) are in two clusters ({some_values(repeated, F.col('id'))}). "
            "Give the folder of one assignment."
        )
    return clusters


def seed_named(name: str, earlier: int | None = None) -> int:
    """A seed of its own for each name, so that two experiments never have the same arms by default.

    It is not the `earlier` one, of an experiment on the same clusters.
    """
    seed = int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:4]) >> 2  # Any language holds 30 bits.
    return seed + (seed == earlier)


def stored_seed(job: Job, folder: str) -> int:
    """The seed of the assignment in a folder. One with no record is taken to have had 0."""
    record = PartsFolder(job, folder).record()
    return record["seed"] if record else 0


def write_assignment(job: Job, clusters: DataFrame, lottery: Lottery, out: PartsFolder) -> dict[str, Any]:
    """Writes it to a folder, with a record of how it was drawn. Returns a summary."""
    assigned = job.scratch.materialize(lottery.assigned(clusters))
    out.write(assigned, lottery.record)
    sizes = assigned.groupBy("cluster").count()
    of_graph = F.when(F.col("cluster") >= 0, F.col("count"))
    summary = sizes.agg(
        F.count(of_graph).alias("clusters"),
        F.min(of_graph).alias("smallest"),
        F.max(of_graph).alias("largest"),
        F.sum("count").alias("users"),
        F.count_if(F.col("cluster") < 0).alias("users_alone"),
    )
    by_arm = dict(map(tuple, assigned.groupBy("arm").count().collect()))
    users_by_arm = {label: by_arm.get(label, 0) for label in lottery.shares}
    return summary.collect()[0].asDict() | {"users_by_arm": users_by_arm, "seed": lottery.seed}
