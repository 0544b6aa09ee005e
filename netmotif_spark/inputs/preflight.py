"""Loads a spec and finds its mistakes, columns included, before Spark starts."""

import os
import shlex
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from netmotif_spark.common.errors import InputError, raise_all
from netmotif_spark.inputs.bipartite.side_names import hint_from_a_spec
from netmotif_spark.inputs.columns import SectionName, UnitsAsked, edge_columns, event_columns
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.inputs.files.names import missing_columns, outer_column
from netmotif_spark.inputs.files.sniff import sniff
from netmotif_spark.spec.data import Edges, Source
from netmotif_spark.spec.experiment import Spec, anchored, dated, is_uri
from netmotif_spark.spec.loading import mistakes, read_yaml

SMALL_JOB_BYTES = 12_000_000
PLACES = ("path", "table", "from", "days")  # The keys that a frame stands in for


def load_spec(
    given: str | os.PathLike[str] | Mapping[str, Any],
    as_of: date,
    frames: Collection[str] = (),
    before_start: bool = False,
) -> Spec:
    """`frames` names the inputs that the caller passes in.

    With `before_start`, the day may be an early one.
    """
    if isinstance(given, Mapping):
        raw = anchored(given, Path.cwd())
        where = "The spec"
    else:
        raw = anchored(read_yaml(Path(given)), Path(given).absolute().parent)
        where = str(given)
    if "experiments" in raw:
        named = "FILE" if isinstance(given, Mapping) else shlex.quote(where)
        raise InputError(
            f"{where} lists `experiments`, so it is a nightly file. Run: netmotif nightly {named}"
        )
    raw = dated(raw, _last_day(raw, as_of))
    problems = mistakes(Spec, raw)
    for name in ("edges", "units"):
        section = raw.get(name) or {}
        if name in frames:
            section = section if isinstance(section, Mapping) else {}
            raw[name] = {key: value for key, value in section.items() if key not in PLACES}
        elif (
            isinstance(section, Mapping)
            and not {"path", "table", "from"} & set(section)
            and (section or name == "edges")
        ):
            problems.append(f"`{name}` needs a `path` or a `table`.")
    spec = _sound_part(raw)
    if spec and bool(spec.audience) == bool(
        raw.get("audience")
    ):  # Else its columns are sought in the wrong table.
        problems += column_problems(spec.edges, edge_columns(spec.edges))
        sections: tuple[SectionName, ...] = ("units", "audience") if spec.audience else ("units",)
        for asked in (UnitsAsked.of(spec, section) for section in sections):
            problems += column_problems(asked.source, asked.columns)
        for name, source in spec.events.items():
            metrics = [metric for metric in spec.event_metrics if metric.events == name]
            if metrics or name == spec.edges.events:
                problems += column_problems(source, event_columns(source, metrics))
        if spec.start and as_of < spec.start and not before_start:
            problems.append(f"The run is for {as_of}, before `start` ({spec.start}). Run a later date.")
    if problems and not raw.get("audience") and (hint := hint_from_a_spec(raw)):
        problems[-1] += f" {hint}"
    raise_all(problems, where)
    return Spec.model_validate(raw)


def _last_day(raw: Mapping[str, Any], as_of: date) -> date:
    """After the last night, the inputs are those of that night."""
    spec = _sound_part(raw)
    return spec.last_day(as_of) if spec else as_of


def _sound_part(raw: Mapping[str, Any]) -> Spec | None:
    """The spec without its faulty keys, so that one mistake does not hide those in the columns."""
    stand_ins = {"experiment": "-", "output": "-", "design": {"kind": "complete"}}
    kept: dict[Any, Any] = {key: dict(it) if isinstance(it, Mapping) else it for key, it in raw.items()}
    for _ in range(3):
        try:
            return Spec.model_validate(stand_ins | kept)
        except ValidationError as failure:
            for error in failure.errors():
                key, *inner = error["loc"] or ("",)
                if key in ("edges", "units") and len(inner) == 1 and isinstance(kept.get(key), dict):
                    kept[key].pop(inner[0], None)
                else:
                    kept.pop(key, None)
    return None


def column_problems(source: Source, wanted: list[str]) -> list[str]:
    """The missing columns of a single local file, found without Spark."""
    if not source.path or is_uri(source.path):
        return []
    try:
        listing = Listing(source)
        if listing.format == "csv" and list(listing.sizes) == [source.path]:
            path = source.path
            columns = sniff(path, listing.sample(path), source, wanted, isinstance(source, Edges)).columns
        elif listing.format == "parquet" and list(listing.sizes) == [source.path]:
            columns = tuple(listing.footer(source.path).names)
        else:
            return []
    except InputError as error:
        return [str(error)]
    wanted = [outer_column(name, columns) or name for name in wanted]
    return [f"{source.label}: {problem}" for problem in missing_columns(wanted, columns)]


def is_small(*sources: Source) -> bool:
    """Whether the inputs are local and so few bytes that start-up time matters more than throughput."""
    if not all(source.path and not is_uri(source.path) for source in sources):
        return False
    listings = [Listing(source) for source in sources]
    size = sum(size for listing in listings for size in listing.sizes.values())
    return size < SMALL_JOB_BYTES and not any(listing.is_delta for listing in listings)
