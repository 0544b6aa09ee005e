"""Nearest-neighbour conditions: the learned distance metric and the radius of each K."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.egos import Egos, Observed
from netmotif_spark.blocks.layout import OTHER, SIDE_NAMES, SIDES
from netmotif_spark.blocks.records import Added, Record, Stacked
from netmotif_spark.blocks.visiting import Blocks, LocalBlocks
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import gaps
from netmotif_spark.exposure.outcomes import Outcome

DISTANCE_BINS = 1 << 13
KNOT_QUANTILES = (0.25, 0.6)
FOLDS = (0, 1)


@dataclass(frozen=True)
class KnnCondition:
    """Nested conditions around one representation, one per K, for one metric's population."""

    metric: int
    side: int
    centre: np.ndarray  # [feature]
    weights: np.ndarray  # [fold, feature]: what the units of a fold use, learned on the other
    name: str | None = None  # Of a point that the user named; otherwise the centre is full exposure
    radii: np.ndarray | None = None  # [fold, k]
    too_large: np.ndarray | None = None  # [k]: K is beyond the arm's size

    def distances(self, features: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """In the kernel's precision and order, so that the K-th unit is inside its own radius."""
        total = np.zeros(len(features), np.float32)
        for f, centre in enumerate(self.centre):
            total += self.weights[fold, f] * np.abs(features[:, f] - centre)
        return total


@dataclass(frozen=True)
class Histograms(Record):
    counts: Added  # [knn, fold, bin]: the units of the nearest-neighbour condition's arm, by distance
    population: Added  # [knn, fold]: the units that have its metric


@dataclass(frozen=True)
class Candidates(Record):
    """The units in the bins that hold a K-th distance."""

    places: list[Stacked]  # Per nearest-neighbour condition, [unit]: as `Distances.places`
    distances: list[Stacked]  # Per nearest-neighbour condition, [unit]


@dataclass(frozen=True)
class Distances(Record):
    """Of one block's units, under the real assignment."""

    distances: list[np.ndarray]  # Per nearest-neighbour condition, [unit of its arm that has its metric]
    folds: list[np.ndarray]  # The same
    population: np.ndarray  # [knn, fold]

    def places(self) -> Iterator[np.ndarray]:
        """Per nearest-neighbour condition, `[unit]`: its fold and bin, as one index into a flattened
        histogram.
        """
        for distances, folds in zip(self.distances, self.folds, strict=True):
            bins = np.minimum((distances * DISTANCE_BINS).astype(np.int64), DISTANCE_BINS - 1)
            yield folds.astype(np.int64) * DISTANCE_BINS + bins


def learn_knn_conditions(
    blocks: Blocks[Egos], contrast: Contrast, sample: Observed, outcomes: list[Outcome]
) -> list[KnnCondition]:
    """Learns the nearest-neighbour conditions: those around full exposure, and then the named points'."""
    chosen = {
        at: outcome for at, outcome in enumerate(outcomes) if contrast.method.is_motif_metric(outcome.name)
    }
    if not chosen:
        return []
    knn_conditions = []
    for index, outcome in chosen.items():
        learned = [_learn_weights(contrast, sample, outcome, fold) for fold in (1, 0)]
        weights = np.array(learned if contrast.method.splitting == "cross" else [learned[1]] * 2, np.float32)
        knn_conditions += [KnnCondition(index, side, contrast.centres[side], weights) for side in SIDES]
    for point in contrast.method.near:
        centre = np.array([point.features.get(f.name, 0) for f in contrast.features], np.float32)
        named = np.array([[f.name in point.features for f in contrast.features]] * 2) / len(point.features)
        side = SIDE_NAMES.index(point.arm)
        knn_conditions += [
            KnnCondition(m, side, centre, named.astype(np.float32), point.name) for m in chosen
        ]
    return _with_radii(blocks, contrast, sample, outcomes, knn_conditions)


def spline_knots(knn: KnnCondition, sample: Observed) -> np.ndarray:
    """Quantiles of the arm's exposure index, among the units that have one."""
    arm = sample.take(sample.units.side == knn.side)
    index = gaps(ratio(arm.counts, arm.totals, 0.0), arm.totals > 0, knn.centre) @ knn.weights.mean(axis=0)
    index = index[index > 0]
    return np.quantile(index, KNOT_QUANTILES) if len(index) else np.zeros(len(KNOT_QUANTILES))


def _learn_weights(contrast: Contrast, sample: Observed, outcome: Outcome, fold: int) -> np.ndarray:
    kind = contrast.method.distance
    count = len(contrast.features)
    units = sample.units
    identical = np.full(count, 1 / count)
    both, known = outcome.read(units)
    rows = known & (units.fold == fold) & (units.side != OTHER)
    if kind == "identical" or count == 1 or rows.sum() < 2 * count + 10:
        return identical
    y = outcome.linearised(both[rows])
    x = np.column_stack([sample.features[rows].astype(float), units.side[rows]])
    if kind.endswith("_cov"):
        x = np.column_stack([x, outcome.covariates.with_motifs(units)[rows]])
    x = x - x.mean(axis=0)
    y = (y - y.mean()) / (y.std() or 1)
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


def _measure(outcomes: list[Outcome], knn_conditions: list[KnnCondition], observed: Observed) -> Distances:
    units = observed.units
    known = {metric: outcomes[metric].read(units)[1] for metric in {knn.metric for knn in knn_conditions}}
    folds = []
    distances = []
    for knn in knn_conditions:
        rows = known[knn.metric] & (units.side == knn.side)
        folds.append(units.fold[rows])
        distances.append(knn.distances(observed.features[rows], folds[-1]))
    population = [np.bincount(units.fold[known[knn.metric]], minlength=2) for knn in knn_conditions]
    return Distances(distances, folds, np.array(population))


def _measure_block(
    contrast: Contrast, outcomes: list[Outcome], knn_conditions: list[KnnCondition], block: Egos
) -> Distances:
    return _measure(outcomes, knn_conditions, contrast.observed(block, np.arange(len(block.values))))


def _histograms(measured: Distances) -> Histograms:
    counts = [np.bincount(it, minlength=2 * DISTANCE_BINS).reshape(2, -1) for it in measured.places()]
    return Histograms(np.array(counts), measured.population)


def _in_bins(wanted: np.ndarray, measured: Distances) -> Candidates:
    found = Candidates([], [])
    for distances, places, own in zip(measured.distances, measured.places(), wanted, strict=True):
        chosen = np.isin(places, own)
        found.places.append(places[chosen])
        found.distances.append(distances[chosen])
    return found


def _with_radii(
    blocks: Blocks[Egos],
    contrast: Contrast,
    sample: Observed,
    outcomes: list[Outcome],
    knn_conditions: list[KnnCondition],
) -> list[KnnCondition]:
    """The exact K-th smallest distance: one pass finds its bin, and a second reads only that bin."""
    measured: Blocks[Distances]
    if len(sample.units) == contrast.layout.units:
        measured = LocalBlocks([_measure(outcomes, knn_conditions, sample)])
    else:
        measured = blocks.checkpoint("distances", partial(_measure_block, contrast, outcomes, knn_conditions))
    found = measured.reduce(_histograms, "distance-bins")
    below = np.cumsum(found.counts, axis=2)
    ks = np.floor(found.population[:, :, None] * np.array(contrast.method.k_fractions) + 1e-9).astype(int)
    ks[:, : contrast.first_estimation_fold] = 0
    too_large = ks > below[:, :, -1:]
    ks[too_large] = 0
    bins = np.array(
        [[np.searchsorted(below[b, f], ks[b, f]) for f in FOLDS] for b in range(len(knn_conditions))]
    )
    wanted = np.where(ks > 0, bins + np.array([[0], [DISTANCE_BINS]]), -1)
    candidates = measured.reduce(partial(_in_bins, wanted), "distance-values")
    radii = np.full(ks.shape, -1, np.float32)
    for b, fold, k in np.argwhere(ks > 0):
        in_bin = candidates.distances[b][candidates.places[b] == wanted[b, fold, k]]
        earlier = below[b, fold, bins[b, fold, k]] - len(in_bin)
        radii[b, fold, k] = np.sort(in_bin)[ks[b, fold, k] - earlier - 1]
    return [
        replace(knn, radii=radii[b], too_large=too_large[b].any(axis=0))
        for b, knn in enumerate(knn_conditions)
    ]
