"""What the error in the working model's slopes on friends' arms adds to the variance.

The model extrapolates those slopes to a launch, and the weighted residuals take any error in them back. They
do so on average. In one experiment they leave an *imbalance*: the model's columns under a launch, less their
weighted sum as observed. That vanishes where many units share the weights, and stays large where a few hubs
or clusters do. With x for the columns that move with friends' arms, made orthonormal and net of the others,

    error = imbalance' (b - its limit)          Cov(b) = sum over egos of r^2 x x'

as for a calibration estimator (Sarndal, Swensson and Wretman, 1989).
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import row_products
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.debiased.regressors import Regressors
from netmotif_spark.estimators.debiased.variance import (
    CONTROL_AS_RUN,
    CONTROL_STEP,
    OUTSIDE_STEP,
    PARTS,
    TREATED_AS_RUN,
    TREATED_STEP,
)
from netmotif_spark.estimators.debiased.working_model import WorkingModel

# Cross-validation keeps a column once its slope's square is about twice its variance, even if that is noise.
FOR_SELECTION = 2.0


@dataclass(frozen=True)
class ModelError(Record):
    """One metric's. A slope is that of one moving column."""

    imbalances: Added  # [target of the metric, side, part, slope]
    covariance: Added  # [side, slope x output, the same]

    @classmethod
    def of(
        cls,
        model: WorkingModel,
        regressors: Regressors,
        residuals: np.ndarray,
        weights: np.ndarray,
        outside_weight: np.ndarray,
        populations: np.ndarray,
    ) -> "ModelError":
        """Adds up one block's part.

        `residuals` is `[ego, output]`, `weights` is `[ego, part]`, and `populations` is `[target, ego]`.
        """
        slopes = len(regressors.common.moving_groups)
        width = slopes * residuals.shape[1]
        found = cls(
            np.zeros((len(populations), len(SIDES), PARTS, slopes)), np.zeros((len(SIDES), width, width))
        )
        if not model.moving_basis.any():
            return found
        for side, as_run, step in (
            (CONTROL, CONTROL_AS_RUN, CONTROL_STEP),
            (TREATED, TREATED_AS_RUN, TREATED_STEP),
        ):
            of_fixed, of_moving = np.split(model.moving_basis[side], [-slopes])
            found.imbalances[:, side, as_run] = populations @ regressors.fixed[side] @ of_fixed
            found.imbalances[:, side, step] = populations @ regressors.to_full[side] @ of_moving
            if side == TREATED and outside_weight.any():
                outside = (populations * outside_weight) @ regressors.per_free_share
                found.imbalances[:, side, OUTSIDE_STEP] = outside @ of_moving
        for side, _, rows, columns in regressors.arm_folds:
            moving = columns @ model.moving_basis[side]
            for imbalance, population in zip(found.imbalances, populations, strict=True):
                imbalance[side] -= (weights[rows].T * population[rows]) @ moving
            terms = row_products(moving, residuals[rows])
            found.covariance[side] += terms.T @ terms
        return found

    def of_parts(self, target: int) -> np.ndarray:
        """`[part x output, the same]`: what it adds, for a target by its place among the metric's."""
        outputs = np.eye(self.covariance.shape[1] // self.imbalances.shape[3])
        loadings = np.array([np.kron(imbalance, outputs) for imbalance in self.imbalances[target]])
        return FOR_SELECTION * (loadings @ self.covariance @ loadings.transpose(0, 2, 1)).sum(axis=0)
