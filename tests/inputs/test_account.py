"""Logs that lose rows, or hold more than the spec says. Each is held to pandas, or named by a check."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError, analyze
from tests.warehouse import LAST, ORDERS, USERS, Warehouse, each_table, on_day, outcomes

pytestmark = pytest.mark.each_engine


@pytest.fixture
def shop(tmp_path):
    shop = Warehouse(tmp_path)
    shop.orders = pd.concat([shop.events(1, -7, 0), shop.tables["orders"]], ignore_index=True)
    return shop


def test_events_that_one_arm_loses_are_named_and_those_that_both_lose_are_not(job, shop):
    orders = shop.orders
    lost, anyones = shop.in_treatment(orders, 0.2), shop.random.random(len(orders)) < 0.2
    text = orders.user_id.astype(str)
    shop.tables = {
        "guests": orders.assign(user_id=orders.user_id.mask(lost, 0)),
        "steady guests": orders.assign(user_id=text.mask(anyones, "undefined")),
        "prefixed": orders.assign(user_id=text.mask(lost, "U-00" + text)),
        "both prefixed": orders.assign(user_id=text.mask(anyones & (orders.ts >= "2026-03-01"), "U" + text)),
        "timeless": orders.assign(ts=orders.ts.mask(lost)),
    }
    _, checks = shop.read(job, metrics=each_table(shop))
    assert outcomes(checks, "rows_left_out") == {
        "guests": "invalidates",
        "steady guests": "passed",
        "prefixed": "invalidates",
        "both prefixed": "passed",
        "timeless": "invalidates",
    }
    assert "have no user id since the start, and 0.0% did before" in checks["rows_left_out", "guests"].detail
    assert "and 0.0% in '0' have an id of another form" in checks["rows_left_out", "prefixed"].detail
    account = {line.name: line for line in job.ledger.account}
    assert account["events:prefixed:odd_id:traced"].by_arm == {"0": 0, "1": lost.sum()}
    assert account["events:timeless:no_time"].by_arm == {"0": 0, "1": lost.sum()}
    steady = account["events:steady guests:no_user"]
    assert (steady.before, steady.since) == tuple(
        (anyones & (it == (orders.ts < "2026-03-01"))).sum() for it in (1, 0)
    )


@pytest.mark.slow
def test_a_loss_bears_on_the_metrics_that_it_touches(job, shop):
    orders = shop.orders.assign(
        kind="buy", amount=10.0, device_id=lambda rows: "d" + rows.user_id.astype(str)
    )
    views = shop.events(6, -7).assign(kind="view")
    shop.units["device_id"] = "d" + shop.units.user_id.astype(str)
    lost = shop.in_treatment(orders, 0.2)
    since = orders[orders.ts >= "2026-03-01"]
    shop.tables = {
        "log": pd.concat([orders.assign(user_id=orders.user_id.astype("Int64").mask(lost)), views]),
        "no amounts": orders.assign(amount=orders.amount.mask(lost)),
        "sparse": pd.concat([orders, views.sample(frac=0.1, random_state=0)]),
        "other ids": orders.assign(user_id=orders.user_id.mask(lost, orders.user_id + USERS)).drop(
            columns="device_id"
        ),
        "no history": since.assign(user_id=since.user_id.mask(since.index % 4 == 0, -1)).drop(
            columns="device_id"
        ),
    }
    metrics = [{"name": it, "from": "log", "where": f"kind = '{it}'"} for it in ("buy", "view")]
    _, checks = shop.read(job, metrics=[*metrics, *each_table(shop, column="amount")[1:]])
    assert outcomes(checks, "rows_left_out") == {
        "buy": "invalidates",
        "no amounts": "caution",
        "sparse": "passed",
        "other ids": "caution",
        "no history": "caution",
    }
    assert "in '1' and 0.0% in '0' have no user id" in checks["rows_left_out", "buy"].detail


@pytest.mark.slow
@pytest.mark.parametrize("design", ["by weight", "clusters", "three arms"])
def test_an_exposure_that_one_arm_logs_later_is_told_from_the_designs_own_differences(job, tmp_path, design):
    shop = Warehouse(tmp_path, users=1500)
    heavy = np.arange(1500) // 25 % 3 == 0
    keys = {"design": {"kind": "bernoulli", "p_column": "p"}}
    shop.units = shop.units.assign(p=np.where(heavy, 0.85, 0.15), city=np.arange(1500) // 25)
    arm = (shop.random.random(1500) < shop.units.p) * 1
    if design == "clusters":
        arm, keys = (
            shop.random.integers(2, size=60)[shop.units.city],
            {"design": {"kind": "cluster", "cluster": "city", "p": 0.5}},
        )
    if design == "three arms":
        arm, keys = (
            shop.random.integers(3, size=1500),
            {"design": {"kind": "complete"}, "units": {"treated": [1, 2], "control": "0"}},
        )
    shop.units["z"] = arm
    background = shop.events(np.where(heavy, 2, 0.1), -7)
    landing = shop.units[["user_id"]].assign(
        ts=shop.units.seen - pd.to_timedelta(np.where(arm == max(arm), 90, -1), "s")
    )
    shop.tables = {"sound": background, "late": pd.concat([background, landing])}
    _, checks = shop.read(job, metrics=each_table(shop), **keys)
    assert outcomes(checks, "exposure_timing") == {"sound": "passed", "late": "invalidates"}
    assert "5 minutes before their user's exposure" in checks["exposure_timing", "late"].detail


@pytest.mark.parametrize("on_invalid", ["error", "drop"])
def test_a_row_with_no_variant_is_set_aside_and_its_user_kept(job, shop, on_invalid):
    since, log = shop.first_seen, shop.units.astype({"z": str}).assign(country="fr")
    label = None if on_invalid == "error" else "flag error"
    earlier = log[:200].assign(z=label, seen=log.seen[:200] - pd.Timedelta(hours=30), country="it")
    shop.units = pd.concat([earlier, log])
    if on_invalid == "drop":
        shop.units = pd.concat([shop.units, earlier[:3].assign(user_id=[9001, 9002, 9003], seen=since.max())])
    found, _ = shop.read(job, units={"on_invalid": on_invalid}, segments=["country"], start="2026-02-20")
    assert list(found.arm) == list(shop.z) and found.country.nunique() == 1
    assert found.orders.to_dict() == shop.counts(shop.tables["orders"], since)
    account = {line.name: line.by_arm for line in job.ledger.account}
    assert account["rows_without_arm"] == {"0": 200 - shop.z[:200].sum(), "1": shop.z[:200].sum()}
    assert job.ledger.counts["units_without_arm"] == 3 * (on_invalid == "drop")


def test_rows_under_one_event_id_are_repeats_only_if_they_agree(job, shop):
    orders = shop.orders.assign(event=range(len(shop.orders)), amount=10.0, to=1)
    again = orders[::5].assign(ts=orders.ts[::5] + pd.Timedelta(minutes=1))
    shop.tables = {
        "retried": pd.concat([orders, again]),
        "refunded": pd.concat([orders, again.assign(amount=-10.0)]),
        "renewed": pd.concat([orders, again.assign(ts=again.ts + pd.Timedelta(days=7))]),
        "to two": pd.concat([orders, orders.assign(to=2)]),
    }
    keys = {"id": "user_id", "event_id": "event", "other": "to"}
    found, checks = shop.read(job, events=keys, metrics=each_table(shop, column="amount"))
    assert outcomes(checks, "conflicting_events") == {
        "retried": "passed",
        "refunded": "invalidates",
        "renewed": "invalidates",
        "to two": "passed",
    }
    assert "differ from it in 'amount'" in checks["conflicting_events", "refunded"].detail
    counts = shop.counts(orders, shop.first_seen)
    assert (found.retried / 10).to_dict() == counts == (found["to two"] / 20).to_dict()


def write(rows, path):
    if path.suffix == ".jsonl":
        rows.to_json(path, orient="records", lines=True, date_format="iso", date_unit="us")
    elif path.suffix == ".csv":
        nested = [name for name in rows if isinstance(rows[name].iloc[0], dict)]
        rows.assign(**{name: rows[name].map(json.dumps) for name in nested}).to_csv(path, index=False)
    else:
        rows.to_parquet(path)
    return str(path)


@pytest.mark.parametrize("suffix", [".parquet", ".jsonl", pytest.param(".csv", marks=pytest.mark.slow)])
def test_nested_fields_and_lists_of_users_equal_pandas(job, shop, tmp_path, suffix):
    orders = shop.orders[::4].assign(amount=lambda rows: shop.random.gamma(2, 5, len(rows)).round(2))
    buyers = [[int(it), int(it) % USERS + 1][: 1 + at % 2] for at, it in enumerate(orders.user_id)]
    properties = [
        {"cart": {"total": it}, "coupon": None, "at": at}
        for it, at in zip(orders.amount, orders.ts, strict=True)
    ]
    if suffix != ".parquet":
        properties = [it | {"at": str(it["at"])} for it in properties]
    path = write(pd.DataFrame({"buyers": buyers, "properties": properties}), tmp_path / f"nested{suffix}")
    source = {"path": path, "id": "buyers", "time": "properties.at"}
    large = {
        "name": "large",
        "from": "orders",
        "column": "properties.cart.total",
        "where": "properties.cart.total > 9.5",
    }
    found, _ = shop.read(job, events=source, metrics=[ORDERS, large])

    each = orders.assign(user_id=buyers).explode("user_id")
    taken = each[(each.ts >= each.user_id.map(shop.first_seen)) & (each.amount > 9.5)]
    assert found.orders.to_dict() == shop.counts(each, shop.first_seen)
    assert found.large[found.large > 0].to_dict() == pytest.approx(
        taken.groupby("user_id").amount.sum().to_dict()
    )
    with pytest.raises(InputError, match="properties.cart.totl"):
        shop.read(job, events=source, metrics=[large | {"column": "properties.cart.totl"}])


def test_several_users_in_one_cell_are_refused_with_an_example(job, shop):
    orders = shop.orders.assign(to=lambda rows: np.where(rows.index % 50, "7", "12;57"))
    shop.tables = {"orders": orders}
    with pytest.raises(InputError, match="name several users in one cell, such as 'to: 12;57'"):
        shop.read(job, events={"id": "user_id", "other": "to"})


@pytest.mark.parametrize("column", ["flag_key", "test"])
def test_a_log_of_several_experiments_is_refused_with_the_filter_that_mends_it(job, shop, column):
    names = np.where(shop.units.user_id % 3, "shop", "it's other")
    shop.units = shop.units.assign(
        **{column: names}, experiment_id=shop.z + 70, feature=shop.units.user_id % 2
    )
    with pytest.raises(InputError, match=f"'{column}' names several experiments") as refused:
        shop.read(job)
    where = re.search('as in "(.*)"', str(refused.value))[1]
    assert list(shop.read(job, units={"where": where})[0].index) == list(shop.units.user_id[names == "shop"])


@pytest.mark.slow
def test_a_sum_over_currencies_blocks_its_metric_and_is_invalid_if_their_mix_differs(job, shop):
    orders = shop.orders.assign(amount=10.0, amount_usd=10.0)
    is_abroad = orders.user_id % 5 == 0
    shop.tables = {
        "one": orders.assign(currency=np.where(orders.index % 2, "usd", "USD")),
        "alike": orders.assign(currency_code=np.where(is_abroad, "EUR", "USD")),
        "differing": orders.assign(currency=np.where(is_abroad & shop.in_treatment(orders, 1), "JPY", "USD")),
    }
    shop.units = shop.units.assign(spend=5.0, currency=np.where(shop.units.user_id % 4, "USD", "EUR"))
    metrics = [
        *each_table(shop, column="amount"),
        {"name": "converted", "from": "differing", "column": "amount_usd"},
        {"name": "dollars", "from": "differing", "column": "amount", "where": "currency = 'USD'"},
        "spend",
    ]
    _, checks = shop.read(job, metrics=metrics)
    assert outcomes(checks, "mixed_units") == {
        "one": "passed",
        "alike": "blocks",
        "differing": "invalidates",
        "dollars": "passed",
        "spend": "blocks",
    }
    assert not outcomes(
        shop.read(job, metrics=metrics[2:3], events={"assume_one_unit": True})[1], "mixed_units"
    )


@pytest.mark.slow
def test_users_in_two_arms_do_not_clear_a_guardrail_and_the_report_has_the_account(spark, tmp_path):
    """A third of the users have the other arm from day 1. Complaints rise 60%, and 30% is allowed."""
    shop = Warehouse(tmp_path, enrol_days=0, users=1500)
    real = np.where(np.arange(1500) % 3, shop.z, 1 - shop.z)
    shop.units = pd.concat([shop.units, shop.units.assign(z=real, seen=on_day([0.01])[0])])
    shop.tables = {
        name: pd.concat([shop.events(rate, -7, 0), shop.events(rate + gain * real)], ignore_index=True)
        for name, rate, gain in (("orders", 2, 2), ("complaints", 3, 1.8))
    }
    shop.tables["orders"].loc[::1000, "ts"] = pd.NaT
    guardrail = {
        "name": "complaints",
        "from": "complaints",
        "better": "lower",
        "guardrail": 0.3,
        "spillover": "none",
    }
    result = analyze(
        shop.raw_spec(units={"two_arms": "first"}, metrics=[ORDERS, guardrail], end=LAST), as_of=LAST
    )
    (decision,) = result.decisions.itertuples()
    assert result.verdicts.set_index("metric").lift_upper["complaints"] < 0.3
    assert (decision.decision, decision.decision_if_assumed, decision.naive_decision) == (
        "inconclusive",
        "inconclusive",
        "ship",
    )
    assert "in two arms may hide" in decision.reason
    page = Path(result.report).read_text()
    assert (
        "Rows left out" in page
        and "Events with no time" in page
        and "From the estimate to the verdict" in page
    )


def test_an_arm_that_is_cut_back_has_earlier_users_and_that_is_no_fault_of_the_log(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=13.5, users=3000)
    shares = [{"0": 0.4, "a": 0.2, "b": 0.4}, {"0": 0.4, "a": 0.55, "b": 0.05}]
    early, late = (shop.random.choice(list(it), 3000, p=list(it.values())) for it in shares)
    shop.units["z"] = np.where(shop.units.seen < "2026-03-08", early, late)
    shop.tables = {"orders": shop.events(1.5, -7)}
    phases = [
        {"start": day, "shares": it} for day, it in zip(("2026-03-01", "2026-03-08"), shares, strict=True)
    ]
    design = {"kind": "bernoulli", "phases": phases}
    _, checks = shop.read(job, units={"control": "0", "treated": ["a", "b"]}, design=design)
    assert outcomes(checks, "exposure_timing") == {"orders": "passed"}
