"""The paper's bootstrap, as Poisson weights by a hash of the randomization unit."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import by_side
from netmotif_spark.blocks.exposed import Exposed
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.motif.variance.dependent_pairs import Contribute
from netmotif_spark.estimators.motif.variance.terms import Domains
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.resampling import poisson_weights

RESAMPLES = 500
UNITS_AT_ONCE = 4096


@dataclass(frozen=True)
class Draws(Record):
    """How far each resample moves each sum."""

    domains: Added  # [domain, column of `Entries.value`, resample]
    influence: Added  # [side, column, resample]


def resample(contribute: Contribute, domains: Domains, seed: int, block: Exposed) -> Draws:
    """One block's totals in every Poisson resample of the randomization units."""
    from scipy import sparse

    terms = contribute(block)
    count = len(domains.family)
    on_side = by_side(block.units.side)
    entries = terms.entries
    state = states(block.rand_unit, seed, Stream.BOOTSTRAP)
    place = (entries.domain[:, None] * 3 + np.arange(3)).ravel(), np.repeat(entries.unit, 3)
    values = sparse.csc_array((entries.value.ravel(), place), shape=(count * 3, len(state)))
    domain_draws = np.zeros((count * 3, RESAMPLES))
    draws = np.zeros((2, terms.influence.shape[1], RESAMPLES))
    for low in range(0, len(state), UNITS_AT_ONCE):
        rows = slice(low, low + UNITS_AT_ONCE)
        excess = poisson_weights(state[rows], RESAMPLES) - 1
        domain_draws += values[:, rows] @ excess
        draws += (terms.influence[rows].T * on_side[:, None, rows]) @ excess
    return Draws(domain_draws.reshape(count, 3, RESAMPLES), draws)
