"""Variances from the units' terms: over dependent pairs, in linear time, or by bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.exposed import Exposed, RandUnits
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.motif.variance.bootstrap import RESAMPLES, Draws, resample
from netmotif_spark.estimators.motif.variance.dependent_pairs import (
    Contribute,
    Diagonal,
    Products,
    sum_products,
)
from netmotif_spark.estimators.motif.variance.division import Volume
from netmotif_spark.estimators.motif.variance.terms import DENOMINATOR, HAJEK, HT, Domains
from netmotif_spark.spec.method import Method

SKETCH_BINS = 1 << 16
BUDGET_FLOOR = 3e8
BUDGET_PER_UNIT = 500
BUDGET_PER_RAND_UNIT = 5e7


@dataclass(frozen=True)
class PairCovariance:
    """The covariance of a few disjoint means."""

    squares: np.ndarray  # [slot]
    shrinkage: np.ndarray  # [slot]: the p in 1 - p, which only a lone mean may subtract
    between: np.ndarray  # [slot, slot], over ordered pairs
    never: np.ndarray  # [slot, slot]
    floored: bool = True

    def variance(self, weights: np.ndarray) -> float:
        """Var = sum_i (1 - p_i) a_i^2 + sum over dependent i != j of a_i a_j (1 - p_i p_j / p_ij)

        a_i is a unit's term times its mean's coefficient. A contrast has 1 in place of 1 - p_i. `never` adds
        Aronow and Samii's bound for the pairs with p_ij = 0.
        """
        used = np.flatnonzero(weights)
        c = np.asarray(weights, float)[used]
        both = np.ix_(used, used)
        diagonal = c**2 @ (self.squares - (self.shrinkage if len(used) == 1 else 0))[used]
        pairs = c @ self.between[both] @ c
        bound = np.abs(c) @ self.never[both] @ np.abs(c)
        return float(diagonal + (max(pairs, 0.0) if self.floored else pairs) + bound)

    def degrees_of_freedom(self, weights: np.ndarray) -> float:
        """The paper's intervals are normal ones."""
        return np.inf


@dataclass(frozen=True)
class PairVariances:
    method: str
    products: Products
    diagonal: Diagonal

    def of_domains(self, domains: range, weighting: int) -> PairCovariance:
        """Gives the covariance of some domains' means, under the weighting HAJEK or HT."""
        at = list(domains)
        size = len(domains)
        conservative = self.method == "conservative"
        between = self.products.domains[at, :size, weighting]
        return PairCovariance(
            squares=self.diagonal.squares[at, weighting],
            shrinkage=self.diagonal.shrinkage[at, weighting] * (self.method != "linear"),
            between=between + between.T,
            never=self.products.never[at, :size, weighting] * conservative,
            floored=not conservative,
        )

    def of_influence(self, column: int) -> PairCovariance:
        between = self.products.influence[:, :, column]
        return PairCovariance(
            self.diagonal.influence[:, column], np.zeros(2), between + between.T, np.zeros((2, 2))
        )


@dataclass(frozen=True)
class BootstrapVariances:
    draws: Draws
    method: str = "bootstrap"

    def of_domains(self, domains: range, weighting: int) -> PairCovariance:
        draws = self.draws.domains[list(domains)]
        return _from_draws(
            draws[:, HT] if weighting == HT else ratio(draws[:, HAJEK], 1 + draws[:, DENOMINATOR])
        )

    def of_influence(self, column: int) -> PairCovariance:
        return _from_draws(self.draws.influence[:, column])


Variances = PairVariances | BootstrapVariances


def _from_draws(draws: np.ndarray) -> PairCovariance:
    """A resample that holds no unit of a condition says nothing about its mean.

    Cov = sum over resamples b of (m_b - mean m)(m_b - mean m)' / (B - 1)
    """
    centred = np.nan_to_num(draws - np.nan_to_num(draws).mean(axis=1, keepdims=True))
    nothing = np.zeros((len(draws), len(draws)))
    return PairCovariance(
        nothing[0], nothing[0], centred @ centred.T / (RESAMPLES - 1), nothing, floored=False
    )


@dataclass(frozen=True)
class RandUnitSketch(Record):
    """A count sketch: its squares sum to those of the randomization units' sizes, within about 1%."""

    bins: Added  # [SKETCH_BINS]
    memberships: Added  # []: (unit, randomization unit) pairs

    @classmethod
    def of(cls, rand_units: RandUnits) -> "RandUnitSketch":
        """One block's part of the sketch, from which the number of dependent pairs is estimated."""
        sign = ((rand_units.keys >> 16) & 1) * 2.0 - 1
        return cls(
            np.bincount(rand_units.keys % SKETCH_BINS, sign, SKETCH_BINS), np.array(len(rand_units.keys))
        )


def choose_method(method: Method, units: int, sketch: RandUnitSketch) -> str:
    """The spec's `variance`. For `auto`, it is `pairwise` unless there would be too many pairs."""
    if method.variance != "auto":
        return method.variance
    pairs = (sketch.bins**2).sum() / 2
    if method.pair_budget is not None:
        return "pairwise" if pairs <= method.pair_budget else "linear"
    one_task_can = np.abs(sketch.bins).max() ** 2 / 2 <= BUDGET_PER_RAND_UNIT
    return "pairwise" if one_task_can and pairs <= max(BUDGET_FLOOR, BUDGET_PER_UNIT * units) else "linear"


def compute_variances(
    blocks: Blocks[Exposed],
    contribute: Contribute,
    domains: Domains,
    how: str,
    method: Method,
    volume: Volume,
) -> Variances:
    """The second pass over the blocks, by the chosen method."""
    if how == "bootstrap":
        return BootstrapVariances(blocks.reduce(partial(resample, contribute, domains, method.seed)))
    products = sum_products(blocks, contribute, domains, how == "linear", method.replicates + 1, volume)
    assert products.diagonal is not None
    return PairVariances(how, products, products.diagonal)
