"""`fractional_q` and `fractional_q_ht`: units split by whether over q of their friends share their arm."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.common.result_names import EstimatorName, NamedCondition
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.interface import EstimateMaker, MotifEstimator
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.estimators.motif.variance.terms import HAJEK, HT
from netmotif_spark.exposure.mapping import FRACTIONAL_Q
from netmotif_spark.results.records import (
    Estimate,
)

WEIGHTINGS: dict[EstimatorName, int] = {"fractional_q": HAJEK, "fractional_q_ht": HT}


def _family(setting: MotifSetting, target: Target) -> Family:
    return Family(target.number, tuple(setting.mapping.fractional))


class FractionalQ(MotifEstimator):
    """The means under fractional q-neighbourhood exposure (Ugander, Karrer, Backstrom and Kleinberg, 2013).

    A user is `high` if over q of their friends share their arm. Each mean weighs y by 1 over the probability
    of the user's condition. It is a launch's only if the outcome no longer changes beyond q.
    """

    support = ONE_ARM_EACH
    needing_conditions = tuple(WEIGHTINGS)

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.contrast.method.fractional_q is not None

    @staticmethod
    def families(setting: MotifSetting) -> list[Family]:
        return [_family(setting, target) for target in setting.motif_targets if target.segment is None]

    def estimates(self, target: Target) -> Iterator[Estimate]:
        if target.segment:
            return
        maker = EstimateMaker(self.means, self.variances, target)
        domains = self.means.domains_of(_family(self.setting, target))
        slot = FRACTIONAL_Q.index
        alone = np.eye(len(domains))
        # Each condition's mean, and its difference from each earlier one.
        estimands = {name: alone[slot(name)] for name in FRACTIONAL_Q} | {
            f"{name}-{earlier}": alone[slot(name)] - alone[slot(earlier)]
            for name in FRACTIONAL_Q
            for earlier in FRACTIONAL_Q[: slot(name)]
        }
        for estimator, weighting in WEIGHTINGS.items():
            yield from maker.two_of(estimator, weighting, domains, slot("control_high"), slot("treated_high"))
            comparison = maker.compare_domains(domains, weighting)
            for estimand, coefficients in estimands.items():
                used = [domains[at] for at in np.flatnonzero(coefficients)]
                estimate = maker.estimate(
                    estimator,
                    NamedCondition(estimand),
                    comparison.linear(coefficients),
                    *maker.standing(used),
                )
                yield maker.with_diagnostics(estimate, used)
