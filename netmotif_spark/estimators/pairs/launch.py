"""A target's totals with everyone on one side, and their covariance.

Let V_c be the total of the events in which randomization unit c takes part, and Y_cd that of a link. With
a_c = 1 / its propensity if c is on the side and 0 if not, and a_cd the same for both ends together,

    total = sum_c a_c V_c + sum over links of (a_cd - a_c - a_d) Y_cd

is Horvitz and Thompson's estimate, and is unbiased if Y_cd depends on the arms of c and d alone. Predictions
m_c of V_c and M_cd of Y_cd, from before the experiment, give a control variate with a mean of zero:

    noise = sum_c (a_c - 1) m_c + sum over links of (a_cd - a_c - a_d + 1) M_cd
    estimate = total - k noise

k scales the predictions to the side's own level, which makes it a ratio estimator. With R_c and r_cd the
residuals from the scaled predictions, there are two estimates of the variance:

    observed = sum_c (a_c R_c + sum_d (a_cd - a_c) r_cd)^2 - sum over links of (a_cd r_cd)^2
    expected = k^2 (sum_c Var(a_c) R_c^2 + sum over links of Var(a_c) Var(a_d) r_cd^2)

The first is the dyadic-robust variance. It is too small whenever the heaviest users miss a small arm, so the
second takes its residuals from the users of all arms.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio, solve_gram
from netmotif_spark.blocks.layout import CONTROL, OTHER, TREATED
from netmotif_spark.blocks.partners import AS_OTHER, AS_OWNER, PairColumn
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.pairs.ties import Drawn, TieView
from netmotif_spark.inference.variance import TermSums, concentration

# The totals that are estimated: of all events, by both their users' arms; of the same, by the owner's arm
# alone; and of outsiders' events, by the arm of the user inside.
LAUNCH, OWN_ARM, OUTSIDERS = STREAMS = range(3)
MOST_COVARIATES = 8
ONE_SIGNED = 0.9  # A total's size, as a share of the sum of its terms' sizes
LEAST_PREDICTED = 0.1  # Of the observed total, for a side's own level to be worked out


@dataclass(frozen=True)
class PairTarget:
    target: Target
    parts: tuple[str, ...]  # The numerator, and the denominator of a ratio
    table: str  # The numerator's
    pre_days: int | None = None  # Likewise


@dataclass(frozen=True)
class LaunchSums(Record):
    """A *series* is one stream of one part, with the streams outermost."""

    gram: Added  # [regressor, regressor]
    products: Added  # [regressor, series]
    link_squares: Added  # [part]: of the pre-period
    link_products: Added  # [part]
    observed: Added  # [series]
    sizes: Added  # [series]: the same, without signs
    totals: Added  # [side, series]
    regressor_noise: Added  # [side, regressor]
    link_noise: Added  # [side, part]
    by_arm: Added  # [(control, treated, another variant), series]
    regressors_by_arm: Added  # [the same, regressor]
    units: Added  # []: each for the share of the days for which it was there
    on_side: Added  # [side]
    rand_units: Added  # [side]: randomization units
    events: Added  # [(all of the units', those of links, of links that cannot share a side)]
    outside_events: Added  # [(in control, in all), (with an outsider, for an outsider)]
    links_alike: Added  # [side]: how many links with events the design should put there


@dataclass(frozen=True)
class LaunchModel:
    slopes: np.ndarray  # [regressor, series]
    link_slopes: np.ndarray  # [part]
    levels: np.ndarray  # [side, series]: k
    arm_levels: np.ndarray  # [(control, treated, another variant), series]: as observed, over as predicted

    @classmethod
    def fit(cls, sums: LaunchSums) -> "LaunchModel":
        """The predictions from before the experiment, and their level on each side."""
        slopes = solve_gram(sums.gram) @ sums.products
        link_slopes = ratio(sums.link_products, sums.link_squares, 0.0)
        predicted = sums.observed + _noise(sums, slopes, link_slopes)
        # A total of both signs may be near zero, and then has no level to scale by.
        scalable = np.abs(sums.observed) > ONE_SIGNED * sums.sizes
        is_sound = scalable & (ratio(predicted, sums.observed, 0.0) > LEAST_PREDICTED)
        arm_levels = ratio(sums.by_arm, sums.regressors_by_arm @ slopes, 1.0)
        return cls(
            slopes,
            link_slopes,
            np.where(is_sound, ratio(sums.totals, predicted, 1.0), 1.0),
            np.where(scalable & (arm_levels >= 0), arm_levels, 1.0),
        )

    def totals(self, sums: LaunchSums) -> np.ndarray:
        """Estimates the `[side, series]` totals, less their control variates."""
        return sums.totals - self.levels * _noise(sums, self.slopes, self.link_slopes)


def _noise(sums: LaunchSums, slopes: np.ndarray, link_slopes: np.ndarray) -> np.ndarray:
    noise = sums.regressor_noise @ slopes
    noise[:, : len(link_slopes)] += sums.link_noise * link_slopes
    return noise


@dataclass(frozen=True)
class LaunchCovariances(Record):
    terms: TermSums  # By side and series. Its floor is `expected`, before that is scaled by k.
    concentration: Added  # [2, part]: of the randomization units' residuals


class TargetEvents:
    """One target's events in one block. A block sees each link from one end, so it counts half of it."""

    def __init__(self, view: TieView, paired: PairTarget) -> None:
        self.view = view
        self.paired = paired
        self.user_counts = view.in_segment(paired.target, view.block.users.members)  # [user]
        self.partner_counts = view.in_segment(paired.target, view.block.partner)  # [tie]
        self.presence = view.presence * self.user_counts  # [user]
        self.series, self.links = self._read([PairColumn("value", part) for part in paired.parts])

    def _read(self, columns: list[PairColumn]) -> tuple[np.ndarray, np.ndarray]:
        """`[user, series]` and `[link, part]`. An event is in the segment of its owner."""
        view = self.view
        by_user = np.zeros((len(self.user_counts), len(STREAMS), len(columns)))
        by_link = np.zeros((len(view.near.side), len(columns)))
        for part, column in enumerate(columns):
            if not view.has(column):
                continue
            alone, with_outsider, for_outsider = view.unpaired(column).T
            as_owner = view.paired(column)[:, AS_OWNER] * self.user_counts[view.block.user]
            as_other = view.paired(column)[:, AS_OTHER] * (self.partner_counts & view.is_free)
            own = view.by_user.total(as_owner) + (alone + with_outsider) * self.user_counts
            by_user[:, :, part] = np.column_stack([own + view.by_user.total(as_other), own, for_outsider])
            by_link[:, part] = view.links.total(as_owner * view.is_free + as_other)
        return by_user.reshape(len(by_user), -1), by_link

    @cached_property
    def before(self) -> tuple[np.ndarray, np.ndarray]:
        return self._read([PairColumn("before", part) for part in self.paired.parts])

    @cached_property
    def regressors(self) -> np.ndarray:
        """`[user, regressor]`. None depends on the assignment."""
        launch, own, outsiders = np.hsplit(self.before[0], len(STREAMS))
        earlier = np.hstack([own, launch - own, outsiders])
        outcome = self.paired.target.outcome
        units = self.view.units
        listed = [outcome.covariates.standardised(units, outcome.pre), outcome.covariates.users(units)]
        of_owner = np.column_stack([np.ones(len(units)), np.hstack(listed)[:, :MOST_COVARIATES]])
        return np.column_stack(
            [self.view.presence, earlier, np.sqrt(np.abs(earlier)), of_owner * self.presence[:, None]]
        )

    def sums(self) -> LaunchSums:
        """What the estimate and its model need of this block."""
        view = self.view
        regressors = self.regressors
        before = self.before[1]
        parts = len(self.paired.parts)
        weights = view.user_drawn.weights
        side = view.user_drawn.side
        overlap = view.joint_weights - view.near.weights - view.far.weights
        totals = weights.T @ self.series
        totals[:, :parts] += overlap.T @ self.links / 2
        _, own, outsiders = np.hsplit(self.series, len(STREAMS))
        once = np.hstack([own, own, outsiders])  # `LAUNCH` has an event at both of its users.
        arms = side == np.array([[CONTROL], [TREATED], [OTHER]])

        counted = PairColumn("events", self.paired.table)
        events, link_events = self._read([counted])
        violates_positivity = np.minimum(*view.joint_propensities.T) == 0
        _, with_outsider, for_outsider = view.unpaired(counted).T
        outside = np.column_stack([with_outsider * self.user_counts, for_outsider])
        return LaunchSums(
            gram=regressors.T @ regressors,
            products=regressors.T @ self.series,
            link_squares=(before**2).sum(axis=0),
            link_products=(before * self.links).sum(axis=0),
            observed=once.sum(axis=0),
            sizes=np.abs(once).sum(axis=0),
            totals=totals,
            regressor_noise=(weights - 1).T @ regressors,
            link_noise=(overlap + 1).T @ before / 2,
            by_arm=arms @ self.series,
            regressors_by_arm=arms @ regressors,
            units=np.array(self.presence.sum()),
            on_side=by_side(side) @ (self.presence > 0),
            rand_units=by_side(view.drawn.side) @ (view.rand_units.total(self.presence) > 0),
            events=np.array(
                [events[:, OWN_ARM].sum(), link_events.sum() / 2, link_events[violates_positivity].sum() / 2]
            ),
            outside_events=np.array([weights[:, CONTROL] @ outside, outside.sum(axis=0)]),
            links_alike=(link_events[:, 0] > 0) @ view.joint_propensities / 2,
        )

    def covariances(self, model: LaunchModel) -> tuple[LaunchCovariances, np.ndarray]:
        """Squares this block's terms, and also returns each randomization unit's `[side, series]` terms."""
        view = self.view
        parts = len(self.paired.parts)
        observed = view.rand_units.total(self.series)
        predicted = view.rand_units.total(self.regressors @ model.slopes)
        link_predicted = self.before[1] * model.link_slopes

        # [rand_unit or link, side, series]
        around = view.drawn.weights[:, :, None] * (observed[:, None] - model.levels * predicted[:, None])
        link_residuals = self.links[:, None] - model.levels[:, :parts] * link_predicted[:, None]
        by_partner = (view.joint_weights - view.near.weights)[:, :, None] * link_residuals
        around[:, :, :parts] += view.by_rand_unit.total(by_partner.reshape(-1, 2 * parts)).reshape(
            -1, 2, parts
        )
        link_terms = view.joint_weights[:, :, None] * link_residuals
        counted_twice = np.zeros(around.shape[1:] * 2)
        counted_twice[:, :parts, :, :parts] = np.tensordot(link_terms, link_terms, (0, 0)) / 2
        residuals = observed - model.arm_levels[view.drawn.side] * predicted  # `OTHER` is the last row.
        expected = _expected(residuals, view.drawn)
        expected[:, :parts, :, :parts] += _expected(self.links - link_predicted, view.near, view.far) / 2
        width = model.levels.size
        terms = TermSums.of(around.reshape(-1, width))
        terms = terms.with_pairs(-counted_twice.reshape(width, width), expected.reshape(width, width))
        return LaunchCovariances(terms, concentration(residuals[:, :parts])), around


def _expected(residuals: np.ndarray, *ends: Drawn) -> np.ndarray:
    """The covariance of the sums of residual x the product of each end's weight less 1."""
    out = np.empty((2, residuals.shape[1], 2, residuals.shape[1]))
    out[CONTROL, :, TREATED] = out[TREATED, :, CONTROL] = (-1) ** len(ends) * residuals.T @ residuals
    for side in (CONTROL, TREATED):
        variance = prod(end.odds[:, side] for end in ends)
        out[side, :, side] = (residuals.T * variance) @ residuals
    return out
