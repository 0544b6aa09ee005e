"""Wherever the last night dies, the next one ends with its decision in the tables and the pages."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from threading import Lock

import psutil
import pytest

from netmotif_spark.run import outputs
from netmotif_spark.tables.schemas import SCHEMAS
from netmotif_spark.tables.store import Store
from tests.helpers import delta, one, run_cli, stop, wait_for
from tests.warehouse import Warehouse

pytestmark = [pytest.mark.slow, pytest.mark.each_engine(on_spark=["exhaustive"])]
LAST, NEXT = "2026-03-07", "2026-03-08"


def nightly_file(folder):
    spec = Warehouse(folder, enrol_days=1).raw_spec(end=LAST, census_nights=1)
    (folder / "nightly.yaml").write_text(json.dumps({"defaults": spec, "experiments": [{}]}))
    return folder / "nightly.yaml"


def night(capsys, file, as_of):
    status, out, _ = run_cli(capsys, "nightly", file, "--as-of", as_of)
    assert status == 0, out
    return one(json.loads(out)["runs"])


def assert_decided(out):
    estimates = delta(out, "estimates")
    (run_id,) = set(estimates.run_id[estimates.as_of == estimates.as_of.max()])
    decision = one(delta(out, "decisions"), run_id=run_id)
    assert decision["night"] >= decision["nights"] == 7
    assert set(delta(out, "census").run_id) == {run_id}
    (report,) = (out / "reports").glob("shop-*.html")
    index = (out / "reports/index.html").read_text()
    assert run_id in report.read_text() and ("night 7 of 7" in index or "finished on night 7" in index)


def test_no_commit_of_the_last_night_is_one_that_loses_the_decision(spark, tmp_path, capsys, monkeypatch):
    """Commits are atomic, so a killed driver leaves the output as it stood after one of them."""
    file, out, turn, states = nightly_file(tmp_path), tmp_path / "out", Lock(), []
    night(capsys, file, "2026-03-06")

    class Watched(Store):
        def commit(self, table, attempt):
            with turn:
                super().commit(table, attempt)
                states.append(tmp_path / f"after {len(states)} {table}")
                shutil.copytree(out, states[-1], ignore=shutil.ignore_patterns("scratch"))

    with monkeypatch.context() as patched:
        patched.setattr(outputs, "Store", Watched)
        night(capsys, file, LAST)
    assert len(states) == len(SCHEMAS) - 1  # All but `phases` and `saturations`, and then the older census
    spec, statuses = json.loads(file.read_text()), []
    # No reader looks at the other tables until `estimates` is committed, so one such state stands for
    # several.
    states = [*states[:-4:4], *states[-4:]]
    for state in states:
        spec["defaults"] |= {"output": str(state), "work_dir": str(out)}
        file.write_text(json.dumps(spec))
        statuses.append(night(capsys, file, NEXT)["status"])
        assert_decided(state)
    assert statuses == ["ok"] * (len(states) - 2) + ["finished"] * 2


@pytest.mark.parametrize(
    "number",
    [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.exhaustive)],
    ids=["kill", "terminate"],
)
def test_a_signal_to_the_group_on_a_new_output_loses_nothing(spark, tmp_path, capsys, number):
    file, out = nightly_file(tmp_path), tmp_path / "out"
    command = [sys.executable, "-m", "netmotif_spark", "nightly", file, "--as-of", LAST]
    process = psutil.Popen(
        command, start_new_session=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        wait_for(Path(out, f"runs/_delta_log/{0:020}.json").exists)
        os.killpg(process.pid, number)
        assert process.wait(120) != 0
    finally:
        stop(process)
    assert night(capsys, file, NEXT)["status"] == "ok"
    estimates = delta(out, "estimates")
    assert one(delta(out, "decisions"), run_id=estimates.run_id[0])["night"] == 8
    assert "finished on night 7" in (out / "reports/index.html").read_text()
