"""An estimation, as rows of the result tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from netmotif_spark.stats import arms
from netmotif_spark.stats.contrast import SIDE_NAMES
from netmotif_spark.stats.estimation import Estimation
from netmotif_spark.stats.intervals import TAU, Comparison, Row, studentised, two_sided
from netmotif_spark.stats.replicates import FRACTIONAL_Q
from netmotif_spark.stats.tree import ExposureTree
from netmotif_spark.stats.variance import HAJEK, HT

SIDES_OF = {"mu0": [0], "mu1": [1]}
NUMBERS = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class TargetRows:
    """The rows of one metric, over everyone or one segment."""

    def __init__(self, estimation: Estimation, index: int) -> None:
        self.estimation, self.means, self.index = estimation, estimation.means, index
        self.setting, self.cells = self.means.setting, self.means.cells
        self.contrast, self.target = self.setting.contrast, self.setting.targets[index]
        self.method, self.chosen = self.contrast.method, self.means.chosen[index]
        self.labels = {"metric": self.target.outcome.name, "variant": self.contrast.variant}
        self.compare = partial(
            Comparison, confidence=self.method.confidence, magnitude=self.target.outcome.magnitude
        )

    def estimates(self) -> Iterator[Row]:
        yield from self._whole_arms("naive", arms.NAIVE)
        if not self.contrast.design.equal_chances:
            yield from self._whole_arms("ipw", arms.WEIGHTED)
        for k in range(len(self.method.k_fractions)):
            yield from self._nearest(k)
        if self.target.segment is None:
            yield from self._fractional()
            yield from self._named_points()
            for tree in self._trees():
                yield from self._tree_effect(tree)

    def tests(self) -> Iterator[Row]:
        """The mean near full exposure against the mean of the whole arm."""
        k, outcome = self.chosen, self.target.outcome
        for side, arm in enumerate(SIDE_NAMES):
            row = self.labels | {"arm": arm}
            if k is None:
                yield row | {"status": "no_k_qualifies" if outcome.status == "ok" else outcome.status}
                continue
            whole = self.means.arms.mean[arms.column_of(self.index, arms.WEIGHTED_HONEST), side]
            gap = float(self.cells.hajek[self.means.nearest(self.index, k)[side]] - whole)
            variance = self.estimation.spread(self.index, "test").variance(np.eye(2)[side])
            statistic = studentised(gap, variance, outcome.magnitude)
            yield row | {
                "k_fraction": self.method.k_fractions[k],
                "difference": gap,
                "statistic": _number(statistic),
                "p_value": two_sided(statistic),
                "status": "ok",
            }

    def tree_nodes(self) -> Iterator[Row]:
        features = self.contrast.features
        for tree in self._trees():
            every_leaf = self.setting.families.cells_of["leaves", self.index, 0, 0]
            yield self.labels | {
                "node": 1,
                "depth": 0,
                "rule": "everyone",
                "split_feature": "arm",
                "is_leaf": False,
                "units": int(self.cells.units[every_leaf].sum()),
            }
            leaves = [node.number for node in tree.nodes if node.number not in tree.splits]
            for node in tree.nodes:
                split = tree.splits.get(node.number)
                key = ("branch", self.index, node.number, 0) if split else ("leaves", self.index, 0, 0)
                cells, slot = self.setting.families.cells_of[key], 0 if split else leaves.index(node.number)
                own = cells[slot : slot + 1]
                mean = self._compare(cells, self._tree_estimator).linear(np.eye(len(cells))[slot])
                row = self._row("tree", "", mean, self.means.status(own)) | self._diagnostics(list(own))
                holds_full = not split and node.holds(node.side, self.contrast.centres[node.side])
                yield row | {
                    "node": node.number,
                    "parent": node.number // 2,
                    "depth": node.number.bit_length() - 1,
                    "rule": node.rule(features),
                    "split_feature": features[split[0]].name if split else None,
                    "split_cutoff": split[1] if split else None,
                    "is_leaf": not split,
                    "holds": f"all_{SIDE_NAMES[node.side]}" if holds_full else None,
                    "mean": row.get("estimate"),
                }

    def weights(self) -> Iterator[Row]:
        if self.target.outcome.status == "ok":
            learned = self.setting.mapping.balls[2 * self.target.metric].weights.mean(axis=0)
            for feature, weight in zip(self.contrast.features, learned, strict=True):
                yield self.labels | {
                    "feature": feature.name,
                    "meaning": feature.phrase,
                    "weight": float(weight),
                }

    def _trees(self) -> list[ExposureTree]:
        return [tree for tree in self.setting.mapping.trees if tree.metric == self.index]

    @property
    def _tree_estimator(self) -> int:
        return HT if self.method.tree and self.method.tree.estimator == "ht" else HAJEK

    def _row(self, estimator: str, estimand: str, numbers: Row, status: str, selected: bool = True) -> Row:
        segment = self.target.segment
        numbers = numbers if status == "ok" else {"status": status}
        return (
            self.labels
            | dict.fromkeys(NUMBERS)
            | numbers
            | {
                "segment": segment,
                "segment_value": self.contrast.layout.categories[segment][self.target.level]
                if segment
                else None,
                "estimator": estimator,
                "estimand": estimand,
                "k_fraction": None,
                "selected": selected and numbers["status"] == "ok",
                "variance_method": self.estimation.variances.method,
            }
        )

    def _diagnostics(self, cells: list[int]) -> Row:
        return {
            "positivity_ok": bool(self.cells.positive[cells].all()),
            "units": int(self.cells.units[cells].sum()),
            "effective_units": float(self.cells.effective[cells].min()),
            "unreachable_share": float(self.cells.unreachable[cells].max()),
            "exposure": _number(self.cells.exposure[cells[0]]) if len(cells) == 1 else None,
        }

    def _compare(self, cells: range, estimator: int) -> Comparison:
        means = (self.cells.ht if estimator == HT else self.cells.hajek)[cells]
        return self.compare(means, self.estimation.variances.of_cells(cells, estimator).variance)

    def _whole_arms(self, estimator: str, kind: int) -> Iterator[Row]:
        column, errors = arms.column_of(self.index, kind), self.estimation.arm_errors
        variance = np.nan_to_num(errors.variance[column])
        effect = self.compare(
            self.means.arms.mean[column],
            lambda coefficients: float(coefficients**2 @ variance),
            freedom=partial(errors.degrees_of_freedom, column),
        ).effect()
        status = self.target.outcome.status
        if status == "ok" and errors.groups[column].min() < 2:
            status = "too_few_units"
        for estimand, numbers in effect.items():
            yield self._row(estimator, estimand, numbers, status) | {
                "positivity_ok": True,
                "units": int(self.means.arms.units[column, SIDES_OF.get(estimand, [0, 1])].sum()),
                "variance_method": "cluster" if self.contrast.design.clustered else "welch",
            }

    def _effect_rows(
        self, estimator: str, effect: dict[str, Row], pair: list[int], status: str, selected: bool
    ) -> Iterator[Row]:
        for estimand, numbers in effect.items():
            cells = [pair[side] for side in SIDES_OF.get(estimand, [0, 1])]
            yield self._row(estimator, estimand, numbers, status, selected) | self._diagnostics(cells)

    def _nearest(self, k: int) -> Iterator[Row]:
        cells, status = self.means.nearest(self.index, k), self.means.nearest_status(self.index, k)
        effects = {
            name: (self._compare(cells, kind).effect(), status)
            for name, kind in (("hajek", HAJEK), ("ht", HT))
        }
        if (self.index, k) in self.means.columns:
            fits = [self.means.fits[self.index, side] for side in (0, 1)]
            means = np.array([fit.mean[k] for fit in fits])
            effect = self.compare(means, self.estimation.spread(self.index, k).variance).effect()
            if k == self.chosen and self.target.segment is None:
                for name, value in self.means.split(self.index, k).items():
                    part = self.compare(means, self.estimation.spread(self.index, name).variance)
                    effect[name] = part.linear(TAU, float(value))
            reasons = (status, *(fit.status for fit in fits))
            effects["adjusted"] = effect, next((reason for reason in reasons if reason != "ok"), "ok")
        for estimator, (effect, reason) in effects.items():
            for row in self._effect_rows(estimator, effect, list(cells), reason, k == self.chosen):
                yield row | {"k_fraction": self.method.k_fractions[k]}

    def _two_of(self, estimator: str, kind: int, cells: range, control: int, treated: int) -> Iterator[Row]:
        effect = self._compare(cells, kind).effect(*np.eye(len(cells))[[control, treated]])
        statuses = [self.means.status(cells[slot : slot + 1]) for slot in (control, treated)]
        status, pair = next((s for s in statuses if s != "ok"), "ok"), [cells[control], cells[treated]]
        yield from self._effect_rows(estimator, effect, pair, status, bool(self.cells.positive[pair].all()))

    def _fractional(self) -> Iterator[Row]:
        cells = self.setting.families.cells_of.get(("fractional", self.index, 0, 0))
        if cells is None:
            return
        for estimator, kind in (("fractional_q", HAJEK), ("fractional_q_ht", HT)):
            yield from self._two_of(estimator, kind, cells, 0, FRACTIONAL_Q.index("treated_high"))
            for first, name in enumerate(FRACTIONAL_Q):
                for row in self._two_of(estimator, kind, cells, first, first):
                    if row["estimand"] == "mu1":
                        yield row | {"estimand": name}
                for second in range(first):
                    for row in self._two_of(estimator, kind, cells, second, first):
                        if row["estimand"] == "tau":
                            yield row | {"estimand": f"{name}-{FRACTIONAL_Q[second]}"}

    def _named_points(self) -> Iterator[Row]:
        for index, ball in enumerate(self.setting.mapping.balls):
            found = False
            for k, fraction in enumerate(self.method.k_fractions):
                if ball.name and ball.metric == self.index:
                    cells = self.setting.families.cells_of["near", self.index, index, k]
                    status = self.means.status(cells, (index,), k)
                    qualifies = self.means.shortfall(cells, status) is None
                    mean = self._compare(cells, HAJEK).linear(np.ones(1))
                    row = self._row("near", ball.name, mean, status, qualifies and not found)
                    yield row | self._diagnostics(list(cells)) | {"k_fraction": fraction}
                    found |= qualifies

    def _tree_effect(self, tree: ExposureTree) -> Iterator[Row]:
        leaves = [node for node in tree.nodes if node.number not in tree.splits]
        control, treated = (
            next(slot for slot, leaf in enumerate(leaves) if leaf.holds(side, centre))
            for side, centre in enumerate(self.contrast.centres)
        )
        cells = self.setting.families.cells_of["leaves", self.index, 0, 0]
        yield from self._two_of("tree", self._tree_estimator, cells, control, treated)
