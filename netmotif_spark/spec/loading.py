"""Reads YAML as its author meant it, and turns validation failures into plain sentences."""

import codecs
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from netmotif_spark.common.errors import InputError, raise_all, suggest

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def marked_encoding(data: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes give away."""
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 5 and min(even, odd) <= len(data[:400]) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_yaml(path: Path) -> dict[str, Any]:
    """Every scalar stays text, so that its key's type decides what `no`, `1e-3` or `007` means."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a spec. Split it into files.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8").lstrip("\ufeff").rstrip("\x1a")
        root = YAML(typ="safe", pure=True).compose(text.replace("\u00a0", " "))
        content = None if root is None else _plain(root, 0, iter(range(MAX_VALUES)))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path} nests deeper than the limit of {MAX_DEPTH}. Flatten it.") from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{where}: not valid YAML ({getattr(error, 'problem', None) or error}). "
            "Indent with spaces, and quote values that hold ':', '#', '{' or a backslash with '...'."
        ) from None
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no `key: value` lines. See docs/spec.md for an example.")
    return content


def _plain(node: Node, depth: int, budget: Iterator[int]) -> Any:
    line = f"line {node.start_mark.line + 1}"
    if depth > MAX_DEPTH or next(budget, None) is None:
        raise InputError(
            f"{line}: past the limit of {MAX_DEPTH} levels or {MAX_VALUES:,} values. Flatten it."
        )
    if isinstance(node, SequenceNode):
        return [_plain(child, depth + 1, budget) for child in node.value]
    if not isinstance(node, MappingNode):
        return None if str(node.tag).endswith(":null") else node.value
    own: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    for key, child in node.value:
        name = str(key.value)
        value = _plain(child, depth + 1, budget)
        parents = value if isinstance(value, list) else [value]
        if name == "<<" and all(isinstance(parent, dict) for parent in parents):
            for parent in parents:
                merged = parent | merged
        elif name in own:
            raise InputError(f"line {key.start_mark.line + 1}: the key {name!r} is given twice. Keep one.")
        else:
            own[name] = value
    return merged | own


def mistakes(model: type[BaseModel], raw: Mapping[str, Any]) -> list[str]:
    """A sentence for each, with its fix."""
    try:
        model.model_validate(raw)
    except ValidationError as failure:
        errors = failure.errors()
        places = [error["loc"] for error in errors]
        # A list whose entries all failed is also reported as too short, which only misleads.
        return [
            _sentence(model, error)
            for error in errors
            if error["type"] != "too_short"
            or not any(place[: len(error["loc"])] == error["loc"] != place for place in places)
        ]
    return []


def validated(model: type[Any], raw: Mapping[str, Any], where: str) -> Any:
    """The model, or one `InputError` with all the mistakes."""
    raise_all(mistakes(model, raw), where)
    return model.model_validate(raw)


def _sentence(model: type[BaseModel], error: Any) -> str:
    place = error["loc"]
    kind = error["type"]
    given = error["input"]
    key = f"`{'.'.join(str(part) for part in place)}`" if place else ""
    if kind == "extra_forbidden":
        return f"{key} is not a key. {suggest(str(place[-1]), _keys(model, place[:-1]))}"
    if kind == "missing":
        return f"{key} is required. Add it."
    if given is None:
        return f"{key} is empty. Give it a value."
    if kind == "value_error":
        text = f"{key} {error['ctx']['error']}".strip()
        return text if text.endswith((".", "?")) else f"{text}."
    percent = re.fullmatch(r"(\d+(\.\d+)?)\s*%?", str(given))
    limit = error.get("ctx", {}).get("lt", error.get("ctx", {}).get("le", 1 if "%" in str(given) else 2))
    if percent and limit <= 1 and (float(percent[1]) >= 1 or "%" in str(given)) and float(percent[1]) <= 100:
        return f"{key} is {given}, but it is a share and not a percentage. Write {float(percent[1]) / 100:g}."
    if kind == "literal_error":
        options = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{key} cannot be {given!r:.60}. {suggest(str(given), options)}"
    if kind in ("model_type", "model_attributes_type"):
        return f"{key} is {given!r:.60}; it takes keys, such as {', '.join(_keys(model, place)[:3])}."
    return f"{key} is {given!r:.60}: {error['msg'][0].lower()}{error['msg'][1:]}."


def _keys(model: type[BaseModel], place: tuple[Any, ...]) -> list[str]:
    for part in place:
        if part in model.model_fields:
            pending = [model.model_fields[part].annotation]
            while pending:
                candidate = pending.pop()
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
                pending.extend(get_args(candidate))
    return [field.alias or name for name, field in model.model_fields.items()]
