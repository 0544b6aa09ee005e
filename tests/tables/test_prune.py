import json
import os
import time
from datetime import date

import pandas as pd
import pytest
from filelock import FileLock

from tests.helpers import SPEC, delta, run_cli
from tests.tables.publisher import publish_tiny
from tests.tables.test_publish import store_at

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
