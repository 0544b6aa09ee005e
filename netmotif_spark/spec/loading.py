"""Reads YAML as its author meant it, and turns validation failures into plain sentences."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import Composer
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from netmotif_spark.common.decoding import decoded, encoding_of
from netmotif_spark.common.errors import InputError, raise_all, suggest

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000
MAX_CHARACTERS = 20_000_000
MAX_ENTRIES = 2000  # Of one section or list
MISTAKES_SHOWN = 50


def read_yaml(path: Path) -> dict[str, Any]:
    """Every scalar stays text, so that its key's type decides what `no`, `1e-3` or `007` means."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a spec. Split it into files.")
    text = decoded(path, data, encoding_of(data), "Save the file as UTF-8.")
    try:
        yaml = YAML(typ="safe", pure=True)
        yaml.Composer = LimitedComposer
        root = yaml.compose(text.replace("\u00a0", " "))
        content = None if root is None else _plain(root, 0, Expansion())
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
        raise InputError(f"{path} holds no `key: value` lines. See docs/reference/spec.md for an example.")
    return content


class LimitedComposer(Composer):
    """Parsing a megabyte takes seconds, so it stops at the first section or list that is too long."""

    def compose_node(self, parent: Node | None, index: Any) -> Any:
        """The library calls it for each key, value and entry."""
        if parent is not None and len(parent.value) >= MAX_ENTRIES:
            raise InputError(
                f"{_line_of(parent)}: a section or a list is past the limit of {MAX_ENTRIES:,} entries. "
                "Check that this file is a spec, or split it."
            )
        return super().compose_node(parent, index)


@dataclass
class Expansion:
    """How much a file has come to so far. An alias counts each time that it is used."""

    values: int = 0
    characters: int = 0

    def add(self, node: Node, depth: int) -> None:
        """Refuses the node that passes a limit."""
        self.values += 1
        self.characters += len(node.value) if isinstance(node, ScalarNode) else 0
        if depth > MAX_DEPTH or self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            raise InputError(
                f"{_line_of(node)}: past the limit of {MAX_DEPTH} levels, {MAX_VALUES:,} values or "
                f"{MAX_CHARACTERS:,} characters. Flatten it."
            )


def _line_of(node: Node) -> str:
    return f"line {node.start_mark.line + 1}"


def _plain(node: Node, depth: int, expansion: Expansion) -> Any:
    expansion.add(node, depth)
    if isinstance(node, SequenceNode):
        return [_plain(child, depth + 1, expansion) for child in node.value]
    if not isinstance(node, MappingNode):
        return None if str(node.tag).endswith(":null") else node.value
    own: dict[str, Any] = {}
    inherited: list[dict[str, Any]] = []
    for key, child in node.value:
        if not isinstance(key, ScalarNode):
            raise InputError(f"{_line_of(key)}: a key is a list or a section. Give it a plain name.")
        expansion.characters += len(key.value)
        value = _plain(child, depth + 1, expansion)
        parents = value if isinstance(value, list) else [value]
        if key.value == "<<" and all(isinstance(parent, dict) for parent in parents):
            inherited += parents
        elif key.value in own:
            raise InputError(f"{_line_of(key)}: the key {key.value!r:.60} is given twice. Keep one.")
        else:
            own[key.value] = value
    return {name: value for part in (*reversed(inherited), own) for name, value in part.items()}


def mistakes(model: type[BaseModel], raw: Mapping[str, Any]) -> list[str]:
    """A sentence for each, with its fix."""
    try:
        model.model_validate(raw)
    except ValidationError as failure:
        errors = failure.errors()
        # A list whose entries all failed is also reported as too short, which only misleads.
        outer = {error["loc"][:depth] for error in errors for depth in range(len(error["loc"]))}
        errors = [error for error in errors if error["type"] != "too_short" or error["loc"] not in outer]
        sentences = [_sentence(model, error) for error in errors[:MISTAKES_SHOWN]]
        more = len(errors) - len(sentences)
        return [*sentences, f"There are {more:,} more."] if more else sentences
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
