"""The grid's rows. Each design says who was in which arm when, and what its spec declares."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from tests.grid import world
from tests.grid.world import DAYS, USERS

START = pd.Timestamp("2026-05-04")
LABELS = np.array(["control", "a", "b"])
STEPS = (0, 4, 9)  # The days on which a ramp's phases begin
EVENING_STEPS = (0, 3.75, 8.75)


@dataclass(frozen=True)
class Design:
    declared: dict  # The spec's `design`
    arms: np.ndarray  # [user, phase]
    propensities: np.ndarray  # [user, arm]. If users move, it is only a stand-in for equal propensities.
    exposed: np.ndarray = field(default_factory=lambda: np.zeros(USERS))  # [user]; inf is never.
    is_listed: np.ndarray = field(default_factory=lambda: np.ones(USERS, bool))
    columns: dict = field(default_factory=dict)  # More of the units table
    time_key: str | None = None
    steps: tuple = ()
    ends: float = DAYS  # When the comparison does
    by_day: bool = False  # Whether the tables hold dates, as their midnights in UTC
    graph: str = "listed"  # Or "dated", or "from the log"
    replicates: np.ndarray | None = None  # [user, replicate]
    paused: tuple = ()  # The phases in which no one is treated
    purpose: str = "launch"

    @property
    def variants(self):
        return list(LABELS[1 : self.propensities.shape[1]])

    @property
    def moves(self):
        return self.time_key == "assigned_at"

    @property
    def grows(self):
        return any("enrolled" in phase for phase in self.declared.get("phases", ()))

    @property
    def is_clustered(self):
        return "cluster" in self.declared

    @property
    def has_whole_clusters(self):
        return self.is_clustered and "saturations" not in self.declared

    def in_own_cluster(self, arm, saturation=None):
        """`[user]`: arms such as one's own cluster has, given one's own arm or its saturation."""
        if self.has_whole_clusters:
            return np.full(USERS, arm)
        shares, chances = np.transpose(list(self.declared["saturations"].items()))
        treated = saturation or np.average(shares, weights=chances * (shares if arm else 1 - shares))
        return (np.arange(USERS) * world.GOLDEN % 1 < treated).astype(int)

    @property
    def is_inside(self):
        return self.is_listed & (self.exposed < self.ends)

    def as_run(self, user, time):
        phase = np.searchsorted(self.steps[1:], time, side="right")
        arm = np.maximum(self.arms[user, phase], 0)
        if self.ends < DAYS:  # Everyone then has the first variant.
            arm = np.where(time >= self.ends, 1, arm)
        return arm * (time >= self.exposed[user]) * self.is_listed[user]


def clock(days):
    return (START + pd.to_timedelta(np.round(np.asarray(days) * 86400), "s")).as_unit("us")


def _is_heavy():
    return (world.users().tier == "heavy").to_numpy()


def _drawn(luck, propensities):
    return ((luck[:, None] >= np.cumsum(propensities[:, 1:], axis=1)).sum(axis=1) + 1) % propensities.shape[1]


def _propensities(treated):
    treated = np.broadcast_to(treated, USERS)
    return np.column_stack([1 - treated, treated])


def _split(shares):
    return {"p": shares[1]} if len(shares) == 2 else {"shares": dict(zip(LABELS, shares, strict=True))}


def _luck(random, is_clustered=False):
    luck = random.random(USERS)
    return luck[world.users().community] if is_clustered else luck


def _kind(is_clustered):
    return {"kind": "cluster", "cluster": "community"} if is_clustered else {"kind": "bernoulli"}


def _arrivals(random, last):
    """Heavy users come sooner."""
    days = last * random.random(USERS) ** np.where(_is_heavy(), 2, 1)
    days[world.heaviest()] = 0
    return np.floor(days * 86400) / 86400


def bernoulli(random, shares=(0.5, 0.5), is_clustered=False):
    propensities = np.tile(shares, (USERS, 1))
    arms = _drawn(_luck(random, is_clustered), propensities)
    return Design(_kind(is_clustered) | _split(shares), arms[:, None], propensities)


def two_stage(random, saturations):
    share = random.choice(list(saturations), USERS, p=list(saturations.values()))[world.users().community]
    declared = {
        "kind": "two_stage",
        "cluster": "community",
        "saturation": "share",
        "saturations": saturations,
    }
    propensities = _propensities(sum(it * chance for it, chance in saturations.items()))
    return Design(
        declared, (_luck(random) < share).astype(int)[:, None], propensities, columns={"share": share}
    )


def holdout(random):
    return replace(bernoulli(random, (0.2, 0.8), is_clustered=True), purpose="holdout")


def own_propensities(random):
    propensities = _propensities(np.where(_is_heavy(), 0.75, 0.3))
    declared = {"kind": "bernoulli", "p_column": "propensity"}
    arms = _drawn(_luck(random), propensities)
    return Design(declared, arms[:, None], propensities, columns={"propensity": propensities[:, 1]})


def fixed_counts(random, light=(0.5, 0.5), heavy=(0.5, 0.5)):
    stratum = _is_heavy() & (light != heavy)
    ranks = pd.Series(_luck(random)).groupby(stratum).rank(pct=True).to_numpy() - 1e-9
    propensities = np.where(stratum[:, None], heavy, light)
    declared = {"kind": "complete"} | ({"strata": "tier"} if light != heavy else {})
    return Design(declared, _drawn(ranks, propensities)[:, None], propensities)


def supplied(random):
    design = own_propensities(random)
    replicates = np.column_stack([_drawn(_luck(random), design.propensities) for _ in range(127)])
    declared = {"kind": "replicates", "assignments": "replicates.parquet"}
    return replace(design, declared=declared, columns={}, replicates=replicates)


def partly_enrolled(random):
    is_listed = random.random(USERS) < 0.7
    is_listed[world.heaviest()] = True
    return replace(bernoulli(random), is_listed=is_listed)


def triggered(random):
    """Some light users never meet the feature, and some meet it after the end."""
    exposed = np.where((random.random(USERS) < 0.1) & ~_is_heavy(), np.inf, _arrivals(random, DAYS + 1))
    return replace(bernoulli(random), exposed=exposed, time_key="exposed_at")


def triggered_in_some_clusters(random):
    is_listed = _luck(random, True) < 0.93
    is_listed |= np.isin(world.users().community, world.users().community[world.heaviest()])
    arms = bernoulli(random, is_clustered=True)
    return replace(triggered(random), declared=arms.declared, arms=arms.arms, is_listed=is_listed)


def _phases(steps, splits):
    starts = (str(time).removesuffix(" 00:00:00") for time in clock(steps))
    return [{"start": start} | split for start, split in zip(starts, splits, strict=True)]


def newcomers(random, steps=STEPS, by_day=False):
    shares = np.array([0.15, 0.5, 0.8])
    exposed = _arrivals(random, DAYS - 0.5)
    if by_day:
        exposed = np.floor(exposed)
    propensities = _propensities(shares[np.searchsorted(steps, exposed, side="right") - 1])
    arms = np.tile(_drawn(_luck(random), propensities)[:, None], len(steps))
    declared = {"kind": "bernoulli", "phases": _phases(steps, [{"p": p} for p in shares])}
    return Design(declared, arms, propensities, exposed, time_key="exposed_at", steps=steps, by_day=by_day)


def closed_to_newcomers(random):
    """The second variant gets none of the last phase's."""
    shares = np.array([(0.4, 0.2, 0.4), (0.4, 0.4, 0.2), (0.5, 0.5, 0)])
    exposed = _arrivals(random, DAYS - 0.5)
    propensities = shares[np.searchsorted(STEPS, exposed, side="right") - 1]
    arms = np.tile(_drawn(_luck(random), propensities)[:, None], len(STEPS))
    declared = {"kind": "bernoulli", "phases": _phases(STEPS, map(_split, shares.tolist()))}
    return Design(declared, arms, propensities, exposed, time_key="exposed_at", steps=STEPS)


def growing_enrolment(random):
    enrolled = (0.25, 0.5, 0.9)
    luck = _luck(random)
    luck[world.heaviest()] = 0
    exposed = np.array([*STEPS, np.inf])[np.searchsorted(enrolled, luck)]
    design = bernoulli(random)
    return replace(
        design,
        declared=design.declared | {"phases": _phases(STEPS, [{"enrolled": it} for it in enrolled])},
        arms=np.tile(design.arms, len(STEPS)),
        exposed=exposed,
        is_listed=exposed < DAYS,
        time_key="exposed_at",
        steps=STEPS,
    )


def moving(random, treated=(0.2, 0.5, 0.8), variants=1, is_sticky=True, is_clustered=False, steps=STEPS):
    shares = [(1 - p, *[p / variants] * variants) for p in treated]
    sticky = _luck(random, is_clustered)
    variant = 1 + (_luck(random, is_clustered) * variants).astype(int)
    arms = [variant * ((sticky if is_sticky else _luck(random, is_clustered)) < p) for p in treated]
    declared = _kind(is_clustered) | {"phases": _phases(steps, map(_split, shares))}
    propensities = np.ones((USERS, 1 + variants))
    paused = tuple(phase for phase, p in enumerate(treated) if not p)
    return Design(
        declared, np.column_stack(arms), propensities, time_key="assigned_at", steps=steps, paused=paused
    )


def launched_in_the_evening(random):
    """Users arrive during the first two phases, and the last one treats everyone."""
    design = moving(random, steps=EVENING_STEPS)
    ends = DAYS - 0.75
    phases = [*design.declared["phases"], *_phases([ends], [{"p": 1}])]
    return replace(
        design, declared=design.declared | {"phases": phases}, exposed=_arrivals(random, 6), ends=ends
    )


ROWS = {
    "even coins": bernoulli,
    "uneven coins": lambda random: bernoulli(random, (0.8, 0.2)),
    "p_column": own_propensities,
    "clusters": lambda random: bernoulli(random, is_clustered=True),
    "two stages": lambda random: two_stage(random, {0.1: 0.25, 0.5: 0.5, 0.9: 0.25}),
    "holdout of clusters": holdout,
    "fixed counts": fixed_counts,
    "uneven strata, three arms": lambda random: fixed_counts(random, (0.3, 0.2, 0.5), (0.3, 0.6, 0.1)),
    "supplied replicates": supplied,
    "three arms": lambda random: bernoulli(random, (0.4, 0.3, 0.3)),
    "partial enrolment": partly_enrolled,
    "triggered": triggered,
    "triggered, in some clusters": triggered_in_some_clusters,
    "graph from days in UTC": lambda random: replace(bernoulli(random), by_day=True, graph="from the log"),
    "newcomers": newcomers,
    "newcomers, days in UTC": lambda random: replace(newcomers(random, by_day=True), graph="dated"),
    "closed to newcomers": closed_to_newcomers,
    "growing enrolment": growing_enrolment,
    "sticky ramp": moving,
    "paused": lambda random: moving(random, (0.3, 0, 0.6), steps=(0, 8, 10)),
    "fresh draws": lambda random: moving(random, (0.35, 0.5, 0.65), is_sticky=False),
    "ramp of clusters, three arms": lambda random: moving(random, (0.3, 0.6, 0.8), 2, is_clustered=True),
    "evening steps, then everyone": launched_in_the_evening,
    "evening steps, days in UTC": lambda random: replace(moving(random, steps=EVENING_STEPS), by_day=True),
}


@cache
def design_of(row):
    return ROWS[row](np.random.default_rng(list(row.encode())))
