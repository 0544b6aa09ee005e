"""The Python entry point for trying a spec."""

import os
import signal
from collections.abc import Mapping
from contextlib import nullcontext
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.stopping import stoppable

if TYPE_CHECKING:
    from netmotif_spark.spec.experiment import Spec


def check(spec: str | os.PathLike[str] | Mapping[str, Any], *, as_of: date | str | None = None) -> list[str]:
    """Try a spec or a nightly file on its tables' columns and first rows, and write nothing.

    Raises `InputError` with the mistakes of every experiment. Otherwise it returns notes on how the tables
    were read. A fault that lies further down in a table shows only in the analysis.

    >>> check({"experiment": "stickers", "metrcs": ["messages"]})  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    netmotif_spark.common.errors.InputError: ...`metrcs` is not a key...
    """
    with stoppable(signal.SIGINT):
        return check_on(Launch(), spec, as_of)


def check_on(
    launch: Launch, given: str | os.PathLike[str] | Mapping[str, Any], as_of: date | str | None
) -> list[str]:
    """The engine starts only if some spec is sound, and is running on that day."""
    from netmotif_spark.inputs.preflight import load_spec
    from netmotif_spark.run.nightly_file import read_nightly
    from netmotif_spark.spec.experiment import Spec
    from netmotif_spark.spec.fields import parse_date
    from netmotif_spark.spec.loading import read_yaml, validated

    day = parse_date(as_of)
    if isinstance(given, Mapping) or "experiments" not in read_yaml(Path(given)):
        spec = load_spec(given, day, before_start=True)
        notes, problems = _tried(launch, [spec], day)
        if problems:
            raise InputError(problems[spec.experiment])
        return notes[spec.experiment]
    specs = []
    notes = {}
    problems = {}
    for entry in read_nightly(Path(given)):
        try:
            if entry.unreadable:
                raise entry.unreadable
            spec = validated(Spec, entry.raw, "The spec")
            if (spec.start or day) <= day <= (spec.final_day or day):
                specs.append(load_spec(entry.raw, day))
            else:  # Its tables need not exist.
                notes[entry.name] = [f"It is not running on {day}, so only its keys were checked."]
        except InputError as error:
            problems[entry.name] = str(error)
    more_notes, more_problems = _tried(launch, specs, day)
    if problems := problems | more_problems:
        raise InputError("\n".join(f"[{name}] {problem}" for name, problem in problems.items()))
    return [f"[{name}] {note}" for name, own in (more_notes | notes).items() for note in own]


def _tried(launch: Launch, specs: "list[Spec]", day: date) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The notes of those that pass, and the problem of each that does not, by name."""
    from netmotif_spark.engine.job import sampling_job
    from netmotif_spark.engine.sessions import open_session
    from netmotif_spark.engine.settings import own_session
    from netmotif_spark.run.checking import check_spec

    notes = {}
    problems = {}
    with open_session(launch, small_job=True) if specs else nullcontext() as spark:
        for spec in specs:
            assert spark is not None
            # Before the start, the users who are listed so far stand for those of the last night.
            night = day if (spec.start or day) <= day else spec.final_day or spec.start or day
            try:
                notes[spec.experiment] = check_spec(sampling_job(own_session(spark), "check"), spec, night)
            except InputError as error:
                problems[spec.experiment] = str(error)
    return notes, problems
