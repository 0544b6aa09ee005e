"""Options and output that several commands share."""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import StrEnum
from math import isclose
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from netmotif_spark.engine.launch import Launch

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from netmotif_spark.engine.job import Job
    from netmotif_spark.spec.data import Edges, Source


class Format(StrEnum):
    table = "table"
    json = "json"


class Summarised(StrEnum):
    table = "table"
    json = "json"
    markdown = "markdown"


class NightSummarised(StrEnum):
    json = "json"
    markdown = "markdown"


class EngineName(StrEnum):
    spark = "spark"
    sail = "sail"


SATURATIONS_EXAMPLE = "each share of a cluster treated with its probability, as in 0.1=0.25,0.5=0.5,0.9=0.25"
SHARES_EXAMPLE = "control=0.5,a=0.25,b=0.25"
ENGINE_HELP = "Also NETMOTIF_ENGINE. Default: spark, or sail where there is no Java."
OnEngine = Annotated[EngineName | None, Option(help=ENGINE_HELP)]
Remote = Annotated[str | None, Option(help="A Spark Connect server, as sc://host:port. Also SPARK_REMOTE.")]
Master = Annotated[str | None, Option(help="A Spark master. By default Spark runs here, on every core.")]
Verbose = Annotated[bool, Option("--verbose", help="Show Spark's own log, and full traces.")]
AsOf = Annotated[str | None, Option(help="The date that the results are for. Default: today, in UTC.")]
Shown = Annotated[Format, Option("--format", help="How results are printed.")]
EdgeList = Annotated[str, Option(help="An edge list: a file, folder, glob or URI.")]
Header = Annotated[bool | None, Option("--header/--no-header", help="Whether the edge list has a header.")]
Seed = Annotated[int, Option(min=0, max=2**62 - 1)]
WorkDir = Annotated[str | None, Option(help="Shared storage for intermediate data; needed on a cluster.")]


def say(text: str) -> None:
    """Prints to standard error, which leaves standard output to the result."""
    print(text, file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    """Strict JSON, on standard output."""
    print(json.dumps(value, default=str, indent=1, allow_nan=False))


def print_frame(frame: Any, shown: Format) -> None:
    """Prints a frame to standard output, as a table or as JSON."""
    if shown is Format.json:
        print(frame.to_json(orient="records", indent=1))
    else:
        print(frame.to_string(index=False, na_rep="", float_format="{:.4g}".format))


def here(path: str) -> str:
    """A path from the command line, which is relative to the working folder."""
    from netmotif_spark.spec.experiment import locate

    return locate(path, Path.cwd()) if path.strip() else path


def check_propensities(*propensities: float) -> None:
    """Refuses a --p that is no chance."""
    from netmotif_spark.common.errors import InputError

    for propensity in propensities:
        if not 0 < propensity < 1:
            example = propensity / 100 if 1 < propensity < 100 else 0.5
            raise InputError(
                f"--p is a chance of treatment. Give a number between 0 and 1, such as {example:g}."
            )


def edge_source(path: str, header: bool | None, weight: str | None = None) -> "Edges":
    """An edge list from the command line, checked before Spark starts."""
    from netmotif_spark.common.errors import raise_all
    from netmotif_spark.inputs.preflight import column_problems
    from netmotif_spark.spec.data import Edges
    from netmotif_spark.spec.loading import validated

    edges = validated(Edges, {"path": here(path), "header": header, "weight": weight}, "--edges")
    raise_all(column_problems(edges, [weight] if weight else []), "--edges")
    return edges


def session(launch: Launch, *inputs: "Source") -> AbstractContextManager["SparkSession"]:
    """One that is tuned for a quick start if these inputs are small."""
    from netmotif_spark.engine.sessions import open_session
    from netmotif_spark.inputs.preflight import is_small

    return open_session(launch, small_job=is_small(*inputs))


@contextmanager
def job_for(
    launch: Launch, name: str, work_dir: str | None, *inputs: "Source", time_zone: str = "UTC"
) -> Iterator["Job"]:
    """Opens a session and a job, for a command that keeps no intermediate data."""
    from netmotif_spark.engine.job import temporary_job

    with (
        session(launch, *inputs) as spark,
        temporary_job(spark, name, work_dir and here(work_dir), time_zone) as job,
    ):
        yield job


def saturations_of(text: str) -> dict[float, float]:
    """Reads --saturations. Those with no probability are equally likely, and one may be listed twice."""
    from netmotif_spark.common.errors import InputError
    from netmotif_spark.planning.before_launch import checked_saturations

    listed = [re.split("[=:]", item) for item in text.strip("{} ").split(",")]
    probabilities: dict[float, float] = defaultdict(float)
    try:
        for share, *chance in listed:
            probabilities[float(share)] += float("=".join(chance)) if chance else 1 / len(listed)
    except ValueError:
        raise InputError(f"--saturations cannot be {text!r}. Give {SATURATIONS_EXAMPLE}.") from None
    return checked_saturations(probabilities, "--saturations")


def shares_of(text: str) -> dict[str, float]:
    """Reads --shares, with the control first: the arm of that name, or else the first that is listed."""
    from netmotif_spark.common.errors import InputError

    try:
        pairs = [(label.strip(), float(share)) for label, share in (it.split("=") for it in text.split(","))]
    except ValueError:
        pairs = []
    shares = dict(sorted(pairs, key=lambda pair: pair[0].casefold() != "control"))
    if not 2 <= len(shares) == len(pairs) or not all(label and 0 < share < 1 for label, share in pairs):
        raise InputError(
            f"--shares cannot be {text!r}. Name each arm once, with a share between 0 and 1: "
            f"{SHARES_EXAMPLE}."
        )
    total = sum(shares.values())
    if not isclose(total, 1, abs_tol=1e-3):
        raise InputError(f"--shares add up to {total:g}. Make them add up to 1, as in {SHARES_EXAMPLE}.")
    return shares if isclose(total, 1) else {label: share / total for label, share in shares.items()}
