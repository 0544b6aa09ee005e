"""Each arm's means in a few cells, such as periods of time, with their covariance under the design.

A mean is sum of w y / sum of w d, where w is 1 over the probability of the arm. Its error comes from the G
groups that were randomized, each of which may be in several cells:

    Cov(m_j, m_k) = G / (G - 1) x sum over groups of w^2 (y_j - m_j d_j) (y_k - m_k d_k) / (D_j D_k)
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netmotif_spark.blocks.arrays import groups_of, ratio
from netmotif_spark.blocks.records import Added, Record, Stacked
from netmotif_spark.blocks.visiting import routed


@dataclass(frozen=True)
class DrawnRows(Record):
    """Rows that each belong to one randomized group: a user, a unit or a cluster."""

    group: Stacked  # [row]: its key
    arm: Stacked  # [row]
    weight: Stacked  # [row]

    def merged(self) -> tuple["DrawnRows", sparse.csr_array]:
        """A row per group, and the `[group, row]` matrix that adds up their values."""
        place, keys = pd.factorize(self.group)
        first = np.zeros(len(keys), int)
        first[place] = np.arange(len(place))
        adding = sparse.csr_array(
            (np.ones(len(place)), (place, np.arange(len(place)))), (len(keys), len(place))
        )
        return self.take(first), adding


@dataclass(frozen=True)
class CellSums(Record):
    groups: Added  # [arm, cell]: those with any denominator there
    totals: Added  # [arm, cell, (y, d)]
    products: Added  # [arm, cell x (y, d), the same]

    @classmethod
    def of(cls, rows: DrawnRows, values: np.ndarray, arms: int) -> "CellSums":
        """`values` is `[row, cell, (y, d)]`, and each row is a whole group."""
        cells = values.shape[1]
        found = cls(
            np.zeros((arms, cells)), np.zeros((arms, cells, 2)), np.zeros((arms, 2 * cells, 2 * cells))
        )
        for arm, own in groups_of(rows.arm, arms):
            weighted = values[own].reshape(len(own), 2 * cells) * rows.weight[own, None]
            found.groups[arm] = np.count_nonzero(weighted[:, 1::2], axis=0)
            with np.errstate(invalid="ignore"):  # An infinite value leaves no mean, and is withheld.
                found.totals[arm] = weighted.sum(axis=0).reshape(cells, 2)
                found.products[arm] = weighted.T @ weighted
        return found

    def means(self, arm: int) -> np.ndarray:
        """`[cell]`"""
        return ratio(*self.totals[arm].T)

    def covariance(self, arm: int) -> np.ndarray:
        """`[cell, cell]`, with zeros for a cell that has no mean."""
        cells = len(self.groups[arm])
        gradient = np.zeros((cells, cells, 2))
        own = np.column_stack([np.ones(cells), -np.nan_to_num(self.means(arm))])
        gradient[range(cells), range(cells)] = ratio(own, self.totals[arm, :, 1:], 0.0)
        gradient = (
            gradient.reshape(cells, 2 * cells)
            * np.sqrt(ratio(self.groups[arm], self.groups[arm] - 1, 0.0))[:, None]
        )
        return gradient @ self.products[arm] @ gradient.T

    def freedom(self, arm: int, cells: np.ndarray | list[int]) -> float:
        """For a contrast of these cells, between a variant and the control."""
        return float(max(self.groups[[0, arm]][:, cells].max(axis=1).sum() - 2, 1))


@dataclass(frozen=True)
class SumsBySeries(Record):
    series: list[CellSums]


@dataclass(frozen=True)
class CellRows(Record):
    """Parts of groups, on their way to being whole."""

    rows: DrawnRows
    series: list[Stacked]  # Each [row, cell, (y, d)]

    def by_group(self) -> "CellRows":
        """With each group's rows added up."""
        rows, adding = self.rows.merged()
        return CellRows(rows, [added_up(adding, it) for it in self.series])

    def routed(self, buckets: int) -> Iterator[tuple[int, "CellRows"]]:
        """So that each group's rows meet."""
        return routed(self, self.rows.group, buckets)

    def sums(self, arms: int) -> SumsBySeries:
        """Once no group has rows elsewhere."""
        whole = self.by_group()
        return SumsBySeries([CellSums.of(whole.rows, it, arms) for it in whole.series])


def added_up(adding: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """`[group, cell, (y, d)]`, from the same by row."""
    width = 2 * values.shape[1]
    return (adding @ values.reshape(len(values), width)).reshape(adding.shape[0], values.shape[1], 2)
