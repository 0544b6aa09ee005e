"""What can be measured, and the targets."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

REAL = {"slashdot": "soc-Slashdot0902.txt.gz", "facebook": "facebook_combined.txt.gz"}
KEEP_32 = {"sampling": {"max_degree": 32, "neighbors": 32}}

START = "2026-03-01"
DAYS = 14
SHARED = {"orders": 10_000_000}
RAMP = {0: 0.01, 3: 0.1, 6: 0.5, 11: 0.9}  # The share treated, from each of these days
TWENTY_METRICS: list[dict[str, Any]] = [
    {"column": "amount"},
    {},
    {"column": "items"},
    {"column": "amount", "aggregate": "max"},
    {"column": "amount", "aggregate": "mean"},
    {"column": "shop", "aggregate": "distinct"},
    {"aggregate": "active_days"},
    {"aggregate": "any", "where": "amount > 100", "window": {"until": "7d"}},
    *({"where": f"shop % 6 = {part}", **keys} for part in range(6) for keys in ({}, {"column": "amount"})),
]


class AudienceSize(NamedTuple):
    members: int
    units: int
    ties_each: int
    events: int
    has_a_star: bool = False  # Whether everyone follows one creator


AUDIENCES = {
    "viewers2m": AudienceSize(2_000_000, 100_000, 10, 20_000_000),
    "viewers10m": AudienceSize(10_000_000, 100_000, 2, 0, has_a_star=True),
}
TWO_SIDES: dict[str, Any] = {
    "units": {"path": "units.parquet", "id": "creator_id", "treatment": "z"},
    "audience": {"path": "viewers.parquet", "id": "viewer_id"},
    "edges": {"path": "follows.parquet", "src": "viewer_id", "dst": "creator_id"},
    "neighbor_attributes": [],
}
WATCHES = {
    "start": START,
    "end": "2026-03-14",
    "events": {
        "watches": {"path": "watches.parquet", "id": "viewer_id", "other": "creator_id", "time": "ts"}
    },
    "metrics": [{"name": "minutes", "from": "watches", "column": "minutes", "pre_days": DAYS}],
}


@dataclass(frozen=True)
class Case:
    graph: str  # In `REAL`, in `AUDIENCES`, or in `generate.SIZES`
    changes: dict[str, Any] = field(default_factory=dict)  # To the spec
    baseline: bool = False  # Whether to time the triangle count on its graph too, and the sums of its events
    tables: dict[str, int] = field(default_factory=dict)  # Of events, with their rows
    executors: int = 0  # Of a standalone cluster, in place of local mode
    on_sail: bool = False  # With no Java on the path

    @property
    def events_baseline(self) -> str:
        """The cases on the same graph and tables share it."""
        return f"baseline {' + '.join([self.graph, *self.tables])}"


def with_events(tables: dict[str, int], metrics: list[dict[str, Any]], **source: str) -> dict[str, Any]:
    """The metrics take the tables in turn, and each has a pre-period."""
    names = [name for name in tables if name != "arms"]
    return {
        "start": START,
        "end": "2026-03-14",
        "events": {
            name: {"path": f"{name}.parquet", "id": "user_id", "time": "ts"} | source for name in names
        },
        "metrics": [
            {"name": f"m{at}", "from": names[at % len(names)], "pre_days": DAYS} | keys
            for at, keys in enumerate(metrics)
        ],
    }


def events_case(graph: str, tables: dict[str, int], baseline: bool = True) -> Case:
    return Case(graph, with_events(tables, TWENTY_METRICS), baseline, tables)


def pairs_case(**source: str) -> Case:
    tables = {"messages": 20_000_000}
    return Case("ws1m", with_events(tables, [{}], **source), tables=tables)


def ramp_case(phases: dict[int, float], where: str) -> Case:
    tables = {"few": 2_000_000, "arms": 0}
    listed = [{"start": f"2026-03-{1 + day:02}", "p": p} for day, p in phases.items()]
    changes = {
        "units": {"path": "arms.parquet", "treatment": "z", "assigned_at": "assigned_at", "where": where},
        "design": {"kind": "bernoulli", "phases": listed},
    }
    if len(phases) == 1:  # An ordinary experiment, with the arms of the ramp's even split
        changes = {"units": {"path": "arms.parquet", "treatment": "z", "where": where}}
    return Case("ws200k", with_events(tables, TWENTY_METRICS[:3]) | changes, tables=tables)


CASES = {
    "demo": Case("ws50k", baseline=True),
    "slashdot": Case("slashdot", baseline=True),
    "facebook": Case("facebook", baseline=True),
    "ws200k": Case("ws200k"),
    "hub": Case("hub"),
    "clique": Case("clique"),
    "ten-metrics": Case("ws200k", {"metrics": [f"y{m}" for m in range(10)]}),
    "hundred-metrics": Case(
        "ws50k", {"metrics": [{"name": f"m{m}", "column": f"y{m % 10}"} for m in range(100)]}
    ),
    "most-replicates": Case("ws50k", {"replicates": 65_535}),
    "ws1m": Case("ws1m"),
    "friends100": Case("friends100"),
    "friends100-kept32": Case("friends100", KEEP_32),
    "friends200-kept32": Case("friends200", KEEP_32),
    "ws2m": Case("ws2m", baseline=True),
    "one-percent": Case(
        "ws2m",
        {"units": {"path": "units.parquet", "treatment": "z", "where": "pmod(hash(id), 100) = 0"}},
        baseline=True,
    ),
    "fixed-count": Case("ws2m", {"design": {"kind": "complete"}}),
    "events": events_case("ws200k", {"orders": 20_000_000}),
    "events-tenth": events_case("ws200k", {"few": 2_000_000}, baseline=False),
    "events-1m": events_case("ws1m", {"messages": 20_000_000, "orders": 20_000_000, "visits": 10_000_000}),
    "without-other": pairs_case(),
    "pairs": pairs_case(other="other_id"),
    "one-phase": ramp_case({0: 0.5}, "day(assigned_at) = 7"),
    "four-phases": ramp_case(RAMP, "true"),
    "audience": Case("viewers2m", TWO_SIDES),
    "audience-events": Case("viewers2m", TWO_SIDES | WATCHES),
    "star": Case("viewers10m", TWO_SIDES),
    "multilevel": Case("ws2m", baseline=True),
    "plan": Case("ws200k", with_events({"few": 2_000_000}, TWENTY_METRICS[:3]), tables={"few": 2_000_000}),
    "nightly": Case("ws100k", baseline=True),
    "shared-events": Case("ws100k", with_events(SHARED, TWENTY_METRICS[:3]), tables=SHARED),
    "growing": Case("ws200k"),
    "long-night": Case("ws2k"),
    "history": Case("ws2k"),
}
for name in ("events", "events-1m"):
    CASES[f"{name}-one-named"] = replace(CASES[name], changes=CASES[name].changes | {"motif_metrics": ["m0"]})
for name in ("ws1m", "events"):
    for executors in (1, 2):
        CASES[f"{name}-on-{executors}"] = replace(CASES[name], executors=executors, baseline=False)
CASES |= {
    f"{name}-on-sail": replace(CASES[name], baseline=False, on_sail=True)
    for name in (
        "demo",
        "ws200k",
        "ws2m",
        "events",
        "events-one-named",
        "nightly",
        "shared-events",
        "growing",
        "long-night",
    )
}

# (figure, the figure that it is divided by, the most that the result may be)
TARGETS: list[tuple[str, str | None, float]] = [
    ("demo", "baseline ws50k", 1.7),
    ("demo-on-sail", "demo", 0.35),
    ("slashdot", "baseline slashdot", 1.6),
    ("facebook", "baseline facebook", 6),
    ("ws2m", "baseline ws2m", 1.4),
    ("ws2m GB", None, 6),
    ("one-percent", "baseline ws2m", 0.5),
    ("friends100", "ws1m", 1.3),
    ("friends100-kept32", "ws1m", 0.8),
    ("friends200-kept32", "friends100-kept32", 5),
    ("friends200-kept32 GB", None, 10),
    ("events", CASES["events"].events_baseline, 2.5),
    ("events-1m", CASES["events-1m"].events_baseline, 2.5),
    ("events-1m GB", None, 8),
    ("events-one-named", CASES["events"].events_baseline, 1.7),
    ("events-one-named GB", None, 6),
    ("events-1m-one-named", CASES["events-1m"].events_baseline, 1.7),
    ("events-1m-one-named GB", None, 6),
    ("ws1m-on-2", "ws1m-on-1", 0.65),
    ("ws1m-on-2", "ws1m", 1.4),
    ("events-on-2", "events-on-1", 0.65),
    ("events-on-2", "events", 1.4),
    ("events inputs", "events-tenth inputs", 10),
    ("pairs", "without-other", 1.5),
    ("pairs GB", None, 8),
    ("four-phases", "one-phase", 1.8),
    ("audience", "ws2m", 0.8),
    ("audience GB", None, 6),
    ("audience-events", "ws2m", 0.8),
    ("audience-events GB", None, 6),
    ("multilevel", "baseline ws2m", 4),
    ("multilevel GB", None, 8),
    ("plan", "planned analysis", 4),
    ("hub", "ws200k", 1.25),
    ("ten-metrics", "ws200k", 3),
    ("worst stage growth", None, 12),
    ("ws2m driver GB", "ws200k driver GB", 1.5),
    ("nightly: each further", "baseline ws100k", 0.25),
    ("shared-events: each further", "shared-events: one", 0.15),
    ("growing: 5% more users", "growing: first night", 0.7),
    ("long-night: last group", "long-night: second group", 1.2),
    ("long-night: MB after the last group", "long-night: MB after the second group", 1.2),
    ("history: first on a year", "history: on nothing", 1.5),
    ("history: next on a year", "history: on nothing", 1.5),
    ("NumPy rate", "kernel rate", 0.2),
    ("ws2m replicates", "kernel time for ws2m", 3),
]
