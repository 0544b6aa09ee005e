"""Reads the rows of any released format as today's records. No other code asks how old a row is."""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from packaging.version import Version

from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.conclusion import conclude, goal_differs, headline
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Decision, Estimate, Finding, Severity, Standing, Subject, Verdict
from netmotif_spark.results.rows import TableRow, facts_from_row, from_tables
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric

# Format 1 did not store these. Its other checks were cautions that bore on everything.
FORMAT_1_CHECKS: dict[str, tuple[Severity, tuple[Subject, ...]]] = {
    "sample_ratio": ("invalidates", ("all",)),
    "assignment_clustering": ("invalidates", ("all",)),
    "leaked_metric": ("invalidates", ("all",)),
    "spillover": ("finding", ()),
    "reach": ("shape", ("launch",)),
    "curvature": ("shape", ("launch",)),
    "outside_friends": ("caution", ("launch",)),
    "precision": ("caution", ("launch",)),
    "extrapolation": ("caution", ("debiased", "feedback")),
    "power": ("caution", ("debiased",)),
    "k_choice": ("caution", ("hajek",)),
    "extreme_weights": ("caution", ("hajek",)),
    "model_fit": ("caution", ("adjusted",)),
    "winsorize": ("caution", ("values",)),
    "late_events": ("caution", ("values",)),
}
# The reports beside a format 1 output have no mark, and open with this style.
FORMAT_1_PAGE = b":root { --ink: #1c2430; --soft: #5b6472; --line: #dde1e7;"
STOPS_AT_THE_END = Version("0.2.0")  # The release from which no event after `end` counts


def read_findings(tables: Mapping[str, list[TableRow]]) -> Findings:
    """Reads one run's rows, by table, and works out whatever its format did not store.

    Without its row of `runs`, only what needs no spec is worked out.
    """
    findings = from_tables({**tables, "checks": list(map(_with_severity, tables.get("checks", [])))})
    if "runs" in tables:
        findings = _with_the_spec(findings, facts_from_row(tables["runs"][0]).spec)
    return Findings(
        replace(record, headline=record.headline or headline(record))
        if isinstance(record, Decision)
        else record
        for record in findings
    )


def last_day_counted(run: TableRow, spec: Spec) -> date:
    """The last day whose events a run counted, from its row of `runs`."""
    release = Version(json.loads(run["versions"])["netmotif-spark"])
    return spec.last_day(run["as_of"]) if release >= STOPS_AT_THE_END else run["as_of"]


def _with_severity(check: TableRow) -> TableRow:
    if check["severity"] is not None:
        return check
    severity, bears_on = FORMAT_1_CHECKS.get(check["check"], ("caution", ("all",)))
    return check | {"severity": severity, "bears_on": ",".join(bears_on)}


def _with_the_spec(findings: Findings, spec: Mapping[str, Any]) -> Findings:
    metrics = {metric.name: metric for metric in map(Metric.model_validate, spec["metrics"])}
    if not findings.verdicts:
        findings = _with_verdicts(findings, list(metrics.values()), spec)

    def upgraded(record: Finding) -> Finding:
        if isinstance(record, Verdict) and record.standing is None:
            return replace(record, standing=_standing(metrics[str(record.metric)], record))
        if isinstance(record, Decision) and record.headline is None and is_undecided(record):
            return replace(record, headline="Undecided")
        return record

    def is_undecided(decision: Decision) -> bool:
        """Format 1 had no `inconclusive`, and stored `no_difference` even where a goal differed."""
        by_metric = {metric: findings.about(name, decision.variant) for name, metric in metrics.items()}
        return decision.decision == "no_difference" and any(
            goal_differs(metric, found.verdicts[0], found) for metric, found in by_metric.items()
        )

    return Findings(map(upgraded, findings))


def _with_verdicts(findings: Findings, metrics: list[Metric], spec: Mapping[str, Any]) -> Findings:
    """The first outputs stored none, and had no estimate of a launch."""
    if not any(row.estimator == "debiased" for row in findings.estimates):
        lacking = Estimate(estimator="debiased", estimand="tau").withheld("earlier_release")
        findings = Findings([*findings, lacking])
    variants = spec["units"].get("treated", ["1"])
    return Findings([*findings, *conclude(findings, metrics, variants, spec["confidence"], None)])


def _standing(metric: Metric, verdict: Verdict) -> Standing:
    """Formats 1 and 2 stored none, so the interval alone speaks."""
    if metric.guardrail is None:
        return "unclear" if asserted(verdict.claim, verdict.effect).holds(0) else "changed"
    gain = asserted(verdict.claim, verdict.relative_effect).times(metric.sign)
    if gain.lower > -metric.guardrail:
        return "within_margin"
    return "beyond_margin" if gain.upper < -metric.guardrail else "unclear"
