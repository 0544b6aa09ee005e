"""Puts each known fault back into a copy of the package, and checks that the grid fails on it.

python -m tests.grid.faults [NAME ...]
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Fault(NamedTuple):
    file: str
    right: str
    wrong: str
    test: str  # One that must fail


def numbers(run):
    return f"test_every_number_is_right[{run}]"


FAULTS = {
    "a quantile ignores unequal chances": Fault(
        "exposure/outcomes.py",
        "propensities = None if contrast.design.equal_propensities else survey.sampled_arms.propensities",
        "propensities = None",
        numbers("p_column: bare"),
    ),
    "pairs counts partners who have not arrived": Fault(
        "inputs/interactions.py",
        "& (time < both_exposed)",
        "& False",
        numbers("newcomers: dressed"),
    ),
    "pairs uses the named phase alone": Fault(
        "estimators/pairs/over_phases.py",
        'if effect.status == "ok"]',
        "if phase == self.ramp.named]",
        numbers("sticky ramp: dressed"),
    ),
    "a guardrail sees the named phase alone": Fault(
        "estimators/ramp/effect.py",
        "if adds_up or (coverage.is_by_phase and target.segment is None):",
        "if adds_up:",
        "test_the_decision_is_right[sticky ramp: bare]",
    ),
    "a sum is scaled and its denominator is not": Fault(
        "metrics/plan.py",
        "ramp.days.sum() if column.stands_for else None",
        "ramp.days.sum() if part.adds_up else None",
        numbers("sticky ramp: bare"),
    ),
    "a window is cut to the named phase": Fault(
        "metrics/plan.py",
        "(ramp.bounds[0], ramp.bounds[-1]) if ramp",
        "ramp.bounds[ramp.named : ramp.named + 2] if ramp",
        "test_only_what_is_declared_is_withheld_and_the_verdict_says_so[sticky ramp: bare]",
    ),
    "a listed quantile changes its metric": Fault(
        "metrics/plan.py",
        "return listed + before",
        "ranked = tuple(f'{it.parts[0]} (' for it in method.metrics if it.quantile)\n"
        "    unscaled = lambda it: Aggregate(**vars(it) | {'stands_for': None})\n"
        "    return [unscaled(it) if it.name.startswith(ranked) else it for it in listed] + before",
        numbers("newcomers: bare"),
    ),
    "a pre-period pulls segments to the mean": Fault(
        "exposure/outcomes.py",
        "slopes=slopes, shifts=shifts)",
        "slopes=slopes)",
        numbers("even coins: dressed"),
    ),
    "the graph takes in day 1": Fault(
        "inputs/event_graph.py",
        "table = with_days_as_meant(table, source.time)",
        "pass",
        "test_the_decision_is_right[graph from days in UTC: bare]",
    ),
    "an infinite pre-period goes unnoticed": Fault(
        "exposure/outcomes.py",
        "survey.infinite[list(pre)].any()",
        "False",
        "test_only_what_is_declared_is_withheld_and_the_verdict_says_so[even coins: dressed]",
    ),
}


def is_caught(fault):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("netmotif_spark", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        file = Path(folder, "netmotif_spark", fault.file)
        file.write_text(file.read_text().replace(fault.right, fault.wrong))
        command = [sys.executable, "-m", "pytest", "-n0", "-m", "", f"tests/grid/test_grid.py::{fault.test}"]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
        )
    said = re.findall(r"(?m)^E\s+(.*)", done.stdout)
    # A crash would say nothing of the grid's power to see a wrong number.
    is_seen = "1 failed" in done.stdout and said[0].startswith(("AssertionError", "assert"))
    return is_seen, " ".join(said[:3])[:200]


if __name__ == "__main__":
    missed = 0
    for name in sys.argv[1:] or FAULTS:
        caught, said = is_caught(FAULTS[name])
        print(f"{'caught' if caught else 'MISSED'}  {name}: {said}", flush=True)
        missed += not caught
    sys.exit(missed)
