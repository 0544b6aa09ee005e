"""A doubt that could overturn a decision withholds it, and a sound experiment gets its answer. From files."""

import numpy as np
import pandas as pd
import pytest

from tests.warehouse import LAST, ORDERS, Warehouse, each_table, on_day

pytestmark = pytest.mark.slow
USERS = 3000
STATED = {"spillover": "none"}


@pytest.fixture
def shop(tmp_path):
    return Warehouse(tmp_path, enrol_days=0, users=USERS)


def decided(shop, job, **keys):
    found = shop.findings(job, **{"metrics": [ORDERS | STATED], "end": LAST, "motif_metrics": []} | keys)
    return found, found.decisions[0]


def holds(verdict, lift):
    return verdict.lift_lower < lift < verdict.lift_upper


def test_a_segment_that_the_treatment_changed_is_withheld_and_the_total_is_right(job, shop):
    is_paid = shop.random.random(USERS) < 0.2 + 0.2 * shop.z
    shop.units["tier"] = np.where(is_paid, "paid", "free")
    shop.tables = {"orders": shop.events(np.where(is_paid, 2, 0.5) * (1 - 0.1 * shop.z))}
    found, _ = decided(shop, job, metrics=[ORDERS], segments=["tier"])
    assert holds(found.verdicts[0], 1.1 * 0.9 / 0.8 - 1) and found.verdicts[0].lift > 0.1
    assert {it.status for it in found.estimates if it.segment} == {"changed_segment"}
    assert "'tier'" in found.about("orders", "1").check("segment_balance").detail


def test_arms_that_differed_before_the_start_decide_nothing(job, shop):
    shop.tables = {"orders": shop.events(1 + 0.15 * shop.z, -7)}
    _, decision = decided(shop, job)
    assert decision.decision == "unhealthy" and "already differed in orders" in decision.reason


def test_a_pre_period_ends_at_an_exposure_from_before_the_start(job, shop):
    shop.units["seen"] = on_day([-4])[0]
    rate = shop.random.gamma(2, 1, USERS)
    shop.tables = {
        "orders": pd.concat([shop.events(rate, -10, -4), shop.events(rate * (1 + 0.2 * shop.z), -4)])
    }
    found, decision = decided(shop, job, metrics=[ORDERS | STATED | {"pre_days": 10}])
    assert decision.decision == "ship" and holds(found.verdicts[0], 0.2)


def test_a_gain_that_has_turned_to_harm_does_not_ship(job, shop):
    shop.tables = {
        "orders": pd.concat([shop.events(1 + 0.8 * shop.z, 0, 4), shop.events(1 - 0.15 * shop.z, 4)])
    }
    _, decision = decided(shop, job)
    assert (decision.decision, decision.naive_decision) == ("inconclusive", "ship")
    assert "withholds the decision to ship. The effect on orders is turning" in decision.reason


def test_rows_that_one_arm_may_have_lost_withhold_only_what_they_could_overturn(job, shop):
    orders = pd.concat([shop.events(1, -7, 0), shop.events(1 + 0.3 * shop.z)], ignore_index=True)
    visits = shop.events(1, -7)
    shop.tables = {
        name: rows[~(rows.ts.between("2026-03-05", "2026-03-07") & shop.in_treatment(rows, 1))]
        for name, rows in (("orders", orders), ("visits", visits))
    }
    found, decision = decided(shop, job, metrics=each_table(shop, **STATED))
    orders, visits = found.verdicts
    assert orders.standing == "better"
    assert visits.lift < -0.1 and holds(visits, 0) and decision.decision != "roll_back"


def test_a_quantile_with_ties_decides_when_the_arms_are_far_apart(job, shop):
    times = shop.random.lognormal(-0.9, 0.5, (3, USERS))
    shop.units = shop.units.assign(slower=(times[0] * (1 + 0.4 * shop.z)).round(1), same=times[2].round(1))
    metrics = [
        {"name": name, "quantile": 0.9, "better": "lower", "guardrail": 0.1} | STATED
        for name in ("slower", "same")
    ]
    found, decision = decided(shop, job, metrics=metrics)
    slower, same = found.verdicts
    assert decision.decision == "roll_back" and holds(slower, 0.4) and holds(same, 0)


def test_a_variant_that_is_added_has_no_decision_until_it_begins(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=13.5, users=USERS)
    shares = [{"0": 0.5, "a": 0.5}, {"0": 0.4, "a": 0.2, "b": 0.4}]
    early, late = (shop.random.choice(list(it), USERS, p=list(it.values())) for it in shares)
    shop.units["z"] = np.where(shop.units.seen < "2026-03-08", early, late)
    shop.tables = {"orders": shop.events(2 * shop.units.z.map({"0": 1, "a": 1.3, "b": 0.7}).to_numpy())}
    shop.tables["orders"] = shop.tables["orders"][lambda rows: rows.ts >= rows.user_id.map(shop.first_seen)]
    phases = [
        {"start": day, "shares": it} for day, it in zip(("2026-03-01", "2026-03-08"), shares, strict=True)
    ]
    keys = {
        "units": {"control": "0", "treated": ["a", "b"]},
        "design": {"kind": "bernoulli", "phases": phases},
    }
    found, _ = decided(shop, job, **keys)
    assert {it.variant: it.decision for it in found.decisions} == {"a": "ship", "b": "roll_back"}
    assert holds(found.about("orders", "b").verdicts[0], -0.3)
    early_night, _ = decided(shop, job, as_of=on_day([5])[0].date(), **keys)
    assert [it.variant for it in early_night.decisions] == ["a"]
