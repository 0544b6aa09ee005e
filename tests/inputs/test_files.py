"""Each spelling of a file must give the cells of the clean one."""

import bz2
import gzip
import json

import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.whole import read_graph
from netmotif_spark.spec.data import Edges, Source

pytestmark = pytest.mark.each_engine

EDGES = "1,2\n2,3\n3,10\n"
UNITS = "id,city,spend\n1,Zürich,1.5\n2,Köln,1200.25\n3,Bern,\n"
EDGE_FILES = {
    "no header": EDGES,
    "header": "a,b\n" + EDGES,
    "numpy.savetxt": "".join(f"{a:.18e} {b:.18e}\n" for a, b in ((1, 2), (2, 3), (3, 10))),
    "scientific": "a;b\n1,00E+00;2\n2;3\n3;1,00E+01\n",
    "snap": "# Directed graph, with a comma\r\n# From\tTo\r\n"
    + EDGES.replace(",", "\t").replace("\n", "\r\n"),
    "konect": "% sym\n% 3 4\n  1   2  0.5 17\n2 \t 3 1 18\n# note\n\n3 10 1 19",
    "title": "Friends as of March\n\nUser Id;Friend Id\n" + EDGES.replace(",", ";"),
    "floats": "a,b\n1.0,2.0\n2, 3.00\n 3 ,10.0\n",
    "pandas index": ",a,b\n0,1,2\n1,2,3\n2,3,10\n",
    "named ends": "weight,target,source\n9,2,1\n9,3,2\n9,10,3\n",
    "quoted": '"a","b"\n"1","2"\n"2","3"\n"3","10"\n',
    "joined parts": "a,b\n1,2\na,b\n2,3\n3,10\n,\n",
    "gzip": gzip.compress(EDGES.encode()),
    "utf-16": ("a\tb\r\n" + EDGES.replace(",", "\t")).encode("utf-16"),
    "json lines": '{"a": 1, "b": 2}\n\n{"b": "3", "a": 2.0}\n{"a": 3, "b": 10}\n',
}
UNIT_FILES = {
    "clean": UNITS,
    "bom and crlf": "\ufeff" + UNITS.replace("\n", "\r\n"),
    "old mac": UNITS.replace("\n", "\r"),
    "utf-16 without a mark": UNITS.encode("utf-16-be"),
    "utf-32": UNITS.encode("utf-32"),
    "dollars": 'id,city,spend\n1,Zürich,$1.50\n2,Köln,"$1,200.25"\n3,Bern,\n',
    "euros": "id;city;spend\n1;Zürich;1,50\u00a0€\n2;Köln;1.200,25 €\n3;Bern;-\n",
    "bzip2": bz2.compress(UNITS.encode()),
    "quick bzip2": bz2.compress(UNITS.encode(), 1),
    "german excel": "sep=;\nid;city;spend\n1;Zürich;1,5\n2;Köln;1.200,25\n3;Bern;#N/A\n;;\n",
    "title and spaces": "Export, March\n,,\n ID , City,Spend.\n 1 , Zürich "
    ',1.5\n\n2,"Köln","1,200.25"\n3,Bern,NULL\n',
    "line breaks in cells": 'id,note,city,spend\n1,"a, ""b""\nc",Zürich,1.5\n2,5" '
    "disk,Köln,1.20025e3\n3,,Bern,NA\n",
}


def written(tmp_path, content, name="file.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(tmp_path / name)


def edges_in(job, path, **options):
    table = open_edges(job.root.spark, Edges(path=path, **options)).table
    ends = table.source.src, table.source.dst
    rows = table.frame.select(*map(table.identifier, ends), *table.faults(*ends))
    report_faults(rows, path)
    return sorted(row[:2] for row in rows.collect())


def units_in(job, path, **options):
    table = open_table(job.root.spark, Source(path=path, **options), ["id", "city", "spend"])
    spend = NumberColumn(table, "spend", "n")
    rows = job.scratch.materialize(
        table.frame.select(
            table.identifier("id").alias("id"),
            table.text("city").alias("city"),
            *spend.columns(),
            *table.faults("id"),
        )
    )
    report_faults(rows, path)
    return sorted(
        map(
            tuple,
            rows.select("id", "city", spend.parsed(rows.agg(*spend.profile()).first().asDict())).collect(),
        )
    )


@pytest.mark.parametrize("form", EDGE_FILES)
def test_edge_lists_as_downloaded(job, tmp_path, form):
    assert edges_in(job, written(tmp_path, EDGE_FILES[form])) == [("1", "2"), ("2", "3"), ("3", "10")]


@pytest.mark.parametrize("form", UNIT_FILES)
def test_tables_as_spreadsheets_save_them(job, tmp_path, form):
    assert units_in(job, written(tmp_path, UNIT_FILES[form])) == [
        ("1", "Zürich", 1.5),
        ("2", "Köln", 1200.25),
        ("3", "Bern", None),
    ]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("source,target\nann,bo\n", ("ann", "bo")),
        ("ann,bo\nbo,cy\n", ("ann", "bo")),
        ("user1,user2\nuser3,user4\n", ("user1", "user2")),
        ("#ai,#ml\n#ml,#nlp\n", ("#ai", "#ml")),
        ("007,7\n7,8\n", ("007", "7")),
        ("from to\n李雷 Дима\n", ("李雷", "Дима")),
        ("a,b\n9007199254740993,9007199254740992\n", ("9007199254740993", "9007199254740992")),
    ],
)
def test_a_header_is_never_an_edge_nor_an_edge_a_header(job, tmp_path, text, first):
    assert edges_in(job, written(tmp_path, text))[0] == first


def test_folders_and_globs_of_parts_in_any_column_order(job, tmp_path):
    folder = tmp_path / "parts [x]"
    folder.mkdir()
    for name, text in {
        "p0.csv": "a,b\n1,2\n",
        "p1.csv": "b,a\n3,2\n",
        "p2.csv.gz": gzip.compress(b"a,b\n3,10\n"),
        "p3.csv": "",
        "_SUCCESS": "x",
    }.items():
        written(folder, text, name)
    assert edges_in(job, str(folder)) == [("1", "2"), ("2", "3"), ("3", "10")]
    assert edges_in(job, f"file:{tmp_path}/parts*/p[01].csv") == [("1", "2"), ("2", "3")]


def test_a_json_key_that_the_first_part_lacks(job, tmp_path):
    folder = tmp_path / "parts"
    folder.mkdir()
    written(folder, '{"id": 1, "city": "Bern"}\n', "p0.json")
    written(folder, '{"id": 2, "city": "Köln", "spend": 1.5}\n', "p1.json")
    assert units_in(job, str(folder)) == [("1", "Bern", None), ("2", "Köln", 1.5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'id,city,spend\n1,a,"1,200"\n',
            r"'spend' has 1 value\(s\) such as '1,200' that could be decimals or thousands. Set `decimal`",
        ),
        ("id;city;spend\n1;a;1,5\n2;a;2.5\n3;a;3,5\n", "such as '2.5' that do not use ','"),
        ("id,city,spend\n1,a,12 EUR\n", "such as '12 eur' that are not numbers"),
        ("id,city,spend\n1,a,$12\n2,a,€12\n", r"sign '€', and others with '\$'"),
        ("id,city,spend\n1,a,R$12\n2,a,12\n", r"sign 'R\$', and others with none"),
        (UNITS.encode("cp1252"), "line 2: the text is not UTF-8. Save it as UTF-8, or set `encoding`"),
        ('{"id": 9007199254740993.0, "city": "a", "spend": 1}\n', "rounded as a floating-point number"),
        ('{"id": 1.23457e+08, "city": "a", "spend": 1}\n', "rounded as a floating-point number"),
        ("id,city,spend\n1,a,1\n2,a,1,5\n", "more cells than the header, such as '2,a,1,5'"),
        ("id,city,spend\n1.23457E+17,a,1\n", "rounded as a floating-point number"),
        ("id,city,spend\n1.4E+02,a,1\n", "rounded as a floating-point number"),
        ("id,city,spend\n9.007199254740992000e+15,a,1\n", "rounded as a floating-point number"),
        ("id,town,spend\n1,a,1\n", "no column 'city'"),
        ("id,city,City,spend,Spend.\n1,a,a,1,1\n".replace("city", "CITY"), "2 columns could be 'city'"),
        (b"id,city,spend\n" + b"1,a,1\n" * 50_000 + b"2,K\xf6ln,1\n", "not in the file's encoding"),
        ('{"id": 1, "city": "a", "spend": 1}\n{"id": 2, "ci\n', "not one JSON object"),
        ("id,city,spend\n1,Köln,1\n2,Köln,1\n".encode() + b"3,\xe9,1\n", "line 4: the text is not UTF-8"),
        (b"PK\x03\x04\x14\x00", "Excel workbook"),
    ],
    ids=range(18),
)
def test_what_could_be_misread_is_refused(job, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        units_in(job, written(tmp_path, content))


def test_options_settle_what_is_ambiguous(job, tmp_path):
    path = written(tmp_path, "id;city;spend\n1;Москва;1,200\n".encode("cp1251"))
    assert units_in(job, path, encoding="cp1251", decimal=",") == [("1", "Москва", 1.2)]


def test_a_currency_sign_goes_on_either_side_of_a_minus_and_a_filter_sees_the_number(job, tmp_path):
    path = written(tmp_path, "id,city,spend\n1,a,-$5\n2,a,$-2.5\n3,a,$ 30\n4,a,$4\n")
    assert [it[2] for it in units_in(job, path, where="spend < 10")] == [-5, -2.5, 4]


def test_json_lines_as_python_writes_them(job, tmp_path):
    """A gap makes floats of a column's ids, and is itself written as NaN."""
    text = 'say "NaN": 12345678.0 \\'
    rows = [
        {"id": 12340000.0, "city": text, "spend": float("nan"), "more": {"id": 2.0**53 - 1}},
        {"id": 12340001.0, "city": float("nan"), "spend": -float("inf"), "more": {"id": float("nan")}},
        {"id": 7.0, "city": "Bern", "spend": 123456789.25, "more": {"id": 10**7 * 1.0}},
    ]
    path = written(tmp_path, "".join(json.dumps(row) + "\n" for row in rows), "units.jsonl")
    expected = [("12340000", text, None), ("12340001", None, -float("inf")), ("7", "Bern", 123456789.25)]
    assert units_in(job, path) == expected
    assert units_in(job, path, where="city IS NULL") == expected[1:2]
    table = open_table(job.root.spark, Source(path=path), ["more.id"])
    nested = table.frame.select(table.identifier("more.id")).collect()
    assert [it[0] for it in nested] == [str(2**53 - 1), None, "10000000"]


def test_a_delta_version_and_a_filter(job, spark, tmp_path):
    path = str(tmp_path / "delta")
    for rows in ([(1, 2, "a"), (2, 3, "b")], [(8, 9, "a")]):
        spark.createDataFrame(rows, "u long, v long, day string").write.format("delta").mode(
            "overwrite"
        ).save(path)
    assert edges_in(job, path, version=0, where="day = 'a'") == [("1", "2")]
    with pytest.raises(InputError, match="`where` is not a valid filter"):
        edges_in(job, path, where="night = 'a'")


def test_a_truncated_download_is_bad_input(job, tmp_path):
    whole = gzip.compress("".join(f"{n},{n * 7 % 5003}\n" for n in range(5000)).encode())
    with pytest.raises(InputError, match=r"cut.csv.gz cannot be read .* damaged or unfinished") as refused:
        read_graph(job, Edges(path=written(tmp_path, whole[:-2000], "cut.csv.gz")))
    assert "\tat " not in str(refused.value)
