"""After a kill or a full disk at any step of a command that writes, the same command succeeds."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.files.commits import ASSIGNMENT_DRAFT
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.spec.data import Source
from tests.helpers import QUICK_METHOD, delta, run_cli, write_experiment
from tests.interruptions import filling_at, left_by_kills, restore, small_disk

pytestmark = [pytest.mark.slow, pytest.mark.each_engine(on_spark=["exhaustive"])]
ANALYZE = "analyze {spec} --as-of 2026-03-01"
# What runs first, and then the command that is interrupted
COMMANDS = {
    "cluster": ([], "cluster --edges {edges} --clusters 8 --out {disk}/assignment"),
    "simulate": (["simulate --units 90 --out {disk}/data"], "simulate --units 100 --out {disk}/data"),
    "example": ([], "example --before-launch --users 1000 --out {disk}/data"),
    "study": ([], "study {study} --out {disk}/data/study.csv"),
    "census": ([], "census --edges {edges} --out {disk}/out"),
    "values": ([], "values {spec} --as-of 2026-03-01 --out {disk}/values"),
    "analyze": ([], ANALYZE),
    "nightly": ([ANALYZE], "nightly {nightly} --as-of 2026-03-01"),
    "report": ([ANALYZE], "report {disk}/out"),
    "prune": ([ANALYZE, ANALYZE], "prune {spec} --retain-hours 0"),
}
# The strides at which CI has time to try the steps
IN_CI = {"cluster": 3, "simulate": 1, "example": 1, "analyze": 8}
CASES = [pytest.param(name, stride, id=f"{name}, 1 step in {stride}") for name, stride in IN_CI.items()]
CASES += [
    pytest.param(name, 1, id=f"{name}, 1 step in 1", marks=pytest.mark.exhaustive)
    for name in COMMANDS
    if IN_CI.get(name) != 1
]


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "disk").mkdir()
    return tmp_path / "disk"


@pytest.fixture
def command(spark, sample, tmp_path, disk, capsys):
    """Runs what comes before a command, and gives a function that runs it: 0 if all was written."""
    keys = QUICK_METHOD | {"tree": False, "output": str(disk / "out"), "census_nights": 1}
    paths = {
        "spec": write_experiment(tmp_path, *sample, **keys),
        "edges": tmp_path / "edges.csv",
        "disk": disk,
    }
    for name, content in {
        "nightly": {"experiments": ["spec.yaml"]},
        "study": {"units": 300, "runs": 2, "defaults": QUICK_METHOD | {"tree": False}},
    }.items():
        paths[name] = tmp_path / f"{name}.yaml"
        paths[name].write_text(json.dumps(content))

    def run(line):
        status, _, said = run_cli(capsys, *(word.format(**paths) for word in line.split()))
        print(said)
        assert "\tat " not in said
        return status or int("warning: The results were published, but" in said)

    def prepared(name):
        earlier, line = COMMANDS[name]
        assert not any(map(run, earlier))
        return lambda: run(line)

    return prepared


def outcome(disk):
    """What a reader finds, less the ids of runs."""
    found = {}
    if (disk / "assignment").exists():
        found["arms"] = pd.read_parquet(disk / "assignment").sort_values("id").to_csv(index=False)
        found["record"] = (disk / "assignment/_assignment.json").read_text()
    if (disk / "values").exists():
        found["values"] = pd.read_parquet(disk / "values").sort_values("id").to_csv(index=False)
    for file in disk.glob("data/[!.]*"):
        found[file.name] = pd.read_csv(file).shape if file.suffix == ".csv" else file.read_bytes()
    if (disk / "out/census").exists():
        found["users"] = sorted(delta(disk / "out", "census").id)
    if (disk / "out/estimates").exists():
        estimates = delta(disk / "out", "estimates")
        found["estimates"] = sorted(estimates.estimate.dropna().round(8))
        (run_id,) = set(estimates.run_id)
        assert {*delta(disk / "out", "runs").run_id, *delta(disk / "out", "verdicts").run_id} == {run_id}
        assert run_id in next(disk.glob("out/reports/sample-*.html")).read_text()
        assert "sample-" in (disk / "out/reports/index.html").read_text()
    assert found and not list(disk.glob("out/_netmotif/work/scratch/**/*.parquet"))
    return found


@pytest.mark.parametrize(("name", "stride"), CASES)
def test_a_rerun_succeeds_after_a_kill(command, disk, tmp_path, name, stride):
    run = command(name)
    states = left_by_kills(run, disk, tmp_path / "copies")
    expected = outcome(disk)
    assert len(states) >= 2
    for step, copy in states[stride - 1 :: stride]:
        restore(copy, disk)
        assert run() == 0 and outcome(disk) == expected, f"killed before step {step}"


@pytest.mark.parametrize(("name", "stride"), CASES)
def test_a_rerun_succeeds_after_a_full_disk(command, disk, tmp_path, name, stride):
    with small_disk(disk):
        run = command(name)
        states = left_by_kills(run, disk, tmp_path / "copies")
        expected, failures = outcome(disk), 0
        for step, _ in states[stride - 1 :: stride]:
            restore(states[0][1], disk)
            with filling_at(step, disk):
                has_failed = run() != 0
            failures += has_failed
            # A last step may need no room. A finished assignment is then rightly kept from a rerun.
            assert not has_failed or run() == 0, f"full from step {step}"
            assert outcome(disk) == expected, f"full from step {step}"
    assert failures or name == "prune"  # It frees room before it needs any.


@pytest.mark.each_engine
def test_an_assignment_is_whole_and_kept_or_else_unfinished_and_refused(command, disk, tmp_path, capsys):
    out = disk / "assignment"
    states = left_by_kills(command("cluster"), disk, tmp_path / "copies")
    whole = outcome(disk)
    again = ["cluster", "--edges", tmp_path / "edges.csv", "--out", out]
    status, _, said = run_cli(capsys, *again, "--clusters", 9)
    assert status == 2 and "may hold an assignment in use" in said and outcome(disk) == whole

    with_parts = [copy for _, copy in states if list(copy.glob("assignment/part-*"))]
    assert all((copy / "assignment/_assignment.json").exists() for copy in with_parts)
    restore(with_parts[0], disk)
    with pytest.raises(InputError, match="unfinished assignment"):
        Listing(Source(path=str(out)))
    (out / "mine.txt").write_text("mine")
    assert run_cli(capsys, *again, "--clusters", 8)[0] == 2 and (out / "mine.txt").exists()

    # What Spark's own committer leaves, which it would add to the next job's parts
    (draft,) = out.glob(f"{ASSIGNMENT_DRAFT}*")
    task = Path(shutil.move(out, tmp_path / "task"))
    shutil.rmtree(task / draft.name)
    shutil.copytree(task, out / "_temporary/0/task_1_m_000000")
    assert run_cli(capsys, *again, "--clusters", 8)[0] == 0 and outcome(disk) == whole
