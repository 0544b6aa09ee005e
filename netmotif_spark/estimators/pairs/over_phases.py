"""`pairs` over a ramp: its phases' effects, put together.

They are pooled by precision, once any shock that multiplies a phase is taken out. If they differ, each counts
for its days instead. Phases share users, so with s_k a phase's own standard error and rho the correlation of
the randomization units' terms in two phases,

    Var(sum_k w_k effect_k) = sum_kl w_k w_l rho_kl s_k s_l
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.pairs.effect import (
    CONTROL_AS_RUN,
    EVERYONE,
    NO_ONE,
    TREATED_AS_RUN,
    PairEffect,
)
from netmotif_spark.inference import phases
from netmotif_spark.inference.intervals import Comparison
from netmotif_spark.inference.variance import quotients
from netmotif_spark.results.evidence import PairPhases, PhaseEffect, PooledOrByDays
from netmotif_spark.results.records import Finding

LAUNCH_EFFECT = EVERYONE - NO_ONE
DIRECT_EFFECT = TREATED_AS_RUN - CONTROL_AS_RUN


@dataclass(frozen=True)
class PairsOverPhases:
    """At least one phase is usable. Arrays over phases are of those that are."""

    ramp: Ramp
    by_phase: list[PairEffect]
    products: np.ndarray  # [phase, side, series, phase, side, series]: of the randomization units' terms
    scales: np.ndarray  # [phase]

    @cached_property
    def usable(self) -> list[int]:
        return [phase for phase, effect in enumerate(self.by_phase) if effect.status == "ok"]

    @property
    def effects(self) -> list[PairEffect]:
        return [self.by_phase[phase] for phase in self.usable]

    def covariance(self, combinations: np.ndarray) -> np.ndarray:
        """`[phase, phase]`, of a combination `[phase, mean, part]` of each one's totals."""
        listed = list(zip(self.effects, combinations, strict=True))
        errors = np.sqrt([effect.errors.variance(own.ravel()) for effect, own in listed])
        weights = np.array([effect.weights(own) for effect, own in listed])
        products = self.products[self.usable][:, :, :, self.usable]
        drawn = np.einsum("psk,pskPSK,PSK->pP", weights, products, weights)
        spreads = np.sqrt(np.maximum(np.diag(drawn), 0))
        correlation = ratio(drawn, np.outer(spreads, spreads), 0.0)
        np.fill_diagonal(correlation, 1)
        return correlation * np.outer(errors, errors)

    @property
    def _totals(self) -> np.ndarray:
        """`[phase, mean, part]`"""
        return np.array([effect.totals for effect in self.effects])

    @property
    def _days(self) -> np.ndarray:
        """As shares"""
        return self.ramp.days[self.usable] / self.ramp.days[self.usable].sum()

    @property
    def _scales(self) -> np.ndarray:
        """A ratio's are not those of its parts."""
        return self.scales[self.usable] if self._totals.shape[2] == 1 else np.ones(len(self.usable))

    @cached_property
    def _unscaled(self) -> tuple[np.ndarray, np.ndarray]:
        """What each phase would add to the whole effect, without its shock; and their covariance."""
        _, gradient = quotients(np.tensordot(self._days, self._totals, 1))
        combinations = np.outer(LAUNCH_EFFECT, NO_ONE @ gradient) / self._scales[:, None, None]
        return (combinations * self._totals).sum(axis=(1, 2)), self.covariance(combinations)

    @cached_property
    def p_same(self) -> float:
        """Wald's test that the phases have one effect."""
        effects, covariance = self._unscaled
        return phases.p_same(phases.misfit(np.eye(len(effects)), effects, covariance), len(effects))

    def _joined(self, weights: np.ndarray) -> Comparison:
        """The control's totals by days, and the effects on top of them by these weights."""
        control = np.array([NO_ONE, NO_ONE, CONTROL_AS_RUN, CONTROL_AS_RUN])
        effect = np.outer(EVERYONE, LAUNCH_EFFECT) + np.outer(TREATED_AS_RUN, DIRECT_EFFECT)
        loadings = np.multiply.outer(self._days, control) + np.multiply.outer(weights, effect)
        means, gradient = quotients(np.einsum("pmn,pnk->mk", loadings, self._totals))
        return self.effects[0].compare(means, ErrorsOverPhases(self, loadings, gradient))

    @cached_property
    def _pooled(self) -> Comparison:
        weights = phases.precision_weights(np.diag(self._unscaled[1]), self._days)
        return self._joined(weights * (self._days @ self._scales) / self._scales)

    @cached_property
    def _by_days(self) -> Comparison:
        return self._joined(self._days)

    @property
    def comparison(self) -> Comparison:
        """The four means over the whole ramp."""
        return self._by_days if phases.differs(self.p_same) else self._pooled

    def evidence(self) -> Iterator[Finding]:
        """How the phases were put together, and each one's own effect."""
        ramp = self.ramp
        if len(ramp.phases) == 1:
            return
        pooled = self._pooled.linear(LAUNCH_EFFECT)
        by_days = self._by_days.linear(LAUNCH_EFFECT)
        if pooled.status == by_days.status == "ok":
            yield PairPhases(
                launch=PooledOrByDays(self.p_same, pooled.interval, by_days.interval),
                counted=tuple(self.usable),
                left_out=ramp.with_dates(phase for phase in ramp.phases if phase not in self.usable),
                named=ramp.with_dates([ramp.named]),
            )
        for phase, effect in zip(self.usable, self.effects, strict=True):
            numbers = effect.comparison.linear(LAUNCH_EFFECT)
            if numbers.status == "ok":
                yield PhaseEffect(
                    phase=phase,
                    label=ramp.with_dates([phase]),
                    estimator="pairs",
                    change=numbers,
                    control_mean=float(NO_ONE @ effect.comparison.means),
                    is_counted=True,
                )


class ErrorsOverPhases(NamedTuple):
    """Each phase has the largest of its own variances, so the whole has no one covariance matrix."""

    phases: PairsOverPhases
    loadings: np.ndarray  # [phase, mean, a phase's mean]
    gradient: np.ndarray  # [mean, part]

    def variance(self, weights: np.ndarray) -> float:
        """Gives the variance of a combination of the four means."""
        by_phase = np.einsum("mk,pmn->pnk", weights[:, None] * self.gradient, self.loadings)
        return max(float(self.phases.covariance(by_phase).sum()), 0.0)

    def degrees_of_freedom(self, weights: np.ndarray) -> float:
        """Those of the phase that has most, since the others share its randomization units."""
        return max(effect.freedom for effect in self.phases.effects)
