"""What each metric would be under a launch, by pandas from the potential outcomes.

It follows "Who is counted" of docs/explanation/results.md, and shares no code with the product.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.grid import world
from tests.grid.columns import METRICS, parts_of
from tests.grid.world import USERS

ADD_UP = ("sum", "count", "active_days")
HOW = {"sum": "sum", "count": "size", "any": "size", "distinct": "nunique", "active_days": "nunique"}
FILTERS = {"kind = 'text'": "kind == 'text'"}


class Scenario(NamedTuple):
    """Each user has `arm`, and `others` says who else does.

    That is "everyone" or the "enrolled". Or the others are "as run", where a user's cluster leans to their
    arm; or "at random", where it does not.
    """

    arm: int | None  # None leaves all as it was run.
    others: str = "as run"
    saturation: float | None = None  # Of one's own cluster, if that is given


class Stretch(NamedTuple):
    first: float
    after: float
    from_exposure: bool = True


def _aggregate(part):
    keys = METRICS[part]
    return keys.get("aggregate", "sum" if "column" in keys else "count")


def _is_event(part):
    return "from" in METRICS.get(part, {})


def _days(span):
    return float(span[:-1]) / (24 if span.endswith("h") else 1)


class Truth:
    """`named` is the phase that the run says it named, from 0. `arm` is the variant that is compared."""

    def __init__(self, design, named, arm=1):
        self.design = design
        self.could_have_it = design.propensities[:, arm] > 0
        self.named = named
        self.events = cache(self._events)
        self.values = cache(self._values)
        self.summary = cache(self._summary)

    @property
    def phases(self):
        bounds = [*self.design.steps, self.design.ends]
        return [Stretch(*pair, not self.design.grows) for pair in zip(bounds, bounds[1:], strict=False)]

    def covers(self, metric):
        design, keys, parts = self.design, METRICS[metric], parts_of(metric)
        if not design.steps:
            return "own days"
        is_dated = all(_is_event(it) and "window" not in METRICS[it] for it in parts)
        adding = ADD_UP if all(bound % 1 == 0 for phase in self.phases for bound in phase[:2]) else ADD_UP[:2]
        is_a_total = not {"quantile", "winsorize"} & set(keys)
        if is_dated and is_a_total and all(_aggregate(it) in adding for it in parts):
            return "every phase"
        if not design.moves:
            return "own days"
        return "named phase" if is_dated else "steady users"

    def launch(self, metric, segment, scenario, weighted_by=None):
        """The metric's mean over the days that its verdict covers."""
        covers = self.covers(metric)
        if covers == "every phase":
            running = [it for at, it in enumerate(self.phases) if at not in self.design.paused]
            rates = [self._rates(metric, segment, scenario, it) for it in running]
            days = [it.after - it.first for it in running]
            return _quotient(np.average(rates, axis=0, weights=days) * self.design.ends)
        stretch = self.phases[self.named] if covers == "named phase" else None
        return self.summary(metric, segment, scenario, stretch, weighted_by)

    def at_saturation(self, metric, arm, saturation):
        return self.launch(metric, None, Scenario(arm, "as run", saturation))

    def in_phase(self, metric, segment, scenario, phase):
        """If it adds up over days, as though all of them had been like this phase's."""
        if self.covers(metric) != "every phase":
            return self.summary(metric, segment, scenario, self.phases[phase])
        return _quotient(self._rates(metric, segment, scenario, self.phases[phase]) * self.design.ends)

    def for_the_paper(self, metric, segment, scenario, weighted_by=None):
        """In a ramp, its estimators take sums from the named phase, scaled to all the days."""
        if self.covers(metric) != "every phase":
            return self.launch(metric, segment, scenario, weighted_by)
        stretch = self._whole_days(self.phases[self.named])._replace(from_exposure=True)
        mean = self.summary(metric, segment, scenario, stretch, weighted_by)
        is_ratio = len(parts_of(metric)) == 2
        return mean if is_ratio else mean * self.design.ends / (stretch.after - stretch.first)

    def _whole_days(self, stretch):
        if not self.design.by_day:
            return stretch
        return stretch._replace(first=np.ceil(stretch.first), after=np.floor(stretch.after))

    def _population(self, segment):
        is_compared = self.design.is_inside & self.could_have_it
        return is_compared & ((world.users().tier == segment).to_numpy() if segment else True)

    def _rates(self, metric, segment, scenario, stretch):
        """Each part's total per day for which a user was there, with a launch that began for all at once."""
        stretch, users = self._whole_days(stretch), self._population(segment)
        since = np.maximum(self.design.exposed[users] * stretch.from_exposure, stretch.first)
        present = np.clip(stretch.after - since, 0, None).sum()
        totals = [self.values(it, scenario, stretch, True)[users].sum() for it in parts_of(metric)]
        return np.array(totals) / present

    def _summary(self, metric, segment, scenario, stretch, weighted_by=None):
        keys, parts = METRICS[metric], parts_of(metric)
        stretch = self._whole_days(stretch) if stretch else Stretch(0, self.design.ends)
        top, *bottom = (self.values(it, scenario, stretch, False) for it in parts)
        bottom = bottom[0] if bottom else np.ones(USERS)
        users = self._population(segment) & (self.design.exposed < stretch.after) & ~np.isnan(top + bottom)
        top, bottom = top[users], bottom[users]
        weights = np.ones(len(top)) if weighted_by is None else self.design.propensities[users, weighted_by]
        if "quantile" in keys:
            return np.quantile(top, keys["quantile"], weights=weights, method="inverted_cdf")
        if "winsorize" in keys:
            observed = self.values(parts[0], Scenario(None), stretch, False)
            there = self.design.is_inside & (self.design.exposed < stretch.after)
            capped = np.minimum(top, np.quantile(observed[there], keys["winsorize"]))
            if len(parts) == 2:
                bottom = bottom * np.divide(capped, top, out=np.ones(len(top)), where=top > 0)
            top = capped
        return weights @ top / (weights @ bottom)

    def _values(self, part, scenario, stretch, at_once):
        """`[user]`, with NaN for an empty one."""
        if part == "seats":
            return world.users().seats.to_numpy(float)
        part = "revenue" if part == "spend" else part
        keys, aggregate = METRICS[part], _aggregate(part)
        events = self.events(keys["from"], scenario, at_once)
        opens = np.full(USERS, float(stretch.first))
        if stretch.from_exposure:
            opens = np.maximum(opens, self.design.exposed)
        closes = np.full(USERS, float(stretch.after))
        if window := keys.get("window"):
            opens, closes = opens + _days(window.get("after", "0d")), opens + _days(window["until"])
        events = events[(events.time >= opens[events.user]) & (events.time < closes[events.user])]
        if "where" in keys:
            events = events.query(FILTERS.get(keys["where"], keys["where"]))
        cells = np.floor(events.time) if aggregate == "active_days" else events[keys.get("column", "time")]
        values = cells.groupby(events.user).agg(HOW.get(aggregate, aggregate)).reindex(range(USERS))
        if aggregate not in ("mean", "max"):
            values = values.fillna(0)
        if aggregate == "any":
            values = values > 0
        return np.where(closes <= stretch.after, values.to_numpy(float), np.nan)

    def _events(self, table, scenario, at_once):
        design = self.design
        since = np.where(design.is_listed, design.exposed, 0.0)
        if at_once:
            since = np.zeros(USERS)

        def launched(user, time):
            return scenario.arm * (time >= since[user])

        def among_the_enrolled(user, time):
            return launched(user, time) * design.is_inside[user]

        def at_random(user, time):
            return design.as_run((user + USERS // 2) % USERS, time)

        if scenario.arm is None:
            own = other = design.as_run
        else:
            own = launched
            other = {"everyone": launched, "enrolled": among_the_enrolled}.get(scenario.others, at_random)
            if scenario.others == "as run":
                other = design.as_run
        if table == "orders":
            events = world.orders(own)
        else:
            events = world.messages(own, other)
            if design.is_clustered and scenario.others == "as run" and scenario.arm is not None:
                in_cluster = design.in_own_cluster(scenario.arm, scenario.saturation)
                alike = world.messages(own, lambda user, time: in_cluster[user] * (time >= since[user]))
                events = pd.concat([events[~_in_one_community(events)], alike[_in_one_community(alike)]])
        return events.assign(time=np.floor(events.time)) if design.by_day else events


def _in_one_community(messages):
    return messages.user // world.COMMUNITY == messages.other // world.COMMUNITY


def _quotient(totals):
    return totals[0] / totals[1] if len(totals) == 2 else totals[0]
