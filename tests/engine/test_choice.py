"""Which engine a command gets, and what Sail leaves to Spark."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from netmotif_spark import InputError, SetupError, analyze
from netmotif_spark.engine import sessions
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.sessions import ENGINE_VARIABLE, choose, open_session
from tests.helpers import QUICK_METHOD, SPEC, assert_same_estimates, delta, run_cli, write_experiment

SERVER = "sc://127.0.0.1:1"


@pytest.fixture
def newcomer(monkeypatch):
    """A process with no session, and nothing in its environment."""
    monkeypatch.delenv(ENGINE_VARIABLE)
    monkeypatch.setattr(sessions, "_has_a_classic_session", lambda: False)
    monkeypatch.delenv("PYSPARK_GATEWAY_PORT", raising=False)


@pytest.mark.parametrize(
    ("launch", "variables", "has_java", "expected"),
    [
        (Launch(), {}, True, "spark"),
        (Launch(), {}, False, "sail"),
        (Launch("spark"), {}, False, "spark"),
        (Launch(master="yarn"), {}, False, "spark"),
        (Launch(), {ENGINE_VARIABLE: "Sail"}, True, "sail"),
        (Launch("spark"), {ENGINE_VARIABLE: "sail"}, True, "spark"),
        (Launch(), {ENGINE_VARIABLE: "sail", "PYSPARK_GATEWAY_PORT": "1"}, True, "spark"),
        (Launch(), {"SPARK_REMOTE": SERVER}, False, "connect"),
        (Launch("sail"), {"SPARK_REMOTE": SERVER}, True, "sail"),
        (Launch(remote=SERVER), {ENGINE_VARIABLE: "sail"}, True, "connect"),
        (Launch(master=SERVER), {}, True, "connect"),
    ],
)
def test_options_come_before_the_environment(newcomer, monkeypatch, launch, variables, has_java, expected):
    monkeypatch.setattr(sessions, "_lacks_java", lambda: not has_java)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert choose(launch).engine == expected


def test_a_choice_that_makes_no_sense_is_refused(monkeypatch):
    with pytest.raises(InputError, match="no --remote and no --master"):
        choose(Launch("sail", remote=SERVER))
    with pytest.raises(InputError, match="sc://host:port"), open_session(Launch(remote="local[2]")):
        pass
    monkeypatch.setenv(ENGINE_VARIABLE, "duck")
    with pytest.raises(InputError, match="'duck'. Set it to spark or sail"):
        choose(Launch())


def test_with_no_java_a_run_is_on_sail_and_says_so(sample, published, tmp_path):
    environment = {"PATH": str(Path(sys.executable).parent), "HOME": os.path.expanduser("~")}
    environment |= {name: os.environ[name] for name in ("NETMOTIF_HOME", "PYTHONPATH") if name in os.environ}
    environment["https_proxy"] = environment["http_proxy"] = "http://127.0.0.1:1"  # It must not be asked.
    command = [sys.executable, "-m", "netmotif_spark", "analyze", write_experiment(tmp_path, *sample)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    first, *stages = done.stderr.splitlines()
    assert done.returncode == 0 and first.startswith("Running on Sail, since there is no Java")
    assert all(line.startswith("[sample]") for line in stages)
    assert json.loads(delta(tmp_path / "out", "runs").versions[0])["engine"] == "sail"
    assert_same_estimates(delta(tmp_path / "out", "estimates"), published[1].estimates)


def test_sail_listens_on_loopback_and_leaves_nothing_behind(capsys):
    def listening():
        return {it.laddr for it in psutil.Process().net_connections() if it.status == "LISTEN"}

    environment, before = dict(os.environ), listening()
    with open_session():
        assert [address.ip for address in listening() - before] == ["127.0.0.1"]
    assert (dict(os.environ), listening()) == (environment, before)
    assert run_cli(capsys, "doctor")[:2] == (
        0,
        "ok     Sail: 0.7.2 starts in this process, and needs no Java\n",
    )


def test_a_server_that_is_not_there_is_named_at_once_and_its_token_is_not():
    began = time.monotonic()
    with socket.socket() as silent:  # Ours, and not listening
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(SetupError) as refused, open_session(Launch(remote=f"sc://{address}/;token=hush")):
            pass
    assert f"No Spark Connect server answers at {address}" in str(refused.value)
    assert "hush" not in str(refused.value) and time.monotonic() - began < 20


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"output": "s3a://bucket/out"}, "s3a://bucket/out is not on this machine"),
        ({"output": {"schema": "results"}}, "results is in a catalog"),
        ({"output": "out [1]"}, r"a folder with '\[' in its path"),
        ({"edges": {"path": "gs://bucket/edges"}}, "gs://bucket/edges.* is not on this machine"),
        ({"edges": {"table": "friends"}}, "friends is in a catalog"),
    ],
)
def test_what_sail_is_not_trusted_with_is_refused_by_name(sample, tmp_path, monkeypatch, changes, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"{words}.*[Uu]se Spark"):
        analyze(json.loads(write_experiment(tmp_path, *sample).read_text()) | changes)
    assert not list(tmp_path.glob("*/*/_delta_log"))


def test_a_pandas_frame_may_be_larger_than_a_message_to_the_server(sample, tmp_path):
    edges, units = sample
    padding = np.char.multiply("x", 40_000).item()
    keys = QUICK_METHOD | {"output": tmp_path, "tree": False}
    result = analyze(
        SPEC | keys, edges=edges.assign(note=padding), units=pd.concat([units[700:], units[:700]])
    )
    assert json.loads(delta(tmp_path, "runs").input_counts[0])["edges"] == len(edges)
    assert result.verdicts.lift_lower.item() > 0


def test_a_table_with_a_row_per_user_is_replaced_whole_in_one_commit(tmp_path, capsys):
    users = np.arange(40_000)  # Several of Sail's batches
    pd.DataFrame({"src": users, "dst": np.roll(users, 1)}).to_parquet(tmp_path / "ring")
    for _ in range(2):
        assert run_cli(capsys, "census", "--edges", tmp_path / "ring", "--out", tmp_path / "out")[0] == 0
    assert sorted(delta(tmp_path / "out", "census").id.astype(int)) == list(users)
    assert len(list(tmp_path.glob("out/census/_delta_log/*.json"))) == 3  # The first only creates it.
