"""Nearest-neighbour conditions: the learned distance metric and the radius of each K."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.stats.blocks import Block, Blocks
from netmotif_spark.stats.contrast import OTHER, SIDE_NAMES, Contrast, observed_gaps
from netmotif_spark.stats.outcomes import Outcome, solve_gram, unit_columns

DISTANCE_BINS = 1 << 13
KNOT_QUANTILES = (0.25, 0.6)
Summarise = Callable[[Block], Block]


@dataclass(frozen=True)
class Ball:
    """Nested conditions around one representation, one per K, for one metric's population."""

    metric: int
    side: int
    centre: np.ndarray  # [feature]
    weights: np.ndarray  # [fold, feature]: what the units of a fold use, learned on the other
    name: str | None = None  # Of a point that the user named
    radii: np.ndarray | None = None  # [fold, k]
    too_large: np.ndarray | None = None  # [k]: K is beyond the arm's size

    def distances(self, features: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """In the kernel's precision and order, so that the K-th unit is inside its own radius."""
        total = np.zeros(len(features), np.float32)
        for f, centre in enumerate(self.centre):
            total += self.weights[fold, f] * np.abs(features[:, f] - centre)
        return total


def learn_balls(blocks: Blocks, contrast: Contrast, sample: Block, outcomes: list[Outcome]) -> list[Ball]:
    """Ball 2m + side belongs to metric m. Named points follow."""
    balls = []
    for index, outcome in enumerate(outcomes):
        learned = [_learn_weights(contrast, sample, outcome, fold) for fold in (1, 0)]
        weights = np.array(learned if contrast.method.splitting == "cross" else [learned[1]] * 2, np.float32)
        balls += [Ball(index, side, contrast.centres[side], weights) for side in (0, 1)]
    for point in contrast.method.near:
        centre = np.array([point.features.get(f.name, 0) for f in contrast.features], np.float32)
        named = np.array([[f.name in point.features for f in contrast.features]] * 2) / len(point.features)
        side = SIDE_NAMES.index(point.arm)
        balls += [Ball(m, side, centre, named.astype(np.float32), point.name) for m in range(len(outcomes))]
    if len(sample["key"]) == contrast.layout.units:
        return _with_radii(lambda summarise, name: summarise(sample), contrast, outcomes, balls)
    return _with_radii(
        lambda summarise, name: blocks.reduce(partial(_on_observed, contrast, summarise), name),
        contrast,
        outcomes,
        balls,
    )


def spline_knots(ball: Ball, sample: Block) -> np.ndarray:
    """Quantiles of the arm's exposure index, among the units that have one."""
    observed = sample["observed"][sample["side"] == ball.side].transpose(1, 0, 2)
    index = observed_gaps(observed, ball.centre) @ ball.weights.mean(axis=0)
    index = index[index > 0]
    return np.quantile(index, KNOT_QUANTILES) if len(index) else np.zeros(len(KNOT_QUANTILES))


def estimation_folds(contrast: Contrast) -> tuple[int, ...]:
    return (0, 1) if contrast.method.splitting == "cross" else (1,)


def _learn_weights(contrast: Contrast, sample: Block, outcome: Outcome, fold: int) -> np.ndarray:
    kind, count = contrast.method.distance, len(contrast.features)
    identical = np.full(count, 1 / count)
    both, known = outcome.read(sample)
    rows = known & (sample["fold"] == fold) & (sample["side"] != OTHER)
    if kind == "identical" or count == 1 or rows.sum() < 2 * count + 10:
        return identical
    y = outcome.linearised(both[rows])
    x = np.column_stack([sample["observed"][rows, 0].astype(float), sample["side"][rows]])
    if kind.endswith("_cov"):
        x = np.column_stack([x, outcome.covariates.with_motifs(sample)[rows]])
    x, y = x - x.mean(axis=0), (y - y.mean()) / (y.std() or 1)
    if kind.startswith("lasso"):
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LassoCV

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # Any weights give a valid condition.
            slopes = LassoCV(cv=5, alphas=40, max_iter=5000).fit(x, y).coef_
    else:
        slopes = solve_gram(x.T @ x) @ (x.T @ y)
    weights = np.abs(slopes[:count])
    return weights / weights.sum() if weights.sum() > 1e-9 else identical


def _on_observed(contrast: Contrast, summarise: Summarise, block: Block) -> Block:
    observed = contrast.observed(block, np.arange(len(block["key"]))).transpose(1, 0, 2)
    return summarise(unit_columns(contrast, block) | {"observed": observed})


def _binned(
    outcomes: list[Outcome], balls: list[Ball], units: Block
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Per ball: its arm's distances, their (fold, bin) as one number, and the population of each fold."""
    known, out = [outcome.read(units)[1] for outcome in outcomes], []
    for ball in balls:
        rows = known[ball.metric] & (units["side"] == ball.side)
        fold = units["fold"][rows].astype(np.int64)
        distances = ball.distances(units["observed"][rows, 0], fold)
        bins = np.minimum((distances * DISTANCE_BINS).astype(np.int64), DISTANCE_BINS - 1)
        population = np.bincount(units["fold"][known[ball.metric]], minlength=2)
        out.append((distances, fold * DISTANCE_BINS + bins, population))
    return out


def _histograms(outcomes: list[Outcome], balls: list[Ball], units: Block) -> Block:
    binned = _binned(outcomes, balls, units)
    counts = [np.bincount(bins, minlength=2 * DISTANCE_BINS).reshape(2, -1) for _, bins, _ in binned]
    return {"counts": np.array(counts), "population": np.array([size for _, _, size in binned])}


def _in_bins(outcomes: list[Outcome], balls: list[Ball], wanted: np.ndarray, units: Block) -> Block:
    out = {}
    for index, (distances, bins, _) in enumerate(_binned(outcomes, balls, units)):
        chosen = np.isin(bins, wanted[index])
        out[f"rows.{index}"] = np.column_stack([bins[chosen], distances[chosen]])
    return out


def _with_radii(
    reduce: Callable[[Summarise, str], Block], contrast: Contrast, outcomes: list[Outcome], balls: list[Ball]
) -> list[Ball]:
    """The exact K-th smallest distance: one pass finds its bin, and a second reads only that bin."""
    found = reduce(partial(_histograms, outcomes, balls), "distance-bins")
    below = np.cumsum(found["counts"], axis=2)
    ks = np.floor(found["population"][:, :, None] * np.array(contrast.method.k_fractions) + 1e-9).astype(int)
    ks[:, : estimation_folds(contrast)[0]] = 0
    too_large = ks > below[:, :, -1:]
    ks[too_large] = 0
    bins = np.array([[np.searchsorted(below[b, f], ks[b, f]) for f in (0, 1)] for b in range(len(balls))])
    wanted = np.where(ks > 0, bins + np.array([[0], [DISTANCE_BINS]]), -1)
    candidates = reduce(partial(_in_bins, outcomes, balls, wanted), "distance-values")
    radii = np.full(ks.shape, -1, np.float32)
    for b, fold, k in np.argwhere(ks > 0):
        rows, at = candidates[f"rows.{b}"], bins[b, fold, k]
        earlier = below[b, fold, at] - found["counts"][b, fold, at]
        radii[b, fold, k] = np.sort(rows[rows[:, 0] == wanted[b, fold, k], 1])[ks[b, fold, k] - earlier - 1]
    return [replace(ball, radii=radii[b], too_large=too_large[b].any(axis=0)) for b, ball in enumerate(balls)]
