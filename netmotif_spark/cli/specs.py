"""The commands that write a spec, try it, and show what it makes of each user."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from netmotif_spark.cli.options import (
    SHARES_EXAMPLE,
    AsOf,
    Master,
    OnEngine,
    Remote,
    Verbose,
    WorkDir,
    check_propensities,
    here,
    job_for,
    print_json,
    say,
    shares_of,
)
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch


def _design(p: float | None, shares: str | None, cluster: str | None) -> dict[str, Any] | None:
    if p is not None and shares:
        raise InputError("--p cannot go with --shares. Leave one out.")
    split: dict[str, Any] = {"shares": shares_of(shares)} if shares else {}
    if p is not None:
        check_propensities(p)
        split = {"p": p}
    if cluster:
        return {"kind": "cluster" if split else "complete", "cluster": cluster} | split
    return {"kind": "bernoulli"} | split if split else None


def init(
    units: Annotated[str, Option(help="The table with each user's arm.")],
    edges: Annotated[str, Option(help="The edge list.")],
    events: Annotated[list[str] | None, Option(help="A table of events. Repeat it for several.")] = None,
    out: Annotated[Path, Option(help="The spec to write, which must not exist yet.")] = Path("spec.yaml"),
    start: Annotated[str | None, Option(help="The experiment's first day. Events need it.")] = None,
    end: Annotated[str | None, Option(help="Its planned last day.")] = None,
    p: Annotated[float | None, Option(help="The chance of treatment, of each user or each cluster.")] = None,
    shares: Annotated[str | None, Option(help=f"Several arms, in place of --p: {SHARES_EXAMPLE}.")] = None,
    cluster: Annotated[str | None, Option(help="The column of the clusters that were randomized.")] = None,
    experiment: Annotated[
        str | None, Option(help="Its name, which picks its rows from a log of several.")
    ] = None,
    treatment: Annotated[
        str | None, Option(help="The column of the arms, if its name is no usual one.")
    ] = None,
    control: Annotated[str | None, Option(help="The control's label, if it is no usual one.")] = None,
    more_events: Annotated[list[str] | None, Argument(hidden=True)] = None,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Write a commented spec from your tables. It guesses columns and metrics, and never the design."""
    from netmotif_spark.engine.sessions import open_session
    from netmotif_spark.engine.settings import own_session, reading_in
    from netmotif_spark.inputs.files.opening import blaming
    from netmotif_spark.planning.first_spec.drafting import Told, draft_spec
    from netmotif_spark.spec.data import Source
    from netmotif_spark.spec.fields import parse_date

    if more_events and not events:
        raise InputError(f"{more_events[0]} follows no option. Put --events before it.")
    if out.exists():
        raise InputError(f"{out} exists already. Choose another --out, or remove it.")
    if end and not start:
        raise InputError("--end needs --start, the experiment's first day.")
    told = Told(
        units=here(units),
        edges=here(edges),
        events=[here(path) for path in (*(events or ()), *(more_events or ()))],
        out=out,
        design=_design(p, shares, cluster),
        experiment=experiment,
        treatment=treatment,
        control=control,
        start=parse_date(start) if start else None,
        end=parse_date(end) if end else None,
    )
    sources = [Source(path=path) for path in (told.units, told.edges, *told.events)]
    with open_session(Launch(engine, remote, master, verbose), small_job=True) as session:
        spark = own_session(session)
        with reading_in(spark, "UTC"), blaming(*sources):
            text = draft_spec(spark, told)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    print(text, end="")
    first = "Read it through" if told.design else "Fill in its `design`, or give --p or --cluster"
    say(f"\nWrote {out}. {first}, and then run: netmotif analyze {shlex.quote(str(out))}")


def check(
    file: Annotated[Path, Argument(help="A spec or a nightly file.")],
    as_of: AsOf = None,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Try a spec or a nightly file on its tables' columns and first rows. It writes nothing."""
    from netmotif_spark.api.checking import check_on

    notes = check_on(Launch(engine, remote, master, verbose), file, as_of)
    print(*notes, f"No mistake was found in {file}.", sep="\n")


def schema(
    nightly: Annotated[bool, Option("--nightly", help="That of a nightly file instead.")] = False,
) -> None:
    """Print the JSON Schema of a spec, which gives an editor completion."""
    from netmotif_spark.spec.schema import nightly_schema, spec_schema

    print_json(nightly_schema() if nightly else spec_schema())


def values(
    spec: Annotated[Path, Argument(help="A spec file.")],
    out: Annotated[str, Option(help="A folder or URI for Parquet: new, or one that this command wrote.")],
    as_of: AsOf = None,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Write each user's id, arm and metrics as they are analysed, to compare with your warehouse."""
    from netmotif_spark.inputs.preflight import load_spec
    from netmotif_spark.planning.parts_folder import VALUES, PartsFolder
    from netmotif_spark.run.values import values_of
    from netmotif_spark.spec.fields import parse_date

    day = parse_date(as_of)
    loaded = load_spec(spec, day)
    launch = Launch(engine, remote, master, verbose)
    with job_for(launch, loaded.experiment, work_dir or loaded.work_dir, *loaded.sources) as job:
        folder = PartsFolder(job, here(out), VALUES)
        folder.require_room()
        rows = values_of(job, loaded, day)
        folder.write(rows, {"experiment": loaded.experiment, "as_of": day.isoformat()})
        print(f"Wrote {', '.join(rows.columns)} to {out}.")
        folder.finish()
