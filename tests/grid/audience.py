"""The grid's world with two sides: creators are randomized, and viewers are measured. Both count from 0.

Every event that could happen is listed with what it needs. A treated creator gains events, and each gain may
cost the viewer one other event. So the truth under any arms is a filter and a sum.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

VIEWERS, CREATORS, TOPIC = 12_000, 1_200, 4
START, DAYS = pd.Timestamp("2026-03-02"), 14
LABELS = ("old", "new", "other")
GAIN = {
    "light": 0.25,
    "heavy": 0.6,
}  # Under `new`, the probability that an event brings another. `other` has half.
FROM_WATCHES = {
    "minutes": {"column": "minutes"},
    "watches": {},
    "long": {"where": "minutes > 10"},
    "first_week": {"column": "minutes", "window": {"until": "7d"}},
    "capped": {"column": "minutes", "winsorize": 0.99},
    "shared": {"aggregate": "any", "where": "is_shared"},
    "typical": {"aggregate": "mean", "column": "minutes"},
    "longest": {"aggregate": "max", "column": "minutes"},
    "days": {"aggregate": "active_days"},
    "devices": {"aggregate": "distinct", "column": "device"},
}
METRICS = {name: keys | {"from": "watches"} for name, keys in FROM_WATCHES.items()} | {
    "sessions": {"from": "sessions"},  # The same events, with no creator named
    "spend": {"pre": "spend_before"},  # The audience table's own copy of `minutes`
    "minutes/watches": {"column": "minutes", "denominator": "watches"},
    "median": {"column": "minutes", "quantile": 0.5},
}
ADDING_UP = ("minutes", "watches", "long", "first_week", "sessions", "spend", "minutes/watches")
WITH_OWN_TOTALS = ("minutes", "watches", "long", "first_week", "capped", "minutes/watches")


class Row(NamedTuple):
    keys: dict
    arms: int = 2
    enrolled: float = 1.0
    launch: str = "everyone"
    edges_from_events: bool = False


ROWS = {
    "coins, a third enrolled": Row({"kind": "bernoulli", "p": 0.5}, enrolled=0.35),
    "three arms in clusters": Row(
        {"kind": "cluster", "cluster": "topic", "shares": {"old": 0.4, "new": 0.35, "other": 0.25}}, arms=3
    ),
    "chances by size, graph from events": Row(
        {"kind": "bernoulli", "p_column": "propensity"}, edges_from_events=True
    ),
    "uneven strata, launch to the enrolled": Row({"kind": "complete", "strata": "size"}, 2, 0.7, "enrolled"),
}


@cache
def world():
    """(viewers, follows, creators, the events that would happen with no treatment)"""
    random = np.random.default_rng(37)
    viewers = pd.DataFrame({"viewer": range(VIEWERS), "kind": random.choice(list(GAIN), VIEWERS)})
    viewers["age"] = random.normal(40, 10, VIEWERS).round()
    appeal = np.repeat(random.choice([1.0, 3.0], CREATORS // TOPIC), TOPIC)
    creators = pd.DataFrame(
        {"creator": range(CREATORS), "topic": np.arange(CREATORS) // TOPIC, "size": appeal}
    )

    def popular(count):
        return random.choice(CREATORS, count, p=appeal / appeal.sum())

    viewer = np.repeat(np.arange(VIEWERS), random.integers(0, 5, VIEWERS))  # A fifth follow no one.
    near = popular(VIEWERS)[viewer] // TOPIC * TOPIC + random.integers(TOPIC, size=len(viewer))
    follows = pd.DataFrame(
        {"viewer": viewer, "creator": np.where(random.random(len(viewer)) < 0.7, near, popular(len(viewer)))}
    )
    pairs = follows.drop_duplicates()
    along = pairs.loc[pairs.index.repeat(np.where(viewers.kind[pairs.viewer] == "heavy", 6, 2))]
    roaming = np.repeat(np.arange(VIEWERS), np.where(viewers.kind == "heavy", 3, 1))
    off = pd.DataFrame({"viewer": roaming, "creator": popular(len(roaming))})
    events = pd.concat([along.assign(is_old=True), off.assign(is_old=False)], ignore_index=True)
    return viewers, follows, creators, _described(events, random)


def _described(events, random):
    count = len(events)
    return events.assign(
        minutes=random.uniform(6, 14, count).round(2),
        seconds=random.integers(DAYS * 86_400, size=count),
        device=random.integers(200, size=count),
        is_shared=random.random(count) < 0.02,
    )


@cache
def possible():
    """`cause` is the creator who decides an event. It needs an arm from `arms` there."""
    viewers, _, _, events = world()
    random = np.random.default_rng(38)
    draws = random.random(len(events)) / viewers.kind.map(GAIN).to_numpy()[events.viewer]
    cause = events.assign(cause=events.creator, in_new=draws < 1, in_other=draws < 0.5)
    gained = _described(cause[cause.in_new], random).assign(in_old=False, is_base=False)
    # Each event is at the mercy of the viewer's next one in a shuffled ring.
    ring = cause.sample(frac=1, random_state=1).sort_values("viewer", kind="stable")
    columns = ["cause", "in_new", "in_other"]
    by_viewer = ring.groupby("viewer")[columns]
    rival = by_viewer.shift(-1).fillna(by_viewer.transform("first")).reindex(events.index)
    is_taken = random.random(len(events)) < 0.5
    kept = events.assign(
        cause=rival.cause.astype(int),
        in_old=True,
        in_new=~(rival.in_new.astype(bool) & is_taken),
        in_other=~(rival.in_other.astype(bool) & is_taken),
        is_base=True,
    )
    return pd.concat([kept, gained], ignore_index=True)


def events_under(arm):
    """`arm` is by creator."""
    events = possible()
    happens = events[[f"in_{label}" for label in LABELS]].to_numpy(bool)
    return events[happens[np.arange(len(events)), arm[events.cause]]]


def drawn(row, seed=0):
    """The creators of the experiment, with their `arm` and `propensity` of `new`."""
    design = ROWS[row]
    creators = world()[2]
    creators = creators[np.random.default_rng(39).random(CREATORS) < design.enrolled]
    random = np.random.default_rng([40, seed])
    is_uneven = {"p_column", "strata"} & set(design.keys)
    propensity = np.where(creators["size"] > 1, 0.7, 0.3) if is_uneven else 0.5
    draws = pd.Series(random.random(len(creators)), creators.index)
    if "strata" in design.keys:
        draws = draws.groupby(creators["size"]).rank(pct=True)
    arm = (draws <= propensity).astype(int)
    if "cluster" in design.keys:
        by_topic = random.choice(3, CREATORS // TOPIC, p=list(design.keys["shares"].values()))
        arm = by_topic[creators.topic]
    return creators.assign(arm=arm, propensity=propensity)


def arms_of(creators, others=0):
    """By creator, with those outside the experiment."""
    arm = np.full(CREATORS, others)
    arm[creators.creator] = creators.arm
    return arm


def totals(events, by):
    """The metrics that add up."""
    columns = {
        "minutes": events.minutes,
        "watches": 1.0,
        "long": events.minutes > 10,
        "first_week": events.minutes * (events.seconds < 7 * 86_400),
    }
    return events[[by]].assign(**columns).groupby(by).sum().astype(float)


def values(events):
    """By viewer."""
    by_viewer = events.groupby("viewer")
    found = totals(events, "viewer").assign(
        shared=by_viewer.is_shared.any().astype(float),
        days=(events.seconds // 86_400).groupby(events.viewer).nunique(),
        devices=by_viewer.device.nunique(),
    )
    found = found.reindex(range(VIEWERS), fill_value=0.0)
    return found.assign(
        typical=by_viewer.minutes.mean(),
        longest=by_viewer.minutes.max(),
        sessions=found.watches,
        spend=found.minutes,
    )


@cache
def under_a_launch(row, arm):
    """By viewer."""
    return values(
        events_under(arms_of(drawn(row).assign(arm=arm), arm if ROWS[row].launch == "everyone" else 0))
    )


def mean_under_a_launch(row, arm, metric, segment):
    cap = values(events_under(arms_of(drawn(row)))).minutes.quantile(0.99) if metric == "capped" else None
    found = under_a_launch(row, arm)
    found = found[world()[0].kind == segment] if segment else found
    if metric == "minutes/watches":
        return found.minutes.sum() / found.watches.sum()
    return found.minutes.clip(upper=cap).mean() if cap else found[metric].mean()


def plain_lift(creators, events, arm, metric):
    """Of the creators' own totals, each weighted by its propensity."""
    own = totals(events, "creator").reindex(creators.creator, fill_value=0.0).set_axis(creators.index)
    weight = 1 / np.where(creators.arm == 0, 1 - creators.propensity, creators.propensity)
    sums = own.mul(weight, axis=0).assign(creators=weight).groupby(creators.arm).sum()
    top, _, bottom = metric.partition("/")
    means = sums[top] / sums[bottom or "creators"]
    return means[arm] / means[0] - 1


def write(folder, row):
    """Returns the spec."""
    design = ROWS[row]
    viewers, follows, _, usual = world()
    creators = drawn(row)
    window = events_under(arms_of(creators))
    earlier = usual[usual.is_old] if design.edges_from_events else usual

    def timed(events, first):
        columns = ["viewer", "creator", "minutes", "device", "is_shared"]
        return events[columns].assign(ts=(first + pd.to_timedelta(events.seconds, "s")).dt.as_unit("us"))

    watches = pd.concat([timed(earlier, START - pd.Timedelta(days=DAYS)), timed(window, START)])
    watches.to_parquet(folder / "watches.parquet", index=False)
    watches[["viewer", "ts"]].to_parquet(folder / "sessions.parquet", index=False)
    follows.to_csv(folder / "follows.csv", index=False)
    listed = creators.assign(variant=np.array(LABELS)[creators.arm]).drop(columns="arm")
    listed.to_csv(folder / "creators.csv", index=False)
    viewers.assign(spend=values(window).spend, spend_before=values(usual).spend).to_parquet(
        folder / "viewers.parquet"
    )

    roles = {"minutes": {"better": "higher"}, "watches": {"better": "higher", "guardrail": 0.02}}
    metrics = [
        {"name": name, "better": "neither"}
        | keys
        | roles.get(name, {})
        | ({"pre_days": DAYS} if "from" in keys else {})
        for name, keys in METRICS.items()
    ]
    labels = {"treatment": "variant", "control": "old", "treated": list(LABELS[1 : design.arms])}
    return {
        "experiment": "two sides",
        "units": {"path": str(folder / "creators.csv"), "id": "creator", "noun": "creators"} | labels,
        "audience": {"path": str(folder / "viewers.parquet"), "id": "viewer", "noun": "viewers"},
        "edges": {"from": "watches", "days": DAYS}
        if design.edges_from_events
        else str(folder / "follows.csv"),
        "events": {
            "watches": {
                "path": str(folder / "watches.parquet"),
                "id": "viewer",
                "other": "creator",
                "time": "ts",
            },
            "sessions": {"path": str(folder / "sessions.parquet"), "id": "viewer", "time": "ts"},
        },
        "start": str(START.date()),
        "end": str((START + pd.Timedelta(days=DAYS - 1)).date()),
        "design": design.keys,
        "launch": design.launch,
        "metrics": metrics,
        "covariates": ["age", "kind"],
        "segments": ["kind"],
        "output": str(folder / "out"),
    }
