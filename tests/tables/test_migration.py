"""An output that release 0.1 wrote: two nights of the tutorial's experiment, on 1,000 users."""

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
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.schemas import FORMAT_1, FORMAT_PROPERTY, SCHEMAS
from netmotif_spark.tables.store import Store
from tests.helpers import delta, run_cli
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at


@pytest.fixture
def released(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_1_decisions.tar.gz")) as archive:
        archive.extractall(tmp_path / "out", filter="data")
    return tmp_path / "out"


def contents(folder):
    tables = {name: delta(folder, name)[schema.names] for name, schema in FORMAT_1.items()}
    return {name: rows.sort_values(list(rows), ignore_index=True) for name, rows in tables.items()}


def assert_whole(folder, before):
    for name, rows in contents(folder).items():
        pd.testing.assert_frame_equal(rows, before[name])


def versions(folder):
    return {DeltaTable(folder / name).metadata().configuration[FORMAT_PROPERTY] for name in FORMAT_1}


def test_report_reads_an_output_that_was_not_upgraded(spark, released, capsys):
    status, out, _ = run_cli(capsys, "report", released)
    index, report = map(Path, out.split())
    newest = delta(released, "decisions").sort_values("as_of").iloc[-1]
    assert status == 0 and index.name == "index.html" and versions(released) == {"1"}
    assert newest.reason.split(".")[0] in report.read_text() and 'class="nights"' in report.read_text()


@pytest.mark.slow
def test_an_upgrade_that_dies_after_any_commit_loses_nothing(spark, released, capsys):
    before, turn, states = contents(released), Lock(), []

    class Watched(Store):
        def commit(self, table, attempt):
            with turn:
                super().commit(table, attempt)
                assert_whole(released, before)
                states.append(shutil.copytree(released, released.with_name(f"died-{len(states)}")))

    prepare_output(store_at(spark, released, Watched))
    halfway = states[len(states) // 2]
    assert versions(released) == {"2"} and "1" in versions(halfway)
    assert run_cli(capsys, "report", halfway)[0] == 0
    publish_tiny(store_at(spark, halfway), "new", "new")
    assert versions(halfway) == {"2"}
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


def test_a_check_of_format_1_gets_the_severity_that_it_had(released):
    rows = delta(released, "checks").assign(severity=None, bears_on=None).to_dict("records")
    checks = {row["check"]: from_row(Check, row) for row in rows}
    assert checks["sample_ratio"].severity == "invalidates" and checks["k_choice"].bears_on == ("hajek",)
    assert all(from_row(Check, to_row(it)).bears_on == it.bears_on for it in checks.values())
