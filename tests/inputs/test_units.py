import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from netmotif_spark import InputError
from netmotif_spark.engine import keys
from netmotif_spark.health.outsiders import friends_inside
from netmotif_spark.inputs.categories import count_spellings
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.edge_list import open_edges, units_of_edges
from netmotif_spark.inputs.edges import induce
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.inputs.units import read_units
from netmotif_spark.spec.data import Edges
from tests.helpers import DAY, SPEC, computed

pytestmark = pytest.mark.each_engine


def population(job, frame, **changes):
    spec = load_spec(SPEC | changes, DAY, ["edges", "units"])
    return read_units(
        open_table(job.root.spark, spec.units, UnitsAsked.of(spec).columns, frame),
        spec,
        job.scratch,
        job.ledger,
    )


@pytest.fixture
def units(sample):
    return sample[1][:100]


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ((False, True), {}),
        (("No", "YES"), {}),
        (("f", "t"), {}),
        ((0.0, 1.0), {}),
        (("None", "it's B"), {"control": "None", "treated": "It's b"}),
    ],
)
def test_treatment_labels(job, units, labels, named):
    found = population(job, units.assign(z=np.array(labels)[units.z]), units={"treatment": "z"} | named)
    assert {int(row.id): row.arm for row in found.frame.collect()} == dict(
        zip(units.id, units.z, strict=True)
    )


def test_invalid_units_are_all_named_or_dropped_and_counted(job, units):
    extra = pd.DataFrame(
        {"id": [0, 1, 200, 201, None], "z": [1 - units.z[0], units.z[1], "maybe", None, 1], "y": 9.0, "x": 0}
    )
    frame = pd.concat([units, extra])
    with pytest.raises(InputError) as refused:
        population(job, frame)
    for words in (
        "1 unit(s) are in two arms of 'z' ('0')",
        "'maybe'",
        "have rows that differ ('1')",
        "empty 'id'",
        "on_invalid: drop",
    ):
        assert words in str(refused.value)
    assert population(job, frame, units={"treatment": "z", "on_invalid": "drop"}).layout.units == 98
    assert job.ledger.counts["units_without_arm"] == 2


def test_an_infinite_covariate_is_refused(job, units):
    with pytest.raises(InputError, match=r"infinite value in one of \['w'\] \('4'\)"):
        population(job, units.assign(w=np.where(units.id == 4, -np.inf, 1)), covariates=["w"])


def test_large_ids_survive_beside_nulls_and_rounded_ones_are_refused(job, units):
    ids = pd.array([2**53 + n for n in range(99)] + [None], "Int64")
    dropping = {"units": {"treatment": "z", "on_invalid": "drop"}}
    for column in (ids, ids.astype(object)):
        assert {row.id for row in population(job, units.assign(id=column), **dropping).frame.collect()} == {
            str(2**53 + n) for n in range(99)
        }
    with pytest.raises(InputError, match="rounded"):
        population(job, units.assign(id=ids.astype(float)), **dropping)


def test_an_accent_is_the_same_composed_or_combining(job, units):
    spellings = ("Jos\u00e9", "Jose\u0301")
    found = population(job, units.assign(id=[f"{spellings[n % 2]}{n}" for n in units.id]))
    ring = pd.DataFrame(
        [(f"{spellings[0]}{n}", f"{spellings[1]}{(n + 1) % 100}") for n in units.id]
        + [(f"{spellings[0]}7", f"{spellings[1]}7"), (None, "x")]
    )
    table = open_edges(job.root.spark, Edges(), ring)
    assert induce(table, found.frame, 100, job.scratch, job.ledger).count == 100
    assert {
        "self_loops": 1,
        "outside_edge_rows": 0,
        "empty_edge_rows": 1,
    }.items() <= job.ledger.counts.items()
    assert units_of_edges(open_edges(job.root.spark, Edges(), ring[:-1]), job.scratch)[1] == 100


def test_colliding_keys_are_noticed_and_salted_apart(spark, monkeypatch):
    real = keys.key_of
    monkeypatch.setattr(
        keys,
        "key_of",
        lambda text, salt: real(text, salt) if salt > 1 else F.pmod(real(text, salt), F.lit(5)),
    )
    assert keys.clean_salt(spark.range(10).selectExpr("string(id) id"), "id") == 2


def test_text_covariates_are_encoded_and_too_many_levels_refused(job, units):
    frame = units.assign(city=np.array(["Oslo", "Lima", None])[units.id % 3])
    frame.loc[[0, 3], "city"] = ["OSLO.", "Ｏｓｌｏ"]
    found = population(job, frame, covariates=["city"])
    assert job.ledger.counts["respelled:city"] == 2
    assert found.layout.categories["city"] == ("Lima", "Oslo") and job.ledger.counts["empty:city"] == 33
    city = found.layout.category_column("city")
    np.testing.assert_equal(
        [found.frame.where(f"id = '{n}'").first()["values"][city] for n in range(3)], [1, 0, np.nan]
    )
    with pytest.raises(InputError, match="'y' has more than 20 different values"):
        population(job, units, neighbor_attributes=["y"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: "u" + e.astype(str), "Edge ids look like 'u0'.*unit ids look like '"),
        (lambda e: pd.concat([e[:2], e + 5000]), "only 2 of 4,502 edges join two units"),
        (lambda e: e[:0], "no edge between two different ids"),
    ],
)
def test_edges_that_do_not_match_the_units_stop_the_run(job, sample, change, message):
    with pytest.raises(InputError, match=message):
        computed(job, change(sample[0]), sample[1])


@pytest.mark.parametrize(
    ("column", "on_invalid", "message"),
    [
        ("order_id", "error", "which differ in 'order_id'.* aggregate it first"),
        ("y", "drop", "several rows per user.*GROUP BY"),
    ],
)
def test_a_row_per_order_or_day_is_refused_with_how_to_aggregate(job, units, column, on_invalid, message):
    rows = units.loc[units.index.repeat(1 + units.z)].assign(**{column: lambda frame: range(len(frame))})
    with pytest.raises(InputError, match=message) as refused:
        population(job, rows, units={"treatment": "z", "on_invalid": on_invalid})
    assert "on_invalid" not in str(refused.value)
    if column == "order_id":
        assert population(job, rows, units={"treatment": "z", "repeats": "collapse"}).layout.units == 100


def test_the_region_na_is_a_segment_and_empty_ones_are_counted(job, units, tmp_path):
    units.assign(region=np.array(["NA", "EMEA", "None", "NULL"])[units.id % 4]).to_csv(
        tmp_path / "u.csv", index=False
    )
    spec = load_spec(
        SPEC | {"units": {"path": tmp_path / "u.csv", "treatment": "z"}, "segments": ["region"]},
        DAY,
        ["edges"],
    )
    found = read_units(
        open_table(job.root.spark, spec.units, UnitsAsked.of(spec).columns), spec, job.scratch, job.ledger
    )
    assert found.layout.categories["region"] == ("EMEA", "NA", "None")
    assert any(note.startswith("25 row(s) with an empty 'region' are in none") for note in job.ledger.notes)


def test_an_integer_end_matches_only_the_id_that_spells_it(job):
    spark = job.root.spark
    units = spark.createDataFrame(
        [("1", 1), ("007", 2), ("+8", 3), ("-9", 4), ("x", 5)], "id string, key long"
    )
    edges = spark.createDataFrame([(1, 7), (1, 8), (1, -9), (1, 1), (None, 1)], "a int, b long")
    induced = induce(open_edges(spark, Edges(mutual_only=True), edges), units, 5, job.scratch, job.ledger)
    assert [row[:2] for row in induced.rows.collect()] == [(1, 4)] and induced.outside.total == 0
    assert {
        "self_loops": 1,
        "outside_edge_rows": 2,
        "empty_edge_rows": 1,
    }.items() <= job.ledger.counts.items()


def test_a_column_of_many_spellings_hides_none_of_another(spark):
    rows = spark.range(300).selectExpr("string(id) many", "if(id % 3 = 0, null, string(id % 3)) few")
    crowded, roomy = (count_spellings(rows, {"many": limit, "few": 5}) for limit in (20, 400))
    assert crowded["few"] == roomy["few"] == {"1": 100, "2": 100}
    assert (len(crowded["many"]), len(roomy["many"])) == (20, 300)


def test_the_units_that_each_friend_knows_are_counted_once(job, sample):
    edges, units = sample
    users = population(job, units[::2])
    repeated = pd.concat([edges, edges[::3].rename(columns={"src": "dst", "dst": "src"})])
    listed = open_edges(job.root.spark, Edges(), repeated)
    induced = induce(listed, users.frame, users.layout.units, job.scratch, job.ledger)
    graph = nx.Graph(edges.values.tolist())
    expected = []
    for is_outside in (0, 1):
        known = [sum(it % 2 == 0 for it in graph[friend]) for friend in graph if friend % 2 == is_outside]
        x = np.log([it for it in known if it])
        expected.append([len(x), x.sum(), x @ x])
    np.testing.assert_allclose(friends_inside(induced, job.scratch), expected)
    assert induced.outside.total == sum((a + b) % 2 for a, b in graph.edges)
