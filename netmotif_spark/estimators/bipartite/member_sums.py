"""The passes over the members: a regression on what came before, and then its residuals, added up by
randomization unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.gathering import UnitTerms
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.designs.bipartite import OUTSIDE, BipartiteBlock, BipartiteLayout
from netmotif_spark.estimators.bipartite.measures import Measure
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitColumns, terms_of

# Where an event leads: along a tie; to any unit of the experiment; to one outside it; anywhere at all
ALONG, INSIDE, BEYOND, ANYWHERE = range(4)


@dataclass(frozen=True)
class MeasureTotals(Record):
    """A `response` is each of a measure's parts, and then the working model's column for each variant."""

    products: Added  # [regressor, (each regressor, each response)], weighted by the members' ties
    members: Added  # []
    parts: Added  # [part]
    absolute: Added  # []: of the numerator
    reach: Added  # [(inside, outside)]: g times the share of a member's ties that lead there
    treated: Added  # [variant]: g times the share that have the variant
    traffic: Added  # [part, destination]: the sizes of the amounts
    values: Added  # [part, destination]: with their signs
    earlier: Added  # [part]: with the experiment's units, in the pre-period
    factors: Added  # [factor, destination]: their sizes, each with the sign of its power
    own_traffic: Added  # []: that along each tie, times its share of all its member's

    @property
    def level(self) -> float:
        """The mean size of the members' values."""
        return float(ratio(self.absolute, abs(self.parts[1] if len(self.parts) == 2 else self.members), 0.0))

    @property
    def slopes(self) -> np.ndarray:
        """`[regressor, response]`"""
        count = len(self.products)
        return solve_gram(self.products[:, :count]) @ self.products[:, count:]

    @property
    def off_graph_weights(self) -> np.ndarray:
        """`[factor, (along a tie, not)]`: what takes a randomization unit's amounts to the metric's excess
        off the graph.

        With A and I a factor's totals along the ties and with all the experiment's units, its own excess is
        (off - along x (I - A) / A) / I. The metric's is the sum of those, each times its power.
        """
        along, inside = self.factors[:, [ALONG, INSIDE]].T
        weights = np.column_stack([-ratio(inside - along, along, 0.0), np.ones(len(along))])
        return ratio(weights, inside[:, None], 0.0)


@dataclass(frozen=True)
class TotalsByMeasure(Record):
    measures: list[MeasureTotals]


class BlockView:
    """One block during one pass. What several measures read is worked out once."""

    def __init__(self, block: BipartiteBlock, layout: BipartiteLayout) -> None:
        self.block = block
        self.layout = layout
        self.tied = block.tie_matrix(weighted=False)
        self.ties = np.diff(self.tied.indptr).astype(float)
        in_arms = block.tie_matrix(weighted=True) @ (
            block.rand_units.arm[:, None] == np.arange(len(layout.shares))
        )
        self.inside_share = in_arms.sum(axis=1)
        self.treated_share = in_arms[:, 1:]  # [member, variant]: h
        expected = block.tie_matrix(weighted=True) @ block.rand_units.propensities_in(layout)[:, 1:]
        self.surplus = self.treated_share - expected

    @cached_property
    def destinations(self) -> np.ndarray:
        """`[destination, dyad]`"""
        rand_unit = self.block.dyads.rand_unit
        return np.array(
            [self.block.is_tie, rand_unit >= 0, rand_unit == OUTSIDE, np.ones(len(rand_unit), bool)]
        )

    @cached_property
    def tie_pairs(self) -> np.ndarray:
        """`[member, variant]`: the sum of t t' over the pairs of a member's randomization units, from their
        sum's square.
        """
        contrasts = self.block.rand_units.contrasts(self.layout)
        return ((self.tied @ contrasts) ** 2 - self.tied @ contrasts**2) / 2

    def columns(self, measure: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of its members, their `[member, regressor]` and their `[member, response]`."""
        members = self.block.members
        own, parts = measure.read(members, self.layout)
        working = measure.sizes(members)[own, None] * self.surplus[own]
        return own, measure.regressors(members, self.ties)[own], np.column_stack([parts, working])

    def amounts(self, own: np.ndarray, place: int | None, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """`[dyad]`: a column for these members, each times their `scale`, and zero for the others."""
        block = self.block
        if place is None:
            return np.zeros(len(block.is_tie))
        factor = np.zeros(len(block.members.key))
        factor[own] = np.broadcast_to(scale, len(factor))[own]
        return np.nan_to_num(block.amounts[:, place], posinf=0, neginf=0) * factor[block.dyads.member]

    def values(self, measure: Measure, own: np.ndarray) -> list[np.ndarray]:
        """Gives each part's `[dyad]` values. A cap scales all of a member's events alike."""
        kept = measure.kept_by_the_cap(self.block.members)
        return [self.amounts(own, part.value, kept[:, at]) for at, part in enumerate(measure.parts)]

    def sizes(self, measure: Measure, own: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Measures how much of the metric each unit holds. Its past counts too, since it may collapse."""
        part = measure.parts[0]
        # No event names a unit, so each member's value is shared out over their ties.
        if part.traffic is None:
            along_ties = self.block.tie_matrix(weighted=True)[own].T @ np.abs(values)
            return np.column_stack([along_ties, np.zeros(len(along_ties))])
        places = part.traffic, part.earlier_traffic if part.before is None else part.before
        return np.column_stack([self.by_rand_unit(np.abs(self.amounts(own, place))) for place in places])

    def by_rand_unit(self, amounts: np.ndarray) -> np.ndarray:
        """Adds up `[dyad]` amounts by randomization unit."""
        inside = self.destinations[INSIDE]
        return np.bincount(
            self.block.dyads.rand_unit[inside], amounts[inside], len(self.block.rand_units.key)
        )


def measure_totals(
    measures: Sequence[Measure], layout: BipartiteLayout, block: BipartiteBlock
) -> TotalsByMeasure:
    """Each member weighs their ties, since that is how often their residual enters the estimate."""
    view = BlockView(block, layout)
    found = []
    for measure in measures:
        own, regressors, responses = view.columns(measure)
        sizes = measure.sizes(block.members)[own]
        traffic = [np.abs(view.amounts(own, part.traffic)) for part in measure.parts]
        factors = [
            _by_destination(view, power * np.abs(view.amounts(own, at))) for at, power in measure.factors
        ]
        found.append(
            MeasureTotals(
                products=(regressors.T * view.ties[own]) @ np.column_stack([regressors, responses]),
                members=np.array(len(own)),
                parts=responses[:, : len(measure.parts)].sum(axis=0),
                absolute=np.abs(responses[:, 0]).sum(),
                reach=np.array([sizes @ view.inside_share[own], sizes @ block.outside_share[own]]),
                treated=sizes @ view.treated_share[own],
                traffic=np.array([_by_destination(view, it) for it in traffic]),
                values=np.array([_by_destination(view, it) for it in view.values(measure, own)]),
                earlier=np.array(
                    [view.by_rand_unit(view.amounts(own, part.before)).sum() for part in measure.parts]
                ),
                factors=np.reshape(factors, (-1, len(view.destinations))),
                own_traffic=_own_traffic(block, traffic[0]),
            )
        )
    return TotalsByMeasure(found)


def _own_traffic(block: BipartiteBlock, traffic: np.ndarray) -> np.ndarray:
    member = block.dyads.member
    return ratio(traffic**2, np.bincount(member, traffic)[member], 0.0).sum(where=block.is_tie)


def _by_destination(view: BlockView, amounts: np.ndarray) -> list[float]:
    return [amounts.sum(where=leads_there) for leads_there in view.destinations]


def residual_terms(
    measures: Sequence[Measure],
    totals: Sequence[MeasureTotals],
    layout: BipartiteLayout,
    block: BipartiteBlock,
) -> list[UnitTerms]:
    """Each randomization unit's sums over this block's members, in the columns of `RandUnitColumns`."""
    view = BlockView(block, layout)
    sums = []
    shared = []
    for measure, of_members in zip(measures, totals, strict=True):
        own, regressors, responses = view.columns(measure)
        residuals = np.zeros((len(view.ties), responses.shape[1]))
        residuals[own] = responses - regressors @ of_members.slopes
        excess = np.zeros(len(block.is_tie))
        for factor, (along, off) in zip(measure.factors, of_members.off_graph_weights, strict=True):
            excess += np.abs(view.amounts(own, factor.place)) * np.where(block.is_tie, along, off)
        columns = RandUnitColumns(
            residuals=view.tied.T @ residuals,
            totals=np.column_stack([view.by_rand_unit(it) for it in view.values(measure, own)]),
            earlier=np.column_stack(
                [view.by_rand_unit(view.amounts(own, part.before)) for part in measure.parts]
            ),
            off_graph=view.by_rand_unit(excess)[:, None],
            sizes=view.sizes(measure, own, responses[:, 0]),
        )
        sums.append(np.column_stack(columns))
        shared.append(np.array([(residuals.T * pairs) @ residuals for pairs in view.tie_pairs.T]))
    return terms_of(block, sums, shared)
