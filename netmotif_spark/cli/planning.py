"""The command that compares designs before launch."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from netmotif_spark.api.planning import Plan, load_for_a_plan, plan_on
from netmotif_spark.cli.options import (
    SATURATIONS_EXAMPLE,
    AsOf,
    Format,
    Header,
    Master,
    OnEngine,
    Remote,
    Seed,
    Shown,
    Verbose,
    WorkDir,
    check_propensities,
    edge_source,
    here,
    job_for,
    print_frame,
    saturations_of,
    say,
    session,
)
from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.engine.launch import Launch


class Stated(StrEnum):
    any = "any"
    additive = "additive"
    not_harmful = "not_harmful"
    none = "none"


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


def _show(planned: Plan, shown: Format) -> None:
    if shown is Format.json:
        print_frame(planned.designs, shown)
        say(planned._advice)
    else:
        print(planned)


def plan(
    spec: Annotated[Path | None, Argument(help="A spec, which needs no arms yet.")] = None,
    lift: Annotated[
        float | None, Option(help="With a spec: the gain to detect, as a share of each goal, such as 0.02.")
    ] = None,
    redraws: Annotated[
        int | None, Option(help="With a spec: how often to check the design. Default: 20 to 200, by size.")
    ] = None,
    saturations: Annotated[
        str | None, Option(help=f"With a spec: two stages to try, as {SATURATIONS_EXAMPLE}.")
    ] = None,
    as_of: AsOf = None,
    edges: Annotated[str | None, Option(help="Without a spec: an edge list.")] = None,
    units: Annotated[str | None, Option(help="Without a spec: the units that would take part.")] = None,
    metric: Annotated[str | None, Option(help="Without a spec: their column from before launch.")] = None,
    id_column: Annotated[str | None, Option("--id", help="Default: `id`, or else the first column.")] = None,
    p: Annotated[
        list[float] | None, Option(help="A treated share to try; repeat it. Default: 0.5 and 0.2.")
    ] = None,
    clusters: Annotated[list[int] | None, Option(help="A number of clusters to try; repeat it.")] = None,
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
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Compare designs before launch, and recommend one.

    With a spec and --lift, by the days needed and how often a launch would ship. With --edges, --units and
    --metric, by the smallest effect that the verdict can detect.
    """
    if spec:
        of_a_table = {"edges": edges, "units": units, "metric": metric, "id": id_column, "p": p}
        others = {"enrolled": enrolled, "covariate": covariate, "ramp": ramp, "header": header, "seed": seed}
        given = {**of_a_table, **others, "spillover": spillover is not Stated.any}
        if unused := [name for name, value in given.items() if value]:
            raise InputError(
                f"--{unused[0]} is for a plan without a spec. Leave it out: the spec says the rest."
            )
        if lift is None:
            raise InputError("Say what gain the experiment should detect, as in --lift 0.02 for 2%.")
        unlaunched = load_for_a_plan(
            spec, lift, redraws, as_of, saturations_of(saturations) if saturations else None
        )
        if work_dir:
            unlaunched = unlaunched.working_in(here(work_dir))
        with session(Launch(engine, remote, master, verbose)) as spark:
            _show(plan_on(spark, unlaunched, lift, clusters or [], redraws), shown)
        return
    if not (edges and units and metric) or lift is not None or redraws is not None or saturations:
        raise InputError(
            "Give a spec and --lift, as in: plan spec.yaml --lift 0.02. Or give --edges, --units and "
            "--metric."
        )

    import pandas as pd

    from netmotif_spark.inputs.preflight import column_problems
    from netmotif_spark.planning.before_launch import load_unlaunched
    from netmotif_spark.planning.planner.baseline import Designs, compare_on_a_baseline, recommendation
    from netmotif_spark.planning.ramps import compare_ramps, ramp_recommendation, with_holdback
    from netmotif_spark.spec.data import Source
    from netmotif_spark.spec.loading import validated

    shares, counts = (p or [], clusters or []) if p or clusters else ([0.5, 0.2], [512])
    ramps = [_shares_of_ramp(text) for text in ramp or []]
    if ramps:  # They are worked out from an even split of everyone.
        shares = list(dict.fromkeys([0.5, *(p or [])]))
        counts = clusters or []
        enrolled = list(dict.fromkeys([1.0, *(enrolled or [])]))
    check_propensities(*shares)
    if not all(0 < share <= 1 for share in enrolled or []):
        raise InputError(
            "--enrolled is a share of the units. Give a number above 0 and up to 1, such as 0.2."
        )
    by_clusters: dict[int | None, list[float]] = {None: shares} if shares else {}
    by_clusters |= dict.fromkeys(counts, list(dict.fromkeys([0.5, *shares])))
    source = edge_source(edges, header)
    table = validated(Source, {"path": here(units)}, "--units")
    covariates = [name for name in dict.fromkeys(covariate or []) if name != metric]
    raise_all(column_problems(table, [*filter(None, [id_column]), metric, *covariates]), "--units")
    as_a_spec = {
        "edges": source.model_dump(exclude_defaults=True),
        "units": {"path": table.path, "id": id_column},
        "metrics": [{"name": metric, "spillover": spillover.value}],
        "covariates": covariates,
        "distance": "identical",  # With no effect to learn from, a learned distance would be noise.
        "tree": False,
        "seed": seed,
    }
    unlaunched = load_unlaunched(as_a_spec, date.today())
    with job_for(Launch(engine, remote, master, verbose), "plan", work_dir, source, table) as job:
        compared = compare_on_a_baseline(job, unlaunched, Designs(by_clusters, enrolled or [1.0]))
    tell = say if shown is Format.json else print
    frames = [pd.DataFrame(compared)]
    advice = [recommendation(compared, unlaunched.spec.metrics[0])]
    if ramps and (at_half := compared[0].detectable_debiased):
        outlooks = compare_ramps(with_holdback(ramps), at_half)
        frames.append(pd.DataFrame(outlooks).assign(design="ramp"))
        advice.append(ramp_recommendation(outlooks, metric))
    for frame in [pd.concat(frames)] if shown is Format.json else frames:
        print_frame(frame, shown)
    tell("\n".join(advice))
