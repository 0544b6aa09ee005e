from datetime import date, timedelta

import pytest
from deltalake import DeltaTable

from benchmarks.history import add_earlier_nights
from netmotif_spark.tables import compaction
from netmotif_spark.tables.schemas import experiment_key
from tests.helpers import delta
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at

pytestmark = pytest.mark.each_engine

DAY = date(2026, 3, 1)


def files_of(folder, table, experiment):
    return sum(f"={experiment}-" in uri for uri in DeltaTable(folder / table).file_uris())


def test_small_files_are_merged_and_every_row_stays(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(compaction, "SPARE_FILES", 3)
    store, later = store_at(spark, tmp_path), DAY + timedelta(5)
    for name in ("live", "ended"):
        publish_tiny(store, name, name, DAY)
    add_earlier_nights(tmp_path, 4)
    before = {table: sorted(delta(tmp_path, table).run_id) for table in compaction.READ_NIGHTLY}
    publish_tiny(store, "live", "tonight", later)
    assert [files_of(tmp_path, "estimates", name) for name in ("live", "ended")] == [2, 5]
    assert len(store.data_files("runs", experiment_key("live"))) == 2  # Not the other's too
    compaction.compact_ended(store, store.runs())
    for table, run_ids in before.items():
        assert [files_of(tmp_path, table, name) for name in ("live", "ended")] == [2, 1]
        assert sorted(it for it in delta(tmp_path, table).run_id if it != "tonight") == run_ids
    assert list(delta(tmp_path, "estimates").query("run_id == 'tonight'").as_of) == [later] * 2
