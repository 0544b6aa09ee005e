"""The questions that follow a result, from files: periods, overlaps and the plain difference."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from netmotif_spark.inference.overlap import NOT_IN_IT
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.results.findings import Findings
from netmotif_spark.run import overlaps
from tests.helpers import delta, run_cli
from tests.warehouse import users_read

USERS, DAYS = 3000, 14
START, END = pd.Timestamp("2026-03-02"), "2026-03-15"
METRICS = [
    {"name": "revenue", "from": "orders", "column": "amount", "pre_days": 7},
    {"name": "orders", "from": "orders", "guardrail": 0.05},
    {"name": "basket", "column": "revenue", "denominator": "orders", "better": "neither"},
    {"name": "largest", "from": "orders", "column": "amount", "aggregate": "max", "better": "neither"},
    {"name": "first_day", "from": "orders", "window": {"until": "1d"}, "better": "neither"},
]


def warehouse(folder, **changes):
    """`z` lifts the orders by 60% at first and by nothing at last. Beside `w`, it lowers their amounts."""
    random = np.random.default_rng(0)
    user = np.arange(USERS)
    users = pd.DataFrame({"id": user, "group": user // 10, "kind": np.where(user % 3, "new", "old")})
    users["propensity"] = np.where(users.group % 2, 0.3, 0.6)
    users["z"], users["w"], users["v"] = random.integers(2, size=(3, USERS))
    users["by_group"] = (random.random(USERS)[users.group] < users.propensity) * 1
    users["seen"] = START + pd.to_timedelta(random.integers(5 * 86_400, size=USERS), "s")
    days = np.arange(-7, DAYS)
    lifts = np.where(days < 0, 0, 0.6 * (1 - days / DAYS))
    counts = random.poisson(random.gamma(3, 0.3, (USERS, 1)) * (1 + np.outer(users.z, lifts)))
    who, day = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(days))
    time = START + pd.to_timedelta(days[day] * 86_400 + random.integers(86_400, size=len(who)), "s")
    is_lowered = (users.z & users.w).to_numpy()[who] * (time >= START)
    amount = (random.gamma(4, 5, len(who)) * (1 - 0.2 * is_lowered)).round(2)
    orders = pd.DataFrame({"id": who, "ts": time, "amount": amount})
    for name, table in {"users": users, "orders": orders}.items():
        table.to_parquet(folder / f"{name}.parquet", index=False, coerce_timestamps="us")
    pd.DataFrame({"src": user, "dst": np.roll(user, 1)}).to_parquet(folder / "edges.parquet")
    spec = {
        "experiment": "checkout",
        "edges": str(folder / "edges.parquet"),
        "units": {"path": str(folder / "users.parquet"), "treatment": "z"},
        "events": {"orders": {"path": str(folder / "orders.parquet"), "id": "id", "time": "ts"}},
        "start": str(START.date()),
        "end": END,
        "design": {"kind": "bernoulli", "p": 0.5},
        "metrics": METRICS,
        "output": str(folder / "out"),
    }
    return users, orders, spec | changes


def read(job, spec):
    loaded = load_spec(spec, pd.Timestamp(END).date())
    return Findings(users_read(job, loaded, loaded.end).findings)


def test_each_period_equals_pandas_by_date_and_by_exposure_with_clusters_and_uneven_propensities(
    job, tmp_path
):
    users, orders, spec = warehouse(
        tmp_path, design={"kind": "cluster", "cluster": "group", "p_column": "propensity"}
    )
    spec["units"] |= {"treatment": "by_group", "exposed_at": "seen"}
    found = read(job, spec)
    users["weight"] = 1 / np.where(users.by_group, users.propensity, 1 - users.propensity)
    orders = orders.merge(users[["id", "seen"]]).query("ts >= seen")
    after = START + pd.Timedelta(days=DAYS)
    rows = [it for it in found.periods if it.status == "ok"]
    assert len(rows) == 4 * (2 * DAYS - 1)  # No one has had all of their fourteenth day.
    for row in rows:
        ends = pd.Timedelta(days=row.period)
        is_there = users.seen < START + ends if row.basis == "date" else users.seen + ends <= after
        day = (orders.ts - (START if row.basis == "date" else orders.seen)).dt.days
        by_user = orders[day == row.period - 1].groupby("id").amount.agg(["sum", "size", "max"])
        own = (
            users[is_there]
            .join(by_user)
            .fillna({"sum": 0, "size": 0})
            .assign(one=1, has=lambda it: it["size"] > 0)
        )
        top, bottom = {
            "revenue": ("sum", "one"),
            "orders": ("size", "one"),
            "basket": ("sum", "size"),
            "largest": ("max", "has"),
        }[row.metric]
        sums = (
            own[[top, bottom]].astype(float).mul(own.weight, axis=0).groupby([own.by_group, own.group]).sum()
        )
        means, variance = [], 0
        for _, groups in sums[sums[bottom] > 0].groupby(level=0):
            means.append(groups[top].sum() / groups[bottom].sum())
            residuals = (groups[top] - means[-1] * groups[bottom]) / groups[bottom].sum()
            variance += len(groups) * residuals.var()
        wanted = [means[1] - means[0], means[1] / means[0] - 1, np.sqrt(variance)]
        assert [row.estimate, row.lift, row.std_error] == pytest.approx(wanted), row
    assert [(it.metric, it.status) for it in found.periods if it.period is None] == [
        ("first_day", "own_window")
    ]


@pytest.mark.slow
def test_a_night_answers_the_questions_that_follow(spark, tmp_path, capsys):
    users, orders, spec = warehouse(tmp_path, segments=["kind"], tree=False, replicates=63)
    others = [
        {"experiment": name, "units": {"treatment": column}, "metrics": METRICS[:1], "segments": []}
        for name, column in (("@here *banner*", "w"), ("colours", "v"), ("broken", "absent"))
    ]
    (tmp_path / "night.yaml").write_text(json.dumps({"defaults": spec, "experiments": [{}, *others]}))
    status, out, _ = run_cli(
        capsys, "nightly", tmp_path / "night.yaml", "--as-of", END, "--format", "markdown"
    )
    lines = out.splitlines()
    assert (
        status == 2
        and len(lines) == 5
        and lines[0].endswith("3 succeeded, 1 failed")
        and "broken" in lines[1]
    )
    assert r"\@here \*banner\*" in out

    output = tmp_path / "out"
    failed = delta(output, "checks").query("check in ('overlap', 'fading') and not passed")
    overlaps = failed.query("check == 'overlap'").set_index(["experiment", "metric"]).detail
    assert sorted(overlaps.index) == [("@here *banner*", "revenue"), ("checkout", "revenue")]
    assert (
        "'@here *banner*'" in overlaps["checkout", "revenue"]
        and "'checkout'" in overlaps["@here *banner*", "revenue"]
    )
    assert {"revenue", "orders"} <= set(failed.query("check == 'fading' and experiment == 'checkout'").metric)
    reason = delta(output, "decisions").query("experiment == 'checkout'").reason.item()
    assert "changes as the days pass" in reason and "Another experiment bears on revenue" in reason

    def by_arm(events):
        spent = events.groupby("id").amount.sum().reindex(users.id, fill_value=0)
        return spent[users.z == 1], spent[users.z == 0]

    periods = delta(output, "periods").query("experiment == 'checkout' and metric == 'revenue'")
    last = periods.set_index("period").loc[DAYS]
    welch = stats.ttest_ind(*by_arm(orders[orders.ts >= END]), equal_var=False)
    assert (len(periods), str(last.start), last.estimate / last.std_error) == (
        DAYS,
        END,
        pytest.approx(welch.statistic),
    )

    for name in ("verdicts", "decisions", "estimates"):
        spark.read.format("delta").load(str(output / name)).createOrReplaceTempView(name)
    manual = (Path(__file__).parents[1] / "docs/reference/tables.md").read_text()
    query = re.search(r"## A dashboard.*?```sql\n(.*?)```", manual, re.S)[1]
    dashboard = spark.sql(query).toPandas().query("experiment == 'checkout'").set_index("metric")
    for name in ("verdicts", "decisions", "estimates"):
        spark.catalog.dropTempView(name)
    treated, control = by_arm(orders[orders.ts >= START])
    assert dashboard.plain_lift["revenue"] == pytest.approx(treated.mean() / control.mean() - 1)
    assert dashboard.naive_lift["revenue"] != pytest.approx(dashboard.plain_lift["revenue"])
    assert dashboard.loc["orders", ["role", "margin"]].tolist() == ["guardrail", 0.05]
    page = next(output.glob("reports/checkout*")).read_text()
    assert "The effect is fading" in page and 'class="periods"' in page and "Who gains most?" in page
    assert not list(output.glob("_netmotif/work/scratch/*"))


def test_a_user_with_several_arms_of_another_experiment_is_left_out_of_that_one_alone(spark):
    by_phase = {"steady": [-1, 1, 1], "moved": [0, 0, 1], "on two devices": [0, 0, 0], "control": [0, 0, 0]}
    rows = [(name, arms[-1], name == "on two devices", arms) for name, arms in by_phase.items()]
    ramp = spark.createDataFrame(rows, "id string, arm int, two_arms boolean, phase_arms array<byte>")
    frames = ramp, ramp.drop("phase_arms")
    parts = [overlaps._assignments(SimpleNamespace(frame=it), at).toPandas() for at, it in enumerate(frames)]
    listed = overlaps.Assignments(*(column.to_numpy() for _, column in pd.concat(parts).items()))
    keys = dict(ramp.select("id", overlaps._common_key()).collect())
    found = overlaps.arms_by_experiment(np.array([*map(keys.get, by_phase), 7]), listed, 2)
    out = NOT_IN_IT
    np.testing.assert_array_equal(found, [[1, 1], [out, 1], [out, out], [0, 0], [out, out]])
