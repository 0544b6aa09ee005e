"""Tests for an uneven loss of rows: by arm where that is known, and else before against after the start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.inference.intervals import two_sided

USERS, LOST, KEPT = np.eye(3)  # The parts of a randomization unit's tally
LEAST_DAYS_BEFORE = 2


class ArmDifference(NamedTuple):
    control: float
    variant: float
    p_value: float

    @property
    def gap(self) -> float:
        return self.variant - self.control


@dataclass(frozen=True)
class ArmTallies:
    """Sums over randomization units of their tallies x, each weighted by w, 1 over the probability of its
    arm.
    """

    groups: np.ndarray  # [arm]: how many there are
    sums: np.ndarray  # [arm, part]: of w x
    products: np.ndarray  # [arm, part, part]: of w^2 x x'

    @classmethod
    def per_user(cls, users: np.ndarray, lost: np.ndarray, squares: np.ndarray) -> "ArmTallies":
        """Makes the tallies from `[arm]` totals, as if each user had the same propensities."""
        zeros = np.zeros(len(users))
        products = np.array([[users, lost, zeros], [lost, squares, zeros], [zeros] * 3]).transpose(2, 0, 1)
        return cls(users, np.column_stack([users, lost, zeros]), products)

    @classmethod
    def of_products(cls, products: np.ndarray) -> "ArmTallies":
        """From `[arm, 3, 3]` products of each user's (1, rows, rows lost), as if all had the same
        propensities.
        """
        to_parts = np.array([USERS, KEPT, LOST - KEPT])
        products = to_parts.T @ products @ to_parts
        return cls(products[:, 0, 0], products[:, 0], products)

    def lost_per_user(self, arm: int) -> ArmDifference:
        """Compares the rows lost per user in a variant and in the control."""
        return self._compare(arm, USERS)

    def share_lost(self, arm: int) -> ArmDifference:
        """Compares the share of all rows that were lost, in a variant and in the control."""
        return self._compare(arm, LOST + KEPT)

    def _compare(self, arm: int, denominator: np.ndarray) -> ArmDifference:
        """The arms' ratios m of lost rows to a denominator d, whose weighted total in an arm is D.

            q(m)   = sum over an arm of w^2 (lost - m d)^2 / D^2
            Welch  = q_0(m_0) + q_1(m_1)        Pooled = (n_0^2 q_0(m) + n_1^2 q_1(m)) / (n_0 n_1)

        Losses are rare, so either is too small when a small arm happens to have none, or one large one. The
        test takes the larger.
        """
        sides = [0, arm]
        groups = self.groups[sides]
        totals = self.sums[sides] @ denominator
        means = ratio(self.sums[sides] @ LOST, totals, 0.0)

        def spreads(centres: np.ndarray) -> np.ndarray:
            residuals = LOST - np.outer(centres, denominator)
            return ratio(
                np.einsum("sa,sab,sb->s", residuals, self.products[sides], residuals), totals**2, 0.0
            )

        common = np.full(2, ratio(groups @ means, groups.sum(), 0.0))
        variance = max(spreads(means).sum(), ratio(groups**2 @ spreads(common), groups.prod(), 0.0))
        statistic = float(ratio(means[1] - means[0], np.sqrt(max(variance, 0)), 0.0))
        return ArmDifference(float(means[0]), float(means[1]), two_sided(statistic, max(groups.min() - 1, 1)))


def p_uneven_loss(tallies: ArmTallies, arm: int) -> float:
    """An arm must lose both a larger share of its rows, and more rows a user.

    An effect on all events changes only the second, and one on the rows that are kept only the first.
    """
    per_user = tallies.lost_per_user(arm)
    share = tallies.share_lost(arm)
    return max(per_user.p_value, share.p_value) if per_user.gap * share.gap > 0 else 1.0


class ChangeAtStart(NamedTuple):
    before: float  # The share of the rows that is lost
    since: float
    excess: float  # The rows lost since the start, less as many as the earlier share implies
    p_value: float


def change_at_start(lost: np.ndarray, others: np.ndarray, is_since: np.ndarray) -> ChangeAtStart | None:
    """Each array is `[day]`. None if too few days before the start have any row.

    With s the share lost and N a period's rows, Var(s_1 - s_0) = phi s (1 - s) (1 / N_0 + 1 / N_1). Rows come
    in bursts and days differ, so phi is how much more than binomially the daily shares vary: about their mean
    before the start, or from one day to the next since, when a loss may be growing.
    """
    rows = (lost + others).astype(float)
    before = ~is_since & (rows > 0)
    since = is_since & (rows > 0)
    if before.sum() < LEAST_DAYS_BEFORE or not since.any():
        return None
    share_before, share_since, pooled = (
        lost[it].sum() / rows[it].sum() for it in (before, since, before | since)
    )
    binomial = pooled * (1 - pooled)
    daily = ratio(lost, rows, 0.0)
    about_the_mean = rows[before] @ (daily[before] - share_before) ** 2 / (before.sum() - 1)
    steps = np.diff(daily[since]) ** 2 / (1 / rows[since][1:] + 1 / rows[since][:-1])
    spread = max(binomial, about_the_mean, steps.mean() if len(steps) else 0.0)
    error = np.sqrt(spread * (1 / rows[before].sum() + 1 / rows[since].sum()))
    freedom = max(before.sum() + since.sum() - 3, LEAST_DAYS_BEFORE)
    p_value = two_sided(float(ratio(share_since - share_before, error, 0.0)), freedom)
    expected = ratio(share_before, 1 - share_before, 0.0) * others[since].sum()
    return ChangeAtStart(
        float(share_before), float(share_since), float(lost[since].sum() - expected), p_value
    )
