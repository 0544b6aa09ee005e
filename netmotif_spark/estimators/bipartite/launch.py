"""`debiased` for an audience: the effect along the ties, and from that the means under a launch and none.

With t for a randomization unit's contrast, and R and H for the sums over its audience of the residuals of a
part and of the working model's column g (h - E h), the slope b solves

    sum of t (R - b H) = 0

So the effect along the ties, b x the sum of g s, is right if the effects of a member's ties add up, whatever
each weighs. Here s is the share of a member's ties that are in the experiment.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.designs.bipartite import BipartiteLayout, RandUnitArms
from netmotif_spark.estimators.bipartite.member_sums import ALONG, ANYWHERE, BEYOND, INSIDE, MeasureTotals
from netmotif_spark.inference.variance import quotients

GROWTH = (0.5, 2.0)  # The most that the experiment itself is taken to have changed the traffic inside it


@dataclass(frozen=True)
class LaunchEquations(Record):
    contrasts: Added  # [(each variant, the control), response]: the sums of `signs` times the residuals

    @classmethod
    def of(
        cls, rand_units: RandUnitArms, residuals: np.ndarray, layout: BipartiteLayout
    ) -> "LaunchEquations":
        """Adds up the moment conditions of one bucket's randomization units."""
        return cls(signs(rand_units, layout).T @ residuals)


def signs(rand_units: RandUnitArms, layout: BipartiteLayout) -> np.ndarray:
    """`[rand_unit, (each variant, the control)]`: t, and then what takes a randomization unit from its arm to
    the control.
    """
    return np.column_stack([rand_units.contrasts(layout), rand_units.weights(layout)[:, 0] - 1])


@dataclass(frozen=True)
class LaunchFit:
    totals: MeasureTotals
    equations: LaunchEquations
    to_everyone: bool  # Whether a launch reaches the units outside the experiment

    @property
    def parts(self) -> int:
        return len(self.totals.parts)

    @cached_property
    def inverse(self) -> np.ndarray:
        """`[variant, variant]`: that of the sums of t H."""
        return np.linalg.pinv(self.equations.contrasts[:-1, self.parts :])

    @cached_property
    def slopes(self) -> np.ndarray:
        """`[variant, part]`: b"""
        return self.inverse @ self.equations.contrasts[:-1, : self.parts]

    @cached_property
    def residual_of(self) -> np.ndarray:
        """`[response, part]`: what takes a randomization unit's sums to its R - b H."""
        return np.vstack([np.eye(self.parts), -self.slopes])

    @cached_property
    def effect_as_run(self) -> np.ndarray:
        """`[part]`: what the treated units have added along the ties."""
        return self.totals.treated @ self.slopes - self.equations.contrasts[-1] @ self.residual_of

    @cached_property
    def for_new_ties(self) -> np.ndarray:
        """`[part]`: the traffic with the experiment's units, over that along the ties. 1 if none is known."""
        traffic = self.totals.traffic
        return np.where(traffic[:, INSIDE] > 0, ratio(traffic[:, INSIDE], traffic[:, ALONG]), 1.0)

    @cached_property
    def for_outsiders(self) -> np.ndarray:
        """`[part]`: the traffic with all the units that a launch reaches, over that with the experiment's.

        The treatment has already moved the second, so it is first taken back to where it would have been.
        """
        totals = self.totals
        if not self.to_everyone:
            return np.ones(self.parts)
        inside, beyond, anywhere = totals.traffic[:, [INSIDE, BEYOND, ANYWHERE]].T
        added = ratio(
            self.for_new_ties * self.effect_as_run, totals.parts * ratio(inside, anywhere, 0.0), 0.0
        )
        growth = 1 / np.clip(1 - added, 1 / GROWTH[1], 1 / GROWTH[0])
        by_ties = ratio(totals.reach[1], totals.reach[0], 0.0)
        return 1 + np.where(inside > 0, growth * ratio(beyond, inside, 0.0), by_ties)

    @cached_property
    def to_a_launch(self) -> np.ndarray:
        """`[part]`: what takes a slope to a launch's effect on the sum."""
        return self.totals.reach[0] * self.for_new_ties * self.for_outsiders

    @property
    def has_ties(self) -> bool:
        return bool(self.totals.reach[0] > 0 and np.isfinite(self.for_new_ties).all())

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """As `quotients`, with every unit in each arm."""
        control = self.totals.parts - self.for_new_ties * self.effect_as_run
        return quotients(
            np.vstack([control, control + self.slopes * self.to_a_launch]), float(self.totals.members)
        )

    def terms(self, rand_units: RandUnitArms, residuals: np.ndarray, layout: BipartiteLayout) -> np.ndarray:
        """`[rand_unit, arm]`: each randomization unit's part in the error of the metric's mean."""
        own = signs(rand_units, layout)
        left = residuals @ self.residual_of
        # [rand_unit, variant, part]
        of_slopes = (own[:, :-1] @ self.inverse.T)[:, :, None] * left[:, None, :]
        through_slopes = self.totals.treated + self.equations.contrasts[-1, self.parts :]
        of_control = self.for_new_ties * (
            own[:, -1:] * left - np.einsum("v,lvp->lp", through_slopes, of_slopes)
        )
        of_sums = np.concatenate(
            [of_control[:, None], of_control[:, None] + of_slopes * self.to_a_launch], axis=1
        )
        return np.einsum("lap,ap->la", of_sums, self.means[1])

    def leverages(
        self, rand_units: RandUnitArms, residuals: np.ndarray, layout: BipartiteLayout
    ) -> np.ndarray:
        """`[rand_unit, variant]`: k, each randomization unit's share of the evidence on the slope.

        They add up to 1.
        """
        return (rand_units.contrasts(layout) @ self.inverse.T) * residuals[:, self.parts :]

    @cached_property
    def metric_residual_of(self) -> np.ndarray:
        """`[response]`: what takes a unit's sums, or a member's, to the metric's own residual."""
        return self.residual_of @ (self.means[1][0] * self.to_a_launch)
