"""Fits y = a + b z + c Pz + rho Py by GMM, with intervals that weak instruments widen and never fool.

For a residual u = y - rho Py - b z - c Pz, the moment of instrument k is g_k = sum_c t_c (P'^k u)_c, where
t_c is the centred treatment of randomization unit c. Its covariance follows from the design:

    S_kl = sum_c Var(t_c) (P'^k u)_c (P'^l u)_c
    misfit(rho) = min over b, c of g' S^-1 g        Cov(b, c) = (X' S^-1 X)^-1

X holds the moments of z and Pz. The interval is Anderson and Rubin's: it takes in every rho whose misfit
passes a chi-squared test, each with the error of b and c that the rest of the test's level allows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.results.records import Interval

INSTRUMENTS = 5
OUTCOME, OWN, FRIENDS, FRIENDS_OUTCOME, TWO_STEPS = COLUMNS = range(5)  # y, z, Pz, Py and PPz
RHOS = np.linspace(-0.99, 0.99, 991)
MISFIT_LEVEL = 0.01


class Solved(NamedTuple):
    slopes: np.ndarray  # [response, regressor]
    covariances: np.ndarray  # [response, regressor, regressor]
    misfits: np.ndarray  # [response]


class FeedbackFit:
    """The effect of a launch, its error and the misfit, at each of `RHOS`."""

    def __init__(
        self, moments: np.ndarray, covariance: np.ndarray, units: np.ndarray, mean: float | None
    ) -> None:
        """The arrays are one metric's, of `FeedbackSums`. Without the metric's `mean` there is no lift."""
        with_friend, connected, self.treated_share = units[1:] / units[0]
        self.mean = mean
        column = np.eye(len(COLUMNS))
        net_of_feedback = column[OUTCOME] - np.outer(RHOS, column[FRIENDS_OUTCOME])
        slopes, covariances, self.misfits = _gmm(moments, covariance, net_of_feedback, [OWN, FRIENDS])
        echo = connected * RHOS / (1 - RHOS)
        loadings = np.column_stack([1 + echo, with_friend + echo])
        self.taus = (slopes * loadings).sum(axis=1)
        self.errors = np.sqrt(np.einsum("ri,rij,rj->r", loadings, covariances, loadings))
        self.best = np.argmin(self.misfits)

        # An effect that stops at friends of friends looks much the same, so it is covered unless ruled out.
        rival = _gmm(moments, covariance, column[[OUTCOME]], [OWN, FRIENDS, TWO_STEPS])
        loading = np.array([1, with_friend, with_friend])
        self.two_steps_fit = rival.misfits[0] <= chdtri(INSTRUMENTS - 3, MISFIT_LEVEL)
        self.two_steps_tau = loading @ rival.slopes[0]
        self.two_steps_variance = loading @ rival.covariances[0] @ loading

    def status(self, confidence: float) -> Status:
        if self.misfits[self.best] > chdtri(INSTRUMENTS - 3, MISFIT_LEVEL):
            return "feedback_misfit"
        kept = self._slack(1 - confidence) >= 0
        return "weak_instruments" if kept[0] or kept[-1] else "ok"

    def at(self, estimand: Estimand, error_rate: float) -> Interval | None:
        return self.intervals(error_rate).get(estimand)

    def intervals(self, error_rate: float) -> dict[Estimand, Interval]:
        """By estimand."""
        slack = self._slack(error_rate)
        kept = slack >= 0
        margins = self.errors[kept] * np.sqrt(slack[kept])
        lower = (self.taus[kept] - margins).min()
        upper = (self.taus[kept] + margins).max()
        if self.two_steps_fit:
            margin = np.sqrt(self.two_steps_variance * chdtri(1, error_rate))
            lower = min(lower, self.two_steps_tau - margin)
            upper = max(upper, self.two_steps_tau + margin)
        tau = np.array([self.taus[self.best], lower, upper])
        found: dict[Estimand, np.ndarray] = {
            "tau": tau,
            "rho": np.array([RHOS[self.best], RHOS[kept].min(), RHOS[kept].max()]),
        }
        if self.mean is not None:
            control = self.mean - self.treated_share * tau
            found |= {"mu0": control, "mu1": control + tau}
            if (control > 0).all() or (control < 0).all():
                found["lift"] = tau / control
        return {
            name: Interval(float(it[0]), float(it[1:].min()), float(it[1:].max()))
            for name, it in found.items()
        }

    def _slack(self, error_rate: float) -> np.ndarray:
        """`[rho]`: the critical value less the misfit.

        A fit that is nearly rejected would leave a sliver, so the set is never narrower than the usual one.
        """
        usual = self.misfits[self.best] + chdtri(1, error_rate)
        return max(chdtri(INSTRUMENTS - 2, error_rate), usual) - self.misfits


def _gmm(moments: np.ndarray, covariance: np.ndarray, responses: np.ndarray, regressors: list[int]) -> Solved:
    """Iterated GMM of each response, which is a mix of the columns, on some of the columns."""
    x = moments[:, regressors]
    y = responses @ moments.T
    residual = responses.copy()
    for _ in range(4):
        noise = np.einsum("ra,kalb,rb->rkl", residual, covariance, residual, optimize=True)
        scale = ratio(1.0, np.sqrt(np.einsum("rkk->rk", noise)), 0.0)
        outer = scale[:, :, None] * scale[:, None, :]
        weight = np.linalg.pinv(noise * outer, rcond=1e-10, hermitian=True) * outer
        covariances = np.linalg.pinv(x.T @ weight @ x, hermitian=True)
        slopes = (covariances @ x.T @ weight @ y[..., None])[..., 0]
        residual[:, regressors] = -slopes
    left = residual @ moments.T
    return Solved(slopes, covariances, np.einsum("rk,rkl,rl->r", left, weight, left))
