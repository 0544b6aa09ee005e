"""The one conversion between records and table rows. No other code names a result's column as text."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields
from math import inf
from typing import Any

from netmotif_spark.results.evidence import Evidence
from netmotif_spark.results.evidence_rows import evidence_from_rows, evidence_to_rows
from netmotif_spark.results.findings import Findings, Kind
from netmotif_spark.results.records import (
    Allowance,
    Check,
    Decision,
    Estimate,
    Finding,
    InterferenceTest,
    MotifWeight,
    Numbers,
    PeriodEstimate,
    PhaseEstimate,
    ResponsePoint,
    SaturationEstimate,
    TreeNode,
    Verdict,
)
from netmotif_spark.results.runs import RunFacts

TableRow = dict[str, Any]
STORED: tuple[type[Finding], ...] = (
    Estimate,
    InterferenceTest,
    Check,
    TreeNode,
    MotifWeight,
    PeriodEstimate,
    PhaseEstimate,
    SaturationEstimate,
    ResponsePoint,
    Allowance,
    Verdict,
    Decision,
)
AS_JSON = (
    "spec",
    "versions",
    "input_counts",
    "stage_seconds",
    "reused_stages",
    "notes",
    "policy",
    "row_account",
)


def columns_of(kind: type[Finding]) -> tuple[str, ...]:
    """The fields that its table stores."""
    return tuple(field.name for field in fields(kind) if field.metadata.get("stored", True))


def to_row(record: Finding) -> TableRow:
    """A record as its table holds it."""
    row = {name: getattr(record, name) for name in columns_of(type(record))}
    if isinstance(record, Check):
        row["bears_on"] = ",".join(record.bears_on)
    if isinstance(record, Numbers) and record.freedom == inf:
        row["freedom"] = None
    return row


def from_row(kind: type[Kind], row: Mapping[str, Any]) -> Kind:
    """A table's row as a record."""
    values = {name: row[name] for name in columns_of(kind)}
    if kind is Check:
        values["bears_on"] = tuple(filter(None, row["bears_on"].split(",")))
    if issubclass(kind, Numbers) and row["freedom"] is None:
        values["freedom"] = inf
    return kind(**values)


def to_tables(findings: Findings) -> dict[str, list[TableRow]]:
    """The rows of each table, by its name."""
    tables = {kind.TABLE: [to_row(record) for record in findings.of_kind(kind)] for kind in STORED}
    return tables | {Evidence.TABLE: evidence_to_rows(findings.evidence)}


def from_tables(tables: Mapping[str, Iterable[Mapping[str, Any]]]) -> Findings:
    """Restores the findings from one run's rows. A table that is not given has none."""
    records = [from_row(kind, row) for kind in STORED for row in tables.get(kind.TABLE, ())]
    return Findings([*records, *evidence_from_rows(tables.get(Evidence.TABLE, ()))])


def facts_to_row(facts: RunFacts) -> TableRow:
    """The row of `runs`, but for its status and its format."""
    return vars(facts) | {name: json.dumps(getattr(facts, name), ensure_ascii=False) for name in AS_JSON}


def facts_from_row(row: Mapping[str, Any]) -> RunFacts:
    """Restores the facts from the row of a run that succeeded."""
    values = {field.name: row[field.name] for field in fields(RunFacts)}
    return RunFacts(**values | {name: json.loads(row[name] or "null") for name in AS_JSON})
