"""Measures `netmotif analyze` beside its baselines, and holds the figures against the targets.

Usage: python -m benchmarks.run [--graphs FOLDER] [--data FOLDER] [CASE ...]

`--graphs` holds SNAP's soc-Slashdot0902.txt.gz and facebook_combined.txt.gz, as downloaded.
"""

import argparse
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.measure import Measurement, measure

REAL = {"slashdot": "soc-Slashdot0902.txt.gz", "facebook": "facebook_combined.txt.gz"}
# case: (its inputs, what it changes in the spec)
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "demo": ("ws50k", {}),
    "slashdot": ("slashdot", {}),
    "facebook": ("facebook", {}),
    "ws200k": ("ws200k", {}),
    "hub": ("hub", {}),
    "clique": ("clique", {}),
    "ten-metrics": ("ws200k", {"metrics": [f"y{m}" for m in range(10)]}),
    "ws2m": ("ws2m", {}),
    "one-percent": ("ws2m", {}),
    "fixed-count": ("ws2m", {"design": {"kind": "complete"}}),
}
WITH_BASELINE = ("ws50k", "slashdot", "facebook", "ws2m")
HEAP = "4g"  # The default on two cores, held fixed on larger machines.
NETMOTIF = [sys.executable, "-m", "netmotif_spark"]


def module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]


def run_case(case: str, edges: Path, folder: Path) -> Measurement:
    out = folder / "out"
    shutil.rmtree(out, ignore_errors=True)  # Nothing is reused.
    spec = {
        "experiment": case,
        "edges": {"path": str(edges)},
        "units": {"path": "units.parquet", "treatment": "z"}
        | ({"where": "pmod(hash(id), 100) = 0"} if case == "one-percent" else {}),
        "design": {"kind": "bernoulli", "p": 0.5},
        "metrics": ["y0"],
        "covariates": ["x"],
        "neighbor_attributes": ["x"],
        "output": "out",
    }
    (folder / "spec.yaml").write_text(json.dumps(spec | CASES[case][1]))
    command = ["demo", "--out", str(out)] if case == "demo" else ["analyze", str(folder / "spec.yaml")]
    try:
        return measure(
            [*NETMOTIF, *command, "--master", "local[2]"],
            {"NETMOTIF_MEMORY": HEAP},
        )
    finally:
        shutil.rmtree(out, ignore_errors=True)


def show(case: str, found: Measurement) -> None:
    print(
        f"\n{case}: {found.seconds} s, {found.peak_gb} GB in all, "
        f"{found.driver_python_gb} GB in the driver's Python"
    )
    print(f"  {'stage':<12}{'seconds':>8}{'shuffle MB':>12}{'spill MB':>10}")
    for stage, seconds in found.stage_seconds.items():
        shuffle, spill = found.shuffle_mb.get(stage, 0), found.spill_mb.get(stage, 0)
        print(f"  {stage:<12}{seconds:>8.1f}{shuffle:>12,}{spill:>10,}", flush=True)


def show_targets(runs: dict[str, Measurement], baselines: dict[str, float], rates: dict[str, float]) -> None:
    def over_baseline(case: str) -> Callable[[], float]:
        return lambda: runs[case].seconds / baselines[CASES[case][0]]

    def growth() -> float:
        return max(
            seconds / runs["ws200k"].stage_seconds[stage]
            for stage, seconds in runs["ws2m"].stage_seconds.items()
        )

    kernel_seconds = 2e6 * 1024 / (2 * rates["kernel"] * 1e6)
    targets: list[tuple[str, float, Callable[[], float]]] = [
        *(
            (f"{case} / baseline", most, over_baseline(case))
            for case, most in (
                ("demo", 3),
                ("slashdot", 3),
                ("facebook", 6),
                ("ws2m", 3),
                ("one-percent", 0.5),
            )
        ),
        ("slashdot GB", 10, lambda: runs["slashdot"].peak_gb),
        ("ws2m GB", 12, lambda: runs["ws2m"].peak_gb),
        ("worst stage, ws2m / ws200k", 12, growth),
        (
            "driver memory, ws2m / ws200k",
            1.5,
            lambda: runs["ws2m"].driver_python_gb / runs["ws200k"].driver_python_gb,
        ),
        ("hub / ws200k", 1.25, lambda: runs["hub"].seconds / runs["ws200k"].seconds),
        ("ten-metrics / ws200k", 3, lambda: runs["ten-metrics"].seconds / runs["ws200k"].seconds),
        ("kernel time / NumPy time", 0.2, lambda: rates["numpy"] / rates["kernel"]),
        (
            "replicate stage / kernel time",
            3,
            lambda: runs["ws2m"].stage_seconds["replicates"] / kernel_seconds,
        ),
    ]
    print()
    for name, most, figure in targets:
        with suppress(KeyError):  # Its cases were not run.
            print(f"{name:<32}{figure():>7.2f}  target {most:<5g}{'met' if figure() <= most else 'MISSED'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--graphs", type=Path)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"))
    options = parser.parse_args()
    cases = options.cases or [case for case in CASES if options.graphs or case not in REAL]
    if any(case not in CASES or (case in REAL and not options.graphs) for case in cases):
        parser.error(f"the cases are {', '.join(CASES)}; {' and '.join(REAL)} need --graphs")
    data, runs, baselines = options.data.absolute(), {}, {}
    subprocess.run(
        [*NETMOTIF, "demo", "--units", "2000", "--out", data / "warm-up"], check=True, capture_output=True
    )
    rates = json.loads(subprocess.check_output(module("kernel")))
    print(
        f"Million ego-replicates a second on one core: kernel {rates['kernel']}, "
        f"NumPy and SciPy {rates['numpy']}"
    )
    for case in cases:
        name = CASES[case][0]
        edges = options.graphs.absolute() / REAL[name] if name in REAL else data / name / "edges.parquet"
        if not (data / name / "units.parquet" / "_SUCCESS").exists():
            subprocess.run(module("generate", data / name, name, *[edges] * (name in REAL)), check=True)
        if name in WITH_BASELINE and name not in baselines:
            baselines[name] = measure(module("triangles", edges), events=False).seconds
            print(f"\nTriangle baseline on {name}: {baselines[name]} s")
        runs[case] = run_case(case, edges, data / name)
        show(case, runs[case])
    show_targets(runs, baselines, rates)
    figures = {
        "rates": rates,
        "baselines": baselines,
        "runs": {case: asdict(found) for case, found in runs.items()},
    }
    (data / "results.json").write_text(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
