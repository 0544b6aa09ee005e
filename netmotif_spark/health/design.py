"""Gathers from the inputs what the checks of the design need."""

from collections.abc import Iterator

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.engine.job import Job
from netmotif_spark.health import design_checks
from netmotif_spark.health.outsiders import friends_inside
from netmotif_spark.inference.checks import outside_friends, sample_ratio
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.phases import hours_into
from netmotif_spark.results.records import Check
from netmotif_spark.spec.experiment import Spec

NOTABLE_OUTSIDE = 0.05  # Of the friends
HOURS_AROUND = 24  # On each side of a ramp's step
UNEVEN = 0.02  # A difference between the arms' shares


def design_findings(spec: Spec, assigned: Assigned, graph: Induced, job: Job) -> Iterator[Check]:
    """The checks of the arms' sizes, and of who is outside the experiment."""
    ledger = job.ledger
    arms = spec.units.arms
    design = assigned.randomization
    if assigned.sizes:
        yield sample_ratio(arms, assigned.sizes)
    if isinstance(design, TwoStage):
        yield design_checks.sample_ratio_by_stage(design, _by_saturation(assigned, design))
    if design.ramp:
        noun = "clusters" if design.clustered else "units"
        yield design_checks.sample_ratio_by_phase(arms, design.ramp, _drawn(assigned, design.ramp), noun)
        if not design.ramp.moves and len(set(design.ramp.shares)) > 1:
            yield design_checks.phase_hours(design.ramp, _around_the_steps(assigned, design.ramp))
    if spec.units.time_column and assigned.has_expected_arms:
        yield design_checks.steady_shares(arms, _newcomers(assigned, spec), spec.start)

    dropped = ledger.counts["units_in_two_arms"]
    kept = ledger.counts.get("units_kept_in_first_arm", 0)
    if spec.units.time_column or dropped:
        shares = design.shares or _observed_shares(assigned, dropped > 0)
        is_even = np.ptp(shares) <= UNEVEN and design.equal_propensities
        yield design_checks.multiple_arms(
            dropped + kept, ledger.counts["units"] + dropped, dropped > 0, is_even
        )

    reachable = graph.outside.reachable if graph.outside else 0
    outside = outside_friends(ledger.counts["edges"], reachable, spec.launch, design.enrolled)
    yield outside
    # Clusters are enrolled whole, so their members do know more of those inside.
    is_assumed = spec.launch == "everyone" and design.enrolled is None and not design.clustered
    if (
        is_assumed
        and (outside.value or 0) > NOTABLE_OUTSIDE
        and (moments := friends_inside(graph, job.scratch)) is not None
    ):
        yield design_checks.outsiders_alike(moments)


def _observed_shares(assigned: Assigned, is_needed: bool) -> tuple[float, ...]:
    counts = [count for _, count in assigned.by_day.groupBy("arm").count().collect()] if is_needed else [1]
    return tuple(np.divide(counts, sum(counts)))


def _by_saturation(assigned: Assigned, design: TwoStage) -> np.ndarray:
    """`[saturation, (clusters, users, treated users)]`"""
    totals = F.count_distinct("rand_unit"), F.count("*"), F.count_if(F.col("arm") == 1)
    counts = np.zeros((len(design.saturations), len(totals)), int)
    for saturation, *own in assigned.frame.groupBy("saturation").agg(*totals).collect():
        counts[design.saturations.index(saturation)] = own
    return counts


def _drawn(assigned: Assigned, ramp: Ramp) -> np.ndarray:
    """`[phase, arm]`: everyone with an arm if users move, and otherwise each phase's newcomers."""
    drawn = (
        [F.posexplode("phase_arms").alias("phase", "arm")]
        if ramp.moves
        else [F.col("entry").alias("phase"), F.col("arm")]
    )
    counts = np.zeros(np.shape(ramp.shares), int)
    for phase, arm, count in (
        assigned.by_day.select(*drawn).where("arm >= 0").groupBy("phase", "arm").count().collect()
    ):
        counts[phase, arm] = count
    return counts


def _around_the_steps(assigned: Assigned, ramp: Ramp) -> np.ndarray:
    """`[step, hour, arm]`: the newcomers of the two phases that meet at each step."""
    entry = F.col("entry")
    near = [
        F.when(entry.between(step, step + 1), hours_into(ramp, step + 1, F.col("exposed")) + HOURS_AROUND)
        for step in ramp.phases[:-1]
    ]
    rows = assigned.by_day.select(F.posexplode(F.array(*near)).alias("step", "hour"), "arm")
    counts = np.zeros((len(near), 2 * HOURS_AROUND, len(ramp.shares[0])))
    within = rows.where(F.col("hour").between(0, 2 * HOURS_AROUND - 1))
    for step, hour, arm, count in within.groupBy("step", "hour", "arm").count().collect():
        counts[step, hour, arm] = count
    return counts


def _newcomers(assigned: Assigned, spec: Spec) -> design_checks.Newcomers:
    day = F.greatest(F.to_date("exposed"), F.lit(spec.start).cast("date"))
    expected = F.col("expected")
    counts = F.array(*(F.count_if(F.col("arm") == arm) for arm in range(len(spec.units.arms))))
    by_day = assigned.by_day.groupBy(day).agg(counts, F.sum(expected), F.sum(expected * (1 - expected)))
    days, *arrays = zip(*sorted(by_day.collect()), strict=True)
    return design_checks.Newcomers(list(days), *map(np.array, arrays))
