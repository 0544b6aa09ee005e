"""`pairs`: the effect of a launch on sums and counts of events between two users. It needs no graph."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.blocks.partners import PairColumn
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.interface import DesignTrait
from netmotif_spark.estimators.core.interface import Estimator, Sources, labelled_effect
from netmotif_spark.estimators.core.support import MetricTrait, Supported
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.pairs.effect import estimands_of
from netmotif_spark.estimators.pairs.launch import PairTarget
from netmotif_spark.estimators.pairs.over_phases import PairsOverPhases
from netmotif_spark.estimators.pairs.passes import PairPasses, PairsFound, run_passes
from netmotif_spark.estimators.ramp.estimator import WithinPhases
from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Check, Estimate, Finding, Numbers

# A ramp's named phase may have these faults, and its other phases not.
OF_ONE_PHASE = ("constant_metric", "zero_denominator", "coarse_times")


class Pairs(Estimator):
    """The total effect on a dyadic outcome, if each event depends on the arms of its own two users alone.

    Each mean is Horvitz and Thompson's (1952): the sum of the events whose two users are both in an arm, each
    over the probability of that. launch.py adds a control variate, and has the variance.
    """

    support = Supported(
        exceptions={
            (DesignTrait.UNKNOWN_JOINT_PROPENSITIES,): "unknown_joint_chances",
            (DesignTrait.CLOSED_ARM,): "closed_arm",
            (MetricTrait.CAP,): "capped_events",
            (MetricTrait.QUANTILE,): "quantile_events",
        }
    )

    def visit(self, sources: Sources) -> None:
        data = sources.pairs
        self.paired = _pair_targets(self.setting, data.columns if data else ())
        self.found: dict[int, PairsFound] = {}  # These are by the number of the target.
        self.joined: dict[int, PairsOverPhases] = {}
        usable = [it for it in self.paired.values() if self._status_before(it.target) == "ok"]
        if not usable or data is None or data.blocks is None:
            return
        passes = PairPasses(self.setting.contrast, data.columns, usable)
        self.named = passes.named
        with sources.stage("pairs"):
            self.found = run_passes(data.blocks, passes)
        if isinstance(phases := sources.earlier.get(WithinPhases), WithinPhases):
            for number, found in self.found.items():
                shocks = phases.effects[number].scales
                self.joined[number] = PairsOverPhases(phases.ramp, found.by_phase, found.products, shocks)

    def owns(self, target: Target) -> bool:
        return target.number in self.paired

    def estimates(self, target: Target) -> Iterator[Estimate]:
        status = self._status(target)
        found = self.found.get(target.number)
        on_side = found.by_phase[-1].sums.on_side if found else None
        if found is None or status != "ok":
            yield from self._labelled(target, {"tau": Numbers(status=status)}, on_side)
            return
        whole = self.joined.get(target.number) or found.by_phase[0]
        yield from self._labelled(target, estimands_of(whole.comparison), on_side)
        if target.segment is None:
            added = Numbers(status="no_earlier_partners")
            if found.third_parties:
                added = found.by_phase[self.named].of_third_parties(found.third_parties)
            yield from self._labelled(target, {"third_parties": added})

    def details(self, target: Target) -> Iterator[Finding]:
        if not self.owns(target) or self._status(target) != "ok":
            return
        effect = self.found[target.number].by_phase[self.named]
        with_outsider = effect.sums.outside_events[1, 0]
        if with_outsider and self.setting.contrast.design.enrolled != 1:
            share = float(with_outsider / effect.sums.events[0])
            yield outside_partners(share, self.method.launch, effect.outside_weight > 0)
        if joined := self.joined.get(target.number):
            yield from joined.evidence()

    def _labelled(
        self, target: Target, effect: dict[Estimand, Numbers], on_side: np.ndarray | None = None
    ) -> Iterator[Estimate]:
        return labelled_effect(self.setting, target, "pairs", effect, "dyadic", on_side)

    def _status_before(self, target: Target) -> Status:
        """As far as it is known before the passes."""
        of_values = target.outcome.status
        if self.setting.contrast.design.ramp and of_values in OF_ONE_PHASE:
            of_values = "ok"
        return first_problem(of_values, self.support.status(self.setting, target))

    def _status(self, target: Target) -> Status:
        """One usable phase is enough."""
        if target.number not in self.found:
            return first_problem(self._status_before(target), "infinite_metric")
        effects = self.found[target.number].by_phase
        if not any(effect.sums.sizes.any() for effect in effects):
            return first_problem(target.outcome.status, "constant_metric")
        return "ok" if any(effect.status == "ok" for effect in effects) else effects[self.named].status


def _pair_targets(setting: Setting, columns: tuple[PairColumn, ...]) -> dict[int, PairTarget]:
    """By their numbers, the targets that are made of sums and counts of events between two users."""
    names = {column.name for column in columns if column.kind == "value"}
    found = {}
    for target in setting.targets:
        coverage = setting.coverage(target)
        if names.issuperset(coverage.metric.parts):
            numerator = coverage.event_parts[0]
            found[target.number] = PairTarget(
                target, coverage.metric.parts, str(numerator.events), numerator.pre_days
            )
    return found


def outside_partners(share: float, launch: str, is_inferred: bool) -> Check:
    """Fails if too many events are with a user outside the experiment, whose treatment is never seen.

    `is_inferred` says that the outsiders' own events show what treating them would do.
    """
    detail = f"In {share:.1%} of the events, the other user is outside the experiment."
    advice = "If they could never get the feature, set `launch: enrolled`."
    if launch == "enrolled":
        passed = True
        fate = "The effect is that of treating the enrolled users alone."
    elif is_inferred:
        passed = share <= policy().most_outside
        fate = (
            "Treating them is taken to do what the enrolled users' arms do to outsiders' events, and to add "
            "to the effect of a user's own arm."
        )
    else:
        passed = share <= policy().most_unseen_outside
        fate = "What treating them would do is left out, since the table has too few events of outsiders."
        advice = f"Give the events of all users. {advice}"
    return check("outside_partners", passed, share, f"{detail} {fate}", advice, bears_on=("pairs",))
