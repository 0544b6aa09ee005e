"""Writes the spec. It guesses columns, labels and metrics, and says so. It never guesses the design."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.arms import MAX_LABELS
from netmotif_spark.inputs.bipartite.side_columns import EVENT_ID, MONEY, VERSION, surely_names_experiments
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.files.names import plain, plain_label
from netmotif_spark.inputs.files.table import NA_SPELLINGS
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.planning.first_spec.roles import SampledColumn, SampledTable
from netmotif_spark.spec.data import MAX_VARIANTS, Edges, Source
from netmotif_spark.spec.experiment import is_uri
from netmotif_spark.spec.method import MAX_ATTRIBUTE_LEVELS

ARM = re.compile(
    r"z|arm|(|test|ab|exp|experiment|treatment|assigned)(group|variant|variation|arm|cell|condition)(id|name|key)?|"
    r"(is)?(treatment|treated)|assignment|bucket|version"
)
CONTROLS = ("0", "control", "ctrl", "baseline", "default", "holdout", "original", "a")
BEFORE = "pre|before|prior|previous|baseline"
NO_METRIC = (
    r"id|ids|key|index|number|no|age|year|month|tenure|zip|postcode|lat|latitude|lon|lng|longitude|cluster|"
    r"bucket|stratum|version|degree|friends"
)
HARMS = r"(mute|block|unsubscribe|uninstall|crash|error|complaint|report|churn|refund|cancel|latency)\w*"
NO_EXPOSURE = r"sign\w*|regist\w*|birth\w*|created|joined|updated|last|loaded"
PRE_DAYS = 14
MOST_METRICS = 20


@dataclass(frozen=True, kw_only=True)
class Told:
    """What the team has said. Paths are absolute."""

    units: str
    edges: str
    events: Sequence[str]
    out: Path
    design: Mapping[str, Any] | None
    experiment: str | None = None
    treatment: str | None = None
    control: str | None = None
    start: date | None = None
    end: date | None = None


@dataclass(frozen=True)
class LikelyMetric:
    keys: dict[str, Any]
    is_money: bool
    is_a_harm: bool


def draft_spec(spark: SparkSession, told: Told) -> str:
    """The text of the spec, with comments."""
    sampled = SampledTable.of(spark, Source(path=told.units))
    name, where = _experiment(sampled, told)
    if where:
        sampled = SampledTable.of(spark, Source(path=told.units, where=where))
    user = sampled.user()
    arm = sampled.named(told.treatment) if told.treatment else _arm_column(sampled, user)
    control, variants = _labels(sampled, arm, told)
    cluster = sampled.named(told.design["cluster"]) if told.design and "cluster" in told.design else None
    times = [it for it in sampled.columns if it.kind == "time" and not it.has_word(NO_EXPOSURE)]
    if told.events and not told.start:
        raise InputError("Give the experiment's first day as --start, since events before it must not count.")
    others = [it for it in sampled.columns if it not in (user, arm, cluster) and it.kind != "time"]
    metrics = list(_column_metrics(others))
    tables: dict[str, dict[str, Any]] = {}
    for path in told.events:
        table_name = _distinct(_name_of(path), tables)
        tables[table_name], own = _event_table(spark, told, path, table_name, user)
        metrics += own
    if not metrics:
        raise InputError(f"{told.units} has no column of numbers to be a metric. Give --events too.")
    units = {"path": _relative(told.units, told), "id": user.name, "treatment": arm.name}
    units_lines = [
        *_lines(units | ({"where": where} if where else {})),
        f"  control: {_yaml(control)}",
        f"  treated: {_yaml(variants)}",
        *(f"  exposed_at: {_yaml(it.name)}  # Events count from here on, for each user." for it in times[:1]),
    ]
    sections = [
        [
            "# Written by `netmotif init`. Its columns and metrics are guesses, so read them through.",
            f"experiment: {_yaml(name)}",
        ],
        ["# A row for each user who was randomized", "units:", *units_lines],
        [
            "# Who is friends with whom, as it stood before the experiment",
            "edges:",
            *_edge_lines(spark, told),
        ],
        _design_lines(told),
        _date_lines(told),
        [
            "# A row for each thing that a user did",
            "events:",
            *(f"  {_yaml(n)}: {_yaml(it)}" for n, it in tables.items()),
        ]
        * bool(tables),
        list(_metric_lines(metrics)),
        list(_segment_lines(others)),
        ["# The folder for the result tables and the report", "output: results"],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _experiment(units: SampledTable, told: Told) -> tuple[str, str | None]:
    """Its name, and the filter that keeps its rows if the table has a column of experiments."""
    columns = [it for it in units.columns if surely_names_experiments(it.name) and it.name != told.treatment]
    if not columns:
        folder = told.out.absolute().parent.name
        return told.experiment or (told.out.stem if told.out.stem != "spec" else folder or "experiment"), None
    column = columns[0]
    names = _distinct_values(units, column, MAX_LABELS)
    name = told.experiment or (names[0] if len(names) == 1 else None)
    if name is None or (1 < len(names) < MAX_LABELS and name not in names):
        raise InputError(
            f"{told.units}: column {column.name!r} names several experiments ({examples(names)}). "
            "Choose one with --experiment."
        )
    literal = (names[0] if len(names) == 1 else name).replace("\\", "\\\\").replace("'", "\\'")
    quoted = column.name if column.name.isidentifier() else "`" + column.name.replace("`", "``") + "`"
    return name, f"{quoted} = '{literal}'"


def _distinct_values(sampled: SampledTable, column: SampledColumn, most: int) -> list[str]:
    """From the whole table, which may be sorted by this very column."""
    cell = sampled.table.text(column.name, keep=NA_SPELLINGS).alias("value")
    rows = sampled.table.frame.select(cell).dropna().distinct().orderBy("value").limit(most).collect()
    return [row.value for row in rows]


def _arm_column(units: SampledTable, user: SampledColumn) -> SampledColumn:
    few = [it for it in units.columns if it is not user and len(it.values) <= 1 + MAX_VARIANTS]
    named = [it for it in few if it.is_named(ARM)]
    labelled = [it for it in few if "control" in map(str.casefold, it.values)]
    for likely in (labelled, named):
        if len(likely) == 1:
            return likely[0]
    could_be = f" It could be {examples(it.name for it in labelled or named or few)}." * bool(few)
    raise InputError(
        f"{units.table.label}: name the column that holds each user's arm with --treatment.{could_be}"
    )


def _labels(units: SampledTable, arm: SampledColumn, told: Told) -> tuple[str, list[str]]:
    """To take the wrong one for the control would turn every result round, so a doubt is refused."""
    spellings = [it for it in _distinct_values(units, arm, MAX_LABELS) if it not in NA_SPELLINGS]
    labels = list({plain_label(label): label for label in spellings}.values())
    if not 2 <= len(labels) <= 1 + MAX_VARIANTS:
        raise InputError(
            f"{told.units}: column {arm.name!r} holds {examples(labels) or 'nothing'}, and an experiment "
            f"has 2 to {1 + MAX_VARIANTS} arms. Name another with --treatment."
        )
    wanted = [plain_label(told.control)] if told.control else CONTROLS
    controls = [label for label in labels if plain_label(label) in wanted]
    controls = [label for label in controls if plain_label(label) == "control"] or controls
    if len(controls) != 1:
        raise InputError(
            f"{told.units}: say which of {examples(labels)} in {arm.name!r} is the control, with --control."
        )
    if told.design and "p" in told.design and len(labels) > 2:
        shares = ",".join(f"{label}=SHARE" for label in labels)
        raise InputError(f"{told.units} has {len(labels)} arms, so give --shares {shares} in place of --p.")
    return controls[0], [label for label in labels if label != controls[0]]


def _column_metrics(columns: list[SampledColumn]) -> Iterator[LikelyMetric]:
    numbers = [
        it for it in columns if it.kind == "number" and len(it.values) > 1 and not it.has_word(NO_METRIC)
    ]
    earlier = [it for it in numbers if it.has_word(BEFORE)]
    for column in (it for it in numbers if it not in earlier):
        pre = [
            it.name for it in earlier if [w for w in it.words if not re.fullmatch(BEFORE, w)] == column.words
        ]
        keys = {"name": column.name} | ({"pre": pre[0]} if pre else {})
        yield LikelyMetric(keys, column.is_named(MONEY), column.has_word(HARMS))


def _event_table(
    spark: SparkSession, told: Told, path: str, name: str, users: SampledColumn
) -> tuple[dict[str, Any], list[LikelyMetric]]:
    """Its keys under `events`, and its metrics: a count, and a sum of each column of amounts."""
    sampled = SampledTable.of(spark, Source(path=path))
    user = sampled.user(users)
    times = sorted((it for it in sampled.columns if it.kind == "time"), key=lambda it: it.is_named(VERSION))
    if not times:
        raise InputError(f"{path} has no column of times, which a table of events needs.")
    keys = {"path": _relative(path, told), "id": user.name, "time": times[0].name}
    other = [it for it in sampled.with_ids_of(users) if it is not user][:1]
    event_id = [it for it in sampled.columns if it.is_named(EVENT_ID) and it is not user]
    keys |= {key: found[0].name for key, found in (("other", other), ("event_id", event_id)) if found}
    common: dict[str, Any] = {"from": name}
    assert told.start is not None
    first = sampled.table.frame.agg(F.min(F.to_date(time_of(sampled.table, times[0].name)))).collect()[0][0]
    if first and first < told.start:
        common["pre_days"] = min((told.start - first).days, PRE_DAYS)
    is_a_harm = re.search(HARMS, name.lower()) is not None
    amounts = [
        it
        for it in sampled.columns
        if it.kind == "number" and it not in (user, *other) and not it.has_word(NO_METRIC)
    ]
    sums = [
        LikelyMetric(
            {"name": f"{name}_{it.name}", "column": it.name} | common,
            it.is_named(MONEY),
            is_a_harm or it.has_word(HARMS),
        )
        for it in amounts
    ]
    return keys, [LikelyMetric({"name": name} | common, False, is_a_harm), *sums]


def _edge_lines(spark: SparkSession, told: Told) -> list[str]:
    edges = open_edges(spark, Edges(path=told.edges))
    keys = {"path": _relative(told.edges, told)}
    sampled = SampledTable.of(spark, Edges(path=told.edges))
    if not edges.table.uncertain_header:
        keys |= {"src": str(edges.options.src), "dst": str(edges.options.dst)}
    times = [it for it in sampled.columns if it.kind == "time" and not it.is_named(VERSION)][:1] * bool(
        told.start
    )
    return [
        *_lines(keys),
        *(f"  time: {_yaml(it.name)}  # Friendships from `start` on are left out." for it in times),
    ]


def _design_lines(told: Told) -> list[str]:
    if told.design is None:
        return [
            "# How the users were randomized. Only you know that, so choose a line and fill it in:",
            "# design: {kind: bernoulli, p: 0.5}                  # Each user alone, with this chance of "
            "treatment",
            "# design: {kind: cluster, cluster: COLUMN, p: 0.5}   # Whole clusters",
        ]
    lines = ["# How the users were randomized", f"design: {_yaml(dict(told.design))}"]
    if told.design["kind"] == "complete":
        lines.insert(
            1,
            "# No chance was given, so the arms' counts of clusters stand for it. Add `p` to have it tested.",
        )
    return lines


def _date_lines(told: Told) -> list[str]:
    if told.start is None:
        return []
    later = f"# end: {told.start + timedelta(13)}"
    return [
        "# With a planned `end`, sequential testing makes the results safe to read every night.",
        f"start: {told.start}",
        f"end: {told.end}" if told.end else later,
        "time_zone: UTC  # Where the days begin, such as Europe/Berlin",
    ]


def _metric_lines(metrics: list[LikelyMetric]) -> Iterator[str]:
    """One is the goal, and a rise in a harm stops a launch. The others are only shown."""
    ordered = sorted(metrics, key=lambda it: (it.is_a_harm, not it.is_money))[:MOST_METRICS]
    yield "# A goal is `better: higher` or `lower`, and `neither` is only shown. A metric with"
    yield "# `guardrail: 0.02` may worsen by 2% at most. `pre` and `pre_days` turn on CUPED."
    yield "metrics:"
    names: list[str] = []
    for at, metric in enumerate(ordered):
        names.append(_distinct(metric.keys["name"], names))
        better = "lower" if metric.is_a_harm else "neither" if at else "higher"
        yield f"  - {_yaml(metric.keys | {'name': names[-1], 'better': better})}"


def _segment_lines(columns: list[SampledColumn]) -> Iterator[str]:
    labels = [it.name for it in columns if it.kind == "text" and 1 < len(it.values) <= MAX_ATTRIBUTE_LEVELS]
    if labels:
        yield "# To see who gains most, list the columns that the treatment cannot have changed:"
        yield f"# segments: {_yaml(labels[:5])}"


def _name_of(path: str) -> str:
    return path.rstrip("/").rpartition("/")[2].split(".")[0] or "events"


def _distinct(name: str, taken: Collection[str]) -> str:
    return next(it for it in (name, *(f"{name}_{n}" for n in range(2, len(taken) + 3))) if it not in taken)


def _relative(path: str, told: Told) -> str:
    """A spec's paths are from its own folder. One that lies elsewhere stays absolute."""
    folder = told.out.absolute().parent
    return os.path.relpath(path, folder) if not is_uri(path) and Path(path).is_relative_to(folder) else path


def _lines(keys: Mapping[str, Any]) -> list[str]:
    return [f"  {key}: {_yaml(value)}" for key, value in keys.items()]


def _yaml(value: Any) -> str:
    """On one line. Text is quoted unless it could mean nothing else."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    is_plain = (
        isinstance(value, str) and re.fullmatch(r"[A-Za-z_/][\w./-]*", value) and plain(value) != "null"
    )
    return value if is_plain else json.dumps(value, ensure_ascii=not str(value).isprintable())
