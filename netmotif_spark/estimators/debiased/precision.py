"""Whether the debiased estimate is precise enough to be of use, and what would make it so."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.records import (
    Check,
    Interval,
)
from netmotif_spark.results.wording import number

WORTHWHILE = 0.8  # A remedy must narrow the interval to this share of its width.


@dataclass(frozen=True)
class Allocation:
    """What decides the width of the interval, apart from the metric."""

    units: int
    shares: np.ndarray  # [side], of all units
    rand_units: float  # Free randomization units per unit
    enrolled: float  # The share of friends that is in the experiment, or 1 if the others do not count

    def variance(self, shares: np.ndarray, enrolled: float) -> float:
        """Up to a factor, for a metric whose residuals are alike.

        `enrolled` thins out the randomization units.
        """
        control, treated = shares
        rand_units = self.rand_units * enrolled / self.enrolled
        beyond = (1 - enrolled) / enrolled
        step = (
            (1 + beyond) ** 2 * (1 - treated) / treated
            + beyond**2 * (1 - control) / control
            + 2 * beyond * (1 + beyond)
        )
        return (1 + rand_units * (1 - control) / control) / control + (1 + rand_units * step) / treated


def too_few_pairs(paired: int, units: int) -> Check:
    """Fails `precision` where too few users have a friend in their own arm to give any interval."""
    users = float(f"{units * policy().useful_pairs / max(paired, 1):.2g}")
    detail = f"In the smaller arm, only {paired} users have a friend in the same arm."
    advice = f"An estimate would take at least {users:,.0f} users, or far fewer with more even arms."
    return check("precision", False, None, detail, advice, bears_on=("launch",))


def precision(effect: Interval, naive: float, control_mean: float, allocation: Allocation) -> Check:
    """Fails if the interval cannot tell the naive effect, a 5% change or half its own estimate from 0."""
    margin = (effect.upper - effect.lower) / 2
    useful = max(abs(naive), policy().useful_lift * abs(control_mean))
    if margin <= max(useful, abs(effect.estimate) / 2) or useful == 0:
        return check(
            "precision", True, margin, f"The margin of error is {number(margin)}.", bears_on=("launch",)
        )
    users = float(f"{allocation.units * (margin / useful) ** 2:.2g}")
    is_worth_saying = useful < WORTHWHILE * margin
    remedies = [f"About {users:,.0f} users would narrow it to ±{number(useful, 2)}."] * is_worth_saying
    now = allocation.variance(allocation.shares, allocation.enrolled)
    even = np.full(2, allocation.shares.sum() / 2)
    if (
        narrowed := margin * np.sqrt(allocation.variance(even, allocation.enrolled) / now)
    ) < WORTHWHILE * margin:
        remedies.append(
            f"With {even[0]:.0%} of these users in each arm it would be about ±{number(narrowed, 2)}."
        )
    if allocation.enrolled < 0.8:
        whole = margin * np.sqrt(allocation.variance(allocation.shares, 1.0) / now * allocation.enrolled)
        remedies.append(f"With everyone enrolled it would be about ±{number(whole, 2)}.")
    detail = (
        f"Chance alone leaves ±{number(margin, 2)} open, before any allowance, which is wide for this metric."
    )
    return check(
        "precision", False, margin, detail, " ".join(remedies), severity="remark", bears_on=("launch",)
    )
