from math import comb

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.kernels.counts import represent, scratch_for
from netmotif_spark.spec.method import FORMS, MOTIF_SIZES
from tests.helpers import Experiment, brute_force_counts, enumerated, nodes_in


def replicates_of(network):
    """[member, replicate] as 1, 0, or -1 for neither, in the kernel's order of replicates."""
    bits = np.unpackbits(network.replicates[..., None], axis=3, bitorder="little").swapaxes(2, 3)
    control, treated = bits.reshape(len(bits), 2, -1).swapaxes(0, 1).astype(int)
    return 2 * treated + control - 1


def counted(experiment, **options):
    contrast = experiment.contrast(replicates=63, **options)
    (block,) = experiment.blocks(contrast.method)
    network = contrast.network(block)
    side = np.empty((len(experiment.graph), 64), int)
    nodes = nodes_in(block.topology, experiment.graph)
    side[nodes] = replicates_of(network)
    scratch = scratch_for(network)
    for ego, node in enumerate(nodes):
        represent(network, ego, scratch)
        yield node, side, scratch


@pytest.mark.parametrize("motifs", [FORMS, ("square-nocov",)])
@pytest.mark.parametrize(("seed", "density", "arms"), [(0, 0.15, 2), (1, 0.5, 2), (2, 0.85, 2), (3, 0.5, 3)])
def test_labelled_counts_equal_brute_force(seed, density, arms, motifs):
    graph = nx.gnp_random_graph(16, density, seed=seed)
    arm = np.random.default_rng(seed).integers(arms, size=16)
    experiment = Experiment(graph, arm, {"y": arm}, Bernoulli((1 / arms,) * arms))
    names = [feature.name for feature in experiment.contrast(motifs=motifs).features]
    for node, side, scratch in counted(experiment, motifs=motifs):
        assert list(side[:, 0]) == [a if a < 2 else -1 for a in arm]
        for replicate in (0, 1, 17, 63):
            expected = brute_force_counts(graph, node, side[:, replicate])
            assert list(scratch.counts[:, replicate]) == [expected.get(name, 0) for name in names]
            assert list(scratch.totals) == [expected.get(name.split("-")[0], 0) for name in names]


def test_extension_features_equal_their_definitions():
    graph, random = nx.gnp_random_graph(30, 0.12, seed=4), np.random.default_rng(4)
    for a, b, tie in graph.edges(data=True):
        tie["weight"] = int(random.integers(1, 5))
        tie |= {"source": (a, b)[random.integers(2)]} if random.random() < 0.7 else {}
    x = random.integers(2, size=30)
    experiment = Experiment(graph, random.integers(2, size=30), {"y": x}, categories={"x": x}, hops=2)
    motifs = [
        "2-1(x=1)",
        "2-0(x=0)",
        "2-1(strong)",
        "2-1(weighted)",
        "2-1(in)",
        "2-1(out)",
        "diversity",
        "2-1(hop2)",
    ]
    for ego, side, scratch in counted(experiment, motifs=motifs, neighbor_attributes=["x"]):
        z, ties = side[:, 5], graph[ego]
        total = sum(tie["weight"] for tie in ties.values())
        far = [n for n, hops in nx.single_source_shortest_path_length(graph, ego, 2).items() if hops == 2]
        expected = [
            sum(z[n] for n in ties if x[n] == 1),
            sum(1 - z[n] for n in ties if x[n] == 0),
            sum(z[n] for n in ties if ties[n]["weight"] > 2),
            sum(z[n] * ties[n]["weight"] * len(ties) / total for n in ties),
            sum(z[n] for n in ties if ties[n].get("source") != ego),
            sum(z[n] for n in ties if ties[n].get("source") != n),
            sum(z[list(group)].any() for group in nx.connected_components(graph.subgraph(ties))),
            z[far].sum(),
        ]
        np.testing.assert_allclose(scratch.counts[:, 5], expected, rtol=1e-6)
        assert scratch.totals[-1] == len(far)


def test_a_hub_counts_past_two_to_the_31():
    graph = nx.star_graph(3000)
    graph.add_edges_from([(1, 2), (2, 3), (1, 3)])
    experiment = Experiment(graph, np.ones(3001, int), {"y": np.ones(3001)})
    scratch = next(s for node, _, s in counted(experiment, motifs=["4o-3"]) if node == 0)
    expected = comb(3000, 3) - 3 * 2997 - 1
    assert (
        expected > 2**32 and experiment.shapes[0].census[:, list(MOTIF_SIZES).index("4o")].max() == expected
    )
    assert scratch.counts[0, 0] == np.float32(expected)


def test_noise_is_uniform_and_drawn_anew_for_each_unit_feature_and_replicate():
    graph = nx.watts_strogatz_graph(400, 4, 0.3, seed=0)
    experiment = Experiment(graph, np.arange(400) % 2, {"y": np.ones(400)})
    noise = np.array(
        [s.features * (s.totals[:, None] + 1) - s.counts for _, _, s in counted(experiment, motifs=["triad"])]
    )
    assert stats.kstest(noise.ravel(), "uniform").pvalue > 0.001
    for axis in range(3):
        assert abs(np.corrcoef(noise.ravel(), np.roll(noise, 1, axis).ravel())[0, 1]) < 0.01


def test_a_block_may_have_no_ego_for_the_tree_to_learn_from():
    experiment = enumerated(nx.path_graph(4), np.array([0, 1, 1, 0]), np.arange(4.0))
    contrast = experiment.contrast(replicates=15)
    (block,) = experiment.blocks(contrast.method)
    assert contrast.network(block, np.zeros(0, int)).replicates.shape == (0, 2, 8)
