import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.design import apply_design
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.inputs.units import read_units
from tests.helpers import DAY, SPEC, computed, one

pytestmark = pytest.mark.each_engine

CLUSTER = {"kind": "cluster", "cluster": "c", "p": 0.5}


def assigned(job, units, design, **changes):
    spec = load_spec(SPEC | {"design": design} | changes, DAY, ["edges", "units"])
    table = open_table(job.root.spark, spec.units, UnitsAsked.of(spec).columns, units)
    return apply_design(read_units(table, spec, job.scratch, job.ledger), spec, job.scratch)


@pytest.fixture
def units(sample):
    return sample[1].assign(
        c=lambda rows: rows.id // 5,
        s=lambda rows: rows.id // 500,
        z=lambda rows: rows.z[rows.id // 5].to_numpy(),
    )


def test_stratified_clusters_get_each_rank_once(job, units):
    rows = assigned(job, units, {"kind": "complete", "cluster": "c", "strata": "s"}).frame.toPandas()
    for stratum, group in rows.groupby(rows.id.astype(int) // 500):
        clusters = units[units.s == stratum].drop_duplicates("c")
        assert sorted(group.drop_duplicates("rand_unit")["rank"]) == list(range(100))
        assert {tuple(counts) for counts in group.arm_counts} == {((clusters.z == 0).sum(), clusters.z.sum())}


def test_a_cluster_design_with_a_propensity_column_runs_whole(job, sample, units):
    design = {"kind": "cluster", "cluster": "c", "p_column": "propensity"}
    found = computed(job, sample[0], units.assign(propensity=0.45 + units.s / 20), design=design).findings
    assert one(found.checks, check="sample_ratio", passed=True)["detail"].startswith("clusters")
    assert one(found.checks, check="assignment_clustering")["passed"]
    assert one(found.estimates, estimator="ipw", estimand="tau")["variance_method"] == "cluster"


def test_supplied_replicates_are_the_same_long_or_wide(job, sample, tmp_path):
    edges, units = sample
    wide = pd.DataFrame(np.random.default_rng(0).integers(2, size=(1500, 70))).assign(id=units.id)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    long = wide.melt("id", var_name="replicate", value_name="z").astype(int)
    long.to_parquet(tmp_path / "long.parquet")
    design = {"kind": "replicates", "assignments": str(tmp_path / "long.parquet")}
    for name in ("wide.csv", "long.parquet"):
        found = assigned(job, units, design | {"assignments": str(tmp_path / name)})
        planes = np.unpackbits(
            np.frombuffer(found.frame.where("id = '7'").first().supplied, np.uint8), bitorder="little"
        ).reshape(2, -1)
        assert found.replicates == 70 and planes[:, 1:71].sum(axis=1).tolist() == [
            70 - wide.iloc[7, :70].sum(),
            wide.iloc[7, :70].sum(),
        ]
    row = one(
        computed(job, edges, units, design=design).findings.estimates,
        estimator="adjusted",
        estimand="tau",
        selected=True,
    )
    assert row["estimate"] == pytest.approx(4, abs=0.4)
    long[1:].to_parquet(tmp_path / "long.parquet")
    with pytest.raises(InputError, match=r"1 unit\(s\) \('0'\) do not have exactly one arm"):
        assigned(job, units, design)


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            lambda u: u.assign(z=u.z.where(u.id != 7, 1 - u.z)),
            CLUSTER,
            r"1 cluster\(s\) \('1'\) of 'c' hold more than one value of 'z'",
        ),
        (lambda u: u.assign(c=u.c.where(u.id != 7)), CLUSTER, r"\('7'\) have an empty 'c'"),
        (
            lambda u: u.assign(q=np.where(u.id == 9, 1, 0.5)),
            {"kind": "bernoulli", "p_column": "q"},
            "not between 0 and 1",
        ),
        (lambda u: u.assign(z=(u.id == 0) * 1), SPEC["design"], "arm '1' of 'z' has 1 of 1,500 units"),
        (lambda u: u[:20], SPEC["design"], "has 20 usable unit"),
    ],
)
def test_data_that_contradicts_its_design_is_refused(job, units, change, design, message):
    with pytest.raises(InputError, match=message):
        assigned(job, change(units), design)
