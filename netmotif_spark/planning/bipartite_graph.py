"""The graph on which units are clustered: two are linked by the members that they share.

The error of an estimate grows with the number of clusters that a member is tied to. Linking every two of a
member's units would cost the square of their ties. So each member's units stand in a ring, in an order of
their own, and each is linked to the next few.
"""

from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.planning.clustering import Clustering, Clusters, make_clusters

STEPS = 2  # Along the ring


def shared_audiences(ties: DataFrame) -> DataFrame:
    """(a, b, weight) from distinct (member, unit). A member's links weigh their ties less one, in all."""
    ring = Window.partitionBy("member").orderBy(F.xxhash64("member", "unit"))
    whole = ring.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    count = F.count("*").over(whole)
    place = F.row_number().over(ring)
    ahead = []
    for step in range(1, STEPS + 1):
        wrapped = (
            F.when(place + step - count == at, F.nth_value("unit", at).over(whole))
            for at in range(1, step + 1)
        )
        ahead.append(F.when(count > step, F.coalesce(F.lead("unit", step).over(ring), *wrapped)))
    weight = F.when(count > 1, (count - 1) / (count * F.least(count - 1, F.lit(STEPS))))
    links = ties.select("unit", F.array(*ahead).alias("ahead"), weight.alias("weight"))
    links = links.select("unit", F.explode("ahead").alias("other"), "weight").dropna()
    pairs = links.groupBy(F.least("unit", "other").alias("a"), F.greatest("unit", "other").alias("b"))
    # Rounded, since the last digits of a sum depend on the order of the rows
    return pairs.agg(F.round(F.sum("weight"), 6).alias("weight"))


def cluster_by_audience(job: Job, ties: DataFrame, wanted: Clustering) -> tuple[Clusters, dict[str, Any]]:
    """Clusters the units by the members that they share, from rows of (member, unit).

    Units that share no one are left out, and tell most when randomized alone.
    """
    ties = job.scratch.materialize(ties.select("member", "unit").distinct())
    links = job.scratch.materialize(shared_audiences(ties))
    ends = links.select(F.explode(F.array("a", "b")).alias("key")).distinct()
    keys, found = job.scratch.materialize_counting(ends, count=F.count("*"))
    if not found["count"]:
        raise InputError(
            "No member is tied to two units, so clusters would add nothing. Randomize single units."
        )
    made = make_clusters(keys, found["count"], links, wanted, job.scratch)
    labelled = ties.join(lookup(made.labels.toDF("unit", "cluster"), found["count"]), "unit", "left")
    rand_units = F.count_distinct(F.coalesce("cluster", "unit"))
    by_member = labelled.groupBy("member").agg(F.count("*").alias("ties"), rand_units.alias("rand_units"))
    before, after = by_member.agg(F.mean("ties"), F.mean("rand_units")).collect()[0]
    return made, {"units_per_member": before, "clusters_per_member": after}
