"""The exposure conditions of one contrast, and how they are learned."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

from netmotif_spark.blocks.egos import Egos, Observed
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.exposure.mapping import ExposureMapping, build_mapping
from netmotif_spark.exposure.nearest import learn_knn_conditions
from netmotif_spark.exposure.tree import grow_tree


@dataclass(frozen=True, kw_only=True)
class MotifSetting(Setting):
    mapping: ExposureMapping

    @classmethod
    def learn(
        cls, blocks: Blocks[Egos], setting: Setting, sample: Observed, stage: Stage = nullcontext
    ) -> "MotifSetting":
        """Learns each motif metric's nearest-neighbour conditions, and its tree if it has one."""
        contrast = setting.contrast
        method = contrast.method
        with stage("exposure"):
            knn_conditions = learn_knn_conditions(blocks, contrast, sample, setting.outcomes)
        trees = []
        for metric, outcome in enumerate(setting.outcomes):
            if method.tree and outcome.name in method.tree_metrics and outcome.status == "ok":
                with stage("tree"):
                    trees.append(grow_tree(blocks, contrast, method.tree, outcome, metric))
        mapping = build_mapping(contrast, knn_conditions, trees, sample)
        return cls(contrast, setting.outcomes, setting.baseline, setting.by_phase, mapping=mapping)

    def has_conditions(self, target: Target) -> bool:
        """Whether its metric is one of `motif_metrics`, which alone get exposure conditions."""
        return self.contrast.method.is_motif_metric(target.outcome.name)

    @cached_property
    def motif_targets(self) -> list[Target]:
        return list(filter(self.has_conditions, self.targets))

    @property
    def ks(self) -> range:
        """A `k` is a place in `k_fractions`."""
        return range(len(self.contrast.method.k_fractions))


MotifView = View[MotifSetting, Exposed]
