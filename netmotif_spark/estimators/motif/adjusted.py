"""`adjusted`: regress on motif exposure, predict full exposure, and add back the residual near it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.exposed import OVER_ALL_REPLICATES
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.designs.interface import DesignTrait
from netmotif_spark.estimators.core.arms import ArmColumn
from netmotif_spark.estimators.core.support import ONE_ARM_EACH, MetricTrait, Supported
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.estimators.motif.interface import EstimateMaker, MotifEstimator, Quantity
from netmotif_spark.estimators.motif.setting import MotifView
from netmotif_spark.estimators.naive import has_partial_adjustment
from netmotif_spark.exposure.features import gaps
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import TAU, is_rounding, studentised, two_sided
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import (
    Check,
    Estimate,
    Numbers,
)

MAX_INTERACTIONS = 12
UNITS_PER_COEFFICIENT = 3
# The variance of the mean at full exposure, over that of one user's value. Beyond it, the mean rests on a
# motif that only a few users have, and their residuals cannot show its error.
MOST_LEVERAGE = 2
DENOMINATOR_NOISE = 0.1
EFFECT_NOISE = 0.2
FIT_ALARM = 0.01
MOST_HIDDEN = 0.01  # It misses about the share of the spillover that comes from friends it cannot see.
PARTS: tuple[Estimand, ...] = ("direct", "spillover", "missed", "missed_share")


class GapRegressors:
    """h = [1, covariates, m, g - m, (g - m) x the user's covariates] for one arm of one block.

    g holds a unit's gaps to its arm's full exposure, and m their means over the replicates.
    """

    def __init__(self, view: MotifView, knn: int, side: int) -> None:
        setting = view.setting
        units = view.block.units
        shares = view.block.shares
        centre = setting.contrast.centres[side]
        observed = gaps(shares.observed, shares.present, centre)
        expected, overall = (
            gaps(shares.expected[:, over], shares.present, centre) for over in (side, OVER_ALL_REPLICATES)
        )
        full = np.zeros_like(observed)
        if setting.contrast.method.adjusted == "spline":
            hinge = shares.hinges[:, knn]
            knots = setting.mapping.conditions.knots[knn]
            observed, expected, overall, full = (
                np.column_stack([plain, curved])
                for plain, curved in zip(
                    (observed, expected, overall, full),
                    (*np.moveaxis(hinge, 2, 0), np.broadcast_to(knots, hinge.shape[:2])),
                    strict=True,
                )
            )
        self.fixed = np.column_stack([np.ones(len(units)), view.covariates, units.log_census, expected])
        self.modifiers = self.fixed[:, : 1 + min(view.covariates.shape[1], MAX_INTERACTIONS)]
        self.at_full = full - expected
        self.at_average = overall - expected
        self.rows = np.flatnonzero(units.side == side)
        moved = self.modifiers[self.rows, :, None] * (observed - expected)[self.rows, None, :]
        self.observed = np.column_stack(
            [self.fixed[self.rows], moved.reshape(len(self.rows), np.prod(moved.shape[1:]))]
        )

    def totals(self, population: np.ndarray) -> np.ndarray:
        """The sum of h over a population, at full exposure and at the design's average exposure."""
        modifiers = self.modifiers.T * population
        fixed = population @ self.fixed
        return np.array([[*fixed, *(modifiers @ moved).ravel()] for moved in (self.at_full, self.at_average)])


@dataclass(frozen=True)
class FitSums(Record):
    gram: Added  # [h, h]
    moment: Added  # [h, (y, d)]
    d_squares: Added  # []
    totals: Added  # [(full, average exposure), h], over the whole population
    near_h: Added  # [k, h], weighted over the nearest-neighbour condition
    near_y: Added  # [k, (y, d)]


@dataclass(frozen=True)
class AdjustedSums(Record):
    arms: list[list[FitSums]]  # By motif target, then side
    hidden: Added  # []: summed over units, the share of their friends that sampling hides


@dataclass(frozen=True)
class Arm:
    """One target's data in one arm of one block."""

    regressors: GapRegressors
    population: np.ndarray  # [unit of the block]
    counted: np.ndarray  # [unit of the arm]
    outcomes: np.ndarray  # [unit of the arm, (y, d)], about their typical values
    weights: np.ndarray  # [unit of the arm, k]

    def sums(self) -> FitSums:
        """One block's part of this arm's normal equations."""
        h = self.regressors.observed
        kept = h if self.counted.all() else h[self.counted]
        return FitSums(
            gram=kept.T @ kept,
            moment=h.T @ self.outcomes,
            d_squares=np.array(self.outcomes[:, 1] @ self.outcomes[:, 1]),
            totals=self.regressors.totals(self.population),
            near_h=self.weights.T @ h,
            near_y=self.weights.T @ self.outcomes,
        )


def read_arms(view: MotifView) -> Iterator[list[Arm]]:
    """Each motif target's two arms. They share their regressors, unless each metric has its own spline."""
    setting = view.setting
    membership = view.block.membership
    built: dict[int, GapRegressors] = {}
    for target in setting.motif_targets:
        reading = view.readings[target.number]
        arms = []
        for side in SIDES:
            knn = setting.mapping.knn_at(target.metric, side)
            shared = knn if setting.contrast.method.adjusted == "spline" else side
            if shared not in built:
                built[shared] = GapRegressors(view, knn, side)
            rows = built[shared].rows
            conditions = setting.mapping.of_knn(knn)
            ks = slice(conditions.start, conditions.stop)
            counted = reading.population[rows]
            inside = membership.inside[rows, ks] & reading.estimation[rows, None]
            arms.append(
                Arm(
                    regressors=built[shared],
                    population=reading.population.astype(float),
                    counted=counted,
                    outcomes=(reading.both[rows] - target.outcome.typical) * counted[:, None],
                    weights=inside / np.maximum(membership.hits[rows, ks], 1).astype(float),
                )
            )
        yield arms


class ArmFit:
    """A position is a k, and the last one is the model alone at average exposure."""

    def __init__(self, sums: FitSums, target: Target) -> None:
        inverse = self.inverse = solve_gram(sums.gram)
        units = sums.gram[0, 0]
        enough_units = units >= UNITS_PER_COEFFICIENT * max(np.trace(inverse @ sums.gram), 1)
        self.slopes = inverse @ sums.moment
        self.scale = ratio(1.0, sums.near_h[:, 0], 0.0)
        near_h = sums.near_h * self.scale[:, None]
        near_y = sums.near_y * self.scale[:, None]
        full, average = ratio(sums.totals, sums.totals[0, 0], 0.0)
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
        unexplained = sums.d_squares - self.slopes[:, 1] @ sums.moment[:, 1]
        leverage_at_full = full @ inverse @ full
        noise = ratio(unexplained, units, 0.0) * leverage_at_full
        steady = noise <= (DENOMINATOR_NOISE * target.outcome.typical[1]) ** 2
        self.status = first_problem(
            "ok" if enough_units else "too_few_units",
            "ok" if steady else "noisy_denominator",
            "ok" if leverage_at_full <= MOST_LEVERAGE else "too_few_units",
        )

    def influence(self, arm: Arm, focus: int) -> tuple[np.ndarray, np.ndarray]:
        """`[unit, position]` for the means, and `[unit]` for the residual term at k = `focus`.

        psi_i = w_i (r_i - sum w r) + (h* - sum w h)' Q h_i r_i, and Var sums psi_i psi_j over dependent
        pairs. w is the normalised weight, r the residual, Q the inverse Gram matrix and h* the mean h at full
        exposure.
        """
        h = arm.regressors.observed
        residuals = ((arm.outcomes - h @ self.slopes) * arm.counted[:, None]) @ self.gradient.T
        near = arm.weights * self.scale * (residuals[:, :-1] - self.misfit)
        # A fit leans towards its rarest exposures, so their residuals understate its error (HC3).
        residuals /= np.maximum(1 - ((h @ self.inverse) * h).sum(axis=1), 0.1)[:, None]
        means = (h @ self.leverage.T) * residuals
        means[:, :-1] += near
        return means, near[:, focus] + (h @ self.misfit_leverage[focus]) * residuals[:, focus]


def _quantity(target: Target, name: str, k: int | None = None) -> Quantity:
    return Quantity("adjusted", target.number, name, k)


def _is_clear(effect: Numbers) -> bool:
    """Whether a share of it has a nearly normal error, as the delta method needs."""
    return effect.std_error is not None and effect.std_error < EFFECT_NOISE * abs(effect.estimate or 0)


class Adjusted(MotifEstimator):
    """The total effect, if the response is linear in the motif features, after Chin (2019).

    Each arm's mean is h*'b + the Hajek mean of the residuals among the K users nearest to full exposure. Here
    b is that arm's least-squares fit of y on the regressors h, and h* is their mean under a launch.
    """

    support = Supported(
        exceptions={
            **ONE_ARM_EACH.exceptions,
            # It would take the friends in another variant for friends in control.
            (DesignTrait.SEVERAL_VARIANTS, MetricTrait.NO_MOTIF_OF_CONTROL_FRIENDS): "other_variants",
        }
    )
    needing_conditions = ("adjusted",)

    @staticmethod
    def applies(setting: Setting) -> bool:
        return setting.contrast.method.adjusted != "off"

    @staticmethod
    def sums(view: MotifView) -> AdjustedSums:
        hidden = np.array(view.block.hidden_share.sum())
        return AdjustedSums([[arm.sums() for arm in arms] for arms in read_arms(view)], hidden)

    def fit(self, sums: AdjustedSums) -> None:
        self.status: Status = (
            "sampled_friends" if sums.hidden > MOST_HIDDEN * self.setting.contrast.layout.units else "ok"
        )
        self.fits = {
            target.number: [ArmFit(arm, target) for arm in arms]
            for target, arms in zip(self.setting.motif_targets, sums.arms, strict=True)
        }

    def quantities(self) -> Iterator[Quantity]:
        for target in self.setting.motif_targets:
            yield from (_quantity(target, "mean", k) for k in self._reported_ks(target))
            if self._has_parts(target):
                yield from (_quantity(target, name) for name in (*PARTS, "misfit"))

    def influence(self, view: MotifView, out: Mapping[Quantity, np.ndarray]) -> None:
        for target, arms in zip(self.setting.motif_targets, read_arms(view), strict=True):
            chosen = self.means.chosen[target.number] or 0
            naive = self.arms.influence(ArmColumn("naive", target.number), view)
            for arm, fit in zip(arms, self.fits[target.number], strict=True):
                rows = arm.regressors.rows
                means, misfit = fit.influence(arm, chosen)
                for k in self._reported_ks(target):
                    out[_quantity(target, "mean", k)][rows] = means[:, k]
                if self._has_parts(target):
                    parts = self._parts(target, chosen)
                    total = means[:, chosen]
                    direct = means[:, -1]
                    missed = total - naive[rows]
                    share = np.nan_to_num(parts["missed_share"])
                    of_share = ratio(missed - share * total, parts["direct"] + parts["spillover"], 0.0)
                    terms = (direct, total - direct, missed, np.nan_to_num(of_share), misfit)
                    for name, term in zip((*PARTS, "misfit"), terms, strict=True):
                        out[_quantity(target, name)][rows] = term

    def estimates(self, target: Target) -> Iterator[Estimate]:
        maker = EstimateMaker(self.means, self.variances, target)
        fits = self.fits[target.number]
        for k in self._reported_ks(target):
            means = np.array([fit.mean[k] for fit in fits])
            is_chosen = k == self.means.chosen[target.number]
            effect = maker.compare(means, self.covariance(_quantity(target, "mean", k))).effect()
            if is_chosen and self._has_parts(target):
                for name, value in self._parts(target, k).items():
                    part = maker.compare(means, self.covariance(_quantity(target, name)))
                    effect[name] = part.linear(TAU, float(value))
                if not _is_clear(effect["tau"]):
                    effect["missed_share"] = Numbers(status="unclear_effect")
                if has_partial_adjustment(self.arms, target):
                    effect |= dict.fromkeys(("missed", "missed_share"), Numbers(status="unequal_chances"))
                if self._propensities_matter(target):
                    effect |= dict.fromkeys(("direct", "spillover"), Numbers(status="unequal_chances"))
            status = first_problem(
                self.status, self.means.nearest_status(target, k), *(fit.status for fit in fits)
            )
            pair = list(self.means.nearest(target, k))
            for estimate in maker.of_effect("adjusted", effect, pair, status, is_chosen):
                yield replace(estimate, k_fraction=self.method.k_fractions[k])

    def details(self, target: Target) -> list[Check]:
        """The fit check: is each arm's residual near full exposure more than noise?"""
        k = self.means.chosen[target.number]
        fits = self.fits[target.number]
        if k is None or first_problem(self.status, *(fit.status for fit in fits)) != "ok":
            return []
        rounding = target.outcome.magnitude * 1e3
        misfit = [0.0 if is_rounding(fit.misfit[k], rounding) else fit.misfit[k] for fit in fits]
        covariance = self.covariance(_quantity(target, "misfit"))
        z = max(
            abs(studentised(misfit[side], covariance.variance(np.eye(2)[side]), rounding)) for side in SIDES
        )
        p = min(2 * two_sided(z), 1.0)
        detail = (
            f"Near full exposure the model is off by {misfit[TREATED]:.3g} (treated) "
            f"and {misfit[CONTROL]:.3g} (control); p = {p:.2g}."
        )
        advice = "Trust the paper's bound (`hajek`) instead of `adjusted`."
        return [check("model_fit", p >= FIT_ALARM, p, detail, advice, bears_on=("adjusted",))]

    def _propensities_matter(self, target: Target) -> bool:
        """Its direct effect is the unweighted fit's alone, so it is biased wherever `naive` is."""
        naive = ArmColumn("naive", target.number)
        weighted = ArmColumn("weighted", target.number)
        bias = TAU @ (self.arms.mean(naive) - self.arms.mean(weighted))
        is_unequal = not self.setting.contrast.design.equal_propensities
        return is_unequal and bias**2 > self.arms.compare(naive, target).errors.variance(TAU)

    def _reported_ks(self, target: Target) -> list[int]:
        """A segment has rows at its chosen K only."""
        return [k for k in self.setting.ks if target.segment is None or k == self.means.chosen[target.number]]

    def _has_parts(self, target: Target) -> bool:
        return target.segment is None and self.means.chosen[target.number] is not None

    def _parts(self, target: Target, k: int) -> dict[Estimand, float]:
        control, treated = (fit.mean for fit in self.fits[target.number])
        total = treated[k] - control[k]
        direct = treated[-1] - control[-1]
        missed = total - TAU @ self.arms.mean(ArmColumn("naive", target.number))
        return dict(zip(PARTS, (direct, total - direct, missed, float(ratio(missed, total))), strict=True))
