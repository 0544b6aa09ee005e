"""Holds a claim on a ramp against each phase's own evidence, so that none is outvoted or passed over."""

from dataclasses import dataclass, replace
from functools import cached_property

from netmotif_spark.decision.claims import Claim
from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.inference.intervals import interval_of
from netmotif_spark.results.evidence import PhaseEffect
from netmotif_spark.results.records import Interval
from netmotif_spark.results.wording import interval
from netmotif_spark.spec.metrics import Metric

SUBJECTS = {
    "naive": "a user's own arm changes it",
    "debiased": "a launch changes it",
    "pairs": "a launch changes it",
}


@dataclass(frozen=True)
class AgainstThePhases:
    """`error_rate` is shared between all the phases' tests."""

    metric: Metric
    claim: Claim
    error_rate: float

    @property
    def _is_direct(self) -> bool:
        """Whether a user's own arm is taken to be all that a launch does."""
        claim = self.claim
        stated = claim.assumption if claim.found.pick("naive") else self.metric.spillover
        return claim.is_naive or stated == "none"

    @cached_property
    def effects(self) -> list[PhaseEffect]:
        """The latest phase first."""
        effects = sorted(self.claim.found.of_kind(PhaseEffect), key=lambda it: -it.phase)
        if self._is_direct:
            return [effect for effect in effects if effect.estimator == "naive"]
        pair_phases = self.claim.found.pair_phases
        if self.claim.estimator == "pairs" and pair_phases:
            return [replace(effect, is_counted=effect.phase in pair_phases.counted) for effect in effects]
        return effects

    @property
    def uncounted(self) -> list[PhaseEffect]:
        """Of the phases that the claim's own figure leaves out."""
        return [effect for effect in self.effects if not effect.is_counted]

    def _gain(self, effect: PhaseEffect) -> Interval:
        """Positive if it is for the better."""
        change = interval_of(effect.change, "tau", self.error_rate / len(self.effects))
        assert change is not None
        return change.times(self.metric.sign)

    def _worst_allowed(self, effect: PhaseEffect) -> float:
        return -(self.metric.guardrail or 0) * abs(effect.control_mean)

    def _is_of_a_launch(self, effect: PhaseEffect) -> bool:
        if effect.estimator == "debiased":  # It follows a straight line, which must be tested or stated.
            return self.claim.assumption == "additive" or not why_unseen(self.claim.found)
        return self._is_direct or effect.estimator == "pairs"

    def _is_made_up_for(self, direct: PhaseEffect) -> bool:
        """Whether a launch is shown to be within the margin in that phase, whatever one's own arm does."""
        launches = (
            effect for effect in self.effects if effect.phase == direct.phase and self._is_of_a_launch(effect)
        )
        return any(self._gain(launch).lower > self._worst_allowed(launch) for launch in launches)

    def harm(self) -> PhaseEffect | None:
        """A phase that stands in the way of shipping.

        One that the figure counts must be shown to break a guardrail. For any other, it is enough that there
        is harm, and that it looks larger than is allowed.
        """
        for effect in self.effects:
            gain = self._gain(effect)
            worst = self._worst_allowed(effect)
            if effect.is_counted:
                is_harmful = self.metric.role == "guardrail" and gain.upper < worst
            else:
                is_harmful = gain.upper < 0 and gain.estimate < worst
            if is_harmful and not self._is_made_up_for(effect):
                return effect
        return None

    def breach(self) -> PhaseEffect | None:
        """A phase outside the figure in which a launch is shown to break the guardrail."""
        launches = filter(self._is_of_a_launch, self.uncounted)
        return next(
            (launch for launch in launches if self._gain(launch).upper < self._worst_allowed(launch)),
            None,
        )

    def benefit(self) -> PhaseEffect | None:
        """A phase outside the figure that shows a change for the better."""
        return next((it for it in self.uncounted if self._gain(it).lower > 0), None)

    def contradiction(self) -> PhaseEffect | None:
        """A phase outside the figure whose change is clear, and clearly one that the figure does not show."""
        own = self.claim.effect(self.error_rate)
        gain = own.times(self.metric.sign) if own else Interval(0.0, 0.0, 0.0)
        for effect in self.uncounted:
            other = self._gain(effect)
            if (gain.lower <= 0 and other.lower > max(gain.upper, 0)) or (
                gain.upper >= 0 and other.upper < min(gain.lower, 0)
            ):
                return effect
        return None


def with_what_phases_show(metric: Metric, claim: Claim, error_rate: float) -> Claim:
    """Calls for care where one phase tells another story than the figure."""
    phases = AgainstThePhases(metric, claim, error_rate)
    own = claim.effect(error_rate)
    shows_harm = own is not None and own.times(metric.sign).upper < 0
    other = phases.contradiction() or (phases.harm() if metric.role != "neither" and not shows_harm else None)
    return replace(claim, doubts=(*claim.doubts, _in_words(other))) if other else claim


def _in_words(effect: PhaseEffect) -> str:
    change = effect.change.interval
    shown = (
        interval(change.times(1 / abs(effect.control_mean)), True)
        if effect.control_mean
        else interval(change)
    )
    return f"In {effect.label}, {SUBJECTS[effect.estimator]} by {shown}."
