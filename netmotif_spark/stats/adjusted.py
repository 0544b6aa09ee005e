"""The motif-adjusted estimator: regress on exposure, predict full exposure, add back the residual."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.stats.blocks import Block, ratio
from netmotif_spark.stats.contrast import Contrast, gaps
from netmotif_spark.stats.outcomes import solve_gram
from netmotif_spark.stats.replicates import ExposureMapping
from netmotif_spark.stats.targets import Reading, Target

MAX_INTERACTIONS = 12
UNITS_PER_COEFFICIENT = 3
DENOMINATOR_NOISE = 0.1


class Regressors:
    """h = [1, covariates, m, g - m, (g - m) x the user's covariates] for one arm of one block."""

    def __init__(self, contrast: Contrast, mapping: ExposureMapping, target: Target, side: int, block: Block):
        centre, present = contrast.centres[side], block["present"]
        observed = gaps(block["share"], present, centre)
        expected, overall = (gaps(block["mean_share"][:, over], present, centre) for over in (side, 2))
        full = np.zeros_like(observed)
        if contrast.method.adjusted == "spline":
            ball = 2 * target.metric + side
            hinge, knots = block["hinge"][:, ball], mapping.conditions.knots[ball]
            observed, expected, overall, full = (
                np.column_stack([plain, curved])
                for plain, curved in zip(
                    (observed, expected, overall, full),
                    (*np.moveaxis(hinge, 2, 0), np.broadcast_to(knots, hinge.shape[:2])),
                    strict=True,
                )
            )
        users = target.outcome.covariates.users(block)
        self.fixed = np.column_stack([np.ones(len(users)), users, block["log_census"], expected])
        self.modifiers = self.fixed[:, : 1 + min(users.shape[1], MAX_INTERACTIONS)]
        self.at_full, self.at_average = full - expected, overall - expected
        self.rows = np.flatnonzero(block["side"] == side)
        moved = self.modifiers[self.rows, :, None] * (observed - expected)[self.rows, None, :]
        self.observed = np.column_stack(
            [self.fixed[self.rows], moved.reshape(len(self.rows), np.prod(moved.shape[1:]))]
        )

    def totals(self, population: np.ndarray) -> np.ndarray:
        """The sum of h over a population, at full exposure and at the design's average exposure."""
        modifiers, fixed = self.modifiers.T * population, population @ self.fixed
        return np.array([[*fixed, *(modifiers @ moved).ravel()] for moved in (self.at_full, self.at_average)])


@dataclass(frozen=True)
class Arm:
    """One target's data in one arm of one block."""

    regressors: Regressors
    population: np.ndarray  # [unit of the block]
    counted: np.ndarray  # [unit of the arm]
    outcomes: np.ndarray  # [unit of the arm, (y, d)], about their typical values
    weights: np.ndarray  # [unit of the arm, k]


def read_arms(
    contrast: Contrast, mapping: ExposureMapping, targets: list[Target], readings: list[Reading], block: Block
) -> dict[tuple[int, int], Arm]:
    built: dict[tuple[int, int], Regressors] = {}
    arms = {}
    for index, (target, reading) in enumerate(zip(targets, readings, strict=True)):
        for side in (0, 1):
            shared = (side, target.metric if contrast.method.adjusted == "spline" else 0)
            if shared not in built:
                built[shared] = Regressors(contrast, mapping, target, side, block)
            rows, first = built[shared].rows, mapping.ball(2 * target.metric + side, 0)
            ks = slice(first, first + len(contrast.method.k_fractions))
            inside = block["inside"][rows, ks] & reading.estimation[rows, None]
            counted = reading.population[rows]
            arms[index, side] = Arm(
                regressors=built[shared],
                population=reading.population.astype(float),
                counted=counted,
                outcomes=(reading.both[rows] - target.outcome.typical) * counted[:, None],
                weights=inside / np.maximum(block["hits"][rows, ks], 1).astype(float),
            )
    return arms


def adjusted_sums(arms: dict[tuple[int, int], Arm]) -> Block:
    sums = {}
    for (target, side), arm in arms.items():
        h = arm.regressors.observed
        kept = h if arm.counted.all() else h[arm.counted]
        name = f"adjusted.{target}.{side}"
        sums[f"{name}.gram"], sums[f"{name}.moment"] = kept.T @ kept, h.T @ arm.outcomes
        sums[f"{name}.d_squares"] = np.array(arm.outcomes[:, 1] @ arm.outcomes[:, 1])
        sums[f"{name}.totals"] = arm.regressors.totals(arm.population)
        sums[f"{name}.near_h"], sums[f"{name}.near_y"] = arm.weights.T @ h, arm.weights.T @ arm.outcomes
    return sums


class ArmFit:
    """Position k < K is the estimate at the k-th K; the last is the model alone at average exposure."""

    def __init__(self, sums: Block, index: int, target: Target, side: int) -> None:
        gram, moment, totals, near_h, near_y = (
            sums[f"adjusted.{index}.{side}.{part}"]
            for part in ("gram", "moment", "totals", "near_h", "near_y")
        )
        inverse = self.inverse = solve_gram(gram)
        enough_units = gram[0, 0] >= UNITS_PER_COEFFICIENT * max(np.trace(inverse @ gram), 1)
        self.slopes = inverse @ moment
        self.scale = ratio(1.0, near_h[:, 0], 0.0)
        near_h, near_y = near_h * self.scale[:, None], near_y * self.scale[:, None]
        full, average = ratio(totals, totals[0, 0], 0.0)
        self.residual = near_y - near_h @ self.slopes  # [k, (y, d)]
        both = np.vstack([full @ self.slopes + self.residual, average @ self.slopes]) + target.outcome.typical
        self.mean = ratio(both[:, 0], both[:, 1])
        # The delta method: how y and d move their ratio.
        self.gradient = ratio(
            np.column_stack([np.ones(len(both)), -np.nan_to_num(self.mean)]), both[:, 1:], 0.0
        )
        self.misfit = (self.residual * self.gradient[:-1]).sum(axis=1)
        self.leverage = np.vstack([full - near_h, average]) @ inverse
        self.misfit_leverage = -near_h @ inverse
        # The delta method fails once the extrapolated denominator is itself uncertain.
        unexplained = sums[f"adjusted.{index}.{side}.d_squares"] - self.slopes[:, 1] @ moment[:, 1]
        noise = ratio(unexplained, gram[0, 0], 0.0) * (full @ inverse @ full)
        steady = noise <= (DENOMINATOR_NOISE * target.outcome.typical[1]) ** 2
        self.status = "too_few_units" if not enough_units else "ok" if steady else "noisy_denominator"

    def influence(self, arm: Arm, focus: int) -> tuple[np.ndarray, np.ndarray]:
        """`[unit, position]` for the means, and `[unit]` for the residual term at K number `focus`."""
        h = arm.regressors.observed
        residuals = ((arm.outcomes - h @ self.slopes) * arm.counted[:, None]) @ self.gradient.T
        near = arm.weights * self.scale * (residuals[:, :-1] - self.misfit)
        # A fit leans towards its rarest exposures, so their residuals understate its error (HC3).
        residuals /= np.maximum(1 - ((h @ self.inverse) * h).sum(axis=1), 0.1)[:, None]
        means = (h @ self.leverage.T) * residuals
        means[:, :-1] += near
        return means, near[:, focus] + (h @ self.misfit_leverage[focus]) * residuals[:, focus]
