"""The means that estimators build on: of whole arms, and of exposure conditions at the chosen K."""

from dataclasses import dataclass

from netmotif_spark.blocks.layout import SIDES
from netmotif_spark.common.result_names import Status
from netmotif_spark.estimators.core.arms import ArmMeans
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.motif.domains import DomainMeans, Family
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.results.findings import first_problem


def nearest_family(setting: MotifSetting, target: Target, k: int) -> Family:
    """The K units nearest to all-control, and those nearest to all-treated."""
    mapping = setting.mapping
    return Family(
        target.number, tuple(mapping.of_knn(mapping.knn_at(target.metric, side))[k] for side in SIDES)
    )


@dataclass(frozen=True)
class Means:
    setting: MotifSetting
    domains: DomainMeans
    arms: ArmMeans
    chosen: tuple[int | None, ...] = ()  # [target]: its k, if any qualifies

    def domains_of(self, family: Family) -> range:
        """Finds a family's places in the arrays of `domains`."""
        return self.domains.families.domains_of[family]

    def nearest(self, target: Target, k: int) -> range:
        """The two domains of the k-th size: control, then treated."""
        return self.domains_of(nearest_family(self.setting, target, k))

    def status(
        self, target: Target, domains: range, knn_conditions: tuple[int, ...] = (), k: int = 0
    ) -> Status:
        """Says whether some domains have an estimate. They are the k-th radius of any `knn_conditions`."""
        flags = (self.setting.mapping.knn_conditions[knn].too_large for knn in knn_conditions)
        too_large: list[Status] = ["k_exceeds_arm" for flag in flags if flag is not None and flag[k]]
        return first_problem(target.outcome.status, *too_large, *self.domains.status[domains])

    def nearest_status(self, target: Target, k: int) -> Status:
        """Whether those have an estimate."""
        knn_conditions = tuple(self.setting.mapping.knn_at(target.metric, side) for side in SIDES)
        return self.status(target, self.nearest(target, k), knn_conditions, k)

    def shortfall(self, domains: range, status: Status) -> str | None:
        """Why these conditions cannot be chosen, apart from their standard error."""
        if status != "ok":
            return status.replace("_", " ")
        if not self.domains.positive[domains].all():
            return f"{self.domains.unreachable[domains].max():.1%} of units cannot reach it"
        if self.domains.effective[domains].min() < self.setting.contrast.method.min_effective_units:
            return f"only {self.domains.effective[domains].min():.0f} effective units"
        return None

    def nearest_shortfall(self, target: Target, k: int) -> str | None:
        """Why that size cannot be chosen, if it cannot."""
        return self.shortfall(self.nearest(target, k), self.nearest_status(target, k))

    def candidates(self, target: Target) -> list[int]:
        """The sizes that can be chosen, ascending."""
        if not self.setting.has_conditions(target):
            return []
        return [k for k in self.setting.ks if not self.nearest_shortfall(target, k)]
