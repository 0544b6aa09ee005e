"""Audits a run from its tables alone: by the product's rule, and by plain arithmetic."""

import json
import random
from datetime import date

import pytest
from deltalake import DeltaTable

from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look
from netmotif_spark.policy import Policy, applied
from netmotif_spark.results.rows import from_tables, to_tables
from netmotif_spark.spec.metrics import Metric
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.schemas import SCHEMAS

CONCLUDED = {
    "verdicts": ("metric", "variant"),
    "allowances": ("metric", "variant", "step"),
    "decisions": ("variant",),
}
JUDGED = (
    "spillover",
    "reach",
    "curvature",
    "saturation_curve",
    "extrapolation",
    "power",
    "empty_by_arm",
    "rows_left_out",
    "exposure_timing",
    "pair_spillover",
    "third_parties",
    "fading",
    "segments_differ",
    "segment_balance",
)

JUDGED_FOR_AN_AUDIENCE = ("graph_coverage", "outside_units", "new_ties")


def through_arrow(found):
    """The rows as the tables' types hold them."""
    run = Run("e", date.min, "r")
    return {name: run.table(name, rows).to_pylist() for name, rows in to_tables(found.findings).items()}


def assert_derivable_from_disk(output):
    """Of its newest run, as the independent delta-rs reads it. Not even the spec's file is used."""
    names = [name for name in SCHEMAS if name != "census" and (output / name).exists()]
    tables = {name: DeltaTable(output / name).to_pyarrow_dataset().to_table().to_pylist() for name in names}
    run = max(tables["runs"], key=lambda row: row["started_at"])
    own = {name: [row for row in rows if row["run_id"] == run["run_id"]] for name, rows in tables.items()}
    spec = json.loads(run["spec"])
    with applied(Policy(**json.loads(run["policy"]))):
        assert_derivable(own, [Metric.model_validate(it) for it in spec["metrics"]], spec["confidence"])


def assert_derivable(tables, metrics, confidence):
    """`tables` has one run's rows, by table."""
    decisions = tables["decisions"]
    look = Look(decisions[0]["night"], decisions[0]["nights"]) if decisions[0]["night"] else None
    given = {
        name: random.Random(0).sample(rows, len(rows))
        for name, rows in tables.items()
        if name not in CONCLUDED
    }
    has_audience = any(row["source"] == "audience" for row in tables.get("evidence", ()))
    judged = JUDGED + (JUDGED_FOR_AN_AUDIENCE if has_audience else ("repeated_events",))
    given["checks"] = [row for row in given["checks"] if row["check"] not in judged]
    variants = [row["variant"] for row in decisions]
    derived = to_tables(conclude(from_tables(given), metrics, variants, confidence, look))

    stored = tables | {"checks": [row for row in tables["checks"] if row["check"] in judged]}
    for name, labels in (CONCLUDED | {"checks": ("check", "metric", "variant")}).items():
        again, rows = ({tuple(map(row.get, labels)): row for row in it[name]} for it in (derived, stored))
        assert again.keys() == rows.keys(), name
        for key, row in again.items():
            for column, value in row.items():
                wanted = pytest.approx(value, rel=1e-12) if isinstance(value, float) else value
                assert rows[key][column] == wanted, (key, column)
    for verdict in tables["verdicts"]:
        if verdict["estimator"]:
            assert_steps_add_up(verdict, tables)


def assert_steps_add_up(verdict, tables):
    own = {"metric": verdict["metric"], "variant": verdict["variant"]}
    wanted = own | {"estimator": verdict["estimator"], "estimand": "tau", "segment": None, "selected": True}
    (estimate,) = (row for row in tables["estimates"] if wanted.items() <= row.items())
    steps = [row for row in tables["allowances"] if own.items() <= row.items()]
    lower = estimate["ci_lower"] - sum(row["below"] for row in steps)
    upper = estimate["ci_upper"] + sum(row["above"] for row in steps)
    assert [verdict["ci_lower"], verdict["ci_upper"]] == pytest.approx([lower, upper], rel=1e-9, abs=1e-9), (
        own
    )
