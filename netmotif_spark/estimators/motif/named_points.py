"""`near`: the mean of the K units nearest to a representation that the user names."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netmotif_spark.common.result_names import NamedCondition
from netmotif_spark.estimators.core.domains import Family
from netmotif_spark.estimators.core.estimate_maker import EstimateMaker
from netmotif_spark.estimators.core.interface import Errors, Estimator
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.inference.terms import HAJEK
from netmotif_spark.results.records import (
    Estimate,
)


class NamedPoints(Estimator):
    support = ONE_ARM_EACH

    @staticmethod
    def families(setting: Setting) -> Iterator[Family]:
        for number, ball in enumerate(setting.mapping.balls):
            if ball.name:
                yield from (
                    Family(ball.metric, (condition,)) for condition in setting.mapping.of_ball(number)
                )

    def estimates(self, errors: Errors, target: Target) -> Iterator[Estimate]:
        for number, ball in enumerate(self.setting.mapping.balls):
            if ball.name and ball.metric == target.metric and target.segment is None:
                yield from self._by_k(EstimateMaker(self.means, errors, target), ball.name, number)

    def _by_k(self, maker: EstimateMaker, name: str, ball: int) -> Iterator[Estimate]:
        """The smallest K that qualifies is selected."""
        found = False
        for k, condition in enumerate(self.setting.mapping.of_ball(ball)):
            domains = self.means.domains_of(Family(maker.target.number, (condition,)))
            status = self.means.status(maker.target, domains, (ball,), k)
            qualifies = self.means.shortfall(domains, status) is None
            mean = maker.compare_domains(domains, HAJEK).linear(np.ones(1))
            estimate = maker.estimate("near", NamedCondition(name), mean, status, qualifies and not found)
            estimate = maker.with_diagnostics(estimate, list(domains))
            yield replace(estimate, k_fraction=self.method.k_fractions[k])
            found |= qualifies
