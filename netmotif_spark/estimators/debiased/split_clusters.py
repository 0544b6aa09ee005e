"""Friends' weights where a cluster's users may be in different arms, as in a two-stage design.

Given the ego's arm, a friend is treated with chance q, and two friends in one cluster have covariance b. Both
depend on whether that cluster is the ego's own. With k of the ego's friends in it, a friend's arm z gets

    u = (z - q) / (q (1 - q) + (k - 1) b)

The sum of u over those k has mean zero, and a covariance of 1 with each one's arm. So (1 - q) u takes them
all to treatment, and -q u to control. Those are their centred weights.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.friends import FriendsDrawn
from netmotif_spark.blocks.gathering import Grouping
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.designs.interface import SplitsClusters


@dataclass(frozen=True)
class SplitClusters:
    """One block's out-edges. A *part* is all of one ego's friends in one cluster."""

    parts: Grouping
    share: np.ndarray  # [out_edge]: q
    spread: np.ndarray  # [out_edge]: the denominator of u. It is zero if the ego's arm leaves no choice.
    centred: np.ndarray  # [out_edge]: z - q

    @classmethod
    def of(
        cls,
        design: SplitsClusters,
        ego: np.ndarray,
        cluster: np.ndarray,
        is_own: np.ndarray,
        own_side: np.ndarray,
        side: np.ndarray,
    ) -> "SplitClusters":
        """Each array is `[out_edge]`. `is_own` says whether the friend is in the ego's cluster."""
        parts = Grouping.by(ego, cluster)
        by_case = np.array([design.friends_arms(given) for given in (CONTROL, TREATED, None)])
        share, covariance = by_case[np.where(is_own, own_side, len(SIDES))].T
        others = np.bincount(parts.group)[parts.group] - 1
        spread = share * (1 - share) + others * covariance
        return cls(parts, share, spread, ((side == TREATED) - share) * (spread > 0))

    @property
    def varies(self) -> np.ndarray:
        """`[out_edge]`: whether the friend could have had either arm, given the ego's."""
        return self.spread > 0

    @property
    def _to_each_side(self) -> np.ndarray:
        return np.column_stack([-self.share, 1 - self.share])

    @property
    def drawn(self) -> FriendsDrawn:
        centred_weight = self._to_each_side * ratio(self.centred, self.spread, 0.0)[:, None]
        return FriendsDrawn(centred_weight.astype(np.float32), self.centred.astype(np.float32))

    @property
    def weight_variance(self) -> np.ndarray:
        """`[out_edge, side]`: these add up to the variance of an ego's summed centred weights."""
        return ratio(self._to_each_side**2, self.spread[:, None], 0.0)

    @property
    def independent_draws(self) -> np.ndarray:
        """`[out_edge]`: these add up to the covariance of those two sums, with its sign turned."""
        return ratio(self.share * (1 - self.share), self.spread, 0.0)
