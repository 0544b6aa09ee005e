"""Each unit's terms in the estimates, which the variances multiply over dependent pairs."""

from dataclasses import dataclass

import numpy as np

HAJEK, HT, DENOMINATOR = range(3)  # The columns of `Entries.value`


@dataclass(frozen=True)
class Domains:
    """A domain is one exposure condition for one target. Domains of one family are disjoint conditions."""

    family: np.ndarray  # [domain]
    slot: np.ndarray  # [domain]: its place in the family
    paired: np.ndarray  # [domain]: whether it takes part in pair sums


@dataclass(frozen=True)
class Entries:
    """An entry puts a unit in a domain. They are ordered by unit, then domain."""

    unit: np.ndarray  # [entry]
    domain: np.ndarray  # [entry]
    probability: np.ndarray  # [entry]
    value: np.ndarray  # [entry, (Hajek, Horvitz-Thompson, share of the Hajek denominator)]


@dataclass(frozen=True)
class Contributions:
    """All the terms of one block."""

    entries: Entries
    bit_row: np.ndarray  # [entry]: where `Membership.bits` holds its replicates
    influence: np.ndarray  # [unit, column]: dependent units' terms simply multiply
