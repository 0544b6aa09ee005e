"""Measures netmotif beside its baselines, and holds the figures against the targets.

Usage: python -m benchmarks.run [--graphs FOLDER] [--data FOLDER] [CASE ...]

Name cases to run only those. `--graphs` holds SNAP's soc-Slashdot0902.txt.gz and facebook_combined.txt.gz.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.cases import AUDIENCES, CASES, REAL, TARGETS
from benchmarks.history import add_earlier_nights
from benchmarks.measure import Measurement, measure
from benchmarks.standalone import ENVIRONMENT, standalone

HEAP = {"NETMOTIF_MEMORY": "4g"}  # The default on two cores, held fixed on larger machines.
NO_JAVA = {"PATH": "", "JAVA_HOME": ""}
NETMOTIF = [sys.executable, "-m", "netmotif_spark"]
FURTHER_EXPERIMENTS = 5
LONG_NIGHT = 100
HISTORY_EXPERIMENTS = 3
YEAR = 365
A_FIFTH_OF_WS2M = 2_000_000  # Edges
Figures = dict[str, float]


def module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]


@dataclass
class Bench:
    data: Path
    graphs: Path | None
    events: bool  # Whether Spark logs its tasks, which costs a short run a few seconds
    figures: Figures = field(default_factory=dict)
    runs: dict[str, Measurement] = field(default_factory=dict)

    def run(self, name: str) -> None:
        if name == "kernel":
            rates = json.loads(subprocess.check_output(module("kernel")))
            print(f"\nMillion ego-replicates a second on one core: {rates}")
            self.figures |= {"kernel rate": rates["kernel"], "NumPy rate": rates["numpy"]}
            self.figures["kernel time for ws2m"] = 2e6 * 1024 / (2 * rates["kernel"] * 1e6)
            return
        case = CASES[name]
        folder = self.data / CASES[name].graph
        edges = (
            self.graphs / REAL[case.graph] if self.graphs and case.graph in REAL else folder / "edges.parquet"
        )
        if not (folder / "units.parquet" / "_SUCCESS").exists():
            generator = "generate_audience" if case.graph in AUDIENCES else "generate"
            subprocess.run(module(generator, folder, case.graph, *[edges] * (case.graph in REAL)), check=True)
        if case.baseline and f"baseline {case.graph}" not in self.figures:
            self._record(f"baseline {case.graph}", measure(module("triangles", edges), events=False))
        self._prepare_events(name, folder)
        spec = {
            "experiment": name,
            "edges": {"path": str(edges)},
            "units": {"path": "units.parquet", "treatment": "z"},
            "design": {"kind": "bernoulli", "p": 0.5},
            "metrics": ["y0"],
            "covariates": ["x"],
            "neighbor_attributes": ["x"],
            "output": "out",
        } | case.changes
        other_commands = {
            "multilevel": self._multilevel,
            "plan": self._plan,
            "nightly": self._nightly,
            "shared-events": self._shared_events,
            "long-night": self._long_night,
            "history": self._history,
            "growing": self._growing,
        }
        shutil.rmtree(folder / "out", ignore_errors=True)  # Nothing is reused.
        other_commands.get(name.removesuffix("-on-sail"), self._analyze)(spec, folder)
        shutil.rmtree(folder / "out", ignore_errors=True)

    def _prepare_events(self, name: str, folder: Path) -> None:
        case = CASES[name]
        paths = {table: folder / f"{table}.parquet" for table in case.tables}
        for table, rows in case.tables.items():
            if not (paths[table] / "_SUCCESS").exists():
                subprocess.run(module("generate_events", folder, case.graph, table, rows), check=True)
        if case.baseline and paths and case.events_baseline not in self.figures:
            sums = self._record(f"sums {name}", measure(module("event_sums", *paths.values()), events=False))
            self.figures[case.events_baseline] = self.figures[f"baseline {case.graph}"] + sums.seconds

    def _analyze(self, spec: dict[str, Any], folder: Path) -> None:
        name = spec["experiment"]
        (folder / "spec.yaml").write_text(json.dumps(spec))
        found = self._record(name, self._measure_analysis(name, folder))
        self.figures |= {f"{name} {stage}": seconds for stage, seconds in found.stage_seconds.items()}
        print(*re.findall(r"Counting motifs .*", found.output))
        for stage, seconds in found.stage_seconds.items():
            moved = (
                f"{found.shuffle_mb.get(stage, 0):>9,} MB shuffled, {found.spill_mb.get(stage, 0):,} spilled"
            )
            print(f"  {stage:<12}{seconds:>7.1f} s{moved * bool(found.jobs)}", flush=True)
        if found.jobs:
            print(
                f"  {found.jobs} jobs in {found.plans} plans shuffled {sum(found.shuffle_mb.values()):,} MB"
            )

    def _measure_analysis(self, name: str, folder: Path) -> Measurement:
        if name in CASES and CASES[name].executors:
            with standalone(CASES[name].executors) as cluster:
                return measure(cluster.submit(folder / "spec.yaml"), ENVIRONMENT, True, cluster.workers)
        command = (
            ["demo", "--out", folder / "out"]
            if name.startswith("demo")
            else ["analyze", folder / "spec.yaml"]
        )
        if name in CASES and CASES[name].on_sail:
            return measure([*NETMOTIF, *map(str, command)], NO_JAVA, events=False)
        return measure([*NETMOTIF, *map(str, command), "--master", "local[2]"], HEAP, self.events)

    def _multilevel(self, spec: dict[str, Any], folder: Path) -> None:
        flags = ["--edges", spec["edges"]["path"], "--out", folder / "out", "--task-edges", A_FIFTH_OF_WS2M]
        command = [*NETMOTIF, "cluster", *map(str, flags), "--master", "local[2]"]
        print(*re.findall(r'"edges_cut.*', self._record("multilevel", measure(command, HEAP, False)).output))

    def _plan(self, spec: dict[str, Any], folder: Path) -> None:
        self._analyze(spec | {"experiment": "planned analysis"}, folder)
        command = [*NETMOTIF, "plan", str(folder / "spec.yaml"), "--lift", "0.02", "--master", "local[2]"]
        print(self._record("plan", measure(command, HEAP, events=False)).output)

    def _night(self, spec: dict[str, Any], night: str, file: Path, as_of: str = "2026-01-01") -> float:
        case = spec["experiment"]
        command = [*NETMOTIF, "nightly", str(file), "--as-of", as_of]
        if CASES[case].on_sail:
            return self._record(f"{case}: {night}", measure(command, NO_JAVA, events=False)).seconds
        return self._record(
            f"{case}: {night}", measure([*command, "--master", "local[2]"], HEAP, False)
        ).seconds

    def _nightly(
        self, spec: dict[str, Any], folder: Path, percent: int = 50, as_of: str = "2026-01-01"
    ) -> None:
        one = self._night(spec, "one", nightly_file(spec, folder, 1, percent), as_of)
        shutil.rmtree(folder / "out")
        several = self._night(
            spec, "six", nightly_file(spec, folder, 1 + FURTHER_EXPERIMENTS, percent), as_of
        )
        self.figures[f"{spec['experiment']}: each further"] = (several - one) / FURTHER_EXPERIMENTS

    def _shared_events(self, spec: dict[str, Any], folder: Path) -> None:
        self._nightly(spec, folder, 30, spec["end"])

    def _growing(self, spec: dict[str, Any], folder: Path) -> None:
        for day, (night, percent) in enumerate({"first night": 80, "5% more users": 84}.items(), 1):
            enrolled = spec["units"] | {"where": some_users(percent)}
            file = folder / "nightly.yaml"
            file.write_text(json.dumps({"experiments": [spec | {"units": enrolled}]}))
            self._night(spec, night, file, f"2026-01-0{day}")
            print(self.runs[f"{spec['experiment']}: {night}"].stage_seconds)

    def _long_night(self, spec: dict[str, Any], folder: Path) -> None:
        case = spec["experiment"]
        command = module("long_night", nightly_file(spec, folder, LONG_NIGHT))
        environment = NO_JAVA if CASES[case].on_sail else HEAP
        groups = json.loads(self._record(case, measure(command, environment, False)).output.splitlines()[-1])
        print(*groups, sep="\n")
        for name, group in {"second": groups[1], "last": groups[-1]}.items():
            self.figures[f"{case}: {name} group"] = group["seconds"]
            self.figures[f"{case}: MB after the {name} group"] = group["megabytes"]

    def _history(self, spec: dict[str, Any], folder: Path) -> None:
        file = nightly_file(spec, folder, HISTORY_EXPERIMENTS)
        self._night(spec, "on nothing", file)
        add_earlier_nights(folder / "out", YEAR - 1)
        for night, as_of in (("first on a year", "2026-01-02"), ("next on a year", "2026-01-03")):
            shutil.rmtree(folder / "out/_netmotif/work")  # Or these nights would reuse the motif stage.
            self._night(spec, night, file, as_of)

    def _record(self, name: str, found: Measurement) -> Measurement:
        self.runs[name] = found
        self.figures |= {
            name: found.seconds,
            f"{name} GB": found.peak_gb,
            f"{name} driver GB": found.driver_python_gb,
        }
        print(
            f"\n{name}: {found.seconds} s, {found.peak_gb} GB in all, {found.driver_python_gb} GB in the "
            f"driver's first process, {found.stolen:.0%} of the processor stolen",
            flush=True,
        )
        return found

    def show_targets(self) -> None:
        """Those whose cases were run."""
        if {"ws200k", "ws2m"} <= self.runs.keys():
            small, large = (self.runs[name].stage_seconds for name in ("ws200k", "ws2m"))
            self.figures["worst stage growth"] = max(large[stage] / small[stage] for stage in large)
        print()
        for top, bottom, most in TARGETS:
            if top in self.figures and (bottom is None or bottom in self.figures):
                value = self.figures[top] / (self.figures[bottom] if bottom else 1)
                name = f"{top} / {bottom}" if bottom else top
                print(f"{name:<72}{value:>7.2f}  target {most:<5g}{'met' if value <= most else 'MISSED'}")


def some_users(percent: int, draw: int = 0) -> str:
    """Picks a pseudo-random share of the users. Sail refuses `hash`, so it takes a square's residue."""
    shifted = f"(id + {1_000 + 7_919 * draw})"
    return f"pmod(pmod({shifted} * {shifted}, 1000003), 100) < {percent}"


def nightly_file(spec: dict[str, Any], folder: Path, count: int, percent: int = 50) -> Path:
    """Each experiment has its own random share of the users."""
    experiments = [
        {"experiment": f"e{number}", "units": {"where": some_users(percent, number)}}
        for number in range(count)
    ]
    (folder / "nightly.yaml").write_text(json.dumps({"defaults": spec, "experiments": experiments}))
    return folder / "nightly.yaml"


def main() -> None:
    known = ["kernel", *CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(known))
    parser.add_argument("--graphs", type=Path)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"))
    parser.add_argument(
        "--shuffle", action="store_true", help="also count the jobs, the shuffle and the spill"
    )
    options = parser.parse_args()
    cases = options.cases or [case for case in known if options.graphs or case not in REAL]
    if any(case not in known or (case in REAL and not options.graphs) for case in cases):
        parser.error(f"the cases are {', '.join(known)}; {' and '.join(REAL)} need --graphs")
    bench = Bench(options.data.absolute(), options.graphs and options.graphs.absolute(), options.shuffle)
    # This fetches the jars and compiles the kernels.
    warm_up = [*NETMOTIF, "demo", "--units", "2000", "--out", bench.data / "warm-up"]
    subprocess.run(list(map(str, warm_up)), check=True, capture_output=True)
    for case in cases:
        bench.run(case)
        runs = {name: asdict(found) for name, found in bench.runs.items()}
        (bench.data / "results.json").write_text(
            json.dumps({"figures": bench.figures, "runs": runs}, indent=1)
        )
    bench.show_targets()


if __name__ == "__main__":
    main()
