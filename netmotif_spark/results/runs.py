"""The records of the `runs` table."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """What a run that succeeded was given, and what it did. From `spec` on, the table holds JSON."""

    experiment: str
    as_of: date
    run_id: str
    started_at: datetime
    spec: dict[str, Any]  # As the release that ran it resolved it
    versions: dict[str, str]
    input_counts: dict[str, int]
    stage_seconds: dict[str, float]
    reused_stages: list[str]
    notes: list[str]
    policy: dict[str, float] | None = None  # The thresholds. Before format 3 they were not stored.
    row_account: list[dict[str, Any]] | None = None  # The rows that were set aside. Likewise.


@dataclass(frozen=True, kw_only=True)
class ListedRun:
    """The short columns of any run."""

    experiment: str
    experiment_key: str
    as_of: date
    run_id: str
    started_at: datetime
    status: str
    error: str | None = None
    turn: int | None = None
