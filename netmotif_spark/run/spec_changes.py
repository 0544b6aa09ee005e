"""What has changed in a spec between nights, as far as it bears on the decision."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

from netmotif_spark.inference.checks import check
from netmotif_spark.results.records import Check
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric

# A rule that is chosen after a look spends the error rate again. A corrected input does not.
RULES = ("start", "end", "confidence", "launch", "purpose")
METRIC_RULES = ("guardrail", "better", "spillover")
INPUTS = {
    "design": (
        "kind",
        "p",
        "shares",
        "p_column",
        "cluster",
        "saturation",
        "saturations",
        "strata",
        "enrolled",
    ),
    "units": ("treated", "control", "where", "exposed_at", "on_invalid", "two_arms"),
    "edges": ("where", "time", "events", "days"),
}
OF_EVENTS = ("id", "other", "time", "where", "event_id")
MOST_NAMED = 6


class Change(NamedTuple):
    words: str
    forfeits: bool


def spec_changes(nights: Sequence[tuple[date, Spec]]) -> Check | None:
    """`nights` are in order, and end with tonight. A change is reported on every night that follows it.

    The check's value is the number of nights on which the rules of the decision changed.
    """
    by_night = [(day, list(_between(before, now))) for (_, before), (day, now) in pairwise(nights)]
    changed = [(day, changes) for day, changes in by_night if changes]
    if not changed:
        return None
    sentences = []
    for day, changes in changed[-MOST_NAMED:]:
        more = [f"and {len(changes) - MOST_NAMED} more"] if len(changes) > MOST_NAMED else []
        sentences.append(
            f"The spec changed on {day}: {'; '.join([*(it.words for it in changes[:MOST_NAMED]), *more])}."
        )
    new_rules = sum(any(change.forfeits for change in changes) for _, changes in changed)
    if new_rules:
        sentences.append(
            "A rule that changes after a look forfeits the guarantee on false decisions, so the bar for a "
            "decision was raised."
        )
    return check(
        "spec_changes",
        False,
        new_rules,
        " ".join(sentences),
        severity="caution" if new_rules else "finding",
        bears_on=("all",) if new_rules else (),
    )


def _between(before: Spec, now: Spec) -> Iterator[Change]:
    yield from _of_keys(before, now, RULES, "", forfeits=True)
    yield from _of_metrics(before.metrics, now.metrics)
    yield from _of_keys(before, now, ("time_zone",), "")
    for section, keys in INPUTS.items():
        yield from _of_keys(getattr(before, section), getattr(now, section), keys, f"{section}.")
    if len(before.held_out) != len(now.held_out):
        yield Change(
            f"a holdout was {'added' if len(now.held_out) > len(before.held_out) else 'removed'}", False
        )
    if before.audience and now.audience:
        yield from _of_keys(before.audience, now.audience, ("where", "on_invalid"), "audience.")
    elif before.audience or now.audience:
        yield Change(f"`audience` was {'added' if now.audience else 'removed'}", True)
    for name in sorted(before.events.keys() & now.events.keys()):
        yield from _of_keys(before.events[name], now.events[name], OF_EVENTS, f"events.{name}.")
    old = before.design.phases or ()
    new = now.design.phases or ()
    if before.end == now.end and before.final_day != now.final_day:
        yield Change(f"the last night went from {_shown(before.final_day)} to {_shown(now.final_day)}", True)
    if old != new:
        yield Change(
            "a phase was added" if old and new[: len(old)] == old else "`design.phases` was changed", False
        )


def _of_keys(
    before: Any, now: Any, keys: Sequence[str], prefix: str, forfeits: bool = False
) -> Iterator[Change]:
    for key in keys:
        old = getattr(before, key)
        new = getattr(now, key)
        if _undated(old) != _undated(new):
            named = type(now).model_fields[key].alias or key
            yield Change(f"`{prefix}{named}` went from {_shown(old)} to {_shown(new)}", forfeits)


def _of_metrics(before: Sequence[Metric], now: Sequence[Metric]) -> Iterator[Change]:
    old, new = ({metric.name: metric for metric in listed} for listed in (before, now))
    gone = [metric for metric in before if metric.name not in new]
    for metric in now:
        earlier = old.get(metric.name)
        if earlier is None:
            earlier = next((it for it in gone if _definition(it) == _definition(metric)), None)
            if earlier:
                gone.remove(earlier)
                yield Change(f"the metric {earlier.name} was renamed {metric.name}", False)
        if earlier is None:
            if metric.role != "neither":
                yield Change(f"the {metric.role} {metric.name} was added", True)
        elif {earlier.role, metric.role} != {"neither"}:
            yield from _of_keys(earlier, metric, METRIC_RULES, f"{metric.name}.", forfeits=True)
            if _definition(earlier) != _definition(metric):
                yield Change(f"the metric {metric.name} is defined differently", True)
    yield from (Change(f"the {it.role} {it.name} was removed", True) for it in gone if it.role != "neither")


def _definition(metric: Metric) -> dict[str, Any]:
    keys = metric.model_dump(exclude={"name", *METRIC_RULES})
    column = metric.column if metric.events else metric.numerator
    return keys | {"column": column, "aggregate": metric.aggregation, "where": _undated(metric.where)}


def _undated(value: Any) -> Any:
    """The stored spec has `{as_of}` filled in, so the digits of a text with a year are not compared."""
    return re.sub(r"\d+", "", value) if isinstance(value, str) and re.search(r"20\d\d", value) else value


def _shown(value: Any) -> str:
    if value in (None, ()):
        return "nothing"
    return ", ".join(value) if isinstance(value, tuple) else str(value)
