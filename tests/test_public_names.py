"""The public names: their examples run, and their types reach a user's checker."""

import doctest
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import netmotif_spark
from netmotif_spark import InputError, Plan, Result, SetupError, analyze, check, plan


def test_every_public_name_has_an_example_that_runs(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    properties = [it for name, it in vars(Result).items() if isinstance(it, property) and name[0] != "_"]
    variables, runner = dict(vars(netmotif_spark)), doctest.DocTestRunner()
    for public in (analyze, Result, *properties, Result.summary, InputError, SetupError, check, plan, Plan):
        test = doctest.DocTestParser().get_doctest(public.__doc__, variables, str(public), None, None)
        assert test.examples and not runner.run(test, clear_globs=False).failed
        variables = test.globs


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_field_of_a_result(tmp_path):
    (tmp_path / "use.py").write_text(
        "from netmotif_spark.results.records import Verdict\n"
        "verdict = Verdict(claim='about', confidence=0.95, trust='yes', reason='', ci_lowr=0.0)\n"
        "verdict.ci_uper\n"
    )
    root = Path(netmotif_spark.__file__).parents[1]
    said = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "use.py"], cwd=root, capture_output=True, text=True
    )
    assert 'keyword argument "ci_lowr"' in said.stdout and 'no attribute "ci_uper"' in said.stdout
    assert (root / "netmotif_spark/py.typed").exists()
