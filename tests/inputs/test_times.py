"""A time means what its writer meant, in every format and zone, or it is refused by name."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from netmotif_spark import InputError
from netmotif_spark.engine.job import job_in
from netmotif_spark.engine.sessions import columns_for
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.enrolment import exposed_by
from netmotif_spark.inputs.events import add_event_metrics
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.row_groups import Days
from netmotif_spark.inputs.files.time_text import why_no_time
from netmotif_spark.inputs.files.times import time_of, within
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.inputs.units import read_units
from netmotif_spark.spec.data import Events
from netmotif_spark.spec.loading import validated
from tests.engines import in_zone
from tests.helpers import SPEC

pytestmark = pytest.mark.each_engine

ZONES = ("America/New_York", "UTC", "Asia/Kolkata")
MOMENT = pd.Timestamp("2026-07-01 02:00", tz="America/New_York")
SECONDS = int(MOMENT.timestamp())
ON_THE_CLOCK = """
    2026-07-01 02:00 | 2026-7-1 2:00:00.000 | 2026/07/01 02:00 | 2026.07.01 02:00:00 | 01.07.2026 02:00
    20260701020000 | 202607010200 | 20260701020000000 | 20260701T020000 | 20260701 02:00:00
    1 Jul 2026 02:00 | 1 July 2026, 2:00 AM | July 1st, 2026 at 2:00am | 01-JUL-2026 02:00:00
    Wed Jul  1 02:00:00 2026 | 2026-07-01 02:00:00,000 | 2026-07-01_02:00
    202607010200.0 | 20260701020000.0 | 2.026070102e11 | 2026-07-01 (Wed) 02:00
"""
WITH_A_ZONE = """
    2026-07-01T06:00Z | 2026-07-01T06:00:00.000000000Z | 2026-07-01T08:00+02:00 | 2026-07-01 08:00:00+02
    2026-07-01 11:30 +0530 | 20260701T060000Z | 2026-07-01 06:00:00 UTC | 2026-07-01 06:00:00 +0000 UTC
    2026-07-01 02:00 EDT | 2026-07-01 15:00 JST | 2026-07-01 8:00 AM CEST | 2026-07-01 07:00 Europe/London
    Wed, 01 Jul 2026 06:00:00 GMT | Wed Jul 01 06:00:00 +0000 2026 | 01/Jul/2026:08:00:00 +0200
    Wed Jul 01 2026 07:00:00 GMT+0100 (British Summer Time) | 2026-07-01T07:00+01:00[Europe/London]
    2026-06-30 11:00 PM PDT | 2026-07-01 09:00 UTC+3 | 2026-07-01 07:00:00 +0100 BST
    2026-07-01 06:00:00 (UTC) | 2026-07-01T08:00[Europe/Paris] | 2026-07-01 08:00 (CEST)
    2026-07-01 08:00:00 (GMT+02:00) | 2026-07-01T06:00:00Z[UTC] | 1 Jul 2026 6:00 AM (UTC)
"""
REFUSED = {
    "2026-07-01 02:00 BST": "abbreviation BST does not name one zone",
    "2026-07-01 02:00:00 CST": "abbreviation CST",
    "2026-07-01 02:00:00 IST": "abbreviation IST",
    "07/01/2026 02:00": "either order",
    "2026070102": "a day and an hour",
    "20261301020000": "no plausible date",
    "2026070102.0": "a day and an hour",
    "260701020000": "year of two digits",
    "2607010200": "year of two digits",
    "2026-07-01 02:00 (local)": "in its brackets",
    "2026-07-01 02:00 (IST)": "abbreviation IST",
    "46204.08": "Excel",
    "639184824000000000": "no plausible date",
    "2026-02-30": "Write times as",
    "1 Jul 26": "`time_format`",
    "02:00": "Write times as",
    "July": "Write times as",
    "2026-07-01 02:00 ECT": "abbreviation ECT",
}


def listed(forms):
    return [form.strip() for line in forms.strip().splitlines() for form in line.split(" | ")]


def seconds_of(spark, texts, zone=ZONES[0], **keys):
    frame = pd.DataFrame({"id": range(len(texts)), "ts": texts})
    table = open_table(in_zone(spark, zone), Events(path="-", time="ts", **keys), ["ts"], frame)
    found = dict(table.frame.select(table.raw("id"), time_of(table, "ts").cast("long")).collect())
    return {text: found[at] for at, text in enumerate(texts)}


def test_every_form_with_one_meaning_is_read_and_the_others_are_named(spark):
    counts = [f"{SECONDS}{zeros}" for zeros in ("", ".0", "000", "000000", "000000000")]
    days = ["2026-07-01", "20260701", "1 Jul 2026", "Jul 1, 2026", "01JUL2026", "1.7.2026"]
    expected = dict.fromkeys([*listed(ON_THE_CLOCK), *listed(WITH_A_ZONE), *counts], SECONDS)
    expected |= dict.fromkeys(days, SECONDS - 7200) | dict.fromkeys(REFUSED)
    assert seconds_of(spark, list(expected)) == expected
    assert all(words in why_no_time(text, None, ZONES[0]) for text, words in REFUSED.items())
    assert set(seconds_of(spark, [20260701020000, SECONDS]).values()) == {SECONDS}


def test_an_abbreviation_of_the_runs_own_zone_has_that_meaning(spark):
    for zone, text in (
        ("Europe/London", "2026-07-01 07:00 BST"),
        ("Asia/Kolkata", "2026-07-01 11:30:00 IST"),
    ):
        assert seconds_of(spark, [text], zone) == {text: SECONDS}


@pytest.mark.parametrize(
    ("time_format", "text"),
    [
        ("%m/%d/%Y %I:%M %p", "7/1/2026 2:00 AM"),
        ("dd/MM/yyyy HH:mm", "01/07/2026 02:00"),
        ("%Y%m%d%H", "2026070102"),
        ("%y%m%d%H%M%S", "260701020000.0"),
        ("%d/%m/%y %H:%M %Z", "01/07/26 08:00 CEST"),
        ("%d-%m-%YT%H:%M:%S.%f%z", "01-07-2026T08:00:00.000+0200"),
        ("%F %H:%M CST", "2026-07-01 02:00 CST"),
        ("milliseconds", f"{SECONDS}000"),
    ],
)
def test_time_format(spark, time_format, text):
    assert seconds_of(spark, [text, "other"], time_format=time_format) == {text: SECONDS, "other": None}


def test_a_time_format_that_would_mislead_is_refused(spark):
    for time_format, words in (("yyyy-mm-dd", "a month"), ("%F %I:%M", "AM or PM"), ("%F %Q", "%Q")):
        with pytest.raises(InputError, match=words):
            validated(Events, {"path": "-", "time": "ts", "time_format": time_format}, "spec")
    with pytest.raises(InputError, match="no layout that Spark can read"):
        seconds_of(spark, ["1"], time_format="yyyy-MM-dd bb")


def writers(classic, zone):
    """By name, each writes a frame whose `ts` is an instant, as that tool would."""

    def by_spark(kind, stored="INT96", wall_clock=False):
        def write(frame, path):
            with columns_for(classic):
                own = in_zone(classic, zone)
                own.conf.set("spark.sql.parquet.outputTimestampType", stored)
                rows = own.createDataFrame(frame).coalesce(1)
                rows = rows.withColumn("ts", rows.ts.cast("timestamp_ntz")) if wall_clock else rows
                rows.write.format(kind).option("header", True).save(str(path))

        return write

    def local(frame):
        return frame.assign(ts=frame.ts.dt.tz_convert(zone).dt.tz_localize(None))

    def mixed(frame, path):
        path.mkdir()
        frame[:50].to_parquet(path / "0.parquet")
        local(frame[50:]).to_parquet(path / "1.parquet")

    return {
        "delta": by_spark("delta"),
        "spark parquet": by_spark("parquet"),
        "pandas parquet": lambda frame, path: frame.to_parquet(path),
        "csv": lambda frame, path: frame.to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M:%SZ"),
        "delta, no zone": by_spark("delta", wall_clock=True),
        "spark millis": by_spark("parquet", "TIMESTAMP_MILLIS"),
        "spark csv": by_spark("csv"),
        "spark json": by_spark("json"),
        "pandas, no zone": lambda frame, path: local(frame).to_parquet(path),
        "pandas micros, no zone": lambda frame, path: local(frame).to_parquet(path, coerce_timestamps="us"),
        "pandas int96": lambda frame, path: frame.to_parquet(path, use_deprecated_int96_timestamps=True),
        "pandas int96, no zone": lambda frame, path: local(frame).to_parquet(
            path, use_deprecated_int96_timestamps=True
        ),
        "csv, no zone": lambda frame, path: local(frame).to_csv(path, index=False),
        "mixed parts": mixed,
    }


def hourly(count, seed):
    hours = pd.to_timedelta(np.random.default_rng(seed).integers(0, 96, count), "h")
    return pd.DataFrame({"id": np.arange(count) % 100, "ts": pd.Timestamp("2026-06-30", tz="UTC") + hours})


@pytest.mark.slow
@pytest.mark.parametrize("zone", ZONES)
def test_the_same_events_give_the_same_numbers_in_four_formats(spark, classic, tmp_path, zone):
    units, events = hourly(100, 0).assign(z=np.arange(100) % 2), hourly(1500, 1)
    start, after, cut = (pd.Timestamp(it, tz=zone) for it in ("2026-07-01", "2026-07-03", "2026-07-02 21:00"))
    exposed = units[units.ts < after].set_index("id").ts
    own = events.join(exposed.rename("seen"), on="id", how="inner")
    counted = own[(own.ts >= start) & (own.ts >= own.seen) & (own.ts < cut)].groupby("id").size()
    for name, write in list(writers(classic, zone).items())[:4]:
        write(units, tmp_path / f"units {name}")
        write(events, tmp_path / f"events {name}")
        source = {"path": tmp_path / f"events {name}", "time": "ts", "where": "ts < '2026-07-02 21:00:00'"}
        keys = {
            "units": {"path": tmp_path / f"units {name}", "treatment": "z", "exposed_at": "ts"},
            "events": {"visits": source},
            "metrics": [{"name": "visits", "from": "visits"}],
        }
        plain = {"start": "2026-07-01", "time_zone": zone, "covariates": [], "neighbor_attributes": []}
        spec = load_spec(SPEC | keys | plain, night := date(2026, 7, 2), ["edges"])
        with job_in(in_zone(spark, zone), str(tmp_path / "work"), name) as job:
            table = open_table(job.root.spark, spec.units, UnitsAsked.of(spec).columns)
            population = read_units(
                exposed_by(table, spec.units, night, job.ledger), spec, job.scratch, job.ledger
            )
            rows = add_event_metrics(job, population, spec, night)[0].frame.collect()
        found = {int(row["id"]): row["values"][0] for row in rows}
        assert found == counted.reindex(exposed.index, fill_value=0).to_dict(), name


@pytest.mark.parametrize("zone", [ZONES[0], pytest.param(ZONES[2], marks=pytest.mark.slow)])
def test_every_timestamp_type_keeps_its_meaning_in_a_column_and_a_filter(spark, classic, tmp_path, zone):
    events, where = hourly(100, 2), "ts >= '2026-07-01 21:00:00' OR to_date(ts) = '2026-06-30'"
    clock = events.ts.dt.tz_convert(zone)
    kept = events[(clock >= pd.Timestamp("2026-07-01 21:00", tz=zone)) | (clock.dt.date == date(2026, 6, 30))]
    for name, write in writers(classic, zone).items():
        write(events, tmp_path / name)
        source = Events(path=str(tmp_path / name), time="ts", where=where)
        table = open_table(in_zone(spark, zone), source, ["ts"])
        found = table.frame.select(table.raw("id").cast("int"), time_of(table, "ts").cast("long")).collect()
        assert dict(found) == {row.id: row.ts.timestamp() for row in kept.itertuples()}, name


def test_nanoseconds_that_a_filter_takes_as_numbers_stay_on_their_clock(spark, tmp_path):
    pd.DataFrame({"id": [1], "ts": [MOMENT.tz_localize(None).as_unit("ns")]}).to_parquet(tmp_path / "events")
    source = Events(path=str(tmp_path / "events"), time="ts", where="ts > 5")
    table = open_table(in_zone(spark, ZONES[0]), source, ["ts"])
    assert table.frame.select(time_of(table, "ts").cast("long")).first()[0] == SECONDS


@pytest.mark.parametrize(
    "kind", [pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.timestamp("us"), pa.timestamp("us", "UTC")]
)
def test_the_scan_skips_row_groups_outside_the_window(spark, engine, tmp_path, kind):
    times = [*pd.date_range("2026-01-01", periods=24 * 100 - 1, freq="h"), None]
    rows = pa.table({"id": range(len(times)), "ts": pa.array(times, kind)})
    parquet.write_table(rows, tmp_path / "events", row_group_size=24)
    days, source = Days(date(2026, 2, 1), date(2026, 2, 4)), Events(path=str(tmp_path / "events"), time="ts")
    table = open_table(in_zone(spark, "Pacific/Kiritimati"), source, ["ts"], days=days)
    taken = (table.near_window or table.frame).where(within(table, "ts", *days))
    assert len(taken.collect()) == 3 * 24 + 1
    if engine == "sail":
        assert table.near_window.count() <= 6 * 24
        return
    scan = taken._jdf.queryExecution().executedPlan().collectLeaves().apply(0)
    assert scan.metrics().apply("numOutputRows").value() <= 6 * 24
