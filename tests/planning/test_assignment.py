"""`netmotif cluster`: the clusters, and an assignment that a platform can serve."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark.planning.clustering import Clustering, make_clusters
from netmotif_spark.planning.metis import metis_clusters
from netmotif_spark.simulation.graphs import communities
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.loading import read_yaml, validated
from tests.helpers import QUICK_METHOD, Experiment, as_networkx, computed, keys_of, one, run_cli
from tests.stats.test_clusters import CLUSTERED

GRAPH = communities(2000, 10, 50, 0.2, 0)
EDGES = pd.DataFrame(GRAPH.edges, columns=["src", "dst"])
SHARES = {"control": 0.5, "a": 0.3, "b": 0.2}


def cluster(capsys, out, *flags):
    status, printed, said = run_cli(capsys, "cluster", "--out", out, *flags)
    assert status == 0, said
    return json.loads(printed), pd.read_parquet(out).set_index("id").sort_index(), said


def documented():
    """The manual's code for a service."""
    page = (Path(__file__).parents[2] / "docs/how-to/plan.md").read_text()
    names = {}
    exec(next(it for it in re.findall(r"```python\n(.*?)```", page, re.S) if "xxhash" in it), names)
    return names


@pytest.mark.slow
def test_every_user_is_served_as_the_manual_says_and_clusters_can_be_drawn_again(spark, tmp_path, capsys):
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    users = [*map(str, range(1950)), *(f"né {number}" for number in range(300))]
    pd.DataFrame({"user": users + users[:5]}).to_csv(tmp_path / "users.csv", index=False)
    listed = ["--units", tmp_path / "users.csv", "--shares", "a=0.3,control=0.5,b=0.2"]
    summary, first, said = cluster(
        capsys, tmp_path / "first", "--edges", tmp_path / "edges.csv", "--clusters", 39, "--seed", 7, *listed
    )
    assert (
        sorted(first.index) == sorted(users) and summary["users_by_arm"] == first.arm.value_counts().to_dict()
    )
    assert (summary["clusters"], summary["users_alone"], first.cluster.nunique()) == (39, 300, 339)
    assert (first.z == first.arm.map(list(SHARES).index)).all()
    assert abs(np.corrcoef(first.drop_duplicates("cluster")[["z", "bucket"]].T)[0, 1]) < 0.2
    service = documented()
    for user, row in first.iloc[::7].iterrows():
        own = service["own_cluster"](user) if user.startswith("né") else row.cluster
        assert (own, *service["serve"](own, 7, SHARES)) == (row.cluster, row.arm, row.bucket)
    (tmp_path / "lines.yaml").write_text("\n".join(line.strip() for line in said.splitlines()[-2:]))
    assert validated(Design, read_yaml(tmp_path / "lines.yaml")["design"], "-").shares == SHARES

    pd.DataFrame({"user": [*users[1:], "late"]}).to_csv(tmp_path / "users.csv", index=False)
    summary, second, _ = cluster(capsys, tmp_path / "second", "--from-clusters", tmp_path / "first", *listed)
    both = first.join(second, how="inner", rsuffix="_again")
    assert summary["seed"] != 7 and len(both) == len(users) - 1 and second.cluster["late"] < 0
    assert (both.cluster == both.cluster_again).all() and (both.arm != both.arm_again).mean() > 0.3
    _, third, _ = cluster(capsys, tmp_path / "third", "--from-clusters", tmp_path / "first", "--seed", 2**40)
    served = [service["serve"](it, 2**40, {"control": 0.5, "treated": 0.5}) for it in third.cluster]
    assert served == list(zip(third.arm, third.bucket, strict=True))


def test_each_experiment_gets_its_own_arms_by_default(spark, tmp_path, capsys):
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    graph = ["--edges", tmp_path / "edges.csv", "--clusters", 200]
    _, first, _ = cluster(capsys, tmp_path / "stickers", *graph)
    _, other, _ = cluster(capsys, tmp_path / "replies", *graph)
    _, again, _ = cluster(capsys, tmp_path / "copy", *graph, "--experiment", "stickers")
    assert first.equals(again) and first.cluster.equals(other.cluster)
    assert (first.arm == other.arm).mean() == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_heavy_ties_stay_together_whether_they_are_weights_or_events(spark, tmp_path, capsys):
    """On a grid whose rows are tied strongly, and whose columns are tied weakly."""
    node = np.arange(400).reshape(10, 40)
    across = pd.DataFrame({"src": node[:, :-1].ravel(), "dst": node[:, 1:].ravel(), "times": 30})
    down = pd.DataFrame({"src": node[:-1].ravel(), "dst": node[1:].ravel(), "times": 1})
    ties = pd.concat([across, down], ignore_index=True)
    ties.to_csv(tmp_path / "ties.csv", index=False)
    ties.loc[ties.index.repeat(ties.times), ["src", "dst"]].to_csv(tmp_path / "log.csv", index=False)
    for name, flags in (("ties", ["--edges", "--weight", "times"]), ("log", ["--log"])):
        flags.insert(1, tmp_path / f"{name}.csv")
        summary, rows, _ = cluster(capsys, tmp_path / name, "--clusters", 10, *flags)
        label = rows.cluster[node.ravel().astype(str)].to_numpy()
        weight_cut = np.average(label[ties.src] != label[ties.dst], weights=ties.times)
        # Clusters that ignore the weights cut 15% of them.
        assert summary["weight_cut"] == pytest.approx(weight_cut) and weight_cut < 0.08


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "Give the graph"),
        (["--from-clusters", "a", "--clusters", 5], "cannot go with --clusters"),
        (["--from-clusters", "a", "--shares", "a=0.5,b=0.4"], "add up to 0.9"),
        (["--from-clusters", "a", "--shares", "a=0.5,a=0.5"], "Name each arm once"),
        (["--from-clusters", "a", "--shares", "50,50"], "control=0.5"),
        (["--from-clusters", "a", "--shares", "a=0.5,b=0.5", "--p", 0.5], "cannot go with --p"),
    ],
)
def test_flags_that_make_no_sense_are_refused(tmp_path, capsys, flags, said):
    status, _, error = run_cli(capsys, "cluster", "--out", tmp_path / "out", *flags)
    assert status == 2 and said in error


@pytest.mark.slow
@pytest.mark.each_engine
def test_multilevel_cuts_about_what_metis_does_however_the_rows_are_split(job):
    spark, key = job.root.spark, keys_of(range(GRAPH.nodes))
    keys = spark.createDataFrame(pd.DataFrame({"key": key}))
    wanted, found = Clustering(40, task_edges=len(EDGES) // 5), []
    for partitions in (1, 5):
        ends = pd.DataFrame(key[GRAPH.edges], columns=["a", "b"]).sample(frac=1, random_state=partitions)
        made = make_clusters(
            keys, len(key), spark.createDataFrame(ends).repartition(partitions), wanted, job.scratch
        )
        found.append(made.labels.toPandas().set_index("key").cluster[key].to_numpy())
    by_metis, cut = (
        np.mean(np.diff(it[GRAPH.edges]) != 0) for it in (metis_clusters(GRAPH, 40, 0), found[0])
    )
    assert made.method == "multilevel" and made.edges_cut == pytest.approx(cut) and cut < 1.2 * by_metis
    sizes = np.bincount(found[0])
    assert (found[0] == found[1]).all() and len(sizes) == 40 and 40 <= sizes.min() <= sizes.max() <= 60


def test_spark_gives_users_the_surroundings_that_a_study_does(job):
    random, community = np.random.default_rng(0), np.arange(GRAPH.nodes) // 50
    level, z = random.normal(size=40)[community], community % 2
    before, y = level + random.normal(size=(2, GRAPH.nodes))
    before[::9] = np.nan
    options = QUICK_METHOD | {"metrics": [{"name": "y", "pre": "before"}]}
    units = pd.DataFrame({"id": range(GRAPH.nodes), "z": z, "y": y, "before": before, "c": community})
    on_spark = computed(job, EDGES, units, design={"kind": "cluster", "cluster": "c", "p": 0.5}, **options)
    numbers, members = {"y": y, "before": before}, {"rand_unit": keys_of(community)}
    here = Experiment(as_networkx(GRAPH), z, numbers, CLUSTERED, members).with_surroundings("before")
    found, expected = (
        one(it.estimates, estimator="cluster_adjusted", estimand="tau")
        for it in (on_spark.findings, here.analyze(**options))
    )
    assert found == pytest.approx(expected)


def test_two_stages_are_served_as_the_manual_says(spark, tmp_path, capsys):
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    flags = ["--edges", tmp_path / "edges.csv", "--clusters", 100, "--saturations", "0,0.5,0.5,1"]
    summary, rows, said = cluster(capsys, tmp_path / "out", *flags)
    record = json.loads((tmp_path / "out/_assignment.json").read_text())
    assert record["saturations"] == [[0, 0.25], [0.5, 0.5], [1, 0.25]] and summary["clusters"] == 100
    assert rows.groupby("saturation").z.mean().tolist() == pytest.approx([0, 0.5, 1], abs=0.05)
    serve = documented()["serve_in_two_stages"]
    served = [serve(user, own, record["seed"], record["saturations"]) for user, own in rows.cluster.items()]
    assert served == (rows.arm == "treated").tolist()
    assert "kind: two_stage" in said and "saturations: {0: 0.25, 0.5: 0.5, 1: 0.25}" in said


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--saturations", "10,50"], "saturations"),
        (["--saturations", "0.5"], "two saturations or more"),
        (["--saturations", "0.1=0.5,0.9=0.2"], "sum to 0.7"),
        (["--saturations", "half"], "cannot be 'half'"),
        (["--saturations", "0,1", "--p", 0.5], "cannot go with"),
        (["--holdout", 5], "give 0.05"),
    ],
)
def test_a_split_that_cannot_be_drawn_is_refused(tmp_path, capsys, flags, said):
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    status, _, error = run_cli(
        capsys, "cluster", "--edges", tmp_path / "edges.csv", "--out", tmp_path / "out", *flags
    )
    assert status == 2 and said in error
