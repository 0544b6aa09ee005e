"""The index: a row per experiment and variant, with those that need attention first."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.verdict import NO_CLAIM
from netmotif_spark.report.nights import CurrentRun
from netmotif_spark.report.reading import claimed, claimed_lift
from netmotif_spark.results.records import Decision, Verdict
from netmotif_spark.results.runs import ListedRun
from netmotif_spark.results.wording import explanation, percent

URGENCY = (
    "failed",
    "unhealthy",
    "roll_back",
    "ship",
    "inconclusive",
    "no_difference",
    "keep_running",
    "measured",
    "none",
    "not_started",
)
MOVES_SHOWN = 2


class MainLift(NamedTuple):
    metric: str
    total: str
    between_arms: str | None


@dataclass(frozen=True)
class Line:
    experiment: str
    key: str | None  # None if it has no report yet
    as_of: date
    decision: str
    reason: str
    variant: str | None = None  # Given if there are several
    night: str = ""
    changes: tuple[str, ...] = ()
    is_news: bool = False
    headline: str | None = None
    is_conditional: bool = False
    main: MainLift | None = None


def index_lines(nights: list[CurrentRun], runs: list[ListedRun]) -> list[Line]:
    """`nights` has each experiment's two newest current runs."""
    newest: dict[str, list[CurrentRun]] = {}
    for night in sorted(nights, key=lambda night: night.as_of, reverse=True):
        newest.setdefault(night.experiment, []).append(night)
    lines = [line for own in newest.values() for line in _lines(*own)]
    current = {night.run_id for night in nights}
    # A run that died while it was published left a row, and must not hide an earlier failure.
    ended = [run for run in runs if run.status != "ok" or run.run_id in current]
    last = {run.experiment: run for run in sorted(ended, key=lambda run: (run.as_of, run.started_at))}
    for name, run in last.items():
        if run.status in ("failed", "not_started"):
            key = run.experiment_key if name in newest else None
            lines.append(
                Line(name, key, run.as_of, run.status, run.error or "", is_news=run.status == "failed")
            )
    today = max((line.as_of for line in lines), default=None)
    # An experiment that no longer runs needs no attention, whatever it last said.
    return sorted(
        lines,
        key=lambda it: (
            it.as_of != today,
            URGENCY.index(it.decision),
            it.is_conditional,
            not it.is_news,
            it.experiment,
            it.variant or "",
        ),
    )


def _lines(now: CurrentRun, before: CurrentRun | None = None) -> Iterator[Line]:
    named = now.experiment, now.experiment_key, now.as_of
    decisions = now.findings.decisions
    if not decisions:
        yield Line(*named, "none", "This run stored no decision. Run it again for one.")
    for decision in decisions:
        changes, is_news = _changes(decision, now, before) if before else (["first night"], True)
        if before and (now.as_of - before.as_of).days > 1:
            changes.append(f"since {before.as_of}")
        yield Line(
            *named,
            decision=decision.decision_if_assumed or decision.decision,
            reason=explanation(decision),
            headline=decision.headline,
            is_conditional=decision.is_conditional,
            variant=decision.variant if len(decisions) > 1 else None,
            night=_night(decision),
            changes=tuple(changes),
            is_news=is_news,
            main=_main_lift(now, decision),
        )


def _main_lift(now: CurrentRun, decision: Decision) -> MainLift | None:
    """None where the figure should not be used."""
    own = (
        it for it in now.findings.verdicts if (it.metric, it.variant) == (now.main_metric, decision.variant)
    )
    verdict = next(own, None)
    if verdict is None or decision.decision == "unhealthy":
        return None
    total = claimed_lift(verdict) if verdict.relative_effect else claimed(verdict.claim, verdict.effect)
    # A stored lift has the sign of the change only if the control's mean is positive.
    is_turned = (verdict.lift or 0) * (verdict.estimate or 0) < 0
    is_signed = verdict.naive_lift is not None and verdict.relative_effect is not None
    between_arms = percent((verdict.naive_lift or 0) * (-1 if is_turned else 1)) if is_signed else None
    return MainLift(str(verdict.metric), total if verdict.effect else "cannot tell", between_arms)


def _night(decision: Decision) -> str:
    if decision.night is None or decision.nights is None:
        return ""
    if decision.night > decision.nights:
        return f"finished on night {decision.nights}"
    return f"night {decision.night} of {decision.nights}"


def _changes(decision: Decision, now: CurrentRun, before: CurrentRun) -> tuple[list[str], bool]:
    """The decision's change, and those of the verdicts that a reader would tell apart."""
    variant = decision.variant
    was = next((briefly(it) for it in before.findings.decisions if it.variant == variant), None)
    is_news = was != briefly(decision)
    changes = []
    if is_news:
        changes.append(f"was {was}" if was else "first decision")
    earlier = {
        verdict.metric: _standing(verdict)
        for verdict in before.findings.verdicts
        if verdict.variant == variant
    }
    moved = []
    for verdict in sorted(now.findings.verdicts, key=lambda it: str(it.metric)):
        standing = _standing(verdict)
        if verdict.variant == variant and earlier.get(verdict.metric, standing) != standing:
            lift = "" if verdict.lift is None else f", {claimed_lift(verdict)}"
            moved.append(f"{verdict.metric}: {earlier[verdict.metric]} → {standing}{lift}")
    if len(moved) > MOVES_SHOWN + 1:
        moved[MOVES_SHOWN:] = [f"{len(moved) - MOVES_SHOWN} more metrics"]
    return [*changes, *moved] or ["no change"], is_news


def briefly(decision: Decision) -> str:
    """A decision in a few words, which differ exactly if a change is news."""
    words = (decision.decision_if_assumed or decision.decision).replace("_", " ")
    return f"{words}, on a condition" if decision.is_conditional else words


def _standing(verdict: Verdict) -> str:
    is_only_conditional = verdict.lift_if_additive is not None and verdict.reason.startswith(NO_CLAIM)
    if verdict.trust == "no" and not is_only_conditional:
        return "unusable"
    effect = asserted(verdict.claim, verdict.effect)
    return "up" if effect.lower > 0 else "down" if effect.upper < 0 else "unclear"
