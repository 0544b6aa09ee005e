"""The commands that simulate experiments with a known answer."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from netmotif_spark.cli.bipartite import GivenSides, Where, simulate_audience, study_audience
from netmotif_spark.cli.options import (
    Format,
    Header,
    Master,
    OnEngine,
    Remote,
    Seed,
    Shown,
    Verbose,
    WorkDir,
    edge_source,
    job_for,
    print_frame,
    print_json,
    say,
)
from netmotif_spark.common.drafts import write_whole
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch

MODELS = "An outcome model, such as base or contagion. docs/reference/simulation.md has them all."
DESIGNS = "bernoulli, unequal, cluster, complete, stratified, complete-cluster or replicates."
STUDY_HEADER = b"scenario,analysis,motifs,distance,"
RealGraph = Annotated[str | None, Option(help="An edge list to use in place of a Watts-Strogatz graph.")]
RealLog = Annotated[
    str | None,
    Option(help="A log of sender, recipient and time, to plant the effect in. Default: a generated one."),
]
Cut = Annotated[float, Option(help="The quantile of the log's times at which the experiment starts.")]
AUDIENCE = (
    "Randomize creators or groups, and measure their audience. With --edges or --log, which then run from "
    "members to units, it is any plural noun for those."
)
Until = Annotated[float, Option(help="The quantile at which it ends.")]


def _check_graph_or_log(edges: str | None, log: str | None, needs_log: bool) -> None:
    from netmotif_spark.simulation.logs import RATES

    if edges and (log or needs_log):
        raise InputError("A model of a log takes its graph from the log. Give --log in place of --edges.")
    if log and not needs_log:
        raise InputError(
            f"--log needs a model that plants an effect in it. Choose one of {', '.join(RATES)}."
        )


def _check_writable(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as file:
            file.seek(0)
            start = file.read(len(STUDY_HEADER))
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None
    if start not in (b"", STUDY_HEADER) or not path.is_file():
        raise InputError(f"{path} exists and is not a study's table. Move it, or choose another --out.")


def simulate(
    out: Annotated[Path, Option(help="The folder for edges, units, spec.yaml and truth.json.")],
    edges: RealGraph = None,
    log: RealLog = None,
    cut: Cut = 0.5,
    until: Until = 1.0,
    header: Header = None,
    units: int = 50_000,
    degree: int = 10,
    rewiring: float = 0.5,
    model: Annotated[str, Option(help=MODELS)] = "base",
    kappa: Annotated[float, Option(help="augmented: how much the attribute matters.")] = 1 / 3,
    structure: Annotated[float, Option("--lambda", help="augmented: how much common friends matter.")] = 1.0,
    steps: Annotated[int, Option(help="dynamic: the number of time steps, T.")] = 1,
    effect: Annotated[
        float | None, Option(help="The treatment's lift, in a log (default 0.4) or in counts (default 0).")
    ] = None,
    design: Annotated[str, Option(help=DESIGNS)] = "bernoulli",
    p: float = 0.5,
    clusters: int = 512,
    variants: int = 1,
    enrolled: Annotated[float, Option(help="The share of users, or of clusters, in the experiment.")] = 1.0,
    phases: Annotated[
        str | None, Option(help="A ramp: each phase's share treated, or enrolled, such as 0.01,0.1,0.5,0.9.")
    ] = None,
    form: Annotated[
        str, Option(help="How a ramp changes: sticky, fresh, newcomers or enrolment.")
    ] = "sticky",
    phase_days: int = 4,
    shock: Annotated[float, Option(help="Each phase draws a shock between 0 and this.")] = 0.0,
    shock_kind: Annotated[str, Option(help="additive or multiplicative.")] = "additive",
    novelty: Annotated[
        float, Option(help="The effect starts this share larger, which halves each phase.")
    ] = 0.0,
    audience: Annotated[str | None, Option(help=AUDIENCE)] = None,
    taken: Annotated[
        float | None, Option(help="With --audience: the share of the gain that is taken from other units.")
    ] = None,
    seed: Seed = 0,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Write a simulated experiment, and print its true effect."""
    if audience:
        if model != "base" or phases:
            raise InputError("--audience takes no --model and no --phases. Set --effect and --taken.")
        keys = {"design": design, "p": p, "clusters": clusters, "variants": variants, "enrolled": enrolled}
        keys |= {name: value for name, value in (("effect", effect), ("taken", taken)) if value is not None}
        given = GivenSides(edges, log, header, cut, until)
        print_json(
            simulate_audience(
                out,
                audience,
                units,
                keys,
                given,
                seed,
                Where(Launch(engine, remote, master, verbose), work_dir),
            )
        )
        say(f"Next: netmotif analyze {out / 'spec.yaml'}")
        return
    if taken is not None:
        raise InputError("--taken needs --audience, as in --audience creators.")

    import numpy as np

    from netmotif_spark.simulation.graphs import watts_strogatz
    from netmotif_spark.simulation.logs import RATES, generate_log
    from netmotif_spark.simulation.scenario import Scenario
    from netmotif_spark.simulation.simulate import simulate_edge_list, simulate_graph, simulate_log
    from netmotif_spark.spec.loading import validated

    outcome = {"model": model, "kappa": kappa, "lambda": structure, "steps": steps, "effect": effect}
    if effect is None:
        outcome["effect"] = 0.4 if model in RATES else 0.0
    ramp: dict[str, object] = {
        "phases": phases.split(",") if phases else [],
        "form": form,
        "phase_days": phase_days,
    }
    ramp |= {"shock": shock, "shock_kind": shock_kind, "novelty": novelty}
    scenario = validated(
        Scenario,
        outcome
        | ramp
        | {"design": design, "p": p, "clusters": clusters, "variants": variants, "enrolled": enrolled},
        "simulate",
    )
    _check_graph_or_log(edges, log, scenario.needs_log)
    if log:
        from netmotif_spark.simulation.log_file import LogFile, read_log

        file = LogFile(edge_source(log, header), cut, until)
        with job_for(Launch(engine, remote, master, verbose), "simulate", work_dir, file.source) as job:
            truth = simulate_log(*read_log(job, file), scenario, seed, out)
    elif scenario.needs_log:
        truth = simulate_log(generate_log(units, seed), np.arange(units), scenario, seed, out)
    elif edges is None:
        truth = simulate_graph(watts_strogatz(units, degree, rewiring, seed), scenario, seed, out)
    else:
        source = edge_source(edges, header)
        with job_for(Launch(engine, remote, master, verbose), "simulate", work_dir, source) as job:
            truth = simulate_edge_list(job, source, scenario, seed, out)
    print_json(truth)
    say(f"Next: netmotif analyze {out / 'spec.yaml'}")


def study(
    file: Annotated[
        Path | None, Argument(help="A study file. Without one: the base model, Bernoulli.")
    ] = None,
    edges: RealGraph = None,
    log: RealLog = None,
    cut: Cut = 0.5,
    until: Until = 1.0,
    header: Header = None,
    units: Annotated[int | None, Option(help="Overrides the file's Watts-Strogatz size.")] = None,
    runs: Annotated[int | None, Option(help="Overrides the file's number of runs.")] = None,
    enrolled: Annotated[float | None, Option(help="Overrides every scenario's share enrolled.")] = None,
    out: Annotated[Path | None, Option(help="Also save the table as CSV, as each scenario ends.")] = None,
    shown: Shown = Format.table,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Repeat simulated experiments, and tabulate bias, error, coverage and positivity."""
    from netmotif_spark.simulation.scenario import Scenario
    from netmotif_spark.simulation.study_file import StudyFile
    from netmotif_spark.spec.loading import read_yaml, validated

    overrides = {key: value for key, value in (("units", units), ("runs", runs)) if value is not None}
    raw = (read_yaml(file) if file else {}) | overrides
    if "audience" in raw:
        if out:
            _check_writable(out)
        given = GivenSides(edges, log, header, cut, until)
        for table in study_audience(
            raw, str(file), enrolled, given, Where(Launch(engine, remote, master, verbose), work_dir)
        ):
            if out:
                write_whole(out, table.to_csv(index=False))
        print_frame(table, shown)
        return
    planned = validated(StudyFile, raw, str(file or "study"))
    if enrolled is not None:
        keys = {name: it.model_dump(by_alias=True) for name, it in planned.scenarios.items()}
        scenarios = {
            name: validated(Scenario, it | {"enrolled": enrolled}, "--enrolled") for name, it in keys.items()
        }
        planned = planned.model_copy(update={"scenarios": scenarios})
    planned.check()
    _check_graph_or_log(edges, log, planned.needs_log)
    source = edge_source(edges, header) if edges else None
    if out:
        _check_writable(out)

    from netmotif_spark.simulation.log_file import LogFile, read_log
    from netmotif_spark.simulation.study import run_study

    real = LogFile(edge_source(log, header), cut, until) if log else None

    with job_for(Launch(engine, remote, master, verbose), "study", work_dir) as job:
        for table in run_study(job, planned, source, read_log(job, real)[0] if real else None):
            if out:
                write_whole(out, table.to_csv(index=False))
    print_frame(table, shown)
