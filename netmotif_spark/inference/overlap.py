"""Does another experiment of the night matter? Its arms are cells, in which this one's arms are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Record, Stacked
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.difference import ArmSums, SumsBySeries
from netmotif_spark.inference.intervals import TAU, Errors, studentised, two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check, Severity
from netmotif_spark.results.wording import p_text, percent
from netmotif_spark.spec.metrics import Metric

LEAST_RAND_UNITS = 20  # In each of the four cells that a test compares
NOT_IN_IT = -1


class OtherExperiment(NamedTuple):
    name: str
    arms: tuple[str, ...]
    # Whether its users had the same propensities. If not, its arms hold different users, whose lifts may
    # differ.
    is_even: bool
    # What its own analysis tests in just the same way: the arms (None), and these metrics
    mirrors: frozenset[str | None] = frozenset()
    # Whether it reads the very same assignment. Its treatment is then a part of this one's.
    is_same_draw: bool = False


@dataclass(frozen=True)
class OverlapRows(Record):
    rows: UnitTerms
    values: Stacked  # [row, metric, (y, d)]
    other_arms: Stacked  # [row, other experiment]

    def sums(self, others: Sequence[OtherExperiment], arms: int) -> SumsBySeries:
        """For each other experiment: its arms' shares of the users, and then each metric in each arm."""
        series = []
        for other, column in zip(others, self.other_arms.T, strict=True):
            shared = np.flatnonzero(column != NOT_IN_IT)
            in_arm = (column[shared, None] == np.arange(len(other.arms)))[:, :, None]
            shares = np.concatenate([in_arm, np.ones_like(in_arm)], axis=2).astype(float)
            metrics = (in_arm * self.values[shared, at, None] for at in range(self.values.shape[1]))
            whole = self.rows.take(shared).totalled(chain([shares], metrics))
            series += ArmSums.of(whole, whole.sums, arms)
        return SumsBySeries(series)


class OverlapTest(NamedTuple):
    metric: str | None  # None for the test of the arms
    variant: str
    p_value: float
    share: float  # Of one test's worth of the error rate. One that both experiments make counts half in each.
    detail: str
    lifts: tuple[float, ...] = ()  # In the other's two arms, with the sign of the change
    is_same_draw: bool = False


def overlap_checks(
    found: SumsBySeries,
    others: Sequence[OtherExperiment],
    metrics: Sequence[Metric],
    compared: Sequence[str],
    arms: Sequence[str],
    experiments: int,
) -> Iterator[Check]:
    """One for each metric and variant, if any users are shared. `found` has sums of those in `compared`.

    Each of the night's `experiments` gets an equal part of the error rate, and shares it between its tests.
    """
    series = iter(found.series)
    tests = [
        test
        for other in others
        for metric in (None, *compared)
        for test in _tests(next(series), other, metric, arms)
    ]
    in_all = experiments * sum(test.share for test in tests)
    adjusted = [test._replace(p_value=min(test.p_value * in_all, 1.0)) for test in tests]
    for metric, variant in product(metrics, arms[1:]):
        if own := [it for it in adjusted if it.variant == variant and it.metric in (None, metric.name)]:
            yield replace(_gravest(own, metric), metric=metric.name, variant=variant)


def _gravest(tests: list[OverlapTest], metric: Metric) -> Check:
    """Reports the gravest way in which another experiment bears on a metric.

    Arms that differ a little do so by chance, and the interval allows for that. Tied arms are a fault.
    """
    tests = sorted(tests, key=lambda it: it.p_value)
    tied = [test for test in tests if test.metric is None and test.p_value < policy().alarm_level]
    interacting = [test for test in tests if test.metric and test.p_value < policy().overlap_level]
    bar = -(metric.guardrail or 0)
    deciding = [it for it in interacting if len({metric.sign * lift > bar for lift in it.lifts}) > 1]
    together = "The figure is a mix of the two, so decide on both experiments together."
    by_gravity: tuple[tuple[list[OverlapTest], Severity, str], ...] = (
        (
            [it for it in tied if not it.is_same_draw],
            "invalidates",
            "Their effects are then mixed up, so draw each afresh, with a hash of its own.",
        ),
        (deciding, "blocks", "Those call for different decisions, so settle the other experiment first."),
        (interacting, "caution", together),
        (tied, "caution", "They read one assignment, so the figure is for all that this arm changes."),
    )
    for failed, severity, advice in by_gravity:
        if failed:
            test = failed[0]
            detail = f"{test.detail} ({p_text(test.p_value)})."
            return check(
                "overlap", False, test.p_value, detail, advice, severity=severity, bears_on=("values",)
            )
    p_value = tests[0].p_value
    detail = f"No other experiment of the night was found to matter ({p_text(p_value)})."
    return check("overlap", True, p_value, detail, bears_on=("values",))


def _tests(
    sums: ArmSums, other: OtherExperiment, metric: str | None, arms: Sequence[str]
) -> Iterator[OverlapTest]:
    if metric is not None and not other.is_even:
        return
    share = 0.5 if metric in other.mirrors else 1.0
    for arm, cell in product(range(1, len(arms)), range(1, len(other.arms))):
        compared = sums.rand_units[np.ix_([0, arm], [0, cell])]
        if compared.min() < LEAST_RAND_UNITS or not np.isfinite(sums.products).all():
            continue
        if metric is None:
            p_value, detail = _of_the_arms(sums, arm, cell, other)
            yield OverlapTest(None, arms[arm], p_value, share, detail, is_same_draw=other.is_same_draw)
        else:
            p_value, detail, lifts = _of_the_effects(sums, arm, cell, other)
            yield OverlapTest(metric, arms[arm], p_value, share, detail, lifts)


def _of_the_arms(sums: ArmSums, arm: int, cell: int, other: OtherExperiment) -> tuple[float, str]:
    comparison = sums.compare(arm, 0.95, np.eye(len(other.arms))[cell])
    control, treated = comparison.means
    detail = (
        f"The arms are tied to those of the experiment {other.name!r}: its {other.arms[cell]!r} has "
        f"{treated:.0%} of this variant's users, and {control:.0%} of the control's"
    )
    return _p_value(TAU @ comparison.means, comparison.errors, TAU, 1.0), detail


def _of_the_effects(
    sums: ArmSums, arm: int, cell: int, other: OtherExperiment
) -> tuple[float, str, tuple[float, ...]]:
    """Two effects that multiply do not interact, so the lifts are compared, where the metric has any."""
    cells = [0, cell]
    means = np.array([sums.means(it)[cells] for it in (0, arm)])  # [side, cell]
    has_lifts = (means > 0).all() or (means < 0).all()
    gradients = TAU / means if has_lifts else np.array([TAU, TAU])
    gap = TAU @ (np.log(np.abs(means)) if has_lifts else means) @ TAU
    weights = np.zeros((2, len(other.arms)))
    weights[:, cells] = TAU[:, None] * gradients
    changes = TAU @ means
    lifts = ratio(changes, np.abs(means[0]), 0.0)
    alone, beside = map(percent, lifts) if has_lifts else (f"{it:+.3g}" for it in changes)
    detail = (
        f"The effect depends on the experiment {other.name!r}: between the arms it is {alone} for users in "
        f"its {other.arms[0]!r}, and {beside} for those in its {other.arms[cell]!r}"
    )
    magnitude = 1.0 if has_lifts else float(np.abs(means).max())
    return _p_value(gap, sums.errors(arm), weights.ravel(), magnitude), detail, tuple(lifts)


def _p_value(gap: float, errors: Errors, weights: np.ndarray, magnitude: float) -> float:
    return two_sided(
        studentised(gap, errors.variance(weights), magnitude), errors.degrees_of_freedom(weights)
    )
