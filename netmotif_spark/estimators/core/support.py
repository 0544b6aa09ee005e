"""What an estimator has been shown to work with. Whatever else it meets is withheld, by a reason code."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from enum import Enum, auto

from netmotif_spark.blocks.layout import CONTROL
from netmotif_spark.common.result_names import Status
from netmotif_spark.designs.interface import DesignTrait
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.metrics.coverage import Cover, Coverage

LEAST_RAND_UNITS = 5  # The randomization units in each arm, for an estimator with a variance of its own


class MetricTrait(Enum):
    """A feature of a metric or of its analysis, by which an estimator declares what it supports."""

    SUM = auto()
    COUNT = auto()
    ANY = auto()
    MEAN = auto()
    MAX = auto()
    DISTINCT = auto()
    ACTIVE_DAYS = auto()
    UNITS_COLUMN = auto()
    WINDOW = auto()
    RATIO = auto()
    QUANTILE = auto()
    CAP = auto()
    SEGMENT = auto()
    NO_MOTIF_OF_CONTROL_FRIENDS = auto()


Trait = DesignTrait | MetricTrait | Cover
# A new trait stays here until tests/grid holds it beside all the others. Until then no estimator takes it.
UNTRIED: frozenset[Trait] = frozenset()
TRIED = frozenset[Trait]([*DesignTrait, *MetricTrait, *Cover]) - UNTRIED


@dataclass(frozen=True)
class Supported:
    """An estimator takes any target whose traits are all listed, but for the exceptions."""

    traits: frozenset[Trait] = TRIED
    # Traits that it cannot take together, and the reason code
    exceptions: Mapping[tuple[Trait, ...], Status] = field(default_factory=dict)

    def status(self, setting: Setting, target: Target) -> Status:
        """`ok`, or why this target's numbers are withheld."""
        return self.for_traits(traits_of(setting, target))

    def for_traits(self, traits: Set[Trait]) -> Status:
        """Gives `ok` or a reason code for some traits alone, such as a design's."""
        for together, reason in self.exceptions.items():
            if traits >= set(together):
                return reason
        return "ok" if traits <= self.traits else "unsupported"


# For an estimator that says nothing
PLAIN = Supported(
    frozenset(
        [
            DesignTrait.BERNOULLI,
            MetricTrait.UNITS_COLUMN,
            MetricTrait.SEGMENT,
            Cover.OWN_DAYS,
            MetricTrait.NO_MOTIF_OF_CONTROL_FRIENDS,
        ]
    )
)
# These give each user one arm, and one set of friends' arms.
ONE_ARM_EACH = Supported(
    exceptions={(Cover.STEADY_USERS,): "users_moved", (DesignTrait.CLOSED_ARM,): "closed_arm"}
)
# These also weigh each friend's arm.
WEIGHING_FRIENDS = Supported(
    exceptions={
        **ONE_ARM_EACH.exceptions,
        (DesignTrait.UNKNOWN_DEPENDENCE_OF_FRIENDS,): "unknown_joint_chances",
    }
)


def traits_of(setting: Setting, target: Target) -> set[Trait]:
    """All that an estimator must support to give this target a number."""
    contrast = setting.contrast
    has: dict[Trait, object] = {
        DesignTrait.SEVERAL_VARIANTS: len(contrast.layout.arms) > 2,
        MetricTrait.SEGMENT: target.segment,
        MetricTrait.NO_MOTIF_OF_CONTROL_FRIENDS: not contrast.centres[CONTROL].any(),
    }
    return {*filter(has.get, has), *contrast.traits, *_of_metric(setting.coverage(target))}


def _of_metric(coverage: Coverage) -> set[Trait]:
    metric = coverage.metric
    parts = coverage.event_parts
    has: dict[Trait, object] = {
        MetricTrait.UNITS_COLUMN: len(parts) < len(metric.parts),
        MetricTrait.WINDOW: any(part.window for part in parts),
        MetricTrait.RATIO: metric.denominator,
        MetricTrait.QUANTILE: metric.quantile,
        MetricTrait.CAP: metric.winsorize,
    }
    return {*filter(has.get, has), *(MetricTrait[part.aggregation.upper()] for part in parts), coverage.cover}
