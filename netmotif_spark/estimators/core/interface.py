"""What an estimator must do.

    sums(view)         in the pass that all of them share: its summary of one block
    fit(sums)          on the driver: whatever follows from the merged summaries
    visit(sources)     passes of its own, such as that in which it emits its terms for the variance
    estimates(target)  on the driver: its rows for one target, and `details` for the other tables

Only `estimates` is required. Its numbers are withheld wherever `support` does not reach. All that it returns
are statistics: `decision` alone judges them, and widens an interval.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.friends import WithFriends
from netmotif_spark.blocks.layout import CONTROL, SIDES, TREATED
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import Estimand, EstimatorName, Status
from netmotif_spark.estimators.core.arms import ArmMeans
from netmotif_spark.estimators.core.support import PLAIN, Supported
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.results.findings import for_metric
from netmotif_spark.results.records import Estimate, Finding, Numbers

Stage = Callable[[str], AbstractContextManager[object]]  # Names a pass in the progress lines


@dataclass(frozen=True)
class Sources:
    """What an estimator's own passes may read."""

    egos: Blocks[Egos]
    with_friends: Blocks[WithFriends]  # Under this variant
    pairs: PairData | None  # The events between two users
    settings: list[Setting]  # Of every variant
    stage: Stage
    shared: dict[type, Any]  # By estimator: what it worked out for all the variants at once
    earlier: Mapping[type, "Estimator"] = field(default_factory=dict)  # Those before it in the list


class Estimator(ABC):
    """One way to estimate, for one variant against the control."""

    support: ClassVar[Supported] = PLAIN

    def __init__(self, setting: Setting, arms: ArmMeans, sums: Any) -> None:
        self.setting = setting
        self.method = setting.contrast.method
        self.arms = arms
        self.fit(sums)

    @staticmethod
    def applies(setting: Setting) -> bool:
        """Whether it takes part. If not, it is left out of the passes, and has no rows."""
        return True

    @staticmethod
    def sums(view: Any) -> Record | None:
        """Summarises one block, in the pass that all the estimators share."""
        return None

    def fit(self, sums: Any) -> None:
        """Takes this estimator's own summary, merged over all blocks."""
        return None

    def visit(self, sources: Sources) -> None:
        """Takes any passes of its own."""
        return None

    def owns(self, target: Target) -> bool:
        """Whether it gives this target's rows. Of the estimators that share a name, exactly one does."""
        return True

    @abstractmethod
    def estimates(self, target: Target) -> Iterable[Estimate]:
        """Gives this estimator's rows for one metric, over everyone or over one segment."""

    def details(self, target: Target) -> Iterable[Finding]:
        """Its evidence, checks and other findings, for a metric over everyone, whoever owns its rows."""
        return ()

    def of_all_metrics(self) -> Iterable[Finding]:
        """Gives this estimator's findings on the experiment as a whole."""
        return ()


def sides_in(estimand: Estimand) -> list[int]:
    """The arms whose users an estimand rests on."""
    return {"mu0": [CONTROL], "mu1": [TREATED]}.get(estimand, list(SIDES))


def labelled_effect(
    setting: Setting,
    target: Target,
    estimator: EstimatorName,
    effect: Mapping[Estimand, Numbers],
    variance_method: str,
    users: np.ndarray | None = None,
    status: Status = "ok",
) -> Iterator[Estimate]:
    """A row for each estimand, with no numbers unless the status is `ok`. `users` is `[side]`."""
    for estimand, numbers in effect.items():
        numbers = numbers if status == "ok" else Numbers(status=status)
        yield Estimate(
            **vars(numbers),
            estimator=estimator,
            estimand=estimand,
            segment=target.segment,
            segment_value=setting.segment_value(target),
            selected=numbers.status == "ok",
            variance_method=variance_method,
            positivity_ok=True,
            units=None if users is None else int(users[sides_in(estimand)].sum()),
        )


def findings_of(estimators: Sequence[Estimator], targets: Iterable[Target]) -> Iterator[Finding]:
    """All that the estimators say of each target, less what they do not support, and then of them all."""
    for target in targets:
        yield from for_metric(target.outcome.name, _of_target(estimators, target))
    for estimator in estimators:
        yield from estimator.of_all_metrics()


def _of_target(estimators: Sequence[Estimator], target: Target) -> Iterator[Finding]:
    owners: dict[EstimatorName, Estimator] = {}
    for estimator in estimators:
        status = estimator.support.status(estimator.setting, target)
        for row in estimator.estimates(target) if estimator.owns(target) else ():
            if owners.setdefault(row.estimator, estimator) is not estimator:
                raise ValueError(f"Two estimators give {target.outcome.name!r} rows of {row.estimator!r}.")
            yield row.withheld(status)
        if target.segment is None and status == "ok":
            yield from estimator.details(target)
