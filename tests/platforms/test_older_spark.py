"""The package installed beside a Spark that is already there, as on a managed platform."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.helpers import assert_same_estimates, delta, write_experiment

pytestmark = pytest.mark.download
ROOT = Path(__file__).parents[2]


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("line", ["4.0", "4.1"])
@pytest.mark.java
def test_it_keeps_that_spark_and_gives_the_same_numbers(line, sample, published, tmp_path):
    uv, python = (sys.executable, "-m", "uv"), tmp_path / "venv/bin/python"
    run(*uv, "venv", "--python", sys.executable, tmp_path / "venv")
    for wanted in (f"pyspark=={line}.*", ROOT):
        run(*uv, "pip", "install", "--python", python, wanted)
    netmotif = python.with_name("netmotif")
    said = run(netmotif, "doctor", "--fetch")
    assert f"pyspark: {line}." in said and f"session: --packages io.delta:delta-spark_{line}_2.13" in said
    run(netmotif, "analyze", write_experiment(tmp_path, *sample, partitions=5), "--as-of", "2026-03-01")
    assert json.loads(delta(tmp_path / "out", "runs").versions[0])["spark"].startswith(line)
    assert_same_estimates(delta(tmp_path / "out", "estimates"), published[1].estimates)


def test_every_dependency_has_a_wheel_for_linux_on_arm64(tmp_path):
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (tmp_path / "needed.txt").write_text("\n".join(needed))
    platform = ["--python-platform", "aarch64-manylinux_2_28", "--python", sys.executable]
    # PySpark has no wheel anywhere, and nothing to compile.
    wheels = ["--only-binary", ":all:", "--no-binary", "pyspark"]
    resolved = run(sys.executable, "-m", "uv", "pip", "compile", tmp_path / "needed.txt", *platform, *wheels)
    assert "numba==" in resolved and "pymetis" not in resolved
