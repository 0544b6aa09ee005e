"""Tables are created whatever an interrupted try has left, and with the platform's own features."""

import shutil
from datetime import date

import pytest
from deltalake import DeltaTable, write_deltalake

from netmotif_spark.engine.settings import own_session
from netmotif_spark.spec.data import Output
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.schemas import SCHEMAS, properties_of
from netmotif_spark.tables.store import Store
from netmotif_spark.tables.vacuum import vacuum
from tests.tables.publisher import publish_tiny
from tests.tables.test_prune import census_night
from tests.tables.test_publish import current_run, run_ids, store_at

pytestmark = pytest.mark.each_engine

PART = "part-00000-0b5f2c1e-6d0a-4f43-9d59-3c1f6f1f0a77.c000.snappy.parquet"
# In the order in which Delta makes them. A name that ends in a slash is a folder.
LEFTOVERS = {
    "runs": ["_delta_log/"],
    "census": ["_delta_log/_staged_commits/"],
    "checks": ["_delta_log/_staged_commits/", "experiment_key=e/"],
    "verdicts": ["_delta_log/_staged_commits/", f"experiment_key=e/{PART}"],
    "estimates": [f"experiment_key=e/{PART}", f"_delta_log/.{0:020}.json.0b5f2c1e.tmp"],
    "decisions": [f"Xy/{PART}"],  # Under column mapping
}


def leave(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).mkdir() if name.endswith("/") else (folder / name).write_bytes(b"PAR1 cut sho")


def test_a_first_publish_succeeds_over_the_leftovers_of_another(spark, tmp_path):
    store = store_at(spark, tmp_path)
    for table, names in LEFTOVERS.items():
        leave(tmp_path / table, names)
    # This one was itself made over leftovers, by a run that died before it had its properties.
    empty = SCHEMAS["evidence"].empty_table()
    write_deltalake(tmp_path / "evidence", empty, partition_by="experiment_key")
    publish_tiny(store, "e", "rerun")
    assert current_run(tmp_path) == "rerun" and run_ids(tmp_path) == {"rerun"}
    for table in SCHEMAS:
        described = DeltaTable(tmp_path / table).metadata()
        assert (described.configuration, described.partition_columns) == (
            properties_of(table),
            ["experiment_key"],
        )
    vacuum(store, "verdicts", 0)
    assert not (tmp_path / "verdicts/experiment_key=e" / PART).exists()


@pytest.mark.slow
@pytest.mark.java
def test_a_schema_takes_up_the_tables_that_were_not_finished(spark, tmp_path):
    spark.sql(f"CREATE SCHEMA first LOCATION '{tmp_path}/first'")
    prepare_output(Store(own_session(spark), Output(schema="first")))
    shutil.copytree(
        tmp_path / "first/estimates", tmp_path / "second/estimates"
    )  # Committed, and in no catalog
    leave(tmp_path / "second/runs", LEFTOVERS["census"])
    leave(tmp_path / "second/checks", LEFTOVERS["estimates"][1:])
    spark.sql(f"CREATE SCHEMA second LOCATION '{tmp_path}/second'")
    publish_tiny(Store(own_session(spark), Output(schema="second")), "e", "rerun")
    assert current_run(tmp_path / "second") == "rerun" and spark.table("second.estimates").count() == 2


@pytest.mark.slow
@pytest.mark.java
def test_tables_take_the_platforms_features(spark, tmp_path):
    platform = own_session(spark)
    for name, value in {
        "enableRowTracking": True,
        "enableDeletionVectors": True,
        "columnMapping.mode": "name",
    }.items():
        platform.conf.set(f"spark.databricks.delta.properties.defaults.{name}", value)
    for run_id, day in (("replaced", 1), ("first", 1)):
        publish_tiny(store_at(platform, tmp_path), "e", run_id, date(2026, 3, day))
    for table in ("runs", "estimates", "census"):
        rows = (
            spark.read.format("delta")
            .load(str(tmp_path / table))
            .select("run_id", "_metadata.row_id")
            .collect()
        )
        assert {it.run_id for it in rows} == {"first"} and len(set(rows)) == len(rows)


def test_no_users_id_enters_the_log_of_a_new_or_an_older_census(spark, tmp_path):
    census_night(spark, tmp_path, 1)
    store_at(spark, tmp_path).delta("census").set_properties({"delta.dataSkippingNumIndexedCols": "32"})
    census_night(spark, tmp_path, 2)
    log = "".join(it.read_text() for it in tmp_path.glob("census/_delta_log/*.json"))
    assert log.count("numRecords") >= 2 and "of night" not in log
