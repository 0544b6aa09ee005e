"""Horvitz-Thompson and Hajek means of exposure conditions. A domain is one condition for one target."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_of, starts
from netmotif_spark.blocks.records import Added, Largest, Record
from netmotif_spark.estimators.motif.setting import MotifSetting, MotifView
from netmotif_spark.estimators.motif.variance.terms import Domains, Entries


@dataclass(frozen=True)
class Family:
    """Disjoint conditions whose means an estimator compares, for one target."""

    target: int
    conditions: tuple[int, ...]  # As `ExposureMapping` numbers them
    held_out: bool = False  # Estimated on fold 1 alone, whatever the splitting
    paired: bool = True  # Otherwise its variance has the diagonal term only


class Families:
    """Every family of a contrast, laid out as one run of domains."""

    def __init__(self, families: Iterable[Family]) -> None:
        listed = list(dict.fromkeys(families))
        sizes = np.array([len(family.conditions) for family in listed], int)
        first = starts(sizes)
        family_of = row_of(first)
        self.domains_of = {family: range(first[at], first[at + 1]) for at, family in enumerate(listed)}
        self.target = np.array([family.target for family in listed], int)[family_of]  # [domain]
        # [domain]
        self.condition = np.array([condition for family in listed for condition in family.conditions], int)
        self.held_out = np.array([family.held_out for family in listed], bool)[family_of]  # [domain]
        self.domains = Domains(
            family=family_of,
            slot=np.arange(len(family_of)) - first[family_of],
            paired=np.array([family.paired for family in listed], bool)[family_of],
        )

    def population(self, domain: int, view: MotifView) -> np.ndarray:
        """Marks the units that a domain's mean is for."""
        reading = view.readings[self.target[domain]]
        if self.held_out[domain]:
            return reading.population & (view.block.units.fold == 1)
        return reading.estimation


@dataclass(frozen=True)
class DomainSums(Record):
    """Each is `[domain]`. A unit observed in the domain weighs 1 over its probability."""

    population: Added
    unreachable: Added  # Units of the population that can hardly be in it
    units: Added
    weight: Added
    squared_weight: Added
    y: Added
    d: Added
    treated_share: Added  # Of neighbours, weighted
    weight_with_neighbors: Added
    largest_weight: Largest


def domain_sums(families: Families, view: MotifView) -> DomainSums:
    """One block's weighted totals in every domain."""
    contrast = view.setting.contrast
    membership = view.block.membership
    rare = contrast.method.positivity.epsilon * contrast.replicate_count
    inside = membership.inside.T.copy()
    hits = membership.hits.T.copy()
    sums = []
    for domain, condition in enumerate(families.condition):
        population = families.population(domain, view)
        units = np.flatnonzero(inside[condition] & population)
        weight = contrast.replicate_count / hits[condition, units].astype(float)
        share = view.block.shares.treated_neighbors[units]
        y, d = weight @ view.readings[families.target[domain]].both[units]
        sums.append(
            {
                "population": np.count_nonzero(population),
                "unreachable": np.count_nonzero(population & (hits[condition] <= rare)),
                "units": len(units),
                "weight": weight.sum(),
                "squared_weight": weight @ weight,
                "y": y,
                "d": d,
                "treated_share": weight @ np.nan_to_num(share),
                "weight_with_neighbors": weight @ ~np.isnan(share),
                "largest_weight": weight.max(initial=0),
            }
        )
    return DomainSums(*(np.array([domain[it.name] for domain in sums], float) for it in fields(DomainSums)))


class DomainMeans:
    """Each array is `[domain]`."""

    def __init__(self, setting: MotifSetting, families: Families, sums: DomainSums) -> None:
        self.families = families
        self.sums = sums
        self.units = sums.units
        self.metric = np.array([target.metric for target in setting.targets])[families.target]
        self.shift = np.array([target.shift for target in setting.targets])[families.target]
        are_ratios = np.array([outcome.denominator is not None for outcome in setting.outcomes])
        self.is_ratio = are_ratios[self.metric]
        self.hajek = ratio(sums.y, sums.d)
        # A ratio of two Horvitz-Thompson totals is the Hajek ratio.
        self.ht = np.where(self.is_ratio, self.hajek, ratio(sums.y, sums.population))
        self.effective = ratio(sums.weight**2, sums.squared_weight, 0.0)
        self.unreachable = ratio(sums.unreachable, sums.population, 1.0)
        self.positive = self.unreachable <= setting.contrast.method.positivity.max_share
        self.exposure = ratio(sums.treated_share, sums.weight_with_neighbors)
        self.largest_share = ratio(sums.largest_weight, sums.weight, 0.0)

    @cached_property
    def status(self) -> np.ndarray:
        reasons = [self.units == 0, self.sums.d == 0, self.units == 1]
        return np.select(reasons, ["empty_condition", "zero_denominator", "too_few_units"], "ok")

    def entries(self, domains: range, view: MotifView) -> Entries:
        """The terms of this block's units in these domains."""
        if not domains:
            return Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((0, 3)))
        families = self.families
        sums = self.sums
        membership = view.block.membership
        in_population = np.array([families.population(domain, view) for domain in domains]).T
        usable = in_population & (self.status[domains] == "ok")
        # From here on, each array is `[entry]`.
        unit, domain = np.nonzero(_stored(view)[:, families.condition[domains]] & usable)
        domain += domains.start
        condition = families.condition[domain]
        probability = membership.hits[unit, condition] / float(view.setting.contrast.replicate_count)
        weight = ratio(membership.inside[unit, condition], probability, 0.0)
        metrics, place = np.unique(self.metric[domains], return_inverse=True)
        by_metric = np.array([view.readings[metric].both for metric in metrics])
        y, d = by_metric[place[domain - domains.start], unit].T
        y = y + self.shift[domain]
        hajek = weight * (y - self.hajek[domain] * d) / sums.d[domain]
        ht = np.where(self.is_ratio[domain], hajek, weight * y / sums.population[domain])
        if view.setting.contrast.method.variance == "conservative":
            hajek *= sums.weight[domain] / sums.population[domain]
        return Entries(unit, domain, probability, np.column_stack([hajek, ht, weight * d / sums.d[domain]]))

    def bit_rows(self, entries: Entries, view: MotifView) -> np.ndarray:
        """`[entry]`: where `Membership.bits` holds its replicates."""
        stored = _stored(view)
        kept = np.flatnonzero(stored)
        row = np.empty(stored.size, np.int32)
        row[kept] = np.arange(len(kept))
        return row[entries.unit * stored.shape[1] + self.families.condition[entries.domain]]


def _stored(view: MotifView) -> np.ndarray:
    """The conservative bound needs a unit's replicates even in conditions that it was not observed in."""
    inside = view.block.membership.inside
    return np.ones_like(inside) if view.setting.contrast.method.variance == "conservative" else inside
