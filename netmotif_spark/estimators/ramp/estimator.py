"""Compares users within each phase of a ramp, and puts the phases together.

The shared passes take one arm per user, which if users move is that of the named phase. So the rows of
`naive`, `cluster_adjusted` and `debiased` are made here for a metric that adds up over all the phases.
"""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.estimators.core.emptiness import no_events_in_whole_arms
from netmotif_spark.estimators.core.interface import Estimator, Sources
from netmotif_spark.estimators.core.support import Supported
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.ramp.effect import ramp_effects
from netmotif_spark.inference.checks import check
from netmotif_spark.metrics.calendar import step_in_words
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.records import Check, Estimate, Finding
from netmotif_spark.results.wording import leaving_out
from netmotif_spark.spec.fields import moment_text


class WithinPhases(Estimator):
    """The total effect from a ramp, if it is a smooth function of the share treated.

    Each phase gives the slope of the mean in that share, as direct effect plus spillover (Hu, Li and Wager,
    2022). A launch is the integral of the slope from 0 to 1. See slopes.py and curve.py.
    """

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
            by_cluster: {effect.target.number: effect for effect in effects if effect.setting is self.setting}
            for by_cluster, effects in sources.shared[WithinPhases].items()
        }
        self.plain = own[False]
        self.effects = own[is_clustered]

    def owns(self, target: Target) -> bool:
        return self.setting.cover(target) is Cover.EVERY_PHASE

    def estimates(self, target: Target) -> Iterator[Estimate]:
        yield from self.plain[target.number].direct("naive")
        if self.setting.contrast.design.clustered:
            yield from self.effects[target.number].direct("cluster_adjusted")
        yield from self.effects[target.number].launch()

    def details(self, target: Target) -> Iterator[Finding]:
        effect = self.effects.get(target.number)
        if effect:
            yield from effect.phases()
        if effect and effect.slopes.is_zero:
            yield from no_events_in_whole_arms(self.arms, target)
        if effect and self.owns(target):
            yield from effect.evidence()
        coverage = self.setting.coverage(target)
        days = CountedDays.of(self.ramp, coverage.time_step(self.setting.contrast.layout))
        contrast = self.setting.contrast
        usable = effect.usable if effect else None
        yield phases_used(
            self.ramp, coverage.cover, days, usable, contrast.design.has_closed_arm(contrast.arm)
        )


def phases_used(
    ramp: Ramp, cover: Cover, days: CountedDays, usable: np.ndarray | None, has_closed_arm: bool
) -> Check:
    """Fails if a ramp's figure is for some days or users only, so that the verdict's reason names them."""
    count = len(ramp.phases)
    sentences = []
    if cover is Cover.EVERY_PHASE and usable is not None and usable.any():
        count = int(usable.sum())
        unused = np.flatnonzero(~usable & (days.days != 0) & ~ramp.is_paused)
        sentences += leaving_out(ramp.with_dates(unused), "where an arm is too small")
    elif cover is Cover.NAMED_PHASE:
        count = 1
        sentences.append(
            "The metric does not add up over days, and users change arm, so its figure is for "
            f"{ramp.with_dates([ramp.named])} alone."
        )
    elif cover is Cover.STEADY_USERS:
        sentences.append(
            "Users change arm, so its figure compares those who kept one arm through all the days that the "
            "metric covers."
        )
    elif cover is Cover.OWN_DAYS and count > 1:
        sentences.append(
            "The metric cannot be split by day, so the phases count as one, with each user's own chance, and "
            "show no curve."
        )
    if cover in (Cover.EVERY_PHASE, Cover.NAMED_PHASE) and not np.allclose(days.days, ramp.days):
        step = step_in_words(days.step)
        shared = (
            ramp.moment(it) for it in ramp.bounds if not np.isclose(it / days.step, round(it / days.step))
        )
        sentences.append(
            f"Its events are timed by the {step}, so it leaves out the {step} of each change: "
            f"{', '.join(map(moment_text, shared))}."
        )
    if cover in (Cover.EVERY_PHASE, Cover.OWN_DAYS) and ramp.pauses:
        paused = ramp.with_dates(np.flatnonzero(ramp.is_paused))
        sentences.append(f"It leaves out {paused}, when the experiment was paused.")
    if has_closed_arm and not ramp.moves:
        sentences.append("It is for the users who arrived while this variant could be drawn.")
    if ramp.is_closed:
        ended = moment_text(ramp.moment(ramp.bounds[-1]))
        sentences.append(f"The comparison ended on {ended}, when everyone was put in one arm.")
    detail = " ".join(sentences) or f"It uses {count} phase(s)."
    return check("phases_used", not sentences, count, detail, severity="remark", bears_on=("values",))
