"""The command that frees an output's storage."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from netmotif_spark.cli.options import Master, OnEngine, Remote, Verbose, session
from netmotif_spark.engine.launch import Launch

DELTA_RETENTION_HOURS = 168


def prune(
    file: Annotated[Path, Argument(help="A spec, or a nightly file.")],
    retain_hours: Annotated[
        float,
        Option(min=0, help="Keep the files of rows deleted since. Use 0 only while nothing uses the output."),
    ] = DELTA_RETENTION_HOURS,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Apply each experiment's `census_nights`, vacuum the tables, and sweep `work_dir`."""
    from netmotif_spark.run.nightly_file import specs_in
    from netmotif_spark.run.pruning import prune_outputs

    specs = specs_in(file)
    with session(Launch(engine, remote, master, verbose)) as spark:
        for line in prune_outputs(spark, specs, retain_hours):
            print(line)
    if retain_hours:
        print(f"Rows deleted in the last {retain_hours:g} hours stay on storage; see --retain-hours.")
