"""Sums over the members, brought together by randomization unit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from netmotif_spark.blocks.gathering import Gathered, Grouping, UnitTerms
from netmotif_spark.blocks.records import Record
from netmotif_spark.designs.bipartite import BipartiteBlock, BipartiteLayout, EnrolledUnits, RandUnitArms
from netmotif_spark.inference.variance import TermSums


class RandUnitColumns(NamedTuple):
    """One measure's. Each has a row per randomization unit."""

    residuals: np.ndarray  # [rand_unit, response], over the members who are tied to it
    totals: np.ndarray  # [rand_unit, part]: its own, from the events that name it
    earlier: np.ndarray  # [rand_unit, part]: the same in the pre-period
    off_graph: np.ndarray  # [rand_unit, 1]: what it has off the graph, beyond what its ties imply
    sizes: np.ndarray  # [rand_unit, (in the window, before it)]: how much of the metric it holds

    @classmethod
    def of(cls, sums: np.ndarray, parts: int) -> "RandUnitColumns":
        """Splits the five arrays, which were sent side by side."""
        responses = sums.shape[1] - 2 * parts - 3
        return cls(*np.split(sums, np.cumsum([responses, parts, parts, 1]), axis=1))


def terms_of(block: BipartiteBlock, sums: list[np.ndarray], shared: list[np.ndarray]) -> list[UnitTerms]:
    """What a block sends. `sums` have a row per randomization unit that it meets; `shared` are no one's."""
    enrolled = block.enrolled.rand_units
    return [
        UnitTerms(enrolled.key, [block.enrolled.units], enrolled.arm, enrolled.propensities),
        UnitTerms(block.rand_units.key, sums),
        UnitTerms(np.zeros(1, np.int64), [own[None] for own in shared]),
    ]


@dataclass(frozen=True)
class RandUnitTotals(Record):
    """One bucket's randomization units, whether or not any member meets them."""

    enrolled: EnrolledUnits
    sums: list[np.ndarray]  # Each [rand_unit, column]
    shared: list[np.ndarray]  # One bucket has these, and the others zeros.

    @classmethod
    def of(cls, whole: Gathered) -> "RandUnitTotals":
        """Lines up what `terms_of` sent with the enrolled units."""
        listed, met, shared = whole.series
        assert listed.arm is not None
        enrolled = EnrolledUnits(RandUnitArms(listed.rand_unit, listed.arm, listed.weight), listed.sums[0])
        into_place = Grouping(pd.Index(listed.rand_unit).get_indexer(met.rand_unit), len(listed.rand_unit))
        return cls(enrolled, list(map(into_place.total, met.sums)), [own.sum(axis=0) for own in shared.sums])


def contrasted(rand_units: RandUnitArms, columns: np.ndarray, layout: BipartiteLayout) -> list[TermSums]:
    """Per variant, the terms t x of some `[rand_unit, column]`. Their floor is the design's expectation."""
    by_variant = zip(
        rand_units.contrasts(layout).T, np.sqrt(rand_units.contrast_variances(layout)).T, strict=True
    )
    return [TermSums.of(t[:, None] * columns, std_dev[:, None] * columns) for t, std_dev in by_variant]
