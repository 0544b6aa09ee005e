"""Records: named groups of arrays that can be merged, and packed into bytes.

A field holds an array, another record, a list of those, or None. An array's annotation says how the
records of several blocks merge: `Added`, `Largest`, `CommonFactor` or `Stacked`. A record with a plain array
does not merge.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cache, reduce
from importlib import import_module
from math import prod
from typing import Annotated, Any, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from netmotif_spark.blocks.arrays import stack_and_free

ALIGNMENT = 8
LEAST_VIEWED_BYTES = 1 << 20
Rule = Callable[[list[np.ndarray]], np.ndarray]


def _add(arrays: list[np.ndarray]) -> np.ndarray:
    return reduce(np.add, arrays)


def _keep_largest(arrays: list[np.ndarray]) -> np.ndarray:
    return reduce(np.maximum, arrays)


def _common_factor(arrays: list[np.ndarray]) -> np.ndarray:
    return reduce(np.gcd, arrays)


CommonFactor = Annotated[np.ndarray, _common_factor]
Added = Annotated[np.ndarray, _add]
Largest = Annotated[np.ndarray, _keep_largest]
Stacked = Annotated[np.ndarray, np.concatenate]  # Along the first axis, in no fixed order of blocks.

_KINDS: dict[str, type["Record"]] = {}


@dataclass(frozen=True)
class Record:
    """Subclass it as a frozen dataclass, and give each array's shape in a comment."""

    def __init_subclass__(cls) -> None:
        _KINDS[_name_of(cls)] = cls

    def take(self, rows: np.ndarray) -> Self:
        """Some rows of a record whose fields all have a row per unit."""
        return type(self)(
            **{name: _rows_of(value, rows) for name, value in vars(self).items() if value is not None}
        )


def _rows_of(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, Record):
        return value.take(rows)
    if isinstance(value, list):
        return [_rows_of(item, rows) for item in value]
    is_listed = isinstance(rows, np.ndarray) and rows.dtype.kind == "i"
    return value.take(rows, axis=0) if is_listed else value[rows]  # `take` is far quicker on narrow rows.


AnyRecord = TypeVar("AnyRecord", bound=Record)


def merge(records: Iterable[AnyRecord]) -> AnyRecord:
    """Folds them in as they come, so that only two are in memory at once."""
    return reduce(lambda total, record: _merged([total, record], None), records)


def drain(records: list[AnyRecord]) -> AnyRecord:
    """Merges large records in one step. Each is emptied as it is copied, which keeps the peak memory low."""
    kind: Any = type(records[0])
    merged = {}
    for name, rule in _rules(kind).items():
        values = [vars(record).pop(name) for record in records]
        is_stacked = rule is np.concatenate and isinstance(values[0], np.ndarray)
        merged[name] = stack_and_free(values) if is_stacked else _merged(values, rule)
    return kind(**merged)


def _merged(values: list[Any], rule: Rule | None) -> Any:
    values = [value for value in values if value is not None]
    if not values:
        return None
    if isinstance(values[0], Record):
        kind: Any = type(values[0])
        return kind(
            **{
                name: _merged([getattr(value, name) for value in values], own)
                for name, own in _rules(kind).items()
            }
        )
    if isinstance(values[0], list):
        return [_merged(list(column), rule) for column in zip(*values, strict=True)]
    if rule is None:
        raise TypeError("An array must be annotated as Added, Largest or Stacked to be merged.")
    return rule(values)


@cache
def _rules(kind: type) -> dict[str, Rule | None]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: _rule_in(hints[field.name]) for field in fields(kind)}


def _rule_in(hint: Any) -> Rule | None:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    return next(filter(None, map(_rule_in, get_args(hint))), None)


def pack(record: Record) -> bytes:
    """A header and raw buffers: unlike a pickle, safe to read back from shared storage."""
    return b"".join(packed_parts(record))


def packed_parts(record: Record) -> list[bytes | memoryview]:
    """What `pack` joins, for writing to a file without a copy."""
    buffers: list[bytes | memoryview] = []

    def describe(value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, list):
            return [describe(item) for item in value]
        if isinstance(value, Record):
            parts = {name: describe(part) for name, part in vars(value).items()}
            return {"record": _name_of(type(value)), "fields": parts}
        array = np.asarray(value, order="C")
        stored = _narrowed(array)
        buffers.extend([stored.reshape(-1).view(np.uint8).data, bytes(-stored.nbytes % ALIGNMENT)])
        return {"stored": stored.dtype.str, "dtype": array.dtype.str, "shape": array.shape}

    header = json.dumps(describe(record)).encode()
    header += b" " * (-len(header) % ALIGNMENT)
    return [len(header).to_bytes(8, "little"), header, *buffers]


def unpack(data: bytes | memoryview) -> Any:
    """Restores a packed record. If `data` is writable, large arrays are views of it."""
    start = 8 + int.from_bytes(data[:8], "little")
    return _restore(json.loads(bytes(data[8:start])), data, start)[0]


def _restore(entry: Any, data: bytes | memoryview, offset: int) -> tuple[Any, int]:
    """The value that a part of the header describes, and where the next one's bytes start."""
    if entry is None:
        return None, offset
    if isinstance(entry, list) or "record" in entry:
        values = []
        for part in entry if isinstance(entry, list) else entry["fields"].values():
            value, offset = _restore(part, data, offset)
            values.append(value)
        if isinstance(entry, list):
            return values, offset
        return _kind(entry["record"])(**dict(zip(entry["fields"], values, strict=True))), offset
    array = np.frombuffer(data, entry["stored"], prod(entry["shape"]), offset)
    # The kernels need their arrays aligned and writable. A small one would keep all of `data` alive.
    stays = array.flags.writeable and array.flags.aligned and array.nbytes >= LEAST_VIEWED_BYTES
    after = offset + array.nbytes + -array.nbytes % ALIGNMENT
    return array.reshape(entry["shape"]).astype(entry["dtype"], copy=not stays), after


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _kind(name: str) -> type[Record]:
    if name not in _KINDS and name.startswith("netmotif_spark."):
        import_module(name.partition(":")[0])
    return _KINDS[name]


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Moving bytes is the main cost of a pass, and most integers here are small."""
    if array.dtype.kind != "i" or not array.size or array.min() < 0:
        return array
    return array.astype(np.min_scalar_type(array.max()), copy=False)
