"""A long line is read whole up to the limit, and refused at once beyond it."""

import bz2
import gzip
import json

import numpy as np
import pytest

from netmotif_spark import InputError
from netmotif_spark.engine.files import Files
from netmotif_spark.inputs.files import line_limit
from netmotif_spark.inputs.files.line_limit import MAX_LINE_BYTES, refuse_long_lines
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.preflight import column_problems
from netmotif_spark.spec.data import Source
from tests.inputs.test_files import edges_in, units_in, written

pytestmark = pytest.mark.each_engine

ROWS = b"id,city,spend\n" + b"1,Bern,1.5\n" * 40_000  # More than is sniffed
NOTE = "x" * 400_000


def test_a_hub_on_the_first_line_of_a_part_keeps_its_friends(job, tmp_path):
    friends = [str(10**6 + number) for number in range(1, 40_001)]
    (tmp_path / "parts").mkdir()
    written(tmp_path / "parts", " ".join(["1000000", *friends]) + "\n", "part-0.txt")
    written(tmp_path / "parts", "1 2 3\n", "part-1.txt")
    found = edges_in(job, str(tmp_path / "parts"), format="adjacency")
    assert found == [("1", "2"), ("1", "3"), *(("1000000", it) for it in friends)]


@pytest.mark.parametrize(
    "content",
    [
        f'id,note,city,spend\n1,"{NOTE}",Bern,1.5\n',
        f"id,{NOTE},city,spend\n1,,Bern,1.5\n",
        json.dumps({"id": 1, "note": NOTE, "city": "Bern", "spend": 1.5}),
        gzip.compress(b"id,city,spend\n") + gzip.compress(b"1,Bern,1.5\n"),
    ],
    ids=["a long cell", "a long header", "JSON", "joined gzip files"],
)
def test_a_part_whose_first_bytes_hold_no_whole_row_is_read(job, tmp_path, content):
    path = written(tmp_path, content, "part.gz" if isinstance(content, bytes) else "part")
    assert units_in(job, path) == [("1", "Bern", 1.5)]


def test_a_part_is_never_taken_to_be_empty_by_its_first_bytes(job, tmp_path):
    (tmp_path / "parts").mkdir()
    written(tmp_path / "parts", "1,2\n", "a.csv")
    written(tmp_path / "parts", "# licence\n" * 40_000 + "2,3\n", "b.csv")
    with pytest.raises(InputError, match="b.csv has no row in its first"):
        edges_in(job, str(tmp_path / "parts"))


def test_leaping_finds_exactly_the_lines_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(line_limit, "MAX_LINE_BYTES", 50)
    monkeypatch.setattr(line_limit, "NEARBY_BYTES", 8)
    random, seen = np.random.default_rng(0), set()
    for _ in range(500):
        lines = [b"x" * length for length in random.choice([0, 3, 20, 49, 50, 51], 6)]
        content = random.choice([b"\n", b"\r", b"\r\n"]).join(lines)
        try:
            refuse_long_lines(Files(), written(tmp_path, content), len(content))
            is_refused = False
        except InputError:
            is_refused = True
        assert is_refused == (max(map(len, lines)) > 50), content
        seen.add(is_refused)
    assert seen == {True, False}


@pytest.mark.parametrize("before", [b"", ROWS], ids=["first", "late"])
def test_a_line_past_the_limit_is_refused_before_spark_starts(tmp_path, before):
    path = written(tmp_path, before + b"x" * (MAX_LINE_BYTES + 1) + b"\n2,Bern,1\n")
    assert "has a line of over 16 MB" in column_problems(Source(path=path), ["id"])[0]


@pytest.mark.parametrize(
    ("name", "compress"), [("a.csv.gz", gzip.compress), ("a.csv.bz2", bz2.compress), ("a.csv", gzip.compress)]
)
def test_a_compressed_line_past_the_limit_is_refused(job, tmp_path, name, compress):
    source = Source(path=written(tmp_path, compress(ROWS + b"x" * (MAX_LINE_BYTES + 9) + b"\n"), name))
    with pytest.raises(InputError, match=f"{name} has a line of over 16 MB"), blaming(source):
        units_in(job, source.path)
