"""The commands that prepare a design before launch."""

from enum import StrEnum
from typing import Annotated

from typer import Option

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
from netmotif_spark.common.errors import InputError, raise_all


class Partitioner(StrEnum):
    auto = "auto"
    metis = "metis"
    propagation = "propagation"


class Stated(StrEnum):
    any = "any"
    not_harmful = "not_harmful"
    none = "none"


def _check_shares(*shares: float) -> None:
    for share in shares:
        if not 0 < share < 1:
            example = share / 100 if 1 < share < 100 else 0.5
            raise InputError(
                f"--p is a chance of treatment. Give a number between 0 and 1, such as {example:g}."
            )


def _shares_of_ramp(text: str) -> list[float]:
    try:
        shares = [float(part) for part in text.split(",")]
    except ValueError:
        shares = []
    if not shares or not all(0 < share < 1 for share in shares):
        raise InputError(
            f"--ramp cannot be {text!r}. Give shares between 0 and 1, such as 0.01,0.1,0.5,0.95."
        )
    return shares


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
    from netmotif_spark.design.clustering import write_clusters
    from netmotif_spark.runtime.job import temporary_job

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
        list[float] | None, Option(help="A treated share to try; repeat it. Default: 0.5 and 0.2.")
    ] = None,
    clusters: Annotated[
        list[int] | None, Option(help="A number of clusters to try; repeat it. Default: 512.")
    ] = None,
    enrolled: Annotated[
        list[float] | None, Option(help="A share of the units to enrol; repeat it. Default: all.")
    ] = None,
    covariate: Annotated[
        list[str] | None, Option(help="A column from before the metric's period, such as its earlier value.")
    ] = None,
    ramp: Annotated[
        list[str] | None,
        Option(help="A ramp to try, as each phase's share treated: 0.01,0.1,0.5. Repeat it."),
    ] = None,
    spillover: Annotated[
        Stated, Option(help="What the spec will state of spillover on the metric.")
    ] = Stated.any,
    header: Header = None,
    seed: Seed = 0,
    shown: Shown = Format.table,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Compare designs before launch by the smallest effect that the verdict can detect, and recommend one."""
    import pandas as pd

    from netmotif_spark.design import planning
    from netmotif_spark.design.ramps import compare_ramps, ramp_recommendation, with_holdback
    from netmotif_spark.inputs.preflight import column_problems
    from netmotif_spark.runtime.job import temporary_job
    from netmotif_spark.spec.data import Source
    from netmotif_spark.spec.loading import validated

    shares, counts = (p or [], clusters or []) if p or clusters else ([0.5, 0.2], [512])
    ramps = [_shares_of_ramp(text) for text in ramp or []]
    if ramps:  # They are worked out from an even split of everyone.
        shares = list(dict.fromkeys([0.5, *(p or [])]))
        counts = clusters or []
        enrolled = list(dict.fromkeys([1.0, *(enrolled or [])]))
    _check_shares(*shares)
    if not all(0 < share <= 1 for share in enrolled or []):
        raise InputError(
            "--enrolled is a share of the units. Give a number above 0 and up to 1, such as 0.2."
        )
    by_clusters: dict[int | None, list[float]] = {None: shares} if shares else {}
    by_clusters |= dict.fromkeys(counts, list(dict.fromkeys([0.5, *shares])))
    source = edge_source(edges, header)
    table = validated(Source, {"path": here(units)}, "--units")
    baseline = planning.Baseline(source, table, id_column, metric, covariate or [], spillover.value)
    raise_all(column_problems(table, [*filter(None, [id_column]), *baseline.columns]), "--units")
    with temporary_job(session(master, verbose, source, table), "plan", work_dir and here(work_dir)) as job:
        compared = planning.plan(job, baseline, planning.Designs(by_clusters, enrolled or [1.0]), seed)
    tell = say if shown is Format.json else print
    frames = [pd.DataFrame(compared)]
    advice = [planning.recommendation(compared, baseline)]
    if ramps and (at_half := compared[0].detectable_debiased):
        outlooks = compare_ramps(with_holdback(ramps), at_half)
        frames.append(pd.DataFrame(outlooks).assign(design="ramp"))
        advice.append(ramp_recommendation(outlooks, metric))
    for frame in [pd.concat(frames)] if shown is Format.json else frames:
        print_frame(frame, shown)
    tell("\n".join(advice))
