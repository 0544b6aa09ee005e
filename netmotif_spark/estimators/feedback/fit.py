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
from netmotif_spark.common.result_names import Status
from netmotif_spark.inference.confidence_sets import feedback_slack
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import FeedbackProfile

INSTRUMENTS = 5
OUTCOME, OWN, FRIENDS, FRIENDS_OUTCOME, TWO_STEPS = COLUMNS = range(5)  # y, z, Pz, Py and PPz
RHOS = np.linspace(-0.99, 0.99, 991)


class Solved(NamedTuple):
    slopes: np.ndarray  # [response, regressor]
    covariances: np.ndarray  # [response, regressor, regressor]
    misfits: np.ndarray  # [response]


def fit_feedback(terms: TermSums, units: np.ndarray, mean: float | None) -> FeedbackProfile:
    """Fits the linear-in-means model to one metric's part of `FeedbackSums`.

    The moments' covariance is the design's expectation.
    """
    moments = terms.total.reshape(INSTRUMENTS, len(COLUMNS))
    covariance = terms.floor.reshape(*moments.shape, *moments.shape)
    with_friend, connected, treated_share = units[1:] / units[0]
    column = np.eye(len(COLUMNS))
    net_of_feedback = column[OUTCOME] - np.outer(RHOS, column[FRIENDS_OUTCOME])
    slopes, covariances, misfits = _gmm(moments, covariance, net_of_feedback, [OWN, FRIENDS])
    echo = connected * RHOS / (1 - RHOS)
    loadings = np.column_stack([1 + echo, with_friend + echo])

    # An effect that stops at friends of friends looks much the same, so it is covered unless ruled out.
    rival = _gmm(moments, covariance, column[[OUTCOME]], [OWN, FRIENDS, TWO_STEPS])
    loading = np.array([1, with_friend, with_friend])
    rival_fits = _fits(rival.misfits[0])
    return FeedbackProfile(
        rhos=tuple(RHOS),
        taus=tuple((slopes * loadings).sum(axis=1)),
        errors=tuple(np.sqrt(np.einsum("ri,rij,rj->r", loadings, covariances, loadings))),
        misfits=tuple(misfits),
        instruments=INSTRUMENTS,
        two_steps_tau=loading @ rival.slopes[0] if rival_fits else None,
        two_steps_variance=loading @ rival.covariances[0] @ loading if rival_fits else None,
        mean=mean,
        treated_share=treated_share,
    )


def status_of(profile: FeedbackProfile, confidence: float) -> Status:
    """Whether the model fits, and the data bound its `rho`."""
    if not _fits(min(profile.misfits)):
        return "feedback_misfit"
    kept = feedback_slack(profile, 1 - confidence) >= 0
    return "weak_instruments" if kept[0] or kept[-1] else "ok"


def _fits(misfit: float) -> bool:
    return bool(misfit <= chdtri(INSTRUMENTS - 3, policy().misfit_level))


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
