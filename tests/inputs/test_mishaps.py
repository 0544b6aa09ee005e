"""Experiments as they go wrong in warehouses, each held to pandas or to its planted effect."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError
from netmotif_spark.engine.job import job_in
from netmotif_spark.inputs.preflight import load_spec
from tests.engines import in_zone
from tests.warehouse import ORDERS, START, USERS, Warehouse, on_day

pytestmark = pytest.mark.each_engine


@pytest.fixture
def shop(tmp_path):
    return Warehouse(tmp_path)


def test_events_exposures_and_snapshots_all_stop_at_the_end(job, shop):
    found, _ = shop.read(job, date(2026, 4, 4), end="2026-03-05")
    assert found.orders.to_dict() == shop.counts(
        shop.tables["orders"], shop.first_seen[shop.first_seen < "2026-03-06"], 5
    )
    raw = shop.raw_spec(units={"where": "'{as_of}' > ''"}, end="2026-03-05")
    assert load_spec(raw, date(2026, 4, 4)).units.where == "'2026-03-05' > ''"


def test_a_stray_row_or_ids_that_change_their_form_do_not_hide_a_late_table(job, shop):
    orders = shop.tables["orders"]
    is_late = orders.ts >= "2026-03-08"
    shop.tables["stalled"] = pd.concat([orders[~is_late], orders[orders.ts == orders.ts.max()]])
    shop.tables["renamed"] = orders.assign(
        user_id=np.where(is_late, "user:", "") + orders.user_id.astype(str)
    )
    shop.tables["orders"] = orders.assign(kind=np.where(is_late | (orders.index % 2 == 0), "view", "mute"))
    shop.tables["rare"] = orders[:3].assign(ts=on_day([-150, -90, -40]))
    metrics = [{"name": name, "from": name} for name in shop.tables]
    metrics += [{"name": f"{it}s", "from": "orders", "where": f"kind = '{it}'"} for it in ("mute", "mutte")]
    _, checks = shop.read(job, metrics=metrics)
    assert [metric for check, metric in checks if check == "matching_events"] == ["muttes"]
    assert [checks["late_events", name].passed for name in ("orders", "mutes", "rare")] == [True, False, True]
    stalled, renamed = checks["late_events", "stalled"], checks["late_events", "renamed"]
    assert stalled.severity == "invalidates" and "has 1 events from 2026-03-08 on" in stalled.detail
    assert not renamed.passed and "newest ids look like 'user:" in renamed.detail


def test_a_few_ids_of_another_form_are_refused_and_a_guardrail_that_no_one_hit_ships(job, shop):
    bans = shop.events(0.002, -7)
    guarded = [
        ORDERS | {"spillover": "none"},
        {"name": "bans", "from": "bans", "better": "lower", "guardrail": 0.1},
    ]
    shop.tables["bans"] = bans[:4].assign(user_id=bans.user_id[:4].map("{:06}".format))
    with pytest.raises(InputError, match="none of its 4 events.*look like '000"):
        shop.read(job, metrics=guarded[1:])
    shop.tables["bans"] = bans[:20].assign(user_id=bans.user_id + USERS)
    found = shop.findings(job, metrics=guarded)
    verdict = found.about("bans", "1").verdicts[0]
    assert found.decisions[0].decision == "ship" and (verdict.claim, verdict.trust) == ("at_most", "yes")
    assert verdict.ci_upper == pytest.approx(-np.log(0.025) / shop.z.sum())


def test_a_rows_own_id_is_not_the_user_and_coarse_times_keep_the_exposure(spark, tmp_path):
    shop = Warehouse(tmp_path)
    orders = shop.tables["orders"]
    shop.tables = {
        "own_id": orders.reset_index(names="id"),
        "dated": orders.assign(ts=orders.ts.dt.date),
        "dated_in_utc": orders.assign(ts=orders.ts.dt.floor("D").dt.tz_localize("UTC")),
        "hourly": orders.assign(ts=orders.ts.dt.floor("h")),
    }
    with job_in(in_zone(spark, "-05:00"), str(tmp_path / "work"), "test") as job:
        found, checks = shop.read(
            job, time_zone="-05:00", metrics=[{"name": it, "from": it} for it in shop.tables]
        )
        for name, grain in (("own_id", "s"), ("dated", "D"), ("dated_in_utc", "D"), ("hourly", "h")):
            assert found[name].to_dict() == shop.counts(orders, shop.first_seen.dt.floor(grain)), name
        assert [it.detail for it in checks.values() if not it.passed] == []
        assert any("own_id.parquet: the user is the column 'user_id'" in note for note in job.ledger.notes)
        shop.units = shop.units.sample(frac=1, random_state=0).assign(id=range(USERS))
        with pytest.raises(InputError, match="'id' may only number the rows"):
            shop.read(job, units={"id": None}, metrics=["z"])


def test_the_first_exposure_gives_the_segment_and_the_arm(job, shop):
    first = shop.units.assign(country="fr", request="a")
    again = first.assign(seen=first.seen + pd.Timedelta(days=1), country="it", request="b")
    again.loc[:29, "z"] = 1 - again.z[:30]
    shop.units = pd.concat([again, first])
    found, _ = shop.read(job, units={"two_arms": "first"}, segments=["country"])
    assert list(found.arm) == list(shop.z) and set(found.country) == {0}
    assert found.orders.to_dict() == shop.counts(shop.tables["orders"], shop.first_seen)
    assert job.ledger.counts["units_kept_in_first_arm"] == 30


@pytest.mark.parametrize("earlier", ["a dark launch", "an A/A test"])
def test_exposures_from_before_the_draw_are_named_or_left_out(job, shop, earlier):
    since, before = shop.first_seen, shop.units[:300].assign(seen=START - pd.Timedelta(days=2))
    before = (
        before.assign(z=0, user_id=before.user_id + USERS)
        if "dark" in earlier
        else before.assign(z=shop.z[300:])
    )
    shop.units = pd.concat([before, shop.units])
    with pytest.raises(InputError, match="300 exposure.s. are from before `start`.*`units.where`"):
        shop.read(job)
    found, _ = shop.read(job, units={"on_invalid": "drop"})
    assert list(found.arm) == list(shop.z) and found.orders.to_dict() == shop.counts(
        shop.tables["orders"], since
    )


def test_dropped_switchers_at_uneven_shares_an_undeclared_ramp_and_new_friendships_each_invalidate(
    job, tmp_path
):
    shop = Warehouse(tmp_path, enrol_days=14, users=1500)
    propensity = np.where(shop.units.seen < "2026-03-08", 0.05, 0.5)
    shop.units["z"] = (shop.random.random(1500) < propensity).astype(int)
    asking = shop.units.user_id[shop.units.z == 1].repeat(3)
    new = pd.DataFrame({"src": asking, "dst": shop.random.integers(1, 1501, len(asking)), "made": START})
    shop.edges = pd.concat([shop.edges.assign(made=START - pd.Timedelta(seconds=1)), new])
    shop.units = pd.concat([shop.units, shop.units[:40].assign(z=1 - shop.units.z[:40])])
    keys = {"design": {"kind": "complete"}, "units": {"on_invalid": "drop"}}
    (decision,) = shop.findings(job, **keys).decisions
    assert decision.decision == "unhealthy"
    for words in ("`units.two_arms: first`", "{start: 2026-03-08, p: 0.", "set `edges.time`"):
        assert words in decision.reason
    timed = shop.findings(job, edges={"path": tmp_path / "edges.parquet", "time": "made"}, **keys)
    assert timed.about("orders", "1").check("friends_by_arm").passed
    assert job.ledger.counts["edges_since_start"] == (new.src != new.dst).sum()


@pytest.mark.parametrize("listed", ["everyone", "the exposed", "the exposed, of half who were assigned"])
def test_a_launch_does_not_reach_users_who_never_meet_the_feature(job, tmp_path, listed):
    shop = Warehouse(tmp_path, users=4000)
    ends = np.unique(np.sort(shop.edges[shop.edges.src != shop.edges.dst].to_numpy() - 1, axis=1), axis=0)
    user, friend = np.vstack([ends, ends[:, ::-1]]).T
    would_meet = shop.random.random(4000) < np.bincount(user) / 12
    meets = would_meet & (shop.random.random(4000) < (0.5 if "half" in listed else 1))
    y = shop.z * meets + 0.5 * np.bincount(user, (shop.z * meets)[friend]) + shop.random.normal(0, 0.05, 4000)
    truth = 1 + 0.5 * np.bincount(user, would_meet[friend])[meets].mean()
    # Some of the others are only exposed after this night.
    later = pd.Series(on_day(np.where(shop.random.random(4000) < 0.5, 20, np.nan)))
    shop.units = shop.units.assign(y=y, seen=shop.units.seen.where(meets, later))
    keys = {"metrics": [{"name": "y", "spillover": "additive"}]}
    if listed != "everyone":
        shop.units = shop.units[meets]
        keys["design"] = {"kind": "bernoulli", "p": 0.5, "enrolled": 0.5 if "half" in listed else 1}
    if listed == "the exposed":
        (unaware,) = shop.findings(job, metrics=["y"]).verdicts
        assert (
            unaware.trust == "care"
            and "not enrolled at random" in unaware.reason
            and unaware.estimate > truth + 0.5
        )
    (verdict,) = shop.findings(job, **keys).verdicts
    assert verdict.estimate == pytest.approx(truth, abs=0.1 if "half" in listed else 0.03)


def test_events_that_one_arm_repeats_are_caught_and_can_be_removed(job, shop):
    orders = shop.tables["orders"].reset_index(names="event_id")
    treated = orders[orders.user_id.isin(np.flatnonzero(shop.z) + 1)][::3]
    shop.tables = {
        "twice": pd.concat([orders, treated]).drop(columns="event_id"),
        "retried": pd.concat([orders.assign(received=0), treated.assign(received=1)]),
        "larger_baskets": pd.concat([orders.assign(item=0), treated.assign(item=1)]).drop(columns="event_id"),
    }
    _, checks = shop.read(job, metrics=[{"name": name, "from": name} for name in shop.tables])
    assert [checks["repeated_events", name].passed for name in shop.tables] == [False, False, True]
    found, _ = shop.read(
        job, events={"event_id": "event_id"}, metrics=[{"name": "orders", "from": "retried"}]
    )
    assert found.orders.to_dict() == shop.counts(orders, shop.first_seen)
    assert job.ledger.counts["events:retried:repeats"] == len(treated)


def test_a_text_table_with_only_a_header_is_late_and_makes_no_graph(job, shop, tmp_path):
    (tmp_path / "none.csv").write_text("user_id,other,event_id,ts\n")
    events = {"path": str(tmp_path / "none.csv"), "id": "user_id", "event_id": "event_id", "other": "other"}
    assert "has no event" in shop.read(job, events=events)[1]["late_events", "orders"].detail
    with pytest.raises(InputError, match="'orders'|none.csv"):
        shop.findings(job, events=events, edges={"from": "orders", "days": 7})


def test_a_log_that_contradicts_the_phases_is_refused_with_examples(job, shop):
    first = shop.units.assign(seen=START, z=(shop.units.user_id <= 60).astype(int))
    keys = {
        "units": {"exposed_at": None, "assigned_at": "seen"},
        "design": {
            "kind": "bernoulli",
            "phases": [{"start": "2026-03-01", "p": 0.1}, {"start": "2026-03-08", "p": 0.5}],
        },
    }
    for day, words in (
        (3, "240 user.s. have two arms within one phase, such as '100'"),
        (10, "after the first day of phase 2"),
    ):
        shop.units = pd.concat([first, first[60:300].assign(z=1, seen=on_day([day])[0])])
        with pytest.raises(InputError, match=words):
            shop.read(job, **keys)
