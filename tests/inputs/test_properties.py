"""Whatever Python, pandas, Arrow or Spark writes is read back as the same value, or refused by name.

An example is a whole column, since a Spark job costs as much for one value as for hundreds.
"""

import csv
import io
import tempfile
import unicodedata
from datetime import UTC, datetime
from email.utils import format_datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, assume, example, given, settings
from hypothesis import strategies as st
from pyarrow import csv as arrow_csv
from pyspark.sql import functions as F

from netmotif_spark import InputError
from netmotif_spark.engine.sessions import columns_for
from netmotif_spark.inputs.files.filter_uses import mentions
from netmotif_spark.inputs.files.filters import filtered, with_matches
from netmotif_spark.inputs.files.listing import Sample
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.sniff import sniff
from netmotif_spark.inputs.files.table import NA_SPELLINGS, SPACES
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.spec.data import Events, Source
from tests.engines import in_zone

pytestmark = pytest.mark.each_engine

ZONE = "America/New_York"
seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
on_spark = settings(seeded, max_examples=3, phases=[Phase.explicit, Phase.generate])


def columns(values, size=60):
    """Distinct, or Hypothesis would begin with its simplest value in every row."""
    return st.lists(values, min_size=size, max_size=size, unique_by=repr)


def in_files(classic, frame, parent):
    """The frame as each writer saves it in text."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    frame.to_csv(folder / "pandas.csv", index=False)
    arrow_csv.write_csv(pa.Table.from_pandas(frame), folder / "arrow.csv")
    with columns_for(classic):
        written = classic.createDataFrame(pa.Table.from_pandas(frame)).coalesce(1).write
        written.csv(str(folder / "spark"), header=True)
        written.json(str(folder / "spark json"))
    return sorted(folder.iterdir())


def by_row(table, value):
    found = dict(table.frame.select(table.raw("row").cast("int"), value).collect())
    return [found[at] for at in range(len(found))]


moments = st.datetimes(datetime(2002, 1, 1), datetime(2032, 1, 1)).map(lambda it: it.replace(tzinfo=UTC))
zones = st.sampled_from(["UTC", "Europe/Paris", "Asia/Kolkata", "America/St_Johns", "Pacific/Chatham"]).map(
    ZoneInfo
)
# Each gives the text, and the microseconds that it keeps.
INSTANTS = [
    (datetime.isoformat, 1),
    (str, 1),
    (lambda it: str(pd.Timestamp(it)), 1),
    (lambda it: pa.array([it]).cast(pa.string())[0].as_py(), 1),
    (lambda it: it.isoformat(timespec="milliseconds"), 10**3),
    (lambda it: f"{it.isoformat()}[{it.tzinfo}]", 1),
    (format_datetime, 10**6),
    (lambda it: it.strftime("%d/%b/%Y:%H:%M:%S %z"), 10**6),
    (lambda it: f"{it.astimezone(UTC):%Y-%m-%d %H:%M:%S} (UTC)", 10**6),
    (lambda it: f"{it.timestamp():.6f}", 1),
    (lambda it: str(float(int(it.timestamp()) * 1000)), 10**6),
    (lambda it: str(pd.Timestamp(it).value), 1),
]
CLOCKS = [
    (datetime.isoformat, 1),
    (datetime.ctime, 10**6),
    (lambda it: str(np.datetime64(it, "ns")), 1),
    (lambda it: it.strftime("%Y%m%d%H%M%S"), 10**6),
    (lambda it: str(float(it.strftime("%Y%m%d%H%M"))), 60 * 10**6),
    (lambda it: it.strftime("%B %d, %Y %I:%M:%S %p"), 10**6),
    (lambda it: it.strftime("%d.%m.%Y %H:%M"), 60 * 10**6),
]


def micros(moment, step):
    return pd.Timestamp(moment).value // 1000 // step * step


def read_times(spark, texts, **keys):
    frame = pd.DataFrame({"row": range(len(texts)), "ts": texts})
    table = open_table(in_zone(spark, ZONE), Events(path="-", time="ts", **keys), ["ts"], frame)
    return dict(zip(texts, by_row(table, F.unix_micros(time_of(table, "ts"))), strict=True))


@on_spark
@given(columns(st.tuples(moments, zones)))
def test_times(spark, drawn):
    expected = {}
    for moment, zone in drawn:
        clock = moment.astimezone(ZoneInfo(ZONE)).replace(fold=0)
        expected |= {write(moment.astimezone(zone)): micros(moment, step) for write, step in INSTANTS}
        expected |= {write(clock.replace(tzinfo=None)): micros(clock, step) for write, step in CLOCKS}
        if clock.year > 2020:  # One of 2020 is also a minute of an earlier year.
            expected[clock.strftime("%y%m%d%H%M%S")] = None
    assert read_times(spark, list(expected)) == expected


@on_spark
@given(columns(st.datetimes(datetime(1969, 1, 2), datetime(2036, 12, 30))))
def test_years_of_two_digits(spark, drawn):
    for layout, zone in (("%d/%m/%y %H:%M", ZoneInfo(ZONE)), ("%y-%m-%d %H:%M %z", UTC)):
        written = [it.replace(hour=12, tzinfo=zone) for it in (*drawn, datetime(1999, 3, 20))]
        expected = {it.strftime(layout): micros(it, 60 * 10**6) for it in written}
        assert read_times(spark, list(expected), time_format=layout) == expected


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%d%H%M%S%f",
        "%a %b %e %T.%f %Y",
        "%e/%m/%Y %I:%M:%S,%f %p %z",
        "%Y%m%e_%H%M%S.%f",
        "%A, %j of %y, 100%% (%H.%M.%S.%f)",
    ],
)
def test_a_layout_reads_what_strftime_writes(spark, layout):
    random = np.random.default_rng(0)
    days = [datetime(2026, 1 + it % 12, 1 + it % 28, 7 + it % 17, it, 59 - it) for it in range(60)]
    times = [
        it.replace(microsecond=random.choice([0, 1000, 120_000, 999_999]), tzinfo=ZoneInfo(ZONE))
        for it in days
    ]
    expected = {it.strftime(layout): micros(it, 1) for it in times}
    assert read_times(spark, list(expected), time_format=layout) == expected


words = st.text(
    st.characters(exclude_categories=["C", "Zl", "Zp"], exclude_characters="\ufffd"), min_size=1, max_size=12
)
text_ids = words.filter(
    lambda it: (
        it == it.strip(SPACES).strip()
        and it not in NA_SPELLINGS
        and not it[0].isdigit()
        and it[0] not in '-"'
        and "\\" not in it  # Spark doubles one within quotes and the others do not, so no reader can tell.
    )
)


@on_spark
@given(
    columns(st.none() | st.floats(allow_nan=False, allow_infinity=False)),
    columns(st.integers(-(2**63) + 1, 2**63 - 1)),
    columns(st.none() | st.integers(0, 2**53 - 1)),
    columns(text_ids),
)
def test_numbers_and_ids(spark, classic, tmp_path, numbers, long_ids, ids_with_gaps, names):
    frame = pd.DataFrame(
        {"row": range(60), "n": numbers, "long": long_ids, "gaps": ids_with_gaps, "name": names}
    )
    frame = frame.astype({"n": float, "gaps": float})
    for path in in_files(classic, frame, tmp_path):
        table = open_table(spark, Source(path=str(path)), ["row", "long", "name"])
        cells = [table.identifier("long"), table.identifier("name")]
        assert by_row(table, F.array(*cells)) == [
            [str(a), b] for a, b in zip(long_ids, names, strict=True)
        ], path
        if "gaps" in table.columns:
            read = by_row(table, F.struct(table.identifier("gaps"), table.faults("gaps")[0]))
            assert all(
                fault or text == (it if it is None else str(it))
                for (text, fault), it in zip(read, ids_with_gaps, strict=True)
            ), path
        if "n" in table.columns:
            number = NumberColumn(table, "n", "value")
            rows = table.frame.select(table.raw("row").cast("int"), *number.columns())
            parsed = number.parsed(rows.agg(*number.profile()).first().asDict())
            assert [it for _, it in sorted(rows.select(rows.columns[0], parsed).collect())] == numbers, path


FILTERS = """
    amount > 10 | 10.5 <= amount | amount < price | amount BETWEEN 9 AND price
    amount - price > 2 | NOT amount = 9 | amount > '9'
    amount IS NULL | coalesce(amount, 0) < 5 | abs(amount) >= 2 * price | cast(amount AS int) = 9
    amount IN (9, 10.5) | greatest(amount, price) > 99 | is_bot | NOT is_bot AND price > 9 | is_bot = false
    is_bot = 'true' | is_bot IS NOT TRUE | country != 'US' | country = 'NA' | country IS NULL | zip = '01067'
    country IN ('US', 'fr') | lower(country) LIKE 'u%' | zip LIKE '0%' | sender != recipient | sender % 2 = 0
    `unit price` > price | paid > ordered | to_date(paid) = '2026-03-02' | datediff(paid, ordered) >= 1
    CASE WHEN is_bot THEN price ELSE amount END > 10 | country = 'amount > 10' OR PRICE = 9 | zip = country
"""
amounts = st.sampled_from([-3, 0, 2, 9, 9.99, 10, 10.5, 100, 1000.25, 1e-7])
instants = moments.map(lambda it: datetime(2026, 3, 1 + it.day % 3, it.hour, tzinfo=UTC))
rows_to_filter = st.fixed_dictionaries(
    {
        "amount": st.none() | amounts,
        "price": st.sampled_from([2, 9, 10, 100]),
        "unit price": amounts,
        "is_bot": st.booleans(),
        "country": st.sampled_from([None, "US", "fr", "uk"]),
        "zip": st.sampled_from(["01067", "1067", "10115"]),
        "sender": st.integers(2**62, 2**62 + 2),
        "recipient": st.integers(2**62, 2**62 + 2),
        "ordered": instants,
        "paid": instants,
    }
)


@pytest.mark.slow
@settings(on_spark, max_examples=1)
@given(columns(rows_to_filter))
def test_a_filter_means_the_same_in_every_format(spark, classic, tmp_path, drawn):
    frame = pd.DataFrame(drawn).astype({"amount": float, "country": "string"}).assign(row=range(60))
    assume((frame.nunique() >= 2).all() and frame.amount.nunique() > 6)
    wheres = [it.strip() for line in FILTERS.strip().splitlines() for it in line.split(" | ")]
    session = in_zone(spark, ZONE)
    with columns_for(classic):
        typed = in_zone(classic, ZONE).createDataFrame(pa.Table.from_pandas(frame)).orderBy("row")
        expected = typed.select(*(F.coalesce(F.expr(it), F.lit(False)) for it in wheres)).collect()
    for path in in_files(classic, frame, tmp_path)[1::2]:
        table = open_table(session, Source(path=str(path)), ["row"])
        for where, wanted in zip(wheres, zip(*expected, strict=True), strict=True):
            rows = with_matches(table, table.frame, {"kept": where}).where("kept OR fault IS NOT NULL")
            found = rows.select(table.raw("row").cast("int"), "fault").collect()
            assert sorted(map(tuple, found)) == [(at, None) for at in np.flatnonzero(wanted)], (
                path.name,
                where,
            )


def test_a_filter_on_numbers_passes_over_empty_cells_and_names_a_word_that_it_needs(spark, tmp_path):
    (tmp_path / "log.csv").write_text("row;kind;value\n0;buy;10,5\n1;buy;9\n2;buy;NA\n3;view;home\n")

    def kept(where):
        table = open_table(spark, Source(path=str(tmp_path / "log.csv"), where=where), [])
        return sorted(map(tuple, table.frame.select(table.raw("row"), "faulty_line").collect()))

    assert kept("kind = 'buy' AND value > 10") == [("0", None)]
    assert kept("value > 10") == [("0", None), ("3", "value: home")]


@settings(seeded, max_examples=300)
@given(st.text("ab1.`'\"\\ ()=<,-/*", max_size=20))
def test_a_mention_is_a_name_outside_any_quotes_whatever_the_filter(text):
    where = f"x = '{text.replace(chr(92), chr(92) * 2).replace(chr(39), chr(92) + chr(39))}' AND y > 1"
    assert [(where[it.start : it.end], it.use) for it in mentions(where)] == [("x", "text"), ("y", "number")]
    assert all(text[it.start : it.end] for it in mentions(text))


@settings(seeded, max_examples=300)
@given(
    st.lists(st.tuples(words | st.just("two\nlines"), st.floats(allow_nan=False)), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
@example([("#", 0.0)], ",", csv.QUOTE_MINIMAL, "utf-8", "\n")
def test_the_sniffer_finds_the_dialect_that_was_written(rows, delimiter, quoting, encoding, ending):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(
        [("user id", "amount"), *rows]
    )
    dialect = sniff(
        "t.csv", Sample(text.getvalue().encode(encoding), True, None), Source(), ["user id", "amount"], False
    )
    assert (dialect.delimiter, dialect.columns) == (delimiter, ("user id", "amount"))
    assert dialect.multiline == any("\n" in name for name, _ in rows)


@settings(seeded, max_examples=500)
@given(st.binary(max_size=60) | st.text('1a,;"#% \t\r\n\\', max_size=40).map(str.encode), st.booleans())
def test_the_sniffer_reads_any_bytes_or_refuses_them_by_name(data, is_edge_list):
    try:
        assert sniff("t.csv", Sample(data, True, None), Source(), [], is_edge_list).columns
    except InputError as error:
        assert "t.csv" in str(error) or "encoding" in str(error)


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_filter_matches_an_accent_in_either_form(spark, tmp_path, form):
    kinds = [unicodedata.normalize(it, word) for word in ("café", "한국") for it in ("NFC", "NFD")]
    pd.DataFrame({"row": range(6), "kind": [*kinds, "cafe", None]}).to_csv(tmp_path / "t.csv", index=False)
    table = open_table(spark, Source(path=str(tmp_path / "t.csv")), ["row", "kind"])
    for where, expected in {"kind = 'café'": [0, 1], "kind != '한국'": [0, 1, 4]}.items():
        rows = filtered(table, unicodedata.normalize(form, where)).frame.select(table.raw("row").cast("int"))
        assert sorted(row for (row,) in rows.collect()) == expected


def test_the_filters_of_a_long_night_are_judged_together(spark, tmp_path):
    amounts = np.arange(0, 300, 7)
    pd.DataFrame({"row": range(len(amounts)), "amount": amounts}).to_csv(tmp_path / "t.csv", index=False)
    table = open_table(spark, Source(path=str(tmp_path / "t.csv")), ["row", "amount"])
    wheres = {f"over{least}": f"amount > {least}" for least in range(120)}
    counts = with_matches(table, table.frame, wheres).agg(*map(F.count_if, wheres)).collect()[0]
    assert list(counts) == [(amounts > least).sum() for least in range(120)]
