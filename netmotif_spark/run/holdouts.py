"""Tells each experiment of a night which of that night's holdouts keep users from it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

from netmotif_spark.common.errors import InputError
from netmotif_spark.spec.fields import as_list, parse_date


def with_holdouts(raw: dict[str, Any], night: Sequence[Mapping[str, Any]], day: date) -> dict[str, Any]:
    """Adds the `units` of each holdout that shares a day with it to its `held_out`, unless it sets that key.

    The specs are not yet checked, so that a mistake in a holdout's metrics does not let its users back in.
    """
    if "held_out" in raw or _is_a_holdout(raw) or raw.get("audience"):
        return raw
    first, last = _days_of(raw, day)
    sources: list[Any] = []
    for holdout in filter(_is_a_holdout, night):
        its_first, its_last = _days_of(holdout, day)
        if its_first <= last and first <= its_last and not holdout.get("audience"):
            sources += as_list(holdout.get("units")) or []
    return raw | {"held_out": sources} if sources else raw


def _is_a_holdout(raw: Mapping[str, Any]) -> bool:
    return raw.get("purpose") == "holdout"


def _days_of(raw: Mapping[str, Any], day: date) -> tuple[date, date]:
    """Its first day, and its last so far."""
    with suppress(InputError):  # Its own run names a date that is wrong.
        first, last = (parse_date(str(raw[key])) if raw.get(key) else None for key in ("start", "end"))
        return first or date.min, min(last or day, day)
    return date.min, day
