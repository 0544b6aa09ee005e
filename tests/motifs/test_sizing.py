"""Blocks, summaries and broadcasts stay clear of Spark's limits, or the run is refused before the work."""

from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
import pytest

from netmotif_spark import InputError
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.records import pack
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.motifs import sizing, stage
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.run.analysis import analyze_blocks
from netmotif_spark.spec.method import MAX_REPLICATES, Method
from tests.helpers import HALF, Experiment, computed

UNITS, FRIENDS = 600, 6
SUPPLIED = SuppliedReplicates()


def metrics(count):
    return [{"name": f"m{at}", "column": "y"} for at in range(count)]


@dataclass(frozen=True)
class Weighed(LocalBlocks):
    """Notes the bytes of every record that Spark would store, send or bring to the driver."""

    sizes: dict = field(default_factory=dict)

    def noted(self, kind, record):
        self.sizes[kind] = max(self.sizes.get(kind, 0), len(pack(record)))
        return record

    def reduce(self, summarise, remember_as=None):
        return super().reduce(lambda block: self.noted("summary", summarise(block)))

    def checkpoint(self, name, transform):
        return replace(self, blocks=[self.noted("block", transform(block)) for block in self.blocks])

    def exchange(self, send, receive, buckets):
        def weighing(block):
            return ((bucket, self.noted("block", message)) for bucket, message in send(block))

        return replace(self, blocks=super().exchange(weighing, receive, buckets).blocks)


@pytest.mark.parametrize(
    "options",
    [
        {"tree": True},
        {"metrics": metrics(100)},
        {"replicates": MAX_REPLICATES},
        {"variance": "conservative", "metrics": metrics(3)},
        {
            "metrics": metrics(3),
            "segments": ["group"],
            "covariates": ["group"],
            "k_fractions": [0.2, 0.3, 0.4],
        },
    ],
)
def test_the_footprint_is_close_to_the_real_records(options):
    random = np.random.default_rng(0)
    experiment = Experiment(
        nx.watts_strogatz_graph(UNITS, FRIENDS, 0.3, seed=0),
        random.integers(2, size=UNITS),
        {"y": random.normal(size=UNITS)},
        categories={"group": random.integers(8, size=UNITS)},
    )
    method, layout = experiment.method(**options), experiment.layout()
    blocks = Weighed(experiment.blocks(method))
    analyze_blocks(blocks, method, layout, HALF)
    footprint = Footprint.of(method, layout, HALF, len(resolve_features(method, layout)))
    assert 0.3 < blocks.sizes["block"] / (UNITS * (footprint.ego + FRIENDS * footprint.friend)) < 1.5
    assert 0.2 < blocks.sizes["summary"] / footprint.summary < 1.5


def footprint_of(design=HALF, categories=None, **options):
    method = Method.model_validate({"metrics": ["y"]} | options)
    return Footprint.of(method, Layout(0, ("0", "1"), ("y",), categories or {}), design, 9)


def counts_of(units, friends, hub=0):
    wedges = units * friends * (friends - 1) // 2
    return {"edges": units * friends // 2 + hub, "wedges": wedges, "largest_degree": max(hub, friends)}


@pytest.mark.parametrize(("units", "friends"), [(2_000_000, 10), (100_000_000, 200)])
@pytest.mark.parametrize(
    ("options", "hub"),
    [
        ({}, 2_000_000),
        ({"metrics": metrics(100)}, 2_000_000),
        ({"replicates": MAX_REPLICATES}, 2_000_000),
        ({"metrics": metrics(100), "replicates": MAX_REPLICATES, "variance": "conservative"}, 2_000_000),
        ({"design": SUPPLIED, "replicates": MAX_REPLICATES}, 20_000),
    ],
)
def test_the_largest_block_stays_under_a_third_of_the_limit(units, friends, options, hub):
    footprint, counts = footprint_of(**options), counts_of(units, friends, hub)
    blocks = sizing.block_count(counts, units, 1, sizing.weight_of(footprint), cores=2)
    mean = units / blocks
    fullest = mean + 6 * mean**0.5  # Egos go to blocks by hash.
    assert fullest * (footprint.ego + friends * footprint.friend) + hub * footprint.friend < 2**31 / 3
    sizing.refuse_oversized_blocks(footprint, counts, units, 1, blocks)


def test_a_hub_that_no_block_can_hold_is_refused():
    footprint = footprint_of(SUPPLIED, replicates=MAX_REPLICATES)
    with pytest.raises(InputError, match=r"200,000 friends.*3\.3 GB.*`edges\.where`"):
        sizing.refuse_oversized_blocks(footprint, counts_of(10**6, 10, hub=200_000), 10**6, 1, 10**5)


def test_too_few_partitions_are_refused_before_the_motif_query(job, sample, monkeypatch):
    monkeypatch.setattr(stage, "topology_blocks", lambda *_: pytest.fail("the work began"))
    heavy = {"metrics": metrics(20), "replicates": MAX_REPLICATES, "variance": "conservative"}
    with pytest.raises(InputError, match=r"In 1 partition.* 3\.\d GB.*Remove `partitions`"):
        computed(job, *sample, partitions=1, **heavy)


def test_the_driver_takes_fewer_summaries_as_they_grow(spark):
    assert sizing.summaries_at_the_driver(spark, footprint_of()) == 64
    wide = footprint_of(metrics=metrics(100))
    assert 2**27 < sizing.summaries_at_the_driver(spark, wide) * wide.summary < 2**28
    names = {"categories": {name: tuple(map(str, range(50))) for name in "ab"}}
    with pytest.raises(InputError, match="List fewer of them, or set `adjusted: off`"):
        sizing.summaries_at_the_driver(
            spark, footprint_of(metrics=metrics(100), segments=["a", "b"], covariates=["a"], **names)
        )


@pytest.mark.parametrize(("letters", "join"), [(8, "BroadcastHashJoin"), (200, "ShuffledHashJoin")])
@pytest.mark.java
def test_long_ids_are_not_broadcast(spark, letters, join):
    units = spark.range(10).selectExpr(f"lpad(id, {letters}, 'x') id")
    joined = (
        spark.range(5)
        .selectExpr("string(id) id")
        .join(lookup(units, 2 * 10**6, id_width(units, 2 * 10**6)), "id")
    )
    assert joined._jdf.queryExecution().sparkPlan().children().head().nodeName() == join


def test_ordinary_specs_size_their_blocks_alike_and_so_share_a_motif_stage():
    segmented = {"metrics": metrics(3), "segments": ["a"], "categories": {"a": ("x", "y")}}
    for options in ({}, {"metrics": metrics(10)}, segmented):
        assert sizing.weight_of(footprint_of(**options)) == 1
