"""Two rounds over the replicate stage: sums give the means, and the means give each unit's influence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netmotif_spark.stats import arms
from netmotif_spark.stats.adjusted import ArmFit, adjusted_sums, read_arms
from netmotif_spark.stats.blocks import Block, Blocks, ratio
from netmotif_spark.stats.contrast import Contrast
from netmotif_spark.stats.intervals import TAU
from netmotif_spark.stats.replicates import ExposureMapping
from netmotif_spark.stats.targets import Target, read_targets
from netmotif_spark.stats.variance import (
    HAJEK,
    Contributions,
    Spread,
    Variances,
    Volume,
    choose_method,
    compute_variances,
    sketch_sources,
)
from netmotif_spark.stats.weighted import CellMeans, Families, cell_entries, cell_sums

SPLIT = ("direct", "spillover", "missed", "missed_share")


@dataclass(frozen=True)
class Setting:
    contrast: Contrast
    mapping: ExposureMapping
    targets: list[Target]
    families: Families

    @property
    def adjusts(self) -> bool:
        return self.contrast.method.adjusted != "off"

    def arm_columns(self, block: Block) -> list[arms.Column]:
        readings = read_targets(self.contrast, self.targets, block)
        return arms.arm_columns(readings, self.targets[0].outcome.covariates, block)

    def sums(self, block: Block) -> Block:
        readings = read_targets(self.contrast, self.targets, block)
        sums = cell_sums(self.contrast, self.families, readings, block) | sketch_sources(block)
        sums |= arms.arm_sums(arms.arm_columns(readings, self.targets[0].outcome.covariates, block), block)
        if self.adjusts:
            sums |= adjusted_sums(read_arms(self.contrast, self.mapping, self.targets, readings, block))
        return sums | {"ties": block["ties"], "spokes": block["spokes"]}


@dataclass(frozen=True)
class Means:
    """Every point estimate. `chosen[target]` is the number of its headline K, if one qualifies."""

    setting: Setting
    cells: CellMeans
    arms: arms.ArmMeans
    fits: dict[tuple[int, int], ArmFit]
    chosen: tuple[int | None, ...] = ()

    def nearest(self, target: int, k: int) -> range:
        return self.setting.families.cells_of["nearest", target, 0, k]

    def status(self, cells: range, balls: tuple[int, ...] = (), k: int = 0) -> str:
        outcome = self.setting.targets[self.setting.families.target[cells[0]]].outcome
        flags = (self.setting.mapping.balls[ball].too_large for ball in balls)
        too_large = ["k_exceeds_arm" for flag in flags if flag is not None and flag[k]]
        reasons = [outcome.status, *too_large, *self.cells.status[cells]]
        return next((str(reason) for reason in reasons if reason != "ok"), "ok")

    def nearest_status(self, target: int, k: int) -> str:
        metric = self.setting.targets[target].metric
        return self.status(self.nearest(target, k), (2 * metric, 2 * metric + 1), k)

    def shortfall(self, cells: range, status: str) -> str | None:
        """Why these conditions cannot be the headline, apart from their standard error."""
        method = self.setting.contrast.method
        if status != "ok":
            return status.replace("_", " ")
        if not self.cells.positive[cells].all():
            return f"{self.cells.unreachable[cells].max():.1%} of units cannot reach it"
        if self.cells.effective[cells].min() < method.min_effective_units:
            return f"only {self.cells.effective[cells].min():.0f} effective units"
        return None

    def candidates(self, target: int) -> list[int]:
        ks = range(len(self.setting.contrast.method.k_fractions))
        return [k for k in ks if not self.shortfall(self.nearest(target, k), self.nearest_status(target, k))]

    def split(self, target: int, k: int) -> dict[str, float]:
        control, treated = (self.fits[target, side].mean for side in (0, 1))
        total, direct = treated[k] - control[k], treated[-1] - control[-1]
        missed = total - TAU @ self.arms.mean[arms.column_of(target, arms.NAIVE)]
        return dict(zip(SPLIT, (direct, total - direct, missed, float(ratio(missed, total))), strict=True))

    @cached_property
    def columns(self) -> dict[tuple[int, str | int], int]:
        """The influence column of each (target, the number of a K or a name)."""
        keys: list[tuple[int, str | int]] = []
        for index, (target, k) in enumerate(zip(self.setting.targets, self.chosen, strict=True)):
            whole = target.segment is None
            if self.setting.adjusts:
                every = range(len(self.setting.contrast.method.k_fractions))
                keys += [(index, each) for each in every if whole or each == k]
                keys += [(index, name) for name in (*SPLIT, "misfit") if whole and k is not None]
            keys += [(index, "test")] if whole and k is not None else []
        return {key: column for column, key in enumerate(keys)}

    def contribute(self, block: Block) -> Contributions:
        contrast, targets = self.setting.contrast, self.setting.targets
        readings = read_targets(contrast, targets, block)
        entries = cell_entries(contrast, self.setting.families, self.cells, readings, block)
        columns = arms.arm_columns(readings, targets[0].outcome.covariates, block)
        influence = np.zeros((len(self.columns), len(block["key"])))

        def whole_arm(target: int, kind: int) -> np.ndarray:
            at = arms.column_of(target, kind)
            return self.arms.influence(at, columns[at], block)

        for index, k in enumerate(self.chosen):
            if k is not None and (index, "test") in self.columns:
                cells, test = self.nearest(index, k), influence[self.columns[index, "test"]]
                near = np.flatnonzero((entries["cell"] >= cells.start) & (entries["cell"] < cells.stop))
                np.add.at(test, entries["unit"][near], entries["value"][near, HAJEK])
                test -= whole_arm(index, arms.WEIGHTED_HONEST)
        fitted = read_arms(contrast, self.setting.mapping, targets, readings, block) if self.fits else {}
        for (index, side), arm in fitted.items():
            k, rows = self.chosen[index], arm.regressors.rows
            means, misfit = self.fits[index, side].influence(arm, k or 0)
            terms: dict[str | int, np.ndarray] = dict(enumerate(means.T[:-1]))
            if k is not None:
                split, missed = self.split(index, k), means[:, k] - whole_arm(index, arms.NAIVE)[rows]
                share = np.nan_to_num(split["missed_share"])
                of_share = ratio(missed - share * means[:, k], split["direct"] + split["spillover"], 0.0)
                parts = (means[:, -1], means[:, k] - means[:, -1], missed, np.nan_to_num(of_share))
                terms |= dict(zip((*SPLIT, "misfit"), (*parts, misfit), strict=True))
            for name, term in terms.items():
                if (index, name) in self.columns:
                    influence[self.columns[index, name], rows] = term
        totals = {} if contrast.design.clustered else arms.squares_by_unit(columns, self.arms, block)
        return Contributions(**entries, influence=np.ascontiguousarray(influence.T), totals=totals)


@dataclass(frozen=True)
class Estimation:
    means: Means
    variances: Variances
    arm_errors: arms.ArmErrors

    def spread(self, target: int, name: str | int) -> Spread:
        return self.variances.of_influence(self.means.columns[target, name])


def fit_means(setting: Setting, sums: Block) -> Means:
    fits = {
        (index, side): ArmFit(sums, index, target, side)
        for index, target in enumerate(setting.targets)
        for side in (0, 1)
        if setting.adjusts
    }
    cells = CellMeans(setting.contrast, setting.families, setting.targets, sums)
    means = Means(setting, cells, arms.ArmMeans(sums["arms"], sums["arm_units"]), fits)
    return replace(
        means, chosen=tuple(min(means.candidates(t), default=None) for t in range(len(setting.targets)))
    )


def add_variances(exposed: Blocks, means: Means, sums: Block) -> Estimation:
    setting, contrast = means.setting, means.setting.contrast
    method, units = contrast.method, contrast.layout.units
    how = choose_method(method, units, sums)

    def variances_of(means: Means) -> Variances:
        cells, sizes = (
            setting.families.cells,
            means.cells.population if how == "conservative" else means.cells.units,
        )
        volume = Volume(units, sizes[cells.paired].sum(), len(means.columns), float(sums["memberships"]))
        return compute_variances(exposed, means.contribute, cells, how, method, volume)

    def precise(target: int, k: int) -> bool:
        variance = variances.of_cells(means.nearest(target, k), HAJEK).variance(TAU)
        return method.max_std_error is None or variance <= method.max_std_error**2

    variances = variances_of(means)
    targets = range(len(setting.targets))
    chosen = tuple(next((k for k in means.candidates(t) if precise(t, k)), None) for t in targets)
    if chosen != means.chosen:  # The tests and the split are only computed at the headline K.
        means = replace(means, chosen=chosen)
        variances = variances_of(means)
    clustered = contrast.design.clustered
    squares = (
        arms.squares_by_cluster(exposed, setting.arm_columns, means.arms) if clustered else variances.sums
    )
    return Estimation(means, variances, arms.arm_errors(squares))
