"""An estimate's interval at any error rate, also where that is no multiple of its standard error."""

import numpy as np
from scipy.special import chdtri

from netmotif_spark.common.result_names import Estimand, EstimatorName
from netmotif_spark.inference.intervals import interval_of
from netmotif_spark.results.evidence import FeedbackProfile, TwoReadings
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Interval


def interval_at(
    found: MetricFindings, estimator: EstimatorName | None, estimand: Estimand, error_rate: float
) -> Interval | None:
    """Gives the interval of the selected estimate over everyone, if there is one.

    `error_rate` is over both sides.
    """
    estimate = found.pick(estimator, estimand)
    if estimate is None:
        return None
    if estimator == "feedback" and found.feedback:
        return feedback_intervals(found.feedback, error_rate).get(estimand)
    for readings in found.of_kind(TwoReadings):
        if estimator == "debiased" and readings.estimand == estimand:
            return _union(readings, error_rate)
    return interval_of(estimate, estimand, error_rate)


def _union(readings: TwoReadings, error_rate: float) -> Interval | None:
    by_share = interval_of(readings.by_share, readings.estimand, error_rate)
    by_time = interval_of(readings.by_time, readings.estimand, error_rate)
    return by_share.taking_in(by_time) if by_share and by_time else by_share


def feedback_slack(profile: FeedbackProfile, error_rate: float) -> np.ndarray:
    """`[rho]`: the critical value less the misfit. Anderson and Rubin's set is where that is not negative.

    A fit that is nearly rejected would leave a sliver, so the set is never narrower than the usual one.
    """
    misfits = np.array(profile.misfits)
    usual = misfits.min() + chdtri(1, error_rate)
    return max(chdtri(profile.instruments - 2, error_rate), usual) - misfits


def feedback_intervals(profile: FeedbackProfile, error_rate: float) -> dict[Estimand, Interval]:
    """Gives the Anderson-Rubin intervals of `feedback`, by estimand.

    Each `rho` in the set brings the error that the rest of the test's level allows.
    """
    slack = feedback_slack(profile, error_rate)
    best = int(np.argmin(profile.misfits))
    kept = slack >= 0
    rhos, taus, errors = np.array([profile.rhos, profile.taus, profile.errors])[:, kept]
    margins = errors * np.sqrt(slack[kept])
    lower = (taus - margins).min()
    upper = (taus + margins).max()
    if profile.two_steps_tau is not None and profile.two_steps_variance is not None:
        margin = np.sqrt(profile.two_steps_variance * chdtri(1, error_rate))
        lower = min(lower, profile.two_steps_tau - margin)
        upper = max(upper, profile.two_steps_tau + margin)
    # Each is the estimate, and then the two ends in either order.
    tau = np.array([profile.taus[best], lower, upper])
    found: dict[Estimand, np.ndarray] = {
        "tau": tau,
        "rho": np.array([profile.rhos[best], rhos.min(), rhos.max()]),
    }
    if profile.mean is not None:
        control = profile.mean - profile.treated_share * tau
        found |= {"mu0": control, "mu1": control + tau}
        if (control > 0).all() or (control < 0).all():
            found["lift"] = tau / control
    return {
        name: Interval(float(it[0]), float(it[1:].min()), float(it[1:].max())) for name, it in found.items()
    }
