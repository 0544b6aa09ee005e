"""Recognises a table from members to creators, groups or products, in a spec that has no `audience`."""

import re
from collections.abc import Mapping
from typing import Any

from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.files.names import id_column, plain
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.runtime.job import Job
from netmotif_spark.spec.experiment import Spec

UNIT_NAME = re.compile(
    "(creator|channel|group|listing|product|item|seller|shop|store|merchant|artist|page|community|video|host|"
    "streamer|publisher|podcast|restaurant|course|server|forum|club|sku)(id|key|name|uuid)?"
)
MEMBER_NAME = re.compile(
    "(viewer|member|customer|buyer|user|listener|guest|reader|subscriber|follower|fan|shopper|visitor|student)"
    "(id|key|name|uuid)?"
)
LOPSIDED = 4  # How many times more often one end must be a unit than the other


def spec_for_an_audience(src: str, dst: str, units_first: bool = False) -> str:
    """The end of a refusal. `units_first` says that `src` is the column of the randomized side."""
    member, unit = (dst, src) if units_first else (src, dst)
    return (
        f"If each {unit!r} was randomized and each {member!r} is measured, write:\n"
        f"  units: {{path: ..., id: {unit}, treatment: ...}}\n"
        f"  audience: {{path: ..., id: {member}}}  # With the covariates and segments\n"
        f"  edges: {{path: ..., src: {member}, dst: {unit}}}\n"
        f"  events: {{NAME: {{path: ..., id: {member}, other: {unit}, time: ...}}}}\n"
        "docs/audience.md has the rest."
    )


def _sides_by_name(first: object, second: object) -> tuple[str, str] | None:
    """The members' column and the units', if the names say that these are two kinds of thing."""
    for member, unit in ((str(first), str(second)), (str(second), str(first))):
        if MEMBER_NAME.fullmatch(plain(member)) and UNIT_NAME.fullmatch(plain(unit)):
            return member, unit
    return None


def hint_from_a_spec(raw: Mapping[str, Any]) -> str | None:
    """For a spec that has other mistakes, which may follow from this one."""
    events = raw["events"].values() if isinstance(raw.get("events"), Mapping) else ()
    named = [(raw.get("edges"), "src", "dst"), *((table, "id", "other") for table in events)]
    for section, first, second in named:
        if isinstance(section, Mapping) and (
            sides := _sides_by_name(section.get(first), section.get(second))
        ):
            return spec_for_an_audience(*sides)
    return None


def refuse_two_sides(job: Job, spec: Spec, edges: EdgeList, units: Table) -> None:
    """Where both sides count from 1, viewer 7 would pass for creator 7, and no id would look wrong.

    The columns' names raise the question, so any other graph costs nothing. `min_match: 0` settles it.
    """
    source = spec.events[spec.edges.events] if spec.edges.events else None
    names = (source.id, source.other) if source else (edges.options.src, edges.options.dst)
    sides = _sides_by_name(*names)
    if sides is None or not spec.edges.min_match:
        return
    id_name = id_column(spec.units.id, units.columns)
    units.require([id_name])
    ids = units.frame.select(units.identifier(id_name).alias("id"))
    counts = []
    for end in ("src", "dst"):
        distinct = edges.ends.select(F.col(end).alias("id")).distinct()
        counts.append((distinct.join(ids, "id", "semi").count(), distinct.count()))
    by_matches = [matched / max(count, 1) for matched, count in counts]
    by_size = [count for _, count in counts]
    doubt = (
        f"{edges.table.label}: {sides[0]!r} and {sides[1]!r} seem to be two kinds of thing, "
        "and not two users."
    )
    if max(by_matches) > 0 and any(max(it) >= LOPSIDED * min(it) for it in (by_matches, by_size)):
        raise InputError(
            f"{doubt} If they do share one set of ids, set `edges.min_match: 0`. "
            f"{spec_for_an_audience(*sides)}"
        )
    job.ledger.notes.append(
        f"{doubt} They were read as one set of ids. If they are not, see docs/audience.md."
    )
