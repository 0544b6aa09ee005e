"""`tree`: the means of the exposure tree's nodes, and the effect between its two extreme leaves."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.blocks.layout import SIDE_NAMES
from netmotif_spark.estimators.core.support import ONE_ARM_EACH
from netmotif_spark.estimators.core.targets import Target
from netmotif_spark.estimators.motif.domains import Family
from netmotif_spark.estimators.motif.interface import EstimateMaker, MotifEstimator
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.estimators.motif.variance.terms import HAJEK, HT
from netmotif_spark.exposure.tree import ExposureTree, Node
from netmotif_spark.results.records import (
    Estimate,
    TreeNode,
)


def _families(setting: MotifSetting, number: int) -> dict[int, Family]:
    """By node number. The leaves are one family, and each inner node is its own."""
    tree = setting.mapping.trees[number]
    condition = setting.mapping.of_tree(number)
    leaves = Family(tree.metric, tuple(condition[leaf.number] for leaf in tree.leaves), held_out=True)
    inner = {
        node: Family(tree.metric, (condition[node],), held_out=True, paired=False) for node in tree.splits
    }
    return {leaf.number: leaves for leaf in tree.leaves} | inner


class TreeLeaves(MotifEstimator):
    """The mean of each exposure condition that a regression tree finds (Yuan, Altenburger and Kooti, 2021).

    The tree is grown on one half of the users. Its means weigh y by 1 over the probability of the leaf, on
    the other half, so that they are honest (Athey and Imbens, 2016).
    """

    support = ONE_ARM_EACH

    @staticmethod
    def families(setting: MotifSetting) -> Iterator[Family]:
        for number in range(len(setting.mapping.trees)):
            yield from _families(setting, number).values()

    def estimates(self, target: Target) -> Iterator[Estimate]:
        for tree, domains in self._trees(target):
            control, treated = (
                next(slot for slot, leaf in enumerate(tree.leaves) if leaf.holds(side, centre))
                for side, centre in enumerate(self.setting.contrast.centres)
            )
            maker = EstimateMaker(self.means, self.variances, target)
            yield from maker.two_of("tree", self._weighting, domains[tree.leaves[0].number], control, treated)

    def details(self, target: Target) -> Iterator[TreeNode]:
        maker = EstimateMaker(self.means, self.variances, target)
        for tree, domains in self._trees(target):
            units = int(self.means.domains.units[domains[tree.leaves[0].number]].sum())
            yield TreeNode(node=1, depth=0, rule="everyone", split_feature="arm", is_leaf=False, units=units)
            yield from (self._node(maker, tree, node, domains[node.number]) for node in tree.nodes)

    def _trees(self, target: Target) -> Iterator[tuple[ExposureTree, dict[int, range]]]:
        """The target's tree, if it has one, and the domains of each node's family."""
        for number, tree in enumerate(self.setting.mapping.trees):
            if tree.metric == target.metric and target.segment is None:
                families = _families(self.setting, number)
                yield tree, {node: self.means.domains_of(family) for node, family in families.items()}

    @property
    def _weighting(self) -> int:
        return HT if self.method.tree and self.method.tree.estimator == "ht" else HAJEK

    def _node(self, maker: EstimateMaker, tree: ExposureTree, node: Node, domains: range) -> TreeNode:
        contrast = self.setting.contrast
        split = tree.splits.get(node.number)
        slot = 0 if split else [leaf.number for leaf in tree.leaves].index(node.number)
        mean = maker.compare_domains(domains, self._weighting).linear(np.eye(len(domains))[slot])
        status, _ = maker.standing([domains[slot]])
        found = maker.with_diagnostics(maker.estimate("tree", "mean", mean, status), [domains[slot]])
        holds_full = not split and node.holds(node.side, contrast.centres[node.side])
        return TreeNode(
            node=node.number,
            parent=node.number // 2,
            depth=node.number.bit_length() - 1,
            rule=node.rule(contrast.features),
            split_feature=contrast.features[split[0]].name if split else None,
            split_cutoff=split[1] if split else None,
            is_leaf=not split,
            holds=f"all_{SIDE_NAMES[node.side]}" if holds_full else None,
            units=found.units,
            mean=found.estimate,
            std_error=found.std_error,
            exposure=found.exposure,
            positivity_ok=found.positivity_ok,
            status=found.status,
        )
