"""The commands that analyse experiments and report on them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from netmotif_spark.cli.options import (
    AsOf,
    Format,
    Master,
    NightSummarised,
    OnEngine,
    Remote,
    Seed,
    Shown,
    Summarised,
    Verbose,
    here,
    print_json,
    say,
    session,
)
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch

if TYPE_CHECKING:
    from netmotif_spark.tables.store import Store

MAX_BACKFILL_DAYS = 1000
FORMAT_HELP = "How results are printed. markdown is at most 15 lines, for a chat message."


def demo(
    out: Annotated[Path, Option(help="Where the data, tables and report go.")] = Path("netmotif-demo"),
    units: int = 50_000,
    seed: Seed = 0,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Simulate an experiment with a known effect, then analyse it."""
    from netmotif_spark.simulation.graphs import watts_strogatz
    from netmotif_spark.simulation.scenario import Scenario
    from netmotif_spark.simulation.simulate import simulate_graph

    truth = simulate_graph(watts_strogatz(units, 10, 0.5, seed), Scenario.model_validate({}), seed, out)
    say(f"Simulated {units:,} users in {out}.")
    analyze(out / "spec.yaml", engine=engine, remote=remote, master=master, verbose=verbose)
    print(f"The true effect in this simulation is {truth['tau']:.2f}.")


def example(
    out: Annotated[Path, Option(help="Where the data, tables and reports go.")] = Path("netmotif-example"),
    users: Annotated[int, Option(min=1000)] = 20_000,
    before_launch: Annotated[
        bool, Option("--before-launch", help="Write only the weeks before another experiment, to plan it.")
    ] = False,
    assignment: Annotated[
        Path | None, Option(help="Run that experiment, under an assignment from `netmotif cluster`.")
    ] = None,
    seed: Seed = 0,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Simulate two weeks of assignments and events, and decide on the last night. See docs/tutorial.md."""
    from netmotif_spark.simulation import planned_example
    from netmotif_spark.simulation.example import END, write_example

    if before_launch and assignment:
        raise InputError("--before-launch cannot go with --assignment. Leave one out.")
    if before_launch or assignment:
        planned_example.write_planned_example(out, users, seed, assignment)
    else:
        write_example(out, users, seed)
    if before_launch:
        say(f"Next: netmotif plan {out / 'spec.yaml'} --lift {planned_example.LIFT}")
        return
    say(f"Simulated two weeks of {users:,} users in {out}.")
    last_night = planned_example.END if assignment else END
    analyze(
        out / "spec.yaml",
        as_of=last_night.isoformat(),
        engine=engine,
        remote=remote,
        master=master,
        verbose=verbose,
    )


def analyze(
    spec: Annotated[Path | None, Argument(help="A spec file. Without one, use the options below.")] = None,
    edges: Annotated[str | None, Option(help="The edge list.")] = None,
    units: Annotated[str | None, Option(help="The units table.")] = None,
    treatment: Annotated[
        str | None, Option(help="The column that holds 1 for treated and 0 for control.")
    ] = None,
    metric: Annotated[list[str] | None, Option(help="A metric's column. Repeat for several.")] = None,
    p: Annotated[float | None, Option(help="Each unit's independent chance of treatment.")] = None,
    out: Annotated[str | None, Option(help="The folder or URI for the tables.")] = None,
    as_of: AsOf = None,
    shown: Annotated[Summarised, Option("--format", help=FORMAT_HELP)] = Summarised.table,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Estimate the effect of a full launch, publish the tables and write the report."""
    from netmotif_spark.inputs.preflight import load_spec
    from netmotif_spark.spec.fields import parse_date

    flags = {
        "--edges": edges,
        "--units": units,
        "--treatment": treatment,
        "--metric": metric,
        "--p": p,
        "--out": out,
    }
    missing = [flag for flag, value in flags.items() if value is None]
    if spec and len(missing) < len(flags):
        raise InputError(
            "Give a spec or flags, not both. "
            f"Move {', '.join(f for f in flags if f not in missing)} into {spec}."
        )
    if not spec and missing:
        raise InputError(f"Give a spec file, or add {', '.join(missing)}. The design is never guessed.")
    from_flags: dict[str, Any] = {
        "experiment": Path(units or "").name.split(".")[0] or "experiment",
        "edges": {"path": edges},
        "units": {"path": units, "treatment": treatment},
        "design": {"kind": "bernoulli", "p": p},
        "metrics": metric,
        "output": out,
    }
    day = parse_date(as_of)
    loaded = load_spec(spec or from_flags, day)

    import_module("netmotif_spark.engine.sessions")  # First, so that two threads never import Spark at once.
    with ExitStack() as running:
        with ThreadPoolExecutor(
            1
        ) as pool:  # NumPy, SciPy, Numba and Matplotlib load while the engine starts.
            pool.map(import_module, ("netmotif_spark.run.outputs", "netmotif_spark.report.figures"))
            spark = running.enter_context(session(Launch(engine, remote, master, verbose), *loaded.sources))

        from netmotif_spark.engine.lookup import engine_of
        from netmotif_spark.report.markdown import run_in_markdown
        from netmotif_spark.report.reading import RunResults
        from netmotif_spark.report.summary import summary
        from netmotif_spark.run.outputs import run_experiment

        engine_of(spark).warm_up(delta=True)
        published = run_experiment(spark, loaded, day)
    in_words = run_in_markdown if shown is Summarised.markdown else summary
    text = in_words(RunResults.of(published.tables), published.report)
    if shown is Summarised.json:
        say(text)
        print_json(published.tables["estimates"].to_pylist())
    else:
        print(text)


def nightly(
    file: Annotated[Path, Argument(help="A file with `defaults` and `experiments`.")],
    as_of: AsOf = None,
    since: Annotated[str | None, Option(help="Backfill every date from this one to --as-of.")] = None,
    again: Annotated[bool, Option("--again", help="Also analyse the experiments that are finished.")] = False,
    changed: Annotated[
        bool,
        Option(
            "--changed", help="Print only the failures, and the decisions that differ from the night before."
        ),
    ] = False,
    shown: Annotated[NightSummarised, Option("--format", help=FORMAT_HELP)] = NightSummarised.json,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Analyse many experiments in one Spark application, and print a summary."""
    from netmotif_spark.engine import progress
    from netmotif_spark.engine.lookup import engine_of
    from netmotif_spark.engine.sessions import open_session
    from netmotif_spark.report.markdown import night_in_markdown
    from netmotif_spark.run.night import run_nightly
    from netmotif_spark.run.nightly_file import is_short, read_nightly
    from netmotif_spark.spec.fields import parse_date

    last = parse_date(as_of)
    first = parse_date(since) if since else last
    if not 0 <= (last - first).days < MAX_BACKFILL_DAYS:
        raise InputError(
            f"--since must be on or before --as-of ({last}), and within {MAX_BACKFILL_DAYS:,} days of it."
        )
    entries = read_nightly(file)
    days = [first + timedelta(day) for day in range((last - first).days + 1)]
    with open_session(Launch(engine, remote, master, verbose), small_job=is_short(entries, days)) as spark:
        engine_of(spark).warm_up(delta=True)
        summary = run_nightly(spark, entries, days, progress.say, again, changed)
    if shown is NightSummarised.markdown:
        if summary["runs"] or summary.get("not_run") or not changed:  # A chat should hear nothing of no news.
            print(night_in_markdown(summary))
    else:
        print_json(summary)
    if failed := [run for run in summary["runs"] if run["status"] == "failed"]:
        raise Exit(2 if all(run["bad_input"] for run in failed) else 1)


Tables = Annotated[str, Argument(metavar="OUTPUT", help="The folder or URI that holds the tables.")]
IsSchema = Annotated[bool, Option("--schema", help="OUTPUT is a catalog schema.")]


@contextmanager
def _open_output(output: str, schema: bool, launch: Launch) -> Iterator["Store"]:
    from netmotif_spark.engine.settings import own_session
    from netmotif_spark.spec.data import Output
    from netmotif_spark.spec.loading import validated
    from netmotif_spark.tables.store import Store

    place = validated(Output, {"schema": output} if schema else {"path": here(output)}, "OUTPUT")
    with session(launch) as spark:
        yield Store(own_session(spark), place)


def report(
    output: Tables,
    schema: IsSchema = False,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Rebuild every experiment's HTML report, and the index, from the tables."""
    from netmotif_spark.report.site import rebuild

    with _open_output(output, schema, Launch(engine, remote, master, verbose)) as store:
        print("\n".join(rebuild(store)))


def history(
    output: Tables,
    schema: IsSchema = False,
    shown: Shown = Format.table,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Show each metric's usual spillover per unit of direct effect, and the statement that it supports."""
    from netmotif_spark.report.site import read_history
    from netmotif_spark.report.summary import history_lines

    with _open_output(output, schema, Launch(engine, remote, master, verbose)) as store:
        found = read_history(store)
    if shown is Format.json:
        print_json([vars(it) for it in found])
    else:
        print("\n".join(history_lines(found)))
