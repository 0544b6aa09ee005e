"""Takes the paper's estimators through the replicates, and then through their two passes together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.exposed import Exposed, Ties
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.estimators.core.arms import ArmMeans
from netmotif_spark.estimators.core.interface import Stage, findings_of
from netmotif_spark.estimators.core.targets import Target, View
from netmotif_spark.estimators.motif.domains import DomainMeans, DomainSums, Families, domain_sums
from netmotif_spark.estimators.motif.interface import MotifEstimator, Quantity
from netmotif_spark.estimators.motif.means import Means
from netmotif_spark.estimators.motif.setting import MotifSetting
from netmotif_spark.estimators.motif.variance.covariances import (
    RandUnitSketch,
    Variances,
    choose_method,
    compute_variances,
)
from netmotif_spark.estimators.motif.variance.division import Volume
from netmotif_spark.estimators.motif.variance.terms import HAJEK, Contributions
from netmotif_spark.exposure.replicates import find_exposures
from netmotif_spark.inference.checks import assignment_clustering
from netmotif_spark.inference.intervals import TAU
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import Estimate, Finding


@dataclass(frozen=True)
class Sums(Record):
    """What the first pass finds."""

    domains: DomainSums
    sketch: RandUnitSketch
    ties: Ties
    own: list[Record | None]  # Per estimator


@dataclass(frozen=True)
class Fitted:
    """The estimators with their point estimates. It travels to the executors for the second pass."""

    means: Means
    estimators: list[MotifEstimator]

    @classmethod
    def of(cls, kinds: Iterable[type[MotifEstimator]], means: Means, sums: Sums) -> "Fitted":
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
        return Contributions(entries, domains.bit_rows(entries, view), np.ascontiguousarray(influence.T))


def motif_findings(
    blocks: Blocks[Egos],
    setting: MotifSetting,
    arms: ArmMeans,
    kinds: Sequence[type[MotifEstimator]],
    stage: Stage,
) -> Iterator[Finding]:
    """Gives the paper's estimates for one variant, and the check of the assignment that replicates allow."""
    kinds = [kind for kind in kinds if kind.applies(setting)]
    yield from _without_conditions(setting, kinds)
    expose = partial(find_exposures, setting.contrast, setting.mapping)
    if not setting.motif_targets:
        with stage("replicates"):
            ties = blocks.reduce(lambda block: expose(block).ties)
        yield assignment_clustering(ties)
        return
    with stage("replicates"):
        exposed = blocks.checkpoint(f"replicates-{setting.mapping.digest}", expose)
    with stage("estimates"):
        fitted, sums = fit_estimators(exposed, setting, arms, kinds)
    with stage("variance"):
        fitted = add_errors(exposed, fitted, sums)
    yield assignment_clustering(sums.ties)
    yield from findings_of(fitted.estimators, setting.motif_targets)


def _without_conditions(setting: MotifSetting, kinds: list[type[MotifEstimator]]) -> Iterator[Estimate]:
    for target, kind in product(setting.whole_targets, kinds):
        if not setting.has_conditions(target):
            status = kind.support.status(setting, target)
            reason = first_problem(target.outcome.status, status, "not_a_motif_metric")
            for name in kind.needing_conditions:
                yield Estimate(metric=target.outcome.name, estimator=name, estimand="tau").withheld(reason)


def fit_estimators(
    blocks: Blocks[Exposed], setting: MotifSetting, arms: ArmMeans, kinds: list[type[MotifEstimator]]
) -> tuple[Fitted, Sums]:
    """The first pass. Each target's K is, for now, the smallest that has enough units."""
    families = Families(family for kind in kinds for family in kind.families(setting))
    sums = blocks.reduce(partial(_sums, setting, families, kinds), "sums")
    means = Means(setting, DomainMeans(setting, families, sums.domains), arms)
    chosen = tuple(min(means.candidates(target), default=None) for target in setting.targets)
    return Fitted.of(kinds, replace(means, chosen=chosen), sums), sums


def add_errors(blocks: Blocks[Exposed], fitted: Fitted, sums: Sums) -> Fitted:
    """The second pass. It runs again if `max_std_error` moves a K, since some terms depend on that."""
    means = fitted.means
    variances = _variances(blocks, fitted, sums)
    chosen = tuple(_first_precise(means, variances, target) for target in means.setting.targets)
    if chosen != means.chosen:
        fitted = Fitted.of(map(type, fitted.estimators), replace(means, chosen=chosen), sums)
        variances = _variances(blocks, fitted, sums)
    for estimator in fitted.estimators:
        estimator.variances = variances
        estimator.columns = fitted.columns
    return fitted


def _sums(
    setting: MotifSetting, families: Families, kinds: list[type[MotifEstimator]], block: Exposed
) -> Sums:
    view = View(setting, block)
    own = [kind.sums(view) for kind in kinds]
    return Sums(domain_sums(families, view), RandUnitSketch.of(block.rand_units), block.ties, own)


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
