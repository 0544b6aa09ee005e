"""The command that checks the set-up."""

from typing import Annotated

from typer import Exit, Option

from netmotif_spark.cli.options import (
    Master,
    OnEngine,
    Remote,
)
from netmotif_spark.engine.launch import Launch


def doctor(
    fetch: Annotated[bool, Option("--fetch", help="Fetch the jars now, for use offline.")] = False,
    jars: Annotated[
        bool, Option("--jars", help="Only print the jars, as spark-submit --jars takes them.")
    ] = False,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
) -> None:
    """Check the engine that a run would use, and say how to mend each part of it."""
    from netmotif_spark.engine.classic.jars import SPARK_LINES, coordinates, ensure_jars
    from netmotif_spark.engine.doctor import diagnose, starts_java

    if jars:
        print(",".join(map(str, ensure_jars())))
        return
    launch = Launch(engine, remote, master)
    healthy = True
    for passed, name, detail in diagnose(fetch, launch):
        print(f"{'ok' if passed else 'FAILED':<7}{name}: {detail}")
        healthy &= passed
    if not healthy:
        raise Exit(1)
    if not starts_java(launch):
        return
    print(f"For your own Spark session: --packages {','.join(coordinates())}")
    for line in SPARK_LINES:
        if coordinates(line) != coordinates():
            print(f"  on Spark {line}: --packages {','.join(coordinates(line))}")
