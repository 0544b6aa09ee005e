"""A whole spec, from a file or a mapping."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from netmotif_spark.common.errors import suggest
from netmotif_spark.spec.data import Audience, Edges, Events, Output, Source, Units
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.fields import TIME_OF_DAY, Day, EndDay, Name, Text, as_list, zone_named
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

DATE_PARAMETER = re.compile(r"\{as_of(?::([%\w./=-]+))?\}")

SOURCE_KEYS = ("edges", "units", "audience", "assignments")


class Spec(Method):
    experiment: Name
    edges: Edges = Edges()
    units: Units
    audience: Audience | None = None
    events: dict[Name, Events] = Field(default_factory=dict, max_length=100)
    start: Day | None = None
    end: EndDay | None = None
    time_zone: Name = "UTC"  # Before `design`, whose phases are put on its clock
    design: Design
    purpose: Literal["launch", "holdout"] = "launch"
    held_out: Annotated[tuple[Units, ...], BeforeValidator(as_list)] = Field(default=(), max_length=20)
    output: Output
    work_dir: Text | None = None
    census_nights: int | None = Field(default=None, ge=0)
    keep_days: float = Field(default=7, ge=0)
    partitions: int | None = Field(default=None, ge=1, le=1_000_000)

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if name == "UTC" or re.fullmatch(r"[+-](0\d|1[0-4]):[0-5]\d", name):
            return name
        # Abbreviations such as EST are left out: they never change to summer time, which few expect.
        zones = {
            zone.casefold(): zone for zone in available_timezones() if "/" in zone or zone in ("UTC", "GMT")
        }
        if name.casefold() not in zones:
            close = get_close_matches(name.casefold().replace(" ", "_"), zones, n=1, cutoff=0.5)
            example = zones[close[0]] if close else "America/Los_Angeles"
            raise ValueError(f"cannot be {name!r}. Give a region and city, such as {example}, or UTC")
        return zones[name.casefold()]

    @field_validator("design")
    @classmethod
    def _phases_in_order(cls, design: Design, info: ValidationInfo) -> Design:
        if not design.phases:
            return design
        zone = zone_named(info.data.get("time_zone", "UTC"))
        phases = tuple(phase.before_spark(zone) for phase in design.phases)
        if any(earlier.start >= later.start for earlier, later in pairwise(phases)):
            raise ValueError("has `phases` out of order. Give each a later `start` than the one before")
        return design.model_copy(update={"phases": phases})

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        arms = self.units.arms
        design = self.design
        if design.saturations and len(arms) > 2:
            raise ValueError("a design of kind two_stage has one variant. List one under `units.treated`")
        splits = (design, *(phase for phase in design.phases or () if not phase.has_one_arm))
        for split in splits:
            shares = split.shares or {}
            is_whole = set(shares) == set(arms) or (design.phases and set(shares) < set(arms))
            if shares and not is_whole:
                raise ValueError(f"`design.shares` must have one share for each of {list(arms)}")
            if shares and not shares.get(arms[0]):
                raise ValueError(
                    f"a phase gives the control {arms[0]!r} no share. Give it one, or one arm all"
                )
            if len(arms) > 2 and (split.p or design.p_column):
                raise ValueError(
                    "several variants need `design.shares`, one share per label, in place of `p`"
                )
        drawn = {arm for split in splits for arm, share in (split.shares or {}).items() if share}
        if (
            drawn
            and not any(split.p for split in splits)
            and (never := [arm for arm in arms if arm not in drawn])
        ):
            raise ValueError(
                f"no phase gives {never[0]!r} a share. Give it one, or remove it from `units.treated`"
            )
        for kind, key, given in (
            ("strong", "edges.strong_tie", self.edges.strong_tie is not None),
            ("weighted", "edges.weight", self.edges.is_weighted),
            ("in", "edges.directed", self.edges.directed),
            ("out", "edges.directed", self.edges.directed),
            ("hop2", "hops: 2", self.hops == 2),
        ):
            if not given and {f"2-0({kind})", f"2-1({kind})"} & set(self.motifs):
                raise ValueError(f"the motif 2-1({kind}) needs `{key}`")
        return self

    @model_validator(mode="after")
    def _dates_and_events_agree(self) -> Self:
        if self.end and not (self.start and self.start <= self.end):
            raise ValueError("`end` needs a `start` on or before it. Give the experiment's first day")
        for metric in self.event_metrics:
            if metric.events not in self.events:
                fix = suggest(str(metric.events), self.events) if self.events else "List it under `events`"
                raise ValueError(
                    f"the metric {metric.name!r} is from {metric.events!r}, which is no event table. {fix}"
                )
            if not (self.start or self.units.time_column):
                raise ValueError(
                    "event metrics need `start` or `units.exposed_at`, to say when events count from"
                )
            if metric.window and (
                filled := [it for it in self.metrics if metric.name in it.parts and it.fill is not None]
            ):
                raise ValueError(
                    f"the metric {filled[0].name!r} has `fill`, which would count users whose `window` is "
                    "still open. Remove it"
                )
            if metric.name in (*self.covariates, *(name for other in self.metrics for name in other.pre)):
                raise ValueError(
                    f"the event metric {metric.name!r} is also a covariate or `pre` column. Rename the metric"
                )
        return self

    @model_validator(mode="before")
    @classmethod
    def _start_with_the_first_phase(cls, raw: Any) -> Any:
        with suppress(TypeError, LookupError):  # Whatever is amiss is named by the key's own checks.
            return {"start": TIME_OF_DAY.sub("", str(raw["design"]["phases"][0]["start"]))} | raw
        return raw

    @model_validator(mode="after")
    def _phases_fit(self) -> Self:
        design = self.design
        if not design.phases:
            return self
        if not self.units.time_column:
            raise ValueError(
                "`design.phases` needs `units.exposed_at` if users keep their first arm, or "
                "`units.assigned_at` if they move between arms"
            )
        first = design.phases[0].start.date()
        if not self.start or first < self.start or (first > self.start and not (design.p or design.shares)):
            raise ValueError(f"the first of `design.phases` starts on {first}. Make `start` the same day")
        if design.phases[0].has_one_arm and first == self.start:
            raise ValueError("`design.phases` puts everyone in one arm from `start`. List an earlier phase")
        if self.end and any(phase.start.date() > self.end for phase in design.comparing_phases()):
            raise ValueError("the last of `design.phases` starts after `end`. Remove it, or correct its date")
        return self

    @property
    def final_day(self) -> date | None:
        """The last night: `end`, unless a phase ends the comparison sooner."""
        closes_at = self.design.closes_at()
        if closes_at is None:
            return self.end
        compared_until = (closes_at - timedelta(seconds=1)).date()
        return min(compared_until, self.end or compared_until)

    def last_day(self, as_of: date) -> date:
        """The window closes on the final day, whenever the run is made."""
        return min(as_of, self.final_day or as_of)

    def with_the_arms_begun(self, as_of: date) -> Self:
        """Without the variants that a later phase will add."""
        if not (self.design.phases and self.start):
            return self
        phases = self.design.phases_between(self.start, self.last_day(as_of))
        arms = self.units.arms
        by_phase = [phase.arm_shares(arms) or () for phase in phases if not phase.has_one_arm]
        begun = tuple(arm for at, arm in enumerate(arms) if at and any(shares[at] for shares in by_phase))
        if len(begun) in (0, len(arms) - 1):
            return self
        return self.model_copy(update={"units": self.units.model_copy(update={"treated": begun})})

    @model_validator(mode="after")
    def _events_name_both_users(self) -> Self:
        edges = self.edges
        if (edges.time or edges.events) and not self.start:
            key = "time" if edges.time else "from"
            raise ValueError(f"`edges.{key}` needs `start`, since only what came before it counts")
        if edges.events and edges.events not in self.events:
            fix = suggest(edges.events, self.events) if self.events else "List it under `events`"
            raise ValueError(f"`edges.from` is {edges.events!r}, which is no event table. {fix}")
        if edges.events and not self.events[edges.events].other:
            raise ValueError(f"`edges.from` needs `events.{edges.events}.other`: each event's second user")
        paired = {metric.name for metric in self.pair_metrics}
        for metric in self.metrics:
            if metric.spillover == "pairs" and not set(metric.parts) <= paired:
                raise ValueError(
                    f"the metric {metric.name!r} has `spillover: pairs`, so it must be a sum or a count of "
                    "events that name `other`, with no `window`, or a ratio of two. Add `other` to its "
                    "event table, or remove the statement"
                )
        return self

    @model_validator(mode="after")
    def _fits_an_audience(self) -> Self:
        if self.audience is None:
            if self.units.noun:
                raise ValueError(
                    "`units.noun` is for an experiment with an `audience`. Add that, or remove it"
                )
            return self
        problems = [f"`{key}` is withheld with an `audience`, {why}" for key, why in _withheld_keys(self)]
        if problems:
            raise ValueError(". ".join(problems))
        return self

    @property
    def pair_metrics(self) -> list[Metric]:
        """The sums and counts of events that name two users."""
        return [
            metric
            for metric in self.event_metrics
            if metric.adds_up and self.events[str(metric.events)].other
        ]

    @property
    def sources(self) -> list[Source]:
        """Those that a run reads, but for a design's."""
        graph = self.events[self.edges.events] if self.edges.events else self.edges
        events = (self.events[str(metric.events)] for metric in self.event_metrics)
        return list(dict.fromkeys([graph, self.units, *filter(None, [self.audience]), *events]))

    @property
    def tie_features(self) -> tuple[str, ...]:
        """The features that the edge options add to a named motif set."""
        edges = self.edges
        weight = () if not edges.is_weighted else ("weighted",) if edges.strong_tie is None else ("strong",)
        return (*weight, *(("in", "out") if edges.directed else ()))


def _withheld_keys(spec: Spec) -> list[tuple[str, str]]:
    """The keys that have not been shown to work with an audience, each with a reason and a fix."""
    one_period = "since each unit must keep one arm from `start` on. Analyse one period in which that holds"
    of_ego = "since it describes a user's own arm or network, and members have neither. Remove it"
    one_way = "since every tie runs from a member to a unit. Remove it"
    keys = (
        ("design.phases", spec.design.phases, one_period),
        (
            "units.exposed_at",
            spec.units.exposed_at,
            f"{one_period}, and list the units that had an arm by then",
        ),
        (
            "design.saturations",
            spec.design.saturations,
            "since no test has shown it right there. Randomize whole clusters",
        ),
        ("held_out", spec.held_out, "since its users are not those who are randomized. Use `audience.where`"),
        ("units.assigned_at", spec.units.assigned_at, one_period),
        (
            "design.assignments",
            spec.design.assignments,
            "since it needs the chances. Declare the design itself",
        ),
        (
            "design.enrolled",
            spec.design.enrolled,
            "since the ties and events with other units show who is outside. List those too, and remove it",
        ),
        ("edges.directed", spec.edges.directed, one_way),
        ("edges.mutual_only", spec.edges.mutual_only, one_way),
        ("edges.strong_tie", spec.edges.strong_tie is not None, of_ego),
        ("neighbor_attributes", spec.neighbor_attributes, of_ego),
        ("hops", spec.hops > 1, of_ego),
        ("near", spec.near, of_ego),
        ("fractional_q", spec.fractional_q is not None, of_ego),
    )
    return [(key, why) for key, is_given, why in keys if is_given]


def is_uri(path: str) -> bool:
    """Whether it has a scheme, such as s3a."""
    return re.match(r"[A-Za-z][\w+.-]+:/", path) is not None


def as_uri(path: str) -> str:
    """A bare path is on this machine, whatever Spark's default file system is."""
    return path if is_uri(path) else f"file:{path}"


def locate(path: str, folder: Path) -> str:
    """An absolute path from one that may be relative to the folder. A URI stays."""
    return path if is_uri(path) else os.path.abspath(folder / os.path.expanduser(path))


def anchored(raw: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The same keys, with every relative path made absolute from `folder`."""
    out = dict(raw)
    for key, value in raw.items():
        if key == "events" and isinstance(value, Mapping):
            out[key] = {
                name: anchored(it, folder) if isinstance(it, Mapping) else it for name, it in value.items()
            }
        elif key == "held_out" and isinstance(value, Mapping | list):
            out[key] = [anchored(it, folder) if isinstance(it, Mapping) else it for it in as_list(value)]
        elif key in (*SOURCE_KEYS, "output", "work_dir", "path", "files", "design"):
            if isinstance(value, Mapping):
                out[key] = anchored(value, folder)
            elif key != "design" and isinstance(value, str | os.PathLike) and str(value).strip():
                out[key] = locate(str(value).strip(), folder)
    return out


def dated(raw: Mapping[str, Any], as_of: date) -> dict[str, Any]:
    """The same keys, with `{as_of}` filled in wherever an input is named or filtered."""
    out = dict(raw)
    for key, value in raw.items():
        if key == "events" and isinstance(value, Mapping):
            out[key] = {
                name: dated(it, as_of) if isinstance(it, Mapping) else it for name, it in value.items()
            }
        elif key in ("metrics", "held_out") and isinstance(value, list):
            out[key] = [dated(it, as_of) if isinstance(it, Mapping) else it for it in value]
        elif key in (*SOURCE_KEYS, "design", "path", "table", "where"):
            if isinstance(value, Mapping):
                out[key] = dated(value, as_of)
            elif isinstance(value, str):
                out[key] = DATE_PARAMETER.sub(lambda found: as_of.strftime(found[1] or "%Y-%m-%d"), value)
    return out
