"""The outcome against the treated share of friends, by arm, and how far a launch lies beyond it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.friends import Friends
from netmotif_spark.blocks.layout import OTHER, SIDE_NAMES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.results.records import (
    Numbers,
    ResponsePoint,
)

BINS = 21
FINE_BINS = 101
LEAST_UNITS = 20  # In a bin that is drawn
TAIL = 0.01
BANDS = 12  # Of the number of friends. Each begins at twice the one before, from two.


@dataclass(frozen=True)
class CurveSums(Record):
    units: Added  # [side, bin, metric]
    shares: Added  # [side, bin, metric]
    residuals: Added  # [side, bin, metric]: net of covariates and the number of friends
    squares: Added  # [side, bin, metric]
    # Of units with two friends or more, since one friend shows no curve
    seen: Added  # [side, fine bin of the share of friends treated]
    gaps: Added  # [side, band, fine bin of the share of friends who are not in the unit's own arm]

    @classmethod
    def of(
        cls, friends: Friends, residuals: np.ndarray, known: np.ndarray, count_outside: bool
    ) -> "CurveSums":
        """Bins one block's users by exposure. `residuals` and `known` are `[unit, metric]`."""
        draw = friends.draw
        total = draw.inside + draw.reachable if count_outside else draw.inside
        rows = np.flatnonzero((draw.side != OTHER) & (total > 0))
        share = friends.treated[rows] / total[rows]
        side = draw.side[rows].astype(int)

        def binned(columns: np.ndarray, bins: int) -> np.ndarray:
            place = side * bins + np.rint(share * (bins - 1)).astype(int)
            return np.column_stack([np.bincount(place, it, 2 * bins) for it in columns.T]).reshape(
                2, bins, -1
            )

        columns = (known[rows], known[rows] * share[:, None], residuals[rows], residuals[rows] ** 2)
        units, shares, totals, squares = (binned(column, BINS) for column in columns)
        seen = binned(total[rows, None] > 1, FINE_BINS)[..., 0]
        gap = np.where(side == TREATED, 1 - share, share + friends.in_other_variants[rows] / total[rows])
        return cls(units, shares, totals, squares, seen, _counted_by_band(side, total[rows], gap))

    def observed_range(self, side: int) -> tuple[float, float]:
        """The shares between which 98% of the arm lies."""
        below = np.cumsum(self.seen[side])
        if not below[-1]:
            return 0.0, 1.0
        low, high = np.searchsorted(below, np.array([TAIL, 1 - TAIL]) * below[-1]) / (FINE_BINS - 1)
        return float(low), float(high)

    @property
    def span(self) -> tuple[float, float]:
        """How near the control arm comes to no friend treated, and the treated arm to all.

        Users with few friends come near by chance, and show nothing of those with many. So it is taken in
        each band of the number of friends, and averaged over the users.
        """
        users = self.gaps.sum(axis=(0, 2))
        if not users.any():
            return 0.0, 1.0
        below = np.cumsum(self.gaps, axis=2)
        in_arm = below[..., -1]
        least_gaps = (below < TAIL * in_arm[..., None]).sum(axis=2) / (FINE_BINS - 1)
        control, treated = np.where(in_arm > 0, least_gaps, 1.0) @ users / users.sum()
        return float(control), float(1 - treated)

    def mean_share(self, side: int | slice, metric: int) -> float:
        """The mean share of friends treated, in one arm or in both."""
        return float(ratio(self.shares[side, :, metric].sum(), self.units[side, :, metric].sum(), 0.5))

    def points(self, side: int, metric: int, as_run: Numbers, launched: Numbers) -> Iterator[ResponsePoint]:
        """An arm's curve, given its estimated means as run and under a launch."""
        point = partial(ResponsePoint, arm=SIDE_NAMES[side])
        lowest, highest = self.observed_range(side)
        yield point(point="lowest", share=lowest)
        yield point(point="highest", share=highest)
        yield point(
            point="experiment",
            share=self.mean_share(side, metric),
            mean=as_run.estimate,
            std_error=as_run.std_error,
        )
        yield point(point="launch", share=float(side), mean=launched.estimate, std_error=launched.std_error)
        for at in np.flatnonzero(self.units[side, :, metric] >= LEAST_UNITS):
            units = self.units[side, at, metric]
            mean = self.residuals[side, at, metric] / units
            variance = max(self.squares[side, at, metric] / units - mean**2, 0)
            yield point(
                point="bin",
                share=float(self.shares[side, at, metric] / units),
                units=int(units),
                mean=float(as_run.interval.estimate + mean),
                std_error=float(np.sqrt(variance / (units - 1))),
            )


def _counted_by_band(side: np.ndarray, friends: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """`CurveSums.gaps`, from one value of each per unit."""
    shape = 2, BANDS, FINE_BINS
    band = np.clip(np.log2(friends).astype(int) - 1, 0, BANDS - 1)
    place = np.ravel_multi_index((side, band, np.rint(gap * (FINE_BINS - 1)).astype(int)), shape)
    return np.bincount(place, friends > 1, np.prod(shape)).reshape(shape)
