"""One block of egos in each phase of a ramp: who was in which arm, for how long, and with which friends."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.debiased.weights import Surroundings
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.metrics.coverage import CountedDays
from netmotif_spark.metrics.surroundings import affordable_columns

MOST_COVARIATES = 10
MOVING = 4  # Regressors: the own arm, the share and the number of friends, and the own arm times that share


@dataclass(frozen=True)
class PhasePlan:
    """Targets that are read over the same days. It travels to the executors."""

    contrast: Contrast
    ramp: Ramp
    targets: list[Target]
    outcomes: list[list[Outcome]]  # By metric, then phase
    days: CountedDays
    adds_up: bool  # Whether a value grows with the time for which a user was there
    effective_clusters: float | None = None  # If the model is to adjust at the level of the cluster

    def cluster_means(self, target: Target) -> tuple[int, ...]:
        """The columns that it takes, of those that are the same for a whole cluster."""
        if self.effective_clusters is None:
            return ()
        return target.outcome.cluster_means[: affordable_columns(self.effective_clusters)]


class PhaseView:
    """One block under one contrast. Unless it says otherwise, an array is `[ego, phase]`."""

    def __init__(self, plan: PhasePlan, block: Egos) -> None:
        contrast = plan.contrast
        ramp = plan.ramp
        self.plan = plan
        self.contrast = contrast
        self.ramp = ramp
        self.block = block
        self.around = Surroundings(contrast, block)
        members = block.members
        own = block.topology.own
        design = contrast.design
        assert isinstance(design, RampedBernoulli) and members.joined is not None
        # [member, phase]
        propensities = design.propensities_by_phase(members, contrast.arm)
        control = propensities[..., 0]
        treated = propensities[..., 1]
        # One who could not have had both arms counts as not yet drawn, and so does everyone in a pause.
        is_compared = (control > 0) & (treated > 0) & ~ramp.is_paused
        self.arms = np.where(is_compared, design.arms_by_phase(members), -1)
        is_drawn = self.arms >= 0
        as_treated = ratio(self.arms == contrast.arm, treated, 0.0)
        self.weight = as_treated - ratio(self.arms == 0, control, 0.0)  # t
        self.weight_sd = np.sqrt(ratio(1.0, treated, 0.0) + ratio(1.0, control, 0.0)) * is_drawn
        self.propensity = treated * is_drawn
        self.centred = (self.arms == contrast.arm) - self.propensity
        # The share of the phase for which it had been exposed
        self.dose = plan.days.share_since(members.joined) * is_drawn

        self.observed = plan.days.share_counted(members.joined[own]) * is_drawn[own]
        if not plan.adds_up:
            self.dose = np.ceil(self.dose)
            self.observed = np.ceil(self.observed)
        elif ramp.grows:
            self.observed = np.ones_like(self.observed) * (plan.days.days > 0)
        self.units = contrast.units(block)
        self.free = self.around.per_ego(self.around.is_free)  # [ego]

    @cached_property
    def over_friends(self) -> np.ndarray:
        """`[(exposed, expected to be treated, centred), ego, phase]`: shares of its free friends, each for
        the part of the phase in which the friend was exposed and the ego observed.
        """
        around = self.around
        found = []
        for phase in self.ramp.phases:
            overlap = np.minimum(self.observed[:, phase][around.ego], self.dose[:, phase][around.friend])
            columns = np.column_stack(
                [np.ones(len(self.arms)), self.propensity[:, phase], self.centred[:, phase]]
            )
            found.append(ratio(around.matrix(overlap * around.is_free) @ columns, self.free[:, None], 0.0))
        return np.transpose(found)

    @cached_property
    def friends_weight(self) -> np.ndarray:
        """t, summed over its free randomization units."""
        return self.around.over_rand_units(self.weight)

    def population(self, target: Target) -> np.ndarray:
        """Marks the egos that are in the target's segment, if it has one."""
        return target.includes(self.block.values, self.contrast.layout)

    def values(self, target: Target, phase: int) -> np.ndarray:
        """`[ego, (y, d)]`. For a sum, d is the part of all the days for which the ego was observed."""
        outcome = self.plan.outcomes[target.metric][phase]
        observed = self.observed[:, phase]
        side = self.contrast.side_of(self.arms[self.block.topology.own, phase])
        both, known = outcome.read(replace(self.units, side=side))
        if self.plan.adds_up and outcome.denominator is None:
            both[:, 1] = known * observed * self.ramp.days[phase] / self.ramp.days.sum()
        return np.where((self.population(target) & (observed > 0))[:, None], both, 0.0)

    @cached_property
    def _degree_columns(self) -> np.ndarray:
        friends = self.block.topology.degree + self.block.outside
        return np.column_stack([np.ones(len(friends)), friends > 0, np.log1p(friends), np.sqrt(friends)])

    def regressors(self, target: Target) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Per phase, `[ego, regressor]` and `[(own arm, all friends), regressor]`: what treating those adds
        to the regressors' totals. The last `MOVING` regressors depend on the arms, and have a mean of zero.
        """
        units = self.units
        outcome = target.outcome
        own = self.block.topology.own
        listed = np.hstack(
            [outcome.covariates.standardised(units, outcome.pre), outcome.covariates.users(units)]
        )
        fixed = np.hstack([self._degree_columns, listed[:, :MOST_COVARIATES]])
        if self.plan.effective_clusters:
            of_others = (*outcome.friends_means, *self.plan.cluster_means(target))
            fixed = np.hstack([fixed, outcome.covariates.standardised(units, of_others)])
        counted = self.population(target)
        for phase in self.ramp.phases:
            exposed, expected, centred = self.over_friends[:, :, phase]
            dose = self.dose[own, phase]
            observed = self.observed[:, phase]
            own_arm = dose * self.centred[own, phase]
            steady = [
                fixed * observed[:, None],
                observed > 0,
                dose,
                dose * self.propensity[own, phase],
                expected,
            ]
            moving = [own_arm, centred, centred * self.free, own_arm * centred]
            regressors = np.column_stack([*steady, *moving]) * counted[:, None]
            added = np.zeros((2, regressors.shape[1]))
            added[0, -MOVING] = dose @ counted
            added[1, 1 - MOVING : 3 - MOVING] = exposed @ counted, (exposed * self.free) @ counted
            yield regressors, added
