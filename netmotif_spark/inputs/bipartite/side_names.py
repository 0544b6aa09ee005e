"""Column names that tell of members and of creators, groups or products, and the spec to write for them."""

import re
from collections.abc import Mapping
from typing import Any

from netmotif_spark.inputs.files.names import plain

UNIT_NAME = re.compile(
    "(creator|channel|group|listing|product|item|seller|shop|store|merchant|artist|page|community|video|host|"
    "streamer|publisher|podcast|restaurant|course|server|forum|club|sku)(id|key|name|uuid)?"
)
MEMBER_NAME = re.compile(
    "(viewer|member|customer|buyer|user|listener|guest|reader|subscriber|follower|fan|shopper|visitor|student)"
    "(id|key|name|uuid)?"
)


def spec_for_an_audience(src: str, dst: str, units_first: bool = False) -> str:
    """The end of a refusal. `units_first` says that `src` is the column of the randomized side."""
    member, unit = (dst, src) if units_first else (src, dst)
    return (
        f"If each {unit!r} was randomized and each {member!r} is measured, write:\n"
        f"  units: {{path: ..., id: {unit}, treatment: ...}}\n"
        f"  audience: {{path: ..., id: {member}}}  # With the covariates and segments\n"
        f"  edges: {{path: ..., src: {member}, dst: {unit}}}\n"
        f"  events: {{NAME: {{path: ..., id: {member}, other: {unit}, time: ...}}}}\n"
        "docs/how-to/audience.md has the rest."
    )


def sides_by_name(first: object, second: object) -> tuple[str, str] | None:
    """The members' column and the units', if the names say that these are two kinds of thing."""
    for member, unit in ((str(first), str(second)), (str(second), str(first))):
        if MEMBER_NAME.fullmatch(plain(member)) and UNIT_NAME.fullmatch(plain(unit)):
            return member, unit
    return None


def hint_from_a_spec(raw: Mapping[str, Any]) -> str | None:
    """Gives a hint about the two sides for a spec with other mistakes, which may follow from that one."""
    events = raw["events"].values() if isinstance(raw.get("events"), Mapping) else ()
    named = [(raw.get("edges"), "src", "dst"), *((table, "id", "other") for table in events)]
    for section, first, second in named:
        if isinstance(section, Mapping) and (sides := sides_by_name(section.get(first), section.get(second))):
            return spec_for_an_audience(*sides)
    return None
