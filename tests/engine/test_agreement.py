"""Sail is held to Spark where engines differ: casts, times, regular expressions, nulls and Delta."""

import json
import random
import re
import shutil
from contextlib import contextmanager
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable
from pyarrow import parquet
from pyspark.sql import functions as F

from netmotif_spark import InputError
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.sessions import columns_for, open_session
from netmotif_spark.inputs.files.filters import with_matches
from netmotif_spark.inputs.files.numbers import number_cell, spelling
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.portable_filters import FUNCTIONS
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.inputs.id_forms import IdForm, bare
from netmotif_spark.spec.data import Events, Source
from netmotif_spark.tables.schemas import SCHEMAS
from tests.engines import in_zone
from tests.helpers import delta
from tests.inputs.test_times import ON_THE_CLOCK, REFUSED, WITH_A_ZONE, listed
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at

ZONE = "America/New_York"


@pytest.fixture
def engines(classic):
    @contextmanager
    def session(name, zone=ZONE):
        if name == "spark":
            with columns_for(classic):
                yield in_zone(classic, zone)
        else:
            with open_session(Launch("sail")) as sail:
                yield in_zone(sail, zone)

    return session


def assert_agree(engines, source, wanted, cells, zone=ZONE):
    """Row by row. Returns the rows."""
    found = {}
    for name in ("spark", "sail"):
        with engines(name, zone) as spark:
            table = open_table(spark, source, ["row", *wanted])
            rows = table.frame.select(table.raw("row").try_cast("long"), "fault", *cells(table)).collect()
            found[name] = sorted(map(tuple, rows), key=repr)
    assert len(found["spark"]) == len(found["sail"])
    differing = [pair for pair in zip(*found.values(), strict=True) if repr(pair[0]) != repr(pair[1])]
    assert not differing, "\n".join(map(repr, differing[:20]))
    return found["spark"]


def mutated(texts, alphabet, count):
    """Each text, and many with a character or two changed."""
    draw = random.Random(0)
    found = list(texts)
    while len(found) < count:
        text = draw.choice(texts)
        for _ in range(draw.choice([1, 1, 2])):
            at = draw.randrange(len(text) + 1)
            text = text[:at] + draw.choice([*alphabet, "", ""]) + text[at + draw.randrange(2) :]
        found.append(text)
    return found


def saved(folder, **columns):
    rows = pa.table(columns)
    parquet.write_table(rows.append_column("row", [np.arange(len(rows))]), folder / "cells.parquet")
    return str(folder / "cells.parquet")


def test_times(engines, tmp_path):
    forms = [*listed(ON_THE_CLOCK), *listed(WITH_A_ZONE), *REFUSED, "1772955000.25", "1.772955E+12"]
    forms += ["2026-03-08 02:30", "1 Nov 2026 1:30 AM", "2026-11-01 01:30:00"]
    texts = mutated(forms, "0123456789 :-+.TZ٣", 3000)

    def cells(table):
        time = time_of(table, "ts")
        time = F.when(F.year(time) < 2100, time)  # From then on, Sail knows no summer time.
        return table.raw("ts"), F.unix_micros(time), F.to_date(time).cast("string")

    rows = assert_agree(engines, Events(path=saved(tmp_path, ts=texts), time="ts"), ["ts"], cells)
    assert 500 < sum(row[3] is not None for row in rows) < 2500


def test_numbers_and_ids(engines, tmp_path):
    forms = [
        "1,234.50",
        "1.234,5",
        "$12",
        "12 €",
        "-1e-3",
        "−4",
        "1.39E+02",
        "007",
        "12.0",
        "inf",
        "yes",
        "t",
        "u_17",
    ]
    texts = mutated(forms, "0123456789 .,-+e\u00a0٣Éİ;", 3000)

    def cells(table):
        text = number_cell(table, "n")
        kind = spelling(text)
        form = IdForm(["u_17", "u_9", "u_230"])
        identifier = table.identifier("n")
        of_an_id = (identifier, bare(identifier), form.is_odd(identifier), form.lists_several(identifier))
        number = F.when(kind.isNull(), text.try_cast("double"))
        return text, kind, number, table.faults("n")[0], *of_an_id

    rows = assert_agree(engines, Source(path=saved(tmp_path, n=texts)), ["n"], cells)
    assert len({row[3] for row in rows}) == 6


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_quoted_cells(engines, tmp_path, delimiter):
    forms = ['"a,b",c', 'a, "b ""c"""', '"",""', r'"a\"b",c', "a,b", '5" nail,x', ' "a" , b ']
    lines = [f"{at},{line}" for at, line in enumerate(mutated(forms, 'a", \\', 1500))]
    plain = [f"-1,{'a' * 500},b"] * 600  # More than is sniffed
    (tmp_path / "t.csv").write_text("\n".join(["row,a,b", *plain, *lines]).replace(",", delimiter))
    source = Source(path=str(tmp_path / "t.csv"))
    rows = assert_agree(engines, source, ["a", "b"], lambda table: [table.raw("a"), table.raw("b")])
    by_row = {row[0]: row[1:] for row in rows}
    assert by_row[0] == (None, f"a{delimiter}b", "c") and by_row[3] == (None, 'a"b', "c")
    assert len({row[1] for row in rows}) >= 4


def test_json(engines, tmp_path):
    values = [
        "1.50",
        "1e-5",
        "12340000.0",
        "1" * 30,
        "NaN",
        '"NaN é"',
        "[1, 2.0]",
        '{"k": 1e22}',
        "true",
        "-0.0",
    ]
    forms = [f'{{"a": {value}, "b": {{"c": {value}}}}}' for value in values] + ['{"a": 1, "a": 2}']
    texts = mutated(forms, '01a" ,:{}', 1500)

    def cells(table):
        return table.raw("p"), table.raw("p.a"), table.raw("p.b.c")

    rows = assert_agree(engines, Source(path=saved(tmp_path, p=texts)), ["p.a", "p.b.c"], cells)
    assert 100 < sum(row[3] is not None for row in rows) < 1400
    texts = [text for text in texts if not re.search('" +a"|"a +"', text)]  # Such keys are refused.
    (tmp_path / "t.jsonl").write_text(
        "\n".join(f'{{"row": {at}, {text[1:]}' for at, text in enumerate(texts))
    )
    rows = assert_agree(engines, Source(path=str(tmp_path / "t.jsonl")), ["a"], lambda it: [it.raw("a")])
    assert len({row[1] for row in rows}) == 2
    with engines("sail") as spark, pytest.raises(Exception, match="single quotes, which only Spark reads"):
        open_table(spark, Source(path=saved(tmp_path, p=["{'a': 1}"])), ["p.a"])


def test_parquet_types(engines, tmp_path):
    moment = 1_772_955_000_123_456_789
    columns = {
        "nanoseconds": pa.array([moment, -1, None], pa.timestamp("ns")),
        "instants": pa.array([moment, -1, None], pa.timestamp("ns", "Asia/Tokyo")),
        "millis": pa.array([moment // 10**6, 0, None], pa.timestamp("ms", "Europe/Paris")),
        "day": pa.array([1, 20_000, None], pa.date32()),
        "unsigned": pa.array([2**64 - 1, 0, None], pa.uint64()),
        "category": pa.array(["a", " b", None]).dictionary_encode(),
        "bytes": pa.array([b"\xff\x00", "é".encode(), None]),
        "decimal": pa.array([1, 10, None], pa.decimal128(12, 2)),
        "floats": pa.array([0.1, float("nan"), 2.0**40], pa.float32()),
        "doubles": pa.array([0.25, 1e15, -0.0]),
        "truth": pa.array([True, False, None]),
        "nested": pa.array([{"k": 1}, {"k": None}, None]),
    }
    wanted = [name.replace("nested", "nested.k") for name in columns]
    source = Source(path=saved(tmp_path, **columns))
    rows = assert_agree(engines, source, wanted[2:], lambda table: map(table.text, wanted))
    assert rows[0][2:4] == ("2026-03-08 07:30:00.123456", "2026-03-08 03:30:00.123456")


FILTERS = r"""
    lower(s) = 'é b' | upper(s) LIKE 'É%' | length(s) > 2 | trim(s) = 'a' | ltrim(s) = 'a ' | rtrim(s) = ' a'
    substring(s, 2, 2) = ' b' | substr(s, -1) = 'b' | concat(s, 'x') = 'x' | replace(s, ' ', '') = 'a'
    startswith(s, 'É') | endswith(s, 'b') | contains(s, ' ') | split_part(s, ' ', 2) = 'b' | s ILIKE 'é_B'
    s NOT LIKE '%\_%' | s RLIKE '^[a-z ]+$' | s > 'B' | s IN ('', NULL) | s NOT IN ('a_') | s <=> NULL
    size(l) = 2 | isnull(n) | isnotnull(s) | coalesce(n, 0) < 1 | nvl(n, 5) = 5 | ifnull(x, 1) = 1
    nullif(n, 3) IS NULL | if(n > 0, x, 0) > 1 | greatest(n, x) > 2 | least(n, x) < 0
    cast(n AS string) = '3'
    cast(n AS decimal(9,2)) / 4 = 0.75 | try_cast(s AS int) = 12 | abs(n) = 7 | floor(y) = -3 | ceil(y) = 3
    round(y) = 3 | round(y, 1) = 0.1 | mod(n, 2) = -1 | pmod(n, 2) = 1 | sign(y) < 0 | sqrt(abs(n)) > 2
    pmod(xxhash64(s), 2) = 0 | n / 2 = 1.5 | n div 2 = -3 | x > 100 | x = x | x BETWEEN 0 AND 3 | n = '3'
    y = 0.05 | cast(y AS int) = -2 | CASE WHEN n > 0 THEN 1 ELSE y END < 0 | NOT (n > 0 AND s = 'a_')
    t >= '2026-03-08' | t < '2026-03-08 03:30:00' | t >= TIMESTAMP '2026-03-08 00:00:00'
    t > '2026-03-08T04:00:00Z'
    to_date(t) = '2026-03-07' | date(t) = d | year(t) = 2025 | month(t) = 12 | day(t) = 7 | dayofweek(t) = 7
    weekday(t) = 5 | hour(t) = 23 | minute(t) = 30 | datediff(t, d) = 0 | date_add(d, 1) = '2026-03-08'
    date_sub(d, 1) < DATE '2026-03-07' | d < current_date() | cast(t AS date) = d | w >= '2026-03-08' | w >= d
    hour(w) = 23 | t BETWEEN '2026-03-07' AND '2026-03-08' | t > '2026-03-08' OR to_date(t) = d
"""
ONLY_IN_UTC = "t >= DATE '2026-03-08' | t > d + INTERVAL 1 DAY | t < w | t BETWEEN '2026-03-01' AND d"
NEVER = r"s RLIKE '\\w' | md5(s) = 'a' | array_contains(l, 1) | n IN (SELECT 1) | s RLIKE 'a(?=b)'"


@pytest.mark.parametrize("zone", [ZONE, pytest.param("UTC", marks=pytest.mark.slow)])
def test_a_filter_means_the_same_or_is_refused_by_name(engines, tmp_path, zone):
    times = pd.to_datetime(
        ["2026-03-08 04:30", "2026-03-08 07:10", "2026-01-01 02:00", None, "2026-03-09 12:00"]
    )
    path = saved(
        tmp_path,
        s=["É b", " a ", "", None, "12"],
        n=[3, -7, 0, None, 3],
        x=[2.5, float("nan"), -0.0, None, 1e300],
        y=[2.5, -2.5, 0.05, None, 2.4],
        l=[[1, 2], [], [None], None, [1]],
        t=pa.array(times.tz_localize("UTC").as_unit("us")),
        w=pa.array((times - timedelta(hours=5)).as_unit("us")),
        d=[date(2026, 3, 7), date(2026, 3, 8), date(2025, 12, 31), None, date(2026, 3, 7)],
    )
    wheres = listed(FILTERS) + listed(ONLY_IN_UTC) * (zone == "UTC")
    assert set(re.findall(r"\w+", FILTERS)) >= FUNCTIONS
    found = {}
    for name in ("spark", "sail"):
        with engines(name, zone) as spark:
            table = open_table(spark, Source(path=path), ["row"])
            flagged = {where: with_matches(table, table.frame, {"kept": where}) for where in wheres}
            found[name] = {
                where: sorted(map(tuple, rows.select(table.raw("row"), "kept").collect()))
                for where, rows in flagged.items()
            }
            for where in (listed(NEVER) + listed(ONLY_IN_UTC) * (zone != "UTC")) * (name == "sail"):
                with pytest.raises(InputError, match="Sail is not known to agree with Spark"):
                    with_matches(table, table.frame, {"kept": where})
    assert [where for where in wheres if found["sail"][where] != found["spark"][where]] == []
    assert sum(len({kept for _, kept in rows}) > 1 for rows in found["spark"].values()) > 0.95 * len(wheres)


@pytest.mark.slow
def test_a_delta_input_with_any_feature(engines, tmp_path):
    path = str(tmp_path / "é table")
    with engines("spark") as spark:
        rows = spark.range(40).selectExpr("id AS row", "id % 3 AS part", "timestamp_seconds(id * 9999) AS ts")
        features = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"}
        rows.write.format("delta").partitionBy("part").options(**features).save(path)
        spark.sql(f"DELETE FROM delta.`{path}` WHERE row % 7 = 0")
        spark.sql(f"ALTER TABLE delta.`{path}` ADD COLUMNS (later string)")
    for version, count in ((None, 34), (0, 40)):
        source = Source(path=path, version=version)
        found = assert_agree(engines, source, ["ts"], lambda table: map(table.text, table.columns))
        assert len(found) == count
    shutil.copytree(path, tmp_path / "out/census")
    with engines("sail") as spark, pytest.raises(InputError, match="features with which Sail does not write"):
        store_at(spark, tmp_path / "out").delta("census").require_writable()


@pytest.mark.slow
def test_either_engine_extends_the_others_tables_past_its_checkpoints(engines, tmp_path):
    def publish_on(name, run_id, day):
        with engines(name, "UTC") as spark:
            publish_tiny(store_at(spark, tmp_path), "e", run_id, date(2026, 3, day))

    publish_on("spark", "a", 1)
    with engines("spark") as spark:
        store_at(spark, tmp_path).delta("runs").set_properties({"delta.checkpointInterval": "1"})
    publish_on("sail", "b", 1)
    publish_on("sail", "c", 2)
    for name in SCHEMAS:
        DeltaTable(tmp_path / name).create_checkpoint()
    publish_on("spark", "d", 2)
    publish_on("sail", "e", 3)
    with engines("spark") as spark:
        store = store_at(spark, tmp_path)
        for name in ("runs", "estimates", "census"):
            assert {row.run_id for row in store.read(name).collect()} == {"b", "d", "e"}
    for name, schema in SCHEMAS.items():
        assert list(delta(tmp_path, name)) == schema.names and set(delta(tmp_path, name).run_id) == {*"bde"}
    assert json.loads((tmp_path / "runs/_delta_log/_last_checkpoint").read_text())["version"] >= 5
