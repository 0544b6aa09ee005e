"""What the checks cost sound experiments, measured from files with all of them on.

    python -m benchmarks.blocking nights --runs 20     How many A/A tests are `unhealthy` on any of 14 nights
    python -m benchmarks.blocking winners --runs 30    How many small true gains ship on the last night

A line of JSON is printed for each experiment, and then the rates. Give `--first` to go on from other seeds.
"""

import argparse
import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from netmotif_spark.engine.job import job_in
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.sessions import open_session
from netmotif_spark.engine.settings import own_session
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.results.findings import Findings
from netmotif_spark.run.pipeline import compute

START = date(2026, 3, 4)
NIGHTS = 14
DAYS_BEFORE = 14
USERS = 6000
TOWNS = 200
DESIGNS = ("coins", "clusters", "ramp")
RAMP = {0: 0.1, 4: 0.3, 8: 0.5}  # The share of newcomers who are treated, from each day on
# Of the goal, so that about four in five ship
LIFTS = {"coins": 0.095, "clusters": 0.1, "ramp": 0.13}
STATED = {"spillover": "none"}
METRICS: list[dict[str, Any]] = [
    {"name": "views", "from": "log", "where": "kind = 'view'", "pre_days": 14} | STATED,
    {"name": "errors", "from": "log", "where": "kind = 'error'", "better": "lower", "guardrail": 0.5}
    | STATED,
    {"name": "days", "from": "log", "aggregate": "active_days", "guardrail": 0.1} | STATED,
    *(
        metric | {"better": "neither"}
        for metric in (
            {"name": "clicks", "from": "log", "where": "kind = 'click'"},
            {"name": "shares", "from": "log", "where": "kind = 'share'", "aggregate": "any"},
            {"name": "orders", "from": "orders", "where": "NOT is_test"},
            {"name": "revenue", "from": "orders", "column": "amount", "pre_days": 14},
            {"name": "basket", "from": "orders", "column": "amount", "aggregate": "mean"},
            {"name": "products", "from": "orders", "column": "sku", "aggregate": "distinct"},
            {"name": "click_rate", "column": "clicks", "denominator": "views"},
        )
    ),
]


def _times(days: np.ndarray) -> pd.DatetimeIndex:
    return (pd.Timestamp(START) + pd.to_timedelta(np.floor(days * 86400), "s")).as_unit("us")


def _events(random: np.random.Generator, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Users and days. Weekends are quieter, each day has a level of its own, and users have busy days."""
    days = np.arange(-DAYS_BEFORE, NIGHTS)
    level = np.where((START.weekday() + days) % 7 >= 5, 0.7, 1.1) * random.lognormal(0, 0.08, len(days))
    bursts = random.gamma(0.5, 2, (len(rate), len(days)))
    counts = random.poisson(rate[:, None] * level * bursts).ravel()
    user, day = np.divmod(np.repeat(np.arange(len(counts)), counts), len(days))
    return user, days[day] + random.beta(3, 2, len(day))


def write_warehouse(folder: Path, design: str, seed: int, lift: float) -> dict[str, Any]:
    """Returns the spec. Users arrive throughout, a fifth never do, and some orders are guests'."""
    random = np.random.default_rng([seed, DESIGNS.index(design)])
    town = random.choice(TOWNS, USERS, p=random.dirichlet(np.full(TOWNS, 3.0)))
    activity = random.lognormal(-0.4, 0.9, USERS) * random.lognormal(0, 0.2, TOWNS)[town]
    exposed = random.exponential(4 / np.sqrt(activity))
    propensity = np.array([*RAMP.values()])[np.searchsorted([*RAMP], exposed, "right") - 1]
    luck = random.random(USERS)
    is_treated = {"coins": luck < 0.5, "clusters": luck[town] < 0.5, "ramp": luck < propensity}[design]
    is_listed = random.random(USERS) < 0.8
    units = pd.DataFrame(
        {
            "user_id": np.arange(USERS) + 1,
            "arm": is_treated.astype(int),
            "seen": _times(exposed),
            "town": town,
            "age": random.normal(35, 10, USERS).round(),
            "device": random.choice(["web", "ios", "android"], USERS),
        }
    )
    by_town = np.argsort(town, kind="stable")
    near = random.integers(USERS, size=3 * USERS)
    far = np.where(random.random(len(near)) < 0.8, near + random.integers(1, 9, len(near)), near * 7 + 1)
    edges = pd.DataFrame({"src": by_town[near] + 1, "dst": by_town[far % USERS] + 1})

    user, day = _events(random, activity * (1 + lift))
    kind = random.choice(["view", "click", "share", "error"], len(user), p=[0.7, 0.22, 0.03, 0.05])
    is_lifted = (is_treated & is_listed)[user] & (day >= exposed[user]) & (kind == "view")
    log = pd.DataFrame({"user_id": user + 1, "ts": _times(day), "kind": kind})
    log = log[is_lifted | (random.random(len(log)) < 1 / (1 + lift))]

    user, day = _events(random, activity / 15)
    lines = np.repeat(np.arange(len(user)), random.geometric(0.7, len(user)))
    is_a_guest = random.random(len(user)) < 0.05
    is_test = pd.Series(random.random(len(user)) < 0.01, dtype="boolean").mask(
        random.random(len(user)) < 0.02
    )
    orders = pd.DataFrame({"user_id": pd.Series(user + 1, dtype="Int64").mask(is_a_guest), "ts": _times(day)})
    orders = orders.assign(is_test=is_test).iloc[lines]
    orders["sku"] = random.integers(300, size=len(orders))
    orders["amount"] = random.lognormal(3, 1, 300).round(2)[orders.sku]

    tables = {"units": units[is_listed], "edges": edges, "log": log, "orders": orders}
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
    paths = {name: {"path": str(folder / f"{name}.parquet")} for name in tables}
    phases = [{"start": START + timedelta(first), "p": p} for first, p in RAMP.items()]
    declared = {
        "coins": {"kind": "bernoulli", "p": 0.5},
        "clusters": {"kind": "cluster", "cluster": "town", "p": 0.5},
        "ramp": {"kind": "bernoulli", "phases": phases},
    }
    return {
        "experiment": design,
        "edges": paths["edges"],
        "units": paths["units"] | {"id": "user_id", "treatment": "arm", "exposed_at": "seen"},
        "design": declared[design],
        "events": {name: paths[name] | {"id": "user_id", "time": "ts"} for name in ("log", "orders")},
        "metrics": METRICS,
        "covariates": ["age"],
        "segments": ["device"],
        "start": START,
        "end": START + timedelta(NIGHTS - 1),
        # The paper's estimators have no check that can stop a run.
        "motif_metrics": [],
        "motifs": "q-frac",
        "replicates": 63,
        "tree": False,
        "output": str(folder / "out"),
    }


def _nights(spark: SparkSession, design: str, seed: int, lift: float, first_night: int) -> Iterator[Findings]:
    with tempfile.TemporaryDirectory() as folder:
        spec = write_warehouse(Path(folder), design, seed, lift)
        for night in range(first_night, NIGHTS + 1):
            as_of = START + timedelta(night - 1)
            with job_in(own_session(spark), f"{folder}/work", design) as job, job.reading("UTC"):
                yield compute(job, load_spec(spec, as_of), as_of).findings


def _summary(nights: list[Findings]) -> dict[str, Any]:
    """With the least p-value of each check that can stop a run, which shows how near it came."""
    stopping = [it for night in nights for it in night.checks if it.severity in ("invalidates", "blocks")]
    least: dict[str, float] = {}
    for check in stopping:
        if check.value is not None:
            least[check.check] = min(check.value, least.get(check.check, 1.0))
    goal = nights[-1].verdicts[0]
    return {
        "decisions": [night.decisions[0].decision for night in nights],
        "reason": nights[-1].decisions[0].reason,
        "goal": [goal.lift_lower, goal.lift_upper],
        "failed": sorted({it.detail for it in stopping if not it.passed}),
        "least": least,
    }


def main() -> None:
    """Runs the study that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["nights", "winners"])
    parser.add_argument("--runs", type=int, default=20, help="For each design")
    parser.add_argument("--first", type=int, default=0, help="The first seed")
    parser.add_argument("--engine", choices=["spark", "sail"], default="sail")
    options = parser.parse_args()
    has_winners = options.study == "winners"
    counted = "ship" if has_winners else "unhealthy"
    hits: Counter[str] = Counter()
    for seed in range(options.first, options.first + options.runs):
        for design in DESIGNS:
            lift, first_night = (LIFTS[design], NIGHTS) if has_winners else (0.0, 1)
            with open_session(Launch(options.engine)) as spark:
                found = _summary(list(_nights(spark, design, seed, lift, first_night)))
            print(json.dumps({"design": design, "seed": seed} | found), flush=True)
            hits[design] += counted in found["decisions"]
    for design in DESIGNS:
        print(f"{design}: `{counted}` in {hits[design]} of {options.runs}")


if __name__ == "__main__":
    main()
