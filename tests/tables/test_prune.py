import json
import os
import re
import time
from datetime import date

import pandas as pd
import pyarrow.parquet as pq
import pytest
from filelock import FileLock

from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Draft, Run, publish
from tests.helpers import SPEC, delta, run_cli
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at

pytestmark = pytest.mark.each_engine

GONE = {"edges": "gone.csv", "units": {"path": "gone.csv", "treatment": "z"}}


def on_storage(folder, table):
    return set(pd.concat(map(pd.read_parquet, (folder / table).glob("exp*/part-*.parquet"))).run_id)


def backdate_removals(folder, hours):
    """As if every file had been written long ago, and every deletion made so many hours ago."""
    for part in folder.glob("*/exp*/*.parquet"):
        os.utime(part, (0, 0))
    for commit in folder.glob("*/_delta_log/*.json"):
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for action in actions:
            if "remove" in action:
                action["remove"]["deletionTimestamp"] = int((time.time() - 3600 * hours) * 1000)
        commit.write_text("".join(json.dumps(action) + "\n" for action in actions))
        commit.with_name(f".{commit.name}.crc").unlink(missing_ok=True)


@pytest.mark.slow
@pytest.mark.each_engine(on_spark=["exhaustive"])
def test_prune_keeps_deleted_rows_for_exactly_the_hours_given(spark, tmp_path, capsys, monkeypatch):
    out, locked, acquire = tmp_path / "out", set(), FileLock.acquire
    for name, run_id, day in (
        ("e", "e2", 2),
        ("e", "e1", 1),
        ("other", "replaced", 1),
        ("other", "other1", 1),
    ):
        publish_tiny(store_at(spark, out), name, run_id, date(2026, 3, day))
    (tmp_path / "spec.yaml").write_text(json.dumps(SPEC | GONE | {"experiment": "e", "census_nights": 1}))
    monkeypatch.setattr(FileLock, "acquire", lambda lock: locked.add(lock.lock_file) or acquire(lock))

    def prune(retain_hours):
        status, said, _ = run_cli(capsys, "prune", tmp_path / "spec.yaml", "--retain-hours", retain_hours)
        assert status == 0 and "census has 4 rows" in said
        return on_storage(out, "census"), on_storage(out, "estimates")

    everything = {"e1", "e2", "replaced", "other1"}
    assert prune(0.4) == (everything, everything) and f"{out}/_netmotif/verdicts.lock" in locked
    backdate_removals(out, 240)
    assert prune(720) == (everything, everything)
    backdate_removals(out, 0.45)
    assert prune(0.4) == ({"e2", "other1"}, {"e1", "e2", "other1"})
    assert set(delta(out, "census").run_id) == {"e2", "other1"}
    assert set(delta(out, "estimates").run_id) == {"e1", "e2", "other1"}


def census_night(spark, out, day):
    store, run = store_at(spark, out), Run("e", date(2026, 3, day), f"night{day}")
    ids = [{"id": f"user {at} of night {day}"} for at in range(50)]
    tables = {"runs": run.table("runs", [{"status": "ok"}]), "estimates": run.table("estimates", [{}])}
    prepare_output(store)
    publish(store, [Draft(run, tables, store.spark.createDataFrame(run.table("census", ids)))])


def nights_on_storage(out):
    """In any of the census's files, whatever their folders and columns are called."""
    files = [it for it in (out / "census").rglob("[!.]*.parquet") if "_delta_log" not in it.parts]
    cells = " ".join(pq.ParquetFile(it).read().to_pandas().to_csv() for it in files)
    return set(map(int, re.findall(r"of night (\d)", cells)))


@pytest.fixture
def pruned(spark, tmp_path, capsys):
    """Writes night 1, alters the census, writes nights 2 and 3, and keeps the last."""
    out, table = tmp_path / "out", f"delta.`{tmp_path}/out/census`"
    (tmp_path / "spec.yaml").write_text(json.dumps(SPEC | GONE | {"experiment": "e", "census_nights": 1}))

    def prune(properties=None, then=lambda table: None):
        census_night(spark, out, 1)
        if properties:
            spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ({properties})")
        for day in (2, 3):
            census_night(spark, out, day)
        then(table)
        status, said, errors = run_cli(capsys, "prune", tmp_path / "spec.yaml", "--retain-hours", 0)
        spark.catalog.clearCache()
        assert spark.table(table).where("as_of = '2026-03-03'").select("id").distinct().count() == 50
        return status, said + errors, nights_on_storage(out)

    return prune


@pytest.mark.slow
@pytest.mark.java
def test_prune_keeps_the_live_files_of_a_cached_table(spark, pruned):
    status, _, nights = pruned(then=lambda table: spark.table(table).cache().count())
    assert (status, nights) == (0, {3})


@pytest.mark.slow
@pytest.mark.parametrize(
    "properties",
    [
        "'delta.columnMapping.mode' = 'name'",
        "'delta.enableChangeDataFeed' = 'true'",
        "'delta.enableDeletionVectors' = 'true'",
        "'delta.columnMapping.mode' = 'name', 'delta.enableChangeDataFeed' = 'true', "
        "'delta.enableDeletionVectors' = 'true', 'delta.checkpointPolicy' = 'v2', "
        "'delta.checkpointInterval' = '2'",
    ],
    ids=["column mapping", "change feed", "deletion vectors", "all, with checkpoints"],
)
@pytest.mark.java
def test_deleted_ids_leave_a_table_with_any_feature(spark, tmp_path, pruned, properties):
    def merged(table):  # So that the nights share a file, as they do after a platform's own upkeep
        spark.sql(f"OPTIMIZE {table}")
        (tmp_path / "out/census/bk").mkdir(exist_ok=True)
        pd.DataFrame({"mine": [1]}).to_parquet(mine)

    mine = tmp_path / "out/census/bk/part-00000-00000000-0000-0000-0000-000000000000.c000.snappy.parquet"
    status, _, nights = pruned(properties, merged)
    assert (status, nights) == (0, {3}) and mine.exists()


@pytest.mark.slow
@pytest.mark.java
def test_prune_keeps_to_a_tables_own_retention_and_says_so(pruned):
    status, said, nights = pruned("'delta.deletedFileRetentionDuration' = 'interval 30 days'")
    assert (status, nights) == (0, {1, 2, 3}) and "census keeps its deleted rows for 720 hours" in said


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["someLaterFeature", "materializePartitionColumns"])
@pytest.mark.java
def test_prune_removes_nothing_from_a_table_that_it_may_not_write(spark, tmp_path, pruned, feature):
    def upgraded(table):
        spark.sql(f"DELETE FROM {table} WHERE as_of = '2026-03-01'")
        log = tmp_path / "out/census/_delta_log"
        protocol = {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": [feature]}
        (log / f"{len(list(log.glob('*.json'))):020}.json").write_text(json.dumps({"protocol": protocol}))

    status, said, nights = pruned(then=upgraded)
    assert (status, nights) == (1, {1, 2, 3}) and "Nothing was removed from census" in said
    assert "they hold users' ids" in said and "\tat " not in said
