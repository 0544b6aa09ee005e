"""The tutorial's data: two weeks of a feature that helps its users and wears on their friends."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from netmotif_spark.simulation.folder import replacing
from netmotif_spark.simulation.graphs import watts_strogatz

START = date(2026, 3, 1)
DAYS = 14
ZONE = "America/New_York"
END = START + timedelta(DAYS - 1)
MORE_ORDERS = 0.3  # From one's own treatment
MORE_MUTES = 0.4  # From the treatment of the friend who is muted
FILES = ("friends.parquet", "assignments.parquet", "orders.parquet", "mutes.parquet")
SPEC = f"""\
experiment: share_your_order
start: {START}
end: {END}
time_zone: {ZONE}
edges: {{path: friends.parquet, src: user_id, dst: friend_id}}
units:
  path: assignments.parquet
  id: user_id
  treatment: variant
  treated: share_button
  control: control
  exposed_at: first_seen
design: {{kind: bernoulli, p: 0.5}}
events:
  orders: {{path: orders.parquet, id: user_id, time: ts}}
  mutes: {{path: mutes.parquet, id: user_id, other: muted_id, time: ts}}
metrics:
  - {{name: revenue, from: orders, column: amount, aggregate: sum, pre_days: 14}}
  - {{name: orders, from: orders, aggregate: count, better: neither}}
  - {{name: order_value, column: revenue, denominator: orders, better: neither}}
  - {{name: mutes, from: mutes, aggregate: count, better: lower, guardrail: 0.1, spillover: pairs}}
output: .
"""


def write_example(folder: Path, users: int, seed: int) -> None:
    """The tutorial's tables."""
    graph = watts_strogatz(users, 10, 0.5, seed)
    random = np.random.default_rng([seed, 6])
    treated = random.random(users) < 0.5
    first_seen = random.random(users) / 2  # In days from the start

    def at(days: np.ndarray) -> pd.DatetimeIndex:
        return (pd.Timestamp(START, tz=ZONE) + pd.to_timedelta(np.floor(days * 86400), "s")).as_unit("us")

    def events(
        usual: np.ndarray, boost: np.ndarray, exposed: np.ndarray
    ) -> tuple[np.ndarray, pd.DatetimeIndex]:
        """Each row's events, as (row, time). It has `usual` a day in the two weeks before the start and
        after, and `boost` times more once it is `exposed`.
        """
        row = np.repeat(np.arange(len(usual)), random.poisson(usual * (1 + boost) * 2 * DAYS))
        day = random.uniform(-DAYS, DAYS, len(row))
        happens = (day > exposed[row]) | (random.random(len(row)) * (1 + boost[row]) < 1)
        return row[happens], at(day[happens])

    buyer, bought_at = events(0.2 * random.gamma(4, 1 / 4, users), MORE_ORDERS * treated, first_seen)
    user, friend = np.vstack([graph.edges, graph.edges[:, ::-1]]).T
    tie, muted_at = events(0.1 / np.bincount(user)[user], MORE_MUTES * treated[friend], first_seen[friend])
    tables = (
        pd.DataFrame(graph.edges, columns=["user_id", "friend_id"]),
        pd.DataFrame(
            {
                "user_id": range(users),
                "variant": np.where(treated, "share_button", "control"),
                "first_seen": at(first_seen),
            }
        ),
        pd.DataFrame({"user_id": buyer, "ts": bought_at, "amount": random.gamma(6, 5, len(buyer)).round(2)}),
        pd.DataFrame({"user_id": user[tie], "muted_id": friend[tie], "ts": muted_at}),
    )
    truth = {"lift": {"revenue": MORE_ORDERS, "mutes": MORE_MUTES}}
    with replacing(folder, (*FILES, "spec.yaml", "truth.json")):
        for name, table in zip(FILES, tables, strict=True):
            table.to_parquet(folder / name, index=False)
        (folder / "spec.yaml").write_text(SPEC)
        (folder / "truth.json").write_text(json.dumps(truth) + "\n")
