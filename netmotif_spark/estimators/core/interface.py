"""What an estimator must do. All estimators share two passes over the blocks.

    sums(view)        first pass: summarise each block; the summaries are merged
    fit(sums)         on the driver: the point estimates
    influence(view)   second pass: each unit's term in each of its `quantities()`
    visit(blocks)     further passes of its own, if it must
    estimates(errors) on the driver: its estimates for one target, and `details` for the other tables

Only `estimates` is required. Its numbers are withheld wherever `support` does not reach. An estimator that
compares exposure conditions lists them in `families`, and then finds their means and variances ready.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators.core.arms import ArmErrors
from netmotif_spark.estimators.core.domains import Family
from netmotif_spark.estimators.core.means import Means
from netmotif_spark.estimators.core.support import PLAIN, Supported
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.inference.variance import Spread, Variances
from netmotif_spark.results.records import Estimate, Finding


class Quantity(NamedTuple):
    """A pair of numbers, one per arm, whose covariance an estimator needs."""

    estimator: EstimatorName
    target: int
    name: str
    k: int | None = None


@dataclass(frozen=True)
class Errors:
    """What the second pass found."""

    variances: Variances
    arms: ArmErrors
    columns: Mapping[Quantity, int]

    def spread(self, quantity: Quantity) -> Spread:
        return self.variances.of_influence(self.columns[quantity])


class Estimator(ABC):
    support: ClassVar[Supported] = PLAIN

    def __init__(self, means: Means, sums: Any) -> None:
        self.means = means
        self.setting = means.setting
        self.method = means.setting.contrast.method
        self.fit(sums)

    @staticmethod
    def applies(setting: Setting) -> bool:
        return True

    @staticmethod
    def families(setting: Setting) -> Iterable[Family]:
        return ()

    @staticmethod
    def sums(view: View) -> Record | None:
        return None

    def fit(self, sums: Any) -> None:
        """`sums` is this estimator's own record, merged over all blocks."""
        return None

    def quantities(self) -> Iterable[Quantity]:
        return ()

    def influence(self, view: View, out: Mapping[Quantity, np.ndarray]) -> None:
        """Fill `out[quantity][unit]`, which starts at zero. A unit's term belongs to its own arm's number."""
        return None

    def visit(self, blocks: Blocks[Exposed], earlier: Mapping[type, "Estimator"]) -> None:
        """Passes of its own, for what the shared ones cannot do. `earlier` precede it in the list."""
        return None

    @abstractmethod
    def estimates(self, errors: Errors, target: Target) -> Iterable[Estimate]:
        """For one metric, over everyone or over one segment."""

    def details(self, errors: Errors, target: Target) -> Iterable[Finding]:
        """Its checks and other findings, for a metric over everyone."""
        return ()
