"""Files as R, pandas, Spark, Hive, Postgres, networkx and igraph write them: read right, or refused by
name.
"""

import json
import uuid
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from pyarrow import parquet

from netmotif_spark import InputError
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.edges import induce
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.preflight import column_problems
from netmotif_spark.spec.data import Edges, Source
from tests.inputs.test_files import edges_in, units_in, written

pytestmark = pytest.mark.each_engine

GRAPH = nx.gnm_random_graph(60, 300, seed=0)
EDGES = (
    pd.DataFrame(GRAPH.edges, columns=["user_id", "friend_id"])
    .sample(frac=1, random_state=0)
    .reset_index(drop=True)
)
PAIRS = sorted(EDGES.astype(str).itertuples(index=False, name=None))
UNITS = pd.DataFrame({"id": [1, 2], "city": ["Bern", "Köln"], "spend": [1.5, 2.0]})
UNIT_ROWS = [("1", "Bern", 1.5), ("2", "Köln", 2.0)]


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def spaced(form):
    return lines(form.format(row=row + 1, a=a, b=b) for row, (a, b) in enumerate(EDGES.to_numpy()))


READABLE = {
    "R's write.table": '"from" "to"\n' + spaced('"{row}" {a} {b}'),
    "the same with no header": spaced('"{row}" {a} {b}'),
    "an edge id first": "id,user_id,friend_id\n" + spaced("{row},{a},{b}"),
    "an id with gaps, and a weight": "key,weight,user_id,friend_id\n" + spaced("e{row}0,1,{a},{b}"),
    "networkx's attributes": lines(
        f"{a} {b} " + ("{'weight': 3}" if a % 2 else "{}") for a, b in EDGES.to_numpy()
    ),
    "Matrix Market": "%%MatrixMarket matrix coordinate pattern general\n60 61 300\n" + spaced("{a} {b}"),
    "Hive's text": spaced("{a}\x01{b}"),
}
OTHER_FORMATS = {
    "adjacency list": lines(nx.generate_adjlist(GRAPH)),
    "like an adjacency": lines(
        ",".join([*map(str, [n, *GRAPH[n]]), *[""] * (30 - GRAPH.degree[n])]) for n in GRAPH
    ),
    "Pajek": lines(nx.generate_pajek(GRAPH)),
    "GML": lines(nx.generate_gml(GRAPH)),
    "GraphML": lines(nx.generate_graphml(GRAPH)),
    "DOT": "/* Created by igraph */\ngraph {\n" + spaced("  {a} -- {b};") + "}\n",
    "DIMACS": "c made up\np edge 60 300\n" + spaced("e {a} {b}"),
    "LGL": lines(f"# {n}\n" + lines(f"{friend} 2" for friend in GRAPH[n]).strip() for n in GRAPH),
    "Trivial Graph": lines(f"{n} {n + 1}" for n in GRAPH) + "#\n" + spaced("{a} {b}"),
    "units or types": "source,target\n-,-\n" + spaced("{a},{b}"),
}


@pytest.mark.parametrize("form", READABLE)
def test_the_ends_are_found_and_named(job, tmp_path, form):
    path = written(tmp_path, READABLE[form])
    assert edges_in(job, path) == PAIRS
    assert "ends are the columns" in open_edges(job.root.spark, Edges(path=path)).table.notes[-1]


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_other_graph_formats_are_refused_by_name(tmp_path, name):
    (problem,) = column_problems(Edges(path=written(tmp_path, OTHER_FORMATS[name])), [])
    assert name in problem


def test_an_adjacency_list_is_read_when_the_spec_says_so(job, tmp_path):
    listed = lines(f"{user}: {list(friends)}" for user, friends in EDGES.groupby("user_id").friend_id)
    for text in (listed, lines(nx.generate_adjlist(GRAPH))):
        assert edges_in(job, written(tmp_path, text), format="adjacency") == PAIRS


def test_in_a_frame_too_the_data_decide_which_columns_are_ends(job):
    def ends(frame):
        source = open_edges(job.root.spark, Edges(), frame).options
        return source.src, source.dst

    random = np.random.default_rng(0)
    assert ends(EDGES.reset_index()) == ("user_id", "friend_id")
    referrals = pd.DataFrame(
        {"user": range(200), "referrer": random.integers(200, size=200), "paid": random.random(200)}
    )
    assert ends(referrals) == ("user", "referrer")
    for doubtful in (
        referrals.assign(paid=random.integers(200, size=200)),
        EDGES.assign(kind=1).iloc[:, [0, 2, 1]],
    ):
        with pytest.raises(InputError, match="not clear which columns are the edges' ends"):
            ends(doubtful)


@pytest.mark.parametrize(
    "text",
    [
        lines(nx.generate_multiline_adjlist(GRAPH)),
        "user\tfriends\n" + lines(f"{n}\t{{{n + 1},{n + 2}}}" for n in GRAPH),
    ],
)
def test_lists_in_place_of_an_end_are_refused(job, tmp_path, text):
    units = job.root.spark.range(60).selectExpr("string(id) id", "id key")
    with pytest.raises(InputError, match="no edge list"):
        induce(
            open_edges(job.root.spark, Edges(path=written(tmp_path, text))),
            units,
            60,
            job.scratch,
            job.ledger,
        )


@pytest.mark.parametrize("inside", ["friends/ds=1", "friends/*/*.parquet", "friends/ds=*", "."])
def test_a_path_into_a_delta_table_is_refused(tmp_path, inside):
    write_deltalake(tmp_path / "friends", EDGES.assign(ds="1"), partition_by=["ds"])
    with pytest.raises(InputError, match=f"inside the Delta table .* Give `path: {tmp_path}/(./)?friends`"):
        Listing(Source(path=f"{tmp_path}/{inside}"))


def test_what_a_listing_takes_and_leaves(tmp_path):
    for name in (
        "a.csv",
        "x/b.csv",
        "x/y/c.csv",
        "_SUCCESS",
        "_late.csv",
        "t/data/d.csv",
        "t/metadata/v1.metadata.json",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("1,2\n")

    def listed(pattern):
        return [path.rpartition("/")[2] for path in Listing(Source(path=f"{tmp_path}/{pattern}")).sizes]

    assert listed("x/**/*.csv") == listed("x") == ["b.csv", "c.csv"] and listed("{a,z}.csv") == ["a.csv"]
    with pytest.raises(InputError, match="inside the Iceberg table"):
        listed("t/data")
    (tmp_path / "t/metadata/v1.metadata.json").unlink()
    assert "skipped '_late.csv', since" in Listing(Source(path=str(tmp_path))).notes[0]
    (tmp_path / "x/_spark_metadata").mkdir()
    (tmp_path / "x/_spark_metadata/0").write_text("v1\n" + json.dumps({"path": f"file:{tmp_path}/x/b.csv"}))
    assert listed("x") == ["b.csv"]


def test_subfolders_and_colons_in_any_format(job, tmp_path):
    for kind in ("parquet", "csv"):
        for name, part in (("a_03:30:00", EDGES[:100]), ("late/b", EDGES[100:200]), ("day=2/c", EDGES[200:])):
            (tmp_path / kind / name).parent.mkdir(parents=True, exist_ok=True)
            getattr(part, f"to_{kind}")(tmp_path / kind / f"{name}.{kind}", index=False)
        assert edges_in(job, str(tmp_path / kind), src="user_id", dst="friend_id") == PAIRS


@pytest.mark.parametrize("kind", ["csv", "json", "parquet"])
def test_partition_folders_are_columns(job, tmp_path, kind):
    for at, folder in enumerate(
        ("day=1/city=A%2FB+C", "day=1/city=Köln", "day=10/city=__HIVE_DEFAULT_PARTITION__")
    ):
        (tmp_path / "units" / folder).mkdir(parents=True)
        options = {"orient": "records", "lines": True} if kind == "json" else {"index": False}
        getattr(pd.DataFrame({"id": [at], "spend": [1.5]}), f"to_{kind}")(
            tmp_path / "units" / folder / "part", **options
        )
    assert units_in(job, str(tmp_path / "units")) == [
        ("0", "A/B+C", 1.5),
        ("1", "Köln", 1.5),
        ("2", None, 1.5),
    ]
    assert units_in(job, f"{tmp_path}/units/day=*", where="day > 2") == [("2", None, 1.5)]


ODD_COLUMNS = {
    "device": pa.array([uuid.UUID(int=n).bytes for n in (1, 2)], pa.uuid()),
    "clock": pa.array([1, 2], pa.time64("ns")),
    "half": pa.array(np.array([1.5, 2], np.float16)),
    "wide": pa.array([Decimal(1), Decimal(2)], pa.decimal256(50, 2)),
    "nothing": pa.nulls(2),
    "CITY": pa.array([1, 2]),
}


def test_unused_columns_of_any_type_and_used_ones_of_odd_types(job, tmp_path):
    (tmp_path / "parts").mkdir()
    for row, disputed in enumerate((pa.array(["a"]), pa.array([[1]]))):
        odd = {name: column[row : row + 1] for name, column in ODD_COLUMNS.items() if row or name != "CITY"}
        parquet.write_table(
            pa.table(UNITS[row : row + 1].to_dict("list") | odd | {"tags": disputed}),
            tmp_path / f"parts/{row}",
        )
    assert units_in(job, str(tmp_path / "parts")) == UNIT_ROWS
    parquet.write_table(
        pa.table({"id": ODD_COLUMNS["device"], "city": UNITS.city, "spend": ODD_COLUMNS["half"]}),
        tmp_path / "odd",
    )
    assert units_in(job, str(tmp_path / "odd")) == [
        (str(uuid.UUID(int=int(n))), *rest) for n, *rest in UNIT_ROWS
    ]
    frame = UNITS.assign(
        z=[1j, 2j], raw=[b"\xff", "mixed"], sparse=pd.arrays.SparseArray([0, 1]), gap=pd.to_timedelta([1, 2])
    )
    table = open_table(job.root.spark, Source(), ["id", "spend"], frame)
    assert [tuple(row) for row in table.frame.select(table.raw("id"), table.raw("spend")).collect()] == [
        (1, 1.5),
        (2, 2),
    ]


def test_timestamps_in_a_filter_mean_what_pandas_meant(job, tmp_path):
    times = pd.to_datetime(["2026-02-28 23:59:59.999999999", "2026-03-01 00:00:00.000000001"])
    (tmp_path / "parts").mkdir()
    UNITS.assign(ts=times).to_parquet(tmp_path / "naive")
    UNITS.assign(ts=times.tz_localize("UTC").tz_convert("Asia/Tokyo")).to_parquet(tmp_path / "zoned")
    UNITS.assign(ts=times).to_parquet(tmp_path / "impala", use_deprecated_int96_timestamps=True)
    for name in ("naive", "zoned", "impala"):
        assert units_in(job, str(tmp_path / name), where="ts >= '2026-03-01'") == UNIT_ROWS[1:]
    assert units_in(job, str(tmp_path / "naive"), where=f"ts >= {times[1].value}") == UNIT_ROWS[1:]


def test_text_as_bytes_decimal_labels_and_postgres_booleans(job, tmp_path):
    columns = {
        "id": pa.array([b"1", b"2"]),
        "city": pa.array([city.encode() for city in UNITS.city]),
        "spend": UNITS.spend,
    }
    parquet.write_table(pa.table(columns), tmp_path / "hive")
    assert units_in(job, str(tmp_path / "hive")) == UNIT_ROWS
    labels = pa.array([Decimal(0), Decimal("0.50")], pa.decimal128(38, 18))
    parquet.write_table(
        pa.table(
            {
                "id": pa.array([Decimal(10), Decimal(200)], pa.decimal128(10, 2)),
                "city": labels,
                "spend": ["t", "f"],
            }
        ),
        tmp_path / "pg",
    )
    assert units_in(job, str(tmp_path / "pg")) == [("10", "0", 1), ("200", "0.5", 0)]


@pytest.mark.java
def test_a_collation_that_ignores_case_matches_ids_in_any_case(job, spark):
    edges = spark.createDataFrame(
        [("Ann", "BO"), ("bo", "Cy")], "a string collate UTF8_LCASE, b string collate UTF8_LCASE"
    )
    units = job.root.spark.createDataFrame([("ann", 1), ("Bo", 2), ("cy", 3)], "id string, key long")
    rows = induce(open_edges(job.root.spark, Edges(), edges), units, 3, job.scratch, job.ledger).rows
    assert sorted(row[:2] for row in rows.collect()) == [(1, 2), (2, 3)]


def test_backslash_escapes_as_spark_and_r_write_them(job, spark, tmp_path):
    cities = ['{"os":"ios","v":3}', 'say "hi", then \\', "C:\\dir,\\"]
    rows = [(str(at), city, 1.0) for at, city in enumerate(cities)]
    spark.createDataFrame(rows[:2], "id string, city string, spend double").coalesce(1).write.csv(
        str(tmp_path / "csv"), header=True
    )
    pd.DataFrame(rows[2:], columns=["id", "city", "spend"]).to_csv(tmp_path / "csv/pandas.csv", index=False)
    assert units_in(job, str(tmp_path / "csv")) == rows


@pytest.mark.parametrize(("page", "city"), [("cp1252", "Tromsø €"), ("cp1250", "Łódź"), ("gbk", "北京")])
def test_a_code_page_is_read_once_it_is_named_and_never_guessed(job, tmp_path, page, city):
    (tmp_path / "parts").mkdir()
    path = written(tmp_path / "parts", f"id,city,spend\n1,{city},1\n".encode(page))
    assert "set `encoding`" in column_problems(Source(path=path), ["id"])[0]
    written(tmp_path / "parts", f"id,city,spend\n2,{city},1\n".encode("utf-8-sig"), "marked.csv")
    assert units_in(job, str(tmp_path / "parts"), encoding=page) == [("1", city, 1), ("2", city, 1)]


def test_an_error_names_its_own_cause(job, engine, tmp_path):
    spark = job.root.spark
    with pytest.raises(
        InputError, match={"spark": "cannot be found.*Check its name.$", "sail": "in a catalog"}[engine]
    ):
        open_table(spark, Source(table="absent"), [])
    source = Source(path=written(tmp_path, "id,age\n1,old\n"), where="cast(age AS int) > 30")
    with pytest.raises(InputError, match="filter compares that value") as refused, blaming(source):
        open_table(spark, source, ["id"]).frame.collect()
    assert "damaged" not in str(refused.value)
    (tmp_path / "parts").mkdir()
    for name in "ac":
        UNITS.to_parquet(tmp_path / "parts" / name)
    written(tmp_path / "parts", "notes to self", "b")
    with pytest.raises(InputError, match="b is not plain Parquet"):
        open_table(spark, Source(path=str(tmp_path / "parts")), [])
