"""Writes an experiment as a warehouse would hold it, with its spec."""

import json
import re

import numpy as np
import pandas as pd

from tests.grid import columns, world
from tests.grid.designs import LABELS, clock
from tests.grid.world import DAYS, FIRST

ZONE = "America/Los_Angeles"
METHOD = {"replicates": 63, "k_fractions": [0.15], "fractional_q": 0.5}


def tables_of(design):
    """Each by its name, as it was run. Times are still in days."""
    orders = world.orders(design.as_run)
    messages = world.messages(design.as_run, design.as_run)
    tables = {"orders": orders, "messages": messages, "units": _units(design, orders)}
    edges = world.friendships()
    if design.graph == "dated":  # The invitations became friendships.
        made = messages.query("kind == 'invitation' and user != other")
        made = made.rename(columns={"user": "src", "other": "dst"})[["src", "dst", "time"]]
        edges = pd.concat([edges.assign(time=FIRST), made])
    if design.replicates is not None:
        wide = pd.DataFrame(LABELS[design.replicates]).add_prefix("draw")
        tables["replicates"] = wide.assign(id=world.users().user)
    return tables | {"edges": edges}


def _units(design, orders):
    users = world.users().drop(columns="pace").assign(**design.columns)
    since = design.exposed[orders.user]
    for name, taken in (
        ("spend", (orders.time >= since) & (orders.time < design.ends)),
        ("spend_before", orders.time < 0),
    ):
        users[name] = orders[taken].groupby("user").amount.sum().reindex(users.user, fill_value=0)
    exposed = np.where(np.isfinite(design.exposed), design.exposed, np.nan)
    if not design.moves:
        users = users.assign(variant=LABELS[design.arms[:, 0]])
        return (users.assign(time=exposed) if design.time_key else users)[design.is_listed]
    log = []
    for first, after, arm in zip(design.steps, [*design.steps[1:], DAYS], design.arms.T, strict=True):
        log.append(users.assign(variant=LABELS[arm], time=np.maximum(exposed, first))[exposed < after])
    if design.ends < DAYS:
        log.append(users.assign(variant=LABELS[1], time=design.ends))
    return pd.concat(log)


def write(folder, design, weeks_later=0):
    for name, table in tables_of(design).items():
        if "time" in table:
            times = clock(table.time.to_numpy() + 7 * weeks_later)
            table = table.assign(time=times.floor("D").tz_localize("UTC") if design.by_day else times)
        table.to_parquet(folder / f"{name}.parquet", index=False)


def day(number):
    return str(clock([number])[0].date())


def spec_of(design, is_dressed):
    """A dressed run has segments and an `end`, and its metrics have pre-periods and statements."""
    units = {"path": "units.parquet", "id": "user", "treatment": "variant", "control": "control"}
    units |= {"treated": design.variants} | ({design.time_key: "time"} if design.time_key else {})
    edges = {
        "listed": {"path": "edges.parquet"},
        "dated": {"path": "edges.parquet", "src": "src", "dst": "dst", "time": "time"},
        "from the log": {"from": "messages", "days": 7},
    }
    spec = METHOD | {
        "experiment": "grid",
        "units": units,
        "edges": edges[design.graph],
        "design": design.declared,
        "events": {
            "orders": {"path": "orders.parquet", "id": "user", "time": "time"},
            "messages": {"path": "messages.parquet", "id": "user", "other": "other", "time": "time"},
        },
        "metrics": columns.dressed() if is_dressed else columns.bare(),
        "purpose": design.purpose,
        "start": day(0),
        "time_zone": ZONE,
        "census_nights": 0,
        "output": "out",
    }
    if is_dressed:
        return spec | {"segments": ["tier"], "end": day(DAYS - 1), "tree": False, "motifs": "q-frac"}
    return spec | {"motifs": "triad"}


def a_week_later(spec):
    def moved(found):
        return str((pd.Timestamp(found[0]) + pd.Timedelta(days=7)).date())

    return json.loads(re.sub(r"\d{4}-\d\d-\d\d", moved, json.dumps(spec)))


def save_spec(folder, spec):
    """Its file, and the night to run: after `end` if it has one."""
    (folder / "spec.yaml").write_text(json.dumps(spec, indent=1))
    last = pd.Timestamp(spec["start"]) + pd.Timedelta(days=DAYS + 1 if "end" in spec else DAYS - 1)
    return folder / "spec.yaml", last.date()
