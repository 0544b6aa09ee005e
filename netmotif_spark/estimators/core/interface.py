"""What an estimator must do. All estimators share two passes over the blocks.

    sums(view)        first pass: summarise each block; the summaries are merged
    fit(sums)         on the driver: the point estimates
    influence(view)   second pass: each unit's term in each of its `quantities()`
    visit(sources)    further passes of its own, if it must
    estimates(errors) on the driver: its estimates for one target, and `details` for the other tables

Only `estimates` is required. Its numbers are withheld wherever `support` does not reach. All that it returns
are statistics: `decision` alone judges them, and widens an interval. An estimator that
compares exposure conditions lists them in `families`, and then finds their means and variances ready.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators.core.arms import ArmErrors
from netmotif_spark.estimators.core.support import PLAIN, Supported
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.means import Means
from netmotif_spark.estimators.motif.variance.covariances import PairCovariance, Variances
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

    def spread(self, quantity: Quantity) -> PairCovariance:
        """The covariance of a quantity's two numbers."""
        return self.variances.of_influence(self.columns[quantity])


Stage = Callable[[str], AbstractContextManager[object]]


@dataclass(frozen=True)
class Sources:
    """What an estimator's own passes may read."""

    egos: Blocks[Egos]
    exposed: Blocks[Exposed]  # Under this variant
    pairs: PairData | None  # The events between two users
    settings: list[Setting]  # Of every variant
    stage: Stage  # Names a pass in the progress lines
    shared: dict[type, Any]  # By estimator: what it worked out for all the variants at once
    earlier: Mapping[type, "Estimator"] = field(default_factory=dict)  # Those before it in the list


class Estimator(ABC):
    """One way to estimate, for one variant against the control."""

    support: ClassVar[Supported] = PLAIN
    # The names of its rows, if they need a metric's exposure conditions. Without those they are withheld.
    needing_conditions: ClassVar[tuple[EstimatorName, ...]] = ()

    def __init__(self, means: Means, sums: Any) -> None:
        self.means = means
        self.setting = means.setting
        self.method = means.setting.contrast.method
        self.fit(sums)

    @staticmethod
    def applies(setting: Setting) -> bool:
        """If not, it is left out of the passes, and has no rows."""
        return True

    @staticmethod
    def families(setting: Setting) -> Iterable[Family]:
        """The exposure conditions whose means it compares."""
        return ()

    @staticmethod
    def sums(view: View) -> Record | None:
        """Its summary of one block."""
        return None

    def fit(self, sums: Any) -> None:
        """`sums` is this estimator's own record, merged over all blocks."""
        return None

    def quantities(self) -> Iterable[Quantity]:
        """Those whose variance it needs over dependent pairs."""
        return ()

    def influence(self, view: View, out: Mapping[Quantity, np.ndarray]) -> None:
        """Fill `out[quantity][unit]`, which starts at zero. A unit's term belongs to its own arm's number."""
        return None

    def visit(self, sources: Sources) -> None:
        """Passes of its own, for what the shared ones cannot do."""
        return None

    def owns(self, target: Target) -> bool:
        """Whether it gives this target's rows. Of the estimators that share a name, exactly one does."""
        return True

    @abstractmethod
    def estimates(self, errors: Errors, target: Target) -> Iterable[Estimate]:
        """For one metric, over everyone or over one segment."""

    def details(self, errors: Errors, target: Target) -> Iterable[Finding]:
        """Its evidence, checks and other findings, for a metric over everyone, whoever owns its rows."""
        return ()

    def of_all_metrics(self) -> Iterable[Finding]:
        """Its findings on the experiment as a whole."""
        return ()
