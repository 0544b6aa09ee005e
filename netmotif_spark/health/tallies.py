"""Adds up users' tallies of rows by arm, as the design weighs them."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.joins import lookup
from netmotif_spark.inference.losses import ArmTallies
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.units import Population

PARTS = 3  # Users, rows lost and rows kept
LEAST_PROBABILITY = 1e-6


def count_by_arm(rows: DataFrame, population: Population, assigned: Assigned) -> dict[str, int]:
    """Counts some rows by the label of their arm, for a line of the account. `rows` has `key`."""
    layout = population.layout
    arms = lookup(assigned.by_user.select("key", "arm"), layout.units)
    counts = dict(map(tuple, rows.join(arms, "key").groupBy("arm").count().collect()))
    return {label: counts.get(arm, 0) for arm, label in enumerate(layout.arms)}


def tallies_by_arm(
    rows: DataFrame, conditions: list[tuple[Column, Column]], population: Population, assigned: Assigned
) -> list[ArmTallies]:
    """One for each pair of conditions: whether a row is lost, and whether it is kept. `rows` has `key`."""
    arms = len(population.layout.arms)
    names = [name for at in range(len(conditions)) for name in (f"lost{at}", f"kept{at}")]
    counts = (F.count_if(condition) for pair in conditions for condition in pair)
    by_key = (
        rows.where(F.col("key").isNotNull())
        .groupBy("key")
        .agg(*(it.alias(name) for it, name in zip(counts, names, strict=True)))
    )
    users = (
        assigned.by_user.dropna(subset="own_propensity")
        .join(lookup(by_key, population.layout.units, 8 * len(names)), "key", "left")
        .fillna(0, names)
    )
    weight = 1 / F.greatest("own_propensity", F.lit(LEAST_PROBABILITY))
    groups = users.select(
        "rand_unit", "arm", weight.alias("users"), *((weight * F.col(name)).alias(name) for name in names)
    )
    if assigned.randomization.clustered:
        groups = groups.groupBy("rand_unit", "arm").agg(*(F.sum(it).alias(it) for it in ("users", *names)))

    totals = [F.count("*")]
    for at in range(len(conditions)):
        parts = [F.col(it) for it in ("users", f"lost{at}", f"kept{at}")]
        totals += [*map(F.sum, parts), *(F.sum(first * second) for first in parts for second in parts)]
    by_arm = np.zeros((arms, len(totals)))
    for arm, *sums in groups.groupBy("arm").agg(*totals).collect():
        by_arm[arm] = sums
    each = by_arm[:, 1:].reshape(arms, len(conditions), 1 + PARTS, PARTS)
    return [ArmTallies(by_arm[:, 0], each[:, at, 0], each[:, at, 1:]) for at in range(len(conditions))]
