"""What the pages show of an experiment's other nights."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import ClaimKind, Interval


@dataclass(frozen=True)
class NightlyEffect:
    """A point of the chart by date."""

    series: Literal["naive", "verdict"]
    as_of: date
    metric: str
    variant: str
    claim: ClaimKind
    effect: Interval  # As a lift, with the sign of the change


@dataclass(frozen=True)
class CurrentRun:
    """An experiment's run for one date, with its verdicts and decisions."""

    experiment: str
    experiment_key: str
    as_of: date
    findings: Findings
    run_id: str = ""
    main_metric: str | None = None
