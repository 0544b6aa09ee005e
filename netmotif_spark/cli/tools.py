"""The commands around an analysis: graphs, simulations, planning and set-up."""

import uuid
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from netmotif_spark.cli.options import (
    EdgeList,
    Format,
    Header,
    Master,
    Seed,
    Shown,
    Verbose,
    WorkDir,
    edge_source,
    here,
    print_frame,
    print_json,
    say,
    session,
)
from netmotif_spark.errors import InputError, raise_all

MODELS = "base, augmented, dynamic, non-monotone, confounded, none, saturating or threshold."
DESIGNS = "bernoulli, unequal, cluster, complete, stratified, complete-cluster or replicates."
RealGraph = Annotated[str | None, Option(help="An edge list to use in place of a Watts-Strogatz graph.")]


class Partitioner(StrEnum):
    auto = "auto"
    metis = "metis"
    propagation = "propagation"


def _check_shares(*shares: float) -> None:
    if not all(0 < share < 1 for share in shares):
        raise InputError("--p is a chance of treatment. Give a number between 0 and 1, such as 0.5.")


def _check_writable(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None


def census(
    edges: EdgeList,
    out: Annotated[str, Option(help="The folder or URI for the `census` table.")],
    header: Header = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Count every unit's dyads, triads and tetrads, exactly."""
    from netmotif_spark.spec.data import Output
    from netmotif_spark.spec.fields import parse_date
    from netmotif_spark.spec.loading import validated

    source, output = edge_source(edges, header), validated(Output, {"path": here(out)}, "--out")

    from netmotif_spark.graphs import write_census
    from netmotif_spark.stats.topology import CENSUS_COLUMNS
    from netmotif_spark.tables.publish import Run

    run = Run("(census)", parse_date(None), uuid.uuid4().hex)
    table = write_census(session(master, verbose, source), source, output, run)
    totals = table.selectExpr("count(*)", *(f"sum(cast({name} as decimal(28)))" for name in CENSUS_COLUMNS))
    for name, total in zip(("units", *CENSUS_COLUMNS), totals.collect()[0], strict=True):
        print(f"{name:<6}{int(total):>20,}")


def simulate(
    out: Annotated[Path, Option(help="The folder for edges, units, spec.yaml and truth.json.")],
    edges: RealGraph = None,
    header: Header = None,
    units: int = 50_000,
    degree: int = 10,
    rewiring: float = 0.5,
    model: Annotated[str, Option(help=MODELS)] = "base",
    kappa: Annotated[float, Option(help="augmented: how much the attribute matters.")] = 1 / 3,
    structure: Annotated[float, Option("--lambda", help="augmented: how much common friends matter.")] = 1.0,
    steps: Annotated[int, Option(help="dynamic: the number of time steps, T.")] = 1,
    design: Annotated[str, Option(help=DESIGNS)] = "bernoulli",
    p: float = 0.5,
    clusters: int = 512,
    variants: int = 1,
    seed: Seed = 0,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Write a simulated experiment, and print its true effect."""
    from netmotif_spark.simulation.graph import watts_strogatz
    from netmotif_spark.simulation.scenario import Scenario
    from netmotif_spark.simulation.simulate import simulate_edge_list, simulate_graph
    from netmotif_spark.spec.loading import validated

    outcome = {"model": model, "kappa": kappa, "lambda": structure, "steps": steps}
    scenario = validated(
        Scenario, outcome | {"design": design, "p": p, "clusters": clusters, "variants": variants}, "simulate"
    )
    if edges is None:
        truth = simulate_graph(watts_strogatz(units, degree, rewiring, seed), scenario, seed, out)
    else:
        from netmotif_spark.graphs import temporary_job

        source = edge_source(edges, header)
        with temporary_job(session(master, verbose, source), "simulate", work_dir and here(work_dir)) as job:
            truth = simulate_edge_list(job, source, scenario, seed, out)
    print_json(truth)
    say(f"Next: netmotif analyze {out / 'spec.yaml'}")


def study(
    file: Annotated[
        Path | None, Argument(help="A study file. Without one: the base model, Bernoulli.")
    ] = None,
    edges: RealGraph = None,
    header: Header = None,
    units: Annotated[int | None, Option(help="Overrides the file's Watts-Strogatz size.")] = None,
    runs: Annotated[int | None, Option(help="Overrides the file's number of runs.")] = None,
    out: Annotated[Path | None, Option(help="Also save the table as CSV, as each scenario ends.")] = None,
    shown: Shown = Format.table,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Repeat simulated experiments, and tabulate bias, error, coverage and positivity."""
    from netmotif_spark.simulation.study_file import StudyFile
    from netmotif_spark.spec.loading import read_yaml, validated

    overrides = {key: value for key, value in (("units", units), ("runs", runs)) if value is not None}
    planned = validated(StudyFile, (read_yaml(file) if file else {}) | overrides, str(file or "study"))
    list(planned.methods())
    source = edge_source(edges, header) if edges else None
    if out:
        _check_writable(out)

    from netmotif_spark.graphs import temporary_job
    from netmotif_spark.simulation.study import run_study

    with temporary_job(session(master, verbose), "study", work_dir and here(work_dir)) as job:
        for table in run_study(job, planned, source):
            if out:
                table.to_csv(out, index=False)
    print_frame(table, shown)


def cluster(
    edges: EdgeList,
    out: Annotated[str, Option(help="A new folder or URI for Parquet with id, cluster and z.")],
    clusters: int = 512,
    p: Annotated[float, Option(help="Each cluster's chance of treatment.")] = 0.5,
    method: Annotated[Partitioner, Option(help="auto is METIS up to 20 million edges.")] = Partitioner.auto,
    header: Header = None,
    seed: Seed = 0,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Make balanced graph clusters and assign them at random."""
    from netmotif_spark.clustering import write_clusters
    from netmotif_spark.graphs import temporary_job

    _check_shares(p)
    source = edge_source(edges, header)
    with temporary_job(session(master, verbose, source), "cluster", work_dir and here(work_dir)) as job:
        print_json(write_clusters(job, source, here(out), clusters, p, seed, method.value))
    say(f"Analyse with design: {{kind: cluster, cluster: cluster, p: {p}}}")


def plan(
    edges: EdgeList,
    units: Annotated[str, Option(help="The units that would be in the experiment.")],
    metric: Annotated[str, Option(help="A column with the metric's values before launch.")],
    id_column: Annotated[str | None, Option("--id", help="Default: `id`, or else the first column.")] = None,
    p: Annotated[
        list[float] | None, Option(help="A Bernoulli share to try; repeat it. Default: 0.5 and 0.2.")
    ] = None,
    clusters: Annotated[
        list[int] | None, Option(help="A number of clusters to try; repeat it. Default: 512.")
    ] = None,
    header: Header = None,
    seed: Seed = 0,
    shown: Shown = Format.table,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Compare designs before launch: the exposure each reaches, and the smallest effect it can detect."""
    import pandas as pd

    from netmotif_spark.graphs import temporary_job
    from netmotif_spark.inputs.preflight import column_problems
    from netmotif_spark.planning import plan as compare
    from netmotif_spark.spec.data import Source
    from netmotif_spark.spec.loading import validated

    shares, counts = (p or [], clusters or []) if p or clusters else ([0.5, 0.2], [512])
    _check_shares(*shares)
    source, table = edge_source(edges, header), validated(Source, {"path": here(units)}, "--units")
    raise_all(column_problems(table, [name for name in (id_column, metric) if name]), "--units")
    with temporary_job(session(master, verbose, source, table), "plan", work_dir and here(work_dir)) as job:
        print_frame(pd.DataFrame(compare(job, source, table, id_column, metric, shares, counts, seed)), shown)
    say("Prefer exposures near 1 and 0, then a small detectable effect (80% power at the 5% level).")


def doctor(
    fetch: Annotated[bool, Option("--fetch", help="Fetch the jars now, for use offline.")] = False,
    jars: Annotated[
        bool, Option("--jars", help="Only print the jars, as spark-submit --jars takes them.")
    ] = False,
    master: Master = None,
) -> None:
    """Check Java, Spark, Delta, GraphFrames and the jars, and say how to mend each."""
    from netmotif_spark.runtime.doctor import diagnose
    from netmotif_spark.runtime.jars import coordinates, ensure_jars

    if jars:
        print(",".join(map(str, ensure_jars())))
        return
    healthy = True
    for passed, name, detail in diagnose(fetch, master):
        print(f"{'ok' if passed else 'FAILED':<7}{name}: {detail}")
        healthy &= passed
    if not healthy:
        raise Exit(1)
    print(f"For your own Spark session: --packages {','.join(coordinates())}")
