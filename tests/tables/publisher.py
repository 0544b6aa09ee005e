"""Publishes a tiny run in a process of its own: python publisher.py OUTPUT EXPERIMENT RUN_ID [GATE]."""

import os
import signal
import sys
import time
from datetime import UTC, date, datetime
from pathlib import Path

import psutil

from netmotif_spark.engine.sessions import open_session
from netmotif_spark.engine.settings import own_session
from netmotif_spark.spec.data import Output
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Draft, Run, publish, remove_replaced
from netmotif_spark.tables.schemas import SCHEMAS
from netmotif_spark.tables.store import Store


def publish_tiny(store, experiment, run_id, day=date(2026, 3, 1)):
    """Two rows in every table but `runs`."""
    run = Run(experiment, day, run_id)
    tables = {name: run.table(name, [{}, {}]) for name in SCHEMAS}
    tables["runs"] = run.table("runs", [{"status": "ok", "started_at": datetime.now(UTC)}])
    prepare_output(store)
    census = store.spark.createDataFrame(tables.pop("census"))
    remove_replaced(store, [run], publish(store, [Draft(run, tables, census)]))


class Killed(Store):
    """Kills its JVM and itself just before the commit that makes the run current."""

    def write(self, table, *arguments, **options):
        if table == "estimates":
            for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
                os.kill(process.pid, signal.SIGKILL)
        super().write(table, *arguments, **options)


if __name__ == "__main__":
    output, experiment, run_id, *gate = sys.argv[1:]
    with open_session(small_job=True) as spark:
        if gate:  # Wait for the other process, so that both create the tables at once.
            Path(gate[0], run_id).touch()
            deadline = time.time() + 120
            while len(os.listdir(gate[0])) < 2 and time.time() < deadline:
                time.sleep(0.01)
        store = (Killed if run_id == "killed" else Store)(own_session(spark), Output(path=output))
        publish_tiny(store, experiment, run_id)
