"""Each phase's slope: how the mean changes as the share treated rises (Hu, Li and Wager, 2022).

Let t_c be randomization unit c's weight in the variant less that in the control, and r_i a residual from a
working model. In one phase,

    direct    = the model's own effect        + sum_c t_c A_c      A_c = sum of r_i over c's own users
    spillover = the model's effect of friends + sum_c t_c B_c      B_c = sum of r_i over those with a friend
    in c

Each compares users within the phase, so a shock between phases cancels. Phases share users and, under a
sticky hash, draws. So a randomization unit's terms in all the phases are multiplied with each other:

    Cov(k, l) = sum_c t_ck t_cl B_ck B_cl

and likewise with A. A second estimate has E(t_ck t_cl) in place of that product. It is the steadier one where
a phase treats few.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import by_side, ratio, solve_gram
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.gathering import Incidence, routes_to_friends, share_routed_to_each
from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import Blocks, unchanged
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.debiased.weights import reachable_friends
from netmotif_spark.estimators.ramp.phase_view import MOVING, PhasePlan, PhaseView
from netmotif_spark.inference.variance import Covariance, TermSums

MEAN, DIRECT, SPILLOVER = PARTS = range(3)


@dataclass(frozen=True)
class SlopeSums(Record):
    """One target's. Each array starts with `[phase]`."""

    gram: Added  # [regressor, regressor]
    products: Added  # [regressor, (y, d)]
    added: Added  # [(own arm, all friends), regressor]
    weighted_regressors: Added  # [part, regressor]: summed by 1, by t, and by its friends' t
    weighted_values: Added  # [part, (y, d)]
    control: Added  # [(y, d)]: weighted to stand for all users
    own: Added  # [(observed, dose, dose x propensity)]
    friends: Added  # [(observed with a free friend, exposed, expected to be treated)]
    on_side: Added  # [side]: users
    units: Added  # []


@dataclass(frozen=True)
class RampSums(Record):
    targets: list[SlopeSums]
    weight_products: Added  # [phase, phase]: of t
    weight_squares: Added  # [phase, phase]: of the first phase's t, over those who are drawn in the second
    free: Added  # []
    reachable: Added  # []


@dataclass(frozen=True)
class PhaseMessage(Record):
    """Egos on their way to one bucket, each with its free randomization units there."""

    rand_unit: Stacked  # [ego]
    weight: Stacked  # [ego, phase]
    weight_sd: Stacked  # [ego, phase]
    residuals: Stacked  # [ego, target, phase]
    out_edge_count: Stacked  # [ego]
    out_edge: Stacked  # [out_edge]: a randomization unit


@dataclass(frozen=True)
class SlopeTerms(Record):
    targets: list[TermSums]  # Each by part and phase
    rand_units: Added  # [phase, side]


@dataclass(frozen=True)
class PhaseSlopes:
    """One target's. `values` is `[part, phase]`, and the covariance is over the same, flattened."""

    values: np.ndarray
    covariance: Covariance  # As observed, and as the design expects it
    dose: np.ndarray  # [phase]: the part of it for which the mean user had been exposed
    weight: np.ndarray  # [phase]: its part of the denominator, which for a sum is its share of the days
    control_mean: np.ndarray  # [phase]
    own_share: np.ndarray  # [phase]: treated, of the users observed
    friends_share: np.ndarray  # [phase]: treated, of the friends whom a launch would reach
    on_side: np.ndarray  # [phase, side]
    rand_units: np.ndarray  # [phase]: randomization units on the smaller side
    is_zero: bool
    most_degrees_of_freedom: float = np.inf

    def among_few_clusters(self, effective: float, columns: int) -> "PhaseSlopes":
        """Fitting shrinks the clusters' residuals, and the slopes on so many `columns` add noise."""
        left = max(effective - 2 - columns, 1)
        inflation = (left + 2 + columns) / left * (1 + columns / left)
        smaller_arm = np.minimum(self.own_share, 1 - self.own_share).max()
        return replace(
            self,
            covariance=self.covariance.through(np.sqrt(inflation) * np.eye(self.values.size)),
            most_degrees_of_freedom=max(2 * smaller_arm * left, 1),
        )


def phase_slopes(blocks: Blocks[Egos], plan: PhasePlan) -> list[PhaseSlopes]:
    """Estimates each phase's slope for each of the plan's targets, in two passes over the egos."""
    contrast = plan.contrast
    ramp = plan.ramp
    targets = plan.targets
    sums = blocks.reduce(partial(_sums, plan))
    models = [WorkingSlopes.fit(target) for target in sums.targets]
    correlation = ratio(sums.weight_products, np.sqrt(sums.weight_squares * sums.weight_squares.T), 0.0)
    units = contrast.layout.units
    out_edges = float(sums.free)

    def bucket_bytes(buckets: int) -> float:
        copies = share_routed_to_each(buckets, out_edges / units)
        return 2 * (units * copies * 8 * len(ramp.days) * (2 + len(targets)) + 24 * out_edges / buckets)

    buckets = blocks.buckets_for(bucket_bytes)
    send = partial(_send, plan, models, buckets)
    errors = blocks.exchange(send, partial(_multiply, correlation, buckets), buckets).reduce(unchanged)

    enrolled = 1.0  # The share of the friends whom a launch would reach
    if contrast.method.launch == "everyone":
        enrolled = contrast.design.enrolled or float(ratio(sums.free, sums.free + sums.reachable, 1.0)) or 1.0
    found = []
    for at, (target, own, model) in enumerate(zip(targets, sums.targets, models, strict=True)):
        slopes = _scaled(own, model, errors, at, enrolled)
        if plan.effective_clusters:
            slopes = slopes.among_few_clusters(plan.effective_clusters, len(plan.cluster_means(target)))
        found.append(slopes)
    return found


@dataclass(frozen=True)
class WorkingSlopes:
    """A phase's model is of y - (its ratio) x d, whose mean moves as the ratio does."""

    ratios: np.ndarray  # [phase]
    slopes: np.ndarray  # [phase, regressor]

    @classmethod
    def fit(cls, sums: SlopeSums) -> "WorkingSlopes":
        """Fits each phase's working model by least squares."""
        y, d = sums.weighted_values[:, MEAN].T
        ratios = ratio(y, d, 0.0)
        linearised = sums.products[..., 0] - ratios[:, None] * sums.products[..., 1]
        return cls(
            ratios, np.array([solve_gram(gram) @ it for gram, it in zip(sums.gram, linearised, strict=True)])
        )


def _sums(plan: PhasePlan, block: Egos) -> RampSums:
    contrast = plan.contrast
    view = PhaseView(plan, block)
    own = block.topology.own
    by_target = []
    for target in plan.targets:
        phases = [_in_phase(view, target, phase, *it) for phase, it in enumerate(view.regressors(target))]
        by_target.append(
            SlopeSums(**{name: np.array([vars(phase)[name] for phase in phases]) for name in vars(phases[0])})
        )
    weight = view.weight[own]
    return RampSums(
        targets=by_target,
        weight_products=weight.T @ weight,
        weight_squares=weight.T**2 @ (view.arms[own] >= 0),
        free=np.array(view.free.sum()),
        reachable=np.array(reachable_friends(contrast, block).sum(), float),
    )


def _in_phase(
    view: PhaseView, target: Target, phase: int, regressors: np.ndarray, added: np.ndarray
) -> SlopeSums:
    """Without the axis of phases."""
    own = view.block.topology.own
    counted = view.population(target)
    values = view.values(target, phase)
    dose = view.dose[own, phase]
    observed = view.observed[:, phase]
    own_weight = view.weight[own, phase]
    by_part = np.array([np.ones(len(own)), own_weight, view.friends_weight[:, phase]])
    exposed_friends, treated_friends, _ = view.over_friends[:, :, phase]
    on_side = by_side(view.contrast.side_of(view.arms[own, phase])) * (dose > 0)
    return SlopeSums(
        gram=regressors.T @ regressors,
        products=regressors.T @ values,
        added=added,
        weighted_regressors=by_part @ regressors,
        weighted_values=by_part @ values,
        control=np.maximum(-own_weight, 0) @ values,
        own=np.array([observed, dose, dose * view.propensity[own, phase]]) @ counted,
        friends=np.array([observed * (view.free > 0), exposed_friends, treated_friends]) @ counted,
        on_side=on_side @ counted,
        units=counted.sum(),
    )


def _send(
    plan: PhasePlan, models: list[WorkingSlopes], buckets: int, block: Egos
) -> Iterator[tuple[int, PhaseMessage]]:
    ramp = plan.ramp
    targets = plan.targets
    view = PhaseView(plan, block)
    own = block.topology.own
    residuals = np.empty((len(own), len(targets), len(ramp.days)))
    for at, (target, model) in enumerate(zip(targets, models, strict=True)):
        for phase, (regressors, _) in enumerate(view.regressors(target)):
            linearised = view.values(target, phase) @ [1, -model.ratios[phase]]
            residuals[:, at, phase] = linearised - regressors @ model.slopes[phase]
    rand_unit = block.members.rand_unit
    free = view.around.free_rand_units
    out_edge = rand_unit[free.indices]
    for bucket, going, counts, sent in routes_to_friends(rand_unit[own], free.indptr, out_edge, buckets):
        members = own[going]
        yield (
            bucket,
            PhaseMessage(
                rand_unit[members],
                view.weight[members],
                view.weight_sd[members],
                residuals[going],
                counts,
                out_edge[sent],
            ),
        )


def _multiply(correlation: np.ndarray, buckets: int, messages: list[PhaseMessage], bucket: int) -> SlopeTerms:
    got = drain(messages)
    incidence = Incidence(got.rand_unit, got.out_edge_count, got.out_edge, bucket, buckets)
    as_own = incidence.own.T
    as_friend = incidence.along_edges(np.ones(len(got.out_edge))).T
    weight = got.weight[incidence.example]
    sd = got.weight_sd[incidence.example]
    # How the factors of the three parts covary: 1 with itself, and t with t
    pattern = np.kron([[0, 0, 0], [0, 1, 1], [0, 1, 1]], correlation)
    pattern[: len(correlation), : len(correlation)] = 1
    by_target = []
    for residuals in got.residuals.transpose(1, 0, 2):
        own = as_own @ residuals
        friends = as_friend @ residuals
        terms, expected = (np.hstack([own, factor * own, factor * friends]) for factor in (weight, sd))
        by_target.append(TermSums.of(terms, expected, pattern))
    return SlopeTerms(by_target, np.column_stack([(weight < 0).sum(axis=0), (weight > 0).sum(axis=0)]))


def _scaled(
    sums: SlopeSums, model: WorkingSlopes, errors: SlopeTerms, at: int, enrolled: float
) -> PhaseSlopes:
    """From totals over those exposed for part of a phase, to means with everyone exposed for all of it."""
    linearised = sums.weighted_values[..., 0] - model.ratios[:, None] * sums.weighted_values[..., 1]
    totals = linearised - np.einsum("kpr,kr->kp", sums.weighted_regressors, model.slopes)
    totals[:, DIRECT:] += np.einsum("kpr,kr->kp", sums.added, model.slopes)
    # The mean is that at the design's shares, and not at those that happened to be drawn.
    totals[:, MEAN] = -(sums.weighted_regressors[:, MEAN, -MOVING:] * model.slopes[:, -MOVING:]).sum(axis=1)

    observed, dose, treated = sums.own.T
    with_friends, exposed, friends_treated = sums.friends.T
    exposure = np.array(
        [np.ones(len(dose)), ratio(dose, observed, 0.0), enrolled * ratio(exposed, with_friends, 0.0)]
    )
    scale = ratio(1.0, exposure * sums.weighted_values[:, MEAN, 1], 0.0)
    values = totals.T * scale
    values[MEAN] += model.ratios
    own_share = ratio(treated, observed, 0.0)
    return PhaseSlopes(
        values=values,
        covariance=errors.targets[at].covariance().through(np.diag(scale.ravel())),
        dose=ratio(dose, sums.units, 0.0),
        weight=np.abs(ratio(sums.weighted_values[:, MEAN, 1], observed, 0.0)),
        control_mean=ratio(sums.control[:, 0], sums.control[:, 1], 0.0),
        own_share=own_share,
        friends_share=np.where(exposed > 0, enrolled * ratio(friends_treated, with_friends, 0.0), own_share),
        on_side=sums.on_side,
        rand_units=np.minimum(errors.rand_units, sums.on_side).min(axis=1) * (scale[MEAN] != 0),
        is_zero=not sums.products[..., 0].any(),
    )
