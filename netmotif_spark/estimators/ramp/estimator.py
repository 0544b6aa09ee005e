"""Compares users within each phase of a ramp, and puts the phases together.

The shared passes take one arm per user, which if users move is that of the named phase. So the rows of
`naive`, `cluster_adjusted` and `debiased` are made here for a metric that adds up over all the phases.
"""

from collections.abc import Iterator

from netmotif_spark.estimators.core.emptiness import no_events_in_whole_arms
from netmotif_spark.estimators.core.interface import Errors, Estimator, Sources
from netmotif_spark.estimators.core.support import Supported
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.ramp.checks import phases_used
from netmotif_spark.estimators.ramp.effect import ramp_effects
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.records import Estimate, Finding


class WithinPhases(Estimator):
    support = Supported()

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.contrast.design.ramp is not None

    def visit(self, sources: Sources) -> None:
        ramp = self.setting.contrast.design.ramp
        assert ramp is not None
        self.ramp = ramp
        is_clustered = self.setting.contrast.design.clustered
        if WithinPhases not in sources.shared:  # Each variant's level is net of what the others add.
            with sources.stage("phases"):
                sources.shared[WithinPhases] = {
                    by_cluster: ramp_effects(sources.egos, sources.settings, ramp, by_cluster)
                    for by_cluster in sorted({False, is_clustered})
                }
        own = {
            by_cluster: {it.target.number: it for it in effects if it.setting is self.setting}
            for by_cluster, effects in sources.shared[WithinPhases].items()
        }
        self.plain = own[False]
        self.effects = own[is_clustered]

    def owns(self, target: Target) -> bool:
        return self.setting.cover(target) is Cover.EVERY_PHASE

    def estimates(self, errors: Errors, target: Target) -> Iterator[Estimate]:
        yield from self.plain[target.number].direct("naive")
        if self.setting.contrast.design.clustered:
            yield from self.effects[target.number].direct("cluster_adjusted")
        yield from self.effects[target.number].launch()

    def details(self, errors: Errors, target: Target) -> Iterator[Finding]:
        effect = self.effects.get(target.number)
        if effect:
            yield from effect.phases()
        if effect and effect.slopes.is_zero:
            yield from no_events_in_whole_arms(self.means, errors.arms, target)
        if effect and self.owns(target):
            yield from effect.evidence()
        coverage = self.setting.coverage(target)
        days = CountedDays.of(self.ramp, coverage.time_step(self.setting.contrast.layout))
        contrast = self.setting.contrast
        usable = effect.usable if effect else None
        yield phases_used(
            self.ramp, coverage.cover, days, usable, contrast.design.has_closed_arm(contrast.arm)
        )
