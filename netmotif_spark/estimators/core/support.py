"""What an estimator has been shown to work with. Whatever else it meets is withheld, by a reason code."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from netmotif_spark.blocks.layout import CONTROL
from netmotif_spark.common.result_names import Status
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.metrics.coverage import Coverage

LEAST_RAND_UNITS = 5  # The randomization units in each arm, for an estimator with a variance of its own

# A trait is listed here once tests/grid holds it beside all the others. Until then no estimator takes it.
DESIGNS = (
    *("coins", "fixed counts", "redraws", "unequal chances", "clusters", "several variants"),
    *("a ramp of newcomers", "growing enrolment", "users who move", "a closed arm"),
    *("unknown joint chances", "unknown dependence of friends"),
)
METRICS = (
    *("sum", "count", "any", "mean", "max", "distinct", "active_days", "a units column"),
    *("a window", "a ratio", "a quantile", "a cap", "a segment"),
)
MOTIFS = ("no motif that counts friends in control",)
COVERS = ("each user's own days", "a sum over phases", "the named phase", "steady users")


@dataclass(frozen=True)
class Supported:
    """An estimator takes any target whose traits are all listed, but for the exceptions."""

    traits: tuple[str, ...] = (*DESIGNS, *METRICS, *COVERS, *MOTIFS)
    # Traits that it cannot take together, and the reason code
    exceptions: Mapping[tuple[str, ...], Status] = field(default_factory=dict)

    def status(self, setting: Setting, target: Target) -> Status:
        """`ok`, or why this target's numbers are withheld."""
        return self.for_traits(traits_of(setting, target))

    def for_traits(self, traits: set[str]) -> Status:
        """The same, for some traits alone, such as a design's."""
        for together, reason in self.exceptions.items():
            if traits.issuperset(together):
                return reason
        return "ok" if traits.issubset(self.traits) else "unsupported"


# For an estimator that says nothing
PLAIN = Supported(("coins", "a units column", "a segment", "each user's own days", *MOTIFS))
# These give each user one arm, and one set of friends' arms.
ONE_ARM_EACH = Supported(exceptions={("steady users",): "users_moved", ("a closed arm",): "closed_arm"})
# These also weigh each friend's arm.
WEIGHING_FRIENDS = Supported(
    exceptions={**ONE_ARM_EACH.exceptions, ("unknown dependence of friends",): "unknown_joint_chances"}
)


def traits_of(setting: Setting, target: Target) -> set[str]:
    """All that an estimator must support to give this target a number."""
    contrast = setting.contrast
    has = {
        "several variants": len(contrast.layout.arms) > 2,
        "a segment": target.segment,
        "no motif that counts friends in control": not contrast.centres[CONTROL].any(),
    }
    return {*filter(has.get, has), *contrast.traits, *_of_metric(setting.coverage(target))}


def _of_metric(coverage: Coverage) -> set[str]:
    metric = coverage.metric
    parts = coverage.event_parts
    has = {
        "a units column": len(parts) < len(metric.parts),
        "a window": any(part.window for part in parts),
        "a ratio": metric.denominator,
        "a quantile": metric.quantile,
        "a cap": metric.winsorize,
    }
    return {*filter(has.get, has), *(part.aggregation for part in parts), coverage.cover.value}
