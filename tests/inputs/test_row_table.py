"""What the table of rows by day, arm and fate shows: each fault beside a sound table that resembles it."""

import numpy as np
import pandas as pd
import pytest

from tests.warehouse import Warehouse, each_table, on_day, outcomes

pytestmark = pytest.mark.each_engine

USERS = 2000


@pytest.fixture
def shop(tmp_path):
    shop = Warehouse(tmp_path, enrol_days=0, users=USERS)
    shop.orders = shop.events(2, -7)
    return shop


def during(rows, first, after):
    return rows.ts.between(*on_day([first, after]), inclusive="left")


@pytest.mark.parametrize("owner", ["metric", pytest.param("table", marks=pytest.mark.slow)])
def test_rows_that_a_filter_drops_for_a_null_are_held_by_arm(job, shop, owner):
    is_test = pd.Series(False, shop.orders.index, "boolean")
    lost = shop.in_treatment(shop.orders, 0.3)
    shop.tables = {
        "one arm": shop.orders.assign(is_test=is_test.mask(lost)),
        "both": shop.orders.assign(is_test=is_test.mask(shop.random.random(len(lost)) < 0.05)),
    }
    where = {"where": "NOT is_test"}
    of_metric, of_table = (where, {}) if owner == "metric" else ({}, where)
    _, checks = shop.read(job, metrics=each_table(shop, **of_metric), events=of_table)
    assert outcomes(checks, "rows_left_out") == {"one arm": "invalidates", "both": "passed"}
    assert "because `NOT is_test` is null" in checks["rows_left_out", "one arm"].detail
    account = {line.name: line.by_arm for line in job.ledger.account}
    assert account["events:one arm:null_filter:NOT is_test"] == {"0": 0, "1": lost.sum()}


@pytest.mark.slow
def test_a_text_tables_nulls_are_found_and_the_advice_mends_them(job, shop, tmp_path):
    lost = shop.in_treatment(shop.orders, 0.3)
    is_test = pd.Series(False, shop.orders.index, "boolean").mask(lost)
    shop.orders.assign(is_test=is_test).to_csv(tmp_path / "orders.csv", index=False)
    source = {"path": str(tmp_path / "orders.csv")}
    _, checks = shop.read(job, events=source | {"where": "NOT is_test"})
    advised = checks["rows_left_out", "orders"].detail.split("`")[-2]
    found, _ = shop.read(job, events=source | {"where": advised})
    assert found.orders.to_dict() == shop.counts(shop.orders, shop.first_seen)


def test_days_that_a_table_or_one_arm_lacks_are_named(job, shop):
    orders = shop.orders.assign(kind=lambda rows: np.where(rows.index % 4, "view", "buy"))
    shop.tables = {
        "hole": orders[~during(orders, 3, 5)],
        "sound": orders[~(during(orders, 6, 7) & (orders.kind == "buy"))],
        "late": orders[~(during(orders, 13, 14) & shop.in_treatment(orders, 0.8))],
        "outage": orders[~(during(orders, 5, 7) & shop.in_treatment(orders, 1))],
    }
    metrics = [*each_table(shop), {"name": "buys", "from": "sound", "where": "kind = 'buy'"}]
    _, checks = shop.read(job, metrics=metrics)
    assert {it for it, found in outcomes(checks, "late_events").items() if found != "passed"} == {
        "hole",
        "buys",
    }
    assert "is empty on 2026-03-04 and 2026-03-05" in checks["late_events", "hole"].detail
    failed = {it: found for it, found in outcomes(checks, "rows_left_out").items() if found != "passed"}
    assert failed == {"late": "invalidates", "outage": "caution"}
    assert "events seem to be late" in checks["rows_left_out", "late"].detail


@pytest.mark.slow
def test_a_table_that_is_said_to_be_complete_may_have_quiet_days(job, shop):
    shop.tables = {"orders": shop.orders[~during(shop.orders, 3, 5)]}
    _, checks = shop.read(job, events={"assume_complete": True})
    assert all(it.passed for it in checks.values())


@pytest.mark.slow
def test_versions_of_a_row_are_repeats_and_an_orders_lines_are_not(job, shop):
    orders = shop.orders.assign(order_id=shop.orders.index, status="placed")
    priced = orders.assign(amount=shop.random.gamma(4, 5, len(orders)).round(2))
    again = shop.in_treatment(orders, 0.3)
    shop.tables = {
        "versions": pd.concat([orders, orders[again].assign(status="packed")]),
        "fanned out": pd.concat([priced.assign(tag="new"), priced[again].assign(tag="gift")]),
        "lines": pd.concat([priced.assign(sku=1), priced[again].assign(sku=2)]),
        "other prices": pd.concat([priced, priced[again].assign(amount=1.0)]),
    }
    _, checks = shop.read(job, metrics=each_table(shop))
    assert outcomes(checks, "repeated_events") == {
        "versions": "invalidates",
        "fanned out": "invalidates",
        "lines": "passed",
        "other prices": "passed",
    }
    assert "perhaps 'order_id'" in checks["repeated_events", "versions"].detail


@pytest.mark.slow
def test_ids_that_stop_matching_are_told_from_newcomers(job, shop):
    orders = shop.orders
    others = shop.events(2, -7).assign(user_id=lambda rows: rows.user_id + USERS)
    signs_in = pd.Series(on_day(shop.random.uniform(0, 6, USERS)), range(1, USERS + 1))
    has_signed_in = shop.in_treatment(orders, 1) & (orders.ts > orders.user_id.map(signs_in))
    in_control = (shop.z[orders.user_id - 1] == 0) & during(orders, 0, 14) & (orders.index % 5 < 2)

    def astray(lost):
        return pd.concat([orders.assign(user_id=orders.user_id.mask(lost, orders.user_id + 9000)), others])

    arrives = on_day((others.user_id - USERS) / USERS * 14)
    shop.tables = {
        "at once": astray(shop.in_treatment(orders, 0.5)),
        "in control": astray(in_control),
        "signing in": astray(has_signed_in),
        "newcomers": pd.concat([orders[~shop.in_treatment(orders, 0.2)], others[others.ts >= arrives]]),
    }
    _, checks = shop.read(job, metrics=each_table(shop))
    failed = {it: found for it, found in outcomes(checks, "rows_left_out").items() if found != "passed"}
    assert failed == dict.fromkeys(["at once", "in control", "signing in"], "invalidates")
