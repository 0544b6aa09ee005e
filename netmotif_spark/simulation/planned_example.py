"""The tutorial's planned experiment: the weeks before it, and then its own under a served assignment."""

import json
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from netmotif_spark.common.errors import InputError
from netmotif_spark.planning.assignment import Lottery
from netmotif_spark.planning.parts_folder import ASSIGNMENT
from netmotif_spark.simulation.folder import replacing
from netmotif_spark.simulation.graphs import communities

START = date(2026, 3, 1)
DAYS_BEFORE = 28
DAYS = 14
END = START + timedelta(DAYS - 1)
LIFT = 0.03
COMMUNITY = 50
SPEC = f"""\
experiment: quick_replies
start: {START}
edges: {{path: friends.parquet}}
events:
  messages: {{path: messages.parquet, id: user_id, time: ts}}
metrics:
  - {{name: messages, from: messages, pre_days: 14}}
"""
BEFORE_LAUNCH = "units: {path: users.parquet, id: user_id}\n"
LAUNCHED = [f"end: {END}", "output: ."]


def write_planned_example(folder: Path, users: int, seed: int, assignment: Path | None) -> None:
    """Without an assignment, the experiment has not begun. With one, the earlier weeks are the same."""
    graph = communities(users, 12, COMMUNITY, 0.25, seed)
    random = np.random.default_rng([seed, 7])
    of_community = random.gamma(8, 1 / 8, users // COMMUNITY + 1)[np.arange(users) // COMMUNITY]
    daily = 0.3 * of_community * random.gamma(3, 1 / 3, users)

    def messages(rate: np.ndarray, first: int, after: int) -> pd.DataFrame:
        user = np.repeat(np.arange(users), random.poisson(rate * (after - first)))
        seconds = random.integers(first * 86400, after * 86400, len(user))
        return pd.DataFrame({"user_id": user, "ts": np.datetime64(START, "us") + seconds * 1_000_000})

    sent = messages(daily, -DAYS_BEFORE, 0)
    spec = SPEC + BEFORE_LAUNCH
    if assignment:
        lottery, is_treated = _served(assignment, users)
        sent = pd.concat([sent, messages(daily * (1 + LIFT * is_treated), 0, DAYS)])
        spec = SPEC + "\n".join([*lottery.spec_lines(str(assignment.absolute())), *LAUNCHED, ""])
    tables = {
        "friends.parquet": pd.DataFrame(graph.edges, columns=["src", "dst"]),
        "users.parquet": pd.DataFrame({"user_id": range(users)}),
        "messages.parquet": sent,
    }
    with replacing(folder, (*tables, "spec.yaml", "truth.json")):
        for name, table in tables.items():
            table.to_parquet(folder / name, index=False)
        (folder / "spec.yaml").write_text(spec)
        (folder / "truth.json").write_text(json.dumps({"lift": {"messages": LIFT}}) + "\n")


def _served(assignment: Path, users: int) -> tuple[Lottery, np.ndarray]:
    """How it was drawn, and whether each user is treated."""
    with suppress(OSError, ValueError, KeyError):
        lottery = Lottery.of(json.loads((assignment / ASSIGNMENT).read_text()))
        arms = pd.read_parquet(assignment, columns=["id", "z"]).set_index("id").z
        arms = arms.reindex(np.arange(users).astype(str))
        if arms.isin([0, 1]).all():
            return lottery, (arms == 1).to_numpy()
    raise InputError(
        f"{assignment} does not put each of the example's {users:,} users in control or treated. "
        "Make it with `netmotif cluster --spec`, on the spec that --before-launch wrote."
    )
