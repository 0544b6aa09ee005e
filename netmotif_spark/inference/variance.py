"""The one design-based variance: an estimate's terms, summed by randomization unit, and squared.

To first order, the error of each estimator here is a sum of terms. A term is a residual times a weight from
the design, and is moved by the draw of one randomization unit c, or of a pair of them. With S_c for the sum
of the terms that c's draw moves, and P_cd for those that both c and d do,

    observed = sum over c of S_c S_c' - sum over pairs of P_cd P_cd'

The second sum takes out what the first counts twice. With no pairs, this is the cluster-robust variance
(Liang and Zeger, 1986), and with them the dyadic-robust one (Aronow, Samii and Assenova, 2015).

It can be too small by chance, as when the largest units miss a small arm. So an estimator may give floors,
such as the same sum with each squared weight replaced by its mean under the design. The variance of any
combination of the estimates is the largest that those give.

An estimator only emits its terms. `blocks/gathering.py` brings them together, `TermSums` squares them on
the executors, and `Covariance` answers for them on the driver.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record


@dataclass(frozen=True)
class TermSums(Record):
    """Sums over some randomization units, for a few estimates at once."""

    total: Added  # [estimate]
    observed: Added  # [estimate, estimate]
    floor: Added  # [estimate, estimate]

    @classmethod
    def of(
        cls, terms: np.ndarray, floor_terms: np.ndarray | None = None, correlation: np.ndarray | float = 1.0
    ) -> "TermSums":
        """From `[rand_unit, estimate]` terms, with one row for each randomization unit.

        The floor is made of `floor_terms` in the same way. These usually have each weight's standard
        deviation in place of the weight, and `correlation` is then that between the estimates' weights.
        """
        observed = terms.T @ terms
        floor = np.zeros_like(observed) if floor_terms is None else floor_terms.T @ floor_terms * correlation
        return cls(terms.sum(axis=0), observed, floor)

    def with_pairs(self, observed: np.ndarray, floor: np.ndarray | float = 0.0) -> "TermSums":
        """With what pairs of randomization units add to each sum, which may be negative."""
        return replace(self, observed=self.observed + observed, floor=self.floor + floor)

    def covariance(self, degrees_of_freedom: float = np.inf) -> "Covariance":
        """Gives the estimates' covariance, once the sums are over all the randomization units."""
        return Covariance((self.observed, self.floor), degrees_of_freedom)


class VariancePart(NamedTuple):
    """A part of a covariance that is estimated by itself, such as one arm's."""

    matrix: np.ndarray  # [estimate, estimate]
    degrees_of_freedom: float


@dataclass(frozen=True)
class Covariance:
    """The covariance of a few estimates, and how well it is known."""

    candidates: tuple[np.ndarray, ...]  # Each [estimate, estimate]: as observed, and then any floors
    most_degrees_of_freedom: float = np.inf
    parts: tuple[VariancePart, ...] = ()

    def variance(self, weights: np.ndarray) -> float:
        """Gives the variance of a combination: the largest that any candidate gives, and never negative."""
        return float(np.max([0.0, *(weights @ matrix @ weights for matrix in self.candidates)]))

    def degrees_of_freedom(self, weights: np.ndarray) -> float:
        """Combines the parts' degrees of freedom by Satterthwaite (1946): (sum of v)^2 / sum of v^2 / df."""
        variances = np.array([weights @ part.matrix @ weights for part in self.parts])
        degrees = np.array([part.degrees_of_freedom for part in self.parts])
        combined = ratio(variances.sum() ** 2, ratio(variances**2, degrees, 0.0).sum(), np.inf)
        return min(float(combined), self.most_degrees_of_freedom)

    def at_least(self, *floors: np.ndarray) -> "Covariance":
        """Returns the covariance with further floors."""
        return replace(self, candidates=(*self.candidates, *floors))

    def plus(self, matrix: np.ndarray) -> "Covariance":
        """Adds a further source of error, to whichever candidate counts."""
        return replace(self, candidates=tuple(candidate + matrix for candidate in self.candidates))

    def through(self, gradient: np.ndarray) -> "Covariance":
        """Gives the covariance of some functions of the estimates, by the delta method.

        `gradient` is `[function, estimate]`.
        """
        return Covariance(
            tuple(gradient @ matrix @ gradient.T for matrix in self.candidates),
            self.most_degrees_of_freedom,
            tuple(part._replace(matrix=gradient @ part.matrix @ gradient.T) for part in self.parts),
        )


def quotients(totals: np.ndarray, denominator: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """`[mean]` and its `[mean, part]` gradient, from each mean's `[mean, part]` totals.

    The parts are a numerator and a denominator. With only the first, `denominator` is the second.
    """
    bottom = totals[:, 1] if totals.shape[1] == 2 else np.full(len(totals), denominator)
    means = ratio(totals[:, 0], bottom)
    gradient = ratio(np.column_stack([np.ones(len(totals)), -np.nan_to_num(means)]), bottom[:, None], 0.0)
    return means, gradient[:, : totals.shape[1]]


def concentration(terms: np.ndarray) -> np.ndarray:
    """`[(sum of squares, sum of fourth powers), ...]`, over the first axis. It adds up over blocks."""
    return np.array([(terms**2).sum(axis=0), (terms**4).sum(axis=0)])


def effective_terms(concentrated: np.ndarray) -> float:
    """The number of equal terms that would be as concentrated, or the least of several such numbers."""
    squares, fourth_powers = concentrated
    return float(np.min(ratio(squares**2, fourth_powers, np.inf)))
