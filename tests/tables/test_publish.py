import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from itertools import count
from pathlib import Path
from threading import Barrier, Lock

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.sql import functions as F

from netmotif_spark import InputError
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.sessions import open_session
from netmotif_spark.engine.settings import own_session
from netmotif_spark.spec.data import Output
from netmotif_spark.tables.publish import Superseded
from netmotif_spark.tables.schemas import FORMAT_1, FORMAT_PROPERTY, SCHEMAS
from netmotif_spark.tables.store import Store
from tests.helpers import delta
from tests.tables import publisher
from tests.tables.publisher import publish_tiny

pytestmark = pytest.mark.each_engine


def store_at(spark, folder, kind=Store):
    return kind(own_session(spark), Output(path=str(folder)))


def current_run(folder):
    """What a reader does: take the run from `estimates`, and expect all of its other rows."""
    (run_id,) = set(delta(folder, "estimates").run_id)
    assert {name: (delta(folder, name).run_id == run_id).sum() for name in SCHEMAS} == dict.fromkeys(
        SCHEMAS, 2
    ) | {"runs": 1}
    return run_id


def run_ids(folder):
    return {run_id for name in SCHEMAS for run_id in delta(folder, name).run_id}


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    with open_session(Launch("sail")) as spark:  # So the tests on Spark extend what Sail wrote.
        publish_tiny(store_at(spark, folder), "e", "old")
    return folder


@pytest.fixture
def out(first_night, tmp_path):
    return Path(shutil.copytree(first_night, tmp_path / "out"))


@pytest.mark.slow
@pytest.mark.each_engine(on_spark=["exhaustive"])
def test_readers_see_one_whole_run_after_every_commit(spark, out):
    """A driver that dies leaves exactly one of these states, since each commit is atomic."""
    seen, turn, copies = [], Lock(), count()

    class Watched(Store):
        def commit(self, table, attempt):
            with turn:
                super().commit(table, attempt)
                seen.append(current_run(out))
                shutil.copytree(out, out.parent / f"died-{next(copies)}")

    publish_tiny(store_at(spark, out, Watched), "e", "new")
    assert seen == ["old"] * (len(SCHEMAS) - 1) + ["new"] * len(SCHEMAS) and run_ids(out) == {"new"}
    amid_the_clean_up = out.parent / f"died-{len(SCHEMAS) + 2}"  # The next test dies before that.
    publish_tiny(store_at(spark, amid_the_clean_up), "e", "rerun")
    assert current_run(amid_the_clean_up) == "rerun" and run_ids(amid_the_clean_up) == {"rerun"}


@pytest.mark.slow
def test_a_killed_driver_loses_nothing(spark, out):
    assert subprocess.run([sys.executable, publisher.__file__, out, "e", "killed"]).returncode == -9
    assert current_run(out) == "old" and "killed" in run_ids(out)
    publish_tiny(store_at(spark, out), "e", "rerun")
    assert current_run(out) == "rerun" and run_ids(out) == {"rerun"}


@pytest.mark.slow
def test_two_processes_share_an_output_on_the_first_night(spark, tmp_path):
    (tmp_path / "gate").mkdir()
    started = [
        subprocess.Popen(
            [sys.executable, publisher.__file__, tmp_path / "out", name, name, tmp_path / "gate"]
        )
        for name in "ab"
    ]
    assert [process.wait(300) for process in started] == [0, 0]
    for name in SCHEMAS:
        assert sorted(delta(tmp_path / "out", name).experiment) == (
            ["a", "b"] if name == "runs" else ["a", "a", "b", "b"]
        )


@pytest.mark.slow
@pytest.mark.each_engine(on_spark=["exhaustive"])
def test_of_two_runs_of_one_date_the_later_stands_whole(spark, out):
    class Overtaken(Store):
        def write(self, table, *arguments, **options):
            if table == "estimates":
                publish_tiny(store_at(spark, out), "e", "later")
            super().write(table, *arguments, **options)

    with pytest.raises(Superseded):
        publish_tiny(store_at(spark, out, Overtaken), "e", "earlier")
    assert current_run(out) == "later" and run_ids(out) == {"later"}


@pytest.mark.slow
def test_a_first_night_sees_a_rival_that_came_while_it_was_publishing(spark, out):
    """It has no earlier rows, so it knows of a rival only by the files of `runs`."""

    class Overtaken(Store):
        def write(self, table, rows, *arguments, **options):
            if table == "estimates":
                rival = self.read("runs").where("run_id = 'a'").withColumn("run_id", F.lit("b"))
                super().write("runs", rival)
            super().write(table, rows, *arguments, **options)

    with pytest.raises(Superseded):
        publish_tiny(store_at(spark, out, Overtaken), "another", "a")
    assert set(delta(out, "estimates").run_id) == {"old"}


def test_of_two_runs_that_start_together_one_wins(spark, out):
    both_there = Barrier(2, timeout=120)

    class InStep(Store):
        """Neither sees the other before it registers, and each does before its last commit."""

        def write(self, table, *arguments, **options):
            if table in ("runs", "estimates"):
                both_there.wait()
            super().write(table, *arguments, **options)

    with ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(publish_tiny, store_at(spark, out, InStep), "e", name) for name in "ab")
        assert isinstance(first.exception(), Superseded) and second.exception() is None
    assert current_run(out) == "b" and run_ids(out) == {"b"}


@pytest.mark.slow
@pytest.mark.each_engine(on_spark=["exhaustive"])
def test_a_commit_that_lands_and_then_fails_is_no_failure(spark, out):
    class Unsure(Store):
        def write(self, table, *arguments, **options):
            super().write(table, *arguments, **options)
            if table == "estimates":
                raise OSError("the connection was reset")

    publish_tiny(store_at(spark, out, Unsure), "e", "new")
    assert current_run(out) == "new"


@pytest.mark.each_engine(on_spark=[])
def test_names_stay_text_and_other_dates_stand(spark, out):
    name = "../e' OR '1'='1 `<b>`"
    publish_tiny(store_at(spark, out), name, "odd")
    publish_tiny(store_at(spark, out), "e", "next", date(2026, 3, 2))
    assert set(delta(out, "estimates")[["experiment", "run_id"]].itertuples(index=False)) == {
        ("e", "old"),
        ("e", "next"),
        (name, "odd"),
    }
    assert [path.name for path in out.parent.iterdir()] == ["out"]


def test_a_newer_format_or_a_foreign_table_is_refused(spark, out, tmp_path):
    assert DeltaTable(out / "checks").metadata().configuration[FORMAT_PROPERTY] == "4"
    store_at(spark, out).delta("checks").set_properties({FORMAT_PROPERTY: "5"})
    with pytest.raises(InputError, match="'checks' .* format version 5; this release knows up to 4. Upgrade"):
        publish_tiny(store_at(spark, out), "e", "new")
    assert current_run(out) == "old"
    write_deltalake(tmp_path / "theirs/runs", pa.table({"id": [1]}))
    with pytest.raises(InputError, match="did not write"):
        store_at(spark, tmp_path / "theirs").prepare()


def test_format_1_keeps_its_columns():
    """Released tables must go on opening: a change here needs a new version and a migration."""
    recorded = (Path(__file__).parent / "format_1.txt").read_text().splitlines()
    assert [
        f"{table} {field.name} {field.type}" for table, schema in FORMAT_1.items() for field in schema
    ] == recorded
