"""JSON text as a map, as Spark's `from_json` gives it. Sail's own takes other values without a word."""

import json
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError


class JsonMembers(list[tuple[str, Any]]):
    """An object's keys and values, in order and with any repeats."""


def _unrepeated(members: list[tuple[str, Any]]) -> JsonMembers:
    if len(dict(members)) < len(members):
        raise ValueError("A key is repeated.")
    return JsonMembers(members)


LENIENT = json.JSONDecoder(object_pairs_hook=JsonMembers)
STRICT = json.JSONDecoder(object_pairs_hook=_unrepeated)


def _as_java_writes(number: float) -> str:
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return repr(number)
    digits, _, exponent = f"{Decimal(repr(number)).normalize():E}".partition("E")
    return f"{digits}{'.0' * ('.' not in digits)}E{int(exponent)}" if exponent else digits


def _as_json(value: Any) -> str:
    if isinstance(value, JsonMembers):
        return "{" + ",".join(f"{_as_json(key)}:{_as_json(inner)}" for key, inner in value) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_as_json, value)) + "]"
    return _as_java_writes(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return str(value) if type(value) is int else _as_json(value)


def _parsed(text: str | None, strict: bool) -> dict[str, str | None] | None:
    text = (text or "").lstrip(" \t\r\n")
    if not text.startswith("{"):
        return None
    try:
        members, _ = (STRICT if strict else LENIENT).raw_decode(text)
    except (ValueError, RecursionError) as error:
        if not strict and isinstance(error, json.JSONDecodeError) and text[error.pos :].startswith("'"):
            raise InputError(
                f"The cell {text!r:.60} has JSON in single quotes, which only Spark reads. Export it with "
                "double quotes, or use Spark."
            ) from None
        return None
    return {key: _as_text(value) for key, value in reversed(members)}  # The first of a repeated key counts.


def parsed_in_python(text: Column, strict: bool) -> Column:
    """See `Engine.json_object`."""

    def parse(texts: pa.Array) -> pa.Array:
        return pa.array(
            [_parsed(cell, strict) for cell in texts.to_pylist()], pa.map_(pa.string(), pa.string())
        )

    return F.arrow_udf(parse, T.MapType(T.StringType(), T.StringType()))(text)  # type: ignore[call-overload]
