"""`near`: the mean of the K units nearest to a representation that the user names."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netmotif_spark.common.result_names import NamedCondition
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.interface import EstimateMaker, MotifEstimator
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.estimators.motif.variance.terms import HAJEK
from netmotif_spark.results.records import (
    Estimate,
)


class NamedPoints(MotifEstimator):
    """The mean outcome near a point of motif space that the spec names (Yuan and Altenburger).

    It is sum of y / pi over sum of 1 / pi among the K nearest users, with pi for their probability of that.
    """

    support = ONE_ARM_EACH

    @staticmethod
    def families(setting: MotifSetting) -> Iterator[Family]:
        for number, knn in enumerate(setting.mapping.knn_conditions):
            if knn.name:
                yield from (Family(knn.metric, (condition,)) for condition in setting.mapping.of_knn(number))

    def estimates(self, target: Target) -> Iterator[Estimate]:
        for number, knn in enumerate(self.setting.mapping.knn_conditions):
            if knn.name and knn.metric == target.metric and target.segment is None:
                yield from self._by_k(EstimateMaker(self.means, self.variances, target), knn.name, number)

    def _by_k(self, maker: EstimateMaker, name: str, knn: int) -> Iterator[Estimate]:
        """The smallest K that qualifies is selected."""
        found = False
        for k, condition in enumerate(self.setting.mapping.of_knn(knn)):
            domains = self.means.domains_of(Family(maker.target.number, (condition,)))
            status = self.means.status(maker.target, domains, (knn,), k)
            qualifies = self.means.shortfall(domains, status) is None
            mean = maker.compare_domains(domains, HAJEK).linear(np.ones(1))
            estimate = maker.estimate("near", NamedCondition(name), mean, status, qualifies and not found)
            estimate = maker.with_diagnostics(estimate, list(domains))
            yield replace(estimate, k_fraction=self.method.k_fractions[k])
            found |= qualifies
