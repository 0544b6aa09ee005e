"""The `time_format` key: a unit for counts from 1970, a strftime layout, or one of Spark's patterns."""

import re

MICROSECONDS_IN = {"seconds": 10**6, "milliseconds": 10**3, "microseconds": 1, "nanoseconds": 1e-3}
ZONE_NAME = " z"  # At a pattern's end. Java would guess what BST means, so the reader looks it up itself.
STRFTIME = {
    "Y": "yyyy",
    "y": "yy",
    "m": "M",
    "d": "d",
    "e": "d",
    "j": "DDD",
    "b": "MMM",
    "B": "MMMM",
    "H": "H",
    "I": "h",
    "M": "mm",
    "S": "ss",
    "f": "SSSSSSSSS",
    "p": "a",
    "z": "[XXX][XX][X]",
    "Z": "z",
    "%": "%",
}
EXAMPLE = "such as '%d/%m/%Y %H:%M', or a unit such as milliseconds"


def spark_pattern(time_format: str) -> str:
    """Raises `ValueError` for a layout that would be read as another time than its author meant."""
    pattern = _from_strftime(time_format) if "%" in time_format else time_format
    letters = set(re.sub(r"'[^']*'", "", pattern.removesuffix(ZONE_NAME)))
    has_day = "D" in letters if "M" not in letters else "d" in letters
    if "y" not in letters or not has_day:
        raise ValueError(f"needs a year, a month and a day. Give a layout {EXAMPLE}")
    if "h" in letters and "a" not in letters:
        raise ValueError("has a 12-hour clock without AM or PM. Add %p, or use %H")
    if "z" in letters:
        raise ValueError("can have a zone's name only at its end, after a space")
    return pattern


def _from_strftime(layout: str) -> str:
    pieces = re.findall(r"%-?.|[^%]+", layout.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S"))
    # With no mark between two numbers, only their widths tell them apart.
    packed = re.search(r"%[YymdHI]%[YymdHIM]", layout) is not None
    translated = []
    for piece in pieces:
        if not piece.startswith("%"):
            translated.append(piece if piece.isspace() else "'" + piece.replace("'", "''") + "'")
        elif piece[-1] not in STRFTIME:
            raise ValueError(f"cannot use {piece}. Use {', '.join(f'%{code}' for code in STRFTIME)}")
        elif packed and piece[-1] in "mdHI":
            translated.append(STRFTIME[piece[-1]] * 2)
        else:
            translated.append(STRFTIME[piece[-1]])
    return "".join(translated)
