"""A run, or a night, in a few lines of Markdown for a chat message."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from netmotif_spark.report.index import URGENCY
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.story import Story
from netmotif_spark.results.wording import explanation

MOST_LINES = 15
MOST_DECISIONS = 5
LONGEST_REASON = 400
# A name must not become a link, a mention of the whole channel, or emphasis.
MARKUP = re.compile(r"[\\`*\[\]<>|~@&]|(?<![^\W_])_|_(?![^\W_])")


def as_text(text: object) -> str:
    """Puts text on one line, with nothing that Markdown would act on."""
    return MARKUP.sub(r"\\\g<0>", " ".join(str(text).split()))


def _shortened(text: str) -> str:
    """To whole sentences, where it can be."""
    if len(text) <= LONGEST_REASON:
        return text
    kept, stop, _ = text[:LONGEST_REASON].rpartition(". ")
    return f"{kept}." if stop else f"{text[:LONGEST_REASON]}..."


def _at_most(lines: list[str], count: int, what: str) -> list[str]:
    return (
        lines
        if len(lines) <= count
        else [*lines[: count - 1], f"- And {len(lines) - count + 1} more {what}."]
    )


def run_in_markdown(reading: RunResults, report: str | None) -> str:
    """The decisions, and then the metrics, with those that matter most first."""
    run = reading.run
    first = reading.decisions[0]
    night = (
        f", night {min(first.night, first.nights)} of {first.nights}" if first.night and first.nights else ""
    )
    decisions = [
        f"**{as_text(reading.heading(it))}.** {as_text(_shortened(explanation(it)))}"
        for it in reading.decisions
    ]
    lines = [
        f"### {as_text(run.experiment)}, {run.as_of}{night}",
        *_at_most(decisions, MOST_DECISIONS, "variants"),
    ]
    stories = sorted(
        (Story.of(reading, answer) for answer in reading.answers),
        key=lambda it: (
            it.answer.options.role == "neither",
            it.tone != "bad",
            it.answer.options.role != "goal",
        ),
    )
    metrics = [_metric_line(reading, story) for story in stories]
    lines += _at_most(metrics, MOST_LINES - len(lines) - 2, "in the report")
    return "\n".join([*lines, "", f"Report: {as_text(report or 'not written')}"])


def _metric_line(reading: RunResults, story: Story) -> str:
    answer = story.answer
    figure = answer.lift if answer.verdict.relative_effect else answer.effect
    role = ", a guardrail" if answer.options.role == "guardrail" else ""
    shown = f"{figure}, {story.label}" if answer.verdict.effect else answer.condition or "no figure"
    return f"- {as_text(reading.title(answer))}{role}: {shown}"


def night_in_markdown(summary: Mapping[str, Any]) -> str:
    """Writes a night in Markdown, from `nightly`'s JSON. After a backfill it shows the last date."""
    runs: Sequence[Mapping[str, Any]] = summary["runs"]
    last = max((run["as_of"] for run in runs), default="")
    entries = [entry for run in runs if run["as_of"] == last for entry in _entries(run)]
    counts = (
        f"{summary[status]} {status.replace('_', ' ')}"
        for status in ("succeeded", "failed", "not_started", "finished")
        if summary.get(status)
    )
    stopped = [f"{len(summary['not_run'])} not run"] if summary.get("not_run") else []
    heading = f"### Experiments on {last}: {', '.join([*counts, *stopped]) or 'none'}"
    lines = [line for _, line in sorted(entries)]
    return "\n".join([heading, *_at_most(lines, MOST_LINES - 1, "on the index")])


def _entries(run: Mapping[str, Any]) -> list[tuple[int, str]]:
    """Each line with its urgency. An experiment that is not running gets none."""
    name = as_text(run["experiment"])
    if run["status"] == "failed":
        return [(URGENCY.index("failed"), f"- {name}: **failed.** {as_text(_shortened(run['error']))}")]
    entries = []
    for decision in run.get("decisions", ()):
        variant = (
            f" ({as_text(decision['variant'])})" if run.get("variants", len(run["decisions"])) > 1 else ""
        )
        was = f" It was: {decision['was']}." if decision.get("was") else ""
        goals = [
            it for it in run["verdicts"] if it["variant"] == decision["variant"] and it["role"] != "neither"
        ]
        care = " Read its cautions first." if any(goal["trust"] == "care" for goal in goals) else ""
        why = (
            ""
            if decision["assumptions"]
            else f" {as_text(decision['reason'].partition('. ')[0].rstrip('.'))}."
        )
        action = decision["decision_if_assumed"] or decision["decision"]
        entries.append(
            (
                URGENCY.index(action),
                f"- {name}{variant}: **{as_text(decision['headline'])}.**{why}{care}{was}",
            )
        )
    return entries
