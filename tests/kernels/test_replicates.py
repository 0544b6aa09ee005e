import numpy as np
import pytest
from scipy import stats

from netmotif_spark.blocks.egos import Members
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.designs.interface import Comparing


def drawn(design, units, **columns):
    keys = np.arange(units)
    packed = design.redraw(
        Members(arm=keys, rand_unit=keys, levels=keys, **columns), Comparing(1, 8192), 0, keys
    )
    return np.unpackbits(packed, axis=2, bitorder="little").astype(int).swapaxes(0, 1)


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.97, 0.03), (0.2, 0.5, 0.3)])
def test_coins_have_their_shares_and_are_independent(shares):
    control, treated = drawn(Bernoulli(shares), 200)
    assert not (control & treated).any()
    np.testing.assert_allclose([control.mean(), treated.mean()], shares[:2], atol=0.002)
    for matrix in (treated, treated[:, :200].T):
        correlations = np.nan_to_num(np.corrcoef(matrix))[np.triu_indices(200, 1)]
        assert correlations.std() == pytest.approx(matrix.shape[1] ** -0.5, rel=0.1)


def test_each_unit_follows_its_own_propensity():
    propensity = np.linspace(0.05, 0.95, 50)
    control, treated = drawn(Bernoulli(), 50, propensity=propensity)
    np.testing.assert_allclose(treated.mean(axis=1), propensity, atol=0.025)
    assert (control + treated == 1).all()


def test_fixed_counts_hold_in_every_replicate_and_every_subset_is_equally_likely():
    sizes = np.array([[3, 2, 1], [60, 30, 11]])
    stratum = np.repeat([0, 1], sizes.sum(axis=1))
    members = {"rank": np.r_[0:6, 0:101], "arm_counts": sizes[stratum]}
    control, treated = drawn(CompleteRandomization(), 107, stratum=stratum, **members)
    for level in (0, 1):
        assert (control[stratum == level].sum(axis=0) == sizes[level, 0]).all()
        assert (treated[stratum == level].sum(axis=0) == sizes[level, 1]).all()
    _, frequencies = np.unique(3 ** np.arange(6) @ (treated + 2 * control)[:6], return_counts=True)
    assert len(frequencies) == 60 and stats.chisquare(frequencies).pvalue > 0.001
    together = (treated[6:] @ treated[6:].T / 8192)[np.triu_indices(101, 1)]
    np.testing.assert_allclose(together, 30 * 29 / (101 * 100), atol=0.016)
