"""How the sums over dependent pairs are divided among buckets.

A unit must visit every bucket that owns one of its randomization units, so dividing by those copies its terms
many times. Terms of different families never meet, so dividing by family copies none, but each *panel* of
families must then list the pairs again. That pays when there are many metrics.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netmotif_spark.estimators.motif.variance.terms import Domains

ENTRY_BYTES = 28  # Beside its replicates
BYTES_WORTH_A_PAIR = 8  # Moving so many takes about as long as listing one pair.


@dataclass(frozen=True)
class Volume:
    """How much the units have to send."""

    units: int
    entries: np.ndarray  # [domain]
    columns: int
    rand_units: float  # Summed over the units


@dataclass(frozen=True)
class Division:
    """A bucket takes one panel, at the randomization units of one part."""

    panel_of: np.ndarray  # [domain]
    columns: list[slice]  # Of the influence, per panel
    parts: int

    @property
    def buckets(self) -> int:
        return len(self.columns) * self.parts

    @classmethod
    def of(
        cls,
        volume: Volume,
        domains: Domains,
        replicate_bytes: int,
        buckets_for: Callable[[Callable[[int], float]], int],
    ) -> "Division":
        """Divides the work over dependent pairs so that no bucket outgrows its memory."""
        by_family = np.bincount(domains.family, volume.entries * domains.paired)
        terms = by_family.sum() * (ENTRY_BYTES + replicate_bytes) + 8 * volume.units * volume.columns
        lists = 8 * volume.rand_units
        per_unit = volume.rand_units / volume.units
        most_panels = max(int(terms / (BYTES_WORTH_A_PAIR * volume.units * per_unit**2)), 1)

        panels = buckets_for(lambda panels: terms / panels + lists)
        parts = 1
        if panels > most_panels:
            panels = most_panels
            parts = buckets_for(lambda parts: (terms / panels + lists) * (1 - (1 - 1 / parts) ** per_unit))
        middles = (np.cumsum(by_family) - by_family / 2) / (by_family.sum() + 1)
        bounds = np.arange(panels + 1) * volume.columns // panels
        columns = [slice(first, after) for first, after in zip(bounds, bounds[1:], strict=False)]
        return cls((middles * panels).astype(int)[domains.family], columns, parts)
