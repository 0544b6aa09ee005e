"""Metrics from event tables, against pandas. The window holds the night when New York's clocks go forward."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError
from netmotif_spark.engine.job import job_in
from netmotif_spark.health.event_tables import account_for_rows, table_findings
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.enrolment import exposed_by
from netmotif_spark.inputs.events import add_event_metrics
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.inputs.units import read_units
from tests.engines import in_zone
from tests.helpers import SPEC

pytestmark = pytest.mark.each_engine

ZONE, AS_OF = "America/New_York", date(2026, 3, 10)
START, AFTER, PRE_START = (pd.Timestamp(day, tz=ZONE) for day in ("2026-03-06", "2026-03-11", "2026-03-03"))
METRICS = [
    {"name": "total", "from": "orders", "column": "amount", "aggregate": "sum", "pre_days": 3},
    {"name": "count", "from": "orders", "aggregate": "count"},
    {"name": "any", "from": "orders", "aggregate": "any"},
    {"name": "mean", "from": "orders", "column": "amount", "aggregate": "mean"},
    {"name": "max", "from": "orders", "column": "amount", "aggregate": "max"},
    {"name": "per order", "column": "total", "denominator": "count"},
]


@pytest.fixture
def job(spark, tmp_path):
    with job_in(in_zone(spark, ZONE), str(tmp_path / "work"), "test") as running:
        yield running


def seconds_after_start(seconds):
    return (START + pd.to_timedelta(seconds, "s")).as_unit("us")


@pytest.fixture(scope="module")
def units():
    random = np.random.default_rng(0)
    first_seen = pd.Series(seconds_after_start(random.integers(-86400, 6 * 86400, 300)))
    first_seen[:3] = [START, pd.NaT, AFTER]
    return pd.DataFrame({"id": range(300), "z": np.arange(300) % 2, "seen": first_seen})


@pytest.fixture(scope="module")
def orders():
    random, second = np.random.default_rng(1), pd.Timedelta(seconds=1)
    frame = pd.DataFrame(
        {
            "user": random.integers(0, 330, 2000),
            "ts": seconds_after_start(random.integers(-5 * 86400, 7 * 86400, 2000)),
            "amount": random.normal(5, 4, 2000).round(2),
        }
    )
    edges = [moment - shift * second for moment in (PRE_START, START, AFTER) for shift in (0, 1)]
    frame.loc[:5, "user"], frame.loc[:5, "ts"] = 0, edges
    frame.loc[6:9, "ts"], frame.loc[10:99, "amount"] = pd.NaT, np.nan
    return frame


def read(job, units, path, metrics=METRICS):
    changes = {
        "units": {"treatment": "z", "exposed_at": "seen"},
        "start": "2026-03-06",
        "time_zone": ZONE,
        "events": {"orders": {"path": str(path), "id": "user", "time": "ts"}},
        "metrics": metrics,
        "covariates": [],
        "neighbor_attributes": [],
    }
    spec = load_spec(SPEC | changes, AS_OF, ["edges", "units"])
    table = exposed_by(
        open_table(job.root.spark, spec.units, UnitsAsked.of(spec).columns, units),
        spec.units,
        AS_OF,
        job.ledger,
    )
    found, (events,) = add_event_metrics(job, read_units(table, spec, job.scratch, job.ledger), spec, AS_OF)
    account_for_rows(events, job.ledger)
    checks = {(it.check, it.metric): it for it in table_findings(events, spec, job.ledger)}
    rows = {int(row["id"]): row["values"] for row in found.frame.collect()}
    values = pd.DataFrame.from_dict(rows, "index", columns=found.layout.numbers).sort_index()
    return values.drop(columns=[it.before for it in spec.event_metrics if not it.pre_days]), checks


@pytest.mark.parametrize("name", ["orders.parquet", "orders.csv"])
def test_event_metrics_equal_pandas_across_a_change_of_clocks(job, units, orders, tmp_path, name):
    if name.endswith("csv"):  # Times on the local clock, with no offset
        orders.assign(ts=orders.ts.dt.tz_localize(None)).to_csv(tmp_path / name, index=False)
    else:
        orders.to_parquet(tmp_path / name)
    found, checks = read(job, units, tmp_path / name)

    enrolled = units[units.seen < AFTER].set_index("id")
    own = orders.join(enrolled.seen, on="user", how="inner")
    during = own[(own.ts >= own.seen) & (own.ts >= START) & (own.ts < AFTER)]
    before = own[(own.ts >= PRE_START) & (own.ts < START) & (own.ts < own.seen)]
    amounts = during.groupby("user").amount
    zero_if_none = {
        "total": amounts.sum(),
        "count": amounts.size(),
        "any": amounts.size().clip(upper=1),
        "total (before)": before.groupby("user").amount.sum(),
    }
    expected = (
        pd.DataFrame(zero_if_none, enrolled.index).fillna(0).assign(mean=amounts.mean(), max=amounts.max())
    )
    assert 20 < expected["mean"].isna().sum() < len(expected) - 20
    pd.testing.assert_frame_equal(found, expected, check_like=True, check_names=False, check_dtype=False)

    non_participants = (
        ~orders.user.isin(enrolled.index) & (orders.ts >= PRE_START) & (orders.ts < AFTER)
    ).sum()
    assert (
        job.ledger.counts.items()
        >= {
            "units_never_exposed": 1,
            "units_exposed_later": (units.seen >= AFTER).sum(),
            "events:orders": len(during) + len(before),
            "events:orders:no_time": 4,
            "events:orders:outside_experiment": non_participants,
            "events:orders:outside_window": len(orders) - 4 - non_participants - len(during) - len(before),
        }.items()
    )
    assert checks["late_events", "total"].passed


def test_filters_distinct_values_days_and_windows_equal_pandas_across_a_change_of_clocks(
    job, units, orders, tmp_path
):
    orders = orders.assign(shop=np.random.default_rng(2).choice(["a", "b", "it's c", None], len(orders)))
    orders.to_parquet(tmp_path / "orders.parquet")
    metrics = {
        "large": {"where": "amount > 6 AND shop != 'a'", "column": "amount", "pre_days": 3},
        "shops": {"column": "shop", "aggregate": "distinct", "pre_days": 3},
        "days": {"aggregate": "active_days", "pre_days": 3},
        "retained": {"aggregate": "any", "window": {"after": "1d", "until": "3d"}},
        "soon": {"window": {"until": "72h"}},
        "too early": {"window": {"until": "7d"}},
    }
    listed = [{"name": name, "from": "orders"} | keys for name, keys in metrics.items()]
    found, checks = read(job, units, tmp_path / "orders.parquet", listed)

    logged = units[units.seen < AFTER].set_index("id").seen
    since = logged.clip(lower=START)
    own = orders.join(since, on="user", how="inner").assign(day=lambda it: it.ts.dt.date)
    expected = {}
    for suffix, rows in (
        ("", own[(own.ts >= own.seen) & (own.ts < AFTER)]),
        (" (before)", own[own.ts.between(PRE_START, START, "left") & (own.ts < own.user.map(logged))]),
    ):
        large = rows[(rows.amount > 6) & rows.shop.notna() & (rows.shop != "a")]
        expected[f"large{suffix}"] = large.groupby("user").amount.sum()
        expected[f"shops{suffix}"] = rows.groupby("user").shop.nunique()
        expected[f"days{suffix}"] = rows.groupby("user").day.nunique()
    expected = pd.DataFrame(expected, since.index).fillna(0)

    def days_later(days):
        return (since.dt.tz_localize(None) + pd.Timedelta(days=days)).dt.tz_localize(
            ZONE, nonexistent="shift_forward"
        )

    def events_between(opens, closes):
        inside = (own.ts >= own.user.map(opens)) & (own.ts < own.user.map(closes))
        return own[inside].groupby("user").size().reindex(since.index, fill_value=0).where(closes <= AFTER)

    expected["retained"] = events_between(days_later(1), days_later(3)).clip(upper=1)
    expected["soon"] = events_between(since, since + pd.Timedelta(hours=72))
    expected["too early"] = np.nan
    assert 50 < expected.soon.isna().sum() == job.ledger.counts["open_windows:soon"] < 200
    pd.testing.assert_frame_equal(found, expected, check_like=True, check_names=False, check_dtype=False)
    assert "The first will close at 2026-03-13 00:00" in checks["open_windows", "too early"].detail


def test_a_table_that_stops_at_noon_is_late(job, units, orders, tmp_path):
    orders[orders.ts < AFTER - pd.Timedelta(hours=12)].to_parquet(tmp_path / "orders.parquet")
    warning = read(job, units, tmp_path / "orders.parquet", METRICS[1:2])[1]["late_events", "count"]
    assert not warning.passed and "events from 2026-03-10" in warning.detail


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frame: frame.assign(ts="03/07/2026"), "holds '03/07/2026', which is no time"),
        (
            lambda frame: frame.assign(user="u" + frame.user.astype(str), ts=START)[:3],
            "Its ids look like 'u0'",
        ),
    ],
)
def test_events_that_would_pass_for_none_are_refused(job, units, orders, tmp_path, spoil, words):
    spoil(orders).to_csv(tmp_path / "orders.csv", index=False)
    with pytest.raises(InputError, match=words):
        read(job, units, tmp_path / "orders.csv", METRICS[1:2])
