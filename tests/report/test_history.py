import json
from dataclasses import replace
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from netmotif_spark.report.site import write_index
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Decision, Estimate
from netmotif_spark.results.rows import to_tables
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Run
from tests.helpers import run_cli
from tests.tables.test_publish import store_at


def night(direct, ratio, decision="ship", variance_method="welch"):
    found = [Decision(variant="1", decision=decision, reason="")]
    for estimator, estimand, value in (
        ("naive", "tau", direct),
        ("debiased", "direct", direct),
        ("debiased", "spillover", ratio * direct),
    ):
        numbers = {"estimate": value, "std_error": 0.01, "ci_lower": value - 0.02, "ci_upper": value + 0.02}
        found.append(Estimate(metric="<y>", variant="1", estimator=estimator, estimand=estimand, **numbers))
    return Findings([found[0], replace(found[1], variance_method=variance_method), *found[2:]])


def test_the_history_takes_each_sound_experiment_once_on_its_last_night(spark, tmp_path, capsys):
    nights = {(f"e{at}", 2): night(1 + at, 0.5 + 0.02 * (-1) ** at) for at in range(6)}
    nights["e0", 1] = night(9, -5)
    nights["copy of e1", 2] = nights["e1", 2]
    nights["invalid", 2] = night(10, -5, decision="unhealthy")
    nights["clusters", 2] = night(11, -5, variance_method="cluster")
    store, started = store_at(spark, tmp_path), {"status": "ok", "started_at": datetime.now(UTC)}
    prepare_output(store)
    for table in ("runs", "estimates", "decisions"):
        rows = [
            Run(name, date(2026, 3, day), f"{name}{day}").table(table, to_tables(found).get(table, [started]))
            for (name, day), found in nights.items()
        ]
        store.write(table, store.spark.createDataFrame(pa.concat_tables(rows)).coalesce(1))

    status, out, _ = run_cli(capsys, "history", tmp_path, "--format", "json")
    (usual,) = json.loads(out)
    assert (status, usual["experiments"], usual["supports"]) == (0, 6, "not_harmful")
    assert usual["ci_lower"] < usual["ratio"] == pytest.approx(0.5, abs=0.005)
    assert "<y>: 0.50 [0.48, 0.52], over 6" in run_cli(capsys, "history", tmp_path)[1]
    write_index(store, store.runs())
    page = (tmp_path / "reports/index.html").read_text()
    assert "&lt;y&gt;" in page and "0.50 [0.48, 0.52]" in page and "spillover: not_harmful" in page
