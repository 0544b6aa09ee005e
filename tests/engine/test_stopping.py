"""Real signals, sent to a command in a process group of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from traceback import walk_tb

import psutil
import pytest

from netmotif_spark.engine.stopping import Stopped, stoppable
from tests.engines import both_engines
from tests.helpers import delta, has_a_traceback, stop, wait_for, write_experiment

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("engine", both_engines(), indirect=True)]


def signalled(folder, arguments, once_said, send):
    said = folder / "said.txt"
    with said.open("w") as errors:
        process = subprocess.Popen(
            [sys.executable, "-m", "netmotif_spark", *arguments],
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
    watched = psutil.Process(process.pid)
    try:
        wait_for(lambda: once_said in said.read_text())
        send(process.pid)
        out, _ = process.communicate(timeout=90)
    finally:
        stop(watched)
    assert not has_a_traceback(said.read_text()) and "py4j" not in said.read_text().lower()
    assert not list(folder.glob("out/_netmotif/work/scratch/*")) and not (folder / "spark-warehouse").exists()
    return process.returncode, out, said.read_text()


def test_ctrl_c_ends_a_night_with_its_summary_so_far(sample, tmp_path):
    defaults = json.loads(write_experiment(tmp_path, *sample, tree=False).read_text())
    # Another output makes another group.
    experiments = [
        {"experiment": "first"},
        *({"experiment": it, "output": "more"} for it in ("second", "third")),
    ]
    (tmp_path / "nightly.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))
    status, out, said = signalled(
        tmp_path, ["nightly", "nightly.yaml"], "[second] inputs", lambda pid: os.killpg(pid, signal.SIGINT)
    )
    summary = json.loads(out)
    assert status == 130 and said.endswith("Stopped by SIGINT.\n")
    assert [(run["experiment"], run["status"]) for run in summary["runs"]] == [("first", "ok")]
    assert [run["experiment"] for run in summary["not_run"]] == ["second", "third"]
    assert list(delta(tmp_path / "out", "runs").experiment) == ["first"]


@pytest.mark.parametrize("kill", [os.kill, os.killpg], ids=["python alone", "java too"])
def test_sigterm_leaves_no_scratch_data(sample, tmp_path, kill):
    write_experiment(tmp_path, *sample)
    status, _, said = signalled(
        tmp_path, ["analyze", "spec.yaml"], "] inputs", lambda pid: kill(pid, signal.SIGTERM)
    )
    assert status == 143 and "] variance" not in said


def test_a_signal_never_breaks_into_a_call_to_the_engine(job):
    """That would leave the connection open, and closing the session would wait for it for ever."""
    driver = os.getpid()

    def signalling(batches):
        time.sleep(0.5)
        os.kill(driver, signal.SIGTERM)
        time.sleep(0.5)
        yield from batches

    with pytest.raises(Stopped) as stopped, stoppable(signal.SIGTERM), job.progress.stage("motifs"):
        job.root.spark.range(1, numPartitions=1).mapInArrow(signalling, "id long").collect()
    error = stopped.value
    while error:
        modules = {frame.f_globals["__name__"].split(".")[0] for frame, _ in walk_tb(error.__traceback__)}
        assert not (isinstance(error, Stopped) and modules & {"grpc", "py4j"})
        error = error.__context__
