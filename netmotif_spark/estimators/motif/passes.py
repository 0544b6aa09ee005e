"""Takes all the estimators through their two passes together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from netmotif_spark.blocks.exposed import Exposed, Ties
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.estimators.core.arms import ArmErrors, ArmMeans, ArmSums, arm_sums, squares_by_cluster
from netmotif_spark.estimators.core.interface import Errors, Estimator, Quantity, Sources
from netmotif_spark.estimators.core.targets import Setting, Target, View
from netmotif_spark.estimators.motif.domains import DomainMeans, DomainSums, Families, domain_sums
from netmotif_spark.estimators.motif.means import Means
from netmotif_spark.estimators.motif.variance.covariances import (
    RandUnitSketch,
    Variances,
    choose_method,
    compute_variances,
)
from netmotif_spark.estimators.motif.variance.division import Volume
from netmotif_spark.estimators.motif.variance.terms import HAJEK, Contributions
from netmotif_spark.inference.intervals import TAU
from netmotif_spark.results.findings import first_problem, for_metric
from netmotif_spark.results.records import Estimate, Finding


@dataclass(frozen=True)
class Sums(Record):
    """What the first pass finds."""

    domains: DomainSums
    arms: ArmSums
    sketch: RandUnitSketch
    ties: Ties
    own: list[Record | None]  # Per estimator


@dataclass(frozen=True)
class Fitted:
    """The estimators with their point estimates. It travels to the executors for the second pass."""

    means: Means
    estimators: list[Estimator]

    @classmethod
    def of(cls, kinds: Iterable[type[Estimator]], means: Means, sums: Sums) -> "Fitted":
        """Fits each kind of estimator to its own sums."""
        return cls(means, [kind(means, own) for kind, own in zip(kinds, sums.own, strict=True)])

    @cached_property
    def columns(self) -> dict[Quantity, int]:
        quantities = (quantity for estimator in self.estimators for quantity in estimator.quantities())
        return {quantity: column for column, quantity in enumerate(quantities)}

    def contribute(self, block: Exposed) -> Contributions:
        """One block's terms in every variance."""
        view = View(self.means.setting, block)
        domains = self.means.domains
        influence = np.zeros((len(self.columns), len(block.units)))
        by_quantity = dict(zip(self.columns, influence, strict=True))
        for estimator in self.estimators:
            estimator.influence(view, by_quantity)
        entries = domains.entries(range(len(domains.units)), view)
        squares = None if view.setting.contrast.design.clustered else self.means.arms.terms(view).squares()
        return Contributions(
            entries, domains.bit_rows(entries, view), np.ascontiguousarray(influence.T), squares
        )

    def visit(self, sources: Sources) -> None:
        """Lets each estimator take its own passes, in the order of the list."""
        for at, estimator in enumerate(self.estimators):
            estimator.visit(replace(sources, earlier={type(it): it for it in self.estimators[:at]}))

    def findings(self, errors: Errors) -> Iterator[Finding]:
        """All that the estimators say of each target, less what they do not support."""
        for target in self.means.setting.targets:
            yield from for_metric(target.outcome.name, self._of_target(errors, target))

    def of_all_metrics(self) -> Iterator[Finding]:
        """What the estimators say of the experiment as a whole."""
        for estimator in self.estimators:
            yield from estimator.of_all_metrics()

    def _of_target(self, errors: Errors, target: Target) -> Iterator[Finding]:
        setting = self.means.setting
        owners: dict[EstimatorName, Estimator] = {}
        for estimator in self.estimators:
            status = estimator.support.status(setting, target)
            if estimator.needing_conditions and not setting.has_conditions(target):
                reason = first_problem(target.outcome.status, status, "not_a_motif_metric")
                if target.segment is None:
                    for name in estimator.needing_conditions:
                        yield Estimate(estimator=name, estimand="tau").withheld(reason)
                continue
            for estimate in estimator.estimates(errors, target) if estimator.owns(target) else ():
                if owners.setdefault(estimate.estimator, estimator) is not estimator:
                    raise ValueError(
                        f"Two estimators give {target.outcome.name!r} rows of {estimate.estimator!r}."
                    )
                yield estimate.withheld(status)
            if target.segment is None and status == "ok":
                yield from estimator.details(errors, target)


def fit_estimators(
    blocks: Blocks[Exposed], setting: Setting, kinds: Sequence[type[Estimator]]
) -> tuple[Fitted, Sums]:
    """The first pass. Each target's K is, for now, the smallest that has enough units."""
    kinds = [kind for kind in kinds if kind.applies(setting)]
    families = Families(family for kind in kinds for family in kind.families(setting))
    sums = blocks.reduce(partial(_sums, setting, families, kinds), "sums")
    means = Means(setting, DomainMeans(setting, families, sums.domains), ArmMeans(setting, sums.arms))
    chosen = tuple(min(means.candidates(target), default=None) for target in setting.targets)
    return Fitted.of(kinds, replace(means, chosen=chosen), sums), sums


def add_errors(blocks: Blocks[Exposed], fitted: Fitted, sums: Sums) -> tuple[Fitted, Errors]:
    """The second pass. It runs again if `max_std_error` moves a K, since some terms depend on that."""
    means = fitted.means
    variances = _variances(blocks, fitted, sums)
    chosen = tuple(_first_precise(means, variances, target) for target in means.setting.targets)
    if chosen != means.chosen:
        fitted = Fitted.of(map(type, fitted.estimators), replace(means, chosen=chosen), sums)
        variances = _variances(blocks, fitted, sums)
    squares = variances.arm_squares or squares_by_cluster(blocks, means.arms)
    return fitted, Errors(variances, ArmErrors(means.arms.place, squares), fitted.columns)


def _sums(setting: Setting, families: Families, kinds: list[type[Estimator]], block: Exposed) -> Sums:
    view = View(setting, block)
    own = [kind.sums(view) for kind in kinds]
    return Sums(
        domain_sums(families, view), arm_sums(view), RandUnitSketch.of(block.rand_units), block.ties, own
    )


def _variances(blocks: Blocks[Exposed], fitted: Fitted, sums: Sums) -> Variances:
    contrast = fitted.means.setting.contrast
    domains = fitted.means.domains.families.domains
    method = contrast.method
    units = contrast.layout.units
    how = choose_method(method, units, sums.sketch)
    sizes = sums.domains.population if how == "conservative" else sums.domains.units
    volume = Volume(units, sizes, len(fitted.columns), float(sums.sketch.memberships))
    return compute_variances(blocks, fitted.contribute, domains, how, method, volume)


def _first_precise(means: Means, variances: Variances, target: Target) -> int | None:
    limit = means.setting.contrast.method.max_std_error
    for k in means.candidates(target):
        if limit is None or variances.of_domains(means.nearest(target, k), HAJEK).variance(TAU) <= limit**2:
            return k
    return None
