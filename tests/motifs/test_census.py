import re
from math import comb

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark.blocks.topology import CENSUS_COLUMNS
from netmotif_spark.engine.shelf import fetch
from netmotif_spark.inputs.whole import read_graph
from netmotif_spark.motifs import cost, queries
from netmotif_spark.motifs.census import census_of, exact_census
from netmotif_spark.motifs.orientation import orient
from netmotif_spark.motifs.stage import Shape, motif_stage
from netmotif_spark.spec.data import Edges
from netmotif_spark.spec.method import MOTIF_SIZES, Sampling
from tests.helpers import brute_force_counts, delta, run_cli

pytestmark = pytest.mark.each_engine(on_spark=[])

TOTALS = {
    "ca-GrQc.txt": (5242, 28968, 85087, 144780, 405750, 1317188),
    "deezer_europe_edges.csv": (28281, 185504, 1273351, 135102, 12706341, 93168),
    "facebook_combined.txt.gz": (4039, 176468, 4478819, 4836030, 361090174, 120018672),
    "soc-Slashdot0902.txt.gz": (82168, 1008460, 73175813, 1807776, 16657548433, 9041076),
}


def staged(job, graph, shape):
    whole = read_graph(job, Edges(), pd.DataFrame(graph.edges))
    return whole, motif_stage(job, whole.induced, whole.ids, whole.units, "all", shape)


def test_both_routes_to_the_census_equal_brute_force(job):
    graph = nx.disjoint_union_all(nx.gnp_random_graph(18, density, seed=1) for density in (0.2, 0.5, 0.9))
    whole, motifs = staged(job, graph, Shape(1, Sampling(), blocks=3))
    queried = exact_census(
        orient(whole.induced, whole.ids, whole.units, None, job.scratch), whole.units, job.scratch
    )
    for census in (queried, census_of(motifs.topology)):
        rows = census.join(whole.ids, "key").collect()
        assert len(rows) == sum(degree > 0 for _, degree in graph.degree)
        for row in rows:
            expected = brute_force_counts(graph, int(row.id), np.ones(len(graph), int))
            assert [row[name] for name in CENSUS_COLUMNS] == [expected.get(motif, 0) for motif in MOTIF_SIZES]


def test_a_large_dense_graph_loses_no_triangle_to_its_sketches_and_is_forecast(job, monkeypatch, capsys):
    monkeypatch.setattr(queries, "BROADCAST_EDGES", 5000)
    for name, value in (("TRIAL_FROM_SECONDS", 0), ("PAIRS_IN_TRIAL", 100_000), ("PER_LINK", 1e-3)):
        monkeypatch.setattr(cost, name, value)
    graph = nx.watts_strogatz_graph(600, 60, 0.3, seed=0)
    whole, motifs = staged(job, graph, Shape(1, Sampling()))
    found = {int(row.id): row.n_3c for row in census_of(motifs.topology).join(whole.ids, "key").collect()}
    assert found == nx.triangles(graph)
    said, pairs = capsys.readouterr().err, sum(comb(degree, 2) for _, degree in graph.degree)
    assert f"among {pairs:,} pairs" in said and "`sampling: {max_degree: 32, neighbors: 32}`" in said
    # At a millisecond a link on two cores, the forecast gives away its count of them.
    minutes, seconds = map(int, re.search(r"about (\d+) min on 2 .* about (\d+) s", said).groups())
    assert 60 * minutes == pytest.approx(sum(found.values()) / 2000, rel=0.35)
    assert seconds == pytest.approx(sum(found.values()) / 2000 * 600 * comb(32, 2) / pairs, rel=0.25)


def test_many_friends_who_are_non_participants_to_each_other_are_all_kept(job):
    whole = read_graph(job, Edges(), pd.DataFrame(nx.star_graph(300).edges))
    counts = orient(whole.induced, whole.ids, whole.units, Sampling(), job.scratch).counts
    assert (counts["largest_degree"], counts["heavy_units"]) == (300, 0)


def test_only_hubs_and_cliques_are_sampled_and_what_they_keep_is_exact(job):
    graph = nx.watts_strogatz_graph(300, 6, 0.2, seed=0)
    graph.add_edges_from(nx.complete_graph(40).edges)
    graph.add_edges_from((299, node) for node in range(20, 200))
    shape = Shape(2, Sampling(max_degree=100, max_cliques=4000, neighbors=12), blocks=2)
    whole, motifs = staged(job, graph, shape)
    node = {row.key: int(row.id) for row in whole.ids.collect()}
    sampled = set()
    for block in (fetch(row.data) for row in motifs.topology.collect()):
        for at, key in enumerate(block.key):
            ego = node[key]
            kept = [node[k] for k in block.member[block.neighbor[block.start[at] : block.start[at + 1]]]]
            sampled |= {ego} if len(kept) < graph.degree[ego] else set()
            assert set(kept) <= set(graph[ego]) and block.degree[at] == graph.degree[ego]
            expected = brute_force_counts(graph.subgraph([ego, *kept]), ego, np.ones(300, int))
            assert list(block.census[at]) == [expected.get(motif, 0) for motif in MOTIF_SIZES]
            if 205 < ego < 290 and max(graph.degree[friend] for friend in kept) < 30:
                far = {
                    node[k] for k in block.member[block.far[block.far_start[at] : block.far_start[at + 1]]]
                }
                assert far == nx.descendants_at_distance(graph, ego, 2)
    assert sampled == {*range(40), 299}
    assert {node[row.key] for row in census_of(motifs.topology).where("sampled").collect()} == sampled
    assert job.ledger.counts.pop("sampled_units") == 41
    staged(job, graph, shape)
    assert job.root.reused == ["motifs"] and job.ledger.counts["sampled_units"] == 41


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.slow] * name.endswith(".gz") + [pytest.mark.exhaustive] * ("Slashdot" in name),
        )
        for name in TOTALS
    ],
)
def test_census_totals_on_real_graphs(spark, real_data, name, tmp_path, capsys):
    status, out, _ = run_cli(capsys, "census", "--edges", real_data / "graphs" / name, "--out", tmp_path)
    table = delta(tmp_path, "census")
    assert status == 0 and (len(table), *table[list(CENSUS_COLUMNS)].sum()) == TOTALS[name]
    assert f"{TOTALS[name][4]:,}" in out
