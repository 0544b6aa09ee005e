"""The `netmotif` command. Spark is imported late, so that help and a bad spec answer at once."""

import atexit
import gc
import io
import signal
import sys
from collections.abc import Callable, Sequence

import typer

from netmotif_spark.cli import analysis, census, clustering, planning, setup, simulation, specs, upkeep
from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.engine.stopping import stoppable
from netmotif_spark.version import __version__

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
COMMANDS: tuple[Callable[..., None], ...] = (
    analysis.demo,
    analysis.example,
    specs.init,
    specs.check,
    analysis.analyze,
    analysis.nightly,
    specs.values,
    analysis.report,
    analysis.history,
    upkeep.prune,
    census.census,
    simulation.simulate,
    simulation.study,
    clustering.cluster,
    planning.plan,
    specs.schema,
    setup.doctor,
)
for command in COMMANDS:
    app.command()(command)


@app.callback(invoke_without_command=True)
def root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """A/B tests on networks: what would happen if everyone got the treatment?"""
    if version:
        print(__version__)
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 when done, 2 for bad input, 128 plus the signal if stopped, and 1 for anything else."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name outside the locale must not fail a published run.
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # Or Python spends half a second collecting what the system frees anyway.
    with stoppable(signal.SIGINT, signal.SIGTERM) as stop:
        try:
            app(arguments, prog_name="netmotif")
        except BaseException as error:
            if stop.number:
                print(f"Stopped by {signal.Signals(stop.number).name}.", file=sys.stderr)
                sys.exit(128 + stop.number)
            if not isinstance(error, Exception):
                raise
            if "--verbose" in arguments and not isinstance(error, InputError):
                raise
            print(f"error: {describe(error)}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
