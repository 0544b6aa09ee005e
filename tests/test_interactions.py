"""Events between two users on Spark, against pandas."""

import numpy as np
import pandas as pd
import pytest

from netmotif_spark.engine.settings import BUCKET_SETTING
from tests.engines import configured
from tests.warehouse import START, USERS, Warehouse, on_day

RECEIVED = {"name": "received", "from": "messages", "spillover": "pairs"}
NAMES_BOTH = {"id": "recipient", "other": "sender"}


def test_pairs_the_graph_and_its_coverage_come_from_the_log_alone(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=0)
    random = shop.random
    shop.units = shop.units.assign(z=np.arange(USERS) % 2, side=np.arange(USERS) // 2 % 2)
    ties = random.integers(1, USERS + 40, (3000, 2))
    ends = np.vstack([ties[random.integers(3000, size=20_000)], random.integers(1, USERS + 40, (3000, 2))])
    days = np.concatenate([random.uniform(-14, 14, 20_000), random.uniform(0, 14, 3000)])
    log = pd.DataFrame(
        {
            "recipient": ends[:, 0],
            "sender": ends[:, 1],
            "ts": on_day(days),
            "words": random.poisson(9, len(days)),
        }
    )
    log = log[
        (days < 0) | (log.sender % 2 == 0) | (random.random(len(log)) < 0.5)
    ]  # Treated senders send double.
    log = log.astype({"sender": "Int64"}).reset_index(drop=True)
    log.loc[::50, "sender"] = pd.NA
    shop.tables = {"messages": log}
    metrics = [
        RECEIVED,
        {"name": "words", "from": "messages", "column": "words", "pre_days": 14},
        {"name": "length", "column": "words", "denominator": "received", "spillover": "pairs"},
    ]
    keys = {
        "events": NAMES_BOTH,
        "edges": {"from": "messages", "days": 14},
        "segments": ["side"],
        "launch": "enrolled",
    }
    with configured(job.root.spark, {BUCKET_SETTING: "4m"}):
        found = shop.findings(job, metrics=metrics, **keys)

    own = log[(log.ts >= START) & (log.recipient <= USERS)]
    is_outside, is_self = (own.sender > USERS).fillna(False), (own.sender == own.recipient).fillna(False)
    between = own[own.sender.notna() & ~is_outside & ~is_self]
    counted = {
        "no_other": own.sender.isna().sum(),
        "other_outside": is_outside.sum(),
        "with_oneself": is_self.sum(),
    }
    assert {kind: job.ledger.counts[f"events:messages:{kind}"] for kind in counted} == counted
    earlier = log[log.ts < START].dropna()
    graph = {frozenset(pair) for pair in zip(earlier.sender, earlier.recipient, strict=True)}
    assert job.ledger.counts["edges"] == sum(len(pair) == 2 and max(pair) <= USERS for pair in graph)
    on_graph = [frozenset(pair) in graph for pair in zip(between.sender, between.recipient, strict=True)]
    assert found.about("words", "1").check("graph_coverage").value == pytest.approx(np.mean(on_graph))

    # With arms of equal size, it is the naive effect on what users receive plus that on what they send.
    def difference(users):
        return 2 * ((users % 2 == 0).sum() - (users % 2 == 1).sum()) / USERS

    received = found.about("received", "1")
    assert received.pick("pairs").estimate == pytest.approx(
        difference(own.recipient) + difference(between.sender)
    )
    assert received.pick("pairs", "spillover").estimate == pytest.approx(difference(between.sender))
    by_side = [received.pick("pairs", segment=("side", level)).estimate for level in "01"]
    assert np.mean(by_side) == pytest.approx(received.pick("pairs").estimate)
    assert found.about("words", "1").pick("pairs", "lift").interval.holds(0.9)
    length = found.about("length", "1").verdicts[0]
    assert length.estimator == "pairs" and length.effect.holds(0) and length.ci_upper < 0.5


def test_pairs_and_an_undated_metric_work_in_a_ramp_by_cluster(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=0, users=2000)
    random, cluster = shop.random, np.arange(2000) // 4
    arms = (random.random(500)[cluster, None] < [0.2, 0.5]).astype(int)
    first = shop.units.assign(z=arms[:, 0], group=cluster, score=arms[:, 1] + random.normal(size=2000))
    shop.units = pd.concat([first, first.assign(z=arms[:, 1], seen=on_day([7])[0])])
    ends = shop.edges.to_numpy()[random.integers(len(shop.edges), size=90_000)]
    days = random.uniform(-7, 14, len(ends))
    is_treated = (days >= 0) * arms[ends[:, 1] - 1, (days >= 7).astype(int)]
    log = pd.DataFrame({"recipient": ends[:, 0], "sender": ends[:, 1], "ts": on_day(days)})
    shop.tables = {"messages": log[random.random(len(log)) < 0.5 + 0.5 * is_treated]}
    phases = [{"start": "2026-03-01", "p": 0.2}, {"start": "2026-03-08", "p": 0.5}]
    found = shop.findings(
        job,
        units={"exposed_at": None, "assigned_at": "seen"},
        design={"kind": "cluster", "cluster": "group", "phases": phases},
        events=NAMES_BOTH,
        metrics=[RECEIVED | {"pre_days": 7}, "score"],
    )
    received, truth = found.about("received", "1"), (days >= 0).sum() / 2 / 2000
    assert received.verdicts[0].estimator == "pairs" and received.check("sample_ratio").passed
    for estimator in ("pairs", "debiased"):
        assert received.pick(estimator).estimate == pytest.approx(truth, rel=0.15)
    score = found.about("score", "1")
    assert score.pick("naive").interval.holds(1) and "those who kept one arm" in score.verdicts[0].reason


@pytest.mark.slow
def test_an_infinite_value_costs_only_the_metric_that_it_is_in(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=0)
    ends = shop.random.integers(1, USERS + 20, (9000, 2))
    log = pd.DataFrame(
        {"recipient": ends[:, 0], "sender": ends[:, 1], "ts": on_day(np.linspace(0, 13.9, 9000))}
    )
    for name in ("of_outsider", "both_signs"):
        log[name] = shop.random.random(len(log))
    log.loc[log.query("sender <= @USERS < recipient").index[0], "of_outsider"] = np.inf
    log.loc[log.query("recipient == 1").index[:2], "both_signs"] = [np.inf, -np.inf]
    shop.tables = {"messages": log}
    metrics = [RECEIVED, *(RECEIVED | {"name": it, "column": it} for it in ("of_outsider", "both_signs"))]
    found = shop.findings(job, events=NAMES_BOTH, metrics=metrics)
    received, of_outsider, both_signs = found.verdicts
    assert received.estimator == "pairs" and of_outsider.estimator == "debiased"
    assert "infinite value" in of_outsider.reason and "infinite value" in both_signs.reason
    assert both_signs.claim == "none"
