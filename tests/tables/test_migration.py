"""Outputs that earlier releases wrote, of two nights each.

Format 1 has the tutorial's experiment on 1,000 users, and format 2 a ramp that states `spillover: pairs`.
Format 3 has the tutorial's experiment again.
"""

import shutil
import tarfile
from dataclasses import fields
from datetime import date
from pathlib import Path
from threading import Lock

import pandas as pd
import pytest
from deltalake import DeltaTable

from netmotif_spark.results.records import Check
from netmotif_spark.results.rows import STORED, columns_of, from_row, to_row
from netmotif_spark.results.runs import RunFacts
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.older_rows import read_findings
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.schemas import (
    FORMAT_1,
    FORMAT_2,
    FORMAT_3,
    FORMAT_PROPERTY,
    FORMAT_VERSION,
    SCHEMAS,
)
from netmotif_spark.tables.store import Store
from tests.helpers import delta, run_cli
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at

pytestmark = pytest.mark.each_engine

RELEASES = {
    "1": ("format_1_decisions.tar.gz", FORMAT_1),
    "2": ("format_2_ramp.tar.gz", FORMAT_2),
    "3": ("format_3_example.tar.gz", FORMAT_3),
}
TODAY = {str(FORMAT_VERSION)}


def unpacked(version, folder):
    with tarfile.open(Path(__file__).with_name(RELEASES[version][0])) as archive:
        archive.extractall(folder / "out", filter="data")
    return folder / "out"


def contents(folder, version):
    tables = {
        name: delta(folder, name)[schema.names]
        for name, schema in RELEASES[version][1].items()
        if (folder / name).exists()
    }
    return {
        name: rows.sort_values([it for it in rows if it != "series"], ignore_index=True)
        for name, rows in tables.items()
    }


def versions(folder):
    return {DeltaTable(folder / name).metadata().configuration[FORMAT_PROPERTY] for name in FORMAT_1}


@pytest.mark.parametrize("version", RELEASES)
def test_report_reads_an_output_that_was_not_upgraded(spark, tmp_path, capsys, version):
    released = unpacked(version, tmp_path)
    status, out, _ = run_cli(capsys, "report", released)
    index, report = map(Path, out.split())
    page = report.read_text()
    newest = delta(released, "decisions").sort_values("as_of").iloc[-1]
    assert status == 0 and index.name == "index.html" and versions(released) == {version}
    assert newest.reason.split(".")[0] in page and 'class="nights"' in page
    assert ("From the other user" in page and 'class="ramp"' in page) == (version == "2")
    assert ("From the estimate to the verdict" in page) == (version == "3")  # The others stored no steps.


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_an_upgrade_that_dies_after_any_commit_loses_nothing(spark, tmp_path, capsys, version):
    released = unpacked(version, tmp_path)
    before, turn, states = contents(released, version), Lock(), []

    class Watched(Store):
        def commit(self, table, attempt):
            with turn:
                super().commit(table, attempt)
                for name, rows in contents(released, version).items():
                    pd.testing.assert_frame_equal(rows, before[name])
                states.append(shutil.copytree(released, released.with_name(f"died-{len(states)}")))

    prepare_output(store_at(spark, released, Watched))
    halfway = states[len(states) // 3]
    assert versions(released) == TODAY and version in versions(halfway)
    assert run_cli(capsys, "report", halfway)[0] == 0
    publish_tiny(store_at(spark, halfway), "new", "new")
    assert versions(halfway) == TODAY
    for name, rows in before.items():
        upgraded = delta(halfway, name)
        assert list(upgraded) == SCHEMAS[name].names and (upgraded.run_id != "new").sum() == len(rows)


def test_every_column_is_a_field_and_every_field_a_column():
    labels = set(Run("e", date.min, "r").labels)
    for kind in STORED:
        assert set(columns_of(kind)) == set(SCHEMAS[kind.TABLE].names) - labels
    assert {field.name for field in fields(RunFacts)} < set(SCHEMAS["runs"].names)
    with pytest.raises(KeyError, match="ci_lowr"):
        Run("e", date.min, "r").table("verdicts", [{"ci_lowr": 0.0}])


def test_a_check_of_format_1_gets_the_severity_that_it_had(tmp_path):
    rows = delta(unpacked("1", tmp_path), "checks").assign(severity=None, bears_on=None).to_dict("records")
    checks = {check.check: check for check in read_findings({"checks": rows}).checks}
    assert checks["sample_ratio"].severity == "invalidates" and checks["k_choice"].bears_on == ("hajek",)
    assert all(from_row(Check, to_row(it)).bears_on == it.bears_on for it in checks.values())
